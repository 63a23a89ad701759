//! Everything that can be wrong, with the words for it and for its repair.

mod acl;
mod clone;
mod map;
mod vnode;

pub use acl::AclFault;
pub use clone::CloneFault;
pub use map::MapFault;
pub use vnode::{Loss, VnodeFault};

use sagafs_core::format::{AclId, Generation, Place, VnodeId};
use sagafs_core::Error;
use std::fmt::{self, Display, Formatter};

/// A fault. It displays as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum Finding {
    /// No slot of the superblock's first copy is left. Another filesystem may have been made on the
    /// device, which the caller should rule out before it repairs.
    FirstSuperblockLost,
    /// The device was wiped, or has another format's signature. Repairing it destroys whatever it
    /// holds now, so the caller needs leave for that.
    Disowned(Error),
    /// A slot cannot be read, or holds what no crash leaves.
    BadSuperblock { place: Place, cause: Error },
    /// Only a first part of the journal can be replayed.
    JournalDamaged(Error),
    /// None of the journal can be replayed.
    RecoveryFailed(Error),
    /// Replay met damage in this fileset, and dropped its changes from there on.
    ChangesLost { fileset: String },
    /// One copy of a node of the map or the registry is bad.
    BadCopy { place: Place, cause: Error },
    /// A fault in the node at an address, or for the catalog at a place.
    Node { tree: TreeName, location: u64, fault: NodeFault },
    /// An item is malformed or out of place.
    BadItem { tree: TreeName, key: Vec<u8>, cause: Error },
    /// The map disagrees with itself, or with the filesets.
    Map(MapFault),
    /// A counter in the superblock is wrong.
    Total { counter: Counter, stated: u64, found: u64 },
    /// The registry lists a name that no record has.
    StrayFilesetName { name: String },
    /// The registry does not list a record's name.
    UnlistedFileset { fileset: String },
    /// Two records have one name.
    DuplicateFilesetName { fileset: String, renamed: String },
    /// A fileset has no record. Clones that were made just before are lost with it.
    RecordLost { fileset: String },
    /// A fileset's record is lost with the map, but an earlier checkpoint has one.
    RolledBack { fileset: String, checkpoint: Generation },
    /// A fileset of an earlier checkpoint has neither a record nor a tree: it was deleted, or is lost.
    FilesetGone { fileset: String },
    /// A damaged registry is left with no fileset for a mount to take by default.
    NoRootFileset,
    /// The registry's list of heirs is not what the records say.
    WrongHeirs,
    /// A fault in what a fileset shares.
    Clone { fileset: String, fault: CloneFault },
    /// Leaves were found whose parent is lost.
    StrayLeaves { fileset: String, leaves: u64 },
    /// The core met damage in this fileset, and made it read-only.
    MarkedDamaged { fileset: String },
    /// A counter in a fileset's record is wrong.
    FilesetTotal { fileset: String, counter: Counter, stated: u64, found: u64 },
    /// A fault in an ACL that files share. Each file that loses by it has a finding too.
    Acl { fileset: String, id: AclId, fault: AclFault },
    /// A fault in one file. The path is one that it has after the repair, or had if it is lost.
    Vnode { fileset: String, vnode: VnodeId, path: Option<Vec<u8>>, fault: VnodeFault },
}

/// Which tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TreeName {
    /// The map.
    Map,
    /// The registry.
    Registry,
    /// That of the named fileset.
    Fileset(String),
    /// The dead list of the named fileset.
    DeadList(String),
}

/// What is wrong with a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeFault {
    /// No copy of it can be used.
    Lost(Error),
    /// A leaf has keys that its parent routes elsewhere.
    KeysOutOfRange,
    /// It is younger than its parent, or than the checkpoint.
    BornTooLate,
    /// It names another kind of tree as its owner.
    WrongOwner,
    /// It is old enough to be shared with the origin, which does not have it.
    NotInOrigin,
}

/// A stored number that follows from other things. Each is named after its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "Display describes each")]
pub enum Counter {
    FreeSegments,
    CatalogSegments,
    RetiredSegments,
    Untouched,
    NextSpan,
    LiveBlocks,
    CatalogBlocks,
    UnwrittenBlocks,
    Vnodes,
    NextVnode,
    Version,
    StoredBytes,
    SharedBytes,
    ChargedBytes,
    OriginChargedBytes,
    DeadItems,
    Size,
    Links,
    Parent,
    NextOffset,
}

