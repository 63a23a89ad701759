//! The items of the map tree: where each logical address is, and what each segment is used for.

use super::{verify, Address, Bitmap, Encoded, Place, Reader, SegmentId, Sink, Span};
use super::{COUNTER_MAX, SEGMENTS_MAX, SEGMENT_BLOCKS};
use crate::core::{Error, Result};

const RUN: u8 = 0x10;
const SHARES: u8 = 0x18;
const SEGMENT: u8 = 0x20;
const QUEUE: u8 = 0x30;

/// The key of an item in the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKey {
    /// The [`Run`] that ends at this address. A seek to any address finds its run.
    Run(Address),
    /// The [`super::Shares`] of a span in which some block has several references.
    Shares(Span),
    /// The [`Segment`] with this number. A segment that was never used has none.
    Segment(SegmentId),
    /// The run that ends at this address lies in this segment. No value.
    Resident(SegmentId, Address),
    /// The segments by state, and within it the emptiest and oldest first. No value.
    Queue(Segment, SegmentId),
}

impl MapKey {
    /// How many bytes the keys of one kind have in common. One state's queue shares one more.
    pub const KIND_PREFIX: usize = 1;

    /// The stored form.
    pub fn encode(self) -> Encoded<32> {
        let mut key = Encoded::new();
        match self {
            MapKey::Run(last) => {
                key.u8(RUN);
                key.ordinal(last.0);
            }
            MapKey::Shares(span) => {
                key.u8(SHARES);
                key.ordinal(span.0);
            }
            MapKey::Segment(id) => {
                key.u8(SEGMENT);
                key.ordinal(id.0);
            }
            MapKey::Resident(id, last) => {
                key.u8(SEGMENT);
                key.ordinal(id.0);
                key.ordinal(last.0);
            }
            MapKey::Queue(segment, id) => {
                key.raw(&[QUEUE, segment.state as u8]);
                key.ordinal(segment.live);
                key.ordinal(segment.stamp);
                key.ordinal(id.0);
            }
        }
        key
    }

    /// Takes a key apart.
    pub fn decode(key: &[u8]) -> Result<Self> {
        let segment_id = |reader: &mut Reader<'_>| {
            let id = reader.ordinal()?;
            verify(id < SEGMENTS_MAX, "a segment's number is too large")?;
            Ok::<_, Error>(SegmentId(id))
        };
        Reader::whole(key, |reader| match reader.u8()? {
            RUN => Ok(MapKey::Run(Address(reader.ordinal()?))),
            SHARES => Ok(MapKey::Shares(Span(reader.ordinal()?))),
            SEGMENT => match (segment_id(reader)?, reader.remaining()) {
                (id, 0) => Ok(MapKey::Segment(id)),
                (id, _) => Ok(MapKey::Resident(id, Address(reader.ordinal()?))),
            },
            QUEUE => {
                let segment =
                    Segment::verified(reader.u8()?, reader.ordinal()?, reader.ordinal()?)?;
                Ok(MapKey::Queue(segment, segment_id(reader)?))
            }
            _ => Err(Error::Corrupt("a key in the map has an unknown kind")),
        })
    }
}

/// Addresses of one span that lie side by side on the disk, in order.
///
/// A segment that was never cleaned is one run that stores its whole span. The cleaner packs the
/// live blocks of a run, so a run stays one item however many holes it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// The span that the bitmaps are about.
    pub span: Span,
    /// Where the first stored block is.
    pub place: Place,
    /// The addresses that have a block here. Never empty.
    pub stored: Bitmap,
    /// Those of them that something points to.
    pub live: Bitmap,
}

impl Run {
    /// The last stored address, by which the run is keyed.
    pub fn last(&self) -> Address {
        self.span.address(self.stored.last().unwrap_or(0))
    }

    /// Where the block at `index` of the span is, if it is stored.
    pub fn place_of(&self, index: u64) -> Place {
        self.place.plus(self.stored.rank(index))
    }

    /// The stored form.
    pub fn encode(&self) -> Encoded<80> {
        let mut value = Encoded::new();
        value.number(self.place.0);
        self.stored.encode(&mut value);
        self.live.encode_within(self.stored, &mut value);
        value
    }

    /// Decodes the value under `MapKey::Run(last)`.
    pub fn decode(last: Address, value: &[u8]) -> Result<Self> {
        Reader::whole(value, |reader| {
            let place = Place(reader.counter()?);
            let stored = Bitmap::decode(reader)?;
            let live = Bitmap::decode_within(stored, reader.rest())?;
            verify(stored.last() == Some(last.index()), "a run disagrees with its key")?;
            verify(place.holds(stored.count()), "a run straddles two segments")?;
            Ok(Self { span: last.span(), place, stored, live })
        })
    }
}

/// What a segment is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum SegmentState {
    /// Nothing. Its stamp is the generation whose checkpoint must be durable before it is reused.
    Free = 0,
    /// More may be written to it, or become live in it.
    Open = 1,
    /// It has live blocks and gets no more.
    Closed = 2,
    /// It holds catalog nodes. Its stamp is the generation that opened it.
    Catalog = 3,
    /// A write to it failed. Its live blocks are to be moved out.
    Failing = 4,
    /// It is never cleaned or written again.
    Retired = 5,
    /// Like `Closed`, but at least half of it is one stream's, so the cleaner leaves it if it can.
    Stream = 6,
}

/// The value under [`MapKey::Segment`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// What the segment is used for.
    pub state: SegmentState,
    /// The live blocks of its runs.
    pub live: u64,
    /// Unless its state says otherwise, the next unused span when it was opened: its age.
    pub stamp: u64,
}

impl Segment {
    /// A free segment that can be used at once.
    pub const FREE: Self = Self { state: SegmentState::Free, live: 0, stamp: 0 };
    /// Likewise, but it has been written, and is kept for when a thin device has run out of space.
    pub const SPARE: Self = Self { stamp: COUNTER_MAX - 1, ..Self::FREE };

    /// The stored form.
    pub fn encode(&self) -> Encoded<16> {
        let mut value = Encoded::new();
        value.u8(self.state as u8);
        value.number(self.live);
        value.number(self.stamp);
        value
    }

    /// Decodes and verifies the stored form.
    pub fn decode(value: &[u8]) -> Result<Self> {
        Reader::whole(value, |r| Self::verified(r.u8()?, r.counter()?, r.counter()?))
    }

    fn verified(state: u8, live: u64, stamp: u64) -> Result<Self> {
        use SegmentState::{Catalog, Closed, Failing, Free, Open, Retired, Stream};
        let state = *[Free, Open, Closed, Catalog, Failing, Retired, Stream]
            .get(usize::from(state))
            .ok_or(Error::Corrupt("a segment has an unknown state"))?;
        let most = if matches!(state, Free | Catalog) { 0 } else { SEGMENT_BLOCKS };
        verify(live <= most, "a segment has too many live blocks")?;
        Ok(Self { state, live, stamp })
    }
}
