// SPDX-License-Identifier: GPL-2.0

//! `sagafs names`.

use crate::backend::SagaFile;
use crate::text::name::{escape, put_json, show};
use crate::text::output;
use anyhow::{ensure, Context, Result};
use sagafs_core::format::NAME_MAX;
use serde_json::json;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// List a directory in byte order, straight from its index
///
/// The time that it takes depends on how many names it prints, and hardly on how many there are.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs names /srv/logs --prefix 2026-12
  sagafs names /srv/logs --reverse --limit 10
  sagafs names /srv/queue --from job-0400 --to job-0499 -0")]
pub struct Names {
    /// A directory in a mounted fileset
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Only names that start with this
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    prefix: Option<OsString>,
    /// Only this name, and those that sort after it
    #[arg(long, value_name = "A", allow_hyphen_values = true)]
    from: Option<OsString>,
    /// Only this name, and those that sort before it
    #[arg(long, value_name = "B", allow_hyphen_values = true)]
    to: Option<OsString>,
    /// The last name first
    #[arg(long)]
    reverse: bool,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// End each name with NUL, and escape nothing
    #[arg(short = '0', long, conflicts_with = "json")]
    null: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The least bytes that sort after `name`.
fn after(name: &[u8]) -> Vec<u8> {
    [name, &[0]].concat()
}

/// The least bytes that sort after all that starts with `prefix`, if there are any.
fn past_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

impl Names {
    pub fn run(self) -> Result<()> {
        let [prefix, from, to] =
            [&self.prefix, &self.from, &self.to].map(|it| it.as_ref().map(|it| it.as_bytes()));
        let fit = [prefix, from, to].iter().flatten().all(|bound| bound.len() <= NAME_MAX);
        ensure!(fit, "--prefix, --from and --to take at most {NAME_MAX} bytes, as a name has");
        let mut low = prefix.max(from).unwrap_or_default().to_vec();
        let mut high = [prefix.and_then(past_prefix), to.map(after)].into_iter().flatten().min();

        let directory = SagaFile::open_directory(&self.directory)?;
        let (mut left, mut described) = (self.limit.unwrap_or(u64::MAX), Vec::new());
        while left > 0 {
            let found = directory.names((&low, high.as_deref()), self.reverse, left);
            let found = found.with_context(|| format!("cannot list {}", show(&self.directory)))?;
            let Some((last, _)) = found.last() else { break };
            match self.reverse {
                true => high = Some(last.clone()),
                false => low = after(last),
            }
            left -= found.len() as u64;
            let mut text = Vec::new();
            for (name, file_type) in &found {
                if self.json {
                    let mut entry = json!({"type": super::ls::type_name(*file_type)});
                    put_json(&mut entry, "name", name);
                    described.push(entry);
                } else if self.null {
                    text.extend(after(name));
                } else {
                    text.extend(escape(name).bytes().chain([b'\n']));
                }
            }
            output::bytes(&text)?;
        }
        if self.json {
            output::json(&described.into())
        } else {
            Ok(())
        }
    }
}
