//! Admitting writers: reserving space, and waiting for memory and for clean segments.

use super::{Checkpoints, ReadWait};
use crate::core::fileset::Fileset;
use crate::core::space::{Access, Loader, Policy, Upkeep};
use crate::core::{Error, Result};

/// How many rounds of cleaning in a row may bring no new clean segment. Each round's gain carries
/// over in the survivors' heads, so with the margin intact far fewer are needed.
const FRUITLESS_ROUNDS_MAX: usize = 32;
/// The most that a waiting writer cleans beyond its own need.
const WAITER_BATCH_MAX: u64 = 32;
/// What is untidy after so many rounds is left to the next change.
const TIDYING_ROUNDS_MAX: usize = 32;

impl Checkpoints {
    /// Runs `work`, which changes `fileset`, once there is room for it, and again after each node that
    /// it lacks.
    pub(crate) fn change<T>(
        &self,
        fileset: &Fileset,
        mut work: impl FnMut(&Loader<'_>) -> Result<T>,
    ) -> Result<T> {
        let dirty = self.space.dirty_bytes();
        if dirty > self.dirty_limit || self.space.is_short_of_room() {
            self.wait_for_room()?;
        } else if dirty > self.dirty_limit / 2 {
            self.space.ask_for_checkpoint();
        }
        let result = self.under_gate(&mut work);
        if fileset.is_untidy() {
            self.tidy(fileset);
        }
        result
    }

    fn under_gate<T>(&self, mut work: impl FnMut(&Loader<'_>) -> Result<T>) -> Result<T> {
        self.space.loading(|loader| {
            let _gate = self.gate.read();
            self.check_writing()?;
            work(loader)
        })
    }

    /// Finishes what a change has left for want of a node. Each round reads one.
    #[inline(never)]
    fn tidy(&self, fileset: &Fileset) {
        for _ in 0..TIDYING_ROUNDS_MAX {
            if self.under_gate(|loader| fileset.tidy(loader)).is_err() || !fileset.is_untidy() {
                return;
            }
        }
    }

    fn wait_for_room(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        self.find_room(&mut upkeep)
    }

    /// Makes room, on the disk and in memory, for a small change.
    pub(crate) fn find_room(&self, upkeep: &mut Upkeep) -> Result<()> {
        match self.make_room(upkeep) {
            // A removal must get through even then, since it is the way out.
            Err(Error::NoSpace) if self.space.has_room_to_checkpoint() => {}
            result => result?,
        }
        if self.space.dirty_bytes() > self.dirty_limit {
            self.take_checkpoint(upkeep, false)?;
        }
        Ok(())
    }

    /// Cleans and checkpoints until writers may take a segment.
    pub(crate) fn make_room(&self, upkeep: &mut Upkeep) -> Result<()> {
        match self.clean_to_threshold(upkeep) {
            Err(Error::NoSpace) if self.space.lower_threshold() => self.clean_to_threshold(upkeep),
            outcome => outcome,
        }
    }

    fn clean_to_threshold(&self, upkeep: &mut Upkeep) -> Result<()> {
        let (mut best, mut fruitless) = (0, 0);
        while self.space.is_short_of_room() {
            if fruitless == FRUITLESS_ROUNDS_MAX {
                return Err(Error::NoSpace);
            }
            let target =
                self.space.watermarks().1.min(self.space.room_threshold() + WAITER_BATCH_MAX);
            let emptied = self.clean_toward(Access::Held(upkeep), Policy::Greedy, target)?;
            let stuck =
                emptied == 0 && self.space.clean_segments().1 == 0 && self.space.dirty_bytes() == 0;
            if stuck {
                return Err(Error::NoSpace);
            }
            self.take_checkpoint(upkeep, false)?;
            let clean = self.space.clean_segments().0;
            fruitless = if clean > best { 0 } else { fruitless + 1 };
            best = best.max(clean);
        }
        Ok(())
    }

    /// Makes about twice as many segments clean, for a change that has found too few.
    pub(crate) fn widen_room(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        let target = 2 * self.space.clean_segments().0 + 2;
        self.take_checkpoint(&mut upkeep, false)?;
        self.make_room(&mut upkeep)?;
        loop {
            let before = self.space.clean_segments().0;
            if before >= target {
                return Ok(());
            }
            self.clean_toward(Access::Held(&mut upkeep), Policy::Greedy, target)?;
            self.take_checkpoint(&mut upkeep, false)?;
            if self.space.clean_segments().0 <= before {
                return Ok(());
            }
        }
    }

    /// Runs the cleaner. Returns how many segments it emptied.
    pub(crate) fn clean_toward(
        &self,
        mut upkeep: Access<'_>,
        policy: Policy,
        target: u64,
    ) -> Result<u64> {
        let target = target.saturating_add(self.journal.runway_wanted());
        self.journal.drop_spent_heads();
        let mut reads = ReadWait::new(&self.space);
        loop {
            match self.space.clean(&mut upkeep, policy, target) {
                // Other cleaning can be left for later, and must not hold up commits.
                Err(Error::NoSpace) if policy == Policy::Greedy && reads.waits(&self.space) => {}
                result => return result.map_err(|error| self.upkeep_failed(error)),
            }
        }
    }
}
