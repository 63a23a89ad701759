//! Opening segments, and handing out their blocks in order.
//!
//! An open segment counts its *leases*: one for the head that fills it, and one for each write that
//! may yet make a block of it live. It is closed, and so becomes the cleaner's, when none is left.

use super::map::{Edit, Map};
use super::Log;
use crate::core::format::{verify, Address, Bitmap, Place, Run, Span, SEGMENT_BLOCKS};
use crate::core::format::{FilesetId, Segment, SegmentId, SegmentState, VnodeId};
use crate::core::sys::{Fault, Shared, Vec};
use crate::core::{Error, Result};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

/// How many ages of survivors the cleaner keeps apart.
pub(super) const SURVIVOR_HEADS: usize = 3;
/// How many segments the heads can hold open.
pub(super) const HEADS: u64 = 3 + SURVIVOR_HEADS as u64;

/// How long file data is expected to live.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lifetime {
    /// It is new, or replaces what was itself written lately.
    #[default]
    Short,
    /// It replaces what had lived long.
    Long,
    /// It lives as long as this file, which has segments of its own.
    Stream(VnodeId),
}

/// Blocks that tend to die together share a head, so that their segments empty by themselves.
#[derive(Default)]
pub(super) struct Heads {
    /// For short lives, and for long ones.
    pub data: [Option<Head>; 2],
    /// The one that was used last is last.
    pub streams: Vec<((FilesetId, VnodeId), Head)>,
    pub nodes: Option<Head>,
    pub survivors: [Option<Head>; SURVIVOR_HEADS],
}

/// An open segment.
pub(super) struct Active {
    segment: AtomicU64,
    leases: AtomicUsize,
    failed: AtomicBool,
    /// The host writes file data to it.
    is_for_data: AtomicBool,
    is_for_stream: AtomicBool,
}

impl Active {
    pub fn segment(&self) -> SegmentId {
        SegmentId(self.segment.load(SeqCst))
    }

    /// Once true, this stays true: a lease is only made from another.
    pub fn is_idle(&self) -> bool {
        self.leases.load(SeqCst) == 0
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    /// What it becomes when it is closed.
    pub fn next_state(&self) -> SegmentState {
        match self {
            _ if self.has_failed() => SegmentState::Failing,
            _ if self.is_for_stream.load(SeqCst) => SegmentState::Stream,
            _ => SegmentState::Closed,
        }
    }
}

/// Keeps a segment open.
pub(super) struct Lease(Shared<Active>);

impl Lease {
    /// Says that a write to the segment failed, so that it gets no more.
    pub fn fail(&self) {
        self.0.failed.store(true, SeqCst);
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        self.0.leases.fetch_add(1, SeqCst);
        Self(self.0.clone())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.leases.fetch_sub(1, SeqCst);
    }
}

/// The end of the log in one segment.
pub(super) struct Head {
    lease: Lease,
    /// The cleaner's blocks keep their addresses, so its heads do not use this.
    span: Span,
    next: u64,
}

impl Head {
    pub fn segment(&self) -> SegmentId {
        self.lease.0.segment()
    }

    /// The blocks that it can still hand out.
    pub fn room(&self) -> u64 {
        if self.lease.0.has_failed() {
            return 0;
        }
        SEGMENT_BLOCKS - self.next
    }

    /// Hands out the next `blocks` blocks, or as many as the segment has left.
    pub fn take(&mut self, blocks: u64) -> Placement {
        let first = self.next;
        let blocks = blocks.min(SEGMENT_BLOCKS - first);
        self.next += blocks;
        let (address, place) = (self.span.address(first), self.segment().place(first));
        Placement { lease: self.lease.clone(), address, place, blocks }
    }
}

/// Blocks in a row that the holder may write. Dropping it gives them up as garbage, unless their
/// birth was noted.
pub struct Placement {
    pub(super) lease: Lease,
    address: Address,
    place: Place,
    blocks: u64,
}

impl Placement {
    /// Where to write.
    pub fn place(&self) -> Place {
        self.place
    }

    /// How many blocks.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The address of the first.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Splits off up to `blocks` blocks from its start.
    pub fn take(&mut self, blocks: u64) -> Self {
        let blocks = blocks.min(self.blocks);
        let start = Self { lease: self.lease.clone(), blocks, ..*self };
        (self.address, self.place) = (self.address.plus(blocks), Place(self.place.0 + blocks));
        self.blocks -= blocks;
        start
    }
}

impl Edit<'_> {
    /// Makes a segment open. With `stores_span`, the span's addresses are mapped onto its blocks.
    pub fn open(&mut self, id: SegmentId, span: Span, stores_span: bool) -> Result<()> {
        self.set_segment(id, Segment { state: SegmentState::Open, live: 0, stamp: span.0 })?;
        if !stores_span {
            return Ok(());
        }
        verify(self.view().run_from(span.address(0))?.is_none(), "a new span is in use")?;
        self.add_run(&Run { span, place: id.place(0), stored: Bitmap::FULL, live: Bitmap::EMPTY })
    }
}

