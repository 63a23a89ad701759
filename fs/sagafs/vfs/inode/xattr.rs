// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use super::{acls, unmounted};
use crate::core::acl::BUNDLE_XATTR;
use crate::core::format::{AclKind, MOUNT_POINT_XATTR};
use crate::core::{sys, Registry, XattrMode};
use crate::linux::c;
use crate::linux::compat::ENODATA;
use crate::linux::fs::{Dentry, Inode, XattrBuffer};
use crate::linux::task::{self, Caller};
use crate::vfs::mount::busy::begin_change;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

/// The names outside the usual namespaces.
pub(crate) const SYSTEM_XATTRS: [&CStr; 3] =
    [AclKind::Object.xattr(), AclKind::InitialObject.xattr(), AclKind::InitialContainer.xattr()];

fn is_dfs_acl(name: &[u8]) -> bool {
    AclKind::of_xattr(name).is_some() || name == BUNDLE_XATTR.to_bytes()
}

pub(crate) fn getxattr(inode: &Inode, name: &[u8]) -> Result<sys::Vec<u8>> {
    if name == BUNDLE_XATTR.to_bytes() {
        return inode.bundle_value();
    }
    if inode.data().lacks_xattrs.load(Ordering::Relaxed) && AclKind::of_xattr(name).is_none() {
        return Err(ENODATA);
    }
    Ok(inode.fileset().xattr(inode.id(), name)?)
}

/// Without a value it removes the attribute, and then comes with `XATTR_REPLACE`.
pub(crate) fn setxattr(
    caller: &Caller<'_>,
    dentry: &Dentry,
    name: &[u8],
    value: Option<&[u8]>,
    flags: c_int,
) -> Result {
    let mode = match flags {
        _ if flags & c::XATTR_CREATE != 0 => XattrMode::Create,
        _ if flags & c::XATTR_REPLACE != 0 => XattrMode::Replace,
        _ => XattrMode::Any,
    };
    match is_dfs_acl(name) {
        true => acls::set_dfs(caller, AclKind::of_xattr(name), value, mode)?,
        false => caller.inode.store_xattr(name, value, mode)?,
    }
    if name == MOUNT_POINT_XATTR.as_bytes() {
        caller.inode.mark_mount_point(dentry, value.is_some());
    }
    caller.inode.sync_if_asked()
}

impl Inode {
    pub(crate) fn store_xattr(&self, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result {
        let _change = begin_change(self)?;
        let is_mount_link = name == MOUNT_POINT_XATTR.as_bytes();
        if !is_mount_link {
            self.check_not_hidden()?;
        } else if let Some(value) = value {
            self.fileset().check_mount_point(self.id(), value)?;
        }
        let now = self.now();
        self.data().lacks_xattrs.store(false, Ordering::Relaxed);
        self.with_space(|| self.fileset().set_xattr(self.id(), name, value, mode, now))?;
        self.touched(now);
        if is_mount_link {
            Registry::end_naming_epoch();
        }
        Ok(())
    }
}

pub(crate) fn listxattr(dentry: &Dentry, answer: &mut XattrBuffer) -> Result {
    let inode = dentry.inode().ok_or(ENOENT)?;
    if inode.is_mount_point() && !task::is_kernel_thread() {
        return unmounted::list_root_xattrs(dentry, inode, answer);
    }
    let is_privileged = task::may_see_trusted();
    let mut show = |name: &[u8]| {
        (name.starts_with(b"trusted.") && !is_privileged)
            || (answer.push(name) && answer.push(&[0]))
    };
    if !inode.acl_xattrs()?.into_iter().flatten().all(&mut show) {
        return Ok(());
    }
    let is_plain = |name: &[u8]| {
        [&b"user."[..], b"trusted.", b"security."].iter().any(|it| name.starts_with(it))
            && !is_dfs_acl(name)
    };
    Ok(inode.fileset().list_xattrs(inode.id(), |name| !is_plain(name) || show(name))?)
}
