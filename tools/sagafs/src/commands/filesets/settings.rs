//! `sagafs set`.

use super::{describe, Subject};
use crate::backend::{Backend, Fileset, Intent};
use crate::commands::history::{Survey, Thinning};
use crate::text::{count, name::escape, output, retention, size};
use anyhow::{bail, Context, Result};
use sagafs_core::format::{
    Encoded, Retention, Role, Settings, BLOCK_BYTES, MESSAGE_MAX, WRITE_DELAY_MAX,
};
use sagafs_core::Operation;

/// Change a fileset's settings
#[derive(clap::Args)]
#[command(after_help = "Settings:
  quota=SIZE|none          the limit on all that it has, shared with clones or not
  alloc-limit=SIZE|none    the limit on what it has beyond its newest clone
  state=online|offline     an offline fileset cannot be mounted
  guard=on|off             a guarded fileset cannot be deleted, rolled back or restored over
  keep=POLICY|none         the clones that `sagafs tick` keeps, as in 24h,7d,4w,12mo
  history-limit=SIZE|none  the most that those clones may hold; `sagafs tick` thins them to fit
  write-delay=SECONDS      how long data that nobody syncs stays in memory; 0 for Linux's 30
  message=TEXT             a note of up to 127 bytes, which `sagafs info` shows

Examples:
  sagafs set /mnt alice quota=20G
  sagafs set /mnt alice keep=24h,7d,4w,12mo history-limit=40G
  sagafs set /mnt alice state=offline message='moved to the archive'")]
pub struct Set {
    #[command(flatten)]
    subject: Subject,
    /// What to change; the rest stays
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = Setting::parse)]
    settings: Vec<Setting>,
    /// Print the result as JSON, as `sagafs info` would
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
enum Setting {
    Quota(u64),
    AllocLimit(u64),
    Offline(bool),
    Guarded(bool),
    Keep(Retention),
    HistoryLimit(u64),
    WriteDelay(u32),
    Message(Encoded<MESSAGE_MAX>),
}

/// A size, or 0 for `none`.
pub fn parse_limit(text: &str) -> Result<u64, &'static str> {
    if ["none", "unlimited"].iter().any(|word| text.trim().eq_ignore_ascii_case(word)) {
        return Ok(0);
    }
    match size::parse(text)? {
        0 => Err("a limit of 0 would let nothing be written; to have no limit, write none"),
        bytes => Ok(bytes),
    }
}

/// Less than a block is a slip, such as a count of clones or a size without its unit.
fn parse_history_limit(text: &str) -> Result<u64, &'static str> {
    match size::parse(text) {
        Ok(..BLOCK_BYTES) => Err("that would keep no history; write a size as in 40G, or none"),
        _ => parse_limit(text).map(|bytes| bytes.min(Settings::SAME_LIMIT - 1)),
    }
}

fn parse_delay(text: &str) -> Result<u32, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let with_unit = || text.parse().ok().map(|it: jiff::SignedDuration| it.as_secs());
    let seconds = (text == "none").then_some(0).or(text.parse().ok()).or_else(with_unit);
    let seconds = seconds.and_then(|seconds| u32::try_from(seconds).ok());
    seconds
        .filter(|&it| it <= WRITE_DELAY_MAX)
        .ok_or("a delay is from 0 to 86400 seconds, as in 600 or 10min")
}

impl Setting {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (key, value) = text.split_once('=').ok_or("write a setting as KEY=VALUE")?;
        match key.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "quota" => parse_limit(value).map(Self::Quota),
            "alloc-limit" => parse_limit(value).map(Self::AllocLimit),
            "state" => match value.trim().to_ascii_lowercase().as_str() {
                "online" => Ok(Self::Offline(false)),
                "offline" => Ok(Self::Offline(true)),
                _ => Err("the state is online or offline"),
            },
            "guard" => match value.trim().to_ascii_lowercase().as_str() {
                "on" | "yes" | "true" => Ok(Self::Guarded(true)),
                "off" | "no" | "false" => Ok(Self::Guarded(false)),
                _ => Err("the guard is on or off"),
            },
            "keep" => retention::parse(value).map(Self::Keep),
            "history-limit" => parse_history_limit(value).map(Self::HistoryLimit),
            "write-delay" => parse_delay(value).map(Self::WriteDelay),
            "message" => Encoded::copy_of(value.as_bytes())
                .map(Self::Message)
                .ok_or("a message has at most 127 bytes"),
            _ => {
                Err("the keys are quota, alloc-limit, state, guard, keep, history-limit, write-delay and message")
            }
        }
    }
}

