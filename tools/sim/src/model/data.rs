//! The model's file data.

use super::{Fileset, Refusal, Vnode, INVALID};
use crate::disk::Block;
use sagafs_core::format::{Change, VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::format::{FILE_BLOCKS_MAX, FILE_SIZE_MAX, INLINE_MAX};
use sagafs_core::{io, Error};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A block of a file that is not a hole.
#[derive(Clone)]
pub struct Stored {
    /// Zeros past the end of the file.
    pub block: Block,
    /// How many of its bytes are stored inline, if it is.
    pub inline: Option<u64>,
    /// Only reflinks and clones of it have the same.
    pub identity: u64,
}

impl Stored {
    fn new(block: Block, inline: Option<u64>) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Self { block, inline, identity: MADE.fetch_add(1, Relaxed) }
    }
}

impl Vnode {
    /// Block `index` of the file.
    pub fn block(&self, index: u64) -> &Block {
        self.blocks.get(&index).map_or(&Block::ZERO, |stored| &stored.block)
    }

    /// Sets the size as a user does. Unless the file grows, it loses the space past its end.
    pub(super) fn truncate(&mut self, size: u64) {
        if size <= self.status.size {
            self.unwritten.split_off(&size.div_ceil(BLOCK_BYTES));
            self.status.overhangs = false;
        }
        self.resize(size);
    }

    /// Sets the size, drops the data past it, and counts the rest.
    fn resize(&mut self, size: u64) {
        self.blocks.split_off(&size.div_ceil(BLOCK_BYTES));
        let tail = size % BLOCK_BYTES;
        if let Some(last) = self.blocks.get_mut(&(size / BLOCK_BYTES)) {
            last.block = last.block.edited(|bytes| bytes[tail as usize..].fill(0));
            last.inline = last.inline.map(|length| length.min(tail));
        }
        (self.status.size, self.status.data_version) = (size, self.status.fileset_version);
        self.count();
    }

    fn count(&mut self) {
        let lengths = self.blocks.values().map(|stored| stored.inline.unwrap_or(BLOCK_BYTES));
        self.status.stored_bytes = lengths.sum::<u64>() + self.unwritten.len() as u64 * BLOCK_BYTES;
    }

    /// Stores blocks from `first` on, and grows the file to `size`. Those past its end are dropped.
    fn store(&mut self, first: u64, blocks: impl IntoIterator<Item = Stored>, size: u64) {
        let size = self.status.size.max(size);
        for (index, stored) in (first..size.div_ceil(BLOCK_BYTES)).zip(blocks) {
            self.unwritten.remove(&index);
            self.blocks.insert(index, stored);
        }
        self.resize(size);
    }

    /// Makes whole blocks of the inline ones past the first blocks, but for those that `stay`.
    pub(super) fn limit_inline(&mut self, stay: impl Fn(u64, &Stored) -> bool) {
        for (&index, stored) in self.blocks.range_mut(io::INLINE_BLOCKS..) {
            if stored.inline.is_some() && !stay(index, stored) {
                *stored = Stored::new(stored.block.clone(), None);
            }
        }
        self.count();
    }

    /// Whether block `index` has a whole block of space.
    pub fn holds_whole_block(&self, index: u64) -> bool {
        self.unwritten.contains(&index)
            || self.blocks.get(&index).is_some_and(|stored| stored.inline.is_none())
    }

    /// The stretches of `blocks` that have neither data nor space.
    pub fn holes(&self, blocks: Range<u64>) -> Vec<Range<u64>> {
        let data = self.blocks.range(blocks.clone()).map(|(index, _)| index);
        let mut taken = Vec::from_iter(data.chain(self.unwritten.range(blocks.clone())).copied());
        taken.sort_unstable();
        let starts = [blocks.start].into_iter().chain(taken.iter().map(|index| index + 1));
        let holes = starts.zip(taken.iter().chain([&blocks.end])).map(|(start, &end)| start..end);
        holes.filter(|hole| !hole.is_empty()).collect()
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

        let whole = |bytes| Stored::new(Block::new(bytes), None);
        self.touch(id).store(first, data.chunks(BLOCK_SIZE).map(whole), size);
        Ok(())
    }

    /// The fileset after a reflink of `blocks` of `source`, which all have data and are stored alike.
    pub fn after_sharing(
        &self,
        (id, first): (VnodeId, u64),
        size: u64,
        source: &Vnode,
        blocks: Range<u64>,
    ) -> Result<Self, Refusal> {
        let shared = Vec::from_iter(blocks.map(|index| source.blocks[&index].clone()));
        if let [Stored { block, inline: Some(length), .. }] = &shared[..] {
            let bytes = &block.bytes()[..*length as usize];
            let mut next = self.after(&Change::Inline { vnode: id, block: first, bytes }, &[])?;
            next.touch(id).limit_inline(|index, _| index != first);
            return Ok(next);
        }
        let size = size.min((first + shared.len() as u64) * BLOCK_BYTES);
        self.check_write(id, size)?;
        let mut next = Self { version: self.version + 1, ..self.clone() };
        next.touch(id).store(first, shared, size);
        Ok(next)
    }

    pub(super) fn punch(&mut self, id: VnodeId, blocks: Range<u64>) -> Result<(), Refusal> {
        self.check_write(id, 0)?;
        let vnode = self.touch(id);
        vnode.blocks.retain(|index, _| !blocks.contains(index));
        vnode.unwritten.retain(|index| !blocks.contains(index));
        vnode.resize(vnode.status.size);
        Ok(())
    }

    /// `hole` has neither data nor space.
    pub(super) fn preallocate(&mut self, id: VnodeId, hole: Range<u64>) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        self.check_regular(id, &mut refusal);
        refusal.add(hole.end > FILE_BLOCKS_MAX, Error::FileTooLarge);
        refusal.finish()?;

        let vnode = self.touch(id);
        vnode.status.overhangs |= hole.end > vnode.status.size.div_ceil(BLOCK_BYTES);
        vnode.unwritten.extend(hole);
        vnode.count();
        Ok(())
    }

    pub(super) fn inline(&mut self, id: VnodeId, index: u64, bytes: &[u8]) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        self.check_regular(id, &mut refusal);
        refusal.add(bytes.is_empty() || bytes.len() > INLINE_MAX, INVALID);
        refusal.add(index >= FILE_BLOCKS_MAX, Error::FileTooLarge);
        refusal.finish()?;

        let block = Block::ZERO.edited(|block| block[..bytes.len()].copy_from_slice(bytes));
        let length = bytes.len() as u64;
        let stored = Stored::new(block, Some(length));
        self.touch(id).store(index, [stored], index * BLOCK_BYTES + length);
        Ok(())
    }

    /// Takes one block's part of a write, without counting it as a change.
    pub fn write_in_block(&mut self, id: VnodeId, offset: u64, bytes: &[u8], final_size: u64) {
        let (index, skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        let vnode = self.touch(id);
        let block =
            vnode.block(index).edited(|block| block[skip..][..bytes.len()].copy_from_slice(bytes));
        let is_tail = io::inline_tail(final_size) == Some(index);
        let goes_inline = is_tail && !vnode.holds_whole_block(index);
        let inline = goes_inline.then_some(final_size % BLOCK_BYTES);
        vnode.store(index, [Stored::new(block, inline)], offset + bytes.len() as u64);
    }

    /// Whether a write that ends at `end` is possible.
    pub fn check_write(&self, id: VnodeId, end: u64) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        self.check_regular(id, &mut refusal);
        refusal.add(end > FILE_SIZE_MAX, Error::FileTooLarge);
        refusal.finish()
    }
}
