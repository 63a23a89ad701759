//! DFS's file identifier, which holds through renames, remounts and moves.

use super::OpenFileset;
use crate::core::format::{fileset_uuid, Status, VnodeId};
use crate::core::{Error, Result};

/// Names one file for all time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fid {
    /// The public id of its fileset.
    pub fileset: u64,
    /// Its number there.
    pub vnode: VnodeId,
    /// See [`Status::uniquifier`].
    pub uniquifier: u32,
}

impl OpenFileset {
    /// The id that stays with the fileset's name, also on another aggregate.
    pub fn public_id(&self) -> u64 {
        self.fileset.with_record(|record| record.public_id)
    }

    /// The UUID of its mounts, by which overlayfs and EVM tell filesystems apart.
    pub fn mount_uuid(&self) -> [u8; 16] {
        match self.fileset.with_record(|record| record.has_own_uuid) {
            true => fileset_uuid(self.public_id()),
            false => self.aggregate.volume.identity().uuid,
        }
    }

    /// The identifier of a vnode.
    pub fn fid(&self, vnode: VnodeId) -> Result<Fid> {
        Ok(Fid { fileset: self.public_id(), vnode, uniquifier: self.status(vnode)?.uniquifier })
    }

    /// The status of the file that `fid` names, or [`Error::Stale`] if this fileset does not have it.
    pub fn resolve(&self, fid: Fid) -> Result<Status> {
        (self.fid(fid.vnode)? == fid).then(|| self.status(fid.vnode)).ok_or(Error::Stale)?
    }
}
