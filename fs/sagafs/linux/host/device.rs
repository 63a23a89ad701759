// SPDX-License-Identifier: GPL-2.0

//! The block device, for I/O that its caller waits for. It bypasses the device's page cache.

use super::log::RateLimit;
use super::Buffer;
use crate::core::format::{Place, BLOCK_SIZE};
use crate::core::sys::{Fault, Write};
use crate::core::{Error, Result};
use crate::linux::{c, mm::UnreadBlocks};
use core::ops::Range;
use core::ptr;
use kernel::prelude::CStr;
use kernel::str::CStrExt as _;

const SECTOR_SIZE: usize = 512;

/// The first sector of a block. A number too large for any device stays so, and its I/O fails.
pub(in crate::linux) fn sector(block: u64) -> u64 {
    block.min(1 << 52) * (BLOCK_SIZE / SECTOR_SIZE) as u64
}

/// What came of a request that ended with `status`.
pub(in crate::linux) fn outcome_of(status: c::blk_status_t) -> core::result::Result<(), Fault> {
    match status {
        0 => Ok(()),
        c::BLK_STS_NOSPC => Err(Fault::Full),
        c::BLK_STS_MEDIUM | c::BLK_STS_PROTECTION => Err(Fault::Media),
        _ => Err(Fault::Away),
    }
}

fn bytes(blocks: &Range<usize>) -> Range<usize> {
    blocks.start.saturating_mul(BLOCK_SIZE)..blocks.end.saturating_mul(BLOCK_SIZE)
}

/// The block device under an aggregate.
///
/// # Invariants
///
/// It owns `file`, which keeps `bdev` open and claimed.
pub struct Device {
    file: *mut c::file,
    bdev: *mut c::block_device,
    name: [u8; 32],
    /// By severity.
    pub(super) rate_limits: [RateLimit; 3],
}

// SAFETY: Any thread may use a block device and drop a reference to a file.
unsafe impl Send for Device {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for Device {}

impl Device {
    /// # Safety
    ///
    /// `file` is an open block device, which the caller hands over with its claim.
    pub(in crate::linux) unsafe fn of(file: *mut c::file) -> Self {
        let mut name = [0; 32];
        // SAFETY: The file is open, and the name has that much room.
        unsafe {
            let bdev = c::file_bdev(file);
            c::sagafs_device_name(bdev, name.as_mut_ptr(), name.len());
            Self { file, bdev, name, rate_limits: Default::default() }
        }
    }

    pub(in crate::linux) fn as_raw(&self) -> *mut c::block_device {
        self.bdev
    }

    /// The name, such as `vda`, as a C string.
    pub(in crate::linux) fn name(&self) -> *const u8 {
        CStr::from_bytes_until_nul(&self.name).unwrap_or_default().as_char_ptr()
    }

    /// The present size in whole blocks.
    pub fn blocks(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { c::bdev_nr_bytes(self.bdev) as u64 / BLOCK_SIZE as u64 }
    }

    /// Fills the given blocks of `buffer` from `place` on.
    pub fn read(&self, place: Place, buffer: &mut Buffer, blocks: Range<usize>) -> Result<()> {
        self.read_together(&[(place, blocks)], buffer)
    }

    /// Like [`Self::read`] for each of `reads`, all at once.
    pub fn read_together(
        &self,
        reads: &[(Place, Range<usize>)],
        buffer: &mut Buffer,
    ) -> Result<()> {
        self.read_into(reads, buffer, c::REQ_META)
    }

    /// Fills `buffer` with file data. Unlike metadata, that waits for the cgroup's limits.
    pub fn read_data(&self, place: Place, buffer: &mut Buffer) -> Result<()> {
        self.read_into(&[(place, 0..buffer.len() / BLOCK_SIZE)], buffer, 0)
    }

    /// Fills blocks of a file from `place` on.
    pub(crate) fn read_blocks(&self, place: Place, blocks: &mut UnreadBlocks) -> Result<()> {
        self.read_into(&[(place, 0..blocks.numbers().count())], blocks.bytes(), c::REQ_META)
    }

    /// Fills the given blocks of `target`, which is a [`Buffer`] or part of a folio, from each place.
    fn read_into(
        &self,
        reads: &[(Place, Range<usize>)],
        target: &mut [u8],
        flags: c::blk_opf_t,
    ) -> Result<()> {
        let failure = |fault| Error::read_failed(reads.first().map_or(Place(0), |it| it.0), fault);
        if reads.iter().any(|(_, blocks)| target.get(bytes(blocks)).is_none()) {
            return Err(failure(Fault::Away));
        }
        let (start, len) = (target.as_mut_ptr(), target.len());
        let blocks = reads.iter().map(|(_, blocks)| blocks.len()).sum();
        let mut chain = Chain::new(self, c::REQ_OP_READ | flags, blocks);
        for (place, blocks) in reads.iter().filter(|(_, blocks)| !blocks.is_empty()) {
            // SAFETY: The blocks lie in `target`, which is borrowed mutably until the wait is over.
            unsafe { chain.add(*place, start.add(bytes(blocks).start), bytes(blocks).len()) };
        }
        let done = chain.wait();
        // SAFETY: The range is mapped. Some processors cache a vmalloc range apart from its pages.
        unsafe {
            if c::is_vmalloc_addr(start.cast()) {
                c::invalidate_kernel_vmap_range(start.cast(), len as i32);
            }
        }
        done.map_err(failure)
    }

