//! The nodes of filesets' trees, which live at logical addresses like file data.

use super::{Event, Space};
use crate::core::format::{Address, FilesetId, NodePointer};
use crate::core::sys::{Buffer, Shared};
use crate::core::tree::{Destination, Node, Source};
use crate::core::volume::Queue;
use crate::core::Result;

impl Space {
    /// Fills `buffer` with `blocks` blocks from a live address, without verifying them.
    pub fn read_logical(&self, address: Address, blocks: u64, buffer: &mut Buffer) -> Result<()> {
        let mut done = 0;
        while done < blocks {
            // The cleaner may have cut the blocks apart.
            let (place, count, _pin) = self.locate(address.plus(done), blocks - done)?;
            self.volume.read(place, buffer, done as usize..(done + count) as usize)?;
            done += count;
        }
        Ok(())
    }

    /// Reads and verifies a fileset's node, whether or not it is cached.
    pub fn read_node(&self, pointer: &NodePointer) -> Result<Node> {
        let mut buffer = Buffer::zeroed(pointer.blocks.into())?;
        self.read_logical(pointer.address()?, pointer.blocks.into(), &mut buffer)?;
        Node::decode(&buffer, pointer)
    }

    /// Offers a node to the cache, which can do without it.
    pub(super) fn keep(&self, pointer: &NodePointer, node: Node) {
        if let Ok(node) = Shared::new(node) {
            self.cache.insert(pointer, node);
        }
    }
}

impl Source for Space {
    fn load(&self, pointer: &NodePointer) -> Result<Shared<Node>> {
        pointer.address()?;
        if let Some(node) = self.cache.get(pointer) {
            return Ok(node);
        }
        let node = Shared::new(
            self.read_node_ahead(pointer).map_or_else(|| self.read_node(pointer), Ok)?,
        )?;
        self.cache.insert(pointer, node.clone());
        Ok(node)
    }

    fn retire(&self, pointer: &NodePointer) -> Result<()> {
        self.note(&[Event::death(pointer.address()?, pointer.blocks.into())])?;
        self.cache.forget(pointer);
        Ok(())
    }

    fn count_dirty(&self, change: i64) {
        self.usage.dirty_nodes.change(change);
    }
}

/// Stages one fileset's nodes for the next checkpoint.
pub struct NodeWriter<'a> {
    /// Where to.
    pub space: &'a Space,
    /// Whose.
    pub owner: FilesetId,
}

impl Destination for NodeWriter<'_> {
    fn save(&mut self, node: &Node) -> Result<NodePointer> {
        let mut buffer = Buffer::zeroed(node.blocks() as usize)?;
        let placement = self.space.place_node(node.blocks())?;
        let address = placement.address();
        let pointer =
            node.encode(&mut buffer, self.owner.0, [address.0, 0], self.space.generation());
        let (buffer, lease) = (Shared::new(buffer)?, Some(placement.lease.clone()));
        self.space.volume.staging.add(Queue::Checkpoint, placement.place(), buffer, lease)?;
        self.space.note(&[Event::birth(address, node.blocks())])?;
        Ok(pointer)
    }

    fn saved(&mut self, pointer: &NodePointer, node: Node) {
        self.space.keep(pointer, node);
    }
}
