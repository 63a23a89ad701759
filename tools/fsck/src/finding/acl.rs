//! What can be wrong with an ACL that the files of a fileset share.

use std::fmt::{self, Display, Formatter};

/// A fault in a shared ACL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant says what its fields are")]
pub enum AclFault {
    /// Files name it, and it is missing, does not match its hash, or is no valid ACL.
    Lost,
    /// The same, but there is a sound copy of it.
    Replaceable,
    /// Its count of uses is wrong.
    Uses { stated: u64, found: u64 },
    /// It neither has nor counts a use.
    Unused,
}

impl AclFault {
    pub(super) fn remedy(&self) -> &'static str {
        match self {
            Self::Lost => "take it from its files",
            Self::Replaceable => "store the copy",
            Self::Unused | Self::Uses { found: 0, .. } => "remove it",
            Self::Uses { .. } => "correct it",
        }
    }

    pub(super) fn loses_data(&self) -> bool {
        match self {
            Self::Lost => true,
            Self::Uses { stated, found } => stated > found,
            Self::Replaceable | Self::Unused => false,
        }
    }
}

impl Display for AclFault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lost => write!(f, "is missing or damaged"),
            Self::Replaceable => write!(f, "is missing or damaged, but a copy is left"),
            Self::Uses { stated, found } if stated > found => {
                write!(f, "counts {stated} uses and has {found}, so files may have lost it")
            }
            Self::Uses { stated, found } => write!(f, "counts {stated} uses and has {found}"),
            Self::Unused => write!(f, "is not used"),
        }
    }
}
