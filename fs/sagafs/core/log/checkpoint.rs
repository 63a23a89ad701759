//! The log's part in a checkpoint: prepare, cut while changes are held, then write while they go on.

use super::staging::Queue;
use super::superblocks::write_slot;
use super::{Log, Upkeep};
use crate::core::format::{Segment, SegmentId, SegmentState, Superblock};
use crate::core::format::{SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS, VERSION};
use crate::core::sys::{self, Boxed, Fault, Vec};
use crate::core::tree::Tree;
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// A checkpoint that exists in memory.
pub struct Cut {
    superblock: Boxed<Superblock>,
    /// The segments that can be reused once it is durable.
    released: u64,
}

impl Log {
    /// Readies a log that was only read so far for its first checkpoint.
    pub fn begin_epoch(&self) -> Result<()> {
        // What was read may be only in the device's cache, left by a writer that died. It must be
        // durable before the space that it frees is reused.
        self.disk.flush()?;
        self.count_spares()?;
        self.journal.begin_epoch(sys::random());

        let mut map = self.map.write();
        let mut left_open = Vec::new();
        let first = (Segment { state: SegmentState::Open, live: 0, stamp: 0 }, SegmentId(0));
        map.view(self).queue_from(first, &mut |id, _| left_open.push(id).map(|()| true))?;
        let tracked = map.open.len();
        for &id in left_open.iter() {
            if !map.open[..tracked].iter().any(|active| active.segment() == id) {
                let active = map.new_active()?;
                map.track(active, id)?;
            }
        }
        Ok(())
    }

    /// Lets go of every open segment, before the last checkpoint.
    pub fn end_epoch(&self) {
        self.journal.begin_epoch(sys::random());
        self.map.write().heads = Default::default();
    }

    /// Starts a new generation without a checkpoint, so that what is born from now on can be told
    /// from what a clone has. The caller holds all changes.
    pub fn end_generation(&self, _upkeep: &mut Upkeep) {
        self.generation.fetch_add(1, Relaxed);
    }

    /// Does what can be done before changes are held.
    pub fn prepare_cut(&self, upkeep: &mut Upkeep) -> Result<()> {
        self.usage.checkpoint_asked.store(false, Relaxed);
        self.check_writable()?;
        self.forget_moved();
        self.fold(upkeep)?;
        self.evacuate_failing()
    }

    /// Ends the generation. The caller holds all changes, and has sealed the filesets into
    /// `registry`. The `last` checkpoint of a mount has no runway.
    pub fn cut(&self, upkeep: &mut Upkeep, registry: &mut Tree, last: bool) -> Result<Cut> {
        self.fold(upkeep)?;
        self.journal.extend_runway(if last { 0 } else { self.runway_length() }, || {
            if self.usage.clean.get() + self.usage.quarantined.get() <= self.room_threshold() + 1
                || self.usage.clean.get() <= self.checkpoint_need()
                || self.disk.is_full()
            {
                return Ok(None);
            }
            match self.map.write().open_head(self, true) {
                Err(Error::NoSpace) => Ok(None),
                head => head.map(Some),
            }
        })?;
        let (epoch, position, runway) = self.journal.cut()?;

        let mut map = self.map.write();
        let [map_root, registry_root] = map.seal_catalog(self, upkeep, registry)?;
        // The stored count includes this checkpoint's own writes, or each unmount would lose them.
        let mut statistics = self.disk.snapshot();
        statistics.written_blocks +=
            self.staging.waiting_blocks() + SUPERBLOCK_SEGMENTS.len() as u64;
        let superblock = Boxed::new(Superblock {
            version: VERSION,
            features: self.features(),
            identity: self.identity(),
            generation: self.generation(),
            epoch,
            position,
            clean: last,
            map: map_root,
            registry: registry_root,
            totals: map.counts.totals,
            live_blocks: self.usage.live.get(),
            catalog_blocks: self.usage.catalog_blocks.get(),
            unwritten_blocks: self.usage.unwritten.get(),
            statistics,
            runway,
        })?;
        superblock.verify()?;
        self.generation.fetch_add(1, Relaxed);
        Ok(Cut { superblock, released: map.counts.quarantined })
    }

    /// Makes a cut durable. After [`Error::WriteFailed`], another cut moves what was not written.
    pub fn write_cut(&self, upkeep: &mut Upkeep, cut: Cut) -> Result<()> {
        self.write_staged(Queue::Checkpoint, &[])?;
        {
            let _flushing = self.journal.flushing.lock();
            self.write_commit(&[])?;
            if let Some(place) = self.staging.stranded() {
                let fault = match self.disk.troubles.is_bad_media(place.segment()) {
                    true => Fault::Media,
                    false if self.disk.is_full() => Fault::Full,
                    false => Fault::Away,
                };
                return Err(Error::write_failed(place, fault));
            }
            self.disk.flush()?;
            // No commit record will vouch for the last checkpoint. In one slot alone, its loss
            // would look like a torn write, and the one before it would be used in silence.
            for _ in 0..if cut.superblock.clean { 2 } else { 1 } {
                let slot = Superblock::next_slot(upkeep.slot);
                write_slot(&self.disk, slot, &cut.superblock)?;
                self.disk.flush()?;
                upkeep.slot = slot;
            }
            self.journal.checkpointed(cut.superblock.position);
        }
        if self.discard.load(Relaxed) {
            // Only a hint is lost.
            let _ = self.discard_released();
        }
        let mut map = self.map.write();
        map.durable = cut.superblock.generation;
        self.version.set(VERSION.into());
        map.counts.quarantined -= cut.released;
        self.publish(&map);
        Ok(())
    }

    /// Discards the segments in quarantine, whose checkpoint is durable but which nobody can take
    /// yet. No more enter it meanwhile, since that takes the upkeep.
    fn discard_released(&self) -> Result<()> {
        let mut stretches = Vec::<(SegmentId, u64)>::new();
        let map = self.map.read();
        let first = Segment { state: SegmentState::Free, live: 0, stamp: map.durable.0 + 1 };
        map.view(self).queue_from((first, SegmentId(0)), &mut |id, segment| {
            self.disk.check_bounds(id.place(0), SEGMENT_BLOCKS)?;
            match stretches.last_mut() {
                _ if self.pins.holds(id) || segment == Segment::SPARE => {}
                Some((start, length)) if start.0 + *length == id.0 => *length += 1,
                _ => stretches.push((id, 1))?,
            }
            Ok(true)
        })?;
        drop(map);
        for &(start, length) in stretches.iter() {
            self.disk.device.discard(start.place(0), length * SEGMENT_BLOCKS)?;
        }
        Ok(())
    }

    /// Has the background thread take a checkpoint soon.
    pub fn ask_for_checkpoint(&self) {
        if !self.usage.checkpoint_asked.swap(true, Relaxed) {
            self.work.notify();
        }
    }

    /// Whether a checkpoint was asked for since the last one began.
    pub fn is_checkpoint_asked(&self) -> bool {
        self.usage.checkpoint_asked.load(Relaxed)
    }
}
