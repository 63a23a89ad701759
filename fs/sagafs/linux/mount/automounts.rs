// SPDX-License-Identifier: GPL-2.0

//! The mounts that were made at the mount points of one device, and the timer that ends idle ones.

use crate::linux::c;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::types::Opaque;

/// Mounts that expire. The superblock of each must keep this alive.
///
/// # Invariants
///
/// `timer` comes first and runs [`expire`]. `mounts` is an expiry list, which the VFS guards.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(crate) struct Automounts {
    #[pin]
    timer: Opaque<c::delayed_work>,
    #[pin]
    mounts: Opaque<c::list_head>,
    seconds: Atomic<u32>,
}

// SAFETY: Any thread may use the timer and the list.
unsafe impl Send for Automounts {}
// SAFETY: The workqueue and the VFS do their own locking.
unsafe impl Sync for Automounts {}

impl Automounts {
    /// The interval until another is set, in seconds.
    pub(crate) const DEFAULT_INTERVAL: u32 = 300;

    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is valid, and pinned.
            timer <- Opaque::ffi_init(|slot| unsafe { c::sagafs_init_timer(slot, Some(expire)) }),
            // SAFETY: The slot is valid, and pinned.
            mounts <- Opaque::ffi_init(|slot| unsafe { c::sagafs_init_list(slot) }),
            seconds: Atomic::new(Self::DEFAULT_INTERVAL),
        })
    }

    /// A mount ends when it has been idle for one to two times this many seconds; with 0, never.
    pub(crate) fn interval(&self) -> u32 {
        self.seconds.load(Relaxed)
    }

    pub(crate) fn set_interval(&self, seconds: u32) {
        if self.seconds.xchg(seconds, Relaxed) != seconds {
            // SAFETY: The timer is initialised.
            unsafe { c::cancel_delayed_work_sync(self.timer.get()) };
            self.arm_timer();
        }
    }

    /// # Safety
    ///
    /// `mount` is new and is not attached, and its superblock keeps `self` alive.
    pub(super) unsafe fn add(&self, mount: *mut c::vfsmount) {
        // SAFETY: By the caller's promise. A mount leaves the list before it lets its superblock go.
        unsafe { c::mnt_set_expiry(mount, self.mounts.get()) };
        self.arm_timer();
    }

    /// Starts the timer, unless it runs or has nothing to do.
    fn arm_timer(&self) {
        let seconds = self.interval();
        // SAFETY: Both are initialised. Whether a list is empty can be asked without its lock.
        unsafe {
            if seconds > 0 && c::list_empty(self.mounts.get()) == 0 {
                c::sagafs_start_timer(self.timer.get(), seconds);
            }
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Automounts {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The timer is initialised. This is not its own work, in which the VFS leaves the
        // end of a superblock to another.
        unsafe { c::cancel_delayed_work_sync(self.timer.get()) };
    }
}

/// # Safety
///
/// `work` is that of the timer of an [`Automounts`].
unsafe extern "C" fn expire(work: *mut c::work_struct) {
    static_assert!(core::mem::offset_of!(c::delayed_work, work) == 0);
    // SAFETY: By the invariants. Dropping it waits for this call.
    let automounts = unsafe { &*work.cast::<Automounts>() };
    if automounts.interval() > 0 {
        // SAFETY: It is an expiry list.
        unsafe { c::mark_mounts_for_expiry(automounts.mounts.get()) };
        automounts.arm_timer();
    }
}
