//! Where a mount point leads.

use super::OpenFileset;
use crate::core::format::{FilesetName, MountLink, Role, Sink, Status, VnodeId};
use crate::core::format::{FILESET_NAME_MAX, MOUNT_POINT_XATTR};
use crate::core::vnode::Marks;
use crate::core::{Error, Result};

const REPLICA_SUFFIX: &[u8] = b".readonly";

impl OpenFileset {
    /// Whether a vnode with this status is a mount point. Only an empty directory costs a search.
    pub fn is_mount_point(&self, vnode: VnodeId, status: &Status) -> Result<bool> {
        if check_cover(vnode, status).is_err() {
            return Ok(false);
        }
        match self.xattr(vnode, MOUNT_POINT_XATTR.as_bytes()) {
            Err(Error::NoAttribute) => Ok(false),
            value => value.map(|_| true),
        }
    }

    /// Fails unless giving a vnode the attribute with this value would make a sound mount point.
    pub fn check_mount_point(&self, vnode: VnodeId, value: &[u8]) -> Result<()> {
        MountLink::decode(value)?;
        check_cover(vnode, &self.status(vnode)?)
    }

    /// The name of the fileset that a mount point leads to. There may be none of that name.
    pub fn mount_target(&self, vnode: VnodeId) -> Result<FilesetName> {
        let value = self.xattr(vnode, MOUNT_POINT_XATTR.as_bytes())?;
        let link = MountLink::decode(&value)?;
        let mut name = FilesetName::new();
        name.set(link.name);
        if link.prefers_replica
            && name.len() + REPLICA_SUFFIX.len() <= FILESET_NAME_MAX
            && self.fileset.with_record(|record| record.role == Role::Replica)
        {
            name.raw(REPLICA_SUFFIX);
            if !self.aggregate.registry.has_replica(&name)? {
                name.set(link.name);
            }
        }
        Ok(name)
    }

    /// The root directory of the fileset that a mount point leads to, unless that is missing or
    /// half built. The fileset does not count as mounted. An offline one shows no attributes.
    #[inline(never)]
    pub fn mount_root(&self, vnode: VnodeId) -> Result<Option<(Status, Marks)>> {
        let id =
            self.mount_target(vnode).and_then(|name| self.aggregate.registry.fileset_id(&name));
        let target = match id.and_then(|id| Self::open_id(&self.aggregate, id)) {
            Err(Error::NoFileset | Error::NoAttribute) => return Ok(None),
            target => target?,
        };
        match target.fileset.with_record(|record| (record.inconsistent, record.settings.offline)) {
            (true, _) => Ok(None),
            (_, true) => Ok(Some((target.status(VnodeId::ROOT)?, Marks::default()))),
            _ => target.status_and_marks(VnodeId::ROOT).map(Some),
        }
    }

    /// Whether nothing may be changed by way of its mount points. What looks like a copy of the past
    /// must not be a way to the present, but a replica's `%NAME` is meant as one.
    pub fn leads_only_to_reading(&self) -> bool {
        self.fileset.with_record(|record| !matches!(record.role, Role::ReadWrite | Role::Replica))
    }
}

/// Accepts what a mount can cover without hiding anything.
fn check_cover(vnode: VnodeId, status: &Status) -> Result<()> {
    match status {
        _ if !status.is_directory() => Err(Error::NotDirectory),
        _ if vnode == VnodeId::ROOT => Err(Error::Invalid("a root cannot be a mount point")),
        Status { links: 0, .. } => Err(Error::NotFound),
        Status { size: 1.., .. } => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}
