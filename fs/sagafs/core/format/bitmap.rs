//! One bit for each address of a span.

use super::{verify, Reader, Sink, SEGMENT_BLOCKS};
use crate::core::Result;
use core::ops::{BitAnd, BitOr, Not, Range};

const WORDS: usize = SEGMENT_BLOCKS as usize / 64;

/// How a word is stored, in two bits of the leading byte.
const ALL_CLEAR: u8 = 0;
const ALL_SET: u8 = 1;
const LITERAL: u8 = 2;

/// A set of positions in a span.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bitmap([u64; WORDS]);

impl Bitmap {
    /// No position.
    pub const EMPTY: Self = Self([0; WORDS]);
    /// Every position.
    pub const FULL: Self = Self([u64::MAX; WORDS]);

    /// The positions below `end`.
    pub fn below(end: u64) -> Self {
        Self(core::array::from_fn(|word| match end.saturating_sub(word as u64 * 64) {
            bits @ 0..64 => (1 << bits) - 1,
            _ => u64::MAX,
        }))
    }

    /// The positions in `range`.
    pub fn of(range: Range<u64>) -> Self {
        Self::below(range.end) & !Self::below(range.start)
    }

    /// How many positions are in the set.
    pub fn count(self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// How many positions in the set are below `index`.
    pub fn rank(self, index: u64) -> u64 {
        (self & Self::below(index)).count()
    }

    /// The lowest position.
    pub fn first(self) -> Option<u64> {
        let word = self.0.iter().position(|&word| word != 0)?;
        Some(word as u64 * 64 + u64::from(self.0[word].trailing_zeros()))
    }

    /// The highest position.
    pub fn last(self) -> Option<u64> {
        let word = self.0.iter().rposition(|&word| word != 0)?;
        Some(word as u64 * 64 + u64::from(self.0[word].checked_ilog2()?))
    }

    /// How many positions in a row, from `index` on, are in the set.
    pub fn streak(self, index: u64) -> u64 {
        (!self & !Self::below(index)).first().unwrap_or(SEGMENT_BLOCKS).saturating_sub(index)
    }

    /// The lowest `count` positions of the set.
    pub fn lowest(self, count: u64) -> Self {
        self & Self::below(self.positions().nth(count as usize).unwrap_or(SEGMENT_BLOCKS))
    }

    /// The positions, rising.
    pub fn positions(self) -> impl Iterator<Item = u64> {
        (0..SEGMENT_BLOCKS)
            .filter(move |index| (self.0[*index as usize / 64] >> (index % 64)) & 1 == 1)
    }

    pub(super) fn encode(self, sink: &mut impl Sink) {
        let form = |word| match word {
            0 => ALL_CLEAR,
            u64::MAX => ALL_SET,
            _ => LITERAL,
        };
        sink.u8(self.0.iter().rev().fold(0, |forms, &word| (forms << 2) | form(word)));
        self.0.iter().filter(|&&word| form(word) == LITERAL).for_each(|&word| sink.u64(word));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let forms = reader.u8()?;
        let mut bitmap = Self::EMPTY;
        for (index, word) in bitmap.0.iter_mut().enumerate() {
            let form = (forms >> (2 * index)) & 3;
            verify(form <= LITERAL, "a bitmap word has an unknown form")?;
            *word = match form {
                ALL_CLEAR => 0,
                ALL_SET => u64::MAX,
                _ => reader.u64()?,
            };
        }
        Ok(bitmap)
    }
}

impl BitAnd for Bitmap {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(core::array::from_fn(|word| self.0[word] & other.0[word]))
    }
}

impl BitOr for Bitmap {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(core::array::from_fn(|word| self.0[word] | other.0[word]))
    }
}

impl Not for Bitmap {
    type Output = Self;
    fn not(self) -> Self {
        Self(self.0.map(|word| !word))
    }
}
