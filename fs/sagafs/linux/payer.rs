// SPDX-License-Identifier: GPL-2.0

//! The cgroup that a write is charged to.

use super::c;
use core::ptr::NonNull;
use kernel::prelude::*;

/// # Invariants
///
/// It owns a reference to the I/O state of a cgroup.
pub(crate) struct Payer(NonNull<c_void>);

impl Payer {
    /// The cgroup whose dirty data is being written back, if the kernel keeps track.
    ///
    /// # Safety
    ///
    /// `control` is that of a running pass of writeback.
    pub(super) unsafe fn of(control: *mut c::writeback_control) -> Option<Self> {
        // SAFETY: The pass has a reference to its `bdi_writeback`, and that to the cgroup.
        NonNull::new(unsafe { c::sagafs_get_payer(control) }).map(Self)
    }

    /// # Safety
    ///
    /// `bio` is the caller's, and is not submitted yet.
    pub(super) unsafe fn charge(&self, bio: *mut c::bio) {
        // SAFETY: By the invariants and the caller's promise.
        unsafe { c::sagafs_charge_payer(bio, self.0.as_ptr()) };
    }
}

impl Clone for Payer {
    fn clone(&self) -> Self {
        // SAFETY: By the invariants.
        unsafe { c::sagafs_hold_payer(self.0.as_ptr()) };
        Self(self.0)
    }
}

impl Drop for Payer {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that it owns.
        unsafe { c::sagafs_put_payer(self.0.as_ptr()) };
    }
}
