//! A mount point: an empty directory with an attribute that names a fileset.

use super::check_fileset_name;
use crate::core::{Error, Result};

/// The extended attribute that holds a [`MountLink`].
pub const MOUNT_POINT_XATTR: &str = "trusted.sagafs.mount";

/// What a mount point says: `#NAME` or `%NAME`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MountLink<'a> {
    /// A valid name for a fileset of the same aggregate.
    pub name: &'a [u8],
    /// `#`: in a replica, it leads to the replica of `name` if there is one.
    pub prefers_replica: bool,
}

impl<'a> MountLink<'a> {
    /// Decodes and verifies the attribute's value.
    pub fn decode(value: &'a [u8]) -> Result<Self> {
        let [sign @ (b'#' | b'%'), name @ ..] = value else {
            return Err(Error::Invalid("a mount point is #NAME or %NAME"));
        };
        check_fileset_name(name).map(|()| Self { name, prefers_replica: *sign == b'#' })
    }
}
