// SPDX-License-Identifier: GPL-2.0

//! Preallocation, holes and reflinks.
//!
//! The core changes the range behind the page cache, which is written back and dropped first.

use crate::core::format::BLOCK_SIZE;
use crate::core::{io, sys, Attributes};
use crate::linux::compat::EOPNOTSUPP;
use crate::linux::fs::{File, Inode};
use crate::linux::mm::Exclusive;
use crate::linux::task::check_alive;
use crate::linux::{c, require};
use crate::vfs::inode::flags::check_mutable;
use crate::vfs::mount::busy::{begin_change, wait_while_busy};
use crate::vfs::BLOCK;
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

fn link_blocks(
    file: &Exclusive<'_>,
    bytes: &Range<u64>,
    source: &Exclusive<'_>,
    from: u64,
) -> Result {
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

fn allocate(file: &Exclusive<'_>, bytes: Range<u64>) -> Result {
    let inode = file.inode();
    inode.state().delayed.may_overhang = true;
    let held = inode.with_space(|| inode.fileset().preallocate(inode.id(), blocks_of(&bytes)));
    inode.forget_summary();
    held?;
    let mut inline = blocks_of(&bytes).take_while(|&block| block < io::INLINE_BLOCKS);
    inline.try_for_each(|block| store_whole(file, block))
}

/// Extends the file to `size`, if it is shorter.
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

/// Makes `bytes` what `source` has at `from`, and extends the file over them. Both start at a block
/// and are written back. Only the end of the source can end them within one.
fn reflink(file: &Exclusive<'_>, bytes: Range<u64>, source: &Exclusive<'_>, from: u64) -> Result {
    let inode = file.inode();
    inode.write_back(inode.summary()?.0.size..bytes.end)?;
    file.drop_cache(bytes.clone())?;
    inode.release_dropped(blocks_of(&bytes));
    let original = source.inode();
    original.prepare_for_reflink(blocks_of(&(from..from + (bytes.end - bytes.start))))?;
    let linked = link_blocks(file, &bytes, source, from);
    original.forget_summary();
    inode.forget_summary();
    // The stored size has grown over the data, also if not all of it was linked.
    let stored = inode.summary()?.0.size;
    if stored > inode.size() {
        file.set_size(stored, || Ok(()))?;
    }
    linked.and_then(|()| extend(file, bytes.end))
}

/// Runs after a change through an open file, which may itself ask for a sync.
fn sync_if_asked(file: &File) -> Result {
    let is_asked = file.inode().is_sync() || file.flags() & c::O_DSYNC != 0;
    is_asked.then(|| file.fsync()).unwrap_or(Ok(()))
}

pub(crate) fn fallocate(file: &File, mode: c_int, bytes: Range<u64>) -> Result {
    let (allocates, zeroes) = match mode & !c::FALLOC_FL_KEEP_SIZE {
        0 => (true, false),
        c::FALLOC_FL_PUNCH_HOLE => (false, true),
        c::FALLOC_FL_ZERO_RANGE => (true, true),
        _ => return Err(EOPNOTSUPP),
    };
    let extends = mode & c::FALLOC_FL_KEEP_SIZE == 0;
    wait_while_busy(file.inode())?;
    file.inode().locked(c::I_MUTEX_NORMAL, |inode| {
        // The VFS has looked at the flags, but before the lock.
        check_mutable(inode)?;
        require(!zeroes || !inode.has_flag(c::S_APPEND), EPERM)?;
        let _change = begin_change(inode)?;
        extends.then(|| file.check_size(bytes.end)).transpose()?;
        file.mark_modified()?;
        Exclusive::with([inode], |[file]| {
            // If there is no space for the holes, nothing has been zeroed.
            allocates.then(|| allocate(&file, bytes.clone())).transpose()?;
            if zeroes {
                let punched = punch(&file, bytes.clone());
                inode.forget_summary();
                punched?;
            }
            (allocates && zeroes).then(|| allocate(&file, bytes.clone())).transpose()?;
            extends.then(|| extend(&file, bytes.end)).transpose()
        })
    })?;
    sync_if_asked(file)
}

/// Makes the second file share bytes of the first, each from its offset. Returns how many.
pub(crate) fn remap(ends: [(&File, u64); 2], len: u64, flags: u32) -> Result<u64> {
    let [(source, from), (target, to)] = ends;
    require(flags & !(c::REMAP_FILE_DEDUP | c::REMAP_FILE_CAN_SHORTEN) == 0, EINVAL)?;
    wait_while_busy(target.inode())?;
    let len = Inode::both_locked([source.inode(), target.inode()], |inodes| {
        let _change = begin_change(target.inode())?;
        Exclusive::with(inodes, |held| match File::prepare_reflink(ends, &held, len, flags)? {
            0 => Ok(0),
            len => reflink(&held[1], to..to + len, &held[0], from).map(|()| len),
        })
    })?;
    sync_if_asked(target).map(|()| len)
}

/// The part of copy_file_range that can be a reflink, which may be none.
pub(crate) fn copy_by_sharing(ends: [(&File, u64); 2], len: u64) -> Result<u64> {
    let [source, target] = ends.map(|(file, _)| file.inode().fileset().aggregate());
    if (ends[0].1 | ends[1].1) % BLOCK != 0 || !core::ptr::eq(source, target) {
        return Ok(0);
    }
    match remap(ends, len, c::REMAP_FILE_CAN_SHORTEN) {
        // The ranges overlap in a block, or a folio is pinned.
        Err(EINVAL | EBUSY) => Ok(0),
        shared => shared,
    }
}