/// A state that a crash can leave, and that needs no repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// The aggregate was not unmounted, and was checked as a mount would recover it.
    Recovered,
    /// A deletion is under way, and the aggregate was checked as it will be after that.
    Deleting,
    /// A slot holds no valid superblock.
    TornSuperblock(Place),
    /// One copy of the newest slot holds an earlier checkpoint.
    StaleSuperblock(Place),
}

impl Finding {
    /// What a repair does about it.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::FirstSuperblockLost => "restore it from the second copy",
            Self::Disowned(_) => "take the device back",
            Self::BadSuperblock { .. } => "write it again",
            Self::JournalDamaged(_) => "give up the synced changes from the damage on",
            Self::RecoveryFailed(_) => "give up the changes since the last checkpoint",
            Self::ChangesLost { .. } => "give them up",
            Self::BadCopy { .. } => "write both copies again",
            Self::Node { fault: NodeFault::Lost(_), .. } => "rebuild the tree from what remains",
            Self::Node { fault: NodeFault::KeysOutOfRange, .. } => "remove those items",
            Self::Node { .. } => "write it again",
            Self::BadItem { .. } | Self::StrayFilesetName { .. } => "remove it",
            Self::Map(fault) => fault.remedy(),
            Self::Total { .. } | Self::FilesetTotal { .. } => "correct it",
            Self::UnlistedFileset { .. } => "list it",
            Self::DuplicateFilesetName { .. } => "rename it",
            Self::RecordLost { .. } => "make a new one",
            Self::RolledBack { .. } => "go back to that, and give up the changes since",
            Self::FilesetGone { .. } => "go on without it",
            Self::NoRootFileset => "make an empty one",
            Self::WrongHeirs => "make it anew",
            Self::Clone { fault, .. } => fault.remedy(),
            Self::StrayLeaves { .. } => "put them back in the tree",
            Self::MarkedDamaged { .. } => "clear the mark",
            Self::Acl { fault, .. } => fault.remedy(),
            Self::Vnode { fault, .. } => fault.remedy(),
        }
    }

    /// Whether the repair gives up anything that users may have stored, so that a person should
    /// decide on it.
    pub fn loses_data(&self) -> bool {
        match self {
            Self::Node { tree: TreeName::DeadList(_), .. }
            | Self::BadItem { tree: TreeName::DeadList(_), .. } => false,
            Self::FirstSuperblockLost
            | Self::Disowned(_)
            | Self::JournalDamaged(_)
            | Self::RecoveryFailed(_)
            | Self::ChangesLost { .. }
            | Self::BadItem { .. }
            | Self::StrayFilesetName { .. }
            | Self::RolledBack { .. }
            | Self::RecordLost { .. }
            | Self::Clone { fault: CloneFault::WritableOrigin, .. }
            | Self::FilesetGone { .. }
            | Self::NoRootFileset => true,
            Self::Node { fault, .. } => {
                matches!(fault, NodeFault::Lost(_) | NodeFault::KeysOutOfRange)
            }
            Self::Acl { fault, .. } => fault.loses_data(),
            Self::Vnode { fault, .. } => fault.loses_data(),
            _ => false,
        }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::FirstSuperblockLost => write!(f, "the first copy of the superblock is lost"),
            Self::Disowned(Error::Foreign(holder)) => write!(f, "the device holds {holder} now"),
            Self::Disowned(_) => write!(f, "the device was wiped"),
            Self::BadSuperblock { place, cause } => {
                write!(f, "the superblock in block {} is bad ({cause})", place.0)
            }
            Self::JournalDamaged(Error::JournalDamaged) => {
                write!(f, "a flushed commit record in the journal is damaged")
            }
            Self::JournalDamaged(cause) => {
                write!(f, "the journal cannot all be replayed ({cause})")
            }
            Self::RecoveryFailed(Error::JournalDamaged) => {
                write!(f, "the journal is damaged, and cannot be replayed")
            }
            Self::RecoveryFailed(cause) => write!(f, "the journal cannot be replayed ({cause})"),
            Self::ChangesLost { fileset } => {
                write!(f, "fileset {fileset}: damage keeps synced changes from being replayed")
            }
            Self::BadCopy { place, cause } => {
                write!(f, "the copy of a catalog node in block {} is bad ({cause})", place.0)
            }
            Self::Node { tree, location, fault } => write!(f, "{tree}: node {location} {fault}"),
            Self::BadItem { tree, key, cause } => {
                write!(f, "{tree}: the item with key ")?;
                key.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
                write!(f, " is bad ({cause})")
            }
            Self::Map(fault) => write!(f, "map: {fault}"),
            Self::Total { counter, stated, found } => {
                write!(f, "superblock: {counter} is {stated} and should be {found}")
            }
            Self::StrayFilesetName { name } => {
                write!(f, "registry: no fileset has the name {name}")
            }
            Self::UnlistedFileset { fileset } => {
                write!(f, "registry: fileset {fileset} is not listed by name")
            }
            Self::DuplicateFilesetName { fileset, renamed } => {
                write!(f, "registry: a second fileset is called {fileset}, and becomes {renamed}")
            }
            Self::RecordLost { fileset } => write!(f, "fileset {fileset}: its record is lost"),
            Self::RolledBack { fileset, checkpoint: Generation(checkpoint) } => {
                write!(f, "fileset {fileset}: its last record is that of checkpoint {checkpoint}")
            }
            Self::FilesetGone { fileset } => {
                write!(f, "fileset {fileset}: it is lost, unless it was just deleted")
            }
            Self::NoRootFileset => write!(f, "registry: no fileset called root is left"),
            Self::WrongHeirs => write!(f, "registry: the list of heirs disagrees with the records"),
            Self::Clone { fileset, fault } => write!(f, "fileset {fileset}: {fault}"),
            Self::StrayLeaves { fileset, leaves } => {
                write!(f, "fileset {fileset}: leaves without a parent were found ({leaves})")
            }
            Self::MarkedDamaged { fileset } => write!(f, "fileset {fileset}: marked as damaged"),
            Self::FilesetTotal { fileset, counter, stated, found } => {
                write!(f, "fileset {fileset}: {counter} is {stated} and should be {found}")
            }
            Self::Acl { fileset, id, fault } => {
                write!(f, "fileset {fileset}: ACL {:032x} {fault}", u128::from_be_bytes(id.0))
            }
            Self::Vnode { fileset, vnode: VnodeId(vnode), path, fault } => match path {
                Some(path) => {
                    write!(f, "fileset {fileset}: {} (vnode {vnode}): {fault}", Quoted(path))
                }
                None => write!(f, "fileset {fileset}: vnode {vnode}: {fault}"),
            },
        }
    }
}

