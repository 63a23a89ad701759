// SPDX-License-Identifier: GPL-2.0

//! Holding callers up while a filesystem is busy. Unlike a freeze, the waits can be killed.

use super::inode::Inode;
use super::{c, FileSystem, Operations};
use core::sync::atomic::AtomicU64;
use kernel::prelude::*;

/// How a filesystem makes its callers wait. A wait fails only if the caller is being killed.
pub(crate) trait BusyOps: FileSystem {
    /// A change that is under way. Dropping it ends the change.
    type Change<'a>;

    /// Whether any superblock may be busy. It is asked under RCU, where a superblock's state may
    /// have been freed already.
    fn any_is_busy() -> bool;
    /// Waits before the caller takes its locks, so that nobody queues behind it.
    fn wait_while_busy(inode: &Inode<Self>) -> Result;
    /// Starts a change. The caller takes no inode's lock until it has ended.
    fn begin_change(inode: &Inode<Self>) -> Result<Self::Change<'_>>;
}

/// Sleeps until `word` is not `seen`. Whoever changes it so that it matters calls [`wake`].
pub(crate) fn wait_for_change(word: &AtomicU64, seen: u64) -> Result {
    // SAFETY: The word is live, and is only read, atomically.
    let killed = unsafe { c::sagafs_wait_for_change(word.as_ptr(), seen) } != 0;
    (!killed).then_some(()).ok_or(EINTR)
}

/// Wakes all who wait for `word` to change.
pub(crate) fn wake(word: &AtomicU64) {
    // SAFETY: The address is only compared.
    unsafe { c::sagafs_wake_waiters(word.as_ptr()) };
}

/// A path walk asks this of each directory, before it locks any.
///
/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn permission<T: Operations>(
    idmap: *mut c::mnt_idmap,
    raw: *mut c::inode,
    mask: c_int,
) -> c_int {
    if mask & c::MAY_WRITE == 0 && T::any_is_busy() {
        if mask & c::MAY_NOT_BLOCK != 0 {
            return ECHILD.to_errno();
        }
        // SAFETY: The inode is ours, and outside RCU the caller has a reference to it.
        if let Err(error) = T::wait_while_busy(unsafe { Inode::from_raw(raw) }) {
            return error.to_errno();
        }
    }
    // SAFETY: These are the callback's arguments.
    unsafe { c::generic_permission(idmap, raw, mask) }
}
