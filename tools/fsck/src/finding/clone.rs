//! What can be wrong with the way in which a fileset shares.

use std::fmt::{self, Display, Formatter};

/// A fault in a fileset's relation to its origin or its heirs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CloneFault {
    /// Its origin has no record, or descends from it.
    OriginLost,
    /// Its floor is not the generation of its origin.
    WrongFloor,
    /// Others descend from it, and it is writable or unfinished.
    WritableOrigin,
    /// It is read-only as of a generation before its floor or after the checkpoint.
    WrongGeneration,
    /// It is deleted and unneeded, and does not wait to be freed.
    NotDoomed,
    /// It is partly freed, and the core cannot go on.
    DeletionStuck,
    /// Its dead list is not what its origin has and it has not.
    WrongDeadList,
    /// It has the same tree as the named origin, which needs repair.
    SharesDamage(String),
}

impl CloneFault {
    pub(super) fn remedy(&self) -> &'static str {
        match self {
            Self::OriginLost => "make it stand alone",
            Self::WrongFloor | Self::WrongGeneration => "correct it",
            Self::WritableOrigin => "make it read-only",
            Self::NotDoomed => "have it freed",
            Self::DeletionStuck => "free the rest",
            Self::WrongDeadList => "make it anew",
            Self::SharesDamage(_) => "repair both alike, with the same losses",
        }
    }
}

impl Display for CloneFault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::OriginLost => write!(f, "its origin is lost"),
            Self::WrongFloor => write!(f, "its floor is not its origin's generation"),
            Self::WritableOrigin => write!(f, "it is an origin, and writable"),
            Self::WrongGeneration => write!(f, "its generation is impossible"),
            Self::NotDoomed => write!(f, "it is deleted, and not waiting to be freed"),
            Self::DeletionStuck => write!(f, "its deletion cannot be finished"),
            Self::WrongDeadList => write!(f, "its dead list is not what it has dropped"),
            Self::SharesDamage(origin) => write!(f, "it has the same tree as fileset {origin}"),
        }
    }
}
