//! Why an operation failed. An error becomes an errno only where it leaves the filesystem.

use crate::core::format::Place;
use crate::core::sys::Fault;
use core::fmt;

/// The result of everything in the core.
pub type Result<T> = core::result::Result<T, Error>;

/// A request that the device failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FailedIo {
    /// Its first block.
    pub place: Place,
    /// The device's reason.
    pub fault: Fault,
}

/// The cause of a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The host has no memory to give.
    NoMemory,
    /// The aggregate is full.
    NoSpace,
    /// The nodes of a large change have room only once more segments are clean.
    Congested,
    /// A node must be read first, with no lock held. It never leaves the core.
    Uncached,
    /// The aggregate is open for reading, or the fileset is a clone or is damaged.
    ReadOnly,
    /// An earlier fault stopped all writing, and what was not durable then never will be.
    Halted,
    /// The fileset's quota or allocation limit would be passed.
    OverQuota,
    /// The fileset is mounted.
    Busy,
    /// Another operation has the fileset open.
    Claimed,
    /// The fileset is not as it was when the caller looked.
    Changed,
    /// The fileset is guarded against losing its content.
    Guarded,
    /// The fileset was taken offline.
    Offline,
    /// The fileset is being built, or was left half built.
    Inconsistent,
    /// No such name.
    NotFound,
    /// No such vnode.
    Stale,
    /// No such fileset.
    NoFileset,
    /// No such extended attribute.
    NoAttribute,
    /// The name is taken.
    Exists,
    /// A directory was needed.
    NotDirectory,
    /// A directory cannot be used so.
    IsDirectory,
    /// The directory has entries.
    NotEmpty,
    /// A name or a link's target is over its limit.
    NameTooLong,
    /// An extended attribute's value is over its limit.
    ValueTooLarge,
    /// The link count is at its limit.
    TooManyLinks,
    /// The offset is past the largest file.
    FileTooLarge,
    /// The request makes no sense, for the reason given.
    Invalid(&'static str),
    /// The device could not read.
    ReadFailed(FailedIo),
    /// The device could not write.
    WriteFailed(FailedIo),
    /// The device takes no writes at the moment. What they held is still in memory.
    Unwritable,
    /// The device has no space behind it, though the aggregate has.
    DeviceFull,
    /// The device could not discard.
    DiscardFailed,
    /// The device could not flush its cache.
    FlushFailed,
    /// The named kind of thing does not match its checksum.
    Checksum(&'static str),
    /// A structure passed its checksum but failed the named check.
    Corrupt(&'static str),
    /// A commit record that was flushed is damaged, so synced changes would be lost.
    JournalDamaged,
    /// The device has no sagafs superblock at its start.
    NotSagafs,
    /// The device has the remains of an aggregate, and holds this now.
    Foreign(&'static str),
    /// The device has the remains of an aggregate, whose mark was wiped.
    Wiped,
    /// The format has this version, which is newer than this code.
    NewerVersion(u32),
    /// The aggregate uses these features, which this code lacks.
    UnknownFeatures(u64),
    /// A structure has an extension with this tag, which this code lacks and may not ignore.
    UnknownExtension(u64),
    /// The aggregate uses these features, which this code can only read.
    ReadOnlyFeatures(u64),
    /// The device is shorter than the aggregate on it.
    Truncated {
        /// The aggregate's size in bytes.
        needed: u64,
        /// The device's size in bytes.
        found: u64,
    },
    /// The device is too small to format.
    TooSmall {
        /// The least size in bytes.
        needed: u64,
        /// The device's size in bytes.
        found: u64,
    },
}

impl Error {
    /// See [`Self::ReadFailed`].
    pub fn read_failed(place: Place, fault: Fault) -> Self {
        Self::ReadFailed(FailedIo { place, fault })
    }

    /// See [`Self::WriteFailed`].
    pub fn write_failed(place: Place, fault: Fault) -> Self {
        Self::WriteFailed(FailedIo { place, fault })
    }

    /// Whether the device is out of space.
    pub fn is_device_full(self) -> bool {
        matches!(self, Self::DeviceFull | Self::WriteFailed(FailedIo { fault: Fault::Full, .. }))
    }
    /// Whether what is stored is wrong, as opposed to the request or the moment.
    pub fn is_damage(self) -> bool {
        matches!(self, Error::Checksum(_) | Error::Corrupt(_))
    }

    /// The error for bytes that came from a caller, and not from the disk.
    pub fn blame_input(self) -> Self {
        match self {
            Error::Corrupt(check) => Error::Invalid(check),
            other => other,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Error::NoMemory => f.write_str("out of memory"),
            Error::NoSpace => f.write_str("no space left in the aggregate"),
            Error::Uncached => f.write_str("a node is not in memory"),
            Error::Congested => {
                f.write_str("the aggregate has too few clean segments for a change this large")
            }
            Error::ReadOnly => f.write_str("the fileset is read-only"),
            Error::Halted => f.write_str("the aggregate stopped writing after a fault"),
            Error::OverQuota => f.write_str("the fileset's quota is used up"),
            Error::Busy => f.write_str("the fileset is mounted"),
            Error::Claimed => f.write_str("another command is working on the fileset"),
            Error::Changed => f.write_str("the fileset was changed meanwhile"),
            Error::Guarded => f.write_str("the fileset is guarded"),
            Error::Offline => f.write_str("the fileset is offline"),
            Error::Inconsistent => {
                f.write_str("the fileset is half built; restore it again, or delete it")
            }
            Error::NotFound => f.write_str("no such file or directory"),
            Error::Stale => f.write_str("no such vnode"),
            Error::NoFileset => f.write_str("no such fileset"),
            Error::NoAttribute => f.write_str("no such attribute"),
            Error::Exists => f.write_str("the name exists"),
            Error::NotDirectory => f.write_str("not a directory"),
            Error::IsDirectory => f.write_str("is a directory"),
            Error::NotEmpty => f.write_str("the directory is not empty"),
            Error::NameTooLong => f.write_str("the name is too long"),
            Error::ValueTooLarge => f.write_str("the attribute's value is too large"),
            Error::TooManyLinks => f.write_str("too many links"),
            Error::FileTooLarge => f.write_str("the file is too large"),
            Error::Invalid(reason) => f.write_str(reason),
            Error::ReadFailed(failed) => write!(f, "the device failed to read {failed}"),
            Error::WriteFailed(failed) => write!(f, "the device failed to write {failed}"),
            Error::Unwritable => f.write_str("the device fails all writes"),
            Error::DeviceFull => f.write_str(
                "the storage behind the device is full; extend it, or remove files and run fstrim",
            ),
            Error::DiscardFailed => f.write_str("the device failed to discard"),
            Error::FlushFailed => f.write_str("the device failed to flush its cache"),
            Error::Checksum(what) => write!(f, "bad checksum in {what}"),
            Error::Corrupt(check) => write!(f, "corrupt structure: {check}"),
            Error::JournalDamaged => f.write_str(
                "a flushed commit record is damaged, so some synced changes cannot be recovered; \
                 mount read-only, or accept the loss with fsck.sagafs -y",
            ),
            Error::NotSagafs => f.write_str("not a sagafs aggregate (no superblock found)"),
            Error::Foreign(holder) => write!(f, "not a sagafs aggregate: it holds {holder}"),
            Error::Wiped => f.write_str(
                "not a sagafs aggregate: its signature was wiped; if that was a mistake, run \
                 fsck.sagafs -y --reclaim",
            ),
            Error::NewerVersion(version) => {
                write!(f, "format version {version} is too new; upgrade sagafs")
            }
            Error::UnknownFeatures(bits) => {
                write!(f, "features {bits:#x} are too new; upgrade sagafs")
            }
            Error::UnknownExtension(tag) => write!(f, "extension {tag} is too new; upgrade sagafs"),
            Error::ReadOnlyFeatures(bits) => {
                write!(f, "features {bits:#x} are too new to write; mount read-only or upgrade")
            }
            Error::Truncated { needed, found } => write!(
                f,
                "the device is truncated: it has {found} bytes and the aggregate needs {needed}"
            ),
            Error::TooSmall { needed, found } => {
                write!(f, "the device is too small: it has {found} bytes and needs {needed}")
            }
        }
    }
}

impl fmt::Display for FailedIo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match self.fault {
            Fault::Full => " (no space behind it)",
            Fault::Away => "",
            Fault::Media => " (bad media)",
        };
        write!(f, "block {}{reason}", self.place.0)
    }
}

impl Error {
    /// Those that have a `SAGAFS_CAUSE_*`, in the order of their codes.
    const CODED: [Self; 6] =
        [Self::Busy, Self::Claimed, Self::Guarded, Self::Exists, Self::Changed, Self::NoSpace];

    /// Its code in an ioctl's answer, or 0.
    pub fn code(&self) -> u8 {
        Self::CODED.iter().position(|it| it == self).map_or(0, |at| at as u8 + 1)
    }

    /// Undoes [`Self::code`].
    pub fn from_code(code: u8) -> Option<Self> {
        Self::CODED.get(usize::from(code).checked_sub(1)?).copied()
    }
}

impl core::error::Error for Error {}
