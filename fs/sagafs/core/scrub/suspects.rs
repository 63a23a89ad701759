// SPDX-License-Identifier: GPL-2.0

//! Where in filesets' trees a scrub has met damage.
//!
//! A clone has a shared block at the same offset in the same file as its origin. So a fileset reads
//! again what it shares at these positions, and thereby every fileset reports its own damage.

use crate::core::format::{Item, VnodeId, COUNTER_MAX, SEGMENT_BLOCKS};
use crate::core::sys::Vec;
use crate::core::Result;
use core::ops::Range;

/// Beyond this many stretches, a new one is joined to its neighbour, which only costs reads.
const STRETCHES_MAX: usize = 4096;

/// A vnode, and a block of it.
type Position = (u64, u64);

/// The positions from `first` to `last`, inclusive.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    first: Position,
    last: Position,
}

impl Stretch {
    /// Some blocks of a file, at least one.
    pub fn of_blocks(vnode: VnodeId, blocks: &Range<u64>) -> Self {
        Self { first: (vnode.0, blocks.start), last: (vnode.0, blocks.end.saturating_sub(1)) }
    }

    /// All that the items from `key` on and before `limit` can concern. An empty limit is the end.
    pub fn of_keys(key: &[u8], limit: &[u8]) -> Self {
        let (vnode, block) = position_of(key);
        let last = if limit.is_empty() { (COUNTER_MAX, 0) } else { position_of(limit) };
        // An extent is keyed by its last block, and has at most a segment's worth.
        Self { first: (vnode, block.saturating_sub(SEGMENT_BLOCKS)), last }
    }

    /// The vnodes that it touches.
    pub fn vnodes(&self) -> Range<VnodeId> {
        VnodeId(self.first.0)..VnodeId(self.last.0 + 1)
    }
}

/// Stretches that do not overlap, in order.
#[derive(Default)]
pub(super) struct Suspects(Vec<Stretch>);

impl Suspects {
    fn first_not_before(&self, stretch: &Stretch) -> usize {
        self.0.partition_point(|other| other.last < stretch.first)
    }

    pub fn overlap(&self, stretch: &Stretch) -> bool {
        self.0.get(self.first_not_before(stretch)).is_some_and(|other| other.first <= stretch.last)
    }

    pub fn add(&mut self, mut new: Stretch) -> Result<()> {
        self.0.reserve(1)?;
        let index = self.first_not_before(&new).min(STRETCHES_MAX - 1);
        while let Some(&other) = self.0.get(index) {
            if other.first > new.last && self.0.len() < STRETCHES_MAX {
                break;
            }
            new = Stretch { first: new.first.min(other.first), last: new.last.max(other.last) };
            self.0.remove(index);
        }
        self.0.insert(index, new)
    }
}

/// The lowest position of the keys at or after `key`, which may be only the start of a key.
fn position_of(key: &[u8]) -> Position {
    let vnode = ordinal_at(key);
    let extents = Item::Data(0).key(VnodeId(vnode));
    let extents = &extents[..Item::vnode_prefix(VnodeId(vnode)) + 1];
    match key.strip_prefix(extents) {
        Some(rest) => (vnode, ordinal_at(rest)),
        None => (vnode, if key < extents { 0 } else { COUNTER_MAX }),
    }
}

/// The ordinal at the start of `bytes`, with zeros for what is cut off.
fn ordinal_at(bytes: &[u8]) -> u64 {
    let length = bytes.first().map_or(0, |&length| usize::from(length).min(8));
    let digits = (1..=length).map(|index| bytes.get(index).copied().unwrap_or(0));
    digits.fold(0, |number, byte| (number << 8) | u64::from(byte)).min(COUNTER_MAX)
}
