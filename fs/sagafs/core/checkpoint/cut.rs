// SPDX-License-Identifier: GPL-2.0

//! The steps of one checkpoint: prepare, cut while changes are held, then write while they go on.

use super::Checkpoints;
use crate::core::format::{Superblock, SUPERBLOCK_SEGMENTS, VERSION};
use crate::core::space::{Sealed, Upkeep};
use crate::core::sys::Boxed;
use crate::core::volume::Queue;
use crate::core::Result;

impl Checkpoints {
    /// After a failed write, another try moves what was not written.
    pub(super) fn try_checkpoint(&self, upkeep: &mut Upkeep, last: bool) -> Result<()> {
        self.journal.drop_spent_heads();
        self.space.prepare_cut(upkeep)?;
        let (superblock, sealed) = self.cut(upkeep, last)?;
        self.publish(upkeep, &superblock)?;
        self.space.end_quarantine(upkeep, &sealed);
        Ok(())
    }

    /// Ends the generation. The `last` checkpoint of a mount has no runway.
    #[inline(never)]
    fn cut(&self, upkeep: &mut Upkeep, last: bool) -> Result<(Boxed<Superblock>, Sealed)> {
        let _gate = self.gate.write();
        let mut table = self.table.lock();
        table.seal_filesets(&self.space)?;
        self.space.fold(upkeep)?;
        let length = if last { 0 } else { self.space.runway_length() };
        self.journal.extend_runway(length, || self.space.open_runway())?;
        let (epoch, position, runway) = self.journal.cut()?;
        let sealed = self.space.seal(upkeep, &mut table.tree)?;

        // The stored count includes this checkpoint's own writes, or each unmount would lose them.
        let mut statistics = self.volume.statistics();
        statistics.written_blocks +=
            self.volume.staging.waiting_blocks() + SUPERBLOCK_SEGMENTS.len() as u64;
        let superblock = Boxed::new(Superblock {
            version: VERSION,
            features: self.volume.features(),
            identity: self.volume.identity(),
            generation: sealed.generation,
            epoch,
            position,
            clean: last,
            map: sealed.roots[0],
            registry: sealed.roots[1],
            totals: sealed.totals,
            live_blocks: sealed.live_blocks,
            catalog_blocks: sealed.catalog_blocks,
            unwritten_blocks: sealed.unwritten_blocks,
            statistics,
            runway,
        })?;
        superblock.verify().map(|()| (superblock, sealed))
    }

    /// Writes what is staged, and then `superblock`.
    fn publish(&self, upkeep: &mut Upkeep, superblock: &Superblock) -> Result<()> {
        self.volume.write_staged(Queue::Checkpoint, &[])?;
        let _flushing = self.journal.flushing.lock();
        self.journal.write_commit(&[])?;
        self.volume.check_none_stranded()?;
        self.volume.flush()?;
        // No commit record will vouch for the last checkpoint. In one slot alone, its loss
        // would look like a torn write, and the one before it would be used in silence.
        for _ in 0..if superblock.clean { 2 } else { 1 } {
            let slot = Superblock::next_slot(upkeep.slot);
            self.volume.write_slot(slot, superblock)?;
            self.volume.flush()?;
            upkeep.slot = slot;
        }
        self.journal.checkpointed(superblock.position);
        Ok(())
    }
}
