// SPDX-License-Identifier: GPL-2.0

//! Where a file has data: SEEK_DATA, SEEK_HOLE and FIEMAP.

use crate::core::{sys, Region, Storage};
use crate::linux::c;
use crate::linux::fs::{Fiemap, Inode};
use crate::linux::task::check_alive;
use crate::vfs::BLOCK;
use core::ops::Range;
use kernel::prelude::*;

/// The first bytes that end after `offset` and have data, stored or not.
fn data_from(inode: &Inode, offset: u64) -> Result<Option<Range<u64>>> {
    // Data goes from each of these states to the next, so in this order none is missed.
    let (dirty, in_flight) =
        (inode.tagged_folio_from(offset, true), inode.tagged_folio_from(offset, false));
    let stored = inode.fileset().data_from(inode.id(), offset / BLOCK)?;
    let stored = stored.map(|blocks| blocks.start * BLOCK..blocks.end * BLOCK);
    Ok([dirty, in_flight, stored].into_iter().flatten().min_by_key(|bytes| bytes.start))
}

pub(crate) fn seek(inode: &Inode, offset: i64, wants_data: bool) -> Result<u64> {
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
        sys::relax();
    }
    Ok(size)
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
fn region_from(inode: &Inode, block: u64) -> Result<Option<Region>> {
    // Data goes from dirty to in flight to stored, so in this order none is missed. A fault
    // reserves its whole folio, also past the end.
    let dirty = inode.state().delayed.reserved_from(block);
    let dirty = dirty
        .map(|it| it.start..it.end.min(inode.size().div_ceil(BLOCK)))
        .filter(|it| !it.is_empty());
    inode.wait_for_writeback(0..u64::MAX);
    Ok(match (inode.fileset().region_from(inode.id(), block)?, dirty) {
        (Some(mut stored), Some(dirty)) if stored.blocks.start < dirty.start => {
            stored.blocks.end = stored.blocks.end.min(dirty.start);
            Some(stored)
        }
        (_, Some(blocks)) => Some(Region { blocks, storage: Storage::Delayed, is_shared: false }),
        (stored, None) => stored,
    })
}

/// Says whether the report has room for more.
fn report_region(report: &mut Fiemap<'_>, region: &Region, is_last: bool) -> Result<bool> {
    let (place, flags) = match region.storage {
        Storage::Inline => (0, c::FIEMAP_EXTENT_DATA_INLINE | c::FIEMAP_EXTENT_NOT_ALIGNED),
        Storage::Blocks(place) => (place.0 * BLOCK, 0),
        Storage::Unwritten => (0, c::FIEMAP_EXTENT_UNWRITTEN),
        Storage::Delayed => (0, c::FIEMAP_EXTENT_DELALLOC),
    };
    let flags = flags
        | (u32::from(region.is_shared) * c::FIEMAP_EXTENT_SHARED)
        | (u32::from(is_last) * c::FIEMAP_EXTENT_LAST);
    report.add(region.blocks.start * BLOCK..region.blocks.end * BLOCK, place, flags)
}

pub(crate) fn fiemap(inode: &Inode, bytes: Range<u64>, mut report: Fiemap<'_>) -> Result {
    let is_wanted = |region: &Region| region.blocks.start < bytes.end.div_ceil(BLOCK);
    let Some(mut region) = region_from(inode, bytes.start / BLOCK)?.filter(is_wanted) else {
        return Ok(());
    };
    loop {
        match region_from(inode, region.blocks.end)? {
            Some(next) if is_wanted(&next) && continues(&region, &next) => {
                region.blocks.end = next.blocks.end
            }
            next => {
                let has_room = report_region(&mut report, &region, next.is_none())?;
                let Some(next) = next.filter(|it| has_room && is_wanted(it)) else { return Ok(()) };
                region = next;
            }
        }
        check_alive()?;
        sys::relax();
    }
}
