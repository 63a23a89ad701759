// SPDX-License-Identifier: GPL-2.0

//! Linux's entry points, translated into calls of the core. It holds no filesystem logic: only
//! what keeps the VFS's caches and the core in step.
//!
//! `Documentation/kernel.rst` has the lock order and the paths of I/O.

#![forbid(unsafe_code)]

mod access;
mod acls;
mod attributes;
mod block_set;
mod busy;
mod commit;
mod common_ioctls;
mod counters;
mod direct;
mod errno;
mod export;
mod failure;
mod filesets;
mod handles;
mod history;
mod ioctl;
mod lanes;
mod listing;
mod marks;
mod mount;
mod mount_point;
mod namespace;
mod neighbours;
mod options;
mod original;
mod present;
mod ranges;
mod read;
mod space;
mod store;
mod stores;
mod vnode;
mod writeback;
mod writers;
mod xattr;

use crate::linux::{FileSystem, Operations};
use kernel::prelude::*;

/// The filesystem type.
pub(crate) struct Sagafs;

type Inode = crate::linux::inode::Inode<Sagafs>;
type Call<'a> = crate::linux::ioctl::Call<'a, Sagafs>;
type Exclusive<'a> = crate::linux::exclusive::Exclusive<'a, Sagafs>;
type SuperBlock = crate::linux::super_block::SuperBlock<Sagafs>;

/// The size of a block, for arithmetic on offsets.
const BLOCK: u64 = crate::core::format::BLOCK_SIZE as u64;

impl FileSystem for Sagafs {
    const NAME: &'static CStr = c"sagafs";
    type Shared = stores::Stores;
    type Data = mount::Mount;
    type InodeData = vnode::Vnode;
    type Acl = kernel::sync::Arc<access::ObjectAcl>;

    fn shared() -> impl PinInit<stores::Stores> {
        stores::Stores::new()
    }

    fn inode_data() -> impl PinInit<vnode::Vnode> {
        vnode::Vnode::new()
    }
}

impl Operations for Sagafs {}
