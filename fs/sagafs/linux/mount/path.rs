// SPDX-License-Identifier: GPL-2.0

//! Mounts, and places in them.

use super::{registration, SuperBlock};
use crate::linux::callback::FromC;
use crate::linux::fs::{Dentry, Inode};
use crate::linux::{c, require};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::types::Opaque;

/// How a mount maps ids.
#[repr(transparent)]
pub(crate) struct Idmap(Opaque<c::mnt_idmap>);

wraps!(Idmap, c::mnt_idmap);

impl Idmap {
    /// The calling task's fsuid and fsgid as `directory` stores ids. An unmapped one is `u32::MAX`.
    pub(crate) fn ids_in(&self, directory: &Inode) -> (u32, u32) {
        // SAFETY: The idmap and the inode are live.
        unsafe {
            let (idmap, users) = (self.as_raw(), c::i_user_ns(directory.as_raw()));
            let uid = c::from_kuid(users, c::mapped_fsuid(idmap, users));
            (uid, c::from_kgid(users, c::mapped_fsgid(idmap, users)))
        }
    }
}

/// # Invariants
///
/// It is a mount of this filesystem, and is held.
#[repr(transparent)]
pub(crate) struct VfsMount(Opaque<c::vfsmount>);

wraps!(VfsMount, c::vfsmount);
counted!(VfsMount, c::mntget, c::mntput);

// SAFETY: Any thread may use a mount, and put it.
unsafe impl Send for VfsMount {}
// SAFETY: The VFS does a mount's locking.
unsafe impl Sync for VfsMount {}

impl VfsMount {
    // SAFETY: The mount is held, and holds its superblock, its idmap and its unchanging root.
    methods! {
        unsafe |self|
        fn super_block() -> &SuperBlock = SuperBlock::from_raw((*self.as_raw()).mnt_sb);
        fn idmap() -> &Idmap = Idmap::from_raw(c::mnt_idmap(self.as_raw()));
        fn root() -> Path<'_> =
            Path { mount: self, dentry: Dentry::from_raw((*self.as_raw()).mnt_root) };
        /// Whether one of the flags `MNT_*` is set.
        fn has_flag(flag: c_int) -> bool = c::sagafs_mount_flags(self.as_raw()) & flag != 0;
        /// Makes the mount read-only for good. Its superblock can never be written.
        fn make_read_only() = c::sagafs_seal_mount(self.as_raw());
    }

    /// Fails with `EXDEV` unless `dentry` is of the mount's superblock.
    pub(crate) fn at<'a>(&'a self, dentry: &'a Dentry) -> Result<Path<'a>> {
        // SAFETY: The dentry is held.
        let is_inside = unsafe { (*dentry.as_raw()).d_sb } == self.super_block().as_raw();
        is_inside.then_some(Path { mount: self, dentry }).ok_or(EXDEV)
    }

    /// What the calling task's descriptor `number` is open on, which must be in this mount.
    pub(crate) fn dentry_of(&self, number: u32) -> Result<ARef<Dentry>> {
        // SAFETY: The file is used only until it is put. In this mount, its dentry is ours.
        unsafe {
            let file = core::ptr::NonNull::new(c::fget_raw(number)).ok_or(EBADF)?.as_ptr();
            let path = &*c::sagafs_file_path(file);
            let found = (path.mnt == self.as_raw()).then(|| Dentry::from_raw(path.dentry).into());
            c::fput(file);
            found.ok_or(EXDEV)
        }
    }
}

/// # Invariants
///
/// The dentry is of the mount's superblock.
#[derive(Clone, Copy)]
pub(crate) struct Path<'a> {
    mount: &'a VfsMount,
    dentry: &'a Dentry,
}

impl FromC for Path<'_> {
    type C = *const c::path;
    unsafe fn from_c(raw: *const c::path) -> Self {
        // SAFETY: By the caller's promise.
        unsafe {
            Self { mount: VfsMount::from_raw((*raw).mnt), dentry: Dentry::from_raw((*raw).dentry) }
        }
    }
}

impl<'a> Path<'a> {
    // SAFETY: Both parts of the path are held.
    methods! {
        unsafe |self|
        /// Whether anything is mounted here.
        fn is_covered() -> bool = c::path_is_mountpoint(&self.to_raw());
        /// Whether anything is mounted here or below.
        fn has_submounts() -> bool = c::path_has_submounts(&self.to_raw()) != 0;
        /// Sets off an automount, as a walk into it would.
        fn enter() -> Result = to_result(c::sagafs_enter(&self.to_raw()));
    }

    pub(crate) fn mount(self) -> &'a VfsMount {
        self.mount
    }

    pub(crate) fn dentry(self) -> &'a Dentry {
        self.dentry
    }

    pub(in crate::linux) fn to_raw(self) -> c::path {
        c::path { mnt: self.mount.as_raw(), dentry: self.dentry.as_raw() }
    }

    /// Walks `path` from here with the caller's rights, through no `..`, symbolic link or mount.
    pub(crate) fn walk(self, path: &CStr, flags: u32) -> Result<ARef<Dentry>> {
        // A rename during the walk could let it lead out of a chroot.
        require(path.to_bytes().split(|&byte| byte == b'/').all(|name| name != b".."), EINVAL)?;
        let (mut found, flags) = (zeroed!(), flags | c::LOOKUP_NO_SYMLINKS | c::LOOKUP_NO_XDEV);
        let c::path { mnt, dentry } = self.to_raw();
        // SAFETY: Both are held. What is found is in the same mount, and is ours to put.
        unsafe {
            to_result(c::vfs_path_lookup(dentry, mnt, path.as_char_ptr(), flags, &mut found))?;
            let dentry = Dentry::from_raw(found.dentry).into();
            c::path_put(&found);
            Ok(dentry)
        }
    }
}

/// A reference to a mount of any filesystem, and to a dentry in it.
pub(crate) struct OwnedPath(c::path);

impl OwnedPath {
    pub(crate) fn new(path: Path<'_>) -> Self {
        // SAFETY: Both parts of the path are held.
        unsafe { c::path_get(&path.to_raw()) };
        Self(path.to_raw())
    }

    /// Moves to where the mount is attached, if it is.
    pub(crate) fn ascend(&mut self) -> bool {
        // SAFETY: The call exchanges the references for others.
        unsafe { c::follow_up(&mut self.0) != 0 }
    }

    /// Moves to what is mounted here, and says whether there is anything.
    pub(crate) fn descend(&mut self) -> bool {
        // SAFETY: The call exchanges the references for others.
        unsafe { c::follow_down_one(&mut self.0) != 0 }
    }

    /// None if the mount is of another filesystem.
    pub(crate) fn mount(&self) -> Option<&VfsMount> {
        // SAFETY: The mount is held, and keeps its superblock live.
        unsafe {
            ((*(*self.0.mnt).mnt_sb).s_type == registration::file_system_type())
                .then(|| VfsMount::from_raw(self.0.mnt))
        }
    }
}

impl Drop for OwnedPath {
    fn drop(&mut self) {
        // SAFETY: It owns the references.
        unsafe { c::path_put(&self.0) };
    }
}
