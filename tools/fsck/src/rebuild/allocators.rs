//! Finding room for new nodes, in segments that the old checkpoint does not use.

use super::nodes::Allocator;
use crate::overlay::Overlay;
use crate::space::Space;
use crate::{Error, Result};
use sagafs_core::format::{Bitmap, Place, Run, SegmentId, SegmentState, Span, Superblock};
use sagafs_core::format::{SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};

/// The segments that a repair may write to.
pub struct Spare {
    /// Those that were used before, the best last.
    used: Vec<SegmentId>,
    /// Those that were not. They come last, which keeps an image sparse.
    untouched: std::ops::Range<u64>,
}

impl Spare {
    pub fn new(space: &Space, checkpoint: &Superblock) -> Self {
        let state = |id: SegmentId| space.segments[id.0 as usize].item.map(|item| item.state);
        let is_spare = |&id: &SegmentId| {
            !SUPERBLOCK_SEGMENTS.contains(&id)
                && !space.holds(id)
                && !checkpoint.runway.contains(&id)
                && !matches!(state(id), Some(SegmentState::Failing | SegmentState::Retired))
        };
        let touched = space.segments.len() as u64;
        let mut used: Vec<_> = (0..touched).map(SegmentId).filter(is_spare).collect();
        used.sort_by_key(|&id| state(id) == Some(SegmentState::Free));
        Self { used, untouched: touched..checkpoint.totals.segments }
    }

    pub fn take(&mut self) -> Result<SegmentId> {
        let fresh =
            || (&mut self.untouched).map(SegmentId).find(|id| !SUPERBLOCK_SEGMENTS.contains(id));
        self.used.pop().or_else(fresh).ok_or_else(|| {
            Error::Unrepairable(
                "it has too few empty segments for the new nodes, and a repair overwrites nothing \
                 in use; mount it read-only and copy the files out"
                    .into(),
            )
        })
    }

    /// The first segment that is still untouched.
    pub fn untouched(&self) -> SegmentId {
        SegmentId(self.untouched.start)
    }
}

/// Gives the filesets' nodes new addresses.
pub struct NodeAllocator<'a> {
    pub overlay: &'a Overlay,
    pub spare: &'a mut Spare,
    pub next_span: Span,
    /// One for each segment taken.
    pub runs: Vec<Run>,
    pub last: Place,
}

impl Allocator for NodeAllocator<'_> {
    fn place(&mut self, blocks: u64) -> Result<[u64; 2]> {
        let mut run = match self.runs.pop_if(|run| run.stored.count() + blocks <= SEGMENT_BLOCKS) {
            Some(run) => run,
            None => {
                let (span, place) = (self.next_span, self.spare.take()?.place(0));
                self.next_span = Span(span.0 + 1);
                Run { span, place, stored: Bitmap::EMPTY, live: Bitmap::EMPTY }
            }
        };
        let first = run.stored.count();
        run.stored = Bitmap::below(first + blocks);
        run.live = run.stored;
        self.runs.push(run);
        self.last = run.place.plus(first);
        Ok([run.span.address(first).0, 0])
    }

    fn store(&mut self, bytes: &[u8]) {
        self.overlay.write(self.last, bytes);
    }
}

/// Lays catalog nodes out in pairs of segments. They are kept back, since only building the
/// catalog shows whether the pairs are enough.
pub struct CatalogAllocator {
    pairs: Vec<[SegmentId; 2]>,
    /// The next block, counted through all pairs.
    next: u64,
    last: [Place; 2],
    nodes: Vec<([Place; 2], Vec<u8>)>,
    /// The blocks of one copy.
    pub blocks: u64,
}

impl CatalogAllocator {
    pub fn new(pairs: &[[SegmentId; 2]]) -> Self {
        Self { pairs: pairs.to_vec(), next: 0, last: [Place(0); 2], nodes: Vec::new(), blocks: 0 }
    }

    pub fn pairs_needed(&self) -> usize {
        self.next.div_ceil(SEGMENT_BLOCKS) as usize
    }

    pub fn write(self, overlay: &Overlay) {
        for copy in 0..2 {
            self.nodes.iter().for_each(|(places, bytes)| overlay.write(places[copy], bytes));
        }
    }
}

impl Allocator for CatalogAllocator {
    fn place(&mut self, blocks: u64) -> Result<[u64; 2]> {
        if !Place(self.next).holds(blocks) {
            self.next = self.next.next_multiple_of(SEGMENT_BLOCKS);
        }
        // Past the last pair the nodes are only measured.
        if let Some(pair) = self.pairs.get((self.next / SEGMENT_BLOCKS) as usize) {
            self.last = pair.map(|id| id.place(self.next % SEGMENT_BLOCKS));
        }
        self.next += blocks;
        self.blocks += blocks;
        Ok(self.last.map(|place| place.0))
    }

    fn store(&mut self, bytes: &[u8]) {
        self.nodes.push((self.last, bytes.to_vec()));
    }
}
