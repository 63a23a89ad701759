// SPDX-License-Identifier: GPL-2.0

//! The clean segments: which is used next, and borrowing some for I/O without the map's lock.

use super::map::Edit;
use super::{Loader, Space};
use crate::core::format::{verify, Segment, SegmentId, SUPERBLOCK_SEGMENTS};
use crate::core::sys::Vec;
use crate::core::volume::Pin;
use crate::core::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

/// The position of a walk through the clean segments, which leaves out the spares.
pub(super) struct CleanWalk {
    /// The segments to visit. After the queue, the start moves past each never-used one visited.
    wanted: Range<u64>,
    /// The next entry in the queue of free segments, until the queue is done.
    next_free: Option<(Segment, SegmentId)>,
}

impl CleanWalk {
    /// How many entries of the queue one step looks at, under the map's lock.
    const STEP_ENTRIES: usize = 1024;

    pub fn new(wanted: Range<u64>) -> Self {
        Self { wanted, next_free: Some((Segment::FREE, SegmentId(0))) }
    }

    pub fn is_done(&self) -> bool {
        self.next_free.is_none() && self.wanted.is_empty()
    }
}

impl Space {
    /// The next clean segments of `walk`, at most `most`, and perhaps none before it is done. Nobody
    /// writes to one while its pin exists.
    pub(super) fn pin_clean(&self, walk: &mut CleanWalk, most: usize) -> Result<Vec<Pin>> {
        self.loading(|loader| loader.pin_step(walk, most))
    }
}

impl Loader<'_> {
    fn pin_step(&self, walk: &mut CleanWalk, most: usize) -> Result<Vec<Pin>> {
        let mut pins = Vec::with_capacity(most)?;
        // A segment is only allocated under the map's lock. Taking it for writing makes two walks
        // see each other's pins.
        let map = self.map.write();
        let totals = map.counts.totals;
        let mut pin = |id: SegmentId| {
            if id.0 < totals.segments
                && !SUPERBLOCK_SEGMENTS.contains(&id)
                && !self.volume.is_pinned(id)
            {
                pins.push(self.volume.pin(id))?;
            }
            Ok::<_, Error>(pins.len() < most)
        };
        if let Some(from) = walk.next_free {
            let (mut next, mut seen, mut goes_on) = (None, 0, true);
            map.view(self).queue_from(from, &mut |id, segment| {
                if segment.stamp > map.durable.0 {
                    return Ok(false);
                }
                if !goes_on || seen == CleanWalk::STEP_ENTRIES {
                    next = Some((segment, id));
                    return Ok(false);
                }
                goes_on = !walk.wanted.contains(&id.0) || pin(id)?;
                seen += 1;
                Ok(true)
            })?;
            walk.next_free = next;
        } else {
            let start = walk.wanted.start.max(totals.untouched.0);
            walk.wanted = start..walk.wanted.end.min(totals.segments);
            walk.wanted.by_ref().take(most).try_for_each(|id| pin(SegmentId(id)).map(drop))?;
        }
        Ok(pins)
    }
}

impl Edit<'_> {
    /// Picks a clean segment. The caller gives it a state.
    pub fn take_segment(&mut self) -> Result<SegmentId> {
        let mut any_pinned = false;
        if self.space.volume.is_full() {
            if let Some(spare) = self.first_free(Segment::SPARE, true, &mut any_pinned)? {
                return Ok(spare);
            }
        }
        let mut found = self.take_unless_spare(&mut any_pinned)?;
        for from in [Segment::SPARE, Segment::FREE] {
            if found.is_none() {
                found = self.first_free(from, true, &mut any_pinned)?;
            }
        }
        if found.is_none() && any_pinned {
            self.space.refusals_for_reads.fetch_add(1, SeqCst);
        }
        found.ok_or(Error::NoSpace)
    }

    /// Picks a clean segment that is no spare, and has not failed lately. Used segments come first,
    /// which keeps an image sparse.
    pub fn take_unless_spare(&mut self, any_pinned: &mut bool) -> Result<Option<SegmentId>> {
        if let Some(id) = self.first_free(Segment::FREE, false, any_pinned)? {
            return Ok(Some(id));
        }
        while let Some(id) = self.touch() {
            let is_pinned = self.space.volume.is_pinned(id);
            if !is_pinned && !self.space.volume.troubles.avoids(id) {
                return Ok(Some(id));
            }
            *any_pinned |= is_pinned;
            self.set_segment(id, Segment::FREE)?;
        }
        Ok(None)
    }

    /// The first free segment that can be written now, among the spares if `from` is one, and else
    /// among the others.
    fn first_free(
        &self,
        from: Segment,
        takes_avoided: bool,
        any_pinned: &mut bool,
    ) -> Result<Option<SegmentId>> {
        let (space, mut found) = (self.space, None);
        // A segment whose write failed counts as clean again, and only a read may keep it from use.
        space.volume.forget_moved();
        self.view().queue_from((from, SegmentId(0)), &mut |id, segment| {
            if segment.stamp > self.durable.0.max(from.stamp) {
                return Ok(false);
            }
            let is_pinned = space.volume.is_pinned(id);
            *any_pinned |= is_pinned;
            let is_avoided = !takes_avoided && space.volume.troubles.avoids(id);
            found = (!is_pinned && !is_avoided && !space.volume.staging.shadows(id))
                .then_some((id, segment));
            Ok(found.is_none())
        })?;
        let Some((id, segment)) = found else { return Ok(None) };
        verify(self.view().segment(id)? == Some(segment), "a segment disagrees with the queue")?;
        let ours = id < self.counts.totals.untouched && !SUPERBLOCK_SEGMENTS.contains(&id);
        verify(ours, "a free segment is out of bounds").map(|()| Some(id))
    }

    /// Picks the first segment that was never used.
    pub fn touch(&mut self) -> Option<SegmentId> {
        let totals = &mut self.counts.totals;
        let unused = (totals.untouched.0..totals.segments).map(SegmentId);
        let id = unused.into_iter().find(|id| !SUPERBLOCK_SEGMENTS.contains(id))?;
        totals.untouched = SegmentId(id.0 + 1);
        Some(id)
    }
}
