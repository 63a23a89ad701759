//! The superblock: the root of one checkpoint, and the only block that is written in place.

use super::{verify, Encoded, Generation, NodePointer, Place, Reader, SegmentId, Sink, Span};
use super::{Tag, Timestamp, BLOCK_SIZE, COUNTER_MAX, SEGMENTS_MAX, SEGMENT_BLOCKS};
use crate::core::sys::{crc32c, Vec};
use crate::core::{Error, Result};

/// The version of the format that this code writes.
pub const VERSION: u32 = 2;
/// The segments that hold the two copies: far enough apart that one accident seldom hits both.
pub const SUPERBLOCK_SEGMENTS: [SegmentId; 2] = [SegmentId(0), SegmentId(16)];
/// How many blocks at the start of each can hold a superblock. Only format 1 has one in the first.
pub const SUPERBLOCK_SLOTS: u64 = 4;
/// The smallest aggregate, 64 MiB. Below it the heads and reserves would leave too little.
pub const MIN_SEGMENTS: u64 = 64;
/// The most segments that recovery has to search for commit records.
pub const RUNWAY_MAX: usize = 64;
/// The cell of every aggregate that is not told otherwise: 73616761-6673-4c6f-8361-6c2063656c6c.
pub const DEFAULT_CELL: [u8; 16] = *b"sagafsLo\x83al cell";

pub(super) const MAGIC: [u8; 8] = *b"sagafs\x1a\n";
/// The checksum follows the magic, and covers the rest of the block.
const CHECKSUMMED_FROM: usize = 12;
const LABEL_MAX: usize = 255;
/// How many of the statistics have a fixed place.
const FIXED_STATISTICS: usize = 8;

const LOST_WRITES: Tag = Tag::ignorable(1);
const DROPPED_CHANGES: Tag = Tag::ignorable(2);

/// A name for the aggregate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Label(Encoded<LABEL_MAX>);

impl Label {
    /// Accepts up to 255 bytes, none of them NUL.
    pub fn new(bytes: &[u8]) -> Result<Self> {
        let label = Encoded::copy_of(bytes).filter(|label| !label.contains(&0));
        label.map(Self).ok_or(Error::Invalid("a label has at most 255 bytes, and no NUL"))
    }
}

crate::core::deref!(Label, 0 => [u8]);

/// What mkfs decided. Only the label can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Names this aggregate.
    pub uuid: [u8; 16],
    /// The DFS cell that local users belong to.
    pub cell: [u8; 16],
    /// For people.
    pub label: Label,
    /// When it was formatted.
    pub created: Timestamp,
}

/// What an aggregate uses beyond its version of the format. A bit is set when it is first used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Code that does not know these can ignore them.
    pub compatible: u64,
    /// Code that does not know these can read, but must not write.
    pub read_only: u64,
    /// Code that does not know these cannot read.
    pub incompatible: u64,
}

impl Features {
    /// Nothing beyond the version.
    pub const NONE: Self = Self { compatible: 0, read_only: 0, incompatible: 0 };
    /// A fileset has had a limit on its history, which a writer that ignored it would erase.
    pub const HISTORY_LIMIT: Self = Self { read_only: 1, ..Self::NONE };
    /// All that this code knows.
    const KNOWN: Self = Self::HISTORY_LIMIT;

    /// These and `more`.
    pub const fn with(self, more: Self) -> Self {
        Self {
            compatible: self.compatible | more.compatible,
            read_only: self.read_only | more.read_only,
            incompatible: self.incompatible | more.incompatible,
        }
    }

    /// Those of them that this code does not know.
    pub fn unknown(self) -> Self {
        Self {
            compatible: self.compatible & !Self::KNOWN.compatible,
            read_only: self.read_only & !Self::KNOWN.read_only,
            incompatible: self.incompatible & !Self::KNOWN.incompatible,
        }
    }
}

/// Sums over the map, kept so that mounting reads none of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    /// The size of the aggregate.
    pub segments: u64,
    /// Segments from this one on were never used, and have no items. So mkfs takes constant time.
    pub untouched: SegmentId,
    /// The first span that no segment was given.
    pub next_span: Span,
    /// Segments in the state `Free`.
    pub free: u64,
    /// Segments in the state `Catalog`.
    pub catalog: u64,
    /// Segments in the state `Retired`.
    pub retired: u64,
}

/// Defines [`Statistics`] from its counts, in the order in which they are stored.
macro_rules! statistics {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Counts over the aggregate's life. Nothing depends on them.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Statistics<T = u64> {
            $($(#[$doc])* pub $name: T,)*
        }

        impl<T> Statistics<T> {
            /// The counts, in the order in which they are stored.
            pub fn each(&self) -> [&T; 10] {
                [$(&self.$name),*]
            }

            /// The reverse of [`Self::each`].
            pub fn from_each([$($name),*]: [T; 10]) -> Self {
                Self { $($name),* }
            }
        }
    };
}

