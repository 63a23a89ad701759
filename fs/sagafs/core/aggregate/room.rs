//! Admitting writers: reserving space, and waiting for memory and for clean segments.

use super::held::ReadWait;
use super::Aggregate;
use crate::core::log::{Policy, Upkeep};
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

/// How many rounds of cleaning in a row may bring no new clean segment. Each round's gain carries
/// over in the survivors' heads, so with the margin intact far fewer are needed.
const FRUITLESS_ROUNDS_MAX: usize = 32;
/// The most that a waiting writer cleans beyond its own need.
const WAITER_BATCH_MAX: u64 = 32;

impl Aggregate {
    /// How many segments a host lets the writes in flight of one writer keep from the cleaner.
    pub fn segments_in_flight_max(&self) -> usize {
        self.log.segments_in_flight_max()
    }

    /// Runs `work`, which changes a fileset or the registry, once there is room for it.
    pub(super) fn change<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let dirty = self.log.dirty_bytes();
        if dirty > self.dirty_limit || self.log.is_short_of_room() {
            self.wait_for_room()?;
        } else if dirty > self.dirty_limit / 2 {
            self.log.ask_for_checkpoint();
        }
        let _gate = self.gate.read();
        self.check_writing()?;
        work()
    }

    fn wait_for_room(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        self.find_room(&mut upkeep)
    }

    /// Makes room, on the disk and in memory, for a small change.
    pub(super) fn find_room(&self, upkeep: &mut Upkeep) -> Result<()> {
        match self.make_room(upkeep) {
            // A removal must get through even then, since it is the way out.
            Err(Error::NoSpace) if self.log.has_room_to_checkpoint() => {}
            result => result?,
        }
        if self.log.dirty_bytes() > self.dirty_limit {
            self.take_checkpoint(upkeep, false)?;
        }
        Ok(())
    }

    /// Cleans and checkpoints until writers may take a segment.
    pub(super) fn make_room(&self, upkeep: &mut Upkeep) -> Result<()> {
        match self.clean_to_threshold(upkeep) {
            Err(Error::NoSpace) if self.log.lower_threshold() => self.clean_to_threshold(upkeep),
            outcome => outcome,
        }
    }

    fn clean_to_threshold(&self, upkeep: &mut Upkeep) -> Result<()> {
        let (mut best, mut fruitless) = (0, 0);
        while self.log.is_short_of_room() {
            if fruitless == FRUITLESS_ROUNDS_MAX {
                return Err(Error::NoSpace);
            }
            let target = self.log.watermarks().1.min(self.log.room_threshold() + WAITER_BATCH_MAX);
            let emptied = self.clean_toward(upkeep, Policy::Greedy, target)?;
            let stuck =
                emptied == 0 && self.log.clean_segments().1 == 0 && self.log.dirty_bytes() == 0;
            if stuck {
                return Err(Error::NoSpace);
            }
            self.take_checkpoint(upkeep, false)?;
            let clean = self.log.clean_segments().0;
            fruitless = if clean > best { 0 } else { fruitless + 1 };
            best = best.max(clean);
        }
        Ok(())
    }

    /// Makes about twice as many segments clean, for a change that has found too few.
    pub(super) fn widen_room(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        let target = 2 * self.log.clean_segments().0 + 2;
        self.take_checkpoint(&mut upkeep, false)?;
        self.make_room(&mut upkeep)?;
        loop {
            let before = self.log.clean_segments().0;
            if before >= target {
                return Ok(());
            }
            self.clean_toward(&mut upkeep, Policy::Greedy, target)?;
            self.take_checkpoint(&mut upkeep, false)?;
            if self.log.clean_segments().0 <= before {
                return Ok(());
            }
        }
    }

    /// Runs the cleaner. Returns how many segments it emptied.
    pub(super) fn clean_toward(
        &self,
        upkeep: &mut Upkeep,
        policy: Policy,
        target: u64,
    ) -> Result<u64> {
        let target = target.saturating_add(self.log.runway_wanted());
        let mut reads = ReadWait::new(&self.log);
        loop {
            match self.log.clean(upkeep, policy, target) {
                // Other cleaning can be left for later, and must not hold up commits.
                Err(Error::NoSpace) if policy == Policy::Greedy && reads.waits(&self.log) => {}
                result => return result.map_err(|error| self.upkeep_failed(error)),
            }
        }
    }

    pub(super) fn reserve(&self, blocks: u64) -> Result<()> {
        self.check_writing()?;
        self.check_device_room()?;
        self.try_for_space(|| Ok(self.log.try_reserve(blocks)))
    }

    /// Tries `fits`, and again after each thing that can bring space back.
    pub(super) fn try_for_space(&self, fits: impl Fn() -> Result<bool>) -> Result<()> {
        while !fits()? {
            // Dirty nodes count at their largest, and the catalog shrinks when it is folded.
            if !(self.reaping.load(SeqCst) && self.reap_some() == Ok(true)) {
                if self.log.dirty_bytes() > 0 {
                    self.checkpoint()?;
                }
                return fits()?.then_some(()).ok_or(Error::NoSpace);
            }
        }
        Ok(())
    }

    /// Runs `work`, which adds up to `blocks` blocks of metadata, if they fit.
    pub(super) fn with_reserved<T>(
        &self,
        blocks: u64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.reserve(blocks)?;
        let result = work();
        self.log.release(blocks);
        result
    }
}
