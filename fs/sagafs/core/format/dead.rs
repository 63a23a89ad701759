//! The items of a dead list: what a fileset has dropped, and its origin still has.
//!
//! They are keyed by birth, so that deleting the origin reads only those that it frees.

use super::{verify, Address, Encoded, Generation, Reader, Sink, BLOCK_BYTES};
use crate::core::Result;

/// Blocks, inline data or unwritten space that a fileset no longer points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dead {
    /// The birth of the reference.
    pub birth: Generation,
    /// The first block, [`Self::INLINE`] or [`Self::UNWRITTEN`].
    pub address: Address,
    /// How many blocks.
    pub blocks: u64,
    /// What it counted for in stored bytes: nothing if it is a node, and for data the size of the
    /// blocks once for each reference to them.
    pub bytes: u64,
}

impl Dead {
    /// No block has this address. Its item sums the inline data of one birth, which has no blocks
    /// to free but counts in the allocated usage.
    pub const INLINE: Address = Address(0);
    /// Likewise for the unwritten extents of one birth.
    pub const UNWRITTEN: Address = Address(1);

    /// How many references to blocks of data it stands for.
    pub fn references(&self) -> u64 {
        self.bytes.checked_div(self.blocks * BLOCK_BYTES).unwrap_or(0)
    }

    /// The first key of those born in `birth` or later.
    pub fn key_from(birth: Generation) -> Encoded<21> {
        let mut key = Encoded::new();
        key.ordinal(birth.0);
        key
    }

    /// Its key.
    pub fn key(&self) -> Encoded<21> {
        let mut key = Self::key_from(self.birth);
        key.ordinal(self.address.0);
        key.ordinal(self.blocks);
        key
    }

    /// Its value.
    pub fn encode(&self) -> Encoded<10> {
        let mut value = Encoded::new();
        value.number(self.bytes);
        value
    }

    /// Decodes and verifies an item.
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let [birth, address, blocks] =
            Reader::whole(key, |r| Ok([r.ordinal()?, r.ordinal()?, r.ordinal()?]))?;
        let (address, bytes) = (Address(address), Reader::whole(value, |r| r.counter())?);
        let sound = match (address, blocks) {
            (Self::INLINE, _) => blocks == 0,
            (Self::UNWRITTEN, _) => blocks == 0 && bytes % BLOCK_BYTES == 0,
            _ => blocks > 0 && address.holds(blocks) && bytes % (blocks * BLOCK_BYTES) == 0,
        };
        verify(sound, "an item of a dead list has a bad length")?;
        Ok(Self { birth: Generation(birth), address, blocks, bytes })
    }
}
