// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use super::{Inode, Sagafs};
use crate::core::acl::BUNDLE_XATTR;
use crate::core::format::{AclKind, MOUNT_POINT_XATTR};
use crate::core::{sys, Registry, XattrMode};
use crate::linux::compat::ENODATA;
use crate::linux::xattr::XattrOps;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

impl XattrOps for Sagafs {
    fn xattr(inode: &Inode, name: &[u8]) -> Result<sys::Vec<u8>> {
        if name == BUNDLE_XATTR.to_bytes() {
            return inode.bundle_value();
        }
        if inode.data().lacks_xattrs.load(Ordering::Relaxed) && AclKind::of_xattr(name).is_none() {
            return Err(ENODATA);
        }
        Ok(inode.fileset().xattr(inode.id(), name)?)
    }

    fn set_xattr(inode: &Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result {
        let _change = inode.begin_change()?;
        let is_mount_link = name == MOUNT_POINT_XATTR.as_bytes();
        if !is_mount_link {
            inode.check_not_hidden()?;
        } else if let Some(value) = value {
            inode.fileset().check_mount_point(inode.id(), value)?;
        }
        let now = inode.now();
        inode.data().lacks_xattrs.store(false, Ordering::Relaxed);
        inode.with_space(|| inode.fileset().set_xattr(inode.id(), name, value, mode, now))?;
        inode.touched(now);
        if is_mount_link {
            Registry::end_naming_epoch();
        }
        Ok(())
    }

    fn list_xattrs(inode: &Inode, mut visit: impl FnMut(&[u8]) -> bool) -> Result {
        if !inode.acl_xattrs()?.into_iter().flatten().all(&mut visit) {
            return Ok(());
        }
        let is_acl =
            |name: &[u8]| AclKind::of_xattr(name).is_some() || name == BUNDLE_XATTR.to_bytes();
        Ok(inode.fileset().list_xattrs(inode.id(), |name| is_acl(name) || visit(name))?)
    }
}
