// SPDX-License-Identifier: GPL-2.0

//! Superblocks and mounts.

mod automounts;
mod context;
mod instance;
mod path;
mod registration;
mod source;
mod submount;
mod super_block;
mod super_list;

pub(crate) use automounts::Automounts;
pub(crate) use context::Context;
pub(crate) use instance::{AnonymousDevice, Instance};
pub(crate) use path::{Idmap, OwnedPath, Path, VfsMount};
pub(super) use registration::inode_cache;
pub(crate) use registration::Registration;
pub(crate) use source::Source;
pub(crate) use submount::NewMount;
pub(crate) use super_block::SuperBlock;
pub(crate) use super_list::{Held, SuperList};
