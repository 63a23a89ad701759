// SPDX-License-Identifier: GPL-2.0

//! File handles.
//!
//! A handle is a fid in five little-endian words: the fileset's public id, the vnode and the
//! uniquifier. Three more can name the directory. Nothing in it depends on the device.

use crate::core::format::{Encoded, Reader, Sink, VnodeId};
use crate::linux::compat::ESTALE;
use crate::linux::fs::Inode;
use crate::linux::mount::SuperBlock;
use crate::linux::require;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

/// The types of handle, which no filesystem in the kernel has.
const ALONE: c_int = 0xb5;
const WITH_DIRECTORY: c_int = 0xb6;

/// The type and the bytes of the inode's file handle. This must not sleep.
pub(crate) fn encode_handle(inode: &Inode, directory: Option<&Inode>) -> (c_int, Encoded<32>) {
    let mut handle = Encoded::new();
    handle.raw(&inode.mount().public_id.to_le_bytes());
    for inode in [Some(inode), directory].into_iter().flatten() {
        handle.raw(&inode.id().0.to_le_bytes());
        handle.raw(&inode.generation().to_le_bytes());
    }
    (directory.map_or(ALONE, |_| WITH_DIRECTORY), handle)
}

pub(crate) fn find_by_handle(
    sb: &SuperBlock,
    kind: c_int,
    handle: &[u8],
    wants_directory: bool,
) -> Result<ARef<Inode>> {
    let mut reader = Reader::new(handle);
    let is_ours = reader.array().map(u64::from_le_bytes) == Ok(sb.data().public_id);
    let mut next = || {
        Some((u64::from_le_bytes(reader.array().ok()?), u32::from_le_bytes(reader.array().ok()?)))
    };
    let found = match (kind, next(), next()) {
        (ALONE, file, _) | (WITH_DIRECTORY, file, Some(_)) if !wants_directory => file,
        (WITH_DIRECTORY, _, directory) if wants_directory => directory,
        _ => None,
    };
    let (vnode, uniquifier) = found.filter(|_| is_ours).ok_or(ESTALE)?;
    sb.inode_if(VnodeId(vnode), |_, other| other == uniquifier)
}

/// The directory that `directory` is in.
pub(crate) fn parent(directory: &Inode) -> Result<ARef<Inode>> {
    let status = directory.fileset().status(directory.id())?;
    require(status.links != 0, ENOENT)?;
    directory.super_block().inode_if(status.parent, |is_directory, _| is_directory)
}
