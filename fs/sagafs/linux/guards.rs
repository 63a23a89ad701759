// SPDX-License-Identifier: GPL-2.0

//! Guards. One on a directory covers all that is below it, so a removal looks at every ancestor.

use super::inode::Inode;
use super::ioctl::Call;
use super::{c, FileSystem, Operations};
use crate::core::FileFlags;
use kernel::prelude::*;
use kernel::sync::rcu;

/// # Safety
///
/// `dentry` is a live dentry of `T`.
unsafe fn is_guarded<T: FileSystem>(mut dentry: *mut c::dentry) -> bool {
    let _rcu = rcu::read_lock();
    loop {
        // SAFETY: Ancestors that a rename takes away meanwhile, and their inodes, are freed only
        // after a grace period. Until then an inode has its flags.
        let (inode, parent) = unsafe {
            let inode = (&raw const (*dentry).d_inode).read_volatile();
            let inode = (!inode.is_null()).then(|| Inode::<T>::from_raw(inode));
            (inode, (&raw const (*dentry).d_parent).read_volatile())
        };
        if inode.is_some_and(|inode| inode.flags().has(FileFlags::GUARDED)) {
            return true;
        }
        if core::mem::replace(&mut dentry, parent) == parent {
            return false;
        }
    }
}

/// Fails if the name may not be removed, moved or replaced.
///
/// # Safety
///
/// `dentry` is a live dentry of `T`.
pub(super) unsafe fn check_unguarded<T: FileSystem>(dentry: *mut c::dentry) -> Result {
    // SAFETY: By the caller's promise.
    (!unsafe { is_guarded::<T>(dentry) }).then_some(()).ok_or(EPERM)
}

impl<T: Operations> Call<'_, T> {
    /// Whether a directory above the file is guarded.
    pub(crate) fn is_covered(&self) -> bool {
        let dentry = self.path().dentry;
        // SAFETY: The open file holds the dentry, and we hold its parent.
        unsafe {
            let parent = c::dget_parent(dentry);
            let is_covered = parent != dentry && is_guarded::<T>(parent);
            c::dput(parent);
            is_covered
        }
    }
}