impl Display for TreeName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Map => write!(f, "map"),
            Self::Registry => write!(f, "registry"),
            Self::Fileset(name) => write!(f, "fileset {name}"),
            Self::DeadList(name) => write!(f, "dead list of fileset {name}"),
        }
    }
}

impl Display for NodeFault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lost(cause) => write!(f, "is lost ({cause})"),
            Self::KeysOutOfRange => write!(f, "has keys outside its range"),
            Self::BornTooLate => write!(f, "is younger than what points to it"),
            Self::NotInOrigin => write!(f, "counts as shared, and is not in the origin"),
            Self::WrongOwner => write!(f, "names another tree as its owner"),
        }
    }
}

impl Display for Counter {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FreeSegments => "the count of free segments",
            Self::CatalogSegments => "the count of catalog segments",
            Self::RetiredSegments => "the count of retired segments",
            Self::Untouched => "the first unused segment",
            Self::NextSpan => "the next span",
            Self::LiveBlocks => "the count of live blocks",
            Self::CatalogBlocks => "the count of catalog blocks",
            Self::UnwrittenBlocks => "the count of unwritten blocks",
            Self::Vnodes => "the count of vnodes",
            Self::NextVnode => "the next vnode",
            Self::Version => "the version",
            Self::StoredBytes => "the count of stored bytes",
            Self::SharedBytes => "the count of shared bytes",
            Self::ChargedBytes => "the charge for its metadata",
            Self::OriginChargedBytes => "the charge for its origin's metadata",
            Self::DeadItems => "the length of its dead list",
            Self::Size => "the size",
            Self::Links => "the count of links",
            Self::Parent => "the parent",
            Self::NextOffset => "the next entry's offset",
        })
    }
}

impl Display for Note {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Recovered => write!(f, "not unmounted; checked with its journal replayed"),
            Self::Deleting => write!(f, "a deletion is under way; checked with it finished"),
            Self::TornSuperblock(Place(place)) => {
                write!(f, "block {place} holds no valid superblock; a later checkpoint replaces it")
            }
            Self::StaleSuperblock(Place(place)) => {
                write!(f, "the last checkpoint did not reach the superblock in block {place}")
            }
        }
    }
}

/// A name in quotes, with escapes for what is not printable UTF-8, so that it stays on its line.
struct Quoted<'a>(&'a [u8]);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("\"")?;
        for chunk in self.0.utf8_chunks() {
            write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())?;
        }
        f.write_str("\"")
    }
}
