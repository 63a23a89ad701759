// SPDX-License-Identifier: GPL-2.0

//! What the mount options `sync` and `dirsync`, and chattr's `S` and `D`, ask of a change of
//! metadata. The VFS sees to writes.

use super::inode::Inode;
use super::{c, Operations};
use kernel::error::to_result;
use kernel::prelude::*;

impl<T: Operations> Inode<T> {
    /// Follows a change to its attributes.
    pub(super) fn sync_if_asked(&self) -> Result {
        // SAFETY: The inode is live.
        match unsafe { c::sagafs_is_sync(self.as_raw()) } {
            true => T::sync(self.super_block()),
            false => Ok(()),
        }
    }
}

/// Follows a change through an open file, which may ask for itself.
///
/// # Safety
///
/// `file` is open.
pub(super) unsafe fn sync_file_if_asked(file: *mut c::file) -> Result {
    // SAFETY: By the caller's promise.
    unsafe {
        match c::sagafs_is_sync((*file).f_inode) || (*file).f_flags & c::O_DSYNC != 0 {
            true => to_result(c::vfs_fsync(file, 0)),
            false => Ok(()),
        }
    }
}

/// Follows a change to the names of `dentries`. After an error the VFS would go on showing them as
/// they were, so they are dropped from its cache.
///
/// # Safety
///
/// The dentries are live, and their parents are locked directories of `T`.
pub(super) unsafe fn sync_names_if_asked<T: Operations>(dentries: &[*mut c::dentry]) -> Result {
    // SAFETY: By the caller's promise.
    unsafe {
        let mut directories = dentries.iter().map(|&dentry| (*(*dentry).d_parent).d_inode);
        let Some(asking) = directories.find(|&raw| c::sagafs_is_dirsync(raw)) else {
            return Ok(());
        };
        T::sync(Inode::<T>::from_raw(asking).super_block())
            .inspect_err(|_| dentries.iter().for_each(|&dentry| c::d_drop(dentry)))
    }
}
