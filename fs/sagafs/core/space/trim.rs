// SPDX-License-Identifier: GPL-2.0

//! Discarding the clean segments, for fstrim.

use super::allocator::CleanWalk;
use super::Space;
use crate::core::format::{SegmentId, SEGMENT_BLOCKS};
use crate::core::sys::sort_by_key;
use crate::core::Result;
use core::ops::Range;

/// The most segments that one step discards.
const STEP_SEGMENTS: u64 = 256;

/// How far a trim has come.
pub struct Trim {
    wanted: Range<u64>,
    walk: CleanWalk,
    /// How many segments the device has discarded so far.
    pub segments: u64,
}

impl Trim {
    /// A trim of the whole segments within the given blocks of the device.
    pub fn new(blocks: Range<u64>) -> Self {
        let wanted = blocks.start.div_ceil(SEGMENT_BLOCKS)..blocks.end / SEGMENT_BLOCKS;
        Self { walk: CleanWalk::new(wanted.clone()), wanted, segments: 0 }
    }

    /// Goes back to the start, and counts anew.
    pub fn restart(&mut self) {
        (self.walk, self.segments) = (CleanWalk::new(self.wanted.clone()), 0);
    }
}

impl Space {
    /// Discards some clean segments, with no lock held. Returns whether the trim is finished.
    pub fn trim_some(&self, trim: &mut Trim) -> Result<bool> {
        // Writers go on in the other clean segments.
        let most = (self.usage.clean.get() / 4).clamp(1, STEP_SEGMENTS);
        let mut pins = self.pin_clean(&mut trim.walk, most as usize)?;
        sort_by_key(&mut pins, |pin| pin.segment());
        for stretch in pins.chunk_by(|low, high| SegmentId(low.segment().0 + 1) == high.segment()) {
            let segments = stretch.len() as u64;
            self.volume.discard(stretch[0].segment(), segments)?;
            trim.segments += segments;
        }
        Ok(trim.walk.is_done())
    }
}
