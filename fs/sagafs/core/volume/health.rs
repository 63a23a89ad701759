// SPDX-License-Identifier: GPL-2.0

//! What is wrong with the device, and what follows from each class of fault.

use super::Volume;
use crate::core::sys::{self, Fault, Request, Severity, Trace};
use crate::core::{format::Place, Error, FailedIo, Result};
use core::fmt::Arguments;
use core::sync::atomic::Ordering::SeqCst;

/// For how long data that nobody waits for is kept for a device that is away.
const OUTAGE_MAX_MS: u64 = 60_000;

/// An event that the host reports to programs that monitor the filesystem.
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
    /// Something stored was found wrong, or had bad media, since the aggregate was opened.
    pub damaged: bool,
}

/// In [`Volume::away_since_ms`], for a device that is there.
pub(super) const NEVER: u64 = u64::MAX;

impl Volume {
    /// Writes a line to the host's log.
    pub fn say(&self, severity: Severity, line: Arguments<'_>) {
        sys::log(&self.device, severity, line);
    }

    pub(crate) fn trace(&self, event: Trace) {
        sys::trace(&self.device, event);
    }

    /// Has the host report `alarm` to programs that monitor the filesystem.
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

    /// The aggregate's present faults. This takes no lock.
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

    /// Fails once [`Self::halt`] has stopped all writing.
    pub fn check_running(&self) -> Result<()> {
        if self.halted.load(SeqCst) {
            return Err(Error::Halted);
        }
        Ok(())
    }

    /// Runs `probe` if a write has failed since the last good probe, and records the result.
    pub(crate) fn settle_doubt(&self, probe: impl FnOnce() -> Result<()>) -> Result<()> {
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

    pub(crate) fn note_room(&self) {
        self.full.store(false, SeqCst);
    }

    /// If `error` is a fault of the disk, counts it, raises its alarm, and notes a failed write.
    pub fn count(&self, error: Error) {
        let trace = |request, failed| self.trace(Trace::IoError { request, failed });
        match error {
            Error::ReadFailed(failed) => trace(Request::Read, failed),
            Error::WriteFailed(failed) => trace(Request::Write, failed),
            Error::FlushFailed => {
                trace(Request::Flush, FailedIo { place: Place(0), fault: Fault::Away })
            }
            _ => {}
        }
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

    /// Counts a write that was accepted, and that the host has had to give up.
    pub fn count_lost_write(&self) {
        self.statistics.lost_writes.add(1);
    }

    /// Whether a write that has been failing since `since_ms`, now with `error`, is worth keeping
    /// for another try.
    pub fn may_come_back(&self, error: Error, since_ms: u64) -> bool {
        let is_away = match error {
            Error::ReadFailed(failed) | Error::WriteFailed(failed) => failed.fault == Fault::Away,
            error => error == Error::Unwritable,
        };
        let since_ms = since_ms.min(self.away_since_ms().unwrap_or(since_ms));
        is_away && sys::monotonic_ms().saturating_sub(since_ms) < OUTAGE_MAX_MS
    }

    /// Stops all writing at once. What is not durable by now never will be, as after a power cut.
    pub fn shut_down(&self) {
        self.halt(Error::Invalid("it was shut down"));
    }
}