    /// Writes all the pieces at once and marks those that failed.
    pub fn write(&self, writes: &mut [Write<'_>]) {
        let fault = self.write_together(writes);
        let alone = writes.len() == 1;
        for write in writes {
            // A chain has one status, so only writing each piece again tells which of them failed.
            write.fault = match fault {
                Some(_) if !alone => self.write_together(core::slice::from_ref(write)),
                fault => fault,
            };
        }
    }

    fn write_together(&self, writes: &[Write<'_>]) -> Option<Fault> {
        // With both REQ_SYNC and REQ_IDLE, a commit is not throttled behind bulk writeback.
        let operation = c::REQ_OP_WRITE | c::REQ_SYNC | c::REQ_IDLE | c::REQ_META;
        let blocks =
            writes.iter().fold(0, |sum: usize, write| sum.saturating_add(write.blocks.len()));
        let mut chain = Chain::new(self, operation, blocks);
        let mut valid = true;
        for write in writes {
            match write.buffer.get(bytes(&write.blocks)) {
                // SAFETY: The buffer is borrowed until the wait below is over, and is only read.
                Some(source) => unsafe {
                    chain.add(write.place, source.as_ptr().cast_mut(), source.len());
                },
                None => valid = false,
            }
        }
        chain.wait().err().or((!valid).then_some(Fault::Away))
    }

    /// Makes every completed write durable.
    pub fn flush(&self) -> Result<()> {
        // SAFETY: The device is open.
        let status = unsafe { c::blkdev_issue_flush(self.bdev) };
        (status == 0).then_some(()).ok_or(Error::FlushFailed)
    }

    /// Whether the device has a use for [`Self::discard`].
    pub fn can_discard(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { c::bdev_max_discard_sectors(self.bdev) > 0 }
    }

    /// Tells the device that the blocks are unused.
    pub fn discard(&self, place: Place, blocks: u64) -> Result<()> {
        let (first, count) = (sector(place.0), sector(blocks));
        // SAFETY: The device is open, and the block layer checks the range.
        let discard = || unsafe { c::blkdev_issue_discard(self.bdev, first, count, c::GFP_NOFS) };
        (self.can_discard() && discard() == 0).then_some(()).ok_or(Error::DiscardFailed)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: The device is open until the reference that it owns is dropped. What tools read
        // through the device's own cache has gone stale under our writes.
        unsafe {
            c::invalidate_bdev(self.bdev);
            c::bdev_fput(self.file);
        }
    }
}

/// Bios that complete as one. Each is submitted before another is added to, so that at most two
/// are held back from their pool.
///
/// # Invariants
///
/// `last` is null or a bio that is not yet submitted, and that ends at the sector `end`.
struct Chain<'a> {
    device: &'a Device,
    operation: c::blk_opf_t,
    blocks_left: usize,
    last: *mut c::bio,
    end: u64,
}

impl<'a> Chain<'a> {
    /// `blocks` is how many will be added, and only sizes the bios.
    fn new(device: &'a Device, operation: c::blk_opf_t, blocks: usize) -> Self {
        Self { device, operation, blocks_left: blocks, last: ptr::null_mut(), end: 0 }
    }

    /// Adds `len` bytes, in the last bio if they follow it on the disk.
    ///
    /// # Safety
    ///
    /// The memory is from kmalloc, vmalloc or a folio, and is lent to the device, for the chain's
    /// operation, until [`Self::wait`] returns.
    unsafe fn add(&mut self, place: Place, start: *mut u8, len: usize) {
        if self.last.is_null() || sector(place.0) != self.end {
            self.begin(sector(place.0));
        }
        let mut done = 0;
        while done < len {
            // No bio needs to be longer than a segment, and its length has 32 bits.
            let rest = (len - done).min(1 << 20) as u32;
            // SAFETY: `last` is ours, the memory is lent, and each call checks for room or is
            // made after the check.
            let added = unsafe {
                let address = start.add(done).cast();
                if (*self.last).bi_vcnt == (*self.last).bi_max_vecs {
                    0
                } else if c::is_vmalloc_addr(address) {
                    c::bio_add_vmalloc_chunk(self.last, address, rest) as usize
                } else {
                    c::bio_add_virt_nofail(self.last, address, rest);
                    rest as usize
                }
            };
            if added == 0 {
                self.begin(self.end);
            }
            done += added;
            self.end += (added / SECTOR_SIZE) as u64;
            self.blocks_left = self.blocks_left.saturating_sub(added / BLOCK_SIZE);
        }
    }

    fn begin(&mut self, sector: u64) {
        let vectors = self.blocks_left.clamp(1, c::BIO_MAX_VECS) as u32;
        // SAFETY: The device is open. The call chains and submits `last`, if any, and cannot fail
        // with flags that let it wait.
        unsafe {
            self.last =
                c::blk_next_bio(self.last, self.device.bdev, vectors, self.operation, c::GFP_NOFS);
            (*self.last).bi_iter.bi_sector = sector;
        }
        self.end = sector;
    }

    /// Waits for all the bios. Of several faults it returns one.
    fn wait(self) -> core::result::Result<(), Fault> {
        if self.last.is_null() {
            return Ok(());
        }
        // SAFETY: `last` is ours, and completes only after those chained to it.
        unsafe {
            c::submit_bio_wait(self.last);
            let status = (*self.last).bi_status;
            c::bio_put(self.last);
            outcome_of(status)
        }
    }
}
