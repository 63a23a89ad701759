//! The map that follows from the runs that are kept.

use super::nodes::Pair;
use crate::space::Space;
use crate::Result;
use sagafs_core::format::{Bitmap, Generation, MapKey, Run, Segment, SegmentId, SegmentState};
use sagafs_core::format::{Span, Totals, SUPERBLOCK_SEGMENTS};

/// The content of a new map.
pub struct Map {
    /// By address.
    runs: Vec<Run>,
    /// By number.
    segments: Vec<(SegmentId, Segment)>,
}

/// The new checkpoint's place in time and on the device.
pub struct Horizon {
    pub generation: Generation,
    pub next_span: Span,
    pub untouched: SegmentId,
}

impl Map {
    /// The kept blocks of `space`, the `fresh` runs, and a catalog in the given segments. No
    /// segment is left open, and those of the old catalog are free.
    pub fn new(space: &Space, fresh: &[Run], catalog: &[SegmentId], horizon: &Horizon) -> Self {
        use SegmentState::{Catalog, Closed, Failing, Free, Open, Retired, Stream};
        let kept = space.runs().map(|mapped| Run { live: mapped.kept, ..mapped.run });
        let runs: Vec<_> =
            kept.filter(|run| run.live != Bitmap::EMPTY).chain(fresh.iter().copied()).collect();

        let mut all =
            vec![Segment { state: Free, live: 0, stamp: 0 }; horizon.untouched.0 as usize];
        for run in &runs {
            let segment = &mut all[run.place.segment().0 as usize];
            (segment.state, segment.stamp) = (Closed, run.span.0);
            segment.live += run.live.count();
        }
        for (segment, old) in all.iter_mut().zip(&space.segments) {
            let Some(old) = old.item else { continue };
            if segment.live > 0 && matches!(old.state, Open | Closed | Stream) {
                segment.stamp = old.stamp.min(horizon.next_span.0);
            }
            let is_whole = old.state == Stream && segment.live >= old.live.max(1);
            if is_whole || matches!(old.state, Failing | Retired) {
                segment.state = old.state;
            }
        }
        for id in catalog {
            all[id.0 as usize] = Segment { state: Catalog, live: 0, stamp: horizon.generation.0 };
        }
        let numbered = (0..).map(SegmentId).zip(all);
        Self {
            runs,
            segments: numbered.filter(|(id, _)| !SUPERBLOCK_SEGMENTS.contains(id)).collect(),
        }
    }

    /// Its items and the counts of references in `space`, in key order.
    pub fn items(&self, space: &Space) -> Result<Vec<Pair>> {
        let mut items = Vec::new();
        let mut add =
            |key: MapKey, value: &[u8]| items.push((key.encode().to_vec(), value.to_vec()));
        for run in &self.runs {
            add(MapKey::Run(run.last()), &run.encode());
            add(MapKey::Resident(run.place.segment(), run.last()), &[]);
        }
        for item in space.sharing.items() {
            let (span, shares) = item?;
            add(MapKey::Shares(span), &shares.encode()?);
        }
        for &(id, segment) in &self.segments {
            add(MapKey::Segment(id), &segment.encode());
            add(MapKey::Queue(segment, id), &[]);
        }
        items.sort_unstable();
        Ok(items)
    }

    /// The superblock's sums, for an aggregate of this many segments.
    pub fn totals(&self, segments: u64, horizon: &Horizon) -> Totals {
        let count = |state| self.segments.iter().filter(|(_, at)| at.state == state).count() as u64;
        Totals {
            segments,
            untouched: horizon.untouched,
            next_span: horizon.next_span,
            free: count(SegmentState::Free),
            catalog: count(SegmentState::Catalog),
            retired: count(SegmentState::Retired),
        }
    }

    pub fn live_blocks(&self) -> u64 {
        self.segments.iter().map(|(_, segment)| segment.live).sum()
    }
}
