// SPDX-License-Identifier: GPL-2.0

//! The counts of references that reflinks add to blocks.

use super::{verify, Encoded, Reader, Sink, SEGMENT_BLOCKS};
use crate::core::sys::Vec;
use crate::core::Result;

/// The value under [`super::MapKey::Shares`]: for each address of a span, its references beyond
/// the first. What a clone has in common with its origin is one reference, not two.
pub struct Shares(Vec<u32>);

impl Shares {
    /// No address has more than one reference.
    pub fn none() -> Result<Self> {
        let mut counts = Vec::with_capacity(SEGMENT_BLOCKS as usize)?;
        (0..SEGMENT_BLOCKS).try_for_each(|_| counts.push(0))?;
        Ok(Self(counts))
    }

    /// The counts, by position in the span.
    pub fn counts(&self) -> &[u32] {
        &self.0
    }

    /// The same, to change.
    pub fn counts_mut(&mut self) -> &mut [u32] {
        &mut self.0
    }

    /// The stored form. It is empty if all counts are 0, and then there is no item.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let end = self.0.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
        let mut value = Vec::new();
        for alike in self.0[..end].chunk_by(|left, right| left == right) {
            let mut pair = Encoded::<8>::new();
            pair.number(alike.len() as u64);
            pair.number(alike[0].into());
            value.extend_from_slice(&pair)?;
        }
        Ok(value)
    }

    /// Decodes and verifies the stored form.
    pub fn decode(value: &[u8]) -> Result<Self> {
        let (mut shares, mut reader) = (Self::none()?, Reader::new(value));
        let (mut start, mut count) = (0, 0);
        while reader.remaining() > 0 {
            let end = start + usize::from(reader.number::<u16>()?);
            count = reader.number()?;
            verify(start < end && end <= shares.0.len(), "shares do not fit their span")?;
            shares.0[start..end].fill(count);
            start = end;
        }
        verify(count > 0, "shares end with no count")?;
        Ok(shares)
    }
}
