//! A batch of steps that is being filled. Data that lies together on the disk is read together,
//! also where it belongs to many small files.

use crate::core::format::{Step, VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use crate::core::sys::{Buffer, Vec};
use crate::core::{Error, Mapping, OpenFileset, Result, StoredBlocks};
use core::ops::Range;

/// Blocks that have room in the batch, and are not read yet.
struct PendingRead {
    stored: StoredBlocks,
    vnode: VnodeId,
    block: u64,
    room: Range<usize>,
}

pub(super) struct Output<'a> {
    fileset: &'a OpenFileset,
    batch: &'a mut [u8],
    used: usize,
    /// The pending reads, whose blocks are consecutive on the disk.
    pending: Vec<PendingRead>,
    pending_blocks: usize,
    buffer: Option<Buffer>,
}

impl<'a> Output<'a> {
    /// The most that is read at once.
    const READ_BLOCKS: usize = 256;

    pub fn new(fileset: &'a OpenFileset, batch: &'a mut [u8]) -> Self {
        Self { fileset, batch, used: 0, pending: Vec::new(), pending_blocks: 0, buffer: None }
    }

    /// Adds all of `steps`, or none if they do not fit.
    pub fn put(&mut self, vnode: VnodeId, steps: &[Step<'_>]) -> bool {
        let size = steps.iter().map(Step::size).sum::<usize>();
        let Some(mut room) = self.batch[self.used..].get_mut(..size) else { return false };
        steps.iter().for_each(|step| step.encode(vnode, &mut room));
        self.used += size;
        true
    }

    /// Adds as many as fit of the stored `blocks` of a file of `size` bytes, and returns their end.
    #[inline(never)]
    pub fn put_blocks(&mut self, vnode: VnodeId, blocks: Range<u64>, size: u64) -> Result<u64> {
        let (block, head) = (blocks.start, Step::Data { block: 0, bytes: &[] }.size());
        let fitting = (self.batch.len() - self.used).saturating_sub(head) / BLOCK_SIZE;
        let wanted = (blocks.end - block).min(fitting.min(Self::READ_BLOCKS) as u64);
        if wanted == 0 {
            return Ok(block);
        }
        let within = |count: u64| (count * BLOCK_BYTES).min(size - block * BLOCK_BYTES) as usize;
        let stored = match self.fileset.map(vnode, block, wanted)? {
            Mapping::Stored(stored) => stored,
            Mapping::Bytes(bytes) => {
                let step = Step::Data { block, bytes: &bytes[..within(1).min(bytes.len())] };
                return Ok(block + u64::from(self.put(vnode, &[step])));
            }
            Mapping::Hole { .. } => return Err(Error::Changed),
        };
        let (count, place) = (stored.blocks(), stored.place().0);
        let next = self.pending.first().map(|it| it.stored.place().0 + self.pending_blocks as u64);
        if next != Some(place) || self.pending_blocks + count as usize > Self::READ_BLOCKS {
            self.read_pending()?;
        }
        let room = self.used + head..self.used + head + within(count);
        let padding =
            Step::encode_data_head(vnode, block, room.len(), &mut &mut self.batch[self.used..]);
        self.used = room.end + padding;
        self.batch[room.end..self.used].fill(0);
        self.pending.push(PendingRead { stored, vnode, block, room })?;
        self.pending_blocks += count as usize;
        Ok(block + count)
    }

    fn read_pending(&mut self) -> Result<()> {
        let Some(first) = self.pending.first() else { return Ok(()) };
        let buffer = match self.buffer.take() {
            Some(buffer) if buffer.len() >= self.pending_blocks * BLOCK_SIZE => buffer,
            _ => Buffer::zeroed(self.pending_blocks)?,
        };
        let (buffer, fileset) = (self.buffer.insert(buffer), self.fileset);
        let volume = &fileset.aggregate.volume;
        let read = volume.read_quietly(first.stored.place(), buffer, 0..self.pending_blocks);
        read.inspect_err(|&error| fileset.report_damage(first.vnode, first.block, error))?;
        let mut blocks = buffer.chunks_mut(BLOCK_SIZE);
        for PendingRead { stored, vnode, block, room } in self.pending.iter() {
            let pieces = self.batch[room.clone()].chunks_mut(BLOCK_SIZE);
            for (index, (piece, bytes)) in pieces.zip(&mut blocks).enumerate() {
                let report =
                    |&error: &Error| fileset.report_damage(*vnode, block + index as u64, error);
                stored.verify(index, bytes).inspect_err(report)?;
                piece.copy_from_slice(&bytes[..piece.len()]);
            }
        }
        self.pending.clear();
        self.pending_blocks = 0;
        Ok(())
    }

    /// Does the pending reads, and returns how many bytes of the batch are filled.
    pub fn finish(&mut self) -> Result<usize> {
        self.read_pending().map(|()| self.used)
    }
}
