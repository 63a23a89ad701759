// SPDX-License-Identifier: GPL-2.0

//! Where a file has data: SEEK_DATA, SEEK_HOLE and FIEMAP.

use super::inode::Inode;
use super::{c, check_alive, host, to_status, FileSystem, Operations};
use crate::core::format::BLOCK_BYTES;
use crate::core::{Region, Storage};
use core::ops::Range;
use kernel::error::to_result;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// What a filesystem has stored of a file.
pub(crate) trait LayoutOps: FileSystem {
    /// The first blocks from `block` on that have data.
    fn data_from(inode: &Inode<Self>, block: u64) -> Result<Option<Range<u64>>>;
    /// The first blocks from `block` on that are dirty. More may follow them.
    fn dirty_from(inode: &Inode<Self>, block: u64) -> Option<Range<u64>>;

    /// The first region from `block` on.
    fn region_from(inode: &Inode<Self>, block: u64) -> Result<Option<Region>>;
}

/// The first bytes that end after `offset` and have data, stored or not.
fn data_from<T: Operations>(inode: &Inode<T>, offset: u64) -> Result<Option<Range<u64>>> {
    let in_cache = |dirty: bool| {
        let (mut start, mut end, index) = (0, 0, offset as usize / PAGE_SIZE);
        // SAFETY: The inode is live.
        unsafe { c::sagafs_find_unsaved(inode.mapping(), index, dirty, &mut start, &mut end) }
            .then_some(start..end)
    };
    // Data goes from each of these states to the next, so in this order none is missed.
    let (dirty, in_flight) = (in_cache(true), in_cache(false));
    let stored = T::data_from(inode, offset / BLOCK_BYTES)?
        .map(|blocks| blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES);
    Ok([dirty, in_flight, stored].into_iter().flatten().min_by_key(|bytes| bytes.start))
}

fn find<T: Operations>(inode: &Inode<T>, offset: i64, wants_data: bool) -> Result<u64> {
    let size = inode.size();
    let mut offset = u64::try_from(offset).ok().filter(|&at| at < size).ok_or(ENXIO)?;
    if wants_data {
        let start = data_from(inode, offset)?.map(|data| data.start.max(offset));
        return start.filter(|&start| start < size).ok_or(ENXIO);
    }
    while offset < size {
        match data_from(inode, offset)? {
            Some(data) if data.contains(&offset) => offset = data.end,
            _ => return Ok(offset),
        }
        check_alive()?;
        host::relax();
    }
    Ok(size)
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn seek<T: Operations>(
    file: *mut c::file,
    offset: i64,
    whence: c_int,
) -> i64 {
    // SAFETY: The file is open on an inode of ours.
    unsafe {
        if whence != c::SEEK_DATA && whence != c::SEEK_HOLE {
            return c::generic_file_llseek(file, offset, whence);
        }
        match find(Inode::<T>::from_raw((*file).f_inode), offset, whence == c::SEEK_DATA) {
            Ok(found) => c::vfs_setpos(file, found as i64, c::MAX_LFS_FILESIZE),
            Err(error) => error.to_errno().into(),
        }
    }
}

fn continues(region: &Region, next: &Region) -> bool {
    let expected = match region.storage {
        Storage::Inline => None,
        Storage::Blocks(place) => {
            Some(Storage::Blocks(place.plus(region.blocks.end - region.blocks.start)))
        }
        Storage::Unwritten | Storage::Delayed => Some(region.storage),
    };
    (region.blocks.end, expected, region.is_shared)
        == (next.blocks.start, Some(next.storage), next.is_shared)
}

/// The first region from `block` on, as writeback will leave it.
fn region_from<T: Operations>(inode: &Inode<T>, block: u64) -> Result<Option<Region>> {
    // Data goes from dirty to in flight to stored, so in this order none is missed.
    let dirty = T::dirty_from(inode, block);
    // SAFETY: The inode is live. An error is left for fsync to report.
    unsafe { c::filemap_fdatawait_range_keep_errors(inode.mapping(), 0, i64::MAX) };
    Ok(match (T::region_from(inode, block)?, dirty) {
        (Some(mut stored), Some(dirty)) if stored.blocks.start < dirty.start => {
            stored.blocks.end = stored.blocks.end.min(dirty.start);
            Some(stored)
        }
        (_, Some(blocks)) => Some(Region { blocks, storage: Storage::Delayed, is_shared: false }),
        (stored, None) => stored,
    })
}

/// Passes each region that overlaps `bytes` to `emit`, with whether it is the file's last, until
/// that returns false.
fn list<T: Operations>(
    inode: &Inode<T>,
    bytes: Range<u64>,
    mut emit: impl FnMut(&Region, bool) -> Result<bool>,
) -> Result {
    let is_wanted = |region: &Region| region.blocks.start < bytes.end.div_ceil(BLOCK_BYTES);
    let Some(mut region) = region_from(inode, bytes.start / BLOCK_BYTES)?.filter(is_wanted) else {
        return Ok(());
    };
    loop {
        match region_from(inode, region.blocks.end)? {
            Some(next) if is_wanted(&next) && continues(&region, &next) => {
                region.blocks.end = next.blocks.end
            }
            next => match (emit(&region, next.is_none())?, next.filter(is_wanted)) {
                (true, Some(next)) => region = next,
                _ => return Ok(()),
            },
        }
        check_alive()?;
        host::relax();
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn fiemap<T: Operations>(
    inode: *mut c::inode,
    report: *mut c::fiemap_extent_info,
    start: u64,
    mut len: u64,
) -> c_int {
    let emit = |region: &Region, is_last: bool| {
        let (place, flags) = match region.storage {
            Storage::Inline => (0, c::FIEMAP_EXTENT_DATA_INLINE | c::FIEMAP_EXTENT_NOT_ALIGNED),
            Storage::Blocks(place) => (place.0 * BLOCK_BYTES, 0),
            Storage::Unwritten => (0, c::FIEMAP_EXTENT_UNWRITTEN),
            Storage::Delayed => (0, c::FIEMAP_EXTENT_DELALLOC),
        };
        let flags = flags
            | (u32::from(region.is_shared) * c::FIEMAP_EXTENT_SHARED)
            | (u32::from(is_last) * c::FIEMAP_EXTENT_LAST);
        let [start, end] = [region.blocks.start, region.blocks.end].map(|at| at * BLOCK_BYTES);
        // SAFETY: The report is the callback's argument.
        let full = unsafe { c::fiemap_fill_next_extent(report, start, place, end - start, flags) };
        to_result(full).map(|()| full == 0)
    };
    // SAFETY: These are the callback's arguments.
    to_status(unsafe {
        to_result(c::fiemap_prep(inode, report, start, &mut len, 0)).and_then(|()| {
            list(Inode::<T>::from_raw(inode), start..start.saturating_add(len), emit)
        })
    })
}
