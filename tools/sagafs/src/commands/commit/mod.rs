// SPDX-License-Identifier: GPL-2.0

//! `sagafs commit`, and the commands that ask what a commit depends on or has left.

mod removal;
mod staging;

use crate::backend::{Condition, Refused, SagaFile, TOKEN_MAX};
use crate::files::Reported;
use crate::text::name::{escape, put_json, show};
use crate::text::output;
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::builder::{OsStringValueParser, TypedValueParser};
use rustix::io::Errno;
use serde_json::json;
use staging::Plan;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

/// Move a tree of files into place, as one durable step
///
/// Each file of STAGING takes the same path in TARGET, replacing what is there. A whiteout, which
/// `mknod PATH c 0 0` makes, removes the file or tree of that path. After a crash, all of this has
/// happened or none. Both must be in one mount. It takes up to 20,000 renames and removals; a new
/// directory is one, and a whiteout two.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs commit /srv/site/.next /srv/site/live
  sagafs commit staging live --token release-42
  sagafs commit staging live --expect index.html=5821 --expect new.html=absent")]
pub struct Commit {
    /// The directory with the new files; it is left empty
    staging: PathBuf,
    /// The directory into which they go
    target: PathBuf,
    /// Record this with the commit, and do nothing if it is recorded already
    #[arg(long, value_name = "ID", value_parser = token_parser())]
    token: Option<Id>,
    /// Do nothing unless PATH in TARGET has this `sagafs data-version`, or is absent
    #[arg(long, value_name = "PATH=VERSION")]
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_expectation))]
    expect: Vec<(Vec<u8>, Condition)>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Id(Vec<u8>);

fn token_parser() -> impl TypedValueParser<Value = Id> {
    OsStringValueParser::new().try_map(|text| match text.len() {
        1..=TOKEN_MAX => Ok(Id(text.into_vec())),
        _ => Err("a token has from 1 to 128 bytes"),
    })
}

fn parse_expectation(text: OsString) -> Result<(Vec<u8>, Condition), &'static str> {
    const FORM: &str = "write PATH=VERSION, or PATH=absent";
    let text = text.as_bytes();
    let (path, value) = text.split_at(text.iter().rposition(|&byte| byte == b'=').ok_or(FORM)?);
    let condition = match String::from_utf8_lossy(&value[1..]).trim() {
        word if word.eq_ignore_ascii_case("absent") => Condition::Absent,
        number => Condition::Version(number.parse().map_err(|_| FORM)?),
    };
    let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    Ok((names.collect::<Vec<_>>().join(&b'/'), condition))
}

impl Commit {
    pub fn run(self) -> Result<()> {
        let target = SagaFile::open_directory(&self.target)?;
        let token = self.token.as_ref().map_or(&[][..], |token| &token.0);
        // What was staged may be gone, if the commit was made before.
        let plan = match !token.is_empty() && target.has_token(token, false)? {
            true => None,
            false => self.commit(&target, token).context("cannot commit")?,
        };
        match (self.json, plan) {
            (true, plan) => {
                let (placed, removed) = plan.unwrap_or_default();
                output::json(
                    &json!({"repeated": plan.is_none(), "placed": placed, "removed": removed}),
                )
            }
            (false, None) => output::line(format_args!("{} was committed before", escape(token))),
            (false, Some(_)) => Ok(()),
        }
    }

    /// Returns how many names it placed and removed, unless it was made before.
    fn commit(&self, target: &SagaFile, token: &[u8]) -> Result<Option<(usize, usize)>> {
        let staging = SagaFile::open_directory(&self.staging)?;
        let is_apart = !self.target.canonicalize()?.starts_with(self.staging.canonicalize()?);
        ensure!(is_apart, "the target lies in the staging directory; stage beside it or inside it");
        let plan = Plan::of(&staging, target, self.expect.iter().cloned().collect())?;
        if target.commit(&staging, &plan.moves, token).map_err(|refused| explain(refused, &plan))? {
            return Ok(None);
        }
        if let Err(error) = plan.tidy(&staging) {
            let staging = show(&self.staging);
            output::warn(format_args!("the commit is made, but {staging} is not empty: {error:#}"));
        }
        Ok(Some(plan.counts()))
    }
}

fn explain(Refused { errno, index, reason }: Refused, plan: &Plan) -> anyhow::Error {
    let cause = match errno {
        _ if !reason.is_empty() => anyhow!(reason),
        Errno::XDEV if index.is_none() => anyhow!("the two directories are not in one mount"),
        Errno::PERM => anyhow!("it is guarded, immutable, or another's in a sticky directory"),
        Errno::AGAIN => anyhow!("others keep changing the same names; run it again"),
        errno => errno.into(),
    };
    match index {
        Some(index) => cause.context(escape(plan.moves[index].0.path())),
        None => cause,
    }
}

/// Ask whether you have made a commit with a token
///
/// It exits with 0 if so, and with 1 if not. A token stays with its directory, and counts against
/// the quota, until it is forgotten.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs token live release-42 && echo done
  sagafs token live release-41 --forget")]
pub struct Token {
    /// The target of the commit
    target: PathBuf,
    /// The token
    #[arg(value_parser = token_parser())]
    id: Id,
    /// Remove it, so that it can be used again
    #[arg(long)]
    forget: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Token {
    pub fn run(self) -> Result<()> {
        let found = SagaFile::open_directory(&self.target)?.has_token(&self.id.0, self.forget);
        let id = escape(&self.id.0);
        let found = found.with_context(|| format!("cannot look for {id}"))?;
        match (self.json, found) {
            (true, _) => output::json(&json!({"committed": found}))?,
            (false, true) if self.forget => {}
            (false, true) => output::line(format_args!("{id} was committed"))?,
            (false, false) => output::line(format_args!("{id} was not committed"))?,
        }
        if !found {
            bail!(Reported);
        }
        Ok(())
    }
}

/// Print the number that changes with a file's data, for `sagafs commit --expect`
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs data-version live/index.html")]
pub struct DataVersion {
    /// A file or a directory; it is synced
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl DataVersion {
    pub fn run(self) -> Result<()> {
        let version = SagaFile::open(&self.path)?.data_version();
        let version = version.with_context(|| format!("cannot sync {}", show(&self.path)))?;
        if !self.json {
            return output::line(version);
        }
        let mut entry = json!({"data_version": version});
        put_json(&mut entry, "path", self.path.as_os_str().as_bytes());
        output::json(&entry)
    }
}
