//! Where each address is, and which addresses something points to.
//!
//! The [map] is read into a table of runs, each with two more bitmaps that the walk of the filesets
//! fills in. If the map has lost runs, a [hunt] finds their blocks again as they are asked for.
//! What reflinks add is counted in [shares], and what the recovery has [freed] can be taken back.

mod freed;
mod hunt;
mod map;
mod shares;

use crate::overlay::read_around_faults;
use crate::walk::Store;
use crate::{Finding, MapFault};
use hunt::Hunt;
use sagafs_core::format::{
    verify, Address, Bitmap, Generation, NodePointer, Place, Run, Segment, SegmentId,
};
use sagafs_core::format::{
    SegmentState, Span, Superblock, BLOCK_SIZE, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS,
};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::{Error, Result};
use shares::Sharing;
use std::collections::BTreeMap;

/// A run, and what is known of the pointers into it.
pub struct Mapped {
    pub run: Run,
    /// Something points to these.
    pub named: Bitmap,
    /// Those of them that will be live after a repair.
    pub kept: Bitmap,
}

/// What is known of a segment.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// What the map says.
    pub item: Option<Segment>,
    /// The blocks that runs store.
    occupied: Bitmap,
    /// The blocks that its runs call live.
    live: u16,
    /// It has a copy of a catalog node.
    catalog: bool,
    /// It has a block that the hunt found, or that is pointed to.
    needed: bool,
}

/// The runs and segments of a checkpoint.
#[derive(Default)]
pub struct Space {
    /// By their last address. They share no address and no place.
    runs: BTreeMap<Address, Mapped>,
    /// Those of the kept blocks that are nodes, for the spans that have any.
    nodes: BTreeMap<Span, Bitmap>,
    pub sharing: Sharing,
    /// The blocks of the unwritten extents that will stay, but for those of an origin's.
    pub unwritten_blocks: u64,
    /// By number, for all that were ever used.
    pub segments: Vec<Usage>,
    /// No run is missing, as far as the map shows.
    pub whole: bool,
    /// Made when it is first needed.
    hunt: Option<Hunt>,
    /// The runs that the recovery removed, by their last address.
    freed: BTreeMap<Address, Run>,
    found_blocks: u64,
}

/// The positions in their span of `blocks` addresses.
pub fn positions(address: Address, blocks: u64) -> Bitmap {
    Bitmap::of(address.index()..address.index() + blocks)
}

impl Space {
    pub fn runs(&self) -> impl Iterator<Item = &Mapped> {
        self.runs.values()
    }

    /// Whether a segment has anything that the checkpoint needs, whatever state it is said to have.
    pub fn holds(&self, id: SegmentId) -> bool {
        let usage = self.segments.get(id.0 as usize);
        usage.is_some_and(|usage| usage.live > 0 || usage.catalog || usage.needed)
    }

    /// Whether a segment holds more than the checkpoint admits, so that the core might reuse it.
    pub fn is_underrated(&self, id: SegmentId, checkpoint: &Superblock) -> bool {
        let Some(usage) = self.segments.get(id.0 as usize) else { return false };
        let understated = |item: Segment| {
            item.live < usage.live.into() || (usage.catalog && item.state != SegmentState::Catalog)
        };
        self.holds(id) && (id >= checkpoint.totals.untouched || usage.item.is_some_and(understated))
    }

    /// The runs that can have any of `blocks` addresses.
    fn overlapping(&self, address: Address, blocks: u64) -> impl Iterator<Item = &Mapped> {
        let in_span = self.runs.range(address..=address.span().address(SEGMENT_BLOCKS - 1));
        let end = address.index() + blocks;
        in_span.map(|(_, mapped)| mapped).take_while(move |at| at.run.stored.first() < Some(end))
    }

    /// Which of the addresses are in the set that `choose` picks from each run.
    pub fn select(&self, address: Address, blocks: u64, choose: fn(&Mapped) -> Bitmap) -> Bitmap {
        let all = self.overlapping(address, blocks).fold(Bitmap::EMPTY, |all, at| all | choose(at));
        all & positions(address, blocks)
    }

    /// Notes pointers to the `named` addresses of a span, of which the `kept` ones will stay.
    pub fn refer(&mut self, span: Span, named: Bitmap, kept: Bitmap) {
        self.change(span, named, |mapped, named| {
            mapped.named = mapped.named | named;
            mapped.kept = mapped.kept | (named & kept);
        });
    }

