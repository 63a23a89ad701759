// SPDX-License-Identifier: GPL-2.0

//! All three ACLs of an object as one value, for programs that pass over `system.*` attributes.
//!
//! It is the object, initial object and initial container ACL, each after its length as a
//! big-endian 32-bit number. An ACL that the object lacks has the length 0.

use super::posix::{self, Initial};
use super::{Acl, Cell};
use crate::core::format::Reader;
use crate::core::sys::Vec;
use crate::core::{require, Error, Result};
use core::ffi::CStr;

/// The extended attribute that holds a [`Bundle`].
pub const BUNDLE_XATTR: &CStr = c"trusted.sagafs.acls";

const MALFORMED: &str = "a bundle is three ACLs, each after its length";

/// An object's ACLs as users see them, in the order of their kinds.
#[derive(Debug, PartialEq, Eq)]
pub struct Bundle(pub [Option<Acl>; 3]);

impl Bundle {
    /// Verifies a value, which may be anything.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut rest, mut acls) = (bytes, [None, None, None]);
        for acl in &mut acls {
            let mut reader = Reader::new(rest);
            let length = reader.array().map(u32::from_be_bytes).ok();
            let parts = length.and_then(|length| reader.rest().split_at_checked(length as usize));
            let bytes;
            (bytes, rest) = parts.ok_or(Error::Invalid(MALFORMED))?;
            *acl = (!bytes.is_empty()).then(|| Acl::decode(bytes)).transpose()?;
        }
        require(rest.is_empty(), MALFORMED).map(|()| Self(acls))
    }

    /// The attribute's value.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut value = Vec::new();
        for bytes in self.0.iter().map(|acl| acl.as_ref().map_or(&[][..], Acl::bytes)) {
            value.extend_from_slice(&(bytes.len() as u32).to_be_bytes())?;
            value.extend_from_slice(bytes)?;
        }
        Ok(value)
    }

    /// The two initial ACLs.
    pub fn initial(&self) -> Initial<'_> {
        Initial { object: self.0[1].as_ref(), container: self.0[2].as_ref() }
    }

    /// For each kind, whether there is such an ACL and its POSIX view is not exact.
    #[inline(never)]
    pub fn beyond_posix(&self, local_cell: Cell, directory: bool) -> Result<[bool; 3]> {
        let [object, files, directories] = &self.0;
        let is_exact = |acl| posix::is_access_exact(acl, local_cell, directory);
        let object_is_exact = object.as_ref().map_or(Ok(true), is_exact)?;
        let inexact = !posix::is_default_exact(self.initial(), local_cell)?;
        Ok([!object_is_exact, inexact && files.is_some(), inexact && directories.is_some()])
    }

    /// The ACLs that an object with none gets from the POSIX views of these.
    #[inline(never)]
    pub fn reduced_to_posix(&self, local_cell: Cell, directory: bool) -> Result<Self> {
        let reduce = |acl| {
            posix::fresh(&posix::access_view(acl, local_cell, directory)?, local_cell, directory)
        };
        let default = posix::default_view(self.initial(), local_cell)?;
        let none = Initial { object: None, container: None };
        let (files, directories) = posix::set_default(none, &default, local_cell)?;
        Ok(Self([self.0[0].as_ref().map(reduce).transpose()?, files, directories]))
    }
}
