// SPDX-License-Identifier: GPL-2.0

//! sagafs as Linux sees it: who may do what, and keeping the VFS's caches and the core in step.
//!
//! `Documentation/kernel.rst` has the lock order and the paths of I/O.

#![forbid(unsafe_code)]

mod errno;
mod file;
mod inode;
mod ioctl;
mod mount;

use crate::core::format::BLOCK_BYTES as BLOCK;

/// All that `linux` knows of the filesystem: its operations, limits, and the types that it passes on.
pub(crate) mod ops {
    pub(crate) use super::file::layout::{fiemap, seek};
    pub(crate) use super::file::ranges::{copy_by_sharing, fallocate, remap};
    pub(crate) use super::file::read::{read_direct, reading};
    pub(crate) use super::file::space::{
        begin_fault, begin_write, count_write, end_write, read_now, reserve_direct, return_space,
        spend_fault_credit, take_space, wrote,
    };
    pub(crate) use super::file::writeback::{is_delayed, report_lost_write, stored_size};
    pub(crate) use super::file::writeback::{write_behind, writer};
    pub(crate) use super::inode::acls::{decode_acl_entry, encode_acl_entry, get_acl, set_acl};
    pub(crate) use super::inode::attributes::{fsync, getattr, read_link, setattr};
    pub(crate) use super::inode::caller::check_key;
    pub(crate) use super::inode::export::{encode_handle, find_by_handle, parent};
    pub(crate) use super::inode::flags::{check_mutable, get_flags, set_flags};
    pub(crate) use super::inode::listing::list;
    pub(crate) use super::inode::mount_point::{admit_walk, automount, automounts, naming_epoch};
    pub(crate) use super::inode::namespace::{create, link, lookup, remove, rename};
    pub(crate) use super::inode::permission::permission;
    pub(crate) use super::inode::xattr::{getxattr, listxattr, setxattr, SYSTEM_XATTRS};
    pub(crate) use super::inode::Vnode as InodeData;
    pub(crate) use super::ioctl::{handles::show_fdinfo, ioctl, release};
    pub(crate) use super::mount::attach::{mount_again, open, remount, start, stop};
    pub(crate) use super::mount::busy::{begin_change, extend_change, Change};
    pub(crate) use super::mount::busy::{check_running, wait_while_busy};
    pub(crate) use super::mount::store::{count_cached, shrink};
    pub(crate) use super::mount::super_block::{delete, evict, freeze, thaw, write_inode};
    pub(crate) use super::mount::super_block::{show_options, shut_down, statfs, sync};
    pub(crate) use super::mount::{options::Options, stores::Stores as Shared, Mount as SuperData};
    pub(crate) use crate::core::format::{FileType, SecurityLabels, Timestamp};
    pub(crate) use crate::core::format::{
        BLOCK_BYTES, BLOCK_SIZE, LINK_MAX, NAME_MAX, STATFS_MAGIC,
    };
    pub(crate) use crate::core::io::read::{Piece as ReadPiece, Reader};
    pub(crate) use crate::core::{io::Writer, sys::Fault as IoError, Reservation};

    pub(crate) type Cache = crate::core::sys::Shared<crate::core::Aggregate>;

    /// The longest extent, and so the most that one bio of direct I/O takes.
    pub(crate) const EXTENT_BYTES_MAX: u64 = crate::core::format::SEGMENT_BLOCKS * BLOCK_BYTES;

    pub(crate) use crate::core::deref;

    /// The type that `mount -t` names.
    pub(crate) const NAME: &core::ffi::CStr = c"sagafs";
}
