//! Reading and writing a file's bytes from plain memory, for hosts with no page cache.

use super::read::{Merged, Piece, Reader, Unread};
use super::{Batch, Blocks, Dirty, Request, Writer, INLINE_BLOCKS};
use crate::core::format::{Content, FileFlags, Place, Status, VnodeId, BLOCK_BYTES};
use crate::core::format::{BLOCK_SIZE, FILE_BLOCKS_MAX, FILE_SIZE_MAX, INLINE_MAX, SEGMENT_BLOCKS};
use crate::core::space::Lifetime;
use crate::core::sys::{crc32c, Buffer, Shared, Vec};
use crate::core::vnode::check_regular;
use crate::core::{Error, OpenFileset, Result};
use core::cell::Cell;
use core::ops::Range;

const CHUNK_BYTES: usize = SEGMENT_BLOCKS as usize * BLOCK_SIZE;

/// The progress of one read or write call.
struct Job<'a> {
    fileset: &'a OpenFileset,
    /// How many blocks have yet to succeed.
    left: Cell<u64>,
    error: Cell<Option<Error>>,
}

impl<'a> Job<'a> {
    fn new(fileset: &'a OpenFileset, blocks: u64) -> Self {
        Self { fileset, left: Cell::new(blocks), error: Cell::new(None) }
    }

    fn end(&self, blocks: u64, outcome: Result<()>) {
        match outcome {
            Ok(()) => self.left.set(self.left.get() - blocks),
            Err(error) => self.error.set(self.error.get().or(Some(error))),
        }
    }

    /// Blocks are dropped without an outcome only for want of memory.
    fn outcome(&self) -> Result<()> {
        (self.left.get() == 0).then_some(()).ok_or(self.error.get().unwrap_or(Error::NoMemory))
    }
}

/// Blocks that are read into a slice.
struct Target<'a> {
    job: &'a Job<'a>,
    vnode: VnodeId,
    first: u64,
    bytes: &'a mut [u8],
}

impl Blocks for Target<'_> {
    fn fileset(&self) -> &OpenFileset {
        self.job.fileset
    }

    fn vnode(&self) -> VnodeId {
        self.vnode
    }

    fn range(&self) -> Range<u64> {
        self.first..self.first + (self.bytes.len() / BLOCK_SIZE) as u64
    }

    fn split(self, count: u64) -> (Self, Option<Self>) {
        let count = count.clamp(1, self.count());
        let (bytes, rest) = self.bytes.split_at_mut(count as usize * BLOCK_SIZE);
        let rest = Self { bytes: rest, first: self.first + count, ..self };
        (Self { bytes, ..self }, Some(rest).filter(|rest| !rest.bytes.is_empty()))
    }
}

impl Unread for Target<'_> {
    type Gap = usize;

    fn bytes(&mut self) -> &mut [u8] {
        self.bytes
    }

    fn end(self, outcome: Result<()>) {
        self.job.end(self.count(), outcome);
    }

    fn read_now(&mut self, place: Place) -> Result<()> {
        let (blocks, volume) = (self.count() as usize, &self.job.fileset.aggregate.volume);
        let mut buffer = Buffer::zeroed(blocks)?;
        volume
            .read_quietly(place, &mut buffer, 0..blocks)
            .map(|()| self.bytes.copy_from_slice(&buffer))
    }

    fn gap(blocks: u8) -> Option<usize> {
        Some(blocks.into())
    }

    fn submit(place: Place, mut pieces: Vec<Piece<Self>>, merged: Merged) {
        let length = |piece: &Piece<Self>| match piece {
            Piece::Wanted(target) => target.bytes.len(),
            Piece::Gap(blocks) => blocks * BLOCK_SIZE,
        };
        let Some(Piece::Wanted(Self { job, .. })) = pieces.first() else { return };
        let (volume, blocks) =
            (&job.fileset.aggregate.volume, pieces.iter().map(length).sum::<usize>() / BLOCK_SIZE);
        let Ok(mut buffer) = Buffer::zeroed(blocks) else { return };
        let (is_read, mut rest) =
            (volume.read_quietly(place, &mut buffer, 0..blocks).is_ok(), &buffer[..]);
        for piece in pieces.iter_mut() {
            let own;
            (own, rest) = rest.split_at(length(piece));
            if let Piece::Wanted(target) = piece {
                target.bytes.copy_from_slice(own);
            }
        }
        merged.complete(pieces, is_read);
    }
}

