//! The device, as a trait that image files and simulated disks implement.

use crate::core::format::{Place, BLOCK_SIZE};
use crate::core::sys::{Buffer, Fault, Write};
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
    /// Whether it has a use for [`Self::discard`], and so may have less space than its size.
    fn can_discard(&self) -> bool {
        false
    }
    /// Says that the range holds nothing of value. It may read as anything afterwards.
    fn discard(&self, _offset: u64, _length: u64) -> io::Result<()> {
        Ok(())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT) => Fault::Full,
            Some(libc::ENODATA | libc::EILSEQ) => Fault::Media,
            _ => Fault::Away,
        }
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        Self::from_raw_os_error(match fault {
            Fault::Full => libc::ENOSPC,
            Fault::Away => libc::EIO,
            Fault::Media => libc::ENODATA,
        })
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
        self.0
            .read_at(offset(place), target)
            .map_err(|error| Error::read_failed(place, error.into()))
    }

    /// Fills `buffer` with file data. Unlike metadata, that may wait for the caller's I/O limits.
    pub fn read_data(&self, place: Place, buffer: &mut Buffer) -> Result<()> {
        self.read(place, buffer, 0..buffer.len() / BLOCK_SIZE)
    }

    /// Like [`Self::read`] for each of `reads`, all at once. A failure need not name the right place.
    pub fn read_together(
        &self,
        reads: &[(Place, Range<usize>)],
        buffer: &mut Buffer,
    ) -> Result<()> {
        reads.iter().try_for_each(|(place, blocks)| self.read(*place, buffer, blocks.clone()))
    }

    /// Writes all the pieces at once and marks those that failed. Neighbours in the slice that are
    /// neighbours on the disk go out as one request.
    pub fn write(&self, writes: &mut [Write<'_>]) {
        for write in writes {
            let source = &write.buffer[bytes(&write.blocks)];
            write.fault = self.0.write_at(offset(write.place), source).err().map(Fault::from);
        }
    }

    /// Makes every completed write durable. Fails with [`Error::FlushFailed`].
    pub fn flush(&self) -> Result<()> {
        self.0.flush().map_err(|_| Error::FlushFailed)
    }

    /// See [`BlockDevice::can_discard`].
    pub fn can_discard(&self) -> bool {
        self.0.can_discard()
    }

    /// Tells the device that the blocks are unused. Fails with [`Error::DiscardFailed`].
    pub fn discard(&self, place: Place, blocks: u64) -> Result<()> {
        self.0.discard(offset(place), offset(Place(blocks))).map_err(|_| Error::DiscardFailed)
    }
}
