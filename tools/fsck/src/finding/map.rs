//! What can be wrong with the map.

use sagafs_core::format::{Address, Place, SegmentId, SegmentState, Span};
use std::fmt::{self, Display, Formatter};

/// A fault in the map. A run is known by its last address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum MapFault {
    /// Two runs of a span interleave.
    AddressesOverlap(Span),
    /// Two runs share blocks of a segment.
    PlacesOverlap(SegmentId),
    /// A run outside an open segment has no live block.
    DeadRun(Address),
    /// A run's segment does not list it.
    MissingResident(Address),
    /// A segment lists a run that is not in it.
    StrayResident(Address),
    /// A segment that was used has no item.
    MissingSegment(SegmentId),
    /// A segment's state does not suit what it holds.
    WrongState { segment: SegmentId, state: SegmentState },
    /// A segment's count of live blocks is not that of its runs.
    LiveCount { segment: SegmentId, stated: u64, found: u64 },
    /// A segment's stamp is later than the checkpoint.
    FutureStamp(SegmentId),
    /// The queue lacks a segment.
    MissingFromQueue(SegmentId),
    /// The queue has a segment under values that are not its own.
    StrayInQueue(SegmentId),
    /// The copies of a catalog node are not in two segments that can hold them.
    MisplacedNode(Place),
    /// Blocks that are pointed to have no run, but were found by their checksums.
    Unmapped { blocks: u64 },
    /// Live blocks that nothing points to, and the first of them.
    Leaked { blocks: u64, first: Address },
    /// Blocks that are pointed to and not live, and the first of them.
    NotLive { blocks: u64, first: Address },
    /// Blocks of a span have several references, and the span has no counts.
    MissingShares(Span),
    /// A span has counts, and none of its blocks has several references.
    StrayShares(Span),
    /// A span's counts cannot be decoded.
    MalformedShares(Span),
    /// Blocks in a row each count so many references, with the first, and have another number.
    ReferenceCount { first: Address, blocks: u64, stated: u64, found: u64 },
}

impl MapFault {
    pub(super) fn remedy(&self) -> &'static str {
        match self {
            Self::AddressesOverlap(_) | Self::PlacesOverlap(_) => {
                "drop them, and find their blocks by checksum"
            }
            Self::Unmapped { .. } => "map them",
            Self::Leaked { .. } => "free them",
            Self::NotLive { .. } => "make them live",
            Self::MissingShares(_) | Self::MalformedShares(_) | Self::ReferenceCount { .. } => {
                "count them again"
            }
            Self::StrayShares(_) => "remove the counts",
            _ => "rebuild the map",
        }
    }
}

impl Display for MapFault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::AddressesOverlap(span) => write!(f, "the runs of span {} overlap", span.0),
            Self::PlacesOverlap(id) => write!(f, "the runs in segment {} overlap", id.0),
            Self::DeadRun(last) => write!(f, "run {} has no live block", last.0),
            Self::MissingResident(last) => write!(f, "run {} is not listed in its segment", last.0),
            Self::StrayResident(last) => write!(f, "run {} is listed where it is not", last.0),
            Self::MissingSegment(id) => write!(f, "segment {} has no state", id.0),
            Self::WrongState { segment, state } => {
                write!(f, "what segment {} holds does not suit its state, {state:?}", segment.0)
            }
            Self::LiveCount { segment, stated, found } => {
                write!(f, "segment {} counts {stated} live blocks and has {found}", segment.0)
            }
            Self::FutureStamp(id) => write!(f, "segment {} is younger than the checkpoint", id.0),
            Self::MissingFromQueue(id) => write!(f, "segment {} is not in the queue", id.0),
            Self::StrayInQueue(id) => write!(f, "segment {} is out of place in the queue", id.0),
            Self::MisplacedNode(place) => {
                write!(f, "the copies of catalog node {} are not in two usable segments", place.0)
            }
            Self::Unmapped { blocks } => {
                write!(f, "blocks without a run were found by their checksums ({blocks})")
            }
            Self::Leaked { blocks, first } => {
                write!(f, "nothing points to some live blocks ({blocks}, from address {})", first.0)
            }
            Self::MissingShares(span) => {
                write!(f, "the references to the shared blocks of span {} are not counted", span.0)
            }
            Self::StrayShares(span) => {
                write!(f, "span {} counts references, and has no shared block", span.0)
            }
            Self::MalformedShares(span) => {
                write!(f, "the counts of the references to span {} are malformed", span.0)
            }
            Self::ReferenceCount { first: Address(first), blocks, stated, found } => write!(
                f,
                "the count of references to each address from {first} to {} is {stated} and \
                 should be {found}",
                first + blocks - 1
            ),
            Self::NotLive { blocks, first } => {
                write!(f, "some blocks in use are not live ({blocks}, from address {})", first.0)
            }
        }
    }
}
