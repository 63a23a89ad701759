// SPDX-License-Identifier: GPL-2.0

//! Direct I/O, which goes the ways of reads and of writeback.

use super::{Inode, Sagafs};
use crate::core::Reservation;
use crate::linux::direct::DirectOps;
use crate::linux::read::{ReadOps, UnreadBlocks};
use core::ops::Range;
use kernel::prelude::*;

impl DirectOps for Sagafs {
    fn read_direct(blocks: UnreadBlocks<Self>, may_wait: bool) {
        let store = (!may_wait).then(|| blocks.inode().mount().store.clone());
        let read = move || Self::read(&mut Self::reader(blocks.first() + blocks.count()), blocks);
        match store {
            // Finding the blocks can take a read of the tree.
            Some(store) => store.reads.defer(read),
            None => read(),
        }
    }

    fn reserve_direct(inode: &Inode, blocks: Range<u64>) -> Result<Reservation> {
        inode.reserve_in_flight(blocks)
    }

    fn stored_size(inode: &Inode) -> Result<u64> {
        Ok(inode.fileset().status(inode.id())?.size)
    }
}
