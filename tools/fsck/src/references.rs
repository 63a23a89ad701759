//! What a fileset points to, by birth. Sharing between clones is checked on these sets.

use crate::space::positions;
use sagafs_core::format::{Address, Bitmap, Dead, Generation, NodePointer, Span, BLOCK_BYTES};
use std::collections::BTreeMap;

/// What blocks are used for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Data,
    Node,
}

/// A set of references. It holds no empty bitmap and no zero, so equal sets compare equal.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct References {
    blocks: BTreeMap<(Span, Use, Generation), Bitmap>,
    /// Inline data has no address, so only its bytes are counted.
    inline: BTreeMap<Generation, u64>,
}

fn locate(node: &NodePointer) -> (Span, Bitmap) {
    let address = Address(node.location);
    (address.span(), positions(address, node.blocks.into()))
}

impl References {
    pub fn add(&mut self, span: Span, used: Use, birth: Generation, blocks: Bitmap) {
        if blocks != Bitmap::EMPTY {
            let known = self.blocks.entry((span, used, birth)).or_default();
            *known = *known | blocks;
        }
    }

    pub fn add_node(&mut self, node: &NodePointer) {
        let (span, blocks) = locate(node);
        self.add(span, Use::Node, node.birth, blocks);
    }

    pub fn add_inline(&mut self, birth: Generation, bytes: u64) {
        if bytes > 0 {
            *self.inline.entry(birth).or_default() += bytes;
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        other.blocks.iter().for_each(|(&(span, used, birth), &at)| self.add(span, used, birth, at));
    }

    pub fn has_node(&self, node: &NodePointer) -> bool {
        let (span, blocks) = locate(node);
        self.blocks.get(&(span, Use::Node, node.birth)).is_some_and(|&has| has & blocks == blocks)
    }

    pub fn inline(&self, birth: Generation) -> u64 {
        self.inline.get(&birth).copied().unwrap_or(0)
    }

    /// Those of the `wanted` blocks that are in the set, by birth.
    pub fn among(
        &self,
        span: Span,
        used: Use,
        wanted: Bitmap,
    ) -> impl Iterator<Item = (Generation, Bitmap)> + '_ {
        let [first, last] = [0, u64::MAX].map(|birth| (span, used, Generation(birth)));
        let all = self.blocks.range(first..=last).map(move |(key, &has)| (key.2, has & wanted));
        all.filter(|(_, blocks)| *blocks != Bitmap::EMPTY)
    }

    /// What is in this set and not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for (key @ &(span, used, birth), &has) in &self.blocks {
            rest.add(span, used, birth, has & !other.blocks.get(key).copied().unwrap_or_default());
        }
        for (&birth, bytes) in &self.inline {
            rest.add_inline(birth, bytes.saturating_sub(other.inline(birth)));
        }
        rest
    }

    /// The set as the items of a dead list, in key order.
    pub fn to_dead_list(&self) -> Vec<Dead> {
        let inline = |(&birth, &bytes)| Dead { birth, address: Dead::INLINE, blocks: 0, bytes };
        let mut items: Vec<_> = self.inline.iter().map(inline).collect();
        for (&(span, used, birth), &has) in &self.blocks {
            for range in streaks(has) {
                let blocks = range.end - range.start;
                let bytes = if used == Use::Data { blocks * BLOCK_BYTES } else { 0 };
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
