//! The map tree: the place of every live address, and the state of every segment.

use super::catalog::CatalogNodes;
use super::heads::Heads;
use super::shares::Deferred;
use super::{Loader, Space};
use crate::core::format::{verify, Address, Generation, MapKey, Place, Run, Span, Superblock};
use crate::core::format::{Segment, SegmentId, SegmentState, Totals};
use crate::core::format::{SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use crate::core::sys::{Shared, Vec};
use crate::core::tree::{Batch, Tree};
use crate::core::volume::{OpenSegment, Pin};
use crate::core::{Error, Result};

/// All that the map's lock guards.
pub(super) struct Map {
    pub tree: Tree,
    pub counts: Counts,
    pub heads: Heads,
    pub deferred: Deferred,
    /// The segments in the state `Open`.
    pub open: Vec<Shared<OpenSegment>>,
    /// The newest durable checkpoint.
    pub durable: Generation,
}

#[derive(Clone, Copy)]
pub(super) struct Counts {
    pub totals: Totals,
    /// The live blocks, without what the ledger holds.
    pub live: u64,
    /// The free segments that wait for a checkpoint before they can be reused.
    pub quarantined: u64,
    /// The free segments that are spares. They are counted when writing starts.
    pub spares: u64,
}

impl Counts {
    /// The segments that can be written now.
    pub fn clean(&self) -> u64 {
        let Totals { segments, untouched, free, .. } = self.totals;
        let superblocks = SUPERBLOCK_SEGMENTS.iter().filter(|&&id| id >= untouched).count() as u64;
        (segments - untouched.0 - superblocks) + free.saturating_sub(self.quarantined)
    }

    /// Marks the first span that is not used as used, and returns it.
    pub fn new_span(&mut self) -> Span {
        let span = self.totals.next_span;
        self.totals.next_span = Span(span.0 + 1);
        span
    }

    fn of(&mut self, state: SegmentState) -> Option<&mut u64> {
        match state {
            SegmentState::Free => Some(&mut self.totals.free),
            SegmentState::Catalog => Some(&mut self.totals.catalog),
            SegmentState::Retired => Some(&mut self.totals.retired),
            _ => None,
        }
    }
}

impl Map {
    pub fn new(superblock: &Superblock) -> Self {
        Self {
            tree: Tree::new(superblock.map),
            counts: Counts {
                totals: superblock.totals,
                live: superblock.live_blocks,
                quarantined: 0,
                spares: 0,
            },
            heads: Heads::default(),
            deferred: Deferred::default(),
            open: Vec::new(),
            durable: superblock.generation,
        }
    }

    pub fn view<'a>(&'a self, space: &'a Loader<'a>) -> View<'a> {
        View { tree: &self.tree, nodes: CatalogNodes(space) }
    }

    /// Runs `work` as one atomic batch.
    pub fn edit<T>(
        &mut self,
        space: &Loader<'_>,
        work: impl FnOnce(&mut Edit<'_>) -> Result<T>,
    ) -> Result<T> {
        let nodes = CatalogNodes(space);
        let batch = self.tree.batch(&nodes)?;
        let mut edit = Edit { space, batch, counts: self.counts, durable: self.durable };
        let result = work(&mut edit)?;
        self.counts = edit.counts;
        edit.commit();
        space.publish(self);
        Ok(result)
    }
}

/// Reads the map.
pub(super) struct View<'a> {
    pub tree: &'a Tree,
    pub nodes: CatalogNodes<'a>,
}

impl View<'_> {
    /// The first run of the address's span that ends at or after it.
    pub fn run_from(&self, address: Address) -> Result<Option<Run>> {
        let key = MapKey::Run(address).encode();
        let run = self.tree.first(&self.nodes, &key, MapKey::KIND_PREFIX, |key, value| {
            match MapKey::decode(key)? {
                MapKey::Run(last) => Run::decode(last, value),
                _ => Err(MISPLACED),
            }
        })?;
        Ok(run.filter(|run| run.span == address.span()))
    }

    /// The place of `address`, and how many blocks lie in a row from there.
    pub fn locate(&self, address: Address) -> Result<(Place, u64)> {
        let located = self
            .run_from(address)?
            .map(|run| (run.place_of(address.index()), run.stored.streak(address.index())));
        located
            .filter(|&(_, blocks)| blocks > 0)
            .ok_or(Error::Corrupt("an address is not in the map"))
    }

    pub fn segment(&self, id: SegmentId) -> Result<Option<Segment>> {
        self.tree.get(&self.nodes, &MapKey::Segment(id).encode(), Segment::decode)
    }

    pub fn used_segment(&self, id: SegmentId) -> Result<Segment> {
        self.segment(id)?.ok_or(Error::Corrupt("a segment in use is not in the map"))
    }

    /// The runs in a segment, by address.
    pub fn residents(&self, id: SegmentId) -> Result<Vec<Run>> {
        let mut runs = Vec::new();
        let mut blocks = 0;
        let key = MapKey::Segment(id).encode();
        self.tree.scan(&self.nodes, &key, key.len(), &mut |key, _| {
            if let MapKey::Resident(_, last) = MapKey::decode(key)? {
                let run = self.run_from(last)?.filter(|run| run.last() == last);
                let run = run.filter(|run| run.place.segment() == id);
                let run = run.ok_or(Error::Corrupt("a segment lists a run that is elsewhere"))?;
                blocks += run.stored.count();
                verify(id.place(0).holds(blocks), "a segment's runs overlap")?;
                runs.push(run)?;
            }
            Ok(true)
        })?;
        Ok(runs)
    }

    /// Visits the segments in the state of `from`, in the order of the queue, starting at `from`.
    pub fn queue_from(
        &self,
        from: (Segment, SegmentId),
        visit: &mut dyn FnMut(SegmentId, Segment) -> Result<bool>,
    ) -> Result<()> {
        let key = MapKey::Queue(from.0, from.1).encode();
        self.tree.scan(&self.nodes, &key, MapKey::KIND_PREFIX + 1, &mut |key, _| {
            match MapKey::decode(key)? {
                MapKey::Queue(segment, id) => visit(id, segment),
                _ => Err(MISPLACED),
            }
        })
    }

    /// The first segment in `state`, with at least `live` live blocks, that is `wanted`.
    pub fn first_queued(
        &self,
        state: SegmentState,
        live: u64,
        mut wanted: impl FnMut(SegmentId) -> bool,
    ) -> Result<Option<(SegmentId, Segment)>> {
        let mut found = None;
        self.queue_from((Segment { state, live, stamp: 0 }, SegmentId(0)), &mut |id, segment| {
            found = wanted(id).then_some((id, segment));
            Ok(found.is_none())
        })?;
        if let Some((id, segment)) = found {
            verify(self.segment(id)? == Some(segment), "a segment disagrees with the queue")?;
        }
        Ok(found)
    }
}

