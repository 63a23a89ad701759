// SPDX-License-Identifier: GPL-2.0

//! Looking after the device: what is wrong with it, trimming, spares and retired segments.

use super::Aggregate;
use crate::core::log::{Alarm, Condition, RetiredCursor, Trim};
use crate::core::sys::{self, Fault};
use crate::core::{Error, Result};

/// For how long data that nobody waits for is kept for a device that is away.
const OUTAGE_MAX_MS: u64 = 60_000;

impl Aggregate {
    /// What is wrong now. It takes no lock.
    pub fn condition(&self) -> Condition {
        self.log.disk.condition()
    }

    /// The alarms that were raised since the last call. Each ends [`Self::wait_for_work`].
    pub fn take_alarms(&self) -> impl Iterator<Item = Alarm> {
        self.log.disk.take_alarms()
    }

    /// Counts a write that was accepted, and that the host has had to give up.
    pub fn count_lost_write(&self) {
        self.log.disk.statistics.lost_writes.add(1);
    }

    /// Whether a write that has been failing since `since_ms`, now with `error`, is worth keeping
    /// for another try.
    pub fn may_come_back(&self, error: Error, since_ms: u64) -> bool {
        let is_away = match error {
            Error::ReadFailed(failed) | Error::WriteFailed(failed) => failed.fault == Fault::Away,
            error => error == Error::Unwritable,
        };
        let since_ms = since_ms.min(self.log.disk.away_since_ms().unwrap_or(since_ms));
        is_away && sys::monotonic_ms().saturating_sub(since_ms) < OUTAGE_MAX_MS
    }

    /// Fails while the device is out of space, so that only what frees space goes on.
    pub(super) fn check_device_room(&self) -> Result<()> {
        if self.log.disk.is_full() {
            self.keep_spares()?;
        }
        Ok(())
    }

    /// Writes the spares that are lacking.
    pub(super) fn keep_spares(&self) -> Result<()> {
        if !self.log.needs_provisioning() {
            return Ok(());
        }
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        self.log.provision(&mut upkeep)
    }

    /// Discards the clean segments, and all that removals have freed by now. `step` runs each part
    /// of the work, and can end it with an error.
    pub fn trim<E: From<Error>>(
        &self,
        trim: &mut Trim,
        step: impl Fn(&mut dyn FnMut() -> Result<bool>) -> core::result::Result<bool, E>,
    ) -> core::result::Result<(), E> {
        let discard_all = |trim: &mut Trim| {
            while !step(&mut || self.check_thawed().and_then(|()| self.log.trim_some(trim)))? {}
            Ok::<_, E>(())
        };
        let release = || self.checkpoint_unless_frozen();
        let is_released = step(&mut || match release() {
            Err(error) if error.is_device_full() => Ok(false),
            released => released.map(|()| true),
        })?;
        discard_all(trim)?;
        if !is_released {
            // The discards may have made room for the checkpoint.
            step(&mut || release().map(|()| true))?;
            trim.restart();
            discard_all(trim)?;
        }
        Ok(())
    }

    /// Tries some retired segments again, and gives back those that work. Returns where to go on,
    /// unless that was the last.
    pub fn retry_retired(&self, cursor: RetiredCursor) -> Result<Option<RetiredCursor>> {
        if self.log.retired_from(cursor)?.is_empty() {
            return Ok(None);
        }
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        self.take_checkpoint(&mut upkeep, false)?;
        let retired = self.log.retired_from(cursor)?;
        retired.iter().try_for_each(|&(id, it)| self.log.try_again(&mut upkeep, id, it))?;
        self.take_checkpoint(&mut upkeep, false)?;
        Ok(retired.last().map(|(id, segment)| [segment.live, segment.stamp, id.0 + 1]))
    }
}
