//! One bit for each address of a span.

use super::{verify, Reader, Sink, SEGMENT_BLOCKS};
use crate::core::Result;
use core::ops::{BitAnd, BitOr, Not, Range};

const WORDS: usize = SEGMENT_BLOCKS as usize / 64;

const BYTES: usize = WORDS * 8;

/// The first byte of a stored bitmap is one of these, or else the length of a list of positions.
const ALL: u8 = 0;
const BITS: u8 = BYTES as u8;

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
        let mut left = self;
        core::iter::from_fn(move || {
            let index = left.first()?;
            left.0[index as usize / 64] ^= 1 << (index % 64);
            Some(index)
        })
    }

    fn has(self, index: u64) -> bool {
        (self.0[index as usize / 64] >> (index % 64)) & 1 == 1
    }

    fn set(&mut self, index: u64) {
        self.0[index as usize / 64] |= 1 << (index % 64);
    }

    fn encode_bits(self, length: usize, sink: &mut impl Sink) {
        self.0
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .take(length)
            .for_each(|byte| sink.u8(byte));
    }

    /// `bytes` are at most [`BYTES`].
    fn from_bits(bytes: &[u8]) -> Self {
        let mut bitmap = Self::EMPTY;
        for (index, &byte) in bytes.iter().enumerate() {
            bitmap.0[index / 8] |= u64::from(byte) << (index % 8 * 8);
        }
        bitmap
    }

    /// Encodes a set that is not empty. The older a run, the fewer blocks it has left.
    pub(super) fn encode(self, sink: &mut impl Sink) {
        if self == Self::FULL {
            sink.u8(ALL);
        } else if self.count() < BITS.into() {
            sink.u8(self.count() as u8);
            self.positions().for_each(|index| sink.u8(index as u8));
        } else {
            sink.u8(BITS);
            self.encode_bits(BYTES, sink);
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        match reader.u8()? {
            ALL => Ok(Self::FULL),
            BITS => reader.raw(BYTES).map(Self::from_bits),
            length => {
                let list = reader.raw(length.into())?;
                verify(length < BITS && list.is_sorted_by(|a, b| a < b), "a bitmap is malformed")?;
                let mut bitmap = Self::EMPTY;
                list.iter().for_each(|&index| bitmap.set(index.into()));
                Ok(bitmap)
            }
        }
    }

    /// Encodes a subset of `whole` as one bit for each of its positions, or as nothing if it is all.
    pub(super) fn encode_within(self, whole: Self, sink: &mut impl Sink) {
        if self == whole {
            return;
        }
        let mut packed = self;
        if whole != Self::FULL {
            packed = Self::EMPTY;
            let ranks = whole.positions().zip(0..).filter(|&(index, _)| self.has(index));
            ranks.for_each(|(_, rank)| packed.set(rank));
        }
        packed.encode_bits(whole.count().div_ceil(8) as usize, sink);
    }

    pub(super) fn decode_within(whole: Self, bytes: &[u8]) -> Result<Self> {
        if bytes.is_empty() {
            return Ok(whole);
        }
        verify(bytes.len() as u64 == whole.count().div_ceil(8), "a bitmap has a bad length")?;
        let packed = Self::from_bits(bytes);
        verify(packed.last() < Some(whole.count()), "a run has live blocks that are not stored")?;
        if whole == Self::FULL {
            return Ok(packed);
        }
        let mut subset = Self::EMPTY;
        let present = whole.positions().zip(0..).filter(|&(_, rank)| packed.has(rank));
        present.for_each(|(index, _)| subset.set(index));
        Ok(subset)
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
