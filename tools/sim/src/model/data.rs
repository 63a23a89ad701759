//! The model's file data.

use super::{Fileset, Refusal, Vnode, INVALID};
use crate::disk::Block;
use sagafs_core::format::{VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::format::{FILE_BLOCKS_MAX, FILE_SIZE_MAX, INLINE_MAX};
use sagafs_core::{Error, OpenFileset};

/// A block of a file that is not a hole.
#[derive(Clone)]
pub struct Stored {
    /// Zeros past the end of the file.
    pub block: Block,
    /// How many of its bytes are stored inline, if it is.
    inline: Option<u64>,
}

impl Vnode {
    /// Block `index` of the file.
    pub fn block(&self, index: u64) -> &Block {
        self.blocks.get(&index).map_or(&Block::ZERO, |stored| &stored.block)
    }

    /// Sets the size, drops what lies past it, and counts the rest.
    pub(super) fn resize(&mut self, size: u64) {
        self.blocks.split_off(&size.div_ceil(BLOCK_BYTES));
        let tail = size % BLOCK_BYTES;
        if let Some(last) = self.blocks.get_mut(&(size / BLOCK_BYTES)) {
            last.block = last.block.edited(|bytes| bytes[tail as usize..].fill(0));
            last.inline = last.inline.map(|length| length.min(tail));
        }
        let lengths = self.blocks.values().map(|stored| stored.inline.unwrap_or(BLOCK_BYTES));
        (self.status.size, self.status.stored_bytes) = (size, lengths.sum());
        self.status.data_version = self.status.fileset_version;
    }
}

impl Fileset {
    pub(super) fn attach(
        &mut self,
        id: VnodeId,
        first: u64,
        data: &[u8],
        size: u64,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        self.check_regular(id, &mut refusal);
        let end = first.saturating_add((data.len() / BLOCK_SIZE) as u64);
        refusal.add(size > FILE_SIZE_MAX || end > FILE_BLOCKS_MAX, Error::FileTooLarge);
        refusal.finish()?;

        let vnode = self.touch(id);
        for (index, bytes) in (first..).zip(data.chunks(BLOCK_SIZE)) {
            vnode.blocks.insert(index, Stored { block: Block::new(bytes), inline: None });
        }
        vnode.resize(vnode.status.size.max(size));
        Ok(())
    }

    pub(super) fn inline(&mut self, id: VnodeId, index: u64, bytes: &[u8]) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        self.check_regular(id, &mut refusal);
        refusal.add(bytes.is_empty() || bytes.len() > INLINE_MAX, INVALID);
        refusal.add(index >= FILE_BLOCKS_MAX, Error::FileTooLarge);
        refusal.finish()?;

        let vnode = self.touch(id);
        let block = Block::ZERO.edited(|block| block[..bytes.len()].copy_from_slice(bytes));
        vnode.blocks.insert(index, Stored { block, inline: Some(bytes.len() as u64) });
        vnode.resize(vnode.status.size.max(index * BLOCK_BYTES + bytes.len() as u64));
        Ok(())
    }

    /// Takes one block's part of a write, without counting it as a change.
    pub fn write_in_block(&mut self, id: VnodeId, offset: u64, bytes: &[u8], final_size: u64) {
        let (index, skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        let vnode = self.touch(id);
        let block =
            vnode.block(index).edited(|block| block[skip..][..bytes.len()].copy_from_slice(bytes));
        let is_tail = OpenFileset::inline_tail(final_size) == Some(index);
        let inline = is_tail.then_some(final_size % BLOCK_BYTES);
        vnode.blocks.insert(index, Stored { block, inline });
        vnode.resize(vnode.status.size.max(offset + bytes.len() as u64));
    }

    /// Whether a write that ends at `end` is possible.
    pub fn check_write(&self, id: VnodeId, end: u64) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        self.check_regular(id, &mut refusal);
        refusal.add(end > FILE_SIZE_MAX, Error::FileTooLarge);
        refusal.finish()
    }
}