impl Set {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let mut settings = Settings { history_limit: Settings::SAME_LIMIT, ..fileset.settings };
        let is_of_history =
            |it: &Setting| matches!(it, Setting::Keep(_) | Setting::HistoryLimit(_));
        let concerns_history = self.settings.iter().any(is_of_history);
        for setting in self.settings {
            match setting {
                Setting::Quota(bytes) => settings.quota = bytes,
                Setting::AllocLimit(bytes) => settings.alloc_limit = bytes,
                Setting::Offline(offline) => settings.offline = offline,
                Setting::Guarded(guarded) => settings.guarded = guarded,
                Setting::Keep([0, 0, 0, 0, 0]) => settings.keep = Retention::default(),
                Setting::HistoryLimit(0) => settings.history_limit = 0,
                Setting::Keep(_) | Setting::HistoryLimit(_) if fileset.role != Role::ReadWrite => {
                    bail!("{} is read-only, so it has no history to keep", escape(&fileset.name))
                }
                Setting::Keep(keep) => settings.keep = keep,
                Setting::HistoryLimit(bytes) => settings.history_limit = bytes,
                Setting::WriteDelay(seconds) => settings.write_delay = seconds,
                Setting::Message(message) => settings.message = message,
            }
        }
        aggregate
            .administer(&[Operation::Set { name: &self.subject.name, settings: &settings }])?;
        warn_if_over_limit(&*aggregate, &self.subject.name)?;
        aggregate.close()?;
        let name = &*self.subject.name;
        let forecast = concerns_history.then(|| forecast(&*aggregate, name)).transpose();
        let forecast =
            forecast.context("the settings are changed, but what they drop is unknown")?;
        if self.json {
            let mut result = describe(&*aggregate, name)?;
            if let Some((dropped, _)) = forecast {
                result["will_drop"] = dropped.into();
            }
            return output::json(&result);
        }
        match forecast {
            Some((dropped, all @ 1..)) => output::line(format_args!(
                "The next tick will drop {dropped} of {}",
                count(all, "automatic clone")
            )),
            _ => Ok(()),
        }
    }
}

/// How many automatic clones of `name` and its group the settings drop, and how many there are.
fn forecast(aggregate: &dyn Backend, name: &[u8]) -> Result<(u64, u64)> {
    let survey = Survey::of(aggregate)?;
    let Some(fileset) = survey.writable().find(|it| it.name == name) else { return Ok((0, 0)) };
    let unit = survey.unit_of(fileset);
    let all = unit.members.iter().flat_map(|member| survey.history(member)).count();
    Ok((Thinning::of(&survey, &unit).to_fit()?.len() as u64, all as u64))
}

/// Follows a command that gave the fileset `name` new limits or new content.
pub fn warn_if_over_limit(aggregate: &dyn Backend, name: &[u8]) -> Result<()> {
    let Some(Fileset { settings, visible, allocated, role: Role::ReadWrite, .. }) =
        aggregate.fileset(name)?
    else {
        return Ok(());
    };
    let limits = [(settings.quota, visible), (settings.alloc_limit, allocated)];
    if let Some(&(limit, _)) = limits.iter().find(|&&(limit, usage)| limit > 0 && usage > limit) {
        let (name, limit) = (escape(name), size::human(limit));
        output::warn(format_args!(
            "{name} is over its limit of {limit}; it can shrink, but not grow"
        ));
    }
    Ok(())
}
