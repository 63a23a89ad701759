// SPDX-License-Identifier: GPL-2.0

//! Holding callers up while a filesystem is busy. Unlike a freeze, the waits can be killed.

use super::inode::Inode;
use super::{c, FileSystem, Operations};
use core::sync::atomic::AtomicU64;
use kernel::prelude::*;

/// How a filesystem makes its callers wait. A wait fails only if the caller is being killed.
pub(crate) trait BusyOps: FileSystem {
    /// A change that is under way. Dropping it ends the change.
    type Change<'a>: Send + Sync;

    /// Whether any superblock may be busy. It is asked under RCU, where a superblock's state may
    /// have been freed already.
    fn any_is_busy() -> bool;
    /// Waits before the caller takes its locks, so that nobody queues behind it.
    fn wait_while_busy(inode: &Inode<Self>) -> Result;
    /// Fails if the filesystem was shut down.
    fn check_up(inode: &Inode<Self>) -> Result;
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

/// A path walk asks for permission at each directory, before it locks any, and waits there.
pub(super) fn wait_to_walk<T: Operations>(directory: &Inode<T>) -> Result {
    match T::any_is_busy() {
        true => T::wait_while_busy(directory),
        false => Ok(()),
    }
}
