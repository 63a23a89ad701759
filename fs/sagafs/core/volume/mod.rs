// SPDX-License-Identifier: GPL-2.0

//! The volume: the only code that touches the device.
//!
//! It checks bounds, counts traffic, sorts [faults](health) into classes, and serves the blocks that
//! are [staged](staging) from memory. It knows places and segments, and nothing of addresses.

mod health;
mod leases;
mod owner;
mod pins;
mod staging;
mod superblocks;
mod troubles;

pub use health::{Alarm, Condition};
pub(crate) use leases::{Lease, OpenSegment};
pub use owner::{check_owner, first_blocks};
pub use pins::Pin;
pub(crate) use staging::{Queue, Record};
pub use superblocks::{read_superblock, write_all_slots, Newest};

use crate::core::format::{verify, Features, Identity, Label, Place, Statistics, Superblock};
use crate::core::format::{SegmentId, SEGMENT_BLOCKS};
use crate::core::gauge::Gauge;
use crate::core::sys::{Buffer, Device, Fault, Mutex, Rank, Severity, Shared, Signal, Write};
use crate::core::{Error, Result};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicU8};
use health::NEVER;
use troubles::Troubles;

/// The device under an aggregate.
pub struct Volume {
    device: Device,
    /// The cell of the local users, as in the identity.
    pub cell: [u8; 16],
    identity: Mutex<Identity>,
    features: Mutex<Features>,
    pub(crate) staging: staging::Staging,
    pins: Shared<pins::Pins>,
    /// What has happened over the aggregate's life.
    pub statistics: Statistics<Gauge>,
    pub(crate) segments: Gauge,
    pub(crate) troubles: Troubles,
    halted: AtomicBool,
    /// How many writes had failed when the device last showed that it takes any.
    excused_failures: Gauge,
    failed_writes: Gauge,
    probing: Mutex<()>,
    flushing: Mutex<()>,
    away_since_ms: AtomicU64,
    full: AtomicBool,
    damaged: AtomicBool,
    /// A bit for each [`Alarm`] that the host has not taken.
    alarms: AtomicU8,
    /// Wakes the host's background thread, for alarms and for any other work.
    pub(crate) work: Signal,
}

impl Volume {
    #[inline(never)]
    pub(crate) fn new(device: Device, superblock: &Superblock) -> Result<Shared<Self>> {
        let counts = superblock.statistics.each().map(|&count| Gauge::new(count));
        let [halted, full, damaged] = [false; 3].map(AtomicBool::new);
        Shared::new(Self {
            device,
            cell: superblock.identity.cell,
            identity: Mutex::new(Rank::Identity, superblock.identity)?,
            features: Mutex::new(Rank::Identity, superblock.features)?,
            staging: staging::Staging::new()?,
            pins: Shared::new(pins::Pins::new()?)?,
            statistics: Statistics::from_each(counts),
            segments: Gauge::new(superblock.totals.segments),
            troubles: Troubles::new()?,
            halted,
            excused_failures: Gauge::new(0),
            failed_writes: Gauge::new(0),
            probing: Mutex::new(Rank::Probe, ())?,
            flushing: Mutex::new(Rank::Flush, ())?,
            away_since_ms: AtomicU64::new(NEVER),
            full,
            damaged,
            alarms: AtomicU8::new(0),
            work: Signal::new()?,
        })
    }

    /// What names the aggregate.
    pub fn identity(&self) -> Identity {
        *self.identity.lock()
    }

    /// Sets the label that the next checkpoint stores, and returns the old one.
    pub fn relabel(&self, label: Label) -> Label {
        core::mem::replace(&mut self.identity.lock().label, label)
    }

    /// What the aggregate uses beyond its version of the format.
    pub fn features(&self) -> Features {
        *self.features.lock()
    }

    /// Sets the bits of `used`. The next checkpoint stores them, with the first use.
    pub fn use_features(&self, used: Features) {
        let mut features = self.features.lock();
        *features = features.with(used);
    }

