// SPDX-License-Identifier: GPL-2.0

//! fallocate, reflinks and copy_file_range.

use super::compat::EOPNOTSUPP;
use super::exclusive::Exclusive;
use super::inode::Inode;
use super::synchronous::sync_file_if_asked;
use super::{c, from_count, to_status, FileSystem, Operations};
use crate::core::format::BLOCK_BYTES;
use core::ops::Range;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// How a filesystem changes a range of a file, given in bytes and not empty.
pub(crate) trait RangeOps: FileSystem {
    /// Holds space for it.
    fn allocate(file: &Exclusive<'_, Self>, bytes: Range<u64>) -> Result;
    /// Makes it read as zeros, and frees its whole blocks.
    fn punch(file: &Exclusive<'_, Self>, bytes: Range<u64>) -> Result;
    /// Extends the file to `size`, if it is shorter.
    fn extend(file: &Exclusive<'_, Self>, size: u64) -> Result;
    /// Whether two files can have blocks in common.
    fn can_share(first: &Inode<Self>, second: &Inode<Self>) -> bool;
    /// Makes it what `source` has at `from`, and extends the file over it. Both start at a block
    /// and are written back. Only the end of the source can end them within one.
    fn reflink(
        file: &Exclusive<'_, Self>,
        bytes: Range<u64>,
        source: &Exclusive<'_, Self>,
        from: u64,
    ) -> Result;
}

/// # Safety
///
/// The arguments are those of a running `fallocate` on an inode of `T`.
unsafe fn allocate<T: Operations>(file: *mut c::file, mode: c_int, bytes: Range<u64>) -> Result {
    let (allocates, zeroes) = match mode & !c::FALLOC_FL_KEEP_SIZE {
        0 => (true, false),
        c::FALLOC_FL_PUNCH_HOLE => (false, true),
        c::FALLOC_FL_ZERO_RANGE => (true, true),
        _ => return Err(EOPNOTSUPP),
    };
    let extends = mode & c::FALLOC_FL_KEEP_SIZE == 0;
    // SAFETY: By the caller's promise. The inode is locked until the guard is dropped.
    unsafe {
        let raw = (*file).f_inode;
        let inode = Inode::<T>::from_raw(raw);
        T::wait_while_busy(inode)?;
        c::inode_lock(raw);
        let _locked = ScopeGuard::new(|| c::inode_unlock(raw));
        // The VFS has looked at the flags, but before the lock.
        inode.check_mutable()?;
        if zeroes && inode.has_flag(c::S_APPEND) {
            return Err(EPERM);
        }
        let _change = T::begin_change(inode)?;
        if extends {
            to_result(c::inode_newsize_ok(raw, bytes.end as i64))?;
        }
        to_result(c::file_modified(file))?;
        Exclusive::with([inode], |[file]| {
            // If there is no space for the holes, nothing has been zeroed.
            allocates.then(|| T::allocate(&file, bytes.clone())).transpose()?;
            zeroes.then(|| T::punch(&file, bytes.clone())).transpose()?;
            (allocates && zeroes).then(|| T::allocate(&file, bytes.clone())).transpose()?;
            extends.then(|| T::extend(&file, bytes.end)).transpose().map(drop)
        })
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn fallocate<T: Operations>(
    file: *mut c::file,
    mode: c_int,
    start: i64,
    len: i64,
) -> isize {
    let bytes = start as u64..start as u64 + len as u64;
    // SAFETY: These are the callback's arguments.
    to_status(unsafe { allocate::<T>(file, mode, bytes).and_then(|()| sync_file_if_asked(file)) })
        as isize
}

/// Returns how many bytes the files now have in common.
///
/// # Safety
///
/// Both files are open on regular inodes of `T`, and the caller may write to `target` now.
unsafe fn share<T: Operations>(
    (source, from): (*mut c::file, i64),
    (target, to): (*mut c::file, i64),
    mut len: i64,
    flags: u32,
) -> Result<usize> {
    // SAFETY: By the caller's promise. The inodes are locked until the guard is dropped.
    unsafe {
        let raws = [(*source).f_inode, (*target).f_inode];
        let inodes = raws.map(|raw| Inode::<T>::from_raw(raw));
        T::wait_while_busy(inodes[1])?;
        c::lock_two_nondirectories(raws[0], raws[1]);
        let locked = ScopeGuard::new(|| c::unlock_two_nondirectories(raws[0], raws[1]));
        let change = T::begin_change(inodes[1])?;
        Exclusive::with(inodes, |[original, copy]| {
            to_result(c::generic_remap_file_range_prep(source, from, target, to, &mut len, flags))?;
            match len {
                0 => Ok(()),
                _ => T::reflink(&copy, to as u64..to as u64 + len as u64, &original, from as u64),
            }
        })?;
        drop((change, locked));
        sync_file_if_asked(target).map(|()| len as usize)
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn remap<T: Operations>(
    source: *mut c::file,
    from: i64,
    target: *mut c::file,
    to: i64,
    len: i64,
    flags: u32,
) -> i64 {
    if flags & !(c::REMAP_FILE_DEDUP | c::REMAP_FILE_CAN_SHORTEN) != 0 {
        return EINVAL.to_errno().into();
    }
    // SAFETY: The VFS has checked that both are regular files of one superblock.
    from_count(unsafe { share::<T>((source, from), (target, to), len, flags) }) as i64
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn copy<T: Operations>(
    source: *mut c::file,
    from: i64,
    target: *mut c::file,
    to: i64,
    len: usize,
    _flags: u32,
) -> isize {
    // SAFETY: The VFS calls this only if it is both files' method, so both are regular and ours.
    unsafe {
        let [original, copy] = [source, target].map(|file| Inode::<T>::from_raw((*file).f_inode));
        if (from | to) as u64 % BLOCK_BYTES == 0 && T::can_share(original, copy) {
            match share::<T>((source, from), (target, to), len as i64, c::REMAP_FILE_CAN_SHORTEN) {
                // Less than a block is left, or the ranges overlap in one, or a folio is pinned.
                Ok(0) | Err(EINVAL | EBUSY) => {}
                shared => return from_count(shared),
            }
        }
        c::splice_copy_file_range(source, from, target, to, len)
    }
}
