// SPDX-License-Identifier: GPL-2.0

//! Finding inodes by their fids.

use super::{Inode, Sagafs, SuperBlock};
use crate::core::Fid;
use crate::linux::compat::ESTALE;
use crate::linux::export::ExportOps;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

impl ExportOps for Sagafs {
    fn public_id(sb: &SuperBlock) -> u64 {
        sb.data().public_id
    }

    fn resolve(sb: &SuperBlock, fid: Fid) -> Result<ARef<Inode>> {
        if fid.fileset != sb.data().public_id {
            return Err(ESTALE);
        }
        sb.inode_if(fid.vnode, |_, uniquifier| uniquifier == fid.uniquifier)
    }

    fn parent(directory: &Inode) -> Result<ARef<Inode>> {
        let status = directory.fileset().status(directory.id())?;
        if status.links == 0 {
            return Err(ENOENT);
        }
        directory.super_block().inode_if(status.parent, |is_directory, _| is_directory)
    }
}
