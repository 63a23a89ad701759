// SPDX-License-Identifier: GPL-2.0

//! Changes to a range of a file that write no data: holes, preallocation and reflinks.

use super::data::{check_regular, STEP_ITEMS};
use super::{Outcome, Transaction};
use crate::core::format::{Content, Extent, Share, Status, VnodeId, BLOCK_BYTES, FILE_BLOCKS_MAX};
use crate::core::space::Event;
use crate::core::{Error, Result};

impl Transaction<'_> {
    #[inline(never)]
    pub(super) fn punch_some(
        &mut self,
        vnode: VnodeId,
        first: u64,
        blocks: u64,
    ) -> Result<Outcome> {
        let old = self.view().status(vnode)?;
        check_regular(&old)?;
        if old.trimming {
            return Ok(Outcome::MustTrim(vnode));
        }
        let mut new = Status { data_version: self.totals.version, ..old };
        let end = first.saturating_add(blocks).min(FILE_BLOCKS_MAX);
        let done = self.punch(vnode, &mut new, first..end, STEP_ITEMS)?;
        self.store(vnode, Some(&old), &mut new)?;
        Ok(if done { Outcome::Done } else { Outcome::Unfinished })
    }

    #[inline(never)]
    pub(super) fn preallocate(
        &mut self,
        vnode: VnodeId,
        first: u64,
        blocks: u32,
    ) -> Result<Outcome> {
        let old = self.view().status(vnode)?;
        check_regular(&old)?;
        let end = first.saturating_add(blocks.into());
        if end > FILE_BLOCKS_MAX {
            return Err(Error::FileTooLarge);
        }
        if old.trimming {
            return Ok(Outcome::MustTrim(vnode));
        }
        let next = self.view().extent_from(vnode, first, |extent| Ok(extent.first))?;
        let content = Content::Unwritten { birth: self.generation, blocks };
        if let Some(extent) = (Extent { first, content }).within(first..next.unwrap_or(end)) {
            let overhangs = old.overhangs || extent.end() > old.size.div_ceil(BLOCK_BYTES);
            let mut new = Status { overhangs, ..old };
            self.put_extent(vnode, &mut new, &extent)?;
            self.events.push(Event::Unwritten(extent.blocks() as i64))?;
            self.store(vnode, Some(&old), &mut new)?;
        }
        Ok(Outcome::Done)
    }

    pub(super) fn share(&mut self, share: &Share<'_>) -> Result<Outcome> {
        let &Share { vnode, first, address, last_bytes, size, checksums } = share;
        let content = Content::Blocks { address, birth: self.generation, last_bytes, checksums };
        let refer = |address, blocks| Event::Share { address, blocks: blocks as u16 };
        self.write_extent(vnode, Extent { first, content }, size, refer)
    }
}
