// SPDX-License-Identifier: GPL-2.0

//! Reading ahead among the nodes of filesets.
//!
//! A checkpoint writes a tree's nodes in the order of their keys, and a walk through many files
//! wants them in that order. So once a few reads have followed each other, the blocks after them
//! are read too. A pointer's checksum, address and birth tell whether those hold its node, so they
//! can never be stale: at worst the node is read again.

use super::Space;
use crate::core::format::{NodePointer, BLOCK_SIZE, NODE_BLOCKS};
use crate::core::sys::{Buffer, Mutex, Rank, Shared};
use crate::core::tree::Node;
use crate::core::Result;

/// A disk reads this many blocks in about the time that it takes to read one.
const WINDOW_BLOCKS: u64 = 32;
/// How far after the last node the next may start, and still count as following it.
const GAP_BLOCKS: u64 = 2 * NODE_BLOCKS;
/// How many sequential reads start readahead. A search from the root down makes fewer.
const STREAK: u32 = 3;
/// How many walks can go on at once, such as one through names and one through files.
const WALKS: usize = 4;

struct Window {
    address: u64,
    buffer: Buffer,
}

#[derive(Clone, Default)]
struct Walk {
    /// The address after the last node.
    end: u64,
    streak: u32,
    window: Option<Shared<Window>>,
}

/// The latest walk first.
pub(super) struct Lookahead(Mutex<[Walk; WALKS]>);

impl Lookahead {
    pub fn new() -> Result<Self> {
        Mutex::new(Rank::Cache, Default::default()).map(Self)
    }

    /// Notes a read, and returns the walk that it is part of.
    fn follow(&self, pointer: &NodePointer) -> Walk {
        let mut walks = self.0.lock();
        let follows = |walk: &Walk| {
            pointer.location.checked_sub(walk.end).is_some_and(|gap| gap <= GAP_BLOCKS)
        };
        // Stray reads push out each other, and not a walk.
        let weakest = || walks.iter().rposition(|walk| walk.streak < STREAK).unwrap_or(WALKS - 1);
        let (index, goes_on) =
            walks.iter().position(follows).map_or_else(|| (weakest(), false), |at| (at, true));
        (0..index).rev().for_each(|at| walks.swap(at, at + 1));
        let walk = &mut walks[0];
        if !goes_on {
            *walk = Walk::default();
        }
        (walk.end, walk.streak) =
            (pointer.location + u64::from(pointer.blocks), walk.streak.saturating_add(1));
        walk.clone()
    }

    fn keep(&self, end: u64, window: Option<Shared<Window>>) {
        if let Some(walk) = self.0.lock().iter_mut().find(|walk| walk.end == end) {
            // A bad sector is slow to fail, so a failed readahead resets the walk's streak.
            (walk.streak, walk.window) = (if window.is_some() { walk.streak } else { 0 }, window);
        }
    }
}

impl Window {
    fn node(&self, pointer: &NodePointer) -> Option<Node> {
        let start = usize::try_from(pointer.location.checked_sub(self.address)?)
            .ok()?
            .checked_mul(BLOCK_SIZE)?;
        let bytes = self.buffer.get(start..)?.get(..pointer.blocks as usize * BLOCK_SIZE)?;
        Node::decode(bytes, pointer).ok()
    }
}

impl Space {
    /// The node, if readahead has it or is due. After any failure the caller reads the node itself.
    #[inline(never)]
    pub(super) fn read_node_ahead(&self, pointer: &NodePointer) -> Option<Node> {
        let walk = self.lookahead.follow(pointer);
        let at_hand = walk.window.and_then(|window| window.node(pointer));
        if at_hand.is_some() || walk.streak <= STREAK {
            return at_hand;
        }
        let window = self.read_window(pointer);
        let node = window.as_ref().and_then(|window| window.node(pointer));
        self.lookahead.keep(walk.end, window.filter(|_| node.is_some()));
        node
    }

    fn read_window(&self, pointer: &NodePointer) -> Option<Shared<Window>> {
        let (place, blocks, _pin) = self.locate(pointer.address().ok()?, WINDOW_BLOCKS).ok()?;
        if self.volume.is_staged(place) {
            return None;
        }
        let mut buffer = Buffer::zeroed(blocks as usize).ok()?;
        self.volume.read_quietly(place, &mut buffer, 0..blocks as usize).ok()?;
        Shared::new(Window { address: pointer.location, buffer }).ok()
    }

    /// Drops what was read ahead.
    pub fn forget_lookahead(&self) {
        *self.lookahead.0.lock() = Default::default();
    }
}
