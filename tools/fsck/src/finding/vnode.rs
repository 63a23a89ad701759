//! What can be wrong with one file.

use super::{Counter, Quoted};
use sagafs_core::format::AclKind;
use std::fmt::{self, Display, Formatter};
use std::ops::Range;

/// A fault in a vnode. An extent is known by its first block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum VnodeFault {
    /// An entry names it, and nothing of it is left.
    Lost,
    /// Too little of it is left to use: attributes alone, or a link without its target.
    Remnant,
    /// It has content but no status.
    StatusLost,
    /// A field of its status is wrong.
    Count { counter: Counter, stated: u64, found: u64 },
    /// These bytes of it cannot be had.
    DataLost { bytes: Range<u64>, cause: Loss },
    /// An extent starts inside the one before it, or is unwritten and ends inside data.
    ExtentsOverlap { block: u64 },
    /// An extent reaches past the end, and no truncation is under way.
    PastEnd { block: u64 },
    /// An unwritten extent reaches past the end, and the status does not say that one may.
    UnmarkedOverhang { block: u64 },
    /// A lost leaf had the place of the unwritten extents past its end.
    OverhangInLostLeaf,
    /// A node claims blocks of an extent, and they have the extent's checksums.
    ClaimedByNode { block: u64 },
    /// An extent is old enough to be shared with the origin, which does not have it so.
    NotInOrigin { block: u64 },
    /// A directory is marked as having no name, and has one or needs one.
    Detached,
    /// An extent is younger than its fileset.
    ExtentBornTooLate { block: u64 },
    /// The chunks of the named attribute do not make a value.
    BrokenXattr(Vec<u8>),
    /// A lost leaf had the place of its attributes.
    XattrsInLostLeaf,
    /// It names an ACL that cannot be had, or has an object ACL and no status.
    AclLost(AclKind),
    /// The tree is damaged where it would name this ACL, and the counts do not rule out that it did.
    AclInDoubt(AclKind),
    /// How many entries are missing by name, missing by offset, and listed by offset in error.
    IndexesDisagree { by_name: u64, by_offset: u64, stray: u64 },
    /// This many entries were in lost leaves, in both indexes.
    EntriesLost(u64),
    /// An entry gives it another type than it has.
    WrongTypeInEntry,
    /// A directory has this name besides its own.
    SecondName(Vec<u8>),
    /// It has links, and no entry names it.
    Unreachable,
    /// A directory is its own ancestor.
    InLoop,
    /// It belongs on the orphan list.
    MissingFromOrphans,
    /// It does not belong on the orphan list.
    StrayOrphan,
}

/// Why data cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// It does not match its checksum.
    Checksum,
    /// The device fails to read it.
    Unreadable,
    /// Its address is not in the map.
    Unmapped,
    /// Its address is that of a tree node.
    InNode,
    /// Its extents were in a lost leaf. Some of the range may have been holes.
    LostLeaf,
}

impl VnodeFault {
    pub(super) fn remedy(&self) -> &'static str {
        match self {
            Self::Lost | Self::SecondName(_) => "remove the name",
            Self::Remnant | Self::BrokenXattr(_) => "remove it",
            Self::StatusLost => {
                "make one that gives it to the superuser, with the size of what remains"
            }
            Self::Count { .. } | Self::ExtentBornTooLate { .. } | Self::WrongTypeInEntry => {
                "correct it"
            }
            Self::DataLost { .. } => "make them a hole",
            Self::NotInOrigin { .. } => "correct its birth",
            Self::UnmarkedOverhang { .. } => "mark the file as having such space",
            Self::ClaimedByNode { .. } => "copy them",
            Self::Detached => "clear the mark",
            Self::ExtentsOverlap { .. } | Self::PastEnd { .. } => "cut it to fit",
            Self::XattrsInLostLeaf | Self::OverhangInLostLeaf => "go on without them",
            Self::AclLost(AclKind::Object) | Self::AclInDoubt(AclKind::Object) => {
                "close it to all but its owner"
            }
            Self::AclLost(_) | Self::AclInDoubt(_) => "set one that admits only the owner",
            Self::IndexesDisagree { .. } => "rebuild each from the other",
            Self::EntriesLost(_) => "look for their files in lost+found",
            Self::Unreachable | Self::InLoop => "reconnect it under this name",
            Self::MissingFromOrphans => "add it",
            Self::StrayOrphan => "take it off",
        }
    }

    /// Whether the repair leaves the vnode with less of its data or entries than it had.
    pub(crate) fn cuts_content(&self) -> bool {
        matches!(
            self,
            Self::DataLost { .. }
                | Self::StatusLost
                | Self::ExtentsOverlap { .. }
                | Self::EntriesLost(_)
                | Self::IndexesDisagree { stray: 1.., .. }
        )
    }

    pub(super) fn loses_data(&self) -> bool {
        !matches!(
            self,
            Self::Count { .. }
                | Self::ExtentBornTooLate { .. }
                | Self::IndexesDisagree { stray: 0, .. }
                | Self::WrongTypeInEntry
                | Self::NotInOrigin { .. }
                | Self::UnmarkedOverhang { .. }
                | Self::ClaimedByNode { .. }
                | Self::Detached
                | Self::Unreachable
                | Self::MissingFromOrphans
                | Self::StrayOrphan
        )
    }
}

