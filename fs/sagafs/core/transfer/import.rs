//! Applying steps, which are not trusted, to a fileset that is being built. The data of many small
//! files goes to the disk in one write.

use super::Claim;
use crate::core::format::{Step, Steps, VnodeId, BATCH_MAX, BLOCK_SIZE};
use crate::core::format::{FILE_BLOCKS_MAX, SEGMENT_BLOCKS};
use crate::core::space::Lifetime;
use crate::core::sys::{Buffer, Vec};
use crate::core::{require, Error, Result};
use core::ops::Range;

const BUFFER_BLOCKS: usize = SEGMENT_BLOCKS as usize;

impl Claim {
    /// Applies a batch of steps, for as long as `go_on` says so. After an error some are applied.
    pub fn import(&self, batch: &[u8], go_on: impl Fn() -> bool) -> Result<()> {
        require(batch.len() <= BATCH_MAX, "a batch of steps has at most 1 MiB")?;
        let is_building = self.fileset.with_record(|record| record.inconsistent);
        require(is_building, "the fileset is not being built")?;
        let mut import = Import {
            fileset: self,
            buffer: None,
            used: 0,
            waiting: Vec::new(),
            highest: VnodeId(0),
            lifetime: Lifetime::Short,
        };
        for step in Steps::new(batch) {
            let (vnode, step) = step?;
            require(go_on(), "the import was interrupted")?;
            import.apply(vnode, &step)?;
        }
        import.write_waiting()
    }
}

struct Import<'a> {
    fileset: &'a Claim,
    buffer: Option<Buffer>,
    /// How many blocks of the buffer are filled.
    used: usize,
    /// The file and the block numbers of each part of the buffer, in order.
    waiting: Vec<(VnodeId, Range<u64>)>,
    /// No vnode in `waiting` has a higher number.
    highest: VnodeId,
    /// The lifetime that all the blocks in the buffer share.
    lifetime: Lifetime,
}

impl Import<'_> {
    fn apply(&mut self, vnode: VnodeId, step: &Step<'_>) -> Result<()> {
        let fileset = self.fileset;
        let is_last = matches!(step, Step::End { .. });
        require((vnode == VnodeId::FILESET) == is_last, "vnode 0 is for the last step alone")?;
        match *step {
            Step::Unlink { name, .. } => fileset.detach_entry(vnode, name),
            Step::Delete => {
                match self.settle(vnode, 0..u64::MAX).and_then(|()| fileset.delete_vnode(vnode)) {
                    Err(Error::Stale) if fileset.status(vnode) == Err(Error::Stale) => Ok(()),
                    deleted => deleted,
                }
            }
            Step::Vnode { ref status, target } => {
                self.settle(vnode, 0..u64::MAX)?;
                fileset.put_vnode(vnode, status, target)
            }
            Step::Xattr { name, value } => fileset.put_xattr(vnode, name, Some(value)),
            Step::RemoveXattr { name } => fileset.put_xattr(vnode, name, None),
            Step::CopyXattr { from, name } => fileset.copy_xattr(from, vnode, name),
            Step::Hole { block, count } => {
                self.settle(vnode, block..block + count)?;
                fileset.punch(vnode, block..block + count)
            }
            Step::Unwritten { block, count } => {
                self.settle(vnode, block..block + count)?;
                fileset.punch(vnode, block..block + count)?;
                fileset.preallocate(vnode, block..block + count)
            }
            Step::Data { block, bytes } => self.add_data(vnode, block, bytes),
            Step::Inline { block, bytes } => {
                self.settle(vnode, block..block + 1)?;
                fileset
                    .aggregate
                    .registry
                    .with_reserved(1, || fileset.write_short_block(vnode, block, bytes))
            }
            Step::Extent { .. } => {
                Err(Error::Invalid("a step that has no data cannot be imported"))
            }
            Step::Entry { offset, target, name } => {
                fileset.append_entry(vnode, name, target, offset)
            }
            Step::End { next_vnode, version } => {
                self.write_waiting()?;
                fileset.end_building(next_vnode, version)
            }
        }
    }

    /// Keeps the order of steps that concern the same blocks.
    fn settle(&mut self, vnode: VnodeId, blocks: Range<u64>) -> Result<()> {
        let overlaps = |(other, waiting): &(VnodeId, Range<u64>)| {
            *other == vnode && waiting.start < blocks.end && blocks.start < waiting.end
        };
        match vnode <= self.highest && self.waiting.iter().rev().any(overlaps) {
            true => self.write_waiting(),
            false => Ok(()),
        }
    }

    fn add_data(&mut self, vnode: VnodeId, block: u64, bytes: &[u8]) -> Result<()> {
        let count = bytes.len().div_ceil(BLOCK_SIZE);
        let fits = count > 0 && block + count as u64 <= FILE_BLOCKS_MAX;
        require(fits, "a step's data is empty, or lies past the largest file")?;
        let lifetime = self.fileset.as_stream(vnode).map_or(Lifetime::Short, Lifetime::Stream);
        if self.used + count > BUFFER_BLOCKS || lifetime != self.lifetime {
            self.write_waiting()?;
        }
        self.lifetime = lifetime;
        let buffer = match &mut self.buffer {
            Some(buffer) => buffer,
            none => none.insert(Buffer::zeroed(BUFFER_BLOCKS)?),
        };
        let room = &mut buffer[self.used * BLOCK_SIZE..][..count * BLOCK_SIZE];
        room[..bytes.len()].copy_from_slice(bytes);
        room[bytes.len()..].fill(0);
        self.used += count;
        self.highest = self.highest.max(vnode);
        self.waiting.push((vnode, block..block + count as u64))
    }

    #[inline(never)]
    fn write_waiting(&mut self) -> Result<()> {
        let blocks = self.used as u64;
        let Some(buffer) = self.buffer.as_ref().filter(|_| blocks > 0) else { return Ok(()) };
        self.fileset.reserve(blocks)?;
        let written = self.fileset.write_packed(self.lifetime, buffer, &self.waiting);
        self.fileset.release(blocks);
        self.waiting.clear();
        (self.used, self.highest) = (0, VnodeId(0));
        written
    }
}
