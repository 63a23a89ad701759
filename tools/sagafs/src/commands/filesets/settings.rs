//! `sagafs set`.

use super::{show_result, Subject};
use crate::backend::{Backend, Fileset, Intent};
use crate::text::{name::escape, output, retention, size};
use anyhow::{bail, Result};
use sagafs_core::format::{Encoded, Retention, Role, MESSAGE_MAX, WRITE_DELAY_MAX};
use sagafs_core::Operation;

/// Change a fileset's settings
#[derive(clap::Args)]
#[command(after_help = "Settings:
  quota=SIZE|none          the limit on all that it has, shared with clones or not
  alloc-limit=SIZE|none    the limit on what it has beyond its newest clone
  state=online|offline     an offline fileset cannot be mounted
  guard=on|off             a guarded fileset cannot be deleted, rolled back or restored over
  keep=POLICY|none         the clones that `sagafs tick` keeps, as in 24h,7d,4w,12m
  write-delay=SECONDS      how long data that nobody syncs stays in memory; 0 for Linux's 30
  message=TEXT             a note of up to 127 bytes, which `sagafs info` shows

Examples:
  sagafs set /mnt alice quota=20G
  sagafs set /mnt alice keep=24h,7d,4w,12m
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
            "write-delay" => parse_delay(value).map(Self::WriteDelay),
            "message" => Encoded::copy_of(value.as_bytes())
                .map(Self::Message)
                .ok_or("a message has at most 127 bytes"),
            _ => {
                Err("the keys are quota, alloc-limit, state, guard, keep, write-delay and message")
            }
        }
    }
}

impl Set {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let mut settings = fileset.settings;
        for setting in self.settings {
            match setting {
                Setting::Quota(bytes) => settings.quota = bytes,
                Setting::AllocLimit(bytes) => settings.alloc_limit = bytes,
                Setting::Offline(offline) => settings.offline = offline,
                Setting::Guarded(guarded) => settings.guarded = guarded,
                Setting::Keep(keep)
                    if keep != Retention::default() && fileset.role != Role::ReadWrite =>
                {
                    bail!("{} is read-only, so it has no history to keep", escape(&fileset.name))
                }
                Setting::Keep(keep) => settings.keep = keep,
                Setting::WriteDelay(seconds) => settings.write_delay = seconds,
                Setting::Message(message) => settings.message = message,
            }
        }
        aggregate
            .administer(&[Operation::Set { name: &self.subject.name, settings: &settings }])?;
        warn_if_over_limit(&*aggregate, &self.subject.name)?;
        aggregate.close()?;
        show_result(self.json, &*aggregate, &self.subject.name)
    }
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
