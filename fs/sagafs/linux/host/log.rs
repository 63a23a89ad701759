// SPDX-License-Identifier: GPL-2.0

//! The kernel's log. Each device has its own allowance of lines, so that one which fails loudly
//! does not hide the damage on another.

use super::{monotonic_ms, Device};
use crate::core::sys::Severity;
use crate::linux::c;
use core::fmt::Arguments;
use kernel::sync::atomic::{Atomic, Relaxed};

const PERIOD_MS: u64 = 5_000;
const LINES_PER_PERIOD: u64 = 10;

/// The lines of one severity that were asked for since a period began.
pub(super) struct RateLimit {
    ends_ms: Atomic<u64>,
    lines: Atomic<u64>,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self { ends_ms: Atomic::new(0), lines: Atomic::new(0) }
    }
}

/// Writes one line to the kernel's log, under the device's name and at a limited rate.
pub fn log(device: &Device, severity: Severity, line: Arguments<'_>) {
    let shim = match severity {
        Severity::Info => c::sagafs_log_info,
        Severity::Warning => c::sagafs_log_warning,
        Severity::Error => c::sagafs_log_error,
    };
    // SAFETY: The device is open, and the shims take a pointer to `Arguments`.
    let print = |line: Arguments<'_>| unsafe { shim(device.as_raw(), (&raw const line).cast()) };
    let (RateLimit { ends_ms, lines }, now) =
        (&device.rate_limits[severity as usize], monotonic_ms());
    let end = ends_ms.load(Relaxed);
    if now >= end && ends_ms.cmpxchg(end, now + PERIOD_MS, Relaxed).is_ok() {
        if let left_out @ 1.. = lines.xchg(0, Relaxed).saturating_sub(LINES_PER_PERIOD) {
            print(format_args!("{left_out} lines were left out"));
        }
    }
    if lines.fetch_add(1, Relaxed) < LINES_PER_PERIOD {
        print(line);
    }
}
