// SPDX-License-Identifier: GPL-2.0

//! Which clones a policy of retention names.
//!
//! It counts periods that have a clone, and never asks what time it is. So neither an idle fileset
//! nor a clock that jumps loses its history: a wrong time costs one place in each count, however
//! often the clock returns to it.

use jiff::{tz::TimeZone, Timestamp};
use sagafs_core::format::Retention;
use std::collections::{HashMap, HashSet};

/// The coarsest reason to keep a clone. Under a limit the lowest ranks go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Its hour has an earlier clone.
    Extra,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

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

/// Given when each clone was made, the last made first, says why to keep it, if at all.
///
/// Each of the last so many periods keeps its last clone, and an hour also its first. The hour of
/// the newest clone keeps all, so a tick never deletes a clone of its own hour.
pub fn ranks(keep: Retention, created: &[i64]) -> Vec<Option<Rank>> {
    const OF_LAST: [Rank; 5] = [Rank::Extra, Rank::Day, Rank::Week, Rank::Month, Rank::Year];
    let mut seen = keep.map(|_| HashSet::new());
    let (mut ranks, mut firsts) = (Vec::new(), HashMap::new());
    let newest_hour = created.first().map(|&seconds| periods(seconds)[0]);
    let mut is_in_newest_hour = true;
    for (index, periods) in created.iter().copied().map(periods).enumerate() {
        is_in_newest_hour &= newest_hour == Some(periods[0]);
        let mut rank = is_in_newest_hour.then_some(Rank::Extra);
        for unit in 0..keep.len() {
            if seen[unit].len() < keep[unit].into() && seen[unit].insert(periods[unit]) {
                rank = Some(OF_LAST[unit]);
            }
        }
        if is_in_newest_hour || seen[0].contains(&periods[0]) {
            firsts.insert(periods[0], index);
        }
        ranks.push(rank);
    }
    for index in firsts.into_values() {
        ranks[index] = ranks[index].max(Some(Rank::Hour));
    }
    ranks
}

#[cfg(test)]
mod tests {
    use super::{Rank::*, *};

    #[test]
    fn an_hour_keeps_its_first_and_last_and_the_newest_keeps_all() {
        let minutes = [170, 150, 120, 110, 90, 60, 30, 0].map(|minute| minute * 60);
        let (extra, hour) = (Some(Extra), Some(Hour));
        assert_eq!(
            ranks([2, 0, 0, 0, 0], &minutes),
            [extra, extra, hour, extra, None, hour, None, None]
        );
        assert_eq!(ranks([0, 7, 0, 0, 0], &minutes[..4]), [Some(Day), extra, hour, None]);
    }
}
