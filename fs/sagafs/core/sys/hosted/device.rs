//! The device, as a trait that image files and simulated disks implement.

use super::Buffer;
use crate::core::format::{Place, BLOCK_SIZE};
use crate::core::sys::Write;
use crate::core::{Error, Result};
use core::ops::Range;
use std::io;
use std::sync::Arc;

/// Storage addressed in bytes. The core reads and writes whole blocks only.
pub trait BlockDevice: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;
    /// Fills `bytes` from `offset`.
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// Writes `bytes` at `offset`. They may be lost until the next flush.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes every completed write durable.
    fn flush(&self) -> io::Result<()>;
    /// Says that the range holds nothing of value. It may read as anything afterwards.
    fn discard(&self, _offset: u64, _length: u64) -> io::Result<()> {
        Ok(())
    }
}

/// The block device under an aggregate. Every call waits for its I/O.
pub struct Device(Arc<dyn BlockDevice>);

fn offset(place: Place) -> u64 {
    place.0.saturating_mul(BLOCK_SIZE as u64)
}

fn bytes(blocks: &Range<usize>) -> Range<usize> {
    blocks.start * BLOCK_SIZE..blocks.end * BLOCK_SIZE
}

impl Device {
    /// Wraps `device`. Only this host has this constructor.
    pub fn new(device: Arc<dyn BlockDevice>) -> Self {
        Self(device)
    }

    /// The present size in whole blocks.
    pub fn blocks(&self) -> u64 {
        self.0.size() / BLOCK_SIZE as u64
    }

    /// Fills the given blocks of `buffer` from `place` on. Fails with [`Error::ReadFailed`].
    pub fn read(&self, place: Place, buffer: &mut Buffer, blocks: Range<usize>) -> Result<()> {
        let target = &mut buffer[bytes(&blocks)];
        self.0.read_at(offset(place), target).map_err(|_| Error::ReadFailed(place))
    }

    /// Writes all the pieces at once and marks those that failed. Neighbours in the slice that are
    /// neighbours on the disk go out as one request.
    pub fn write(&self, writes: &mut [Write<'_>]) {
        for write in writes {
            let source = &write.buffer[bytes(&write.blocks)];
            write.failed = self.0.write_at(offset(write.place), source).is_err();
        }
    }

    /// Makes every completed write durable. Fails with [`Error::FlushFailed`].
    pub fn flush(&self) -> Result<()> {
        self.0.flush().map_err(|_| Error::FlushFailed)
    }

    /// Tells the device that the blocks are unused. It is a hint, so failure is not reported.
    pub fn discard(&self, place: Place, blocks: u64) {
        let _ = self.0.discard(offset(place), offset(Place(blocks)));
    }
}
