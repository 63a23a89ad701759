// SPDX-License-Identifier: GPL-2.0

//! The VFS's inodes, names and open files.

mod acls;
mod dentry;
mod draft;
pub(super) mod export;
mod file;
pub(super) mod inode;
mod inode_ops;
mod listing;
mod moves;
mod namespace;
mod user;
pub(super) mod xattr;

pub(crate) use acls::PosixKind;
pub(crate) use dentry::{Dentry, Name};
pub(crate) use draft::Draft;
pub(crate) use file::{Fiemap, File};
pub(crate) use inode::{Fields, Found, Inode, Locked, NewInode, TYPE_SHIFT};
pub(crate) use inode_ops::AttributeRequest;
pub(crate) use listing::Listing;
pub(crate) use moves::{Delegation, Locks, NameSnapshot, RenameLock};
pub(crate) use user::copy_array;
pub(crate) use xattr::XattrBuffer;
