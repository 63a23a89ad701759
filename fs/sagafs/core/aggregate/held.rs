// SPDX-License-Identifier: GPL-2.0

//! Waiting for I/O that holds segments. Space that it holds is not lacking, only late.

use crate::core::log::Log;
use crate::core::sys;
use crate::core::{Error, Result};

const HELD_WAIT_MS: u64 = 10;
/// How long I/O that holds segments may stand still, and the most that one [`ReadWait`] lasts. A
/// cgroup's limit can make it very slow, but past this the holders are taken to wait for each other.
const HELD_WAIT_MAX_MS: u64 = 600_000;

/// Repeats `step` for as long as it finds no space and the I/O that `in_flight` counts goes on.
pub(super) fn outlast<T>(in_flight: impl Fn() -> u64, step: impl Fn() -> Result<T>) -> Result<T> {
    // Counting is slow, so the first try goes without.
    match step() {
        Err(Error::NoSpace) => {}
        result => return result,
    }
    loop {
        let before = in_flight();
        match step() {
            Err(Error::NoSpace) if before > 0 => {}
            result => return result,
        }
        let has_moved = (0..HELD_WAIT_MAX_MS / HELD_WAIT_MS).any(|_| {
            sys::sleep_ms(HELD_WAIT_MS);
            in_flight() != before
        });
        if !has_moved {
            return step();
        }
    }
}

/// Lets the cleaner or a checkpoint try again when the only free segments are being read. They
/// hold the upkeep, so their time is limited in all, and not as in [`outlast`] since the last progress.
pub(super) struct ReadWait {
    refusals: u64,
    waited_ms: u64,
}

impl ReadWait {
    pub(super) fn new(log: &Log) -> Self {
        Self { refusals: log.refusals_for_reads(), waited_ms: 0 }
    }

    /// Follows a try that found no space. If reads were the cause, it waits a little and is true.
    pub(super) fn waits(&mut self, log: &Log) -> bool {
        let before = core::mem::replace(&mut self.refusals, log.refusals_for_reads());
        if before == self.refusals || self.waited_ms >= HELD_WAIT_MAX_MS {
            return false;
        }
        // The pauses grow, since each try costs a checkpoint's work.
        let pause = self.waited_ms.clamp(HELD_WAIT_MS, 1000);
        sys::sleep_ms(pause);
        self.waited_ms += pause;
        true
    }
}
