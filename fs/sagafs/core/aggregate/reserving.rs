// SPDX-License-Identifier: GPL-2.0

//! Promising space and quota to file data that is not written yet.

use super::OpenFileset;
use crate::core::format::VnodeId;
use crate::core::{Error, Result};

impl OpenFileset {
    /// Promises space and quota for `blocks` blocks of data, until they are released.
    pub fn reserve(&self, blocks: u64) -> Result<()> {
        self.reserve_for(blocks, None)
    }

    /// Like [`Self::reserve`], for the blocks of `vnode` from `first` on. Those that only replace
    /// others are granted even when the quota or the aggregate is used up. Then only so many
    /// overwrites can be outstanding, and more are [`Error::Congested`].
    pub fn reserve_at(&self, vnode: VnodeId, first: u64, blocks: u64) -> Result<()> {
        self.reserve_for(blocks, Some((vnode, first)))
    }

    fn reserve_for(&self, blocks: u64, target: Option<(VnodeId, u64)>) -> Result<()> {
        self.fileset.reserve(&self.aggregate.log, blocks, target)?;
        self.reserve_space(blocks, target).inspect_err(|_| self.fileset.release(blocks))
    }

    fn reserve_space(&self, blocks: u64, target: Option<(VnodeId, u64)>) -> Result<()> {
        let (aggregate, log) = (&self.aggregate, &self.aggregate.log);
        let Some((vnode, first)) = target else { return aggregate.reserve(blocks) };
        aggregate.check_writing()?;
        // What is replaced is looked up at each try, since freeing a clone makes it more.
        aggregate.try_for_space(|| {
            if log.try_reserve(blocks) {
                return Ok(true);
            }
            let replaced =
                self.fileset.replaced(log, vnode, first..first.saturating_add(blocks))?;
            let (added, overwritten) =
                (blocks - replaced.freed, replaced.freed - replaced.unwritten);
            if added > 0 && !log.try_reserve(added) {
                return Ok(false);
            }
            // An old block dies only once the new one is attached, so both draw on the margin.
            if overwritten > 0 && !log.try_overdraw(overwritten) {
                log.release(added);
                let is_hopeless = log.would_overdraw(added + overwritten);
                return if is_hopeless { Ok(false) } else { Err(Error::Congested) };
            }
            log.reserve_unwritten(replaced.unwritten);
            Ok(true)
        })
    }

    /// Ends the promise for blocks that were attached, or will not be written.
    pub fn release(&self, blocks: u64) {
        self.fileset.release(blocks);
        self.aggregate.log.release(blocks);
    }
}