/// The write of one buffer, whose blocks go out in their order.
struct Writing<'a> {
    job: Job<'a>,
    buffer: &'a Buffer,
    /// The batches that are to be tried again, and those that must wait behind them.
    waiting: Cell<Vec<Batch<Source<'a>>>>,
}

impl<'a> Writing<'a> {
    fn with_waiting<T>(&self, work: impl FnOnce(&mut Vec<Batch<Source<'a>>>) -> T) -> T {
        let mut waiting = self.waiting.take();
        let result = work(&mut waiting);
        self.waiting.set(waiting);
        result
    }
}

/// Blocks of the buffer of a [`Writing`].
struct Source<'a> {
    writing: Shared<Writing<'a>>,
    vnode: VnodeId,
    range: Range<u64>,
    /// The index of the first block in the buffer.
    start: usize,
    /// The file's size afterwards, or 0 if it is to stay.
    size: u64,
}

impl<'a> Source<'a> {
    fn bytes(&self) -> &[u8] {
        &self.writing.buffer[self.start * BLOCK_SIZE..][..self.count() as usize * BLOCK_SIZE]
    }

    fn writing_of(batch: &Batch<Self>) -> Option<Shared<Writing<'a>>> {
        batch.first().map(|first| first.writing.clone())
    }
}

impl Blocks for Source<'_> {
    fn fileset(&self) -> &OpenFileset {
        self.writing.job.fileset
    }

    fn vnode(&self) -> VnodeId {
        self.vnode
    }

    fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    fn split(self, count: u64) -> (Self, Option<Self>) {
        let count = count.clamp(1, self.count());
        let (middle, start) = (self.range.start + count, self.start + count as usize);
        let rest =
            Self { writing: self.writing.clone(), range: middle..self.range.end, start, ..self };
        (Self { range: self.range.start..middle, ..self }, Some(rest).filter(|it| it.count() > 0))
    }
}

impl Dirty for Source<'_> {
    const IS_SYNCHRONOUS: bool = true;

    fn end_offset(&self) -> u64 {
        self.size.min(self.range.end.saturating_mul(BLOCK_BYTES))
    }

    fn checksum(&self, index: usize) -> u32 {
        crc32c(&self.bytes()[index * BLOCK_SIZE..][..BLOCK_SIZE])
    }

    fn copy_to(&self, target: &mut [u8]) {
        target.copy_from_slice(&self.bytes()[..target.len()]);
    }

    fn stored(&self) -> Result<(u64, u64)> {
        self.fileset().status(self.vnode).map(|status| (status.size, status.stored_bytes))
    }

    fn tells_writer(&self) -> bool {
        true
    }

    fn end(self, outcome: Result<()>) {
        self.writing.job.end(self.count(), outcome);
    }

    fn admit(batch: Batch<Self>) -> Option<Batch<Self>> {
        let writing = Self::writing_of(&batch)?;
        if !writing.with_waiting(|it| it.is_empty()) {
            Self::retry(batch, 0);
            return None;
        }
        // After an error, only a first part is written.
        writing.job.error.get().is_none().then_some(batch)
    }

    fn submit(place: Place, pieces: Vec<Self>, request: Request<Self>) {
        let (Some(first), Some(last)) = (pieces.first(), pieces.last()) else { return };
        let (volume, end) = (&first.fileset().aggregate.volume, last.start + last.count() as usize);
        let written = volume.write_data(place, first.writing.buffer, first.start..end);
        request.complete(pieces, written, ());
    }

    fn retry(batch: Batch<Self>, _pause_ms: u64) {
        let Some(writing) = Self::writing_of(&batch) else { return };
        let queued = writing.with_waiting(|it| it.push(batch));
        writing.job.end(0, queued);
    }
}

