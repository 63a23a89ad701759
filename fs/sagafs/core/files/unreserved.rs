// SPDX-License-Identifier: GPL-2.0

//! The changes that reserve no space, and so work on a full aggregate. What they add comes out of
//! the fileset's share of the reserve, which is larger for those that free blocks.

use super::OpenFileset;
use crate::core::fileset::{Purpose, REMOVAL_BLOCKS};
use crate::core::format::{Attributes, Change, FileType, RenameMode, Timestamp, VnodeId};
use crate::core::format::{BLOCK_BYTES, FILE_BLOCKS_MAX, NODE_BLOCKS};
use crate::core::vnode::Outcome;
use crate::core::{sys, Error, Result};
use core::cell::Cell;
use core::ops::Range;

/// Blocks that a change takes from a file.
type Removed = (VnodeId, Range<u64>);

const WHOLE_FILE: Range<u64> = 0..FILE_BLOCKS_MAX;

impl OpenFileset {
    /// Applies a change that adds nothing to the quota's count, in as many steps as it takes.
    pub(crate) fn apply_unreserved(&self, change: &Change<'_>) -> Result<()> {
        let purpose = match change {
            Change::Unlink { .. }
            | Change::SetXattr { value: None, .. }
            | Change::SetAttributes { attributes: Attributes { size: Some(_), .. }, .. } => {
                Purpose::Removal(0)
            }
            _ => Purpose::Update,
        };
        self.draw(purpose, &|| self.removed_by(change), &|purpose| {
            Ok(!matches!(self.apply_for(purpose, change)?, Outcome::Unfinished))
        })
    }

    /// Removes a vnode that has no links, and that nobody has open, with its data.
    pub fn reclaim(&self, vnode: VnodeId) -> Result<()> {
        // It finishes a removal, so it gets further than the next one does.
        self.draw(Purpose::Removal(1), &|| Ok(Some((vnode, WHOLE_FILE))), &|purpose| {
            self.change(|loader| {
                self.fileset.transact_for(loader, purpose, |it| it.reclaim_some(vnode))
            })
        })
    }

    /// Stores an access time, unless that would take space that is short. Returns whether it did.
    pub fn set_access_time(&self, vnode: VnodeId, atime: Timestamp) -> Result<bool> {
        // A status grows with it, and may split its leaf.
        if self.aggregate.space.capacity().free_blocks < 2 * NODE_BLOCKS {
            return Ok(false);
        }
        let attributes = Attributes { atime: Some(atime), ..Attributes::default() };
        match self.apply_for(Purpose::AccessTime, &Change::SetAttributes { vnode, attributes }) {
            Err(Error::NoSpace) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    /// Stores the times of a file whose write was accepted. The write's reservation covers that.
    pub fn set_times_of_write(&self, vnode: VnodeId, times: [Timestamp; 3]) -> Result<()> {
        let [atime, mtime, ctime] = times.map(Some);
        let attributes = Attributes { atime, mtime, ctime, ..Attributes::default() };
        self.apply(&Change::SetAttributes { vnode, attributes }).map(drop)
    }

    /// Repeats `step` until it says that it is done. Only a refusal makes it worth finding out how
    /// much the change frees.
    fn draw(
        &self,
        purpose: Purpose,
        removed: &dyn Fn() -> Result<Option<Removed>>,
        step: &dyn Fn(Purpose) -> Result<bool>,
    ) -> Result<()> {
        let (purpose, is_done) = (Cell::new(purpose), Cell::new(false));
        let is_admitted = || match step(purpose.get()) {
            Err(Error::NoSpace) => Ok(false),
            done => done.map(|done| is_done.set(done)).map(|()| true),
        };
        while !is_done.get() {
            if !is_admitted()? {
                if let Some(removed) = removed()? {
                    purpose.set(self.purpose_of_removing(removed, purpose.get())?);
                }
                self.aggregate.registry.try_for_space(is_admitted)?;
            }
            sys::relax();
        }
        Ok(())
    }

    #[inline(never)]
    fn removed_by(&self, change: &Change<'_>) -> Result<Option<Removed>> {
        let unlinked = |dir, name| {
            let Some(entry) = self.lookup(dir, name)? else { return Ok(None) };
            self.claim_orphan_leaf(entry.vnode)?;
            let is_last = self.status(entry.vnode)?.links == 1;
            let frees_data = is_last && entry.file_type == FileType::Regular;
            Ok(Some((entry.vnode, if frees_data { WHOLE_FILE } else { 0..0 })))
        };
        match *change {
            Change::Unlink { dir, name, .. } => unlinked(dir, name),
            Change::Rename(ref rename) if rename.mode == RenameMode::Replace => {
                unlinked(rename.to.0, rename.to.1)
            }
            Change::SetAttributes { vnode, attributes: Attributes { size: Some(size), .. } } => {
                self.claim_orphan_leaf(vnode)?;
                Ok(Some((vnode, size.div_ceil(BLOCK_BYTES)..FILE_BLOCKS_MAX)))
            }
            Change::Punch { vnode, first, blocks } => {
                Ok(Some((vnode, first..first.saturating_add(blocks))))
            }
            _ => Ok(None),
        }
    }

    /// Of all the leaves that removing a file touches, only the orphan list's can be a clone's when
    /// the file is younger than the clone. It is copied once, whatever is left of the share.
    fn claim_orphan_leaf(&self, vnode: VnodeId) -> Result<()> {
        self.in_steps(|step| step.touch_orphan_list(vnode).map(|()| true))
    }

    #[inline(never)]
    fn purpose_of_removing(&self, (vnode, blocks): Removed, was: Purpose) -> Result<Purpose> {
        let floor = self.fileset.with_record(|record| record.floor());
        let freed = self.view_with(|view, loader| {
            view.freed_by_removing(loader, floor, vnode, blocks.clone(), REMOVAL_BLOCKS)
        })?;
        Ok(match was {
            Purpose::Removal(known) => Purpose::Removal(known.max(freed)),
            _ if freed > 0 => Purpose::Removal(freed),
            _ => was,
        })
    }
}
