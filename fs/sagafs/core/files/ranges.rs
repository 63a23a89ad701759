// SPDX-License-Identifier: GPL-2.0

//! Holes, preallocation and reflinks. Each is a series of changes, and a crash or an error can
//! leave a first part of the range done.

use super::OpenFileset;
use crate::core::format::{Change, Content, Extent, Share, VnodeId, BLOCK_BYTES, FILE_BLOCKS_MAX};
use crate::core::sys::{self, Vec};

use crate::core::{require, Error, Result};
use core::ops::Range;

impl OpenFileset {
    /// Makes blocks of a file a hole, also those past its end. It needs no space, but one that frees
    /// no block is refused once the fileset's share of the reserve is used: it may split an extent.
    pub fn punch(&self, vnode: VnodeId, blocks: Range<u64>) -> Result<()> {
        let (first, end) = (blocks.start, blocks.end.min(FILE_BLOCKS_MAX));
        if first >= end {
            return Ok(());
        }
        self.apply_unreserved(&Change::Punch { vnode, first, blocks: end - first })
    }

    /// Holds space and quota for those of `blocks` that are holes. The size stays.
    pub fn preallocate(&self, vnode: VnodeId, mut blocks: Range<u64>) -> Result<()> {
        if blocks.end > FILE_BLOCKS_MAX {
            return Err(Error::FileTooLarge);
        }
        while !blocks.is_empty() {
            let first = blocks.start;
            match self.occupied_from(vnode, first)? {
                Some(occupied) if occupied.start == first => blocks.start = occupied.end,
                next => {
                    let end = next.map_or(blocks.end, |next| next.start.min(blocks.end));
                    // The whole hole is asked for, so that one that is too large takes nothing.
                    self.reserve(end - first)?;
                    let count = (end - first).min(u32::MAX.into()) as u32;
                    let made = self.apply(&Change::Preallocate { vnode, first, blocks: count });
                    self.release(end - first);
                    made?;
                }
            }
            sys::relax();
        }
        Ok(())
    }

    /// Makes the blocks of `vnode` from `first` on what a start of `blocks` is in the file `from`
    /// of `source`, and returns how long that start is. As far as they have data, the file grows
    /// over them, up to `size`.
    ///
    /// Nobody may change those blocks of the source meanwhile.
    pub fn reflink_some(
        &self,
        (vnode, first): (VnodeId, u64),
        size: u64,
        (source, from): (&Self, VnodeId),
        blocks: Range<u64>,
    ) -> Result<u64> {
        let is_same_aggregate = core::ptr::eq(self.aggregate(), source.aggregate());
        require(is_same_aggregate, "blocks can be shared only within an aggregate")?;
        // Its data is not in the journal, which could then hold a reference to nothing.
        if source.fileset.with_record(|record| record.inconsistent) {
            return Err(Error::Inconsistent);
        }
        let wanted = blocks.end.saturating_sub(blocks.start);
        if first.saturating_add(wanted) > FILE_BLOCKS_MAX {
            return Err(Error::FileTooLarge);
        }
        // The blocks that it replaces could die before they are shared.
        if (self.id(), vnode) == (source.id(), from) && first.abs_diff(blocks.start) < wanted {
            return Err(Error::Invalid("a range cannot be shared with one that overlaps it"));
        }
        let _pin = source.pin()?;
        let data = source.data_from(from, blocks.start)?;
        let hole = data.map_or(wanted, |data| wanted.min(data.start - blocks.start));
        if hole > 0 || wanted == 0 {
            return self.punch(vnode, first..first + hole).map(|()| hole);
        }
        let mut copy = Vec::new();
        let last = source.extent_from(from, blocks.start, |extent| {
            let part = extent.within(blocks.clone()).ok_or(Error::Changed)?;
            part.copy_to(&mut copy).map(|()| part.end() - 1)
        })?;
        let extent = Extent::decode(last.ok_or(Error::Changed)?, &copy)?;
        match extent.content {
            Content::Inline { bytes, .. } => {
                let start = first * BLOCK_BYTES;
                let reservation = self.reserve_range(vnode, start..start + bytes.len() as u64)?;
                let written = self.write_short_block(vnode, first, bytes);
                self.end_reservation(reservation);
                written?;
            }
            Content::Blocks { address, last_bytes, checksums, .. } => {
                let size = size.min((first + extent.blocks()) * BLOCK_BYTES);
                let share = Share { vnode, first, address, last_bytes, size, checksums };
                self.grow(0, &Change::Share(share))?;
            }
            Content::Unwritten { .. } => return Err(Error::Changed),
        }
        Ok(extent.blocks())
    }
}
