// SPDX-License-Identifier: GPL-2.0

//! A policy of retention, as in `24h,7d,4w,12m`.

use sagafs_core::format::Retention;

/// In the order of a [`Retention`]. The first of each is the one that is shown.
const UNITS: [[&str; 5]; 5] = [
    ["h", "hr", "hour", "hours", "hourly"],
    ["d", "dy", "day", "days", "daily"],
    ["w", "wk", "week", "weeks", "weekly"],
    ["m", "mo", "month", "months", "monthly"],
    ["y", "yr", "year", "years", "yearly"],
];

pub fn parse(text: &str) -> Result<Retention, &'static str> {
    const FORM: &str = "write counts of hours, days, weeks, months or years, as in 24h,7d,4w,12m";
    let (text, mut counts) = (text.trim().to_ascii_lowercase(), [None; 5]);
    if text == "none" {
        return Ok(Retention::default());
    }
    for part in text.split(',').map(str::trim) {
        let (number, unit) = part.split_at(part.find(|c: char| !c.is_ascii_digit()).ok_or(FORM)?);
        let index = UNITS.iter().position(|names| names.contains(&unit.trim()));
        let index = index.filter(|_| !number.is_empty()).ok_or(FORM)?;
        let count = number.parse().map_err(|_| "a count is at most 65535")?;
        if counts[index].replace(count).is_some() {
            return Err("each of h, d, w, m and y may come once");
        }
    }
    Ok(counts.map(Option::unwrap_or_default))
}

/// None if it keeps nothing.
pub fn show(keep: Retention) -> Option<String> {
    let parts = keep.iter().zip(UNITS).filter(|(&count, _)| count > 0);
    let parts: Vec<_> = parts.map(|(count, names)| format!("{count}{}", names[0])).collect();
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
}
