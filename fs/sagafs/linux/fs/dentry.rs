// SPDX-License-Identifier: GPL-2.0

//! Names in the VFS's cache.

use super::{Inode, Locked};
use crate::linux::callback::FromC;
use crate::linux::{c, host};
use core::ptr::{self, NonNull};
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::rcu;
use kernel::types::Opaque;

/// A dentry, perhaps negative. A reference must be dropped while its mount is still held.
///
/// # Invariants
///
/// It is a dentry of this filesystem, and is held.
#[repr(transparent)]
pub(crate) struct Dentry(Opaque<c::dentry>);

wraps!(Dentry, c::dentry);
counted!(Dentry, c::dget, c::dput);

impl Dentry {
    // SAFETY: The dentry is held, and its private fields are the filesystem's.
    methods! {
        unsafe |self|
        fn is_unlinked() -> bool = c::d_unlinked(self.as_raw()) != 0;
        /// Makes the next walk ask the filesystem about this name.
        fn forget() = c::d_drop(self.as_raw());
        /// Whether anything is mounted on the dentry, in any namespace.
        fn is_mounted_on() -> bool = c::d_mountpoint(self.as_raw());
        /// Runs after `S_AUTOMOUNT` has changed in the dentry's inode.
        fn set_automount(on: bool) = c::sagafs_set_automount(self.as_raw(), on);
        /// The key from the last call of [`Self::record`], or 0.
        fn recorded_key() -> u64 = c::sagafs_recorded_key(self.as_raw());
        /// Notes what an automount leads to. Walks stay in RCU mode while `epoch` is current.
        fn record(key: u64, epoch: u64) = c::sagafs_record_target(self.as_raw(), key, epoch);
    }

    /// # Safety
    ///
    /// The caller hands over a reference to a dentry of this filesystem, or null.
    pub(in crate::linux) unsafe fn take(raw: *mut c::dentry) -> Option<ARef<Self>> {
        // SAFETY: By the caller's promise.
        NonNull::new(raw).map(|raw| unsafe { ARef::from_raw(raw.cast()) })
    }

    /// None if the dentry is negative. A positive dentry stays so while it has other references.
    pub(crate) fn inode(&self) -> Option<&Inode> {
        // SAFETY: Only the holder of the sole reference can take a dentry's inode away, and the one
        // wrapper that does so, `Locks::follow`, holds the inode for as long as the dentry.
        unsafe {
            let inode = (&raw const (*self.as_raw()).d_inode).read_volatile();
            (!inode.is_null()).then(|| Inode::from_raw(inode))
        }
    }

    /// None for a root.
    pub(crate) fn parent(&self) -> Option<ARef<Self>> {
        // SAFETY: The dentry is held, and the call gives us a reference.
        unsafe { Self::take(c::dget_parent(self.as_raw())) }.filter(|up| !ptr::eq(&**up, self))
    }

    /// Whether `holds`, which must not sleep, is true of the dentry's inode or of an ancestor's.
    pub(crate) fn is_under(&self, holds: impl Fn(&Inode) -> bool) -> bool {
        let (_rcu, mut dentry) = (rcu::read_lock(), self.as_raw());
        loop {
            // SAFETY: Ancestors that a rename takes away meanwhile, and their inodes, are freed only
            // after a grace period.
            let (inode, parent) = unsafe {
                let inode = (&raw const (*dentry).d_inode).read_volatile();
                let inode = (!inode.is_null()).then(|| Inode::from_raw(inode));
                (inode, (&raw const (*dentry).d_parent).read_volatile())
            };
            if inode.is_some_and(&holds) {
                return true;
            }
            if core::mem::replace(&mut dentry, parent) == parent {
                return false;
            }
        }
    }

    /// The dentry's path from the root of its filesystem.
    pub(crate) fn path(&self) -> Result<host::Vec<u8>> {
        let (mut room, mut path) =
            (KVec::from_elem(0u8, c::PATH_MAX, GFP_KERNEL)?, host::Vec::new());
        // SAFETY: The dentry is held. The result is a C string within the room.
        let text = unsafe {
            let start = c::dentry_path_raw(self.as_raw(), room.as_mut_ptr(), room.len() as c_int);
            CStr::from_char_ptr(from_err_ptr(start)?)
        };
        path.extend_from_slice(text.to_bytes())?;
        Ok(path)
    }

    /// Detaches the dentry's mounts in every namespace, if the dentry is still in `parent`.
    pub(crate) fn detach_mounts(&self, parent: &Locked) -> bool {
        let raw = self.as_raw();
        // SAFETY: The dentry is held. Detaching takes it out of the cache, and it can be put back
        // since the parent's lock keeps others from looking its name up.
        unsafe {
            let up = self.parent();
            let directory = up.as_ref().and_then(|up| up.inode());
            let is_there =
                directory.is_some_and(|it| ptr::eq(it, &**parent)) && c::d_unhashed(raw) == 0;
            if is_there {
                c::d_invalidate(raw);
                c::d_rehash(raw);
            }
            is_there
        }
    }

    /// Lets `d_manage` see every walk to this dentry, if `inode`, which it names, is an automount.
    pub(super) fn prepare_for(&self, inode: &Inode) {
        if inode.has_flag(c::S_AUTOMOUNT) {
            // SAFETY: The dentry is held.
            unsafe { c::sagafs_manage_transit(self.as_raw()) };
        }
    }
}

impl Inode {
    /// One of the inode's dentries, if any is cached.
    pub(crate) fn any_name(&self) -> Option<ARef<Dentry>> {
        // SAFETY: The inode is live, and the call returns null or a reference.
        unsafe { Dentry::take(c::d_find_any_alias(self.as_raw())) }
    }
}

/// A name in a directory.
///
/// # Invariants
///
/// The parent of `dentry` is locked during `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub(crate) directory: &'a Inode,
    pub(crate) bytes: &'a [u8],
    dentry: &'a Dentry,
}

impl<'a> Name<'a> {
    pub(crate) fn dentry(&self) -> &'a Dentry {
        self.dentry
    }
}

impl FromC for Name<'_> {
    type C = *mut c::dentry;
    unsafe fn from_c(raw: *mut c::dentry) -> Self {
        // SAFETY: A dentry's name and parent do not change while that is locked.
        unsafe {
            let (start, len) = ((*c::sagafs_name(raw)).name, c::sagafs_name_length(raw));
            let bytes = core::slice::from_raw_parts(start, len as usize);
            let directory = Inode::from_raw((*(*raw).d_parent).d_inode);
            Self { directory, bytes, dentry: Dentry::from_raw(raw) }
        }
    }
}
