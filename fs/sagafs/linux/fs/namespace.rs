// SPDX-License-Identifier: GPL-2.0

//! Looking names up, and making, removing and moving them.
//!
//! The VFS has checked types and the rights to write and search, and holds the locks of the
//! directories and of the inodes whose links change.

use super::inode::{from_dev_t, into_raw, TYPE_SHIFT};
use super::{inode_ops, Dentry, Inode, Name};
use crate::linux::mount::Idmap;
use crate::linux::ops::FileType;
use crate::linux::task::Caller;
use crate::linux::{c, ops, to_status};
use core::ptr;
use kernel::error::from_err_ptr;
use kernel::prelude::*;

pub(super) const DIRECTORY: &c::inode_operations = &c::inode_operations {
    lookup: Some(lookup),
    create: Some(create),
    mkdir: Some(mkdir),
    mknod: Some(mknod),
    symlink: Some(symlink),
    tmpfile: Some(tmpfile),
    link: Some(link),
    unlink: Some(remove),
    rmdir: Some(remove),
    rename: Some(rename),
    ..*inode_ops::FLAGGED
};

/// Makes a named inode. Only for a directory can it return another dentry, with a reference, that
/// has taken the name; otherwise it returns null.
fn make(
    idmap: &Idmap,
    name: Name<'_>,
    kind: (FileType, u16),
    device: c::dev_t,
    target: &[u8],
) -> Result<*mut c::dentry> {
    let (caller, dentry) = (Caller { idmap, inode: name.directory }, name.dentry().as_raw());
    let inode = into_raw(ops::create(&caller, Some(name), kind, from_dev_t(device), target)?);
    // SAFETY: The dentry is negative, its parent is locked, and it takes the reference.
    unsafe {
        if kind.0 == FileType::Directory {
            // A directory can have only one dentry, and a file handle may have made that already.
            c::d_drop(dentry);
            return from_err_ptr(c::d_splice_alias(inode, dentry));
        }
        c::d_instantiate(dentry, inode);
    }
    Ok(ptr::null_mut())
}

callbacks! {
    fn lookup(_directory: &Inode, name: Name<'_>, _flags: u32) -> Result<*mut c::dentry> {
        let found = ops::lookup(name)?.inspect(|inode| name.dentry().prepare_for(inode));
        // SAFETY: The call takes the inode's reference, and refuses a directory that would be its
        // own ancestor.
        Ok(unsafe {
            c::d_splice_alias(found.map_or(ptr::null_mut(), into_raw), name.dentry().as_raw())
        })
    }

    fn create(
        idmap: &Idmap,
        _directory: &Inode,
        name: Name<'_>,
        mode: u16,
        #[cfg(linux_7_2)] _exclusive: bool,
    ) -> Result {
        make(idmap, name, (FileType::Regular, mode), 0, &[]).map(drop)
    }

    fn mkdir(
        idmap: &Idmap,
        _directory: &Inode,
        name: Name<'_>,
        mode: u16,
    ) -> Result<*mut c::dentry> {
        make(idmap, name, (FileType::Directory, mode), 0, &[])
    }

    fn mknod(idmap: &Idmap, _directory: &Inode, name: Name<'_>, mode: u16, device: u32) -> Result {
        let file_type = FileType::from_code((mode >> TYPE_SHIFT) as u8).map_err(|_| EINVAL)?;
        make(idmap, name, (file_type, mode), device, &[]).map(drop)
    }

    fn symlink(idmap: &Idmap, _directory: &Inode, name: Name<'_>, target: &CStr) -> Result {
        make(idmap, name, (FileType::Symlink, 0o777), 0, target.to_bytes()).map(drop)
    }

    fn tmpfile(idmap: &Idmap, directory: &Inode, file: *mut c::file, mode: u16) -> c_int {
        let (caller, kind) = (Caller { idmap, inode: directory }, (FileType::Regular, mode));
        // SAFETY: The directory is live. The file has a negative dentry, which takes the reference.
        unsafe {
            // As for any other create, what the file inherits must not change meanwhile.
            c::inode_lock_shared(directory.as_raw());
            let made = ops::create(&caller, None, kind, (0, 0), &[])
                .map(|inode| c::sagafs_mark_tmpfile(file, into_raw(inode)));
            c::inode_unlock_shared(directory.as_raw());
            c::finish_open_simple(file, to_status(made))
        }
    }

    fn link(old: &Dentry, _directory: &Inode, name: Name<'_>) -> Result {
        let inode = old.inode().ok_or(ENOENT)?;
        ops::link(name, inode)?;
        // SAFETY: The new dentry is negative, and takes a reference.
        unsafe { c::d_instantiate(name.dentry().as_raw(), into_raw(inode.into())) };
        Ok(())
    }

    fn remove(_directory: &Inode, name: Name<'_>) -> Result {
        ops::remove(name)
    }

    fn rename(
        idmap: &Idmap,
        _old: &Inode,
        from: Name<'_>,
        _new: &Inode,
        to: Name<'_>,
        flags: u32,
    ) -> Result {
        ops::rename(idmap, from, to, flags)
    }
}
