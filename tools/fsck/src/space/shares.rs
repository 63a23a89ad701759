// SPDX-License-Identifier: GPL-2.0

//! Counting the references to blocks of data, and comparing that with the map's counts.
//!
//! A block's first reference is its bit among those that are kept, so these tables are empty in a
//! sound aggregate without reflinks.

use super::Space;
use crate::counts::{Counts, Tally};
use crate::MapFault;
use sagafs_core::format::{Bitmap, Shares, Span, SEGMENT_BLOCKS};
use sagafs_core::{Error, Result};
use std::collections::BTreeSet;
use std::ops::Range;

/// The counts, by span.
#[derive(Default)]
pub struct Sharing {
    /// The references beyond the first, as the map has them.
    stated: Tally<Span>,
    /// The spans whose item makes no sense.
    malformed: BTreeSet<Span>,
    /// The references beyond the first, as a repair leaves them.
    further: Tally<Span>,
    /// References that the repair removes. The map is right to count them.
    cut: Tally<Span>,
    /// References that passed for an origin's, and become an heir's. The map need not count them.
    adopted: Tally<Span>,
}

impl Sharing {
    /// Takes in an item of the map.
    pub fn state(&mut self, span: Span, value: &[u8]) {
        let Ok(shares) = Shares::decode(value) else {
            self.malformed.insert(span);
            return;
        };
        let mut first = 0;
        for alike in shares.counts().chunk_by(|left, right| left == right) {
            let end = first + alike.len() as u64;
            self.stated.add(span, &Counts::of(Bitmap::of(first..end), alike[0].into()));
            first = end;
        }
    }

    /// The items that a new map needs.
    pub fn items(&self) -> impl Iterator<Item = Result<(Span, Shares)>> + '_ {
        self.further.iter().map(|(span, counts)| {
            let mut shares = Shares::none()?;
            for (Range { start, end }, count) in counts.stretches() {
                let count = u32::try_from(count).map_err(|_| Error::TooManyLinks)?;
                shares.counts_mut()[start as usize..end as usize].fill(count);
            }
            Ok((span, shares))
        })
    }
}

impl Space {
    /// Notes a reference of a fileset's own to each of `blocks`, which are stored and are no node's.
    pub fn keep_data(&mut self, span: Span, blocks: Bitmap, adopted: bool) {
        let again = blocks & self.select(span.address(0), SEGMENT_BLOCKS, |at| at.kept);
        self.sharing.further.add(span, &Counts::of(again, 1));
        self.sharing.adopted.add(span, &Counts::of(blocks, adopted.into()));
        self.refer(span, blocks, blocks);
    }

    /// Notes a reference of a fileset's own to each of `blocks`, which will not stay.
    pub fn cut_data(&mut self, span: Span, blocks: Bitmap) {
        self.sharing.cut.add(span, &Counts::of(blocks, 1));
    }

    /// Compares the counts with the references, once all are known.
    pub(super) fn check_shares(&self) -> Vec<MapFault> {
        let Sharing { stated, malformed, further, .. } = &self.sharing;
        let mut faults: Vec<_> = malformed.iter().copied().map(MapFault::MalformedShares).collect();
        // Of a map with parts missing, the counts may be missing too.
        if self.whole {
            let spans = stated.keys_from(Span(0)).chain(further.keys_from(Span(0)));
            let differs = |&span: &Span| stated.get(span) != further.get(span);
            for &span in spans.filter(differs).collect::<BTreeSet<_>>().difference(malformed) {
                faults.extend(self.wrong_counts(span));
            }
        }
        faults
    }

    fn wrong_counts(&self, span: Span) -> Vec<MapFault> {
        let Sharing { stated, further, cut, adopted, .. } = &self.sharing;
        let [stated, further, cut, adopted] =
            [stated, further, cut, adopted].map(|it| it.get(span));
        let data =
            self.select(span.address(0), SEGMENT_BLOCKS, |at| at.kept) & !self.nodes_in(span);
        let (kept, one) = (further.plus(&Counts::of(data, 1)), Counts::of(Bitmap::FULL, 1));
        let (least, most) = (kept.minus(&adopted).minus(&one), kept.plus(&cut).minus(&one));
        let wrong = least.minus(&stated).present() | stated.minus(&most).present();
        if wrong == Bitmap::EMPTY {
            return Vec::new();
        } else if stated.present() == Bitmap::EMPTY {
            return vec![MapFault::MissingShares(span)];
        } else if most.present() == Bitmap::EMPTY {
            return vec![MapFault::StrayShares(span)];
        }
        let each = wrong.positions().map(|index| (index, (stated.at(index) + 1, kept.at(index))));
        let each: Vec<_> = each.collect();
        let fault = |alike: &[(u64, (u64, u64))]| {
            let (first, (stated, found)) = (span.address(alike[0].0), alike[0].1);
            MapFault::ReferenceCount { first, blocks: alike.len() as u64, stated, found }
        };
        each.chunk_by(|left, right| (left.0 + 1, left.1) == *right).map(fault).collect()
    }
}
