// SPDX-License-Identifier: GPL-2.0

//! A fileset's share of the *reserve*, which takes the changes that reserve no space once the
//! aggregate is full.
//!
//! Such a change can still add nodes: it copies those that a clone shares, and an item may grow. A
//! fileset may draw only a multiple of what would then be left of the reserve. So it never takes
//! all, however many filesets there are, and what frees space can go on when the rest has stopped.

use crate::core::format::{NodePointer, BLOCK_BYTES, NODE_BLOCKS};
use crate::core::space::Space;
use crate::core::sys::Boxed;
use crate::core::tree::{Destination, Dirty, Node};
use crate::core::{Error, Result};
use core::cell::Cell;

/// The most that a removal's copies take: the leaves of a name's two items and of two statuses,
/// each with a parent.
pub const REMOVAL_BLOCKS: u64 = 8 * NODE_BLOCKS;
/// What an item takes on a dead list whose leaves are half full.
const DEAD_ITEM_BYTES: i64 = 64;

/// Why a transaction is run, which decides what it may draw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It has space reserved, or finishes what was accepted.
    Reserved,
    /// It changes what is there, as chmod does.
    Update,
    /// It removes something, and frees at least so many blocks.
    Removal(u64),
    /// It stores an access time, which nobody has asked for.
    AccessTime,
}

/// How much a fileset may have drawn, in halves of what is left of the reserve.
#[derive(Clone, Copy)]
pub(super) enum Share {
    /// A third of the reserve, if no other fileset draws.
    Small = 1,
    /// Two thirds.
    Medium = 4,
    /// Three quarters.
    Large = 6,
}

/// The bytes of the aggregate's overdraft that are one fileset's doing.
#[derive(Clone, Copy, Default)]
pub(super) struct Drawn(u64);

impl Drawn {
    pub fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// Whether `blocks` more are within `share`.
    pub fn allows(self, space: &Space, share: Share, blocks: u64) -> bool {
        let drawn = (self.0 / BLOCK_BYTES).min(space.overdraft()).saturating_add(blocks);
        drawn < space.reserve_left().saturating_sub(blocks) * share as u64 / 2
    }

    /// Counts growth that has happened. Whoever frees space pays back what any fileset has drawn.
    pub fn add(&mut self, space: &Space, bytes: i64) {
        if bytes > 0 || !self.is_zero() {
            self.0 = self.0.saturating_add_signed(bytes).min(space.overdraft() * BLOCK_BYTES);
        }
    }
}

/// Admits and counts what one transaction adds to a fileset's nodes.
pub(super) struct Meter {
    purpose: Purpose,
    drawn: Drawn,
    bytes: Cell<i64>,
}

impl Meter {
    pub fn new(purpose: Purpose, drawn: Drawn) -> Self {
        Self { purpose, drawn, bytes: Cell::new(0) }
    }

    /// Fails unless a stored node may be made dirty. One that `is_shared` is not freed by that.
    pub fn admit(&self, space: &Space, is_shared: bool) -> Result<()> {
        let within = |share| self.drawn.allows(space, share, 0);
        let admitted = match (self.purpose, is_shared) {
            (Purpose::Reserved, _) | (Purpose::Removal(_) | Purpose::AccessTime, false) => true,
            (Purpose::Removal(REMOVAL_BLOCKS..), true) => within(Share::Large),
            (Purpose::Removal(1..), true) | (Purpose::Update, false) => within(Share::Medium),
            (Purpose::Removal(0) | Purpose::Update, true) => within(Share::Small),

            // Reading a whole fileset copies its whole tree, again after each clone.
            (Purpose::AccessTime, true) => {
                let space = space.capacity();
                space.free_blocks > space.total_blocks / 4
            }
        };
        admitted.then_some(()).ok_or(Error::NoSpace)
    }

    /// Counts blocks of nodes that were added, or freed.
    pub fn count_blocks(&self, blocks: i64) {
        self.bytes.set(self.bytes.get() + blocks * BLOCK_BYTES as i64);
    }

    pub fn count_dead(&self, items: usize) {
        self.bytes.set(self.bytes.get() + items as i64 * DEAD_ITEM_BYTES);
    }

    pub fn bytes(&self) -> i64 {
        self.bytes.get()
    }
}

/// Saves nodes, and takes back the blocks that they were counted with and do not need.
pub(super) struct Refunding<D> {
    pub destination: D,
    pub bytes: i64,
}

impl<D: Destination> Destination for Refunding<D> {
    fn save(&mut self, node: &Node) -> Result<NodePointer> {
        self.destination.save(node)
    }

    fn saved(&mut self, pointer: &NodePointer, dirty: Boxed<Dirty>) {
        self.bytes += (NODE_BLOCKS.saturating_sub(pointer.blocks.into()) * BLOCK_BYTES) as i64;
        self.destination.saved(pointer, dirty);
    }
}
