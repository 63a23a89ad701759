// SPDX-License-Identifier: GPL-2.0

//! Preallocation, holes and reflinks, and what the core has stored of a file.
//!
//! The core changes the range behind the page cache, which is written back and dropped first.

use super::{Exclusive, Inode, Sagafs, BLOCK};
use crate::core::format::BLOCK_SIZE;
use crate::core::{io, sys, Attributes, Region};
use crate::linux::check_alive;
use crate::linux::layout::LayoutOps;
use crate::linux::ranges::RangeOps;
use core::ops::Range;
use kernel::prelude::*;

static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];

/// The blocks that hold any of `bytes`.
fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

/// Zeroes a part of one block, unless it is a hole.
fn zero_part(inode: &Inode, bytes: Range<u64>) -> Result {
    let (bytes, block) = (bytes.start..bytes.end.min(inode.size()), bytes.start / BLOCK);
    let (fileset, id) = (inode.fileset(), inode.id());
    if !bytes.is_empty() && fileset.data_from(id, block)?.is_some_and(|data| data.start == block) {
        let zeros = &ZEROS[..(bytes.end - bytes.start) as usize];
        inode.with_space(|| fileset.write(id, bytes.start, zeros))?;
    }
    Ok(())
}

/// Gives a block that is inline, or is about to be, the space of a whole one.
fn store_whole(file: &Exclusive<'_>, block: u64) -> Result {
    let (inode, bytes) = (file.inode(), block * BLOCK..(block + 1) * BLOCK);
    inode.write_back(bytes.clone())?;
    let store = || inode.fileset().store_whole(inode.id(), block);
    let stored = inode.with_space(|| file.without_writeback(bytes.clone(), store));
    inode.forget_summary();
    stored
}

fn punch(file: &Exclusive<'_>, mut bytes: Range<u64>) -> Result {
    let inode = file.inode();
    if bytes.end >= inode.size() && bytes.end / BLOCK == inode.size() / BLOCK {
        // The rest of the last block is not part of the file.
        bytes.end = bytes.end.next_multiple_of(BLOCK);
    }
    file.drop_cache(bytes.clone())?;
    inode.release_dropped(blocks_of(&bytes));
    let (first, end) = (bytes.start.div_ceil(BLOCK), bytes.end / BLOCK);
    if first > end {
        return zero_part(inode, bytes);
    }
    inode.fileset().punch(inode.id(), first..end)?;
    zero_part(inode, bytes.start..first * BLOCK)?;
    zero_part(inode, end * BLOCK..bytes.end)
}

fn reflink(file: &Exclusive<'_>, bytes: &Range<u64>, source: &Exclusive<'_>, from: u64) -> Result {
    let (inode, original) = (file.inode(), source.inode());
    let (mut blocks, mut from) = (blocks_of(bytes), from / BLOCK);
    while !blocks.is_empty() {
        let wanted = from..from + (blocks.end - blocks.start);
        // A folio that is pinned for DMA can be written back at any time, and replace its blocks.
        let count = inode.with_space(|| {
            source.without_writeback(wanted.start * BLOCK..wanted.end * BLOCK, || {
                let (target, source) =
                    ((inode.id(), blocks.start), (original.fileset(), original.id()));
                inode.fileset().reflink_some(target, bytes.end, source, wanted.clone())
            })
        })?;
        (blocks.start, from) = (blocks.start + count, from + count);
        check_alive()?;
        sys::relax();
    }
    Ok(())
}

impl RangeOps for Sagafs {
    fn allocate(file: &Exclusive<'_>, bytes: Range<u64>) -> Result {
        let inode = file.inode();
        inode.state().delayed.may_overhang = true;
        let held = inode.with_space(|| inode.fileset().preallocate(inode.id(), blocks_of(&bytes)));
        inode.forget_summary();
        held?;
        blocks_of(&bytes)
            .take_while(|&block| block < io::INLINE_BLOCKS)
            .try_for_each(|block| store_whole(file, block))
    }

    fn punch(file: &Exclusive<'_>, bytes: Range<u64>) -> Result {
        let punched = punch(file, bytes);
        file.inode().forget_summary();
        punched
    }

    fn extend(file: &Exclusive<'_>, size: u64) -> Result {
        let inode = file.inode();
        if size <= inode.size() {
            return Ok(());
        }
        // Metadata never outruns its data.
        inode.write_back(inode.summary()?.0.size..size)?;
        let change = Attributes { size: Some(size), ..Attributes::default() };
        file.set_size(size, || Ok(inode.fileset().set_attributes(inode.id(), &change)?))?;
        inode.changed(&change);
        Ok(())
    }

    fn can_share(first: &Inode, second: &Inode) -> bool {
        core::ptr::eq(first.fileset().aggregate(), second.fileset().aggregate())
    }

    fn reflink(
        file: &Exclusive<'_>,
        bytes: Range<u64>,
        source: &Exclusive<'_>,
        from: u64,
    ) -> Result {
        let inode = file.inode();
        inode.write_back(inode.summary()?.0.size..bytes.end)?;
        file.drop_cache(bytes.clone())?;
        inode.release_dropped(blocks_of(&bytes));
        let original = source.inode();
        original.prepare_for_reflink(blocks_of(&(from..from + (bytes.end - bytes.start))))?;
        let linked = reflink(file, &bytes, source, from);
        original.forget_summary();
        inode.forget_summary();
        // The stored size has grown over the data, also if not all of it was linked.
        let stored = inode.summary()?.0.size;
        if stored > inode.size() {
            file.set_size(stored, || Ok(()))?;
        }
        linked.and_then(|()| Self::extend(file, bytes.end))
    }
}

impl LayoutOps for Sagafs {
    fn data_from(inode: &Inode, block: u64) -> Result<Option<Range<u64>>> {
        Ok(inode.fileset().data_from(inode.id(), block)?)
    }

    fn dirty_from(inode: &Inode, block: u64) -> Option<Range<u64>> {
        // A fault reserves its whole folio, also past the end.
        let dirty = inode.state().delayed.reserved_from(block)?;
        Some(dirty.start..dirty.end.min(inode.size().div_ceil(BLOCK))).filter(|it| !it.is_empty())
    }

    fn region_from(inode: &Inode, block: u64) -> Result<Option<Region>> {
        Ok(inode.fileset().region_from(inode.id(), block)?)
    }
}
