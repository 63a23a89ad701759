// SPDX-License-Identifier: GPL-2.0

//! A sparse set of the block numbers of one file, each with the cost of writing it.

use crate::core::Cost;
use crate::linux::host::small_flags;
use core::ops::Range;
use kernel::rbtree::RBTree;

const WORD_BLOCKS: u64 = u64::BITS as u64;

/// Two bits for each of 64 blocks, one in each half. Both are clear for a block that is absent.
#[derive(Clone, Copy, Default)]
struct Word(u64, u64);

impl Word {
    fn present(self) -> u64 {
        self.0 | self.1
    }

    fn at(self, cost: Cost) -> u64 {
        match cost {
            Cost::Replace => self.0 & !self.1,
            Cost::Copy => !self.0 & self.1,
            Cost::Add => self.0 & self.1,
        }
    }

    fn set(&mut self, mask: u64, cost: Option<Cost>) {
        let half = |old: u64, is_set: bool| if is_set { old | mask } else { old & !mask };
        self.0 = half(self.0, matches!(cost, Some(Cost::Replace | Cost::Add)));
        self.1 = half(self.1, matches!(cost, Some(Cost::Copy | Cost::Add)));
    }
}

/// A bitmap of which only the words that are not empty are kept.
#[derive(Default)]
pub(crate) struct BlockSet {
    /// The first word, so that a small file allocates nothing.
    first: Word,
    rest: RBTree<u64, Word>,
}

/// The words that `blocks` touches, each with the mask of its part.
fn masks(blocks: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    (blocks.start / WORD_BLOCKS..blocks.end.div_ceil(WORD_BLOCKS)).map(move |index| {
        let below = |block: u64| match block.saturating_sub(index * WORD_BLOCKS) {
            WORD_BLOCKS.. => u64::MAX,
            bit => (1 << bit) - 1,
        };
        (index, below(blocks.end) & !below(blocks.start))
    })
}

fn count(bits: u64) -> u64 {
    bits.count_ones().into()
}

impl BlockSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.first.present() == 0 && self.rest.is_empty()
    }

    fn word(&mut self, index: u64) -> Option<&mut Word> {
        if index == 0 {
            Some(&mut self.first)
        } else {
            self.rest.get_mut(&index)
        }
    }

    fn present(&mut self, index: u64) -> u64 {
        self.word(index).map_or(0, |word| word.present())
    }

    /// How many of `blocks` are not in the set.
    pub(crate) fn missing(&mut self, blocks: Range<u64>) -> u64 {
        masks(blocks).map(|(index, mask)| count(mask & !self.present(index))).sum()
    }

    /// Whether the first of `blocks` is in the set, and the first block for which the answer is
    /// another, or else their end.
    pub(crate) fn stretch(&mut self, blocks: Range<u64>) -> (bool, u64) {
        let is_present = self.missing(blocks.start..blocks.start + 1) == 0;
        let differing = masks(blocks.clone()).find_map(|(index, mask)| {
            let others = mask & if is_present { !self.present(index) } else { self.present(index) };
            (others != 0).then(|| index * WORD_BLOCKS + u64::from(others.trailing_zeros()))
        });
        (is_present, differing.unwrap_or(blocks.end))
    }

    /// The first blocks in a row from `block` on, as far as they are in one word.
    pub(crate) fn run_from(&mut self, block: u64) -> Option<Range<u64>> {
        let mut index = block / WORD_BLOCKS;
        let mut bits = self.present(index) & (u64::MAX << (block % WORD_BLOCKS));
        if bits == 0 {
            let next = self.rest.cursor_lower_bound_mut(&(index + 1))?;
            (index, bits) = (*next.current().0, next.current().1.present());
        }
        let start = index * WORD_BLOCKS + u64::from(bits.trailing_zeros());
        Some(start..start + u64::from(bits.checked_shr(bits.trailing_zeros())?.trailing_ones()))
    }

    /// Adds those of `blocks` that are missing, and counts them.
    pub(crate) fn insert(&mut self, blocks: Range<u64>, cost: Cost) -> u64 {
        let add = |(index, mask): (u64, u64)| {
            let mut new = Word::default();
            let word = self.word(index).unwrap_or(&mut new);
            let added = mask & !word.present();
            word.set(added, Some(cost));
            // An empty word would end a search.
            let is_kept = new.present() == 0
                || self.rest.try_create_and_insert(index, new, small_flags()).is_ok();
            count(added) * u64::from(is_kept)
        };
        masks(blocks).map(add).sum()
    }

    /// Removes `blocks`, and counts those that were there by their cost.
    pub(crate) fn remove(&mut self, blocks: Range<u64>) -> [u64; 3] {
        let mut removed = [0; 3];
        self.edit(blocks, |word, mask| {
            for (sum, cost) in removed.iter_mut().zip(Cost::ALL) {
                *sum += count(word.at(cost) & mask);
            }
            word.set(mask, None);
        });
        removed
    }

    /// Gives `cost` to those of `blocks` that have [`Cost::Replace`], and counts them.
    pub(crate) fn raise_overwrites(&mut self, blocks: Range<u64>, cost: Cost) -> u64 {
        let mut raised = 0;
        self.edit(blocks, |word, mask| {
            let overwrites = word.at(Cost::Replace) & mask;
            raised += count(overwrites);
            word.set(overwrites, Some(cost));
        });
        raised
    }

    /// How many of `blocks` have [`Cost::Replace`].
    pub(crate) fn overwrites(&mut self, blocks: Range<u64>) -> u64 {
        self.raise_overwrites(blocks, Cost::Replace)
    }

    /// Visits each word that has any of `blocks`, with their mask. The range can be that of the
    /// largest file, so only the words that are kept are looked at.
    fn edit(&mut self, mut blocks: Range<u64>, mut visit: impl FnMut(&mut Word, u64)) {
        while let Some(run) = self.run_from(blocks.start).filter(|run| run.start < blocks.end) {
            let Some((index, mask)) = masks(run.start..blocks.end).next() else { break };
            let Some(word) = self.word(index) else { break };
            visit(word, mask);
            if word.present() == 0 {
                self.rest.remove(&index);
            }
            blocks.start = (index + 1) * WORD_BLOCKS;
        }
    }
}