impl OpenFileset {
    fn regular_status(&self, vnode: VnodeId) -> Result<Status> {
        let status = self.status(vnode)?;
        check_regular(&status).map(|()| status)
    }

    /// Fills `bytes` from `offset`, as far as the file goes. Returns how many it filled.
    pub fn read(&self, vnode: VnodeId, offset: u64, bytes: &mut [u8]) -> Result<usize> {
        let size = self.regular_status(vnode)?.size;
        let (length, mut done) = (size.saturating_sub(offset).min(bytes.len() as u64) as usize, 0);
        while done < length {
            let at = offset + done as u64;
            let (first, skip) = (at / BLOCK_BYTES, (at % BLOCK_BYTES) as usize);
            let mut count = (length - done).min(CHUNK_BYTES) / BLOCK_SIZE * BLOCK_SIZE;
            if skip == 0 && count > 0 {
                self.read_blocks(vnode, first, &mut bytes[done..][..count])?;
            } else {
                let mut block = Buffer::zeroed(1)?;
                self.read_blocks(vnode, first, &mut block)?;
                count = (length - done).min(BLOCK_SIZE - skip);
                bytes[done..][..count].copy_from_slice(&block[skip..][..count]);
            }
            done += count;
        }
        Ok(length)
    }

    /// Fills `bytes`, which are whole blocks, from block `first` of the file on.
    #[inline(never)]
    fn read_blocks(&self, vnode: VnodeId, first: u64, bytes: &mut [u8]) -> Result<()> {
        let blocks = (bytes.len() / BLOCK_SIZE) as u64;
        let job = Job::new(self, blocks);
        Reader::new(first + blocks).read(Target { job: &job, vnode, first, bytes });
        job.outcome()
    }

    /// Writes `bytes` at `offset`, as several changes. After an error a first part is written.
    /// Nobody else may change the file meanwhile.
    pub fn write(&self, vnode: VnodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_as(vnode, offset, bytes, false)
    }

    /// Like [`Self::write`]. A short one that `is_synced` at once is carried by the commit.
    pub fn write_as(
        &self,
        vnode: VnodeId,
        offset: u64,
        bytes: &[u8],
        is_synced: bool,
    ) -> Result<()> {
        if offset.saturating_add(bytes.len() as u64) > FILE_SIZE_MAX {
            return Err(Error::FileTooLarge);
        }
        let mut done = 0;
        while done < bytes.len() {
            let at = offset + done as u64;
            let skip = (at % BLOCK_BYTES) as usize;
            let count = (bytes.len() - done).min(CHUNK_BYTES - skip);
            let reservation = self.reserve_range(vnode, at..at + count as u64)?;
            let written = self.write_chunk(vnode, at, &bytes[done..done + count], is_synced);
            self.end_reservation(reservation);
            written?;
            done += count;
        }
        Ok(())
    }

