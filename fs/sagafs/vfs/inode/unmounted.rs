// SPDX-License-Identifier: GPL-2.0

//! A mount point on which nothing is mounted stands for the root of its target.
//!
//! The VFS mounts only for a walk that goes into a directory, and gives chmod, inotify, `O_PATH`
//! and the like the directory under the mount. So here every walk that ends at a mount point mounts
//! it, and all such calls get the real root. The exception is what `ls -l` does, which is answered
//! for the root without a lasting mount. The VFS does not say what a walk is for, so that is told
//! by the system call: one that is not known to only look, mounts.

use super::mount_point::mount_target;
use crate::core::format::{FileFlags, FileType, MOUNT_POINT_XATTR};
use crate::linux::compat::ESTALE;
use crate::linux::fs::{Dentry, Inode, XattrBuffer};
use crate::linux::{c, require, task};
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

/// Whether the calling task's walk, which does not [only look](only_looks), must not end on the
/// directory under the mount.
pub(super) fn must_mount(point: &Inode) -> Result<bool> {
    let mut has_only_link = task::call_gets_xattr();
    if has_only_link {
        point.fileset().list_xattrs(point.id(), |name| {
            has_only_link &= name == MOUNT_POINT_XATTR.as_bytes();
            has_only_link
        })?;
    }
    // Such a directory gives the answer that a root without attributes would.
    Ok(!has_only_link || root_has_attributes(point)?)
}

/// Whether the calling task's walk is answered without a mount. A kernel thread, such as the NFS
/// server's, tells the VFS when it wants a mount.
pub(super) fn only_looks() -> bool {
    task::is_kernel_thread() || task::call_only_looks() || names_link()
}

/// Whether the call is about the attribute that makes a mount point, which no root has.
fn names_link() -> bool {
    let (address, mut room) = (task::call_xattr_name(), [0; 32]);
    let reader = UserSlice::new(UserPtr::from_addr(address), room.len()).reader();
    let is_link = |name: &CStr| name.to_bytes() == MOUNT_POINT_XATTR.as_bytes();
    address != 0 && reader.strcpy_into_buf(&mut room).is_ok_and(is_link)
}

impl Inode {
    /// Refuses a change to the directory under a mount. A caller gets there only by a race with an
    /// unmount, or by a descriptor that passes mounts by. On `ESTALE` the VFS walks a path again.
    pub(crate) fn check_not_hidden(&self) -> Result {
        require(!self.is_mount_point(), ESTALE)
    }
}

/// Turns the status of a mount point's directory into that of its target's root, if there is one.
#[inline(never)]
pub(super) fn show_root(point: &Inode, wanted: u32, stat: &mut c::kstat) -> Result {
    // Programs that stay on one filesystem must stop here. All the mount points of a superblock
    // share this device, so each keeps the number of its directory.
    stat.dev = point.mount().mount_points.number();
    if task::is_kernel_thread() {
        // The NFS server gets here only if its clients are not to see the target.
        return Ok(());
    }
    let status = match point.fileset().mount_root(point.id()) {
        Ok(Some((status, _))) => status,
        Ok(None) => return Ok(()),
        // To tell that it is a mount point, and so to remove it, does not take a sound target.
        Err(_) if wanted == 0 => {
            stat.result_mask = 0;
            return Ok(());
        }
        Err(cause) => return Err(cause.into()),
    };
    stat.mode = super::mode_of(FileType::Directory, status.permissions);
    (stat.nlink, stat.size) = (status.links, status.size.min(i64::MAX as u64) as i64);
    stat.blocks = status.stored_bytes.div_ceil(512);
    [stat.atime, stat.mtime, stat.ctime, stat.btime] =
        [status.atime, status.mtime, status.ctime, status.btime].map(Into::into);
    point.show_owner(status.uid, status.gid, stat);
    for (flag, bit) in [
        (FileFlags::IMMUTABLE, c::STATX_ATTR_IMMUTABLE),
        (FileFlags::APPEND, c::STATX_ATTR_APPEND),
        (FileFlags::NO_DUMP, c::STATX_ATTR_NODUMP),
    ] {
        stat.attributes = (stat.attributes & !bit) | (u64::from(status.flags.has(flag)) * bit);
    }
    Ok(())
}

/// Lists the attributes of the root of a mount point's target, through a mount that ends at once.
pub(super) fn list_root_xattrs(dentry: &Dentry, point: &Inode, answer: &mut XattrBuffer) -> Result {
    if root_has_attributes(point)? {
        answer.list(mount_target(dentry, point, true, |_| Ok(()))?.root().dentry())?;
    }
    Ok(())
}

/// Whether the root has any extended attribute or ACL that a mount could show.
#[inline(never)]
fn root_has_attributes(point: &Inode) -> Result<bool> {
    let root = point.fileset().mount_root(point.id())?;
    Ok(root.is_some_and(|(_, marks)| marks.has_xattrs || marks.acls.iter().any(Option::is_some)))
}
