//! The items of a dead list: what a fileset has dropped, and its origin still has.
//!
//! They are keyed by birth, so that deleting the origin reads only those that it frees.

use super::{verify, Address, Encoded, Generation, Reader, Sink};
use crate::core::Result;

/// Blocks, or inline data, that a fileset no longer points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dead {
    /// The birth of the reference.
    pub birth: Generation,
    /// The first block, or [`Self::INLINE`].
    pub address: Address,
    /// How many blocks.
    pub blocks: u64,
    /// What it counted for in stored bytes: nothing, if it is a node.
    pub bytes: u64,
}

impl Dead {
    /// No block has this address. Its item sums the inline data of one birth, which has no blocks
    /// to free but counts in the allocated usage.
    pub const INLINE: Address = Address(0);

    /// The first key of those born in `birth` or later.
    pub fn key_from(birth: Generation) -> Encoded<18> {
        let mut key = Encoded::new();
        key.ordinal(birth.0);
        key
    }

    /// Its key.
    pub fn key(&self) -> Encoded<18> {
        let mut key = Self::key_from(self.birth);
        key.ordinal(self.address.0);
        key
    }

    /// Its value.
    pub fn encode(&self) -> Encoded<20> {
        let mut value = Encoded::new();
        value.number(self.blocks);
        value.number(self.bytes);
        value
    }

    /// Decodes and verifies an item.
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let (birth, address) = Reader::whole(key, |r| Ok((r.ordinal()?, Address(r.ordinal()?))))?;
        let (blocks, bytes) = Reader::whole(value, |r| Ok((r.counter()?, r.counter()?)))?;
        let sound = address.holds(blocks) && (blocks == 0) == (address == Self::INLINE);
        verify(sound, "an item of a dead list has a bad length")?;
        Ok(Self { birth: Generation(birth), address, blocks, bytes })
    }
}
