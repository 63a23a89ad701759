// SPDX-License-Identifier: GPL-2.0

//! Opening a file as it is in a clone, for a caller who may not mount that.
//!
//! The clone gets a mount that is attached nowhere, and the VFS walks the whole path in it with the
//! caller's rights. What it finds becomes the root of a second mount, so that the descriptor leads
//! to nothing above, which a chroot or a bind mount may hide.
//!
//! These mounts have a superblock that no other mount of the clone shares. It knows the [`Present`],
//! and its inodes ask the filesystem about that at every check of rights. So do those of a clone
//! behind a mount point, whose superblock knows no mount of the present.

use super::caller::Caller;
use super::dentry::Dentry;
use super::inode::Inode;
use super::instance::Instance;
use super::ioctl::Call;
use super::submount::{in_worker, mount};
use super::super_block::SuperBlock;
use super::{access, c, host, to_status, FileSystem, Operations, Tables};
use crate::core::acl::Rights;
use crate::core::format::FileType;
use core::marker::PhantomData;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// What a filesystem asks of those who read its past.
pub(crate) trait PastOps: FileSystem {
    /// Decides on a caller whom the inode of a clone itself grants `wanted`. It may sleep.
    fn check_present(
        past: &Inode<Self>,
        present: Option<&Present<Self>>,
        caller: &Caller<'_>,
        wanted: Rights,
    ) -> Result;
}

/// The mount through which a clone was opened as the past.
///
/// # Invariants
///
/// It owns a reference to a mount of `T`.
pub(crate) struct Present<T>(*mut c::vfsmount, PhantomData<fn(T)>);

// SAFETY: Any thread may use a mount, and put it.
unsafe impl<T> Send for Present<T> {}
// SAFETY: As above.
unsafe impl<T> Sync for Present<T> {}

impl<T: FileSystem> Present<T> {
    pub(crate) fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: The mount is of `T`, and keeps its superblock live.
        unsafe { SuperBlock::from_raw((*self.0).mnt_sb) }
    }

    /// Fails unless the caller may read or search `inode` through this mount, as `wanted` says.
    pub(crate) fn check_rights(&self, inode: &Inode<T>, wanted: Rights) -> Result {
        let mask = |right, bit| if wanted.contains(right) { bit } else { 0 };
        let mask = mask(Rights::READ, c::MAY_READ) | mask(Rights::EXECUTE, c::MAY_EXEC);
        // SAFETY: The inode is live, and the mount holds its idmap.
        to_result(unsafe { c::inode_permission(c::mnt_idmap(self.0), inode.as_raw(), mask) })
    }

    /// Whether another mount covers `inode` in this one.
    pub(crate) fn is_covered(&self, inode: &Inode<T>) -> bool {
        inode.with_name(|dentry| {
            // SAFETY: Both parts of the path are held.
            unsafe { c::path_is_mountpoint(&c::path { mnt: self.0, dentry }) }
        }) == Some(true)
    }
}

impl<T> Drop for Present<T> {
    fn drop(&mut self) {
        // SAFETY: It owns the reference.
        unsafe { c::mntput(self.0) };
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// None unless it was opened as the past of a mount.
    pub(crate) fn present(&self) -> Option<&Present<T>> {
        self.instance().present.as_ref()
    }

    /// Whether reading it takes the rights of now too.
    pub(crate) fn is_past(&self) -> bool {
        self.present().is_some() || self.instance().is_entered_past
    }
}

impl<T: FileSystem> Inode<T> {
    /// Passes one of its dentries to `look`, if it has any, and holds that meanwhile.
    fn with_name<R>(&self, look: impl FnOnce(*mut c::dentry) -> R) -> Option<R> {
        // SAFETY: The inode is live. The call returns null or a reference, which is put.
        unsafe {
            let dentry = c::d_find_any_alias(self.as_raw());
            let result = (!dentry.is_null()).then(|| look(dentry));
            c::dput(dentry);
            result
        }
    }