    /// The blocks of a span that nodes have claimed.
    pub fn nodes_in(&self, span: Span) -> Bitmap {
        self.nodes.get(&span).copied().unwrap_or_default()
    }

    /// Notes that a node will not stay.
    pub fn release(&mut self, pointer: &NodePointer) {
        let address = Address(pointer.location);
        let (span, all) = (address.span(), positions(address, pointer.blocks.into()));
        self.nodes.entry(span).and_modify(|nodes| *nodes = *nodes & !all);
        self.change(span, all, |mapped, gone| mapped.kept = mapped.kept & !gone);
    }

    fn change(&mut self, span: Span, wanted: Bitmap, edit: impl Fn(&mut Mapped, Bitmap)) {
        let (Some(first), Some(last)) = (wanted.first(), wanted.last()) else { return };
        for (end, at) in self.runs.range_mut(span.address(first)..=span.address(SEGMENT_BLOCKS - 1))
        {
            let here = wanted & at.run.stored;
            self.segments[at.run.place.segment().0 as usize].needed |= here != Bitmap::EMPTY;
            edit(at, here);
            if end.index() >= last {
                break;
            }
        }
    }

    /// Reads those of the addresses from `address` on that are `wanted` and stored. Returns those
    /// that the device failed to read.
    pub fn read(
        &self,
        device: &dyn BlockDevice,
        address: Address,
        wanted: Bitmap,
        bytes: &mut [u8],
    ) -> Bitmap {
        let blocks = (bytes.len() / BLOCK_SIZE) as u64;
        let mut unreadable = Bitmap::EMPTY;
        for Mapped { run, .. } in self.overlapping(address, blocks) {
            let mut left = wanted & run.stored & positions(address, blocks);
            while let Some(first) = left.first() {
                let count = left.streak(first);
                let start = (first - address.index()) as usize * BLOCK_SIZE;
                let target = &mut bytes[start..][..count as usize * BLOCK_SIZE];
                for bad in read_around_faults(device, run.place_of(first), target) {
                    unreadable = unreadable | Bitmap::of(first + bad..first + bad + 1);
                }
                left = left & !Bitmap::below(first + count);
            }
        }
        unreadable
    }

    pub fn is_live(&self, node: &NodePointer) -> bool {
        self.select(Address(node.location), 1, |at| at.run.live) != Bitmap::EMPTY
    }

    pub fn place_of(&self, address: Address) -> Option<Place> {
        let Mapped { run, .. } = self.overlapping(address, 1).next()?;
        (run.stored.streak(address.index()) > 0).then(|| run.place_of(address.index()))
    }

    /// If the map may have lost `address`, looks for a data block with this checksum.
    pub fn find_data(&mut self, device: &dyn BlockDevice, address: Address, checksum: u32) {
        if self.overlapping(address, 1).next().is_some() {
            return;
        }
        if let Some(place) = self.former_place(device, address, checksum) {
            return self.add_found(address, 1, place);
        }
        let before = (address.index() > 0).then(|| self.place_of(Address(address.0 - 1))).flatten();
        self.find(device, (address, 1), |hunt, usage| hunt.data(checksum, before, usage));
    }

    fn find(
        &mut self,
        device: &dyn BlockDevice,
        (address, blocks): (Address, u64),
        search: impl FnOnce(&mut Hunt, &[Usage]) -> Option<Place>,
    ) {
        if self.whole || self.overlapping(address, blocks).next().is_some() {
            return;
        }
        let segments = &self.segments;
        let hunt = self.hunt.get_or_insert_with(|| Hunt::new(device, unaccounted(segments)));
        if let Some(place) = search(hunt, segments) {
            self.add_found(address, blocks, place);
        }
    }

    /// Maps blocks that were found, as part of the run before them if they continue it.
    fn add_found(&mut self, address: Address, blocks: u64, place: Place) {
        self.found_blocks += blocks;
        let usage = &mut self.segments[place.segment().0 as usize];
        usage.occupied = usage.occupied | positions(Address(place.0), blocks);
        let continued = self.runs.range(..address).next_back().filter(|(_, before)| {
            before.run.span == address.span()
                && before.run.place.segment() == place.segment()
                && before.run.place.plus(before.run.stored.count()) == place
                && before.run.last().plus(1) == address
        });
        let continued = continued.map(|(&last, _)| last).and_then(|last| self.runs.remove(&last));
        let mut mapped = continued.unwrap_or_else(|| {
            let (stored, live) = (Bitmap::EMPTY, Bitmap::EMPTY);
            Mapped::new(Run { span: address.span(), place, stored, live })
        });
        mapped.run.stored = mapped.run.stored | positions(address, blocks);
        mapped.run.live = mapped.run.live | positions(address, blocks);
        self.runs.insert(mapped.run.last(), mapped);
    }

