//! The nodes of filesets' trees, which live at logical addresses like file data.

use super::{Event, Loader, Space};
use crate::core::format::NodePointer;
use crate::core::sys::{Buffer, Shared};
use crate::core::tree::{Node, Source};
use crate::core::Result;

impl Space {
    /// Reads and verifies a fileset's node.
    pub(super) fn read_node(&self, pointer: &NodePointer) -> Result<Node> {
        let (address, blocks) = (pointer.address()?, u64::from(pointer.blocks));
        let (mut buffer, mut done) = (Buffer::zeroed(blocks as usize)?, 0);
        while done < blocks {
            // The cleaner may have cut the blocks apart.
            let (place, count, _pin) = self.locate(address.plus(done), blocks - done)?;
            self.volume.read(place, &mut buffer, done as usize..(done + count) as usize)?;
            done += count;
        }
        Node::decode(&buffer, pointer)
    }
}

impl Source for Loader<'_> {
    fn load(&self, pointer: &NodePointer) -> Result<Shared<Node>> {
        pointer.address()?;
        self.node(pointer)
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
