// SPDX-License-Identifier: GPL-2.0

//! The steps of one checkpoint. Changes are held only for the *cut*, which freezes the dirty nodes
//! and does no I/O. They go on while it encodes those, folds the ledger, seals the catalog and writes.

use super::Checkpoints;
use crate::core::fileset::table::Roots;
use crate::core::format::{Superblock, SUPERBLOCK_SEGMENTS, VERSION};
use crate::core::journal::JournalCut;
use crate::core::space::{Cut, Sealed, Upkeep};
use crate::core::sys::{Boxed, Step, Trace};
use crate::core::volume::Queue;
use crate::core::Result;

impl Checkpoints {
    /// After a failed write, another try moves what was not written. The `last` checkpoint of a
    /// mount has no runway.
    pub(super) fn try_checkpoint(&self, upkeep: &mut Upkeep, last: bool) -> Result<()> {
        self.trace(Step::Start);
        self.journal.drop_spent_heads();
        self.space.prepare_cut(upkeep)?;
        let (roots, cut, mut journal) = self.cut(upkeep)?;
        self.space.fold_cut(upkeep, &cut)?;
        self.table.lock().store(&self.space, roots)?;
        if !last {
            self.journal.extend_runway(&mut journal)?;
        }
        let sealed = self.space.seal(upkeep, &cut, &mut self.table.lock().tree)?;
        self.publish(upkeep, &*self.superblock(&sealed, journal, last)?)?;
        self.trace(Step::Durable);
        self.space.end_quarantine(upkeep, &sealed);
        Ok(())
    }

    fn trace(&self, step: Step) {
        self.volume.trace(Trace::Checkpoint { step, dirty_bytes: self.space.dirty_bytes() });
    }

    #[inline(never)]
    fn cut(&self, upkeep: &mut Upkeep) -> Result<(Roots, Cut, JournalCut)> {
        let table = self.table.lock();
        self.space.loading(|loader| {
            loader.forbid_reads();
            let _gate = self.gate.write();
            self.trace(Step::Hold);
            // Only the freezing can be repeated, so a later error is kept from the loader.
            let cut = table
                .freeze(loader)
                .map(|roots| Ok((roots, self.space.cut(upkeep)?, self.journal.cut()?)));
            self.trace(Step::Release);
            cut
        })?
    }

    #[inline(never)]
    fn superblock(
        &self,
        sealed: &Sealed,
        journal: JournalCut,
        last: bool,
    ) -> Result<Boxed<Superblock>> {
        let JournalCut { epoch, position, runway } = journal;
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
        superblock.verify().map(|()| superblock)
    }

    /// Writes what is staged, and then `superblock`.
    fn publish(&self, upkeep: &mut Upkeep, superblock: &Superblock) -> Result<()> {
        self.volume.write_staged(Queue::Checkpoint, &[])?;
        self.journal.write_carried()?;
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
