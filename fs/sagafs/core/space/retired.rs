// SPDX-License-Identifier: GPL-2.0

//! Retiring segments that have bad media, and giving them back once they work again.

use super::{Space, Upkeep};
use crate::core::format::{verify, Segment, SegmentId, SegmentState, SEGMENT_BLOCKS};
use crate::core::sys::{self, Buffer, Severity, Vec, Write};
use crate::core::{Error, Result};

/// Checkpoints wait while segments are tried, so a step tries no more than this.
const STEP_SEGMENTS: usize = 16;
const BLOCKS: core::ops::Range<usize> = 0..SEGMENT_BLOCKS as usize;

/// A position in the queue of retired segments: live blocks, stamp and segment. Zeros start it.
pub type RetiredCursor = [u64; 3];

impl Space {
    /// Retires the segment `id`, in which I/O has failed, if its media is bad and the limit allows.
    /// The segment must be in the map, and keeps its live blocks. Returns whether it is retired.
    pub(super) fn retire_if_bad(&self, id: SegmentId) -> Result<bool> {
        self.edit(|edit| {
            let retires = self.volume.troubles.is_bad_media(id)
                && edit.counts.totals.retired < self.retired_max();
            if retires {
                let segment = edit.view().used_segment(id)?;
                let kept = if segment.live > 0 { segment } else { Segment::FREE };
                edit.set_segment(id, Segment { state: SegmentState::Retired, ..kept })?;
            }
            Ok(retires)
        })
    }

    /// Retires a clean segment that failed a probe, if it may be. The caller has pinned it.
    pub(super) fn retire_if_free(&self, id: SegmentId) -> Result<()> {
        if self.view(|view| view.segment(id))?.is_some() && self.retire_if_bad(id)? {
            self.volume.say(Severity::Warning, format_args!("segment {} is retired", id.0));
        }
        Ok(())
    }

    /// Retires an empty segment to which a write failed, or else frees it.
    pub(super) fn give_up(&self, id: SegmentId) -> Result<()> {
        let live = self.view(|view| view.used_segment(id))?.live;
        verify(live == 0, "a retiring segment is not empty")?;
        match self.retire_if_bad(id)? {
            true => self.volume.say(Severity::Warning, format_args!("segment {} is retired", id.0)),
            false => self.edit(|edit| edit.release(id))?,
        }
        self.volume.staging.mark_moved(id);
        Ok(())
    }

    /// The next retired segments from `cursor` on, for one step.
    pub fn retired_from(&self, cursor: RetiredCursor) -> Result<Vec<(SegmentId, Segment)>> {
        let [live, stamp, id] = cursor;
        let from = (Segment { state: SegmentState::Retired, live, stamp }, SegmentId(id));
        self.view(|view| {
            let mut found = Vec::new();
            let add = &mut |id, it| found.push((id, it)).map(|()| found.len() < STEP_SEGMENTS);
            view.queue_from(from, add).map(|()| found)
        })
    }

    /// Gives a retired segment back if its live blocks can be read, or if it has none and holds what
    /// is written to it. The caller has taken a checkpoint since it got `upkeep`, so nothing durable
    /// points into an empty one.
    pub fn try_again(&self, _upkeep: &mut Upkeep, id: SegmentId, segment: Segment) -> Result<()> {
        let works = if segment.live > 0 {
            self.read_live(&self.view(|view| view.residents(id))?).map(drop)
        } else {
            self.write_and_compare(id, &mut Buffer::zeroed(BLOCKS.end)?)
        };
        match works {
            Err(Error::ReadFailed(_) | Error::WriteFailed(_) | Error::Busy) => return Ok(()),
            works => works?,
        }
        self.volume.troubles.forget(id);
        let closed = Segment { state: SegmentState::Closed, ..segment };
        self.edit(|edit| edit.set_live(id, closed, segment.live))?;
        self.volume.say(Severity::Info, format_args!("segment {} works again", id.0));
        Ok(())
    }

    fn write_and_compare(&self, id: SegmentId, buffer: &mut Buffer) -> Result<()> {
        self.volume.forget_moved();
        if self.volume.is_pinned(id) || self.volume.staging.shadows(id) {
            return Err(Error::Busy);
        }
        let (place, pattern) = (id.place(0), sys::random().to_le_bytes());
        buffer.chunks_exact_mut(pattern.len()).for_each(|word| word.copy_from_slice(&pattern));
        let mut write = [Write::new(place, buffer, BLOCKS)];
        self.volume.write_quietly(&mut write)?;
        write[0].result()?;
        buffer.fill(0);
        self.volume.read_quietly(place, buffer, BLOCKS)?;
        let holds = buffer.chunks_exact(pattern.len()).all(|word| word == pattern);
        holds.then_some(()).ok_or(Error::write_failed(place, sys::Fault::Media))
    }
}
