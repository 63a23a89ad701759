// SPDX-License-Identifier: GPL-2.0

//! write(), and making the page cache dirty by it and through a shared mapping.
//!
//! Both ask the filesystem for space while no folio is locked, and then tell it, under each
//! folio's lock, which blocks became dirty.

use super::{direct, read};
use crate::linux::compat::{EDQUOT, EOPNOTSUPP};
use crate::linux::fs::{File, Inode};
use crate::linux::ops::BLOCK_BYTES as BLOCK;
use crate::linux::{c, ops, to_count, to_status};
use core::ops::Range;
use kernel::error::{from_err_ptr, to_result};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// The blocks that hold any of `len` bytes from `start`.
fn blocks(start: i64, len: u64) -> Range<u64> {
    start as u64 / BLOCK..(start as u64 + len).div_ceil(BLOCK)
}

/// Clears what a shared mapping wrote past the end of the file, before the file grows over it.
/// Writeback does the same, so only a dirty folio can hold any.
pub(super) fn zero_past_end(inode: &Inode) {
    let size = inode.size() as usize;
    if size % PAGE_SIZE == 0 {
        return;
    }
    // SAFETY: The inode is live.
    let found = from_err_ptr(unsafe { c::filemap_lock_folio(inode.mapping(), size / PAGE_SIZE) });
    let Ok(folio) = found else { return };
    // SAFETY: The folio is locked and referenced until the last two calls, and contains the range.
    unsafe {
        if c::folio_test_dirty(folio) {
            c::folio_wait_stable(folio);
            let offset = size - c::folio_pos(folio) as usize;
            c::folio_zero_segment(folio, offset, offset.next_multiple_of(PAGE_SIZE));
        }
        c::folio_unlock(folio);
        c::folio_put(folio);
    }
}

const WRITE_MAP: &c::iomap_ops =
    &c::iomap_ops { iomap_begin: Some(begin), iomap_end: Some(end), ..zeroed!() };

const WRITE: &c::iomap_write_ops = &c::iomap_write_ops {
    put_folio: Some(put_folio),
    read_folio_range: Some(read_range),
    ..zeroed!()
};

/// # Safety
///
/// The arguments are those of a running write to `inode`.
unsafe fn write(inode: &Inode, request: *mut c::kiocb, source: *mut c::iov_iter) -> Result<usize> {
    let raw = inode.as_raw();
    // SAFETY: By the caller's promise. The inode is locked around the checks and the writes, and
    // the request is not touched after an error. The tables are static.
    unsafe {
        let is_direct = (*request).ki_flags & c::IOCB_DIRECT != 0;
        if (*request).ki_flags & c::IOCB_NOWAIT != 0 {
            // The filesystem's `begin_write` and `reserve_direct` may always sleep.
            return Err(if is_direct { EAGAIN } else { EOPNOTSUPP });
        }
        ops::wait_while_busy(inode)?;
        let (mut direct, mut bypassed) = (0, false);
        if is_direct {
            c::inode_lock_shared(raw);
            let overwritten = is_plain_overwrite(inode, request, source)
                .then(|| checked(inode, request, source, || bypass(inode, request, source)));
            c::inode_unlock_shared(raw);
            if let Some(count) = overwritten.transpose()? {
                (direct, bypassed) = (count, true);
            }
        }
        let (mut cached, mut old_size) = (Ok(0), 0);
        if !bypassed || c::iov_iter_count(source) > 0 {
            c::inode_lock(raw);
            old_size = inode.size();
            cached = checked(inode, request, source, || {
                if !bypassed {
                    direct = bypass(inode, request, source)?;
                }
                if c::iov_iter_count(source) == 0 {
                    return Ok(0);
                }
                if is_direct {
                    // A direct write that ended beside these dirty blocks could not drop their
                    // folio, which may hold what it replaced.
                    c::inode_dio_wait(raw);
                }
                let (map, write) = (WRITE_MAP, WRITE);
                let private = core::ptr::null_mut();
                to_count(c::iomap_file_buffered_write(request, source, map, write, private))
            });
            c::inode_unlock(raw);
        }
        match cached {
            Ok(count @ 1..) if is_direct => {
                let both =
                    c::direct_write_fallback(request, source, direct as isize, count as isize);
                to_count(both).and_then(|_| to_count(c::generic_write_sync(request, both)))
            }
            Ok(count @ 1..) => {
                let end = (*request).ki_pos as u64;
                ops::write_behind(inode, old_size.max(end - count as u64)..end);
                to_count(c::generic_write_sync(request, count as isize))
            }
            _ if direct > 0 => Ok(direct),
            nothing => nothing,
        }
    }
}

/// Whether a write changes neither the size nor the mode, so that others can run beside it.
///
/// # Safety
///
/// The arguments are those of a running write to `inode`, which is locked.
unsafe fn is_plain_overwrite(
    inode: &Inode,
    request: *mut c::kiocb,
    source: *mut c::iov_iter,
) -> bool {
    // SAFETY: By the caller's promise.
    unsafe {
        let end = ((*request).ki_pos as u64).saturating_add(c::iov_iter_count(source) as u64);
        (*request).ki_flags & c::IOCB_APPEND == 0
            && end <= inode.size()
            && inode.has_flag(c::S_NOSEC)
            && direct::can_bypass(request, source)
    }
}

/// Writes directly, if the request is fit for that.
///
/// # Safety
///
/// As for [`direct::write`], but the request may be of any kind.
unsafe fn bypass(inode: &Inode, request: *mut c::kiocb, source: *mut c::iov_iter) -> Result<usize> {
    // SAFETY: By the caller's promise.
    unsafe {
        match direct::can_bypass(request, source) {
            true => direct::write(inode, request, source),
            false => Ok(0),
        }
    }
}

