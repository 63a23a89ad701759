// SPDX-License-Identifier: GPL-2.0

//! A count for each address of a span, as one bitmap for each binary digit. So counts of one take
//! no more room than a set, and a million references to a block take twenty times that.

use sagafs_core::format::Bitmap;
use std::collections::BTreeMap;
use std::ops::Range;

/// The counts of one span, the lowest digit first. The highest is never empty.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Counts(Vec<Bitmap>);

fn xor(left: Bitmap, right: Bitmap) -> Bitmap {
    (left | right) & !(left & right)
}

impl Counts {
    /// `count` for each position in `set`.
    pub fn of(set: Bitmap, count: u64) -> Self {
        let digit = |place| if (count >> place) & 1 == 1 { set } else { Bitmap::EMPTY };
        Self::trimmed((0..u64::BITS - count.leading_zeros()).map(digit).collect())
    }

    fn trimmed(mut digits: Vec<Bitmap>) -> Self {
        while digits.pop_if(|digit| *digit == Bitmap::EMPTY).is_some() {}
        Self(digits)
    }

    fn digit(&self, place: usize) -> Bitmap {
        self.0.get(place).copied().unwrap_or_default()
    }

    /// The positions whose count is not 0.
    pub fn present(&self) -> Bitmap {
        self.0.iter().fold(Bitmap::EMPTY, |all, &digit| all | digit)
    }

    pub fn at(&self, index: u64) -> u64 {
        let shift_in = |count: u64, digit: &Bitmap| {
            count.saturating_mul(2).saturating_add(digit.streak(index).min(1))
        };
        self.0.iter().rev().fold(0, shift_in)
    }

    pub fn plus(&self, other: &Self) -> Self {
        let mut carry = Bitmap::EMPTY;
        let digits = (0..=self.0.len().max(other.0.len())).map(|place| {
            let (left, right) = (self.digit(place), other.digit(place));
            let sum = xor(xor(left, right), carry);
            carry = (left & right) | (carry & (left | right));
            sum
        });
        Self::trimmed(digits.collect())
    }

    /// Where `other` has more, the result is 0.
    pub fn minus(&self, other: &Self) -> Self {
        let mut borrow = Bitmap::EMPTY;
        let digits = (0..self.0.len().max(other.0.len())).map(|place| {
            let (left, right) = (self.digit(place), other.digit(place));
            let difference = xor(xor(left, right), borrow);
            borrow = (right & borrow) | (!left & (right | borrow));
            difference
        });
        let digits: Vec<_> = digits.collect();
        Self::trimmed(digits.into_iter().map(|digit| digit & !borrow).collect())
    }

    /// The stretches of positions in a row that have one count, other than 0.
    pub fn stretches(&self) -> impl Iterator<Item = (Range<u64>, u64)> + '_ {
        let mut left = self.present();
        std::iter::from_fn(move || {
            let first = left.first()?;
            let alike = |&digit: &Bitmap| digit.streak(first).max((!digit).streak(first));
            let end = first + self.0.iter().map(alike).min()?;
            left = left & !Bitmap::below(end);
            Some((first..end, self.at(first)))
        })
    }
}

/// [`Counts`] by key. It stores no empty bitmap, so equal tallies compare equal.
#[derive(Clone, PartialEq, Eq)]
pub struct Tally<K>(BTreeMap<(K, u8), Bitmap>);

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Copy + Ord> Tally<K> {
    pub fn get(&self, key: K) -> Counts {
        let mut digits = Vec::new();
        for (&(_, place), &digit) in self.0.range((key, 0)..=(key, u8::MAX)) {
            digits.resize(place.into(), Bitmap::EMPTY);
            digits.push(digit);
        }
        Counts(digits)
    }

    pub fn add(&mut self, key: K, more: &Counts) {
        if more.0.is_empty() {
            return;
        }
        // A sum has no fewer digits than its terms.
        for (place, digit) in (0..).zip(self.get(key).plus(more).0) {
            match digit {
                Bitmap::EMPTY => self.0.remove(&(key, place)),
                _ => self.0.insert((key, place), digit),
            };
        }
    }

    /// The keys that have counts, from `first` on.
    pub fn keys_from(&self, first: K) -> impl Iterator<Item = K> + '_ {
        let mut last = None;
        let all = self.0.range((first, 0)..).map(|(&(key, _), _)| key);
        all.filter(move |&key| last.replace(key) != Some(key))
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, Counts)> + '_ {
        let first = self.0.keys().next();
        first.into_iter().flat_map(|&(key, _)| self.keys_from(key)).map(|key| (key, self.get(key)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use sagafs_core::format::SEGMENT_BLOCKS;

    #[test]
    fn counts_agree_with_plain_numbers() {
        let mut random = fastrand::Rng::with_seed(0);
        let (mut counts, mut plain) = (Counts::default(), [0u64; SEGMENT_BLOCKS as usize]);
        for _ in 0..2000 {
            let first = random.u64(..SEGMENT_BLOCKS);
            let end = random.u64(first..=SEGMENT_BLOCKS);
            let bits = random.u32(..20);
            let (count, adds) = (random.u64(..=1 << bits), random.bool());
            let term = Counts::of(Bitmap::of(first..end), count);
            counts = if adds { counts.plus(&term) } else { counts.minus(&term) };
            for old in &mut plain[first as usize..end as usize] {
                *old = if adds { *old + count } else { old.saturating_sub(count) };
            }

            let (mut tally, mut listed) = (Tally::default(), [0; SEGMENT_BLOCKS as usize]);
            for (range, count) in counts.stretches() {
                listed[range.start as usize..range.end as usize].fill(count);
                tally.add((), &Counts::of(Bitmap::of(range), count));
            }
            assert_eq!(listed, plain);
            assert!(tally.get(()) == counts);
        }
    }
}
