//! Every on-disk structure, with its verifier. `Documentation/format.rst` lists them by field.
//!
//! Decoding verifies: a value that came out of a `decode` is within the ranges that the rest of
//! the core computes with, so arithmetic on it cannot overflow.

mod acl;
mod bitmap;
mod change;
mod codec;
mod dead;
mod extension;
mod extent;
mod fileset;
mod foreign;
mod key;
mod map;
pub mod mark;
mod mount_point;
mod moves;
mod node;
mod record;
mod registry;
mod security;
mod settings;
mod shares;
mod status;
mod superblock;
mod transfer;

pub use acl::{AclId, AclKind};
pub use bitmap::Bitmap;
pub use change::{Attach, Attributes, Change, NewVnode, Owner, Rename, RenameMode};
pub use change::{Share, XattrMode};
pub use codec::{Encoded, Reader, Sink};
pub use dead::Dead;
pub use extension::Tag;
pub use extent::{Content, Extent, INLINE_BLOCKS, INLINE_MAX};
pub use fileset::{check_fileset_name, FilesetName, FilesetRecord, FilesetTotals, Origin, Role};
pub use fileset::{fileset_uuid, FILESET_NAME_MAX, ITEM_CHARGE, ROOT_FILESET, VNODE_CHARGE};
pub use foreign::{foreign_signature, MD_MAGIC, SIGNATURE_BLOCKS};
pub use key::{check_name, Entry, Item, Key, FIRST_ENTRY_OFFSET, KEY_MAX, XATTR_CHUNK};
pub use map::{MapKey, Run, Segment, SegmentState};
pub use mount_point::{MountLink, MOUNT_POINT_XATTR};
pub use moves::{Move, MoveList, MOVES_MAX, TOKEN_XATTR_PREFIX};
pub use node::{NodeHeader, NodePointer, ITEM_HEADER, LEVEL_MAX, VALUE_MAX};
pub use node::{NODE_BLOCKS, NODE_CAPACITY, NODE_HEADER, NODE_SIZE};
pub use record::{RecordHeader, COMMIT_MAX, RECORD_HEADER};
pub use registry::{Deletion, Phase, RegistryKey};
pub use security::{Forecast, SecurityLabels};
pub use settings::{Retention, Settings, GROUP_NAME_MAX, MESSAGE_MAX, WRITE_DELAY_MAX};
pub use shares::Shares;
pub use status::{DeviceNumber, FileFlags, FileType, Status, Timestamp};
pub use superblock::{Features, Identity, Label, Statistics, Superblock, Totals, DEFAULT_CELL};
pub use superblock::{MIN_SEGMENTS, RUNWAY_MAX, SUPERBLOCK_SEGMENTS, SUPERBLOCK_SLOTS, VERSION};
pub use transfer::{Step, Steps, BATCH_MAX, BATCH_MIN};

use crate::core::{Error, Result};

/// The unit of I/O and of checksums.
pub const BLOCK_SIZE: usize = 4096;
/// [`BLOCK_SIZE`], for arithmetic on file offsets.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;
/// The unit of allocation and cleaning: 1 MiB, past which disks gain nothing from longer writes.
pub const SEGMENT_BLOCKS: u64 = 256;
/// The longest name of a directory entry or an extended attribute.
pub const NAME_MAX: usize = 255;
/// The longest target of a symbolic link: Linux's `PATH_MAX` less the terminator.
pub const TARGET_MAX: usize = 4095;
/// The longest value of an extended attribute, as in Linux.
pub const XATTR_VALUE_MAX: usize = 65536;
/// The largest file, as in Linux.
pub const FILE_SIZE_MAX: u64 = i64::MAX as u64;
/// One more than the last block that a file can have.
pub const FILE_BLOCKS_MAX: u64 = FILE_SIZE_MAX.div_ceil(BLOCK_BYTES);
/// The most links to a vnode. Linux counts them in 32 bits, and some programs read them as signed.
pub const LINK_MAX: u32 = i32::MAX as u32;
/// What `statfs` reports: "saga".
pub const STATFS_MAGIC: u32 = 0x7361_6761;
/// No stored counter, address or id reaches this, so adding to one cannot overflow.
pub const COUNTER_MAX: u64 = 1 << 62;
/// The most segments in an aggregate: 4 PiB.
pub const SEGMENTS_MAX: u64 = 1 << 32;

/// A block's number on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(pub u64);

/// A block's logical address. It stays when the cleaner moves the block, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

/// A segment's number on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub u64);

/// The segment's worth of logical addresses that a segment is given when it is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(pub u64);

/// A checkpoint's number. What is written after checkpoint N is born in generation N + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Generation(pub u64);

/// A file's number in its fileset. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VnodeId(pub u64);

/// A fileset's random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FilesetId(pub u64);

impl Place {
    /// The segment that holds this block.
    pub fn segment(self) -> SegmentId {
        SegmentId(self.0 / SEGMENT_BLOCKS)
    }

    /// The place `blocks` further on.
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }

    /// Whether `blocks` blocks from here lie in one segment of some aggregate.
    pub fn holds(self, blocks: u64) -> bool {
        self.segment().0 < SEGMENTS_MAX && blocks <= SEGMENT_BLOCKS - self.0 % SEGMENT_BLOCKS
    }
}

impl Address {
    /// The span that this address is in.
    pub fn span(self) -> Span {
        Span(self.0 / SEGMENT_BLOCKS)
    }

    /// This address's position in its span.
    pub fn index(self) -> u64 {
        self.0 % SEGMENT_BLOCKS
    }

    /// The address `blocks` further on.
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }

    /// Whether `blocks` addresses from here lie in one span.
    pub fn holds(self, blocks: u64) -> bool {
        self.0 < COUNTER_MAX && blocks <= SEGMENT_BLOCKS - self.index()
    }
}

impl SegmentId {
    /// The place of block `index` of this segment.
    pub fn place(self, index: u64) -> Place {
        Place(self.0 * SEGMENT_BLOCKS + index)
    }
}

impl Span {
    /// The address at `index` in this span.
    pub fn address(self, index: u64) -> Address {
        Address(self.0 * SEGMENT_BLOCKS + index)
    }
}

impl VnodeId {
    /// Owns the items that belong to the fileset as a whole.
    pub const FILESET: Self = Self(0);
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

/// Fails with [`Error::Corrupt`], naming `check`, unless it `holds`.
pub fn verify(holds: bool, check: &'static str) -> Result<()> {
    holds.then_some(()).ok_or(Error::Corrupt(check))
}
