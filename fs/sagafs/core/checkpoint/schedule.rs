// SPDX-License-Identifier: GPL-2.0

//! When commits, checkpoints and cleaning are due, if nobody asks for them.

use super::Checkpoints;
use crate::core::space::{Access, Policy};
use crate::core::{sys, Error, Result};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// How long a change can be lost for, if nobody syncs. It is ext4's default too.
const COMMIT_INTERVAL_MS: u64 = 5_000;
/// Bounds the time that recovery takes, and that freed segments wait.
const CHECKPOINT_INTERVAL_MS: u64 = 30_000;
/// How many segments the cleaner frees before it looks at what is wanted again.
const CLEANING_STEP: u64 = 4;
pub(super) struct Schedule {
    next_commit_ms: AtomicU64,
    next_checkpoint_ms: AtomicU64,
    /// The count of lost writes that a checkpoint is known to hold.
    lost_writes: AtomicU64,
    frozen: AtomicBool,
}

impl Schedule {
    pub fn new(lost_writes: u64) -> Self {
        let [next_commit_ms, next_checkpoint_ms, lost_writes] =
            [0, 0, lost_writes].map(AtomicU64::new);
        Self { next_commit_ms, next_checkpoint_ms, lost_writes, frozen: AtomicBool::new(false) }
    }

    pub fn checkpointed(&self) {
        let now = sys::monotonic_ms();
        self.next_commit_ms.store(now + COMMIT_INTERVAL_MS, SeqCst);
        self.next_checkpoint_ms.store(now + CHECKPOINT_INTERVAL_MS, SeqCst);
    }
}

impl Checkpoints {
    /// Idles until a background thread may have something to do, or [`Self::wake`] is called.
    pub fn wait_for_work(&self) {
        let due = self.schedule.next_commit_ms.load(SeqCst).saturating_sub(sys::monotonic_ms());
        self.volume.work.wait(if due > 0 { due } else { COMMIT_INTERVAL_MS });
    }

    /// Ends the present or the next [`Self::wait_for_work`].
    pub fn wake(&self) {
        self.volume.work.notify();
    }

    /// The caller holds the upkeep, so that a freeze waits for what it goes on to write.
    pub(crate) fn check_thawed(&self) -> Result<()> {
        if self.schedule.frozen.load(SeqCst) {
            return Err(Error::ReadOnly);
        }
        self.check_writing()
    }

    pub(crate) fn checkpoint_unless_frozen(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        self.take_checkpoint(&mut upkeep, false)
    }

    /// Notices when a device that was away or full takes writes again, though nobody has tried.
    pub(crate) fn watch_device(&self) -> Result<()> {
        let condition = self.volume.condition();
        if condition.device_away || condition.device_full {
            let mut upkeep = self.upkeep.lock();
            self.check_thawed()?;
            self.space.provision(&mut upkeep).and(self.space.check_writable())?;
        }
        Ok(())
    }

    pub(crate) fn clean_in_background(&self) -> Result<()> {
        if self.space.take_cleaning_request() {
            self.clean_until(|| self.space.watermarks().1)?;
        }
        Ok(())
    }

    /// Cleans until `target` segments are clean, or no more can be.
    fn clean_until(&self, target: impl Fn() -> u64) -> Result<()> {
        let mut best = 0;
        loop {
            let _cleaning = self.cleaning.lock();
            self.check_thawed()?;
            let (clean, waiting) = self.space.clean_segments();
            let step = target().min(clean + waiting + CLEANING_STEP);
            if self.clean_toward(Access::Shared(&self.upkeep), Policy::CostBenefit, step)? > 0 {
                continue;
            }
            if self.space.clean_segments().1 > 0 {
                self.checkpoint_unless_frozen()?;
            }
            let clean = self.space.clean_segments().0;
            // The checkpoint's own segments are not worth another round.
            if clean + CLEANING_STEP >= target() || clean <= best {
                return Ok(());
            }
            best = clean;
        }
    }

    pub(crate) fn checkpoint_in_background(&self) -> Result<()> {
        let now = sys::monotonic_ms();
        let overdue =
            now >= self.schedule.next_checkpoint_ms.load(SeqCst) && self.space.dirty_bytes() > 0;
        // Only a checkpoint stores the count, and a failing device may soon allow none.
        let lost = self.volume.statistics.lost_writes.get();
        let has_lost = self.schedule.lost_writes.load(SeqCst) != lost;
        if overdue || has_lost || self.space.is_checkpoint_asked() {
            self.checkpoint_unless_frozen()?;
            self.schedule.lost_writes.store(lost, SeqCst);
        }
        Ok(())
    }

    pub(crate) fn commit_in_background(&self) -> Result<()> {
        let now = sys::monotonic_ms();
        if self.journal.take_commit_request() || now >= self.schedule.next_commit_ms.load(SeqCst) {
            self.schedule.next_commit_ms.store(now + COMMIT_INTERVAL_MS, SeqCst);
            self.commit()?;
        }
        Ok(())
    }

    /// Takes a checkpoint, and stops writing in the background. The host stops the changes.
    pub fn freeze(&self) -> Result<()> {
        let _no_cleaning = self.cleaning.lock();
        let mut upkeep = self.upkeep.lock();
        if self.writing.load(SeqCst) {
            self.take_checkpoint(&mut upkeep, false)?;
        }
        self.schedule.frozen.store(true, SeqCst);
        Ok(())
    }

    /// Undoes [`Self::freeze`].
    pub fn thaw(&self) {
        self.schedule.frozen.store(false, SeqCst);
    }
}