    /// Compares the live bits and the counts with the pointers, once all are known.
    pub fn check_liveness(&self, findings: &mut Vec<Finding>) {
        let tally = |choose: fn(&Mapped) -> Bitmap| {
            let first =
                self.runs().find_map(|at| Some(at.run.span.address(choose(at).first()?)))?;
            Some((self.runs().map(|at| choose(at).count()).sum(), first))
        };
        let leaked = tally(|at| at.run.live & !at.named);
        let unmarked = tally(|at| at.kept & !at.run.live);
        let faults = [
            (self.found_blocks > 0).then_some(MapFault::Unmapped { blocks: self.found_blocks }),
            leaked.map(|(blocks, first)| MapFault::Leaked { blocks, first }),
            unmarked.map(|(blocks, first)| MapFault::NotLive { blocks, first }),
        ];
        findings.extend(faults.into_iter().flatten().chain(self.check_shares()).map(Finding::Map));
    }
}

impl Mapped {
    fn new(run: Run) -> Self {
        Self { run, named: Bitmap::EMPTY, kept: Bitmap::EMPTY }
    }
}

/// The blocks of each segment that could belong to a lost run.
fn unaccounted(segments: &[Usage]) -> impl Iterator<Item = (SegmentId, Bitmap)> + '_ {
    (0..).map(SegmentId).zip(segments).filter_map(|(id, usage)| {
        let free = usage.item.is_some_and(|item| item.state == SegmentState::Free);
        let other = free || usage.catalog || SUPERBLOCK_SEGMENTS.contains(&id);
        (!other && usage.occupied != Bitmap::FULL).then_some((id, !usage.occupied))
    })
}

/// The filesets' nodes, by way of the map.
pub struct Volume<'a> {
    pub device: &'a dyn BlockDevice,
    pub space: &'a mut Space,
    /// Nodes born up to this generation are an origin's, and it is the origin that keeps them.
    floor: Option<Generation>,
}

impl<'a> Volume<'a> {
    pub fn new(device: &'a dyn BlockDevice, space: &'a mut Space) -> Self {
        Self { device, space, floor: None }
    }

    /// The same, for a fileset with this floor.
    pub fn above(&mut self, floor: Generation) -> Volume<'_> {
        Volume { device: self.device, space: self.space, floor: (floor.0 > 0).then_some(floor) }
    }

    pub fn is_inherited(&self, pointer: &NodePointer) -> bool {
        Some(pointer.birth) <= self.floor
    }
}

impl Store for Volume<'_> {
    fn claim(&mut self, pointer: &NodePointer) -> Result<()> {
        let (address, blocks) = (pointer.address()?, pointer.blocks.into());
        self.space.find(self.device, (address, blocks), |hunt, usage| hunt.node(pointer, usage));
        let all = positions(address, blocks);
        let stored = self.space.select(address, blocks, |at| at.run.stored);
        verify(stored == all, "an address is not in the map")?;
        if self.is_inherited(pointer) {
            self.space.refer(address.span(), all, Bitmap::EMPTY);
            return Ok(());
        }
        let shared = self.space.select(address, blocks, |at| at.kept);
        verify(shared == Bitmap::EMPTY, "two pointers lead to one node")?;
        self.space.refer(address.span(), all, all);
        self.space.nodes.insert(address.span(), self.space.nodes_in(address.span()) | all);
        Ok(())
    }

    fn release(&mut self, pointer: &NodePointer) {
        if !self.is_inherited(pointer) {
            self.space.release(pointer);
        }
    }

    fn fetch(&mut self, pointer: &NodePointer) -> Result<Vec<u8>> {
        let address = pointer.address()?;
        let mut bytes = vec![0; usize::from(pointer.blocks) * BLOCK_SIZE];
        let unreadable = self.space.read(self.device, address, Bitmap::FULL, &mut bytes).first();
        match unreadable.and_then(|index| self.space.place_of(address.span().address(index))) {
            Some(place) => Err(Error::read_failed(place, sagafs_core::sys::Fault::Away)),
            None => Ok(bytes),
        }
    }
}
