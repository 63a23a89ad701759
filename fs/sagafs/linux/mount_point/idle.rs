// SPDX-License-Identifier: GPL-2.0

//! A mount point on which nothing is mounted stands for the root of its target.
//!
//! The VFS mounts only for a walk that goes into a directory, and gives chmod, inotify, `O_PATH`
//! and the like the directory under the mount. So here every walk that ends at a mount point mounts
//! it, and all such calls get the real root. The exception is what `ls -l` does, which is answered
//! for the root without a lasting mount. The VFS does not say what a walk is for, so that is told
//! by the system call: one that is not known to only look, mounts.

use crate::core::format::{FileFlags, FileType, Status};
use crate::linux::compat::ESTALE;
use crate::linux::inode::{Inode, TYPE_SHIFT};
use crate::linux::submount::Submount;
use crate::linux::{c, from_count, to_count, xattr, FileSystem, Operations};
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

/// The root directory of a mount point's target.
pub(crate) struct Root {
    pub(crate) status: Status,
    /// Whether it has any extended attribute or ACL that a mount could show.
    pub(crate) has_attributes: bool,
}

/// Whether the calling task's walk must not end on the directory under the mount.
pub(super) fn must_mount<T: Operations>(point: &Inode<T>) -> Result<bool> {
    if only_looks::<T>() {
        return Ok(false);
    }
    // SAFETY: It only reads the state of the current task.
    if unsafe { c::sagafs_call_gets_xattr() } && T::has_only_link(point)? {
        // Then the directory gives the answer that a root without attributes would.
        return root_has_attributes(point);
    }
    Ok(true)
}

/// Whether the calling task's walk is answered without a mount.
pub(super) fn only_looks<T: Operations>() -> bool {
    // SAFETY: They only read the state of the current task. A kernel thread, such as the NFS
    // server's, tells the VFS when it wants a mount.
    unsafe { c::sagafs_is_kernel_thread() || c::sagafs_call_only_looks() || names_link::<T>() }
}

/// Whether the call is about the attribute that makes a mount point, which no root has.
fn names_link<T: Operations>() -> bool {
    // SAFETY: It only reads the state of the current task.
    let address = unsafe { c::sagafs_call_xattr_name() };
    let mut room = [0; 32];
    let reader = UserSlice::new(UserPtr::from_addr(address), room.len()).reader();
    address != 0
        && reader
            .strcpy_into_buf(&mut room)
            .is_ok_and(|name| name.to_bytes() == T::MOUNT_XATTR.as_bytes())
}

impl<T: FileSystem> Inode<T> {
    /// Refuses a change to the directory under a mount. A caller gets there only by a race with an
    /// unmount, or by a descriptor that passes mounts by. On `ESTALE` the VFS walks a path again.
    pub(crate) fn check_not_hidden(&self) -> Result {
        (!self.is_mount_point()).then_some(()).ok_or(ESTALE)
    }
}

/// Turns the status of a mount point's directory into that of its target's root, if there is one.
#[inline(never)]
pub(in crate::linux) fn show_root<T: Operations>(
    point: &Inode<T>,
    wanted: u32,
    stat: &mut c::kstat,
) -> Result {
    // Programs that stay on one filesystem must stop here. All the mount points of a superblock
    // share this device, so each keeps the number of its directory.
    stat.dev = point.super_block().instance().mount_points.number();
    // SAFETY: There are no preconditions.
    if unsafe { c::sagafs_is_kernel_thread() } {
        // The NFS server gets here only if its clients are not to see the target.
        return Ok(());
    }
    let status = match T::root(point) {
        Ok(Some(root)) => root.status,
        Ok(None) => return Ok(()),
        // To tell that it is a mount point, and so to remove it, does not take a sound target.
        Err(_) if wanted == 0 => {
            stat.result_mask = 0;
            return Ok(());
        }
        Err(error) => return Err(error),
    };
    stat.mode = ((FileType::Directory as u16) << TYPE_SHIFT) | (status.permissions & c::S_IALLUGO);
    stat.nlink = status.links;
    stat.size = status.size.min(i64::MAX as u64) as i64;
    stat.blocks = status.stored_bytes.div_ceil(512);
    [stat.atime, stat.mtime, stat.ctime, stat.btime] =
        [status.atime, status.mtime, status.ctime, status.btime].map(Into::into);
    let [immutable, append, no_dump] =
        [FileFlags::IMMUTABLE, FileFlags::APPEND, FileFlags::NO_DUMP]
            .map(|it| status.flags.has(it));
    // SAFETY: The inode is live. The target's mount will have no id mapping.
    unsafe {
        let users = c::i_user_ns(point.as_raw());
        (stat.uid, stat.gid) = (c::make_kuid(users, status.uid), c::make_kgid(users, status.gid));
        stat.attributes &= !c::sagafs_statx_attributes(true, true, true);
        stat.attributes |= c::sagafs_statx_attributes(immutable, append, no_dump);
    }
    Ok(())
}

/// Lists the attributes of any inode, and for a mount point those of its target's root.
///
/// # Safety
///
/// The VFS calls it.
pub(in crate::linux) unsafe extern "C" fn list_xattrs<T: Operations>(
    dentry: *mut c::dentry,
    buffer: *mut c_char,
    size: usize,
) -> isize {
    // SAFETY: These are the callback's arguments. The mount keeps its root, which is ours too.
    unsafe {
        let inode = Inode::<T>::from_raw((*dentry).d_inode);
        if !inode.is_mount_point() || c::sagafs_is_kernel_thread() {
            return xattr::list::<T>(dentry, buffer, size);
        }
        from_count(root_has_attributes(inode).and_then(|has_attributes| match has_attributes {
            false => Ok(0),
            true => {
                let mount = Submount::detached(dentry, inode)?;
                to_count(c::vfs_listxattr(mount.root(), buffer, size))
            }
        }))
    }
}

#[inline(never)]
fn root_has_attributes<T: Operations>(point: &Inode<T>) -> Result<bool> {
    Ok(T::root(point)?.is_some_and(|root| root.has_attributes))
}
