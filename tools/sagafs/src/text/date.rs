// SPDX-License-Identifier: GPL-2.0

//! Dates as people type them, in local time.

use anyhow::{anyhow, bail, Context, Result};
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, Timestamp, ZonedDateTime};

const FORMS: &str = "write it as 2026-12-24, 2026-12-24 18:30, yesterday or \"2h ago\"";

/// `2038-01-19 04:14:08`, in `zone`.
pub fn show(seconds: i64, zone: &TimeZone) -> String {
    match Timestamp::from_second(seconds) {
        Ok(time) => zone.to_datetime(time).strftime("%F %T").to_string(),
        Err(_) => format!("{} UTC", super::time::utc(seconds)),
    }
}

/// The last second that `text` covers: a day stands for its end, and so does a minute.
pub fn parse(text: &str, now: &ZonedDateTime) -> Result<i64> {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    let shown = super::name::escape(text.as_bytes());
    let unknown = || anyhow!("\"{shown}\" is not a date; {FORMS}");
    if words == "now" {
        return Ok(now.timestamp().as_second());
    }
    if let Some(seconds) = words.strip_prefix('@') {
        return seconds.parse().map_err(|_| unknown());
    }
    if let Some(span) = words.strip_suffix(" ago") {
        if span.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "m") {
            bail!("\"{shown}\" is ambiguous: write min for minutes, or mo for months");
        }
        let span = span.parse().ok().filter(|span: &Span| !span.is_negative());
        let then = span.and_then(|span| now.checked_sub(span).ok()).ok_or_else(unknown)?;
        return Ok(then.timestamp().as_second());
    }
    let exact = words.replace(" utc", "z").replace(" +", "+").replace(" -", "-");
    if let Ok(exact) = exact.parse::<Timestamp>() {
        return Ok(exact.as_second());
    }

    let is_dated = words.starts_with(|c: char| c.is_ascii_digit());
    let (day, time) = match words.split_once(|c| c == ' ' || (is_dated && c == 't')) {
        Some((day, time)) => (day, Some(time)),
        None if words.contains(':') => ("today", Some(&words[..])),
        None => (&words[..], None),
    };
    let numbers: Vec<_> = day.split(['-', '/', '.']).collect();
    let day = match (day, &numbers[..]) {
        ("today", _) => now.date(),
        ("yesterday", _) => now.date().yesterday()?,
        (_, [year, _, _]) if year.len() == 4 => {
            Date::strptime("%Y-%m-%d", numbers.join("-")).map_err(|_| unknown())?
        }
        (_, [first, _] | [first, _, _])
            if first.len() < 4 && numbers.iter().all(|it| it.parse::<u16>().is_ok()) =>
        {
            bail!("\"{shown}\" is ambiguous: put the year first, then the month and the day")
        }
        _ => return Err(unknown()),
    };
    let Some(time) = time else {
        let next = day.tomorrow().and_then(|next| next.to_zoned_datetime(now.time_zone().clone()));
        return Ok(next.map_err(|_| unknown())?.timestamp().as_second() - 1);
    };
    let (time, rest) = match Time::strptime("%H:%M", time) {
        Ok(time) => (time, 59),
        Err(_) => (Time::strptime("%H:%M:%S%.f", time).map_err(|_| unknown())?, 0),
    };
    let local = local(day.to_datetime(time), now.time_zone());
    Ok(local.with_context(|| format!("cannot use \"{shown}\""))?.as_second() + rest)
}

fn local(time: DateTime, zone: &TimeZone) -> Result<Timestamp> {
    let found = zone.to_ambiguous_timestamp(time);
    match found.offset() {
        AmbiguousOffset::Unambiguous { .. } => Ok(found.unambiguous()?),
        AmbiguousOffset::Gap { .. } => bail!("the clocks skipped that time"),
        AmbiguousOffset::Fold { before, after } => {
            bail!("it is ambiguous, as the clocks showed it twice; add {before} or {after}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In a zone one hour east, with summer time, at noon on the day after that has ended.
    fn parsed(text: &str) -> Result<String, String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = jiff::civil::date(2026, 10, 26).at(12, 0, 0, 0).to_zoned_datetime(zone).unwrap();
        parse(text, &now).map(super::super::time::utc).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn reads_dates_in_local_time() {
        for (text, utc) in [
            ("now", "2026-10-26 11:00:00"),
            ("2h ago", "2026-10-26 09:00:00"),
            (" 90 Minutes  ago", "2026-10-26 09:30:00"),
            ("2 days ago", "2026-10-24 10:00:00"),
            ("1mo ago", "2026-09-26 10:00:00"),
            ("Yesterday", "2026-10-25 22:59:59"),
            ("yesterday 9:15", "2026-10-25 08:15:59"),
            ("today", "2026-10-26 22:59:59"),
            ("08:00:30", "2026-10-26 07:00:30"),
            ("2026-07-01", "2026-07-01 21:59:59"),
            ("2026/7/1 18:30", "2026-07-01 16:30:59"),
            ("2026-07-01T18:30:05.25", "2026-07-01 16:30:05"),
            ("2026-07-01T18:30:05Z", "2026-07-01 18:30:05"),
            ("2026-07-01 18:30:05 UTC", "2026-07-01 18:30:05"),
            ("2026-10-25 02:30 +02", "2026-10-25 00:30:00"),
            ("@86400", "1970-01-02 00:00:00"),
        ] {
            assert_eq!(parsed(text).as_deref(), Ok(utc), "{text}");
        }
    }

    #[test]
    fn refuses_by_name() {
        for (text, cause) in [
            ("01/02/2026", "ambiguous"),
            ("1.2.26", "ambiguous"),
            ("03-04", "ambiguous"),
            ("2m ago", "ambiguous"),
            ("2026-10-25 02:30", "add +02 or +01"),
            ("2026-03-29 02:30", "skipped"),
            ("2026-12", "not a date"),
            ("2026-02-30", "not a date"),
            ("2026-07-01 25:00", "not a date"),
            ("9999-12-31", "not a date"),
            ("-2h ago", "not a date"),
            ("2h", "not a date"),
            ("", "not a date"),
        ] {
            let error = parsed(text).unwrap_err();
            assert!(error.contains(cause) && error.contains(&format!("\"{text}\"")), "{error}");
        }
    }
}
