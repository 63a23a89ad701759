//! The device, with its bounds checked, its traffic counted, and its fatal faults remembered.

use super::space::Gauge;
use crate::core::format::{verify, Place, Statistics, Superblock};
use crate::core::format::{SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS, SUPERBLOCK_SLOTS};
use crate::core::sys::{self, Buffer, Device, Severity, Write};
use crate::core::{Error, Result};
use core::fmt::Arguments;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The device under the log.
pub struct Disk {
    /// For the host's own I/O of file data.
    pub device: Device,
    /// What has happened over the aggregate's life.
    pub statistics: Statistics<Gauge>,
    pub(super) segments: Gauge,
    halted: AtomicBool,
    /// A write has failed since the device last showed that it takes any.
    in_doubt: AtomicBool,
}

impl Disk {
    pub(super) fn new(device: Device, superblock: &Superblock) -> Self {
        let counts = superblock.statistics.each().map(|&count| Gauge::new(count));
        Self {
            device,
            statistics: Statistics::from_each(counts),
            segments: Gauge::new(superblock.totals.segments),
            halted: AtomicBool::new(false),
            in_doubt: AtomicBool::new(false),
        }
    }

    /// Writes a line to the host's log.
    pub fn say(&self, severity: Severity, line: Arguments<'_>) {
        sys::log(&self.device, severity, line);
    }

    /// Stops all writing for good, because of `cause`, which it returns. The disk keeps its last
    /// checkpoint and the commits after it.
    pub fn halt(&self, cause: Error) -> Error {
        if !self.halted.swap(true, SeqCst) {
            self.say(Severity::Error, format_args!("{cause}; the aggregate is now read-only"));
        }
        cause
    }

    /// Fails once the disk was halted.
    pub fn check_running(&self) -> Result<()> {
        if self.halted.load(SeqCst) {
            return Err(Error::Halted);
        }
        Ok(())
    }

    /// A copy of the counts.
    pub fn snapshot(&self) -> Statistics {
        Statistics::from_each(self.statistics.each().map(Gauge::get))
    }

    pub(super) fn check_bounds(&self, place: Place, blocks: u64) -> Result<()> {
        let inside = place.0.saturating_add(blocks) <= self.segments.get() * SEGMENT_BLOCKS;
        verify(inside, "a pointer leads off the end of the aggregate")
    }

    pub(super) fn read(
        &self,
        place: Place,
        buffer: &mut Buffer,
        blocks: Range<usize>,
    ) -> Result<()> {
        self.check_bounds(place, blocks.len() as u64)?;
        self.device.read(place, buffer, blocks).inspect_err(|&error| self.count(error))
    }

    pub(super) fn write(&self, writes: &mut [Write<'_>]) -> Result<()> {
        self.check_running()?;
        writes
            .iter()
            .try_for_each(|write| self.check_bounds(write.place, write.blocks.len() as u64))?;
        self.device.write(writes);
        for write in writes {
            self.statistics.written_blocks.add(write.blocks.len() as u64);
            if write.failed {
                let error = Error::WriteFailed(write.place);
                self.count(error);
                self.say(Severity::Warning, format_args!("{error}"));
            }
        }
        Ok(())
    }

    /// After a failed write, tells a device that is away, as behind a loose cable, from a bad
    /// segment. Trying other segments would then only use them up. It writes to unused blocks.
    pub(super) fn check_writable(&self) -> Result<()> {
        self.check_running()?;
        if !self.in_doubt.load(SeqCst) {
            return Ok(());
        }
        let buffer = &Buffer::zeroed(1)?;
        self.in_doubt.store(false, SeqCst);
        for place in SUPERBLOCK_SEGMENTS.map(|segment| segment.place(SUPERBLOCK_SLOTS)) {
            let mut probe = [Write { place, buffer, blocks: 0..1, failed: false }];
            self.device.write(&mut probe);
            self.statistics.written_blocks.add(1);
            if !probe[0].failed {
                return Ok(());
            }
        }
        self.in_doubt.store(true, SeqCst);
        Err(Error::Unwritable)
    }

    /// After a failed flush nobody knows which writes were lost, and the data of most is no longer
    /// in memory. So no later checkpoint or commit may be written.
    pub(super) fn flush(&self) -> Result<()> {
        self.check_running()?;
        self.device.flush().map_err(|error| {
            self.count(error);
            self.halt(error)
        })
    }

    /// Adds `error` to the statistics, if it is a fault of the disk.
    pub fn count(&self, error: Error) {
        match error {
            Error::ReadFailed(_) => self.statistics.read_errors.add(1),
            Error::WriteFailed(_) | Error::FlushFailed => {
                self.in_doubt.store(true, SeqCst);
                self.statistics.write_errors.add(1);
            }
            Error::Checksum(_) | Error::Corrupt(_) => self.statistics.checksum_errors.add(1),
            _ => {}
        }
    }
}