    /// The device, for a host to name, and to send the requests to that `io` has planned.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// How many blocks were ever written. A block is counted before any file can be read from it.
    pub fn written_blocks(&self) -> u64 {
        self.statistics.written_blocks.get()
    }

    /// A copy of the counts.
    pub fn statistics(&self) -> Statistics {
        Statistics::from_each(self.statistics.each().map(Gauge::get))
    }

    pub(crate) fn check_bounds(&self, place: Place, blocks: u64) -> Result<()> {
        let inside = place.0.saturating_add(blocks) <= self.segments.get() * SEGMENT_BLOCKS;
        verify(inside, "a pointer leads off the end of the aggregate")
    }

    fn read_written(&self, place: Place, buffer: &mut Buffer, blocks: Range<usize>) -> Result<()> {
        self.check_bounds(place, blocks.len() as u64)?;
        self.device.read(place, buffer, blocks).inspect_err(|&error| self.count(error))
    }

    /// Reads from the device itself. A failure is the caller's to count, or to ignore.
    pub(crate) fn read_quietly(
        &self,
        place: Place,
        buffer: &mut Buffer,
        blocks: Range<usize>,
    ) -> Result<()> {
        self.device.read(place, buffer, blocks)
    }

    /// Fills `buffer` with file data that nobody has asked for yet, so a failure is not counted.
    pub fn read_ahead(&self, place: Place, buffer: &mut Buffer) -> Result<()> {
        self.device.read_data(place, buffer)
    }

    /// Fills the given blocks of `buffer` from each place, with all the requests in flight at once.
    /// It fails without counting that, also if any of the segments has staged blocks.
    pub(crate) fn read_together(
        &self,
        reads: &[(Place, Range<usize>)],
        buffer: &mut Buffer,
    ) -> Result<()> {
        for (place, blocks) in reads {
            self.check_bounds(*place, blocks.len() as u64)?;
            (!self.staging.shadows(place.segment())).then_some(()).ok_or(Error::Busy)?;
        }
        self.device.read_together(reads, buffer)
    }

    /// Writes file data. The caller counts it when it attaches it, or else counts the fault.
    pub(crate) fn write_data(
        &self,
        place: Place,
        buffer: &Buffer,
        blocks: Range<usize>,
    ) -> core::result::Result<(), Fault> {
        let mut write = [Write::new(place, buffer, blocks)];
        self.device.write(&mut write);
        write[0].fault.map_or(Ok(()), Err)
    }

    /// Whether the device may have less space behind it than its size.
    pub fn can_discard(&self) -> bool {
        self.device.can_discard()
    }

    pub(crate) fn discard(&self, first: SegmentId, segments: u64) -> Result<()> {
        self.device.discard(first.place(0), segments * SEGMENT_BLOCKS)
    }

    /// How many segments the device has room for now.
    pub(crate) fn device_segments(&self) -> u64 {
        self.device.blocks() / SEGMENT_BLOCKS
    }

    pub(crate) fn write(&self, writes: &mut [Write<'_>]) -> Result<()> {
        self.write_quietly(writes)?;
        for error in writes.iter().filter_map(|write| write.result().err()) {
            self.count(error);
            self.say(Severity::Warning, format_args!("{error}"));
        }
        Ok(())
    }

    /// For writes that only try the device, and whose failure is expected.
    pub(crate) fn write_quietly(&self, writes: &mut [Write<'_>]) -> Result<()> {
        self.check_running()?;
        writes
            .iter()
            .try_for_each(|write| self.check_bounds(write.place, write.blocks.len() as u64))?;
        self.device.write(writes);
        self.statistics.written_blocks.add(writes.iter().map(|it| it.blocks.len() as u64).sum());
        Ok(())
    }

    /// After a failed flush nobody knows which writes were lost, and the data of most is no longer
    /// in memory. So no later checkpoint or commit may be written.
    pub(crate) fn flush(&self) -> Result<()> {
        // Beside one that fails, another flush could succeed with nothing left to write.
        let _alone = self.flushing.lock();
        self.check_running()?;
        self.device.flush().map_err(|error| {
            self.count(error);
            self.halt(error)
        })
    }
}
