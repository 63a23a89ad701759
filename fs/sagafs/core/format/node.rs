//! The header of a tree node, and the pointer to one.
//!
//! After the header come the items in key order: key length, value length, key, value.

use super::{verify, Address, Generation, Place, Reader, Sink, BLOCK_SIZE};
use crate::core::sys::crc32c;
use crate::core::{Error, Result};

/// The most blocks in a node. A node takes only the blocks that its items need.
pub const NODE_BLOCKS: u64 = 4;
/// The most bytes in a node.
pub const NODE_SIZE: usize = NODE_BLOCKS as usize * BLOCK_SIZE;
/// The bytes before the first item.
pub const NODE_HEADER: usize = 40;
/// The most bytes of items.
pub const NODE_CAPACITY: usize = NODE_SIZE - NODE_HEADER;
/// The bytes of an item's two lengths.
pub const ITEM_HEADER: usize = 4;
/// The longest value. Any three items fit in a node, so a split always makes room.
pub const VALUE_MAX: usize = 4096;
/// The highest level of a root. It bounds recursion, and no device can hold so tall a tree.
pub const LEVEL_MAX: u8 = 12;

const MAGIC: [u8; 4] = *b"sgND";

/// Where a node is, and what it must hold.
///
/// A fileset's node has a logical address and no mirror. A node of the catalog (the map and the
/// registry) cannot depend on the map, so it has two places, with the same bytes at each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodePointer {
    /// The logical address, or the first of the two places.
    pub location: u64,
    /// The second place, or 0.
    pub mirror: u64,
    /// When the node was written.
    pub birth: Generation,
    /// The checksum in the node's header.
    pub checksum: u32,
    /// The node's length.
    pub blocks: u8,
}

impl NodePointer {
    /// The encoded length.
    pub const SIZE: usize = 32;

    /// The address of a fileset's node.
    pub fn address(&self) -> Result<Address> {
        verify(self.mirror == 0, "a fileset points to a catalog node")?;
        Ok(Address(self.location))
    }

    /// The two places of a catalog node.
    pub fn places(&self) -> Result<[Place; 2]> {
        let places = [Place(self.location), Place(self.mirror)];
        let sound = self.mirror != 0 && places.iter().all(|place| place.holds(self.blocks.into()));
        verify(sound, "a catalog pointer lacks two sound places")?;
        Ok(places)
    }

    /// Encodes a pointer, or zeros for none.
    #[inline]
    pub fn encode(pointer: Option<&Self>) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        if let Some(it) = pointer {
            let last = u64::from(it.checksum) | (u64::from(it.blocks) << 32);
            let words = [it.location, it.mirror, it.birth.0, last].map(u64::to_le_bytes);
            bytes.copy_from_slice(words.as_flattened());
        }
        bytes
    }

    /// Decodes the root of a tree, which is absent if the tree is empty.
    pub fn decode_root(reader: &mut Reader<'_>) -> Result<Option<Self>> {
        let bytes = reader.raw(Self::SIZE)?;
        if bytes == [0; Self::SIZE] {
            return Ok(None);
        }
        Self::decode(bytes).map(Some)
    }

    /// Decodes the value of an item in an interior node.
    #[inline]
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Reader::whole(bytes, |reader| {
            let (location, mirror) = (reader.u64()?, reader.u64()?);
            let birth = Generation(reader.wide_counter()?);
            let (checksum, blocks) = (reader.u32()?, u64::from(reader.u32()?));
            verify((1..=NODE_BLOCKS).contains(&blocks), "a node pointer has a bad length")?;
            verify(Address(location).holds(blocks), "a node straddles two segments")?;
            Ok(Self { location, mirror, birth, checksum, blocks: blocks as u8 })
        })
    }
}

/// The start of a node. It names the node's tree and location, so that fsck can salvage a node
/// whose parent is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeHeader {
    /// 0 for a leaf.
    pub level: u8,
    /// The node's length.
    pub blocks: u8,
    /// How many items follow.
    pub items: u16,
    /// The id of the fileset that wrote the node, or 0 in the catalog.
    pub owner: u64,
    /// As in the pointer.
    pub location: u64,
    /// As in the pointer.
    pub birth: Generation,
}

impl NodeHeader {
    /// Writes the header at the start of `node`, whose items are in place. Returns the checksum.
    pub fn seal(&self, node: &mut [u8]) -> u32 {
        let mut sink = &mut node[4..NODE_HEADER];
        sink.raw(&MAGIC);
        sink.u8(self.level);
        sink.u8(self.blocks);
        sink.u16(self.items);
        sink.u32(0);
        sink.u64(self.owner);
        sink.u64(self.location);
        sink.u64(self.birth.0);
        let checksum = crc32c(&node[4..]);
        (&mut node[..4]).u32(checksum);
        checksum
    }

    /// Verifies the node at the start of `bytes` by itself. Returns its header and checksum.
    pub fn decode(bytes: &[u8]) -> Result<(Self, u32)> {
        let mut reader = Reader::new(bytes);
        let (checksum, magic) = (reader.u32()?, reader.array()?);
        let (level, blocks, items) = (reader.u8()?, reader.u8()?, reader.u16()?);
        let covered = bytes.get(4..usize::from(blocks) * BLOCK_SIZE);
        if magic != MAGIC || covered.map(crc32c) != Some(checksum) {
            return Err(Error::Checksum("a tree node"));
        }
        verify(reader.u32()? == 0, "a node has unknown flags")?;
        verify(level <= LEVEL_MAX, "a node's level is too high")?;
        verify(u64::from(blocks) <= NODE_BLOCKS, "a node is too long")?;
        let (owner, location) = (reader.u64()?, reader.u64()?);
        let birth = Generation(reader.wide_counter()?);
        Ok((Self { level, blocks, items, owner, location, birth }, checksum))
    }

    /// Verifies that `bytes` are the node that `pointer` means.
    pub fn decode_at(bytes: &[u8], pointer: &NodePointer) -> Result<Self> {
        let (header, checksum) = Self::decode(bytes)?;
        if checksum != pointer.checksum {
            return Err(Error::Checksum("a tree node"));
        }
        let found = (header.location, header.birth, header.blocks);
        let expected = (pointer.location, pointer.birth, pointer.blocks);
        verify(found == expected, "a node disagrees with its pointer")?;
        Ok(header)
    }
}
