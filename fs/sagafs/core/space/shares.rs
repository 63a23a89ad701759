// SPDX-License-Identifier: GPL-2.0

//! Counting the references to blocks that reflinks have shared.
//!
//! The counts change at once, and only a last reference reaches the ledger. So the count of live
//! blocks is exact at all times, and the cleaner knows nothing of sharing.

use super::ledger::Entry;
use super::map::Map;
use super::{Event, Loader, Space};
use crate::core::format::{Address, MapKey, Shares, Span};
use crate::core::sys::Vec;
use crate::core::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

/// Counts that have changed since a checkpoint's cut. Replay would change them again, so they are
/// kept out of the map until the checkpoint has frozen the map.
#[derive(Default)]
pub(super) struct Deferred {
    pub is_on: bool,
    /// Encoded, by span.
    spans: Vec<(Span, Vec<u8>)>,
}

impl Deferred {
    fn position(&self, span: Span) -> core::result::Result<usize, usize> {
        self.spans.binary_search_by_key(&span, |(span, _)| *span)
    }

    fn put(&mut self, span: Span, value: Vec<u8>) -> Result<()> {
        match self.position(span) {
            Ok(index) => self.spans[index].1 = value,
            Err(index) => self.spans.insert(index, (span, value))?,
        }
        Ok(())
    }
}

fn positions(address: Address, blocks: u64) -> Range<usize> {
    address.index() as usize..(address.index() + blocks) as usize
}

fn share(counts: &mut [u32]) -> Result<()> {
    for count in counts {
        // All the references, with the first, must fit the type too.
        *count = count.checked_add(2).ok_or(Error::TooManyLinks)? - 1;
    }
    Ok(())
}

/// Drops references to the blocks from `next` on, and adds those that have none left to `deaths`.
fn unshare(
    counts: &mut [u32],
    mut next: Address,
    references: u32,
    deaths: &mut Vec<Entry>,
) -> Result<()> {
    for alike in counts.chunk_by_mut(|left, right| left == right) {
        if alike[0] < references {
            deaths.push(Entry { address: next, blocks: alike.len() as u16, born: false })?;
        }
        alike.fill(alike[0].saturating_sub(references));
        next = next.plus(alike.len() as u64);
    }
    Ok(())
}

impl Map {
    /// Passes the shares of `span`, if it has any, to `decode`.
    pub fn shares<T>(
        &self,
        loader: &Loader<'_>,
        span: Span,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let Ok(index) = self.deferred.position(span) else {
            return self.tree.get(&loader.catalog_nodes(), &MapKey::Shares(span).encode(), decode);
        };
        let value = &self.deferred.spans[index].1;
        (!value.is_empty()).then(|| decode(value)).transpose()
    }
}

impl Space {
    /// Finds out whether any block has several references. No change is under way.
    pub(super) fn look_for_shares(&self) {
        let (map, loader) = (self.map.read(), self.blocking());
        let (nodes, key) = (loader.catalog_nodes(), MapKey::Shares(Span(0)).encode());
        let first = map.tree.first(&nodes, &key, MapKey::KIND_PREFIX, |_, _| Ok(()));
        self.may_have_shares.store(first != Ok(None) || !map.deferred.spans.is_empty(), SeqCst);
    }
    /// Stops deferring, and puts the deferred counts into the map.
    pub(super) fn store_deferred(&self) -> Result<()> {
        let store_one = |loader: &Loader<'_>| {
            let mut map = self.map.write();
            map.deferred.is_on = false;
            let Some((span, value)) = map.deferred.spans.pop() else { return Ok(false) };
            let stored = map.edit(loader, |edit| edit.put_shares(span, &value));
            stored
                .map(|()| true)
                .or_else(|error| map.deferred.spans.push((span, value)).and(Err(error)))
        };
        while self.loading(store_one)? {}
        Ok(())
    }
}

impl Loader<'_> {
    #[inline(never)]
    pub(super) fn note_with_shares(&self, events: &[Event]) -> Result<()> {
        let mut map = self.map.write();
        self.may_have_shares.store(true, SeqCst);
        let (mut changed, mut entries) = (Deferred::default(), Vec::new());
        for event in events {
            let (Event::Share { address, blocks } | Event::Release { address, blocks, .. }) =
                *event
            else {
                event.entry().map_or(Ok(()), |entry| entries.push(entry))?;
                continue;
            };
            let (span, position) = (address.span(), changed.position(address.span()));
            let old = match position.map(|index| &changed.spans[index].1) {
                Ok(value) => (!value.is_empty()).then(|| Shares::decode(value)).transpose()?,
                Err(_) => map.shares(self, span, Shares::decode)?,
            };
            let mut shares = old.map_or_else(Shares::none, Ok)?;
            let counts = &mut shares.counts_mut()[positions(address, blocks.into())];
            match *event {
                Event::Release { references, .. } => {
                    unshare(counts, address, references, &mut entries)?
                }
                _ => map.view(self).locate(address).and_then(|_| share(counts))?,
            }
            changed.put(span, shares.encode()?)?;
        }

        let is_deferred = |(span, _): &(Span, _)| map.deferred.position(*span).is_ok();
        if !map.deferred.is_on && !changed.spans.iter().any(is_deferred) {
            return map.edit(self, |edit| {
                changed.spans.iter().try_for_each(|(span, value)| edit.put_shares(*span, value))?;
                self.enter(entries.iter().copied())
            });
        }
        map.deferred.spans.reserve(changed.spans.len())?;
        self.enter(entries.iter().copied())?;
        changed.spans.into_iter().try_for_each(|(span, value)| map.deferred.put(span, value))
    }

    /// How many references the block at `address` has, and how many of the `blocks` from there,
    /// which are at least one and lie in one span, have as many.
    pub fn references(&self, address: Address, blocks: u64) -> Result<(u64, u64)> {
        self.first_alike(address, blocks, |extra| u64::from(extra) + 1)
    }

    /// Whether the block at `address` has several references, and for how many of the `blocks`
    /// from there, which are at least one and lie in one span, the answer is the same.
    pub fn is_shared(&self, address: Address, blocks: u64) -> Result<(bool, u64)> {
        self.first_alike(address, blocks, |extra| extra > 0)
    }

    /// `judge` of the first block's count, and how many blocks in a row have the same result.
    fn first_alike<T: PartialEq>(
        &self,
        address: Address,
        blocks: u64,
        judge: impl Fn(u32) -> T,
    ) -> Result<(T, u64)> {
        let look = || self.map.read().shares(self, address.span(), Shares::decode);
        let shares = if self.may_have_shares.load(SeqCst) { look()? } else { None };
        let Some(shares) = shares else { return Ok((judge(0), blocks)) };
        let counts = &shares.counts()[positions(address, blocks)];
        let first = judge(counts.first().copied().unwrap_or(0));
        let alike = counts.iter().take_while(|&&count| judge(count) == first).count();
        Ok((first, alike as u64))
    }
}