    fn write_chunk(
        &self,
        vnode: VnodeId,
        offset: u64,
        bytes: &[u8],
        is_synced: bool,
    ) -> Result<()> {
        let (first, skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        let size = self.regular_status(vnode)?.size.max(offset + bytes.len() as u64);
        let last = (skip + bytes.len()).div_ceil(BLOCK_SIZE) - 1;
        let mut buffer = Buffer::zeroed(last + 1)?;
        if skip > 0 {
            self.read_blocks(vnode, first, &mut buffer[..BLOCK_SIZE])?;
        }
        if (skip + bytes.len()) % BLOCK_SIZE != 0 && (last > 0 || skip == 0) {
            self.read_blocks(vnode, first + last as u64, &mut buffer[last * BLOCK_SIZE..])?;
        }
        buffer[skip..][..bytes.len()].copy_from_slice(bytes);
        self.write_buffer((vnode, first), &buffer, size, is_synced)
    }

    /// Like [`Self::write_inline`], but past the first blocks of a file it writes a whole block.
    /// The quota counts only an inline extent's bytes, so a file must not have many of them.
    pub(crate) fn write_short_block(&self, vnode: VnodeId, block: u64, bytes: &[u8]) -> Result<()> {
        let is_valid = (1..=INLINE_MAX).contains(&bytes.len()) && block < FILE_BLOCKS_MAX;
        if block < INLINE_BLOCKS || !is_valid {
            return self.write_inline(vnode, block, bytes);
        }
        let mut buffer = Buffer::zeroed(1)?;
        buffer[..bytes.len()].copy_from_slice(bytes);
        self.write_buffer((vnode, block), &buffer, block * BLOCK_BYTES + bytes.len() as u64, false)
    }

    /// Rewrites a block that is inline as a whole one, so that filling it needs no more space.
    /// Nobody else may change the block meanwhile.
    pub fn store_whole(&self, vnode: VnodeId, block: u64) -> Result<()> {
        let inline = self.extent_from(vnode, block, |extent| match extent.content {
            Content::Inline { bytes, .. } if extent.first == block => {
                let mut buffer = Buffer::zeroed(1)?;
                buffer[..bytes.len()].copy_from_slice(bytes);
                Ok(Some(buffer))
            }
            _ => Ok(None),
        })?;
        let Some(buffer) = inline.flatten() else { return Ok(()) };
        self.reserve(1)?;
        let written = self.write_buffer((vnode, block), &buffer, 0, false);
        self.release(1);
        written
    }

    /// `vnode`, if the file is a stream.
    #[inline(never)]
    pub(crate) fn as_stream(&self, vnode: VnodeId) -> Option<VnodeId> {
        self.status(vnode).is_ok_and(|status| status.flags.has(FileFlags::STREAM)).then_some(vnode)
    }

    /// Makes all of `buffer` the file's blocks from `first` on, and grows the file to `size`.
    fn write_buffer(
        &self,
        (vnode, first): (VnodeId, u64),
        buffer: &Buffer,
        size: u64,
        is_synced: bool,
    ) -> Result<()> {
        let blocks = (buffer.len() / BLOCK_SIZE) as u64;
        let mut writer = Writer::new(self.as_stream(vnode), is_synced);
        self.writing(buffer, blocks, |writing| {
            writer.write(Source { writing, vnode, range: first..first + blocks, start: 0, size });
            writer.finish();
        })
    }

    /// Writes the blocks of many files, which fill a start of `buffer` in the order of `owners`. The
    /// sizes stay, and what lies past them is dropped.
    pub(crate) fn write_packed(
        &self,
        lifetime: Lifetime,
        buffer: &Buffer,
        owners: &[(VnodeId, Range<u64>)],
    ) -> Result<()> {
        let blocks = owners.iter().map(|(_, range)| range.end - range.start).sum();
        self.writing(buffer, blocks, |writing| {
            let mut batch = Batch::new(lifetime);
            for (vnode, range) in owners.iter().cloned() {
                let start = batch.blocks as usize;
                batch.push(Source { writing: writing.clone(), vnode, range, start, size: 0 });
            }
            batch.submit();
        })
    }

    /// Lets `start` submit `blocks` blocks of `buffer`, and retries until each has ended.
    fn writing<'a>(
        &'a self,
        buffer: &'a Buffer,
        blocks: u64,
        start: impl FnOnce(Shared<Writing<'a>>),
    ) -> Result<()> {
        let job = Job::new(self, blocks);
        let writing = Shared::new(Writing { job, buffer, waiting: Cell::default() })?;
        start(writing.clone());
        while !writing.with_waiting(|it| it.is_empty()) {
            writing.waiting.take().into_iter().for_each(Batch::submit);
        }
        writing.job.outcome()
    }
}
