// SPDX-License-Identifier: GPL-2.0

//! The device, with its bounds checked, its traffic counted, and its faults remembered.

use super::space::Gauge;
use super::troubles::Troubles;
use crate::core::format::{verify, Place, Statistics, Superblock, SEGMENT_BLOCKS};
use crate::core::sys::{self, Buffer, Device, Fault, Mutex, Rank, Severity, Shared, Signal, Write};
use crate::core::{Error, Result};
use core::fmt::Arguments;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicU8, Ordering::SeqCst};

/// What a host tells those who watch the filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    /// The device failed a request.
    DeviceError,
    /// The device has no space behind it.
    DeviceFull,
    /// Something stored is wrong.
    Damage,
    /// All writing has stopped.
    Halt,
}

/// What is wrong with an aggregate that is open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// A fault has stopped all writing.
    pub halted: bool,
    /// The device takes no writes at the moment.
    pub device_away: bool,
    /// The device has no space behind it.
    pub device_full: bool,
    /// Something stored was found wrong, or had bad media, since it was opened.
    pub damaged: bool,
}

/// In [`Disk::away_since_ms`], for a device that is there.
const NEVER: u64 = u64::MAX;

/// The device under the log.
pub struct Disk {
    /// For the host's own I/O of file data.
    pub device: Device,
    /// What has happened over the aggregate's life.
    pub statistics: Statistics<Gauge>,
    pub(super) segments: Gauge,
    pub(super) troubles: Troubles,
    halted: AtomicBool,
    /// How many writes had failed when the device last showed that it takes any.
    excused_failures: Gauge,
    failed_writes: Gauge,
    probing: Mutex<()>,
    away_since_ms: AtomicU64,
    full: AtomicBool,
    damaged: AtomicBool,
    /// A bit for each [`Alarm`] that the host has not taken.
    alarms: AtomicU8,
    /// Wakes the host's background thread, which takes the alarms.
    work: Shared<Signal>,
}

impl Disk {
    pub(super) fn new(
        device: Device,
        superblock: &Superblock,
        work: Shared<Signal>,
    ) -> Result<Self> {
        let counts = superblock.statistics.each().map(|&count| Gauge::new(count));
        let [halted, full, damaged] = [false; 3].map(AtomicBool::new);
        Ok(Self {
            device,
            statistics: Statistics::from_each(counts),
            segments: Gauge::new(superblock.totals.segments),
            troubles: Troubles::new()?,
            halted,
            excused_failures: Gauge::new(0),
            failed_writes: Gauge::new(0),
            probing: Mutex::new(Rank::Probe, ())?,
            away_since_ms: AtomicU64::new(NEVER),
            full,
            damaged,
            alarms: AtomicU8::new(0),
            work,
        })
    }

    /// Writes a line to the host's log.
    pub fn say(&self, severity: Severity, line: Arguments<'_>) {
        sys::log(&self.device, severity, line);
    }

    /// Has the host tell those who watch.
    pub fn raise(&self, alarm: Alarm) {
        self.damaged.fetch_or(alarm == Alarm::Damage, SeqCst);
        self.alarms.fetch_or(1 << alarm as u8, SeqCst);
        self.work.notify();
    }

    /// The alarms that were raised since the last call, each once.
    pub fn take_alarms(&self) -> impl Iterator<Item = Alarm> {
        let raised = self.alarms.swap(0, SeqCst);
        let all = [Alarm::DeviceError, Alarm::DeviceFull, Alarm::Damage, Alarm::Halt];
        all.into_iter().filter(move |&alarm| raised & (1 << alarm as u8) != 0)
    }

    /// What is wrong now. It takes no lock.
    pub fn condition(&self) -> Condition {
        Condition {
            halted: self.halted.load(SeqCst),
            device_away: self.away_since_ms().is_some(),
            device_full: self.is_full(),
            damaged: self.damaged.load(SeqCst),
        }
    }

    /// Stops all writing for good, because of `cause`, which it returns. The disk keeps its last
    /// checkpoint and the commits after it.
    pub fn halt(&self, cause: Error) -> Error {
        if !self.halted.swap(true, SeqCst) {
            self.say(Severity::Error, format_args!("{cause}; the aggregate is now read-only"));
            self.raise(Alarm::Halt);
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
        self.write_quietly(writes)?;
        for error in writes.iter().filter_map(|write| write.result().err()) {
            self.count(error);
            self.say(Severity::Warning, format_args!("{error}"));
        }
        Ok(())
    }

    /// For writes that only try the device, and whose failure is expected.
    pub(super) fn write_quietly(&self, writes: &mut [Write<'_>]) -> Result<()> {
        self.check_running()?;
        writes
            .iter()
            .try_for_each(|write| self.check_bounds(write.place, write.blocks.len() as u64))?;
        self.device.write(writes);
        self.statistics.written_blocks.add(writes.iter().map(|it| it.blocks.len() as u64).sum());
        Ok(())
    }

    /// Runs `probe` if a write has failed since it last succeeded, and records the result.
    pub(super) fn settle_doubt(&self, probe: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_in_doubt = || self.failed_writes.get() != self.excused_failures.get();
        if !is_in_doubt() {
            return Ok(());
        }
        let _probing = self.probing.lock();
        if !is_in_doubt() {
            return Ok(());
        }
        let (failures, now) = (self.failed_writes.get(), sys::monotonic_ms());
        let found = probe().inspect(|()| self.excused_failures.set(failures));
        match found {
            Ok(()) if self.away_since_ms.swap(NEVER, SeqCst) != NEVER => {
                self.say(Severity::Info, format_args!("the device takes writes again"))
            }
            Err(error @ Error::Unwritable)
                if self.away_since_ms.fetch_min(now, SeqCst) == NEVER =>
            {
                self.say(Severity::Error, format_args!("{error}; changes wait in memory"))
            }
            _ => {}
        }
        found
    }

    /// Since when the device has taken no writes, if it takes none.
    pub fn away_since_ms(&self) -> Option<u64> {
        Some(self.away_since_ms.load(SeqCst)).filter(|&since| since != NEVER)
    }

    /// Whether the device has said that it is out of space, and has not shown otherwise since.
    pub fn is_full(&self) -> bool {
        self.full.load(SeqCst)
    }

    pub(super) fn note_room(&self) {
        self.full.store(false, SeqCst);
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

    /// Counts `error` and draws its consequences, if it is a fault of the disk.
    pub fn count(&self, error: Error) {
        let (count, alarm) = match error {
            Error::ReadFailed(failed) if failed.fault == Fault::Media => {
                (&self.statistics.read_errors, Alarm::Damage)
            }
            Error::ReadFailed(_) => (&self.statistics.read_errors, Alarm::DeviceError),
            Error::WriteFailed(failed) => {
                let is_full = failed.fault == Fault::Full;
                self.troubles.note(failed.place.segment(), failed.fault);
                self.full.fetch_or(is_full, SeqCst);
                self.failed_writes.add(1);
                let alarm = if is_full { Alarm::DeviceFull } else { Alarm::DeviceError };
                (&self.statistics.write_errors, alarm)
            }
            Error::FlushFailed => (&self.statistics.write_errors, Alarm::DeviceError),
            Error::Checksum(_) | Error::Corrupt(_) => {
                (&self.statistics.checksum_errors, Alarm::Damage)
            }
            _ => return,
        };
        count.add(1);
        self.raise(alarm);
    }
}
