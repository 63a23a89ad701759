//! A vnode's status: what `stat` shows, and what DFS adds to it.

use super::{verify, Encoded, Reader, Sink, VnodeId, BLOCK_BYTES, FILE_BLOCKS_MAX, FILE_SIZE_MAX};
use super::{FIRST_ENTRY_OFFSET, LINK_MAX, TARGET_MAX};
use crate::core::{Error, Result};

/// A time since 1970, with Linux's full range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Negative before 1970.
    pub seconds: i64,
    /// Below a thousand million.
    pub nanoseconds: u32,
}

impl Timestamp {
    /// Whether this can be stored.
    pub fn is_valid(self) -> bool {
        self.nanoseconds < 1_000_000_000
    }

    pub(super) fn encode(self, sink: &mut impl Sink) {
        sink.number(((self.seconds << 1) ^ (self.seconds >> 63)) as u64);
        sink.u32(self.nanoseconds);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let zigzag: u64 = reader.number()?;
        let seconds = (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
        let time = Self { seconds, nanoseconds: reader.u32()? };
        verify(time.is_valid(), "a time has too many nanoseconds")?;
        Ok(time)
    }
}

/// The kinds of file. The codes are those of `d_type`, and the top four bits of a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum FileType {
    /// A named pipe.
    Fifo = 1,
    /// A character device. Device 0:0 is a whiteout.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    Regular = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl FileType {
    /// The type with this code.
    pub fn from_code(code: u8) -> Result<Self> {
        Ok(match code {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            8 => Self::Regular,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => return Err(Error::Corrupt("a file has an unknown type")),
        })
    }

    /// Whether files of this type have a [`DeviceNumber`].
    pub fn is_device(self) -> bool {
        matches!(self, Self::CharDevice | Self::BlockDevice)
    }
}

/// The device that a special file stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceNumber {
    /// The driver.
    pub major: u32,
    /// The unit.
    pub minor: u32,
}

impl DeviceNumber {
    pub(super) fn encode(self, sink: &mut impl Sink) {
        sink.number(self.major.into());
        sink.number(self.minor.into());
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { major: reader.number()?, minor: reader.number()? })
    }
}

/// What chattr sets, and the marks of sagafs. The core stores them, and its host enforces them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileFlags(u8);

impl FileFlags {
    /// Nothing about it may change.
    pub const IMMUTABLE: Self = Self(1);
    /// It may only be added to.
    pub const APPEND: Self = Self(2);
    /// Backup programs are asked to leave it out.
    pub const NO_DUMP: Self = Self(4);
    /// Reading leaves its atime alone.
    pub const NO_ATIME: Self = Self(8);
    /// Every change to it is made durable at once.
    pub const SYNC: Self = Self(0x10);
    /// So is every change to this directory's entries.
    pub const DIRECTORY_SYNC: Self = Self(0x20);
    /// Neither it nor anything below it may lose its name.
    pub const GUARDED: Self = Self(0x40);
    /// Its data gets segments of its own.
    pub const STREAM: Self = Self(0x80);
    /// Those that chattr knows nothing of.
    pub const MARKS: Self = Self(Self::GUARDED.0 | Self::STREAM.0);

    /// The flags with these bits, if all are known.
    pub fn from_bits(bits: u64) -> Result<Self> {
        u8::try_from(bits).map(Self).map_err(|_| Error::Corrupt("a vnode has unknown flags"))
    }

    /// The bits.
    pub fn bits(self) -> u8 {
        self.0
    }

    /// Whether `flag` is among them.
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// These and `flag`.
    pub fn with(self, flag: Self) -> Self {
        Self(self.0 | flag.0)
    }

    /// These, but for those of `mask`, which are as in `new`.
    pub fn replacing(self, mask: Self, new: Self) -> Self {
        Self((self.0 & !mask.0) | (new.0 & mask.0))
    }

    /// Those of a directory that a new vnode in it gets. Only on files and directories could they
    /// be cleared again.
    pub fn inherited_by(self, file_type: FileType) -> Self {
        let by_both = Self::NO_DUMP.0 | Self::NO_ATIME.0 | Self::SYNC.0 | Self::STREAM.0;
        match file_type {
            FileType::Regular => Self(self.0 & by_both),
            FileType::Directory => Self(self.0 & (by_both | Self::DIRECTORY_SYNC.0)),
            _ => Self::default(),
        }
    }
}

/// The value under [`super::Item::Status`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// It never changes.
    pub file_type: FileType,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// A truncation has not yet removed all the extents past the end. They count as holes.
    pub trimming: bool,
    /// A directory that has no name, in a fileset that is being built.
    pub detached: bool,
    /// It may have unwritten extents past its end.
    pub overhangs: bool,
    /// A repair has cut out some of its data or entries, and they have not changed since.
    pub cut: bool,
    /// What chattr has set.
    pub flags: FileFlags,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// As in POSIX: a directory has two, and one more for each directory in it.
    pub links: u32,
    /// The bytes of a file or of a link's target; the entries of a directory.
    pub size: u64,
    /// The bytes in the file's extents: whole blocks, written or not, and inline data.
    pub stored_bytes: u64,
    /// Random. It tells this vnode from one that had its number and was lost in a crash.
    pub uniquifier: u32,
    /// The fileset's version when the data or the entries last changed.
    pub data_version: u64,
    /// The fileset's version when anything about the vnode last changed.
    pub fileset_version: u64,
    /// The directory that last gave it a name. The root is its own parent.
    pub parent: VnodeId,
    /// When it was created.
    pub btime: Timestamp,
    /// When it was last read.
    pub atime: Timestamp,
    /// When its data last changed.
    pub mtime: Timestamp,
    /// When its status last changed.
    pub ctime: Timestamp,
    /// Devices only.
    pub device: DeviceNumber,
    /// Directories only: the offset that the next new entry gets.
    pub next_offset: u64,
}

