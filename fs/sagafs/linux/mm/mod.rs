// SPDX-License-Identifier: GPL-2.0

//! The page cache and direct I/O, both through iomap, and reclaim.

mod blocks;
pub(super) mod direct;
mod exclusive;
pub(super) mod read;
mod shrinker;
pub(super) mod write;
pub(super) mod writeback;

pub(crate) use direct::MEMORY_ALIGNMENT;
pub(crate) use exclusive::Exclusive;
pub(crate) use read::{Gap, UnreadBlocks};
pub(crate) use shrinker::Shrinker;
pub(crate) use writeback::DirtyBlocks;
