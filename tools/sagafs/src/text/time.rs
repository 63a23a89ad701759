//! Dates, over the whole range that a file can have, which is wider than the calendar crates'.

const DAY: i64 = 86_400;
/// The Gregorian calendar repeats after 400 years, which is this many days.
const CYCLE: i64 = 146_097;

/// `2038-01-19 03:14:08`, in UTC.
pub fn utc(seconds: i64) -> String {
    let (days, time) = (seconds.div_euclid(DAY), seconds.rem_euclid(DAY));
    let (mut year, mut day) = (1970 + 400 * days.div_euclid(CYCLE), days.rem_euclid(CYCLE));
    let leap = |year: i64| i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
    while day >= 365 + leap(year) {
        day -= 365 + leap(year);
        year += 1;
    }
    let lengths = [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let mut month = 0;
    while day >= lengths[month] {
        day -= lengths[month];
        month += 1;
    }
    let (hour, minute, second) = (time / 3600, time / 60 % 60, time % 60);
    format!("{year:04}-{:02}-{:02} {hour:02}:{minute:02}:{second:02}", month + 1, day + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covers_every_timestamp() {
        assert_eq!(utc(-1), "1969-12-31 23:59:59");
        assert_eq!(utc(951_782_400), "2000-02-29 00:00:00");
        assert_eq!(utc(1 << 31), "2038-01-19 03:14:08");
        assert_eq!(utc(i64::MAX), "292277026596-12-04 15:30:07");
        assert_eq!(utc(i64::MIN), "-292277022657-01-27 08:29:52");
    }
}
