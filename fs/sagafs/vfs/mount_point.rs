// SPDX-License-Identifier: GPL-2.0

//! Mount points: opening the fileset that one leads to.

use super::mount::Mount;
use super::{Inode, Sagafs};
use crate::core::format::MOUNT_POINT_XATTR;
use crate::core::sys::Severity;
use crate::core::{Error as Cause, OpenFileset, Registry};
use crate::linux::automounts::Automounts;
use crate::linux::instance::Instance;
use crate::linux::mount_point::idle::Root;
use crate::linux::mount_point::MountPointOps;
use core::fmt::Arguments;
use kernel::prelude::*;

impl MountPointOps for Sagafs {
    const MOUNT_XATTR: &'static str = MOUNT_POINT_XATTR;

    fn epoch() -> u64 {
        Registry::naming_epoch()
    }

    fn automounts(mount: &Mount) -> &Automounts {
        &mount.store.automounts
    }

    fn target(point: &Inode) -> Result<u64> {
        let fileset = point.fileset();
        let name = fileset.mount_target(point.id());
        match name.and_then(|name| fileset.aggregate().registry.fileset_id(&name)) {
            Ok(id) => Ok(id.0),
            Err(Cause::NoFileset | Cause::NoAttribute) => Ok(0),
            Err(cause) => Err(cause.into()),
        }
    }

    fn root(point: &Inode) -> Result<Option<Root>> {
        let root = point.fileset().mount_root(point.id())?;
        Ok(root.map(|(status, marks)| Root {
            status,
            has_attributes: marks.has_xattrs || marks.acls.iter().any(Option::is_some),
        }))
    }

    fn has_only_link(point: &Inode) -> Result<bool> {
        let mut is_alone = true;
        point.fileset().list_xattrs(point.id(), |name| {
            is_alone &= name == MOUNT_POINT_XATTR.as_bytes();
            is_alone
        })?;
        Ok(is_alone)
    }

    fn is_past(mount: &Mount) -> bool {
        mount.fileset.leads_only_to_reading()
    }

    fn open_target(point: &Inode) -> Result<KBox<Instance<Self>>> {
        let store = &point.mount().store;
        let name = point.fileset().mount_target(point.id()).inspect_err(|cause| {
            Self::explain(point, format_args!("{cause}"));
        })?;
        let fileset = OpenFileset::open(store.aggregate(), &name).map_err(|cause| {
            Self::explain(point, format_args!("fileset '{}': {cause}", name.escape_ascii()));
            // `ENOENT` would say that the directory itself is not there.
            match cause {
                Cause::NoFileset => ENODEV,
                cause => cause.into(),
            }
        })?;
        Mount::instance(fileset, &name, store.another())
    }

    /// Any user can cause these lines, so they must not use up the rate that errors are allowed.
    fn explain(point: &Inode, reason: Arguments<'_>) {
        let (fileset, id) = (point.fileset(), point.id());
        fileset.log(Severity::Warning, id, format_args!("cannot enter the mount point: {reason}"));
    }
}
