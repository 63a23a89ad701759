// SPDX-License-Identifier: GPL-2.0

//! Superblocks and mounts.

mod automounts;
mod context;
mod instance;
mod path;
mod registration;
mod roster;
mod source;
mod submount;
mod super_block;

pub(crate) use automounts::Automounts;
pub(crate) use context::Context;
pub(crate) use instance::{AnonymousDevice, Instance};
pub(crate) use path::{Idmap, Path, Position, VfsMount};
pub(super) use registration::inode_cache;
pub(crate) use registration::Registration;
pub(crate) use roster::{Held, Roster};
pub(crate) use source::Source;
pub(crate) use submount::NewMount;
pub(crate) use super_block::SuperBlock;
