// SPDX-License-Identifier: GPL-2.0

//! Opening a file as it is in a clone, for a caller who may not mount that.
//!
//! The clone gets a mount that is attached nowhere, and the VFS walks the whole path in it with the
//! caller's rights. What it finds becomes the root of a second mount, so that the descriptor leads
//! to nothing above, which a chroot or a bind mount may hide.

use super::dentry::Dentry;
use super::instance::Instance;
use super::ioctl::Call;
use super::submount::{in_worker, mount};
use super::{c, host, Operations};
use crate::core::format::FileType;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::types::ScopeGuard;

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
    pub(crate) fn open_past(&self, clone: KBox<Instance<T>>, path: &[u8]) -> Result<usize> {
        if !self.inode().is(FileType::Directory) {
            return Err(ENOTDIR);
        }
        let mut names =
            path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        self.check_uncovered(names.next().unwrap_or(b"."))?;
        let (here, sb) = (self.path().dentry, self.inode().super_block());
        let whole = self.path_from_root(path)?;
        let whole = CStr::from_bytes_with_nul(&whole).map_err(|_| EINVAL)?;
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
        let mut room = KVec::from_elem(0u8, c::PATH_MAX, GFP_KERNEL)?;
        let here = self.path().dentry;
        // SAFETY: The dentry is held. The result is a C string within the room.
        let directory = unsafe {
            if c::d_unlinked(here) != 0 {
                return Err(ENOENT);
            }
            let start = c::dentry_path_raw(here, room.as_mut_ptr(), room.len() as c_int);
            CStr::from_char_ptr(from_err_ptr(start)?)
        };
        let mut whole = host::Vec::new();
        let separator = if path.is_empty() { "" } else { "/" };
        for part in [directory.to_bytes(), separator.as_bytes(), path, b"\0"] {
            whole.extend_from_slice(part)?;
        }
        Ok(whole)
    }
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
