//! Where an export goes on from. A caller keeps it between calls.

use crate::core::format::{Item, Key, Reader, Sink, VnodeId, COUNTER_MAX};
use crate::core::{Error, Result};

/// How far an export has come.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    pub(super) key: Key,
    /// The blocks of that item before this one are done.
    pub(super) block: u64,
    /// The vnode that is being exported without regard to the base, or 0.
    pub(super) whole: VnodeId,
}

impl Cursor {
    /// The bytes of an encoded cursor.
    pub const SIZE: usize = 304;

    /// Starts at the vnode `first`.
    pub fn at(first: VnodeId) -> Self {
        let key = Item::Status.key(first.clamp(VnodeId::ROOT, VnodeId(COUNTER_MAX)));
        Self { key, block: 0, whole: VnodeId::FILESET }
    }

    /// Encodes the cursor for a caller to keep.
    pub fn encode(&self, bytes: &mut [u8; Self::SIZE]) {
        bytes.fill(0);
        let mut sink = &mut bytes[..];
        sink.string(&self.key);
        sink.u64(self.block);
        sink.u64(self.whole.0);
    }

    /// Reads what a caller kept, which is not trusted. Zeros start at `first`.
    pub fn decode(bytes: &[u8; Self::SIZE], first: VnodeId) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let key = reader.string().ok().and_then(Key::copy_of);
        match (key, reader.wide_counter(), reader.wide_counter()) {
            (Some(key), ..) if key.is_empty() => Ok(Self::at(first)),
            (Some(key), Ok(block), Ok(whole)) => Ok(Self { key, block, whole: VnodeId(whole) }),
            _ => Err(Error::Invalid("the cursor is malformed")),
        }
    }
}
