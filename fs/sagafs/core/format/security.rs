// SPDX-License-Identifier: GPL-2.0

//! The labels that security modules give a new vnode, which are part of the change that makes it.

use super::{Encoded, Reader, Sink, VnodeId};
use crate::core::sys::Vec;
use crate::core::{Error, Result};

/// How the attribute that holds a label starts.
const NAMESPACE: &[u8] = b"security.";

/// What a vnode would be given if it were made at once. A label may be a signature of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forecast {
    /// The fileset's next number.
    pub vnode: VnodeId,
    /// A random one.
    pub uniquifier: u32,
    /// The mode's low twelve bits, as an initial ACL leaves them.
    pub permissions: u16,
}

/// Attributes in the namespace `security`, for a vnode that is about to be made.
#[derive(Default)]
pub struct SecurityLabels {
    bytes: Vec<u8>,
    forecast: Option<Forecast>,
}

impl SecurityLabels {
    /// An empty list. With a `forecast`, its labels hold only for that vnode, and making another
    /// with them is [`Error::Changed`].
    pub fn new(forecast: Option<Forecast>) -> Self {
        Self { bytes: Vec::new(), forecast }
    }

    /// Adds the attribute `security.SUFFIX`.
    pub fn push(&mut self, suffix: &[u8], value: &[u8]) -> Result<()> {
        let [mut head, mut length] = [Encoded::<20>::new(); 2];
        if self.bytes.is_empty() {
            head.number(self.forecast.map_or(VnodeId::FILESET, |forecast| forecast.vnode).0);
        }
        head.number((NAMESPACE.len() + suffix.len()) as u64);
        length.number(value.len() as u64);
        let parts = [&head, NAMESPACE, suffix, &length, value];
        self.bytes.reserve(parts.iter().map(|part| part.len()).sum())?;
        parts.iter().try_for_each(|part| self.bytes.extend_from_slice(part))
    }

    /// The stored form, which is empty if there is no label.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What the labels were made for, if that matters to them.
    pub fn forecast(&self) -> Option<Forecast> {
        self.forecast
    }

    /// Passes the name and the value of each label in a stored list, for `vnode`, to `visit`.
    pub fn each(
        bytes: &[u8],
        vnode: VnodeId,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut reader = Reader::new(bytes);
        if !bytes.is_empty() && ![VnodeId::FILESET.0, vnode.0].contains(&reader.counter()?) {
            return Err(Error::Changed);
        }
        while reader.remaining() > 0 {
            let name = reader.string()?;
            super::verify(name.starts_with(NAMESPACE), "a security label is in another namespace")?;
            visit(name, reader.string()?)?;
        }
        Ok(())
    }
}
