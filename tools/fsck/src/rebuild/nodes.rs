//! Building trees from sorted items, bottom up.

use crate::Result;
use sagafs_core::format::{Generation, NodeHeader, NodePointer};
use sagafs_core::format::{BLOCK_SIZE, ITEM_HEADER, NODE_CAPACITY, NODE_HEADER};

/// A key and its value.
pub type Pair = (Vec<u8>, Vec<u8>);
/// A node, and the lowest key that it may have.
pub type Child = (Vec<u8>, NodePointer);

/// Where new nodes go.
pub trait Allocator {
    /// The location and the mirror for a node of this length.
    fn place(&mut self, blocks: u64) -> Result<[u64; 2]>;
    /// Stores a node where [`Self::place`] last said.
    fn store(&mut self, bytes: &[u8]);
}

/// Writes the nodes of one tree.
pub struct Builder<'a> {
    pub allocator: &'a mut dyn Allocator,
    pub owner: u64,
    pub birth: Generation,
    pub written: Vec<NodePointer>,
}

impl Builder<'_> {
    /// Writes a whole tree, and returns its root.
    pub fn tree(&mut self, items: impl Iterator<Item = Pair>) -> Result<Option<NodePointer>> {
        let leaves = self.level(0, items)?;
        self.crown(leaves)
    }

    /// Writes the interior nodes above `children`, which are leaves, and returns the root.
    pub fn crown(&mut self, mut children: Vec<Child>) -> Result<Option<NodePointer>> {
        let mut level = 0;
        while children.len() > 1 {
            level += 1;
            let encode = |(key, pointer)| (key, NodePointer::encode(Some(&pointer)).to_vec());
            children = self.level(level, children.into_iter().map(encode))?;
        }
        Ok(children.pop().map(|(_, root)| root))
    }

    /// Packs items into as few nodes as hold them.
    pub fn level(&mut self, level: u8, items: impl Iterator<Item = Pair>) -> Result<Vec<Child>> {
        let mut items = items.peekable();
        let mut nodes = Vec::new();
        while let Some((low, value)) = items.next() {
            let mut bytes = vec![0; NODE_HEADER];
            append(&mut bytes, if level == 0 { &low } else { &[] }, &value);
            let mut count = 1;
            while let Some((key, value)) = items.next_if(|(key, value)| {
                bytes.len() - NODE_HEADER + ITEM_HEADER + key.len() + value.len() <= NODE_CAPACITY
            }) {
                append(&mut bytes, &key, &value);
                count += 1;
            }
            nodes.push((low, self.seal(level, count, bytes)?));
        }
        Ok(nodes)
    }

    fn seal(&mut self, level: u8, items: u16, mut bytes: Vec<u8>) -> Result<NodePointer> {
        bytes.resize(bytes.len().next_multiple_of(BLOCK_SIZE), 0);
        let (blocks, owner, birth) = ((bytes.len() / BLOCK_SIZE) as u8, self.owner, self.birth);
        let [location, mirror] = self.allocator.place(blocks.into())?;
        let checksum = NodeHeader { level, blocks, items, owner, location, birth }.seal(&mut bytes);
        self.allocator.store(&bytes);
        let pointer = NodePointer { location, mirror, birth, checksum, blocks };
        self.written.push(pointer);
        Ok(pointer)
    }
}

fn append(node: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    node.extend([key, value].into_iter().flat_map(|part| (part.len() as u16).to_le_bytes()));
    node.extend_from_slice(key);
    node.extend_from_slice(value);
}