const MISPLACED: Error = Error::Corrupt("a key in the map is out of place");

/// Changes the map.
pub(super) struct Edit<'a> {
    pub space: &'a Loader<'a>,
    pub counts: Counts,
    pub durable: Generation,
    batch: Batch<'a>,
}

impl Edit<'_> {
    pub fn view(&self) -> View<'_> {
        View { tree: self.batch.tree(), nodes: CatalogNodes(self.space) }
    }

    fn commit(self) {
        self.batch.commit();
    }

    /// Records a segment's new state, in its item, the queue and the counts.
    pub fn set_segment(&mut self, id: SegmentId, new: Segment) -> Result<()> {
        let old = self.view().segment(id)?;
        if let Some(old) = old {
            self.batch.remove(&MapKey::Queue(old, id).encode())?;
            if let Some(count) = self.counts.of(old.state) {
                *count = count.saturating_sub(1);
            }
        }
        if let Some(count) = self.counts.of(new.state) {
            *count += 1;
        }
        let [lost, gained] = [old, Some(new)].map(|it| u64::from(it == Some(Segment::SPARE)));
        self.counts.spares = self.counts.spares.saturating_sub(lost) + gained;
        let value = new.encode();
        Segment::decode(&value)?;
        self.batch.put(&MapKey::Queue(new, id).encode(), &[])?;
        self.batch.put(&MapKey::Segment(id).encode(), &value)
    }

    /// Frees a segment, for use after the next checkpoint.
    pub fn release(&mut self, id: SegmentId) -> Result<()> {
        self.counts.quarantined += 1;
        let stamp = self.space.generation().0;
        self.set_segment(id, Segment { state: SegmentState::Free, live: 0, stamp })
    }

    /// Records how many live blocks a segment has now, and frees a closed one that has none.
    pub fn set_live(&mut self, id: SegmentId, mut segment: Segment, live: u64) -> Result<()> {
        if segment.state == SegmentState::Stream && live < SEGMENT_BLOCKS / 2 {
            segment.state = SegmentState::Closed;
        }
        if live == 0 && segment.state == SegmentState::Closed {
            return self.release(id);
        }
        self.set_segment(id, Segment { live, ..segment })
    }

    pub fn add_run(&mut self, run: &Run) -> Result<()> {
        self.batch.put(&MapKey::Resident(run.place.segment(), run.last()).encode(), &[])?;
        self.update_run(run)
    }

    /// Records a change of `live` alone.
    pub fn update_run(&mut self, run: &Run) -> Result<()> {
        self.batch.put(&MapKey::Run(run.last()).encode(), &run.encode())
    }

    pub fn remove_run(&mut self, run: &Run) -> Result<()> {
        self.batch.remove(&MapKey::Resident(run.place.segment(), run.last()).encode())?;
        self.batch.remove(&MapKey::Run(run.last()).encode()).map(drop)
    }

    /// Stores the encoded shares of a span.
    pub fn put_shares(&mut self, span: Span, value: &[u8]) -> Result<()> {
        let key = MapKey::Shares(span).encode();
        match value.is_empty() {
            true => self.batch.remove(&key).map(drop),
            false => self.batch.put(&key, value),
        }
    }
}

impl Space {
    /// Runs `work` beside other readers of the map, again after each node that it lacks.
    pub(super) fn view<T>(&self, mut work: impl FnMut(View<'_>) -> Result<T>) -> Result<T> {
        self.loading(|loader| work(self.map.read().view(loader)))
    }

    /// Runs `work` as one atomic batch, again after each node that it lacks.
    pub(super) fn edit<T>(&self, mut work: impl FnMut(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.loading(|loader| self.map.write().edit(loader, &mut work))
    }

    /// Takes a span that has no segment yet.
    pub(super) fn new_span(&self) -> Span {
        self.map.write().counts.new_span()
    }

    /// Like [`Loader::locate`], for a caller that holds no lock.
    pub fn locate(&self, address: Address, blocks: u64) -> Result<(Place, u64, Pin)> {
        self.loading(|loader| loader.locate(address, blocks))
    }
}

impl Loader<'_> {
    /// The place of a live address, and how many of the `blocks` from it lie in a row there. The
    /// caller must keep the address live until this returns, and the pin until its read is done.
    pub fn locate(&self, address: Address, blocks: u64) -> Result<(Place, u64, Pin)> {
        let map = self.map.read();
        let (place, in_a_row) = map.view(self).locate(address)?;
        self.volume.check_bounds(place, in_a_row)?;
        Ok((place, in_a_row.min(blocks), self.volume.pin(place.segment())))
    }
}
