// SPDX-License-Identifier: GPL-2.0

//! A policy of retention, as in `24h,7d,4w,12mo`.

use sagafs_core::format::Retention;

/// In the order of a [`Retention`]. The first of each is the one that is shown.
const UNITS: [[&str; 5]; 5] = [
    ["h", "hr", "hour", "hours", "hourly"],
    ["d", "dy", "day", "days", "daily"],
    ["w", "wk", "week", "weeks", "weekly"],
    ["mo", "mos", "month", "months", "monthly"],
    ["y", "yr", "year", "years", "yearly"],
];

const DAYS: usize = 1;
const WEEKS: usize = 2;
const MONTHS: usize = 3;
const MINUTES: [&str; 4] = ["min", "mins", "minute", "minutes"];

/// Whether an `m` after these units can only be months: they rise to days or weeks.
fn leads_to_months(units: &[usize]) -> bool {
    units.is_sorted() && matches!(units.last(), Some(&(DAYS | WEEKS)))
}

pub fn parse(text: &str) -> Result<Retention, &'static str> {
    const FORM: &str = "write counts of hours, days, weeks, months or years, as in 24h,7d,4w,12mo";
    let (text, mut counts) = (text.trim().to_ascii_lowercase(), Retention::default());
    if ["none", "off"].contains(&&*text) {
        return Ok(counts);
    }
    let mut units = Vec::new();
    for part in text.split(',').map(str::trim) {
        let (number, unit) = part.split_at(part.find(|c: char| !c.is_ascii_digit()).ok_or(FORM)?);
        let unit = match unit.trim() {
            _ if number.is_empty() => return Err(FORM),
            "m" if leads_to_months(&units) => MONTHS,
            "m" => return Err("m is ambiguous: write mo for months; minutes cannot be counted"),
            unit if MINUTES.contains(&unit) => {
                return Err("minutes cannot be counted: the finest period is an hour, as in 24h")
            }
            unit => UNITS.iter().position(|names| names.contains(&unit)).ok_or(FORM)?,
        };
        if units.contains(&unit) {
            return Err("each of h, d, w, mo and y may come once");
        }
        counts[unit] = number.parse().map_err(|_| "a count is at most 65535")?;
        units.push(unit);
    }
    Ok(counts)
}

/// None if it keeps nothing. Months are `m` wherever [`parse`] takes that.
pub fn show(keep: Retention) -> Option<String> {
    let units = Vec::from_iter((0..keep.len()).filter(|&unit| keep[unit] > 0));
    let part = |(index, &unit): (usize, &usize)| match unit {
        MONTHS if leads_to_months(&units[..index]) => format!("{}m", keep[unit]),
        _ => format!("{}{}", keep[unit], UNITS[unit][0]),
    };
    let parts = Vec::from_iter(units.iter().enumerate().map(part));
    (!parts.is_empty()).then(|| parts.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_write_and_what_it_shows() {
        assert_eq!(parse("24h,7d,4w,12m"), Ok([24, 7, 4, 12, 0]));
        assert_eq!(parse(" 2 Years, 7 daily "), Ok([0, 7, 0, 0, 2]));
        assert_eq!(parse("None").map(show), Ok(None));
        assert_eq!(parse("1y,0d,65535H").map(show), Ok(Some("65535h,1y".into())));
        for wrong in ["", "24", "h", "24h,", "1h,2h", "-1d", "1.5d", "30min", "65536h", "1d7w"] {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn an_m_that_could_be_minutes_is_refused() {
        for text in ["30m", "30M", "30 m", "30m,24h", "24h,30m", "7d,24h,30m", "4w,7d,30m", "1y,6m"]
        {
            assert!(parse(text).unwrap_err().contains("ambiguous"), "{text}");
        }
        assert!(parse("30 Minutes,24h").unwrap_err().contains("finest period is an hour"));
        for text in ["7d,4w,12mo", "12MO, 4w, 7d", "7 days,4 weeks,12 Months", "7d, 4w, 12M"] {
            assert_eq!(parse(text), Ok([0, 7, 4, 12, 0]), "{text}");
        }
        for units in 1..32 {
            let keep = std::array::from_fn(|unit| (units >> unit) & 1);
            assert_eq!(parse(&show(keep).unwrap()), Ok(keep));
        }
    }
}
