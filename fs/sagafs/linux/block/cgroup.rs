// SPDX-License-Identifier: GPL-2.0

//! The cgroup that I/O is charged to, and its priority. Another task may submit it.

use crate::linux::c;
use kernel::prelude::*;

/// # Invariants
///
/// It owns a reference to `cgroup`, the I/O state of a cgroup, unless that is null.
pub(crate) struct IoCgroup {
    cgroup: *mut c_void,
    priority: u16,
}

impl IoCgroup {
    /// The cgroup whose dirty data is being written back, if the kernel keeps track.
    ///
    /// # Safety
    ///
    /// `control` is that of a running pass of writeback.
    pub(in crate::linux) unsafe fn of_writeback(control: *mut c::writeback_control) -> Self {
        // SAFETY: The pass has a reference to its `bdi_writeback`, and that to the cgroup.
        unsafe { Self::hold(c::sagafs_writeback_cgroup(control), 0) }
    }

    /// The cgroup and the priority of `bio`.
    ///
    /// # Safety
    ///
    /// `bio` is the caller's.
    pub(in crate::linux) unsafe fn of_bio(bio: *mut c::bio) -> Self {
        // SAFETY: A bio has a reference to its cgroup.
        unsafe { Self::hold(c::bio_blkcg_css(bio).cast(), (*bio).bi_ioprio) }
    }

    /// # Safety
    ///
    /// `cgroup` is null or live.
    unsafe fn hold(cgroup: *mut c_void, priority: u16) -> Self {
        // SAFETY: By the caller's promise.
        unsafe { c::sagafs_hold_cgroup(cgroup) };
        Self { cgroup, priority }
    }

    /// Identifies the cgroup for as long as the cgroup exists.
    pub(in crate::linux) fn id(&self) -> usize {
        self.cgroup.addr()
    }

    /// # Safety
    ///
    /// `bio` is the caller's, and is not submitted yet.
    pub(in crate::linux) unsafe fn charge(&self, bio: *mut c::bio) {
        // SAFETY: By the invariants and the caller's promise.
        unsafe {
            (*bio).bi_ioprio = self.priority;
            if !self.cgroup.is_null() {
                c::bio_associate_blkg_from_css(bio, self.cgroup.cast());
            }
        }
    }
}

impl Clone for IoCgroup {
    fn clone(&self) -> Self {
        // SAFETY: By the invariants.
        unsafe { Self::hold(self.cgroup, self.priority) }
    }
}

impl Drop for IoCgroup {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that it owns.
        unsafe { c::sagafs_put_cgroup(self.cgroup) };
    }
}
