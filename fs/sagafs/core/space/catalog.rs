//! Storage for the two trees that the whole aggregate depends on: the map and the registry.
//!
//! The map cannot map its own nodes, so these trees use physical pointers, and every node is
//! written to two segments. Nor can it count their live blocks without changing again. So the
//! catalog's segments form a ring: when there are over twice as many as the trees need, the nodes
//! in the oldest are made dirty, and the checkpoint moves them.

use super::map::Map;
use super::{Loader, Space, Upkeep};
use crate::core::format::{FilesetId, Key, NodePointer, Place, Segment, SegmentId, SegmentState};
use crate::core::format::{NODE_BLOCKS, SEGMENT_BLOCKS};
use crate::core::sys::{Boxed, Buffer, Severity, Shared, Vec};
use crate::core::tree::{Destination, Dirty, Node, Source, Tree};
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// The fewest nodes that fit in a segment.
pub(super) const NODES_PER_SEGMENT: u64 = SEGMENT_BLOCKS / NODE_BLOCKS;
/// The most segments that one checkpoint takes out of the ring for their age. It bounds the work.
const RING_STEP_MAX: u64 = 32;

/// The roots of the map and the registry, in the order in which the trees are written.
pub(super) type Roots = [Option<NodePointer>; 2];

/// Loads the nodes of the catalog.
pub(super) struct CatalogNodes<'a>(pub &'a Loader<'a>);

impl Loader<'_> {
    /// The source of the registry's nodes.
    pub fn catalog_nodes(&self) -> impl Source + '_ {
        CatalogNodes(self)
    }
}

impl Space {
    pub(super) fn read_either_copy(&self, pointer: &NodePointer) -> Result<Node> {
        let [first, second] = pointer.places()?;
        match self.read_copy(pointer, first) {
            Err(error) if error != Error::NoMemory => {
                self.read_copy(pointer, second).inspect(|_| self.suspect(first, error))
            }
            node => node,
        }
    }

    /// Reads and verifies one copy of a catalog node.
    pub(super) fn read_copy(&self, pointer: &NodePointer, place: Place) -> Result<Node> {
        let mut buffer = Buffer::zeroed(pointer.blocks.into())?;
        self.volume.read(place, &mut buffer, 0..pointer.blocks.into())?;
        Node::decode(&buffer, pointer).inspect_err(|&error| self.volume.count(error))
    }

    /// Has the next checkpoint move the catalog out of the segment of a bad copy.
    pub(super) fn suspect(&self, place: Place, error: Error) {
        self.volume.say(
            Severity::Warning,
            format_args!("{error} at block {}; using the other copy", place.0),
        );
        self.usage.suspect.store(place.segment().0, Relaxed);
        self.ask_for_checkpoint();
    }
}

impl Source for CatalogNodes<'_> {
    fn load(&self, pointer: &NodePointer) -> Result<Shared<Node>> {
        pointer.places()?;
        self.0.node(pointer)
    }

    fn retire(&self, pointer: &NodePointer) -> Result<()> {
        self.0.usage.catalog_blocks.change(-i64::from(pointer.blocks));
        self.0.cache.forget(pointer);
        Ok(())
    }

    fn count_dirty(&self, change: i64) {
        self.0.usage.dirty_catalog.change(change);
    }
}

/// The pairs of segments that catalog nodes go to, the one being filled first.
#[derive(Default)]
pub(super) struct CatalogHead {
    pairs: Vec<[SegmentId; 2]>,
    next: u64,
}

impl CatalogHead {
    /// How many more nodes are sure to fit.
    fn room(&self) -> u64 {
        (self.pairs.len() as u64 * SEGMENT_BLOCKS - self.next) / NODE_BLOCKS
    }

    fn holds(&self, id: SegmentId) -> bool {
        self.pairs.iter().any(|pair| pair.contains(&id))
    }

    fn take(&mut self, blocks: u64) -> Result<[Place; 2]> {
        if self.next + blocks > SEGMENT_BLOCKS {
            self.pairs.remove(0);
            self.next = 0;
        }
        let places = self.pairs.first().ok_or(Error::NoSpace)?.map(|id| id.place(self.next));
        self.next += blocks;
        Ok(places)
    }
}

struct CatalogWriter<'a> {
    space: &'a Space,
    head: &'a mut CatalogHead,
}

impl Destination for CatalogWriter<'_> {
    fn save(&mut self, node: &Node) -> Result<NodePointer> {
        let places = self.head.take(node.blocks())?;
        let pointer = self.space.provisional(node, places.map(|place| place.0))?;
        self.space.usage.catalog_blocks.add(node.blocks());
        Ok(pointer)
    }

    fn saved(&mut self, pointer: &NodePointer, dirty: Boxed<Dirty>) {
        self.space.keep_frozen(pointer, FilesetId(0), dirty);
    }
}

