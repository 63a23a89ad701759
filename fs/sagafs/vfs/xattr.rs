// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use super::{Inode, Sagafs};
use crate::core::format::{AclKind, MOUNT_POINT_XATTR};
use crate::core::{sys, Aggregate, XattrMode};
use crate::linux::compat::ENODATA;
use crate::linux::xattr::XattrOps;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

impl XattrOps for Sagafs {
    fn xattr(inode: &Inode, name: &[u8]) -> Result<sys::Vec<u8>> {
        if inode.data().lacks_xattrs.load(Ordering::Relaxed) && AclKind::of_xattr(name).is_none() {
            return Err(ENODATA);
        }
        Ok(inode.fileset().xattr(inode.id(), name)?)
    }

    fn set_xattr(inode: &Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result {
        let _change = inode.begin_change()?;
        let is_mount_link = name == MOUNT_POINT_XATTR.as_bytes();
        if let Some(value) = value.filter(|_| is_mount_link) {
            inode.fileset().check_mount_point(inode.id(), value)?;
        }
        let now = inode.now();
        inode.data().lacks_xattrs.store(false, Ordering::Relaxed);
        inode.with_space(|| inode.fileset().set_xattr(inode.id(), name, value, mode, now))?;
        inode.touched(now);
        if is_mount_link {
            Aggregate::end_naming_epoch();
        }
        Ok(())
    }

    fn list_xattrs(inode: &Inode, visit: impl FnMut(&[u8]) -> bool) -> Result {
        Ok(inode.fileset().list_xattrs(inode.id(), visit)?)
    }
}
