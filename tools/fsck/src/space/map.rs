//! Reading the map, and checking it against itself and the superblock.
//!
//! The runs and the catalog's pointers are taken as the truth. All else follows from them.

use super::{positions, Mapped, Sharing, Space, Usage};
use crate::catalog::Catalog;
use crate::{Counter, Finding, MapFault, TreeName};
use sagafs_core::format::{verify, Address, Bitmap, MapKey, Place, Run, Segment, SegmentId};
use sagafs_core::format::{
    SegmentState, Superblock, COUNTER_MAX, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS,
};
use sagafs_core::Result;
use std::collections::BTreeSet;

/// The items of a map, as they are stored.
#[derive(Default)]
struct Items {
    runs: Vec<Run>,
    sharing: Sharing,
    segments: Vec<(SegmentId, Segment)>,
    residents: BTreeSet<(SegmentId, Address)>,
    queue: Vec<(SegmentId, Segment)>,
}

fn is_usable(id: SegmentId, checkpoint: &Superblock) -> bool {
    id.0 < checkpoint.totals.segments && !SUPERBLOCK_SEGMENTS.contains(&id)
}

impl Items {
    fn add(&mut self, key: &[u8], value: &[u8], checkpoint: &Superblock) -> Result<()> {
        match MapKey::decode(key)? {
            MapKey::Run(last) => {
                let run = Run::decode(last, value)?;
                verify(is_usable(run.place.segment(), checkpoint), "a run is out of bounds")?;
                verify(last.0 < COUNTER_MAX / 4, "a run has an impossible address")?;
                self.runs.push(run);
            }
            MapKey::Shares(span) => {
                verify(span.0 < COUNTER_MAX / SEGMENT_BLOCKS, "shares have an impossible span")?;
                self.sharing.state(span, value);
            }
            MapKey::Segment(id) => {
                verify(is_usable(id, checkpoint), "a segment is out of bounds")?;
                self.segments.push((id, Segment::decode(value)?));
            }
            MapKey::Resident(id, last) => {
                verify(value.is_empty(), "a resident has a value")?;
                self.residents.insert((id, last));
            }
            MapKey::Queue(segment, id) => {
                verify(value.is_empty(), "an item of the queue has a value")?;
                self.queue.push((id, segment));
            }
        }
        Ok(())
    }

    /// Drops the runs of each span and segment in which two overlap, since either may be wrong.
    fn drop_overlaps(&mut self, faults: &mut Vec<MapFault>) {
        let (mut spans, mut segments) = (BTreeSet::new(), BTreeSet::new());
        for pair in self.runs.windows(2).filter(|pair| pair[0].span == pair[1].span) {
            if pair[1].stored.first() <= pair[0].stored.last() {
                spans.insert(pair[0].span);
            }
        }
        let mut places: Vec<_> =
            self.runs.iter().map(|run| (run.place, run.stored.count())).collect();
        places.sort_unstable();
        for pair in places.windows(2).filter(|pair| pair[0].0.plus(pair[0].1) > pair[1].0) {
            segments.insert(pair[0].0.segment());
        }
        self.runs
            .retain(|run| !spans.contains(&run.span) && !segments.contains(&run.place.segment()));
        faults.extend(spans.into_iter().map(MapFault::AddressesOverlap));
        faults.extend(segments.into_iter().map(MapFault::PlacesOverlap));
    }
}

impl Space {
    /// Reads the map into `catalog`, which has the registry's nodes already.
    pub fn load(
        mut catalog: Catalog<'_>,
        checkpoint: &Superblock,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let mut items = Items::default();
        let root = (checkpoint.map, checkpoint.generation);
        let all_read = catalog
            .scan(TreeName::Map, root, findings, |key, value| items.add(key, value, checkpoint));
        findings.extend(catalog.bad_copies());
        let mut faults = Vec::new();
        items.drop_overlaps(&mut faults);
        let whole = all_read && faults.is_empty();

        let untouched = checkpoint.totals.untouched.0;
        let segments = vec![Usage::default(); untouched as usize];
        let sharing = std::mem::take(&mut items.sharing);
        let mut space = Self { segments, sharing, whole, ..Self::default() };
        for &(id, item) in &items.segments {
            space.usage(id).item = Some(item);
        }
        std::mem::take(&mut items.runs).into_iter().for_each(|run| space.add_run(run));
        space.add_catalog(&catalog, checkpoint, &mut faults);

        // Of a map with parts missing, every sum and index would be reported for no use.
        if whole {
            space.check_segments(checkpoint, &mut faults);
            space.check_indexes(items, &mut faults);
            space.check_totals(&catalog, checkpoint, findings);
        }
        findings.extend(faults.into_iter().map(Finding::Map));
        space
    }

    fn usage(&mut self, id: SegmentId) -> &mut Usage {
        let length = self.segments.len().max(id.0 as usize + 1);
        self.segments.resize(length, Usage::default());
        &mut self.segments[id.0 as usize]
    }

