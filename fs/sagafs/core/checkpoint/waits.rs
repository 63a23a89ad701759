// SPDX-License-Identifier: GPL-2.0

//! Waiting for I/O that holds segments. Space that it holds is not lacking, only late, so the waits
//! have no limit. They end, because a host never lets a read or a placement wait for a writer.

use crate::core::space::Space;
use crate::core::{sys, Error, Result};

const PAUSE_MIN_MS: u64 = 10;
const PAUSE_MAX_MS: u64 = 1000;

/// Repeats `step` for as long as it finds no space while writes of file data are in flight.
pub(crate) fn retry_during_writes(space: &Space, step: impl Fn() -> Result<()>) -> Result<()> {
    loop {
        let (copy_steps, before) = (space.copy_steps(), space.writes_in_flight());
        match step() {
            Err(Error::NoSpace) if before > 0 || space.writes_in_flight() > 0 => {}
            Err(Error::NoSpace) if copy_steps != space.copy_steps() => {}
            result => return result,
        }
        while before > 0 && space.writes_in_flight() == before {
            space.volume.check_running()?;
            sys::sleep_ms(PAUSE_MIN_MS);
        }
    }
}

/// Lets its holder try again when the only free segments are being read, or discarded.
pub(crate) struct ReadWait {
    refusals: u64,
    pause_ms: u64,
}

impl ReadWait {
    pub(crate) fn new(space: &Space) -> Self {
        Self { refusals: space.refusals_for_reads(), pause_ms: PAUSE_MIN_MS }
    }

    /// Follows a try that found no space. If reads were the cause, it waits a little and is true.
    pub(crate) fn waits(&mut self, space: &Space) -> bool {
        let before = core::mem::replace(&mut self.refusals, space.refusals_for_reads());
        if before == self.refusals {
            return false;
        }
        // The pauses grow, since a try can cost a checkpoint's work.
        sys::sleep_ms(self.pause_ms);
        self.pause_ms = PAUSE_MAX_MS.min(2 * self.pause_ms);
        true
    }
}
