//! What a fileset points to, by birth. Sharing between clones is checked on these counts.

use crate::counts::{Counts, Tally};
use crate::space::positions;
use sagafs_core::format::{Address, Bitmap, Dead, Generation, NodePointer, Span, BLOCK_BYTES};
use std::collections::BTreeMap;

/// What blocks are used for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Data,
    Node,
}

/// References, of which reflinks can make several alike. It holds no zero, so equal ones compare
/// equal.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct References {
    blocks: Tally<(Span, Use, Generation)>,
    /// Inline data and unwritten space have no address, so only their bytes are counted, under
    /// [`Dead::INLINE`] and [`Dead::UNWRITTEN`].
    bytes: BTreeMap<(Generation, Address), u64>,
}

fn locate(node: &NodePointer) -> (Span, Bitmap) {
    let address = Address(node.location);
    (address.span(), positions(address, node.blocks.into()))
}

impl References {
    pub fn add(&mut self, span: Span, used: Use, birth: Generation, blocks: Bitmap) {
        self.blocks.add((span, used, birth), &Counts::of(blocks, 1));
    }

    pub fn add_node(&mut self, node: &NodePointer) {
        let (span, blocks) = locate(node);
        self.add(span, Use::Node, node.birth, blocks);
    }

    /// Adds what an item of a dead list stands for.
    pub fn add_item(&mut self, item: &Dead) {
        let &Dead { birth, address, blocks, bytes } = item;
        if blocks > 0 {
            let (used, count) =
                if bytes == 0 { (Use::Node, 1) } else { (Use::Data, item.references()) };
            let counts = Counts::of(positions(address, blocks), count);
            self.blocks.add((address.span(), used, birth), &counts);
        } else if bytes > 0 {
            let sum = self.bytes.entry((birth, address)).or_default();
            *sum = sum.saturating_add(bytes);
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        other.to_dead_list().iter().for_each(|item| self.add_item(item));
    }

    pub fn has_node(&self, node: &NodePointer) -> bool {
        let (span, blocks) = locate(node);
        self.blocks.get((span, Use::Node, node.birth)).present() & blocks == blocks
    }

    /// The bytes of the birth and kind of `item`, which has no blocks.
    pub fn bytes_like(&self, item: &Dead) -> u64 {
        self.bytes.get(&(item.birth, item.address)).copied().unwrap_or(0)
    }

    /// The births of the references to data in a span.
    pub fn births(&self, span: Span) -> impl Iterator<Item = Generation> + '_ {
        let keys = self.blocks.keys_from((span, Use::Data, Generation(0)));
        keys.take_while(move |key| (key.0, key.1) == (span, Use::Data)).map(|key| key.2)
    }

    /// The blocks of data to which this has more references of one birth than `other`.
    pub fn surplus(&self, other: &Self, span: Span, birth: Generation) -> Bitmap {
        let key = (span, Use::Data, birth);
        self.blocks.get(key).minus(&other.blocks.get(key)).present()
    }

    /// What this has and `other` has not.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for (key, counts) in self.blocks.iter() {
            rest.blocks.add(key, &counts.minus(&other.blocks.get(key)));
        }
        for item in self.sums() {
            let bytes = item.bytes.saturating_sub(other.bytes_like(&item));
            rest.add_item(&Dead { bytes, ..item });
        }
        rest
    }

    fn sums(&self) -> impl Iterator<Item = Dead> + '_ {
        let item = |(&(birth, address), &bytes)| Dead { birth, address, blocks: 0, bytes };
        self.bytes.iter().map(item)
    }

    /// The references as the items of a dead list, in key order.
    pub fn to_dead_list(&self) -> Vec<Dead> {
        let mut items: Vec<_> = self.sums().collect();
        for ((span, used, birth), counts) in self.blocks.iter() {
            for (range, count) in counts.stretches() {
                let blocks = range.end - range.start;
                let bytes = if used == Use::Data { blocks * BLOCK_BYTES * count } else { 0 };
                items.push(Dead { birth, address: span.address(range.start), blocks, bytes });
            }
        }
        items.sort_unstable_by_key(|dead| (dead.birth, dead.address));
        items
    }
}

/// The stretches of positions in a row that make up a set.
pub fn streaks(mut set: Bitmap) -> impl Iterator<Item = std::ops::Range<u64>> {
    std::iter::from_fn(move || {
        let first = set.first()?;
        let end = first + set.streak(first);
        set = set & !Bitmap::below(end);
        Some(first..end)
    })
}