    fn add_run(&mut self, run: Run) {
        let usage = self.usage(run.place.segment());
        let first = Address(run.place.0 % SEGMENT_BLOCKS);
        usage.occupied = usage.occupied | positions(first, run.stored.count());
        usage.live += run.live.count() as u16;
        self.runs.insert(run.last(), Mapped::new(run));
    }

    fn add_catalog(&mut self, catalog: &Catalog<'_>, at: &Superblock, faults: &mut Vec<MapFault>) {
        for node in catalog.nodes() {
            let ids = [node.location, node.mirror].map(|place| Place(place).segment());
            if ids[0] == ids[1] || !ids.iter().all(|&id| is_usable(id, at)) {
                faults.push(MapFault::MisplacedNode(Place(node.location)));
            }
            for id in ids.into_iter().filter(|&id| is_usable(id, at)) {
                self.usage(id).catalog = true;
            }
        }
    }

    fn check_segments(&mut self, checkpoint: &Superblock, faults: &mut Vec<MapFault>) {
        use SegmentState::{Catalog, Closed, Free, Open, Stream};
        let numbered = (0..).map(SegmentId).zip(&self.segments);
        for (segment, usage) in numbered.filter(|(id, _)| is_usable(*id, checkpoint)) {
            let Some(Segment { state, live, stamp }) = usage.item else {
                faults.push(MapFault::MissingSegment(segment));
                continue;
            };
            let fits = match state {
                Free => usage.occupied == Bitmap::EMPTY && !usage.catalog,
                Catalog => usage.occupied == Bitmap::EMPTY,
                Closed | Stream => live.max(usage.live.into()) > 0 && !usage.catalog,
                _ => !usage.catalog,
            };
            if !fits {
                faults.push(MapFault::WrongState { segment, state });
            } else if live != u64::from(usage.live) {
                faults.push(MapFault::LiveCount {
                    segment,
                    stated: live,
                    found: usage.live.into(),
                });
                self.whole &= live < u64::from(usage.live);
            }
            let latest = match state {
                Free | Catalog => checkpoint.generation.0,
                _ => checkpoint.totals.next_span.0,
            };
            if stamp > latest && (state, stamp) != (Free, Segment::SPARE.stamp) {
                faults.push(MapFault::FutureStamp(segment));
            }
        }
        for Mapped { run, .. } in self.runs.values().filter(|at| at.run.live == Bitmap::EMPTY) {
            let item = self.segments[run.place.segment().0 as usize].item;
            if item.is_some_and(|item| item.state != Open) {
                faults.push(MapFault::DeadRun(run.last()));
            }
        }
    }

    /// Checks the residents against the runs, and the queue against the segments.
    fn check_indexes(&mut self, mut items: Items, faults: &mut Vec<MapFault>) {
        for (&last, Mapped { run, .. }) in &self.runs {
            if !items.residents.remove(&(run.place.segment(), last)) {
                faults.push(MapFault::MissingResident(last));
            }
        }
        self.whole &= items.residents.is_empty();
        faults.extend(items.residents.iter().map(|&(_, last)| MapFault::StrayResident(last)));

        let mut queued = vec![false; self.segments.len()];
        for (id, segment) in items.queue {
            match self.segments.get(id.0 as usize) {
                Some(usage) if usage.item == Some(segment) => queued[id.0 as usize] = true,
                _ => faults.push(MapFault::StrayInQueue(id)),
            }
        }
        let unqueued = items.segments.iter().filter(|(id, _)| !queued[id.0 as usize]);
        faults.extend(unqueued.map(|&(id, _)| MapFault::MissingFromQueue(id)));
    }

    fn check_totals(&self, catalog: &Catalog<'_>, at: &Superblock, findings: &mut Vec<Finding>) {
        let items = || self.segments.iter().filter_map(|usage| usage.item);
        let count = |state| items().filter(|item| item.state == state).count() as u64;
        let catalog_blocks = match catalog.whole {
            true => catalog.nodes().map(|node| u64::from(node.blocks)).sum(),
            false => at.catalog_blocks,
        };
        let live = self.runs().map(|mapped| mapped.run.live.count()).sum();
        let counters = [
            (Counter::FreeSegments, at.totals.free, count(SegmentState::Free)),
            (Counter::CatalogSegments, at.totals.catalog, count(SegmentState::Catalog)),
            (Counter::RetiredSegments, at.totals.retired, count(SegmentState::Retired)),
            (Counter::Untouched, at.totals.untouched.0, self.segments.len() as u64),
            (Counter::NextSpan, at.totals.next_span.0, self.next_span(at)),
            (Counter::LiveBlocks, at.live_blocks, live),
            (Counter::CatalogBlocks, at.catalog_blocks, catalog_blocks),
        ];
        for (counter, stated, found) in counters {
            if stated != found {
                findings.push(Finding::Total { counter, stated, found });
            }
        }
    }

    /// The first span that neither the checkpoint nor a run has used.
    pub fn next_span(&self, checkpoint: &Superblock) -> u64 {
        let after_runs = self.runs.last_key_value().map_or(0, |(last, _)| last.span().0 + 1);
        after_runs.max(checkpoint.totals.next_span.0)
    }
}