    /// A path by which it was reached from the root of its filesystem, if that fits `PATH_MAX`.
    pub(crate) fn known_path(&self) -> Result<Option<host::Vec<u8>>> {
        // SAFETY: The dentry is held during the call.
        match self.with_name(|dentry| unsafe { path_of(dentry) }) {
            Some(Err(super::compat::ENAMETOOLONG)) => Ok(None),
            path => path.transpose(),
        }
    }
}

/// Whether the caller may administer the aggregate.
pub(crate) fn is_administrator() -> bool {
    // SAFETY: There are no preconditions.
    unsafe { c::capable(c::CAP_SYS_ADMIN) }
}

impl<T: Operations> Tables<T> {
    pub(super) const PAST_REGULAR: &'static c::inode_operations =
        &c::inode_operations { permission: Some(permission::<T>), ..*Self::REGULAR };
    pub(super) const PAST_NAMESPACE: &'static c::inode_operations =
        &c::inode_operations { permission: Some(permission::<T>), ..*Self::NAMESPACE };
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn permission<T: Operations>(
    idmap: *mut c::mnt_idmap,
    raw: *mut c::inode,
    mask: c_int,
) -> c_int {
    if mask & c::MAY_NOT_BLOCK != 0 {
        return ECHILD.to_errno();
    }
    // SAFETY: These are the callback's arguments. Outside a walk under RCU the inode is live.
    let (then, inode, caller) = unsafe {
        let inode = Inode::<T>::from_raw(raw);
        (access::permission::<T>(idmap, raw, mask), inode, Caller::new(idmap, inode))
    };
    to_status(to_result(then).and_then(|()| {
        let present = inode.super_block().present();
        T::check_present(inode, present, &caller, Rights::from_mode_bits(mask as u16))
    }))
}

/// A reference to a mount that nobody else has yet.
struct Private(*mut c::vfsmount);

impl Private {
    /// Takes it over, and gives it the ids of `idmap` and no use but reading.
    ///
    /// # Safety
    ///
    /// `mount` is new and has no idmap, and `idmap` is live.
    unsafe fn new(mount: *mut c::vfsmount, idmap: *mut c::mnt_idmap) -> Self {
        // SAFETY: By the caller's promise. The VFS puts the idmap when it frees the mount.
        unsafe {
            (*mount).mnt_flags |= c::MNT_READONLY | c::MNT_NOSUID | c::MNT_NODEV | c::MNT_NOEXEC;
            (*mount).mnt_idmap = c::mnt_idmap_get(idmap);
        }
        Self(mount)
    }

    fn root(&self) -> c::path {
        // SAFETY: The mount is held, and its root never changes.
        c::path { mnt: self.0, dentry: unsafe { (*self.0).mnt_root } }
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        // SAFETY: It owns the reference.
        unsafe { c::mntput(self.0) };
    }
}

impl<T: Operations> Call<'_, T> {
    /// Opens what `path` leads to from this directory's place in `clone`, and returns a descriptor.
    pub(crate) fn open_past(&self, mut clone: KBox<Instance<T>>, path: &[u8]) -> Result<usize> {
        if !self.inode().is(FileType::Directory) {
            return Err(ENOTDIR);
        }
        let mut names =
            path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        self.check_uncovered(names.next().unwrap_or(b"."))?;
        let (here, sb) = (self.path().dentry, self.inode().super_block());
        let whole = self.path_from_root(path)?;
        let whole = CStr::from_bytes_with_nul(&whole).map_err(|_| EINVAL)?;
        // SAFETY: The open file holds its mount, which is of `T`.
        let present = Present(unsafe { c::mntget(self.path().mnt) }, PhantomData);
        // Keys are random. The address stands for the mount for as long as the instance holds that.
        clone.key ^= present.0 as u64;
        clone.present = Some(present);
        sb.wait_for_thaw()?;
        // SAFETY: The open file holds `here`, which is of `sb`, and any thread may use both. Each
        // mount is new, and outlives the dentry that was found in it.
        unsafe {
            let top = Private::new(in_worker(|| mount(here, sb, clone, true))?, self.idmap());
            let found = Dentry::<T>::walk(top.0, top.root().dentry, whole, 0)?;
            let own = Private::new(mount_of(found.as_raw())?, self.idmap());
            let is_plain = found
                .inode()
                .is_some_and(|it| it.is(FileType::Regular) || it.is(FileType::Directory));
            let flags = if is_plain { c::O_LARGEFILE } else { c::O_PATH | c::O_NOFOLLOW };
            install(from_err_ptr(c::file_open_root(&own.root(), c"".as_char_ptr(), flags, 0))?)
        }
    }