impl Display for VnodeFault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lost => write!(f, "the whole file is lost"),
            Self::Remnant => write!(f, "too little of it is left to use"),
            Self::StatusLost => {
                write!(f, "its owner, mode, flags, times and size are lost with its status")
            }
            Self::Count { counter, stated, found } => {
                write!(f, "{counter} is {stated} and should be {found}")
            }
            Self::DataLost { bytes, cause } => {
                write!(f, "bytes {} to {} are lost ({cause})", bytes.start, bytes.end - 1)
            }
            Self::ExtentsOverlap { block } => {
                write!(f, "the extent at block {block} overlaps another")
            }
            Self::PastEnd { block } => {
                write!(f, "the extent at block {block} reaches past the end")
            }
            Self::UnmarkedOverhang { block } => {
                write!(f, "the unwritten extent at block {block} reaches past the end")
            }
            Self::OverhangInLostLeaf => {
                write!(f, "it may have lost blocks preallocated past its end")
            }
            Self::ClaimedByNode { block } => {
                write!(f, "a tree node claims blocks of the extent at block {block}")
            }
            Self::ExtentBornTooLate { block } => {
                write!(f, "the extent at block {block} is younger than its fileset")
            }
            Self::NotInOrigin { block } => {
                write!(f, "the extent at block {block} counts as shared, and is not")
            }
            Self::Detached => write!(f, "the directory is wrongly marked as having no name"),
            Self::BrokenXattr(name) => write!(f, "the attribute {} is incomplete", Quoted(name)),
            Self::XattrsInLostLeaf => write!(f, "it may have lost extended attributes or ACLs"),
            Self::AclLost(kind) => write!(f, "its {} is lost", name_of(*kind)),
            Self::AclInDoubt(kind) => write!(f, "it may have lost an {}", name_of(*kind)),
            Self::IndexesDisagree { by_name, by_offset, stray } => write!(
                f,
                "its indexes disagree ({by_name} missing by name, {by_offset} missing by offset, \
                 {stray} stray)"
            ),
            Self::EntriesLost(count) => write!(f, "some of its entries are lost ({count})"),
            Self::WrongTypeInEntry => write!(f, "an entry gives it the wrong type"),
            Self::SecondName(name) => {
                write!(f, "the directory has a second name, {}", Quoted(name))
            }
            Self::Unreachable => write!(f, "no directory names it"),
            Self::InLoop => write!(f, "the directory is inside itself"),
            Self::MissingFromOrphans => write!(f, "it is missing from the orphan list"),
            Self::StrayOrphan => write!(f, "it does not belong on the orphan list"),
        }
    }
}

fn name_of(kind: AclKind) -> &'static str {
    match kind {
        AclKind::Object => "ACL",
        AclKind::InitialObject => "initial object ACL",
        AclKind::InitialContainer => "initial container ACL",
    }
}

impl Display for Loss {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Checksum => "bad checksum",
            Self::Unreadable => "the device cannot read them",
            Self::Unmapped => "not in the map",
            Self::InNode => "their blocks are a tree node's",
            Self::LostLeaf => "their extents were in a lost node",
        })
    }
}
