//! Opening segments, and handing out their blocks in order.

use super::map::{Edit, Map};
use super::{Loader, Space};
use crate::core::format::{verify, Address, Bitmap, Place, Run, Span, SEGMENT_BLOCKS};
use crate::core::format::{FilesetId, Segment, SegmentId, SegmentState, VnodeId};
use crate::core::sys::{Fault, Shared, Vec};
use crate::core::volume::{Lease, OpenSegment};
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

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
    pub survivors: [Option<Head>; SURVIVOR_HEADS],
}

/// Which addresses the blocks of a new segment have.
#[derive(Clone, Copy)]
pub(super) enum Addresses {
    /// Those of a new span.
    New,
    /// Those of a span that was taken earlier.
    Of(Span),
    /// Those that they had before the cleaner moved them.
    Kept,
}

/// The end of the log in one segment.
pub(crate) struct Head {
    lease: Lease,
    /// The cleaner's blocks keep their addresses, so its heads do not use this.
    span: Span,
    next: u64,
}

impl Head {
    pub fn segment(&self) -> SegmentId {
        self.lease.open().segment()
    }

    pub fn span(&self) -> Span {
        self.span
    }

    pub fn lease(&self) -> Lease {
        self.lease.clone()
    }

    /// The blocks that it can still hand out.
    pub fn room(&self) -> u64 {
        if self.lease.open().has_failed() {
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
    pub(crate) lease: Lease,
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
    pub fn open_head(&mut self, space: &Loader<'_>, addresses: Addresses) -> Result<Head> {
        let active = self.new_active()?;
        let (id, span) = self.edit(space, |edit| {
            let id = edit.take_segment()?;
            let span = match addresses {
                Addresses::New => edit.counts.new_span(),
                Addresses::Of(span) => span,
                Addresses::Kept => edit.counts.totals.next_span,
            };
            edit.open(id, span, !matches!(addresses, Addresses::Kept))?;
            Ok((id, span))
        })?;
        Ok(Head { lease: self.track(active, id)?, span, next: 0 })
    }

    /// Allocates all that [`Self::track`] needs.
    pub fn new_active(&mut self) -> Result<Shared<OpenSegment>> {
        self.open.reserve(1)?;
        OpenSegment::new()
    }

    /// Starts to count the leases of an open segment.
    pub fn track(&mut self, active: Shared<OpenSegment>, id: SegmentId) -> Result<Lease> {
        self.open.push(active.clone())?;
        Ok(Lease::first(active, id))
    }
}

impl Loader<'_> {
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
            _ => map.open_head(self, Addresses::New).inspect(|_| self.ask_for_cleaning())?,
        };
        head.lease.use_for_data(matches!(lifetime, Lifetime::Stream(_)));
        let placement = head.take(blocks);
        if let Lifetime::Stream(vnode) = lifetime {
            if map.heads.streams.len() >= self.stream_heads() {
                map.heads.streams.remove(0);
            }
            map.heads.streams.push(((fileset, vnode), head))?;
        } else {
            map.heads.data[shared] = Some(head);
        }
        Ok(Some(placement))
    }
}

impl Space {
    pub(super) fn open_head(&self, addresses: Addresses) -> Result<Head> {
        self.loading(|loader| self.map.write().open_head(loader, addresses))
    }

    /// Gives up the rest of a stream's open segment.
    pub fn end_stream(&self, fileset: FilesetId, vnode: VnodeId) {
        self.map.write().heads.take_stream((fileset, vnode));
    }

    /// How many placements of file data, or of the background cleaner, are out. Each keeps a segment
    /// from being cleaned.
    pub fn writes_in_flight(&self) -> u64 {
        let map = self.map.read();
        let leases: usize = map.open.iter().map(|open| open.data_leases()).sum();
        let heads = map.heads.data.iter().flatten().count() + map.heads.streams.len();
        leases.saturating_sub(heads) as u64 + self.copy_steps() % 2
    }

    /// A number that changes whenever the background cleaner starts or ends a copy.
    pub fn copy_steps(&self) -> u64 {
        self.usage.copy_steps.get()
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

    /// Says that the host's write to `placement` failed.
    pub fn fail_placement(&self, placement: Placement, fault: Fault) {
        self.volume.count(Error::write_failed(placement.place, fault));
        placement.lease.fail();
    }
}

impl Heads {
    /// Lets go of the segments to which a write failed.
    pub fn drop_failed(&mut self) {
        for head in self.data.iter_mut().chain(&mut self.survivors) {
            head.take_if(|head| head.room() == 0);
        }
        self.streams.retain(|(_, head)| head.room() > 0);
    }

    fn take_stream(&mut self, file: (FilesetId, VnodeId)) -> Option<Head> {
        let index = self.streams.iter().position(|(owner, _)| *owner == file)?;
        self.streams.remove(index).map(|(_, head)| head)
    }
}
