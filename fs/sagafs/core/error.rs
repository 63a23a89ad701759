//! Why an operation failed. An error becomes an errno only where it leaves the filesystem.

use crate::core::format::Place;
use crate::core::sys::Fault;
use core::fmt;

/// The result of everything in the core.
pub type Result<T> = core::result::Result<T, Error>;

/// Fails with [`Error::Invalid`] unless a request keeps to `rule`.
pub(crate) fn require(holds: bool, rule: &'static str) -> Result<()> {
    holds.then_some(()).ok_or(Error::Invalid(rule))
}

/// A request that the device failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FailedIo {
    /// Its first block.
    pub place: Place,
    /// The device's reason.
    pub fault: Fault,
}

/// Defines [`Error`] from each cause and its message, which is also its documentation.
macro_rules! causes {
    ($(
        $(#[$doc:meta])* $name:ident $(($part:ident: $type:ty))? $({ $($field:ident),* })? => $text:literal,
    )*) => {
        /// The cause of a failure.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Error {
            $(#[doc = $text] $(#[$doc])* $name $(($type))? $({ $(#[doc = "In bytes."] $field: u64),* })?,)*
        }

        impl fmt::Display for Error {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$name $(($part))? $({ $($field),* })? => write!(f, $text),)*
                }
            }
        }
    };
}

causes! {
    NoMemory => "out of memory",
    NoSpace => "no space left in the aggregate",
    Congested => "the aggregate has too few clean segments for a change this large",
    /// It must be read with no lock held. This error never leaves the core.
    Uncached => "a node is not in memory",
    /// It is a clone or is damaged, or the aggregate is open for reading.
    ReadOnly => "the fileset is read-only",
    /// What was not durable then never will be.
    Halted => "the aggregate stopped writing after a fault",
    /// The allocation limit counts as a quota.
    OverQuota => "the fileset's quota is used up",
    Busy => "the fileset is mounted",
    Claimed => "another command is working on the fileset",
    Changed => "the fileset was changed meanwhile",
    Guarded => "the fileset is guarded",
    Offline => "the fileset is offline",
    Inconsistent => "the fileset is half built; restore it again, or delete it",
    NotFound => "no such file or directory",
    Stale => "no such vnode",
    NoFileset => "no such fileset",
    NoAttribute => "no such attribute",
    Exists => "the name exists",
    NotDirectory => "not a directory",
    IsDirectory => "is a directory",
    NotEmpty => "the directory is not empty",
    /// So may be a link's target.
    NameTooLong => "the name is too long",
    ValueTooLarge => "the attribute's value is too large",
    TooManyLinks => "too many links",
    FileTooLarge => "the file is too large",
    /// The request makes no sense.
    Invalid(reason: &'static str) => "{reason}",
    ReadFailed(failed: FailedIo) => "the device failed to read {failed}",
    WriteFailed(failed: FailedIo) => "the device failed to write {failed}",
    /// What they held is still in memory, and the device may come back.
    Unwritable => "the device fails all writes",
    DeviceFull => "the storage behind the device is full; extend it, or remove files and run fstrim",
    DiscardFailed => "the device failed to discard",
    FlushFailed => "the device failed to flush its cache",
    Checksum(what: &'static str) => "bad checksum in {what}",
    /// It has passed its checksum.
    Corrupt(check: &'static str) => "corrupt structure: {check}",
    JournalDamaged => "a flushed commit record is damaged, so some synced changes cannot be \
        recovered; mount read-only, or accept the loss with fsck.sagafs -y",
    NotSagafs => "not a sagafs aggregate (no superblock found)",
    /// The device has the remains of an aggregate too.
    Foreign(holder: &'static str) => "not a sagafs aggregate: it holds {holder}",
    Wiped => "not a sagafs aggregate: its signature was wiped; if that was a mistake, run \
        fsck.sagafs -y --reclaim",
    NewerVersion(version: u32) => "format version {version} is too new; upgrade sagafs",
    UnknownFeatures(bits: u64) => "features {bits:#x} are too new; upgrade sagafs",
    UnknownExtension(tag: u64) => "extension {tag} is too new; upgrade sagafs",
    ReadOnlyFeatures(bits: u64) =>
        "features {bits:#x} are too new to write; mount read-only or upgrade",
    Truncated { needed, found } =>
        "the device is truncated: it has {found} bytes and the aggregate needs {needed}",
    TooSmall { needed, found } => "the device is too small: it has {found} bytes and needs {needed}",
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

impl core::error::Error for Error {}
