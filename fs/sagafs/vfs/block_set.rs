// SPDX-License-Identifier: GPL-2.0

//! A sparse set of the block numbers of one file.

use crate::linux::host::small_flags;
use core::ops::Range;
use kernel::rbtree::RBTree;

const WORD_BLOCKS: u64 = u64::BITS as u64;

/// A bitmap of which only the words that are not zero are kept.
#[derive(Default)]
pub(super) struct BlockSet {
    /// The first word, so that a small file allocates nothing.
    first: u64,
    rest: RBTree<u64, u64>,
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

fn count(word: u64) -> u64 {
    word.count_ones().into()
}

impl BlockSet {
    pub(super) fn is_empty(&self) -> bool {
        self.first == 0 && self.rest.is_empty()
    }

    fn word(&mut self, index: u64) -> Option<&mut u64> {
        if index == 0 {
            Some(&mut self.first)
        } else {
            self.rest.get_mut(&index)
        }
    }

    /// How many of `blocks` are not in the set.
    pub(super) fn missing(&mut self, blocks: Range<u64>) -> u64 {
        masks(blocks)
            .map(|(index, mask)| count(mask & !self.word(index).map_or(0, |word| *word)))
            .sum()
    }

    /// The first blocks in a row from `block` on, as far as they are in one word.
    pub(super) fn run_from(&mut self, block: u64) -> Option<Range<u64>> {
        let mut index = block / WORD_BLOCKS;
        let mut word =
            self.word(index).map_or(0, |word| *word & (u64::MAX << (block % WORD_BLOCKS)));
        if word == 0 {
            let next = self.rest.cursor_lower_bound_mut(&(index + 1))?;
            (index, word) = (*next.current().0, *next.current().1);
        }
        let start = index * WORD_BLOCKS + u64::from(word.trailing_zeros());
        Some(start..start + u64::from(word.checked_shr(word.trailing_zeros())?.trailing_ones()))
    }

    /// Adds `blocks`, and counts those that this added.
    pub(super) fn insert(&mut self, blocks: Range<u64>) -> u64 {
        let add = |(index, mask)| match self.word(index) {
            Some(word) => count(mask & !core::mem::replace(word, *word | mask)),
            None => self
                .rest
                .try_create_and_insert(index, mask, small_flags())
                .map_or(0, |_| count(mask)),
        };
        // An empty word would end a search.
        masks(blocks).filter(|&(_, mask)| mask != 0).map(add).sum()
    }

    /// Removes `blocks`, and counts those that were there. The range can be that of the largest
    /// file, so only the words that are kept are looked at.
    pub(super) fn remove(&mut self, mut blocks: Range<u64>) -> u64 {
        let mut removed = 0;
        while let Some(run) = self.run_from(blocks.start).filter(|run| run.start < blocks.end) {
            let Some((index, mask)) = masks(run.start..blocks.end).next() else { break };
            let Some(word) = self.word(index) else { break };
            removed += count(*word & mask);
            *word &= !mask;
            if *word == 0 {
                self.rest.remove(&index);
            }
            blocks.start = (index + 1) * WORD_BLOCKS;
        }
        removed
    }
}