    /// What a mount hides now, a clone must not show.
    fn check_uncovered(&self, name: &[u8]) -> Result {
        let mut text = host::Vec::new();
        text.extend_from_slice(name).and_then(|()| text.push(0))?;
        let (here, name) = (self.path(), CStr::from_bytes_with_nul(&text).map_err(|_| EINVAL)?);
        // SAFETY: The open file holds its path, and `found` is in the same mount.
        let outcome = unsafe {
            Dentry::<T>::walk(here.mnt, here.dentry, name, 0).and_then(|found| {
                let found = c::path { mnt: here.mnt, dentry: found.as_raw() };
                (c::path_has_submounts(&found) == 0).then_some(()).ok_or(EXDEV)
            })
        };
        match outcome {
            Err(ENOENT) => Ok(()),
            Err(EXDEV) => self.require_admin().map_err(|_| EXDEV),
            outcome => outcome,
        }
    }

    /// `path` after that of this directory in its filesystem, with a NUL.
    fn path_from_root(&self, path: &[u8]) -> Result<host::Vec<u8>> {
        let here = self.path().dentry;
        // SAFETY: The open file holds the dentry.
        let mut whole = unsafe {
            if c::d_unlinked(here) != 0 {
                return Err(ENOENT);
            }
            path_of(here)?
        };
        let separator = if path.is_empty() { "" } else { "/" };
        for part in [separator.as_bytes(), path, b"\0"] {
            whole.extend_from_slice(part)?;
        }
        Ok(whole)
    }
}

/// The path of `dentry` from the root of its filesystem.
///
/// # Safety
///
/// The dentry is held.
unsafe fn path_of(dentry: *mut c::dentry) -> Result<host::Vec<u8>> {
    let (mut room, mut path) = (KVec::from_elem(0u8, c::PATH_MAX, GFP_KERNEL)?, host::Vec::new());
    // SAFETY: By the caller's promise. The result is a C string within the room.
    let text = unsafe {
        let start = c::dentry_path_raw(dentry, room.as_mut_ptr(), room.len() as c_int);
        CStr::from_char_ptr(from_err_ptr(start)?)
    };
    path.extend_from_slice(text.to_bytes())?;
    Ok(path)
}

/// A new mount whose root is `dentry`.
///
/// # Safety
///
/// The dentry is held, and so is a mount of its superblock.
unsafe fn mount_of(dentry: *mut c::dentry) -> Result<*mut c::vfsmount> {
    // SAFETY: The context is new. It has no references for its root, so that is gone before the put.
    unsafe {
        let context = from_err_ptr(c::fs_context_for_submount((*(*dentry).d_sb).s_type, dentry))?;
        let _put = ScopeGuard::new(move || {
            (*context).root = core::ptr::null_mut();
            c::put_fs_context(context);
        });
        (*context).root = dentry;
        from_err_ptr(c::vfs_create_mount(context))
    }
}

/// Gives the calling task a descriptor for `file`.
///
/// # Safety
///
/// The caller hands over its reference to the file.
unsafe fn install(file: *mut c::file) -> Result<usize> {
    // SAFETY: Either call takes the reference, and the number was reserved just before.
    unsafe {
        let number = c::get_unused_fd_flags(c::O_CLOEXEC);
        to_result(number).inspect_err(|_| c::fput(file))?;
        c::fd_install(number as u32, file);
        Ok(number as usize)
    }
}