impl Map {
    /// Freezes the dirty nodes of the map and the registry.
    pub fn freeze_catalog(
        &mut self,
        space: &Loader<'_>,
        upkeep: &mut Upkeep,
        registry: &mut Tree,
    ) -> Result<Roots> {
        let head = &mut upkeep.catalog_head;
        // Taking segments dirties the map, so all are taken before any node is written.
        while head.room() < space.usage.dirty_catalog.get() {
            head.pairs.reserve(1)?;
            head.pairs.push(self.edit(space, |edit| {
                let stamp = space.generation().0;
                let mut take = || {
                    let id = edit.take_segment()?;
                    edit.set_segment(id, Segment { state: SegmentState::Catalog, live: 0, stamp })?;
                    Ok(id)
                };
                Ok([take()?, take()?])
            })?)?;
        }
        let (nodes, writer) = (CatalogNodes(space), &mut CatalogWriter { space, head });
        Ok([self.tree.seal(&nodes, writer)?, registry.seal(&nodes, writer)?])
    }
}

impl Space {
    /// Makes the nodes dirty that are to leave their segments.
    pub(super) fn turn_ring(&self, upkeep: &mut Upkeep, registry: &mut Tree) -> Result<()> {
        let head = &mut upkeep.catalog_head;
        if let Some(roots) = upkeep.unmounted_at.take() {
            // If the old head cannot be found, for any reason, a new pair of segments is opened.
            *head = self.find_head(&roots).ok().flatten().unwrap_or_default();
        }
        self.leave_bad_segments(head, registry)?;
        self.shorten_ring(head, registry)
    }

    /// The head as an unmount left it: after the root that was written last. A new pair for each
    /// mount would push a full one out of the ring, to be rewritten while a command waits.
    #[inline(never)]
    fn find_head(&self, roots: &Roots) -> Result<Option<CatalogHead>> {
        let Some(last) = roots.iter().flatten().max_by_key(|root| root.birth) else {
            return Ok(None);
        };
        let places = last.places()?;
        let pair = places.map(Place::segment);
        let [next, mirror_next] = places.map(|at| at.0 % SEGMENT_BLOCKS + u64::from(last.blocks));
        let mut usable = pair[0] != pair[1] && next == mirror_next;
        for id in pair {
            usable &= self.view(|view| view.used_segment(id))?.state == SegmentState::Catalog;
        }
        // The format does not promise that a root comes last, so this makes sure.
        let lies_beyond = |pointer: &NodePointer| {
            [pointer.location, pointer.mirror].iter().any(|&at| {
                pair.contains(&Place(at).segment())
                    && at % SEGMENT_BLOCKS + u64::from(pointer.blocks) > next
            })
        };
        for &root in roots {
            usable &=
                !Tree::new(root).has_pointer(&CatalogNodes(&self.blocking()), &lies_beyond)?;
        }
        let mut pairs = Vec::new();
        pairs.push(pair)?;
        Ok(usable.then_some(CatalogHead { pairs, next }))
    }

    /// Moves out of the segments in which a write failed, or a copy was found damaged.
    fn leave_bad_segments(&self, head: &mut CatalogHead, registry: &mut Tree) -> Result<()> {
        let suspect = Some(SegmentId(self.usage.suspect.swap(0, Relaxed))).filter(|id| id.0 != 0);
        let stranded = self.volume.staging.stranded_segments()?;
        for id in stranded.iter().copied().chain(suspect) {
            let found = self.view(|view| view.segment(id))?;
            if found.is_none_or(|found| found.state != SegmentState::Catalog) {
                continue;
            }
            if head.holds(id) {
                *head = CatalogHead::default();
            }
            self.vacate(registry, &[id])?;
            match stranded.contains(&id) {
                true => self.give_up(id)?,
                false => self.edit(|edit| edit.release(id))?,
            }
        }
        Ok(())
    }

    fn shorten_ring(&self, head: &CatalogHead, registry: &mut Tree) -> Result<()> {
        let allowed = 2 * ((2 * self.catalog_size()).div_ceil(SEGMENT_BLOCKS) + 1);
        let excess = self.map.read().counts.totals.catalog.saturating_sub(allowed);
        // The step grows with the dirty nodes, to keep pace with the largest checkpoints.
        let step = RING_STEP_MAX + 4 * self.usage.dirty_catalog.get() / NODES_PER_SEGMENT;
        let mut oldest = Vec::new();
        while (oldest.len() as u64) < excess.min(step) {
            let unchosen = |id| !head.holds(id) && !oldest.contains(&id);
            match self.view(|view| view.first_queued(SegmentState::Catalog, 0, unchosen))? {
                Some((id, _)) => oldest.push(id)?,
                None => break,
            }
        }
        if oldest.is_empty() {
            return Ok(());
        }
        self.vacate(registry, &oldest)?;
        self.edit(|edit| oldest.iter().try_for_each(|&id| edit.release(id)))
    }

    /// Makes every node dirty that has a copy in one of `segments`.
    fn vacate(&self, registry: &mut Tree, segments: &[SegmentId]) -> Result<()> {
        let inside = |pointer: &NodePointer| {
            [pointer.location, pointer.mirror]
                .iter()
                .any(|&at| segments.contains(&Place(at).segment()))
        };
        let key = &mut Key::new();
        while self
            .loading(|it| self.map.write().tree.rewrite_next(&CatalogNodes(it), key, &inside))?
        {
        }
        key.set(&[]);
        while registry.rewrite_next(&CatalogNodes(&self.blocking()), key, &inside)? {}
        Ok(())
    }
}
