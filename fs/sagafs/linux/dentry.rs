// SPDX-License-Identifier: GPL-2.0

//! References to names in the VFS's cache.

use super::inode::Inode;
use super::{c, zeroed, FileSystem};
use core::marker::PhantomData;
use kernel::error::to_result;
use kernel::prelude::*;

/// A name, which may stand for nothing. It must be dropped while its mount is still held.
///
/// # Invariants
///
/// It owns a reference to a dentry of `T`.
pub(super) struct Dentry<T>(*mut c::dentry, PhantomData<T>);

impl<T: FileSystem> Dentry<T> {
    /// # Safety
    ///
    /// `raw` is a live dentry of `T`.
    pub(super) unsafe fn hold(raw: *mut c::dentry) -> Self {
        // SAFETY: By the caller's promise.
        Self(unsafe { c::dget(raw) }, PhantomData)
    }

    /// Walks `path` with the caller's rights, through no `..`, symbolic link or mount.
    ///
    /// # Safety
    ///
    /// `start` is a dentry of `T` in `mount`, and both are held.
    pub(super) unsafe fn walk(
        mount: *mut c::vfsmount,
        start: *mut c::dentry,
        path: &CStr,
        flags: u32,
    ) -> Result<Self> {
        // A rename during the walk could let it lead out of a chroot.
        if path.to_bytes().split(|&byte| byte == b'/').any(|name| name == b"..") {
            return Err(EINVAL);
        }
        let (mut found, flags) = (zeroed!(), flags | c::LOOKUP_NO_SYMLINKS | c::LOOKUP_NO_XDEV);
        // SAFETY: By the caller's promise. What is found is in the same mount, and is ours to put.
        unsafe {
            to_result(c::vfs_path_lookup(start, mount, path.as_char_ptr(), flags, &mut found))?;
            let dentry = Self::hold(found.dentry);
            c::path_put(&found);
            Ok(dentry)
        }
    }

    pub(super) fn as_raw(&self) -> *mut c::dentry {
        self.0
    }

    /// What it stands for. Once it does, it goes on doing so while others hold it too.
    pub(super) fn inode(&self) -> Option<&Inode<T>> {
        // SAFETY: Only the holder of the sole reference can take a dentry's inode away, and we
        // never do that while the result is borrowed.
        unsafe {
            let inode = (&raw const (*self.0).d_inode).read_volatile();
            (!inode.is_null()).then(|| Inode::from_raw(inode))
        }
    }
}

impl<T: FileSystem> Clone for Dentry<T> {
    fn clone(&self) -> Self {
        // SAFETY: By the invariants.
        unsafe { Self::hold(self.0) }
    }
}

impl<T> Drop for Dentry<T> {
    fn drop(&mut self) {
        // SAFETY: It owns the reference.
        unsafe { c::dput(self.0) };
    }
}
