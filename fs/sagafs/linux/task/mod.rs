// SPDX-License-Identifier: GPL-2.0

//! The calling task, kernel threads, and ways to wait.

mod caller;
#[cfg(CONFIG_KEYS)]
pub(super) mod keys;
mod rcu;
mod thread;

pub(crate) use caller::Caller;
pub(crate) use rcu::{RcuBox, RcuCell};
pub(crate) use thread::{Job, Thread};

use super::{c, require};
use core::sync::atomic::AtomicU64;
use kernel::prelude::*;

// SAFETY: These concern only the current task, which is live.
functions! {
    unsafe
    pub(crate) fn is_kernel_thread() -> bool = c::sagafs_is_kernel_thread();
    /// Whether the task must not wait for the disk, as in a read with `RWF_NOWAIT`.
    pub(crate) fn is_noio() -> bool = c::sagafs_is_noio();
    /// The task's fsuid, before any mapping.
    pub(crate) fn kernel_uid() -> u32 = c::sagafs_current_fsuid();
    /// Whether the kernel acts for the task under someone else's credentials, as overlayfs does.
    pub(crate) fn has_borrowed_credentials() -> bool = c::sagafs_has_borrowed_credentials();
    /// Whether the task may list the attributes in `trusted`.
    pub(crate) fn may_see_trusted() -> bool = c::sagafs_may_see_trusted();
    /// Whether the task's system call is one of those that `ls -l` makes, other than getxattr.
    pub(crate) fn call_only_looks() -> bool = c::sagafs_call_only_looks();
    pub(crate) fn call_gets_xattr() -> bool = c::sagafs_call_gets_xattr();
    /// Where the task's system call has the name of an attribute, or 0.
    pub(crate) fn call_xattr_name() -> usize = c::sagafs_call_xattr_name();
    /// Whether the task has a capability in the initial user namespace.
    pub(crate) fn is_capable(capability: c_int) -> bool = c::capable(capability);
    /// Fails if the task is being killed.
    pub(crate) fn check_alive() -> Result =
        require(c::fatal_signal_pending(c::get_current()) == 0, EINTR);
}

/// Identifies the calling task. It is never 0.
pub(crate) fn id() -> u64 {
    current!().as_ptr() as u64
}

/// Sleeps until `word` is not `seen`. Whoever makes a change that is awaited calls [`wake`].
pub(crate) fn wait_for_change(word: &AtomicU64, seen: u64) -> Result {
    // SAFETY: The word is live, and is only read, atomically.
    require(unsafe { c::sagafs_wait_for_change(word.as_ptr(), seen) } == 0, EINTR)
}

/// Wakes all who wait for `word` to change.
pub(crate) fn wake(word: &AtomicU64) {
    // SAFETY: The address is only compared.
    unsafe { c::sagafs_wake_waiters(word.as_ptr()) };
}
