// SPDX-License-Identifier: GPL-2.0

//! Which clones a policy of retention names.
//!
//! It counts periods that have a clone, and never asks what time it is. So neither an idle fileset
//! nor a clock that jumps loses its history: a wrong time costs one place in each count, however
//! often the clock returns to it.

use jiff::{tz::TimeZone, Timestamp};
use sagafs_core::format::Retention;
use std::collections::HashSet;

/// The hour, day, week, month and year of a time. They are those of UTC, which no caller's zone
/// changes, and weeks start on Monday.
fn periods(seconds: i64) -> [i64; 5] {
    let day = seconds.div_euclid(86_400);
    let date = TimeZone::UTC.to_datetime(Timestamp::from_second(seconds).unwrap_or_default());
    let year = i64::from(date.year());
    // 1970 began on a Thursday.
    [
        seconds.div_euclid(3600),
        day,
        (day + 3).div_euclid(7),
        year * 12 + i64::from(date.month()),
        year,
    ]
}

/// Given when each clone was made, the last made first, says whether to keep it: it is the last of
/// its period, in one of the last so many periods.
pub fn kept(keep: Retention, created: impl IntoIterator<Item = i64>) -> Vec<bool> {
    let mut seen = keep.map(|_| HashSet::new());
    let judge = |seconds| {
        let mut is_kept = false;
        for ((count, seen), period) in keep.into_iter().zip(&mut seen).zip(periods(seconds)) {
            is_kept |= seen.len() < count.into() && seen.insert(period);
        }
        is_kept
    };
    created.into_iter().map(judge).collect()
}