statistics! {
    /// Bytes of file data handed to the log.
    user_bytes,
    /// Blocks written to the device, for any reason.
    written_blocks,
    /// Blocks copied by the cleaner.
    moved_blocks,
    /// Segments emptied by the cleaner.
    cleaned_segments,
    /// Commits written.
    commits,
    /// Reads that the device failed.
    read_errors,
    /// Writes and flushes that the device failed.
    write_errors,
    /// Blocks and nodes that were read but wrong.
    checksum_errors,
    /// Writes that were accepted, and then given up.
    lost_writes,
    /// Changes, and ends of the journal, that a recovery found torn or damaged and left out.
    dropped_changes,
}

/// One checkpoint.
#[derive(Debug)]
pub struct Superblock {
    /// The version that it was read as. It is always written as [`VERSION`].
    pub version: u32,
    /// What the aggregate uses beyond its version of the format.
    pub features: Features,
    /// What names the aggregate.
    pub identity: Identity,
    /// The highest valid one is the aggregate's state.
    pub generation: Generation,
    /// Random for each mount. The commit records that continue this checkpoint carry it.
    pub epoch: u64,
    /// The checkpoint holds all changes before this position in the journal.
    pub position: u64,
    /// It was written by an unmount, so nothing continues it.
    pub clean: bool,
    /// The root of the map tree.
    pub map: Option<NodePointer>,
    /// The root of the registry tree.
    pub registry: Option<NodePointer>,
    /// Sums over the map.
    pub totals: Totals,
    /// The live blocks of all runs.
    pub live_blocks: u64,
    /// The blocks of the nodes of both trees, counting one copy.
    pub catalog_blocks: u64,
    /// The blocks of all unwritten extents, counting once what clones have in common.
    pub unwritten_blocks: u64,
    /// What has happened so far.
    pub statistics: Statistics,
    /// The segments in which the commit records after this checkpoint are, in order.
    pub runway: Vec<SegmentId>,
}

impl Superblock {
    /// The two places of a slot.
    pub fn places(slot: u64) -> [Place; 2] {
        SUPERBLOCK_SEGMENTS.map(|segment| segment.place(slot))
    }

    /// The slot for the checkpoint after the one in `slot`. It is never 0, where the mark is.
    pub fn next_slot(slot: u64) -> u64 {
        slot % (SUPERBLOCK_SLOTS - 1) + 1
    }

    /// Whether `block`, which is one block long, has the magic and the checksum of any version.
    pub fn is_sealed(block: &[u8]) -> bool {
        Self::has_magic(block)
            && block[MAGIC.len()..CHECKSUMMED_FROM]
                == crc32c(&block[CHECKSUMMED_FROM..]).to_le_bytes()
    }

    /// Whether `block` starts like a superblock of any version.
    pub fn has_magic(block: &[u8]) -> bool {
        block.starts_with(&MAGIC)
    }

    /// Fills `block`, which is one block long.
    pub fn encode(&self, block: &mut [u8]) {
        block.fill(0);
        let mut sink = &mut block[CHECKSUMMED_FROM..];
        sink.u32(VERSION);
        let Features { compatible, read_only, incompatible } = self.features;
        [compatible, read_only, incompatible].into_iter().for_each(|bits| sink.u64(bits));
        sink.raw(&self.identity.uuid);
        sink.raw(&self.identity.cell);
        let mut label = [0; LABEL_MAX + 1];
        (&mut label[..]).raw(&self.identity.label);
        sink.raw(&label);
        sink.u64(self.identity.created.seconds as u64);
        sink.u32(self.identity.created.nanoseconds);
        sink.raw(&[BLOCK_SIZE.ilog2() as u8, SEGMENT_BLOCKS.ilog2() as u8]);
        sink.raw(&[self.clean.into(), self.runway.len() as u8]);
        [self.generation.0, self.epoch, self.position].into_iter().for_each(|n| sink.u64(n));
        sink.raw(&NodePointer::encode(self.map.as_ref()));
        sink.raw(&NodePointer::encode(self.registry.as_ref()));
        let Totals { segments, untouched, next_span, free, catalog, retired } = self.totals;
        for count in [segments, untouched.0, next_span.0, free, catalog, retired] {
            sink.u64(count);
        }
        sink.u64(self.live_blocks);
        sink.u64(self.catalog_blocks);
        sink.u64(self.unwritten_blocks);
        self.statistics.each()[..FIXED_STATISTICS].iter().for_each(|&&count| sink.u64(count));
        self.runway.iter().for_each(|segment| sink.u64(segment.0));
        LOST_WRITES.encode_number(self.statistics.lost_writes, &mut sink);
        DROPPED_CHANGES.encode_number(self.statistics.dropped_changes, &mut sink);
        Tag::end_list(&mut sink);
        Self::seal(block);
    }

