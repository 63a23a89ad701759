// SPDX-License-Identifier: GPL-2.0

//! What is promised to file data that is not written yet.

/// What writing a block adds to the usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    /// Nothing: it replaces a block that nothing else holds.
    Replace = 0,
    /// Space and allocated usage: a clone or a reflink keeps the block that it replaces.
    Copy = 1,
    /// Space and both usages: it replaces no whole block.
    Add = 2,
}

impl Cost {
    /// From the cheapest to the dearest.
    pub const ALL: [Self; 3] = [Self::Replace, Self::Copy, Self::Add];
}

/// Blocks that will be written, counted by their cost.
///
/// A clone turns every [`Cost::Replace`] that is outstanding into a [`Cost::Copy`], and sets the
/// space aside. The holder is not told: `clones` shows which reservations that has happened to.
#[must_use = "a reservation holds space until it is released"]
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reservation {
    blocks: [u64; 3],
    clones: u64,
}

impl Reservation {
    /// Stands for `blocks`, by cost, that were reserved after so many `clones` of the fileset.
    /// It lets a host keep reservations in a form of its own.
    pub fn from_parts(blocks: [u64; 3], clones: u64) -> Self {
        Self { blocks, clones }
    }

    pub(super) fn uniform(cost: Cost, blocks: u64, clones: u64) -> Self {
        Self { blocks: Cost::ALL.map(|each| if each == cost { blocks } else { 0 }), clones }
    }

    /// How many blocks it is for.
    pub fn blocks(&self) -> u64 {
        self.blocks.iter().sum()
    }

    /// How many of its blocks have this cost.
    pub fn blocks_at(&self, cost: Cost) -> u64 {
        self.blocks[cost as usize]
    }

    /// The cost of its dearest block.
    pub fn cost(&self) -> Cost {
        Cost::ALL.into_iter().rfind(|&cost| self.blocks_at(cost) > 0).unwrap_or(Cost::Replace)
    }

    /// How many clones of the fileset it has taken into account.
    pub fn clones(&self) -> u64 {
        self.clones
    }

    /// Takes into account that the fileset has been cloned at least `clones` times.
    pub fn follow_clones(&mut self, clones: u64) {
        if clones > self.clones {
            let replacing = core::mem::take(&mut self.blocks[Cost::Replace as usize]);
            self.blocks[Cost::Copy as usize] += replacing;
            self.clones = clones;
        }
    }

    /// Adds another reservation of the same fileset.
    pub fn absorb(&mut self, mut other: Self) {
        self.follow_clones(other.clones);
        other.follow_clones(self.clones);
        self.blocks = Cost::ALL.map(|cost| self.blocks_at(cost) + other.blocks_at(cost));
    }

    /// Splits off up to `blocks` blocks, the dearest first.
    pub fn take(&mut self, mut blocks: u64) -> Self {
        let mut taken = Self { blocks: [0; 3], clones: self.clones };
        for (from, to) in self.blocks.iter_mut().zip(&mut taken.blocks).rev() {
            *to = blocks.min(*from);
            *from -= *to;
            blocks -= *to;
        }
        taken
    }
}
