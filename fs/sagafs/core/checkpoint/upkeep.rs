// SPDX-License-Identifier: GPL-2.0

//! Looking after the device: its label and size, cleaning on demand, trimming, spares and retired
//! segments.

use super::Checkpoints;
use crate::core::format::{Label, SEGMENTS_MAX};
use crate::core::space::{Access, Policy, RetiredCursor, Trim};
use crate::core::{Error, Result};

/// Others wait for the upkeep while one call cleans, so it does no more than this.
const CLEAN_STEP_MAX: u64 = 256;

impl Checkpoints {
    /// Changes the label, durably.
    pub fn set_label(&self, label: Label) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        let old = self.volume.relabel(label);
        self.take_checkpoint(&mut upkeep, false).inspect_err(|_| {
            self.volume.relabel(old);
        })
    }

    /// Extends the aggregate over all of its device. Returns its segments before and after.
    pub fn grow(&self) -> Result<(u64, u64)> {
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        let old = self.volume.segments.get();
        let new = self.volume.device_segments().clamp(old, SEGMENTS_MAX);
        if new > old {
            // The last checkpoint could not replay a commit that points into the new space.
            self.journal.record_gap();
            self.space.grow(&mut upkeep, new);
        }
        self.take_checkpoint(&mut upkeep, false).map(|()| (old, new))
    }

    /// Gains up to `wanted` clean segments from those that are a tenth garbage or more. Returns how
    /// many it emptied, which is 0 once there are none.
    pub fn clean(&self, wanted: u64) -> Result<u64> {
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        self.take_checkpoint(&mut upkeep, false)?;
        let target = self.space.clean_segments().0 + wanted.min(CLEAN_STEP_MAX);
        let emptied = self.clean_toward(Access::Held(&mut upkeep), Policy::Worthwhile, target)?;
        if emptied > 0 {
            self.take_checkpoint(&mut upkeep, false)?;
        }
        Ok(emptied)
    }

    /// Fails while the device is out of space, so that only what frees space goes on.
    pub(crate) fn check_device_room(&self) -> Result<()> {
        if self.volume.is_full() {
            self.keep_spares()?;
        }
        Ok(())
    }

    /// Writes the spares that are lacking.
    pub(crate) fn keep_spares(&self) -> Result<()> {
        if !self.space.needs_provisioning() {
            return Ok(());
        }
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        self.space.provision(&mut upkeep)
    }

    /// Discards the clean segments, and all that removals have freed by now. `step` runs each part
    /// of the work, and can end it with an error.
    pub fn trim<E: From<Error>>(
        &self,
        trim: &mut Trim,
        step: impl Fn(&mut dyn FnMut() -> Result<bool>) -> core::result::Result<bool, E>,
    ) -> core::result::Result<(), E> {
        let discard_all = |trim: &mut Trim| {
            while !step(&mut || self.check_thawed().and_then(|()| self.space.trim_some(trim)))? {}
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
        if self.space.retired_from(cursor)?.is_empty() {
            return Ok(None);
        }
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        self.take_checkpoint(&mut upkeep, false)?;
        let retired = self.space.retired_from(cursor)?;
        retired.iter().try_for_each(|&(id, it)| self.space.try_again(&mut upkeep, id, it))?;
        self.take_checkpoint(&mut upkeep, false)?;
        Ok(retired.last().map(|(id, segment)| [segment.live, segment.stamp, id.0 + 1]))
    }
}