    /// Sets the magic and the checksum of `block`.
    pub fn seal(block: &mut [u8]) {
        let checksum = crc32c(&block[CHECKSUMMED_FROM..]);
        let mut sink = &mut block[..CHECKSUMMED_FROM];
        sink.raw(&MAGIC);
        sink.u32(checksum);
    }

    /// Decodes and verifies `block`, which is one block long.
    #[inline(never)]
    pub fn decode(block: &[u8]) -> Result<Self> {
        if !Self::has_magic(block) {
            return Err(Error::NotSagafs);
        }
        if !Self::is_sealed(block) {
            return Err(Error::Checksum("the superblock"));
        }
        let reader = &mut Reader::new(&block[CHECKSUMMED_FROM..]);
        let version = match reader.u32()? {
            0 => return Err(Error::Corrupt("the superblock has version 0")),
            known @ 1..=VERSION => known,
            newer => return Err(Error::NewerVersion(newer)),
        };
        let (compatible, read_only, incompatible) = (reader.u64()?, reader.u64()?, reader.u64()?);
        let features = Features { compatible, read_only, incompatible };
        if features.unknown().incompatible != 0 {
            return Err(Error::UnknownFeatures(features.unknown().incompatible));
        }
        let (uuid, cell, label) = (reader.array()?, reader.array()?, reader.raw(LABEL_MAX + 1)?);
        let label = Label::new(label.split(|&byte| byte == 0).next().unwrap_or_default())
            .map_err(|_| Error::Corrupt("the label has no end"))?;
        let created = Timestamp { seconds: reader.u64()? as i64, nanoseconds: reader.u32()? };
        verify(created.is_valid(), "a time has too many nanoseconds")?;
        let geometry = [BLOCK_SIZE.ilog2() as u8, SEGMENT_BLOCKS.ilog2() as u8];
        verify(reader.array()? == geometry, "the block or segment size is unknown")?;
        let (clean, runway_length) = (reader.flag()?, usize::from(reader.u8()?));
        verify(runway_length <= RUNWAY_MAX, "the runway is too long")?;

        let mut superblock = Self {
            version,
            features,
            identity: Identity { uuid, cell, label, created },
            clean,
            generation: Generation(reader.wide_counter()?),
            epoch: reader.u64()?,
            position: reader.wide_counter()?,
            map: NodePointer::decode_root(reader)?,
            registry: NodePointer::decode_root(reader)?,
            totals: Totals {
                segments: reader.u64()?,
                untouched: SegmentId(reader.u64()?),
                next_span: Span(reader.u64()?),
                free: reader.u64()?,
                catalog: reader.u64()?,
                retired: reader.u64()?,
            },
            live_blocks: reader.u64()?,
            catalog_blocks: reader.u64()?,
            unwritten_blocks: reader.u64()?,
            statistics: {
                let mut counts = [0; 10];
                counts[..FIXED_STATISTICS]
                    .copy_from_slice(&reader.several::<_, FIXED_STATISTICS>(Reader::u64)?);
                Statistics::from_each(counts)
            },
            runway: Vec::new(),
        };
        for _ in 0..runway_length {
            superblock.runway.push(SegmentId(reader.u64()?))?;
        }
        // In format 1 zeros follow, which are an empty list.
        let Statistics { lost_writes, dropped_changes, .. } = &mut superblock.statistics;
        reader.extensions(|tag, value| {
            match tag {
                LOST_WRITES => *lost_writes = Reader::whole(value, Reader::number)?,
                DROPPED_CHANGES => *dropped_changes = Reader::whole(value, Reader::number)?,
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        superblock.verify()?;
        Ok(superblock)
    }

    /// Checks the fields against each other.
    pub fn verify(&self) -> Result<()> {
        let Totals { segments, untouched, next_span, free, catalog, retired } = self.totals;
        verify((MIN_SEGMENTS..=SEGMENTS_MAX).contains(&segments), "the size is impossible")?;
        verify(untouched.0 <= segments, "more segments were used than exist")?;
        verify(next_span.0 < COUNTER_MAX / SEGMENT_BLOCKS / 2, "the addresses are used up")?;
        let counted = free.saturating_add(catalog).saturating_add(retired);
        verify(counted <= untouched.0, "more segments are counted than were used")?;
        let blocks = self.live_blocks.saturating_add(self.catalog_blocks);
        verify(blocks <= untouched.0 * SEGMENT_BLOCKS, "more blocks are live than were written")?;
        verify(self.runway.iter().all(|&id| id < untouched), "the runway lies in unused space")
    }
}
