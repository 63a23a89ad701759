// SPDX-License-Identifier: GPL-2.0

//! Counting the references to blocks that reflinks have shared.
//!
//! The counts change in the map at once, and only a last reference reaches the ledger. So the
//! count of live blocks is exact at all times, and the cleaner knows nothing of sharing.

use super::ledger::Entry;
use super::map::Edit;
use super::Space;
use crate::core::format::{Address, Shares};
use crate::core::sys::Vec;
use crate::core::{Error, Result};
use core::ops::Range;

fn positions(address: Address, blocks: u64) -> Range<usize> {
    address.index() as usize..(address.index() + blocks) as usize
}

impl Edit<'_> {
    fn shares_or_none(&self, address: Address) -> Result<Shares> {
        self.view().shares(address.span())?.map_or_else(Shares::none, Ok)
    }

    pub fn share(&mut self, address: Address, blocks: u16) -> Result<()> {
        self.view().locate(address)?;
        let mut shares = self.shares_or_none(address)?;
        for count in &mut shares.counts_mut()[positions(address, blocks.into())] {
            // All the references, with the first, must fit the type too.
            *count = count.checked_add(2).ok_or(Error::TooManyLinks)? - 1;
        }
        self.put_shares(address.span(), &shares)
    }

    /// Drops references, and adds the blocks that have none left to `deaths`.
    pub fn unshare(
        &mut self,
        address: Address,
        blocks: u16,
        references: u32,
        deaths: &mut Vec<Entry>,
    ) -> Result<()> {
        let mut shares = self.shares_or_none(address)?;
        let counts = &mut shares.counts_mut()[positions(address, blocks.into())];
        let mut next = address;
        for alike in counts.chunk_by_mut(|left, right| left == right) {
            if alike[0] < references {
                deaths.push(Entry { address: next, blocks: alike.len() as u16, born: false })?;
            }
            alike.fill(alike[0].saturating_sub(references));
            next = next.plus(alike.len() as u64);
        }
        self.put_shares(address.span(), &shares)
    }
}

impl Space {
    /// How many references the block at `address` has, and how many of the `blocks` from there,
    /// which are at least one and lie in one span, have as many.
    pub fn references(&self, address: Address, blocks: u64) -> Result<(u64, u64)> {
        let shares = self.map.read().view(self).shares(address.span())?;
        let Some(shares) = shares else { return Ok((1, blocks)) };
        let counts = &shares.counts()[positions(address, blocks)];
        let extra = counts.first().copied().unwrap_or(0);
        let alike = counts.iter().take_while(|&&count| count == extra).count();
        Ok((u64::from(extra) + 1, alike as u64))
    }

    /// Whether the block at `address` has several references, and for how many of the `blocks`
    /// from there, which are at least one and lie in one span, the answer is the same.
    pub fn is_shared(&self, address: Address, blocks: u64) -> Result<(bool, u64)> {
        let shares = self.map.read().view(self).shares(address.span())?;
        let Some(shares) = shares else { return Ok((false, blocks)) };
        let counts = &shares.counts()[positions(address, blocks)];
        let shared = counts.first().is_some_and(|&count| count > 0);
        Ok((shared, counts.iter().take_while(|&&count| (count > 0) == shared).count() as u64))
    }
}