impl Map {
    /// Opens a segment. One for the cleaner does not have `fresh` addresses.
    pub fn open_head(&mut self, log: &Log, fresh: bool) -> Result<Head> {
        let active = self.new_active()?;
        let (id, span) = self.edit(log, |edit| {
            let id = edit.take_segment()?;
            let span = if fresh { edit.new_span() } else { edit.counts.totals.next_span };
            edit.open(id, span, fresh)?;
            Ok((id, span))
        })?;
        Ok(Head { lease: self.track(active, id)?, span, next: 0 })
    }

    /// Allocates all that [`Self::track`] needs.
    pub fn new_active(&mut self) -> Result<Shared<Active>> {
        self.open.reserve(1)?;
        let (segment, leases) = (AtomicU64::new(0), AtomicUsize::new(1));
        let [failed, is_for_data, is_for_stream] = [false; 3].map(AtomicBool::new);
        Shared::new(Active { segment, leases, failed, is_for_data, is_for_stream })
    }

    /// Starts to count the leases of an open segment.
    pub fn track(&mut self, active: Shared<Active>, id: SegmentId) -> Result<Lease> {
        active.segment.store(id.0, SeqCst);
        self.open.push(active.clone())?;
        Ok(Lease(active))
    }
}

impl Log {
    /// Hands out up to `blocks` blocks for file data, or none if clean space must be made first.
    pub fn place_data(
        &self,
        fileset: FilesetId,
        lifetime: Lifetime,
        blocks: u64,
    ) -> Result<Option<Placement>> {
        let mut map = self.map.write();
        let shared = usize::from(lifetime == Lifetime::Long);
        let head = match lifetime {
            Lifetime::Stream(vnode) => map.heads.take_stream((fileset, vnode)),
            _ => map.heads.data[shared].take(),
        };
        let mut head = match head {
            Some(head) if head.room() > 0 => head,
            _ if self.is_short_of_room() => return Ok(None),
            _ => map.open_head(self, true).inspect(|_| self.ask_for_cleaning())?,
        };
        head.lease.0.is_for_data.store(true, SeqCst);
        let placement = head.take(blocks);
        if let Lifetime::Stream(vnode) = lifetime {
            head.lease.0.is_for_stream.store(true, SeqCst);
            if map.heads.streams.len() >= self.stream_heads() {
                map.heads.streams.remove(0);
            }
            map.heads.streams.push(((fileset, vnode), head))?;
        } else {
            map.heads.data[shared] = Some(head);
        }
        Ok(Some(placement))
    }

    /// Gives up the rest of a stream's open segment.
    pub fn end_stream(&self, fileset: FilesetId, vnode: VnodeId) {
        self.map.write().heads.take_stream((fileset, vnode));
    }

    /// How many placements of file data are out. Each keeps a segment from the cleaner.
    pub fn writes_in_flight(&self) -> u64 {
        let map = self.map.read();
        let of_data = map.open.iter().filter(|active| active.is_for_data.load(SeqCst));
        let leases: usize = of_data.map(|active| active.leases.load(SeqCst)).sum();
        leases.saturating_sub(map.heads.data.iter().flatten().count() + map.heads.streams.len())
            as u64
    }

    /// How often no segment could be taken, while a read kept a free one from reuse.
    pub fn refusals_for_reads(&self) -> u64 {
        self.refusals_for_reads.load(SeqCst)
    }

    /// How old the blocks of `span` are, from 0 to `SURVIVOR_HEADS - 1`. Addresses tell: by how
    /// much was written after them, against all that is live.
    pub(super) fn age_class(&self, span: Span) -> usize {
        let age = self.usage.next_span.get().saturating_sub(span.0);
        let live = self.usage.live.get() / SEGMENT_BLOCKS;
        [live / 3, live].iter().filter(|&&limit| age > limit).count()
    }

    /// What to expect of the block that replaces the one at `address`.
    pub fn lifetime_after(&self, address: Address) -> Lifetime {
        match self.age_class(address.span()) {
            0 => Lifetime::Short,
            _ => Lifetime::Long,
        }
    }

    /// Hands out exactly `blocks` blocks for a node.
    pub(super) fn place_node(&self, blocks: u64) -> Result<Placement> {
        let mut map = self.map.write();
        let head = match map.heads.nodes.take() {
            Some(head) if head.room() >= blocks => head,
            _ => map.open_head(self, true).inspect(|_| self.ask_for_cleaning())?,
        };
        Ok(map.heads.nodes.insert(head).take(blocks))
    }

    /// Says that the host's write to `placement` failed.
    pub fn fail_placement(&self, placement: Placement, fault: Fault) {
        self.disk.count(Error::write_failed(placement.place, fault));
        placement.lease.fail();
    }
}

impl Heads {
    /// Lets go of the segments to which a write failed.
    pub fn drop_failed(&mut self) {
        for head in self.data.iter_mut().chain([&mut self.nodes]).chain(&mut self.survivors) {
            head.take_if(|head| head.room() == 0);
        }
        self.streams.retain(|(_, head)| head.room() > 0);
    }

    fn take_stream(&mut self, file: (FilesetId, VnodeId)) -> Option<Head> {
        let index = self.streams.iter().position(|(owner, _)| *owner == file)?;
        self.streams.remove(index).map(|(_, head)| head)
    }
}
