// SPDX-License-Identifier: GPL-2.0

//! The one path of file data: where blocks go, what is stored inline, checksums, merging and retries.
//!
//! This part plans requests, and a host carries them out: the module with folios and bios, and
//! [`buffers`] with plain memory, for the tools and the simulator.

pub mod buffers;
pub mod read;
mod request;
mod write;

pub use crate::core::format::INLINE_BLOCKS;
pub use request::{Batch, Request};
pub use write::{inline_tail, Dirty, Writer};

use crate::core::format::VnodeId;
use crate::core::OpenFileset;
use core::ops::Range;

/// Neighbouring blocks of one file, in a host's memory. Dropping them fails them.
pub trait Blocks: Sized {
    /// The file's fileset.
    fn fileset(&self) -> &OpenFileset;
    /// The file.
    fn vnode(&self) -> VnodeId;
    /// The blocks' numbers in the file. The range is never empty.
    fn range(&self) -> Range<u64>;
    /// Splits into the first `count` blocks, at least one, and the rest if there is any.
    fn split(self, count: u64) -> (Self, Option<Self>);

    /// The number of blocks.
    fn count(&self) -> u64 {
        self.range().end - self.range().start
    }
}
