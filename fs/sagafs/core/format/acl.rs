//! How a tree names ACLs. What is in one is the business of [`crate::core::acl`].

use super::{FileType, Reader};
use crate::core::Result;

/// The three ACLs that an object can have. The same rules hold for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum AclKind {
    /// Controls access to the object.
    Object = 0,
    /// What a directory gives to the files made in it.
    InitialObject = 1,
    /// What a directory gives to the directories made in it.
    InitialContainer = 2,
}

impl AclKind {
    /// In the order of their codes.
    pub const ALL: [Self; 3] = [Self::Object, Self::InitialObject, Self::InitialContainer];

    /// The extended attribute that stands for it.
    pub const fn xattr(self) -> &'static core::ffi::CStr {
        match self {
            Self::Object => c"system.dfs_acl",
            Self::InitialObject => c"system.dfs_acl_io",
            Self::InitialContainer => c"system.dfs_acl_ic",
        }
    }

    /// The kind that the attribute `name` stands for, if any.
    pub fn of_xattr(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.xattr().to_bytes() == name)
    }

    /// Whether a file of this type can have it.
    pub fn suits(self, file_type: FileType) -> bool {
        file_type == FileType::Directory || (self == Self::Object && file_type != FileType::Symlink)
    }
}

/// The start of the SHA-256 of a stored ACL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AclId(pub [u8; 16]);

impl AclId {
    /// Decodes the value under [`super::Item::Acl`].
    pub fn decode(value: &[u8]) -> Result<Self> {
        Reader::whole(value, Reader::array).map(Self)
    }
}
