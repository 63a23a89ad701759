// SPDX-License-Identifier: GPL-2.0

//! Taking into the map the segments that were opened after the last checkpoint, as replay finds them.

use super::map::Edit;
use super::Space;
use crate::core::format::{verify, Attach, Segment, SegmentId, SegmentState, Span, Superblock};
use crate::core::format::{COUNTER_MAX, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use crate::core::{Error, Result};

/// The most unused segments that an undamaged log skips between two checkpoints: 64 GiB.
const SKIPPED_SEGMENTS_MAX: u64 = 1 << 16;

impl Space {
    /// Makes the map agree with `attach`, which a commit after `checkpoint` holds.
    pub fn adopt(&self, attach: &Attach<'_>, checkpoint: &Superblock) -> Result<()> {
        self.edit(|edit| edit.adopt(attach, checkpoint))
    }
}

impl Edit<'_> {
    /// Opens the segment that `attach` wrote to, if that happened after the checkpoint.
    fn adopt(&mut self, attach: &Attach<'_>, checkpoint: &Superblock) -> Result<()> {
        let (id, span) = (attach.place.segment(), attach.address.span());
        if self.view().run_from(span.address(0))?.is_none() {
            let new = span >= checkpoint.totals.next_span
                && span.0 < COUNTER_MAX / SEGMENT_BLOCKS / 2 - 1;
            verify(new, "a commit reuses an address")?;
            self.touch_through(id, checkpoint)?;
            let free = self.view().used_segment(id)?.state == SegmentState::Free;
            verify(free, "a commit writes to a segment that is in use")?;
            self.open(id, span, true)?;
            let next_span = &mut self.counts.totals.next_span;
            *next_span = Span(span.0 + 1).max(*next_span);
        }
        let (place, in_a_row) = self.view().locate(attach.address)?;
        verify(
            place == attach.place && in_a_row >= attach.blocks(),
            "a commit disagrees with the map",
        )
    }

    /// Makes the unused segments up to `id` free.
    fn touch_through(&mut self, id: SegmentId, checkpoint: &Superblock) -> Result<()> {
        let near = id.0 < checkpoint.totals.untouched.0 + SKIPPED_SEGMENTS_MAX;
        verify(near && !SUPERBLOCK_SEGMENTS.contains(&id), "a commit writes out of bounds")?;
        while self.counts.totals.untouched <= id {
            let skipped = self.touch().ok_or(Error::Corrupt("a commit writes out of bounds"))?;
            self.set_segment(skipped, Segment::FREE)?;
        }
        Ok(())
    }
}