const TRIMMING: u64 = 1;
/// Three flags from this bit up: atime, mtime or ctime equals the time before it, and is left out.
const SAME_TIME: u64 = 2;
const DETACHED: u64 = 0x10;
const OVERHANGS: u64 = 0x20;
/// The [`FileFlags`] start at this bit.
const FILE_FLAGS_SHIFT: u32 = 6;
/// It leaves room for sixteen [`FileFlags`].
const CUT: u64 = 1 << 22;

impl Status {
    /// Whether this is a directory.
    pub fn is_directory(&self) -> bool {
        self.file_type == FileType::Directory
    }

    /// Whether the vnode belongs on the orphan list.
    pub fn is_orphan(&self) -> bool {
        self.links == 0 || self.trimming || self.detached
    }

    /// The block from which on a file's extents, if it has any there, do not count.
    pub fn extents_end(&self) -> u64 {
        match self.overhangs && !self.trimming {
            true => FILE_BLOCKS_MAX,
            false => self.size.div_ceil(BLOCK_BYTES),
        }
    }

    /// The stored form.
    pub fn encode(&self) -> Encoded<160> {
        let times = [self.btime, self.atime, self.mtime, self.ctime];
        let same = |index: usize| times[index] == times[index + 1];
        let flags = (0..3).filter(|&index| same(index)).map(|index| SAME_TIME << index);

        let mut value = Encoded::new();
        value.u16(((self.file_type as u16) << 12) | self.permissions);
        let states = u64::from(self.trimming) * TRIMMING
            + u64::from(self.detached) * DETACHED
            + u64::from(self.overhangs) * OVERHANGS
            + u64::from(self.cut) * CUT;
        value.number(flags.sum::<u64>() | states | (u64::from(self.flags.0) << FILE_FLAGS_SHIFT));
        for number in [self.uid, self.gid, self.links] {
            value.number(number.into());
        }
        value.number(self.size);
        value.number(self.stored_bytes);
        value.u32(self.uniquifier);
        for number in [self.data_version, self.fileset_version, self.parent.0] {
            value.number(number);
        }
        self.btime.encode(&mut value);
        (0..3).filter(|&index| !same(index)).for_each(|index| times[index + 1].encode(&mut value));
        if self.file_type.is_device() {
            self.device.encode(&mut value);
        } else if self.is_directory() {
            value.number(self.next_offset);
        }
        value
    }

    /// Decodes and verifies the stored form.
    pub fn decode(value: &[u8]) -> Result<Self> {
        let status = Reader::whole(value, Self::decode_fields)?;
        status.verify()?;
        Ok(status)
    }

    fn decode_fields(reader: &mut Reader<'_>) -> Result<Self> {
        let mode = reader.u16()?;
        let file_type = FileType::from_code((mode >> 12) as u8)?;
        let flags: u64 = reader.number()?;
        let mut previous = Timestamp::default();
        let mut time = |reader: &mut Reader<'_>, omitted: u64| {
            if flags & omitted == 0 {
                previous = Timestamp::decode(reader)?;
            }
            Ok::<_, Error>(previous)
        };
        Ok(Self {
            file_type,
            permissions: mode & 0o7777,
            trimming: flags & TRIMMING != 0,
            detached: flags & DETACHED != 0,
            overhangs: flags & OVERHANGS != 0,
            cut: flags & CUT != 0,
            flags: FileFlags::from_bits((flags & !CUT) >> FILE_FLAGS_SHIFT)?,
            uid: reader.number()?,
            gid: reader.number()?,
            links: reader.number()?,
            size: reader.number()?,
            stored_bytes: reader.counter()?,
            uniquifier: reader.u32()?,
            data_version: reader.counter()?,
            fileset_version: reader.counter()?,
            parent: VnodeId(reader.counter()?),
            btime: time(reader, 0)?,
            atime: time(reader, SAME_TIME)?,
            mtime: time(reader, SAME_TIME << 1)?,
            ctime: time(reader, SAME_TIME << 2)?,
            device: match file_type.is_device() {
                true => DeviceNumber::decode(reader)?,
                false => DeviceNumber::default(),
            },
            next_offset: if file_type == FileType::Directory { reader.counter()? } else { 0 },
        })
    }

    /// Checks what can be checked without other items.
    pub fn verify(&self) -> Result<()> {
        verify(self.permissions <= 0o7777, "a vnode's permissions are out of range")?;
        verify(self.links <= LINK_MAX, "a vnode has too many links")?;
        verify(self.parent != VnodeId::FILESET, "a vnode has no parent")?;
        verify(!self.detached || self.is_directory(), "only directories can be detached")?;
        let has_data = self.stored_bytes > 0 || self.trimming || self.overhangs;
        verify(!has_data || self.file_type == FileType::Regular, "only files have extents")?;
        let sound_size = match self.file_type {
            FileType::Regular => self.size <= FILE_SIZE_MAX,
            FileType::Symlink => (1..=TARGET_MAX as u64).contains(&self.size),
            FileType::Directory => {
                verify(self.links != 1, "a directory has one link")?;
                self.next_offset.checked_sub(FIRST_ENTRY_OFFSET) >= Some(self.size)
            }
            _ => self.size == 0,
        };
        verify(sound_size, "a vnode's size is impossible for its type")
    }
}
