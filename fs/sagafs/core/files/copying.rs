//! Reading and writing a file's bytes through the core's own I/O, for hosts with no page cache.

use super::{Mapping, OpenFileset};
use crate::core::format::{
    Content, FileType, VnodeId, BLOCK_BYTES, BLOCK_SIZE, FILE_SIZE_MAX, SEGMENT_BLOCKS,
};
use crate::core::format::{FILE_BLOCKS_MAX, INLINE_MAX};
use crate::core::sys::{crc32c, Buffer, Vec, Write};
use crate::core::{Error, Lifetime, Placement, Result};
use core::ops::Range;

const CHUNK_BYTES: usize = SEGMENT_BLOCKS as usize * BLOCK_SIZE;
/// How many segments a block is offered to before the write fails.
const WRITE_ATTEMPTS: usize = 3;

impl OpenFileset {
    fn file_size(&self, vnode: VnodeId) -> Result<u64> {
        let status = self.status(vnode)?;
        match status.file_type {
            FileType::Regular => Ok(status.size),
            FileType::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("only a regular file has data")),
        }
    }

    /// Fills `bytes` from `offset`, as far as the file goes. Returns how many it filled.
    pub fn read(&self, vnode: VnodeId, offset: u64, bytes: &mut [u8]) -> Result<usize> {
        let length = self.file_size(vnode)?.saturating_sub(offset).min(bytes.len() as u64) as usize;
        let mut done = 0;
        while done < length {
            let at = offset + done as u64;
            let skip = (at % BLOCK_BYTES) as usize;
            let count = (length - done).min(CHUNK_BYTES - skip);
            let mut buffer = Buffer::zeroed((skip + count).div_ceil(BLOCK_SIZE))?;
            self.read_blocks(
                vnode,
                at / BLOCK_BYTES,
                &mut buffer,
                0..(skip + count).div_ceil(BLOCK_SIZE),
            )?;
            bytes[done..done + count].copy_from_slice(&buffer[skip..skip + count]);
            done += count;
        }
        Ok(length)
    }

    /// Fills the given blocks of `buffer`, which are zeros, from block `first` of the file on.
    fn read_blocks(
        &self,
        vnode: VnodeId,
        first: u64,
        buffer: &mut Buffer,
        blocks: Range<usize>,
    ) -> Result<()> {
        let mut next = blocks.start;
        while next < blocks.end {
            let block = first + (next - blocks.start) as u64;
            next += match self.map(vnode, block, (blocks.end - next) as u64)? {
                Mapping::Hole { blocks } => blocks as usize,
                Mapping::Bytes(bytes) => {
                    buffer[next * BLOCK_SIZE..][..bytes.len()].copy_from_slice(&bytes);
                    1
                }
                Mapping::Stored(stored) => {
                    let count = stored.blocks() as usize;
                    let read = self.aggregate.volume.read_quietly(
                        stored.place(),
                        buffer,
                        next..next + count,
                    );
                    read.inspect_err(|&error| self.report_damage(vnode, block, error))?;
                    let read = buffer[next * BLOCK_SIZE..].chunks_mut(BLOCK_SIZE).take(count);
                    for (index, bytes) in read.enumerate() {
                        let report =
                            |&error: &Error| self.report_damage(vnode, block + index as u64, error);
                        stored.verify(index, bytes).inspect_err(report)?;
                    }
                    count
                }
            };
        }
        Ok(())
    }

    /// Writes `bytes` at `offset`, as several changes. After an error a first part is written.
    /// Nobody else may change the file meanwhile.
    pub fn write(&self, vnode: VnodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        if offset.saturating_add(bytes.len() as u64) > FILE_SIZE_MAX {
            return Err(Error::FileTooLarge);
        }
        let mut done = 0;
        while done < bytes.len() {
            let at = offset + done as u64;
            let skip = (at % BLOCK_BYTES) as usize;
            let count = (bytes.len() - done).min(CHUNK_BYTES - skip);
            let reservation = self.reserve_range(vnode, at..at + count as u64)?;
            let written = self.write_chunk(vnode, at, &bytes[done..done + count]);
            self.end_reservation(reservation);
            written?;
            done += count;
        }
        Ok(())
    }

    fn write_chunk(&self, vnode: VnodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        let (first, skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        let size = self.file_size(vnode)?.max(offset + bytes.len() as u64);
        let mut blocks = (skip + bytes.len()).div_ceil(BLOCK_SIZE);
        let mut buffer = Buffer::zeroed(blocks)?;
        if skip > 0 {
            self.read_blocks(vnode, first, &mut buffer, 0..1)?;
        }
        let last = first + blocks as u64 - 1;
        if (skip + bytes.len()) % BLOCK_SIZE != 0 && (blocks > 1 || skip == 0) {
            self.read_blocks(vnode, last, &mut buffer, blocks - 1..blocks)?;
        }
        buffer[skip..][..bytes.len()].copy_from_slice(bytes);

        let inline =
            Self::inline_tail(size) == Some(last) && !self.holds_whole_block(vnode, last)?;
        blocks -= usize::from(inline);
        self.write_blocks(vnode, first, &buffer, blocks, size)?;
        if inline {
            let tail = &buffer[blocks * BLOCK_SIZE..][..(size % BLOCK_BYTES) as usize];
            self.write_inline(vnode, last, tail)?;
        }
        Ok(())
    }

    /// Like [`Self::write_inline`], but past the first blocks of a file it writes a whole block.
    /// The quota counts only an inline extent's bytes, so a file must not have many of them.
    pub(crate) fn write_short_block(&self, vnode: VnodeId, block: u64, bytes: &[u8]) -> Result<()> {
        let is_valid = (1..=INLINE_MAX).contains(&bytes.len()) && block < FILE_BLOCKS_MAX;
        if block < Self::INLINE_BLOCKS || !is_valid {
            return self.write_inline(vnode, block, bytes);
        }
        let mut buffer = Buffer::zeroed(1)?;
        buffer[..bytes.len()].copy_from_slice(bytes);
        self.write_blocks(vnode, block, &buffer, 1, block * BLOCK_BYTES + bytes.len() as u64)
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
        let written = self.write_blocks(vnode, block, &buffer, 1, 0);
        self.release(1);
        written
    }

    fn write_blocks(
        &self,
        vnode: VnodeId,
        first: u64,
        buffer: &Buffer,
        blocks: usize,
        size: u64,
    ) -> Result<()> {
        let (mut done, stream) = (0, self.stream_lifetime(vnode));
        while done < blocks {
            let lifetime = stream.unwrap_or_else(|| self.lifetime(vnode, first + done as u64));
            let placement = self.write_out(lifetime, buffer, done..blocks)?;
            let end = done + placement.blocks() as usize;
            let mut checksums = Vec::with_capacity(end - done)?;
            let written = &buffer[done * BLOCK_SIZE..end * BLOCK_SIZE];
            written.chunks(BLOCK_SIZE).try_for_each(|block| checksums.push(crc32c(block)))?;
            let size = size.min((first + end as u64) * BLOCK_BYTES);
            self.finish_write(placement, vnode, first + done as u64, &checksums, size)?;
            done = end;
        }
        Ok(())
    }

    /// Writes a start of the given blocks of `buffer` to the log, and returns where.
    pub(crate) fn write_out(
        &self,
        lifetime: Lifetime,
        buffer: &Buffer,
        blocks: Range<usize>,
    ) -> Result<Placement> {
        let mut attempt = 1;
        loop {
            let placement = self.begin_write_for(lifetime, blocks.len() as u64)?;
            let (place, end) = (placement.place(), blocks.start + placement.blocks() as usize);
            let mut write = [Write::new(place, buffer, blocks.start..end)];
            self.aggregate.volume.device().write(&mut write);
            let Some(fault) = write[0].fault else { return Ok(placement) };
            self.fail_write(placement, fault);
            if attempt == WRITE_ATTEMPTS {
                return Err(Error::write_failed(place, fault));
            }
            attempt += 1;
        }
    }
}