/// Runs `write` as a change, if the request passes its checks and is not empty.
///
/// # Safety
///
/// The arguments are those of a running write to `inode`, which is locked: exclusively, unless the
/// write [`is_plain_overwrite`].
unsafe fn checked(
    inode: &Inode,
    request: *mut c::kiocb,
    source: *mut c::iov_iter,
    write: impl FnOnce() -> Result<usize>,
) -> Result<usize> {
    ops::check_mutable(inode)?;
    // SAFETY: By the caller's promise.
    unsafe {
        if to_count(c::generic_write_checks(request, source))? == 0 {
            return Ok(0);
        }
        let _change = ops::begin_change(inode)?;
        to_result(c::kiocb_modified(request))?;
        if (*request).ki_pos as u64 > inode.size() {
            zero_past_end(inode);
        }
        write()
    }
}

/// Makes a folio dirty, and on success leaves it locked.
///
/// # Safety
///
/// The caller holds a reference to `folio`, which was faulted in from `inode`.
unsafe fn dirty_folio(inode: &Inode, folio: *mut c::folio) -> Result {
    // A fault dirties every block of the folio, also those that the file has yet to grow over.
    // SAFETY: The reference keeps the folio from being split or freed.
    let range = unsafe { blocks(c::folio_pos(folio), c::folio_size(folio) as u64) };
    let mut credit = ops::begin_fault(inode, range.clone())?;
    // SAFETY: The inode and the folio are live, and each guard unlocks what was just locked. The
    // folio is made dirty only if it is still in the file.
    unsafe {
        c::filemap_invalidate_lock_shared(inode.mapping());
        let _no_truncation =
            ScopeGuard::new(|| c::filemap_invalidate_unlock_shared(inode.mapping()));
        c::folio_lock(folio);
        let locked = ScopeGuard::new(|| c::folio_unlock(folio));
        to_count(c::folio_mkwrite_check_truncate(folio, inode.as_raw()))?;
        ops::spend_fault_credit(&mut credit, range)?;
        c::folio_mark_dirty(folio);
        c::folio_wait_stable(folio);
        locked.dismiss();
    }
    Ok(())
}

callbacks! {
    pub(in crate::linux) fn write_iter(
        request: *mut c::kiocb,
        source: *mut c::iov_iter,
    ) -> Result<usize> {
        // SAFETY: These are the callback's arguments, so the file is open on an inode of ours.
        unsafe {
            let (inode, wanted) =
                (File::from_raw((*request).ki_filp).inode(), c::iov_iter_count(source));
            ops::count_write(inode, wanted, write(inode, request, source))
        }
    }

    fn begin(
        inode: &Inode,
        start: i64,
        len: i64,
        _flags: u32,
        map: *mut c::iomap,
        _source: *mut c::iomap,
    ) -> Result {
        let end = ops::begin_write(inode, blocks(start, len as u64), start as u64 + len as u64)?;
        let len = end.saturating_mul(BLOCK).saturating_sub(start as u64).min(len as u64);
        // SAFETY: The map is ours to fill in.
        unsafe { read::map_opaque(map, start, len) };
        Ok(())
    }

    fn end(
        inode: &Inode,
        _start: i64,
        _len: i64,
        _done: isize,
        _flags: u32,
        _map: *mut c::iomap,
    ) -> c_int {
        ops::end_write(inode);
        0
    }

    fn put_folio(inode: &Inode, start: i64, copied: u32, folio: *mut c::folio) {
        if copied > 0 {
            ops::wrote(inode, blocks(start, copied.into()));
        }
        // SAFETY: iomap leaves the folio's lock and reference to us.
        unsafe {
            c::folio_unlock(folio);
            c::folio_put(folio);
        }
    }

    fn read_range(
        iter: *const c::iomap_iter,
        folio: *mut c::folio,
        start: i64,
        len: usize,
    ) -> Result {
        // SAFETY: The folio is locked and contains the range, which is not up to date, so nothing
        // else uses it.
        let (inode, bytes) = unsafe {
            let at = super::blocks::address_in(folio, start as u64);
            (Inode::from_raw((*iter).inode), core::slice::from_raw_parts_mut(at, len))
        };
        ops::read_now(inode, start as u64 / BLOCK, bytes)
    }

    pub(in crate::linux) fn page_mkwrite(fault: *mut c::vm_fault) -> u32 {
        // SAFETY: The fault is on an open file of ours, and holds a reference to the folio, which
        // `dirty_folio` leaves unlocked if it fails.
        unsafe {
            let (file, folio) = (c::sagafs_fault_file(fault), c::sagafs_fault_folio(fault));
            let inode = File::from_raw(file).inode();
            let change = ops::check_mutable(inode).and_then(|()| ops::begin_change(inode));
            c::vmf_fs_error(to_status(change.and_then(|_change| {
                c::sb_start_pagefault(inode.super_block().as_raw());
                let _end = ScopeGuard::new(|| c::sb_end_pagefault(inode.super_block().as_raw()));
                c::file_update_time(file);
                let split = || read::cache_page_alone(file, c::sagafs_fault_index(fault));
                match dirty_folio(inode, folio) {
                    // The page alone may need less space than its folio, or none.
                    Err(ENOSPC | EDQUOT) if c::folio_test_large(folio) && split().is_ok() => {
                        Err(EAGAIN)
                    }
                    dirtied => dirtied,
                }
            })))
        }
    }
}
