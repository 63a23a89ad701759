// SPDX-License-Identifier: GPL-2.0

//! `sagafs recover`.

use super::copy::Copier;
use super::present::{Namesake, Present};
use super::Place;
use crate::files::Reported;
use crate::text::name::{escape, put_json, show};
use crate::text::{count, date, output};
use anyhow::{bail, Context, Result};
use jiff::ZonedDateTime;
use rustix::fs::{self, Mode, OFlags};
use sagafs_core::format::NAME_MAX;
use serde_json::json;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Bring back a file or a tree as it was, beside the present one
///
/// It comes from the last clone that was made up to DATE, as PATH.recovered-TIME, and shares its
/// blocks with that clone. All of it is read and verified. You get what you were allowed to read
/// then and, if it still exists, are allowed to read now. The copy lets in nobody whom the present
/// one keeps out. Nothing is overwritten.
#[derive(clap::Args)]
#[command(after_help = "Dates are in local time. A day, or a minute, stands for its end:
  2026-12-24, '2026-12-24 18:30', 2026-12-24T18:30:00Z, yesterday, 'yesterday 18:30', '2h ago'

Examples:
  sagafs recover notes.txt --at '2h ago'
  sagafs recover project --at yesterday --to project-old")]
pub struct Recover {
    /// A file or a directory in a mounted fileset, which may have been deleted
    path: PathBuf,
    /// When it was as it is wanted
    #[arg(long, value_name = "DATE")]
    at: String,
    /// The name to give it, which must be new
    #[arg(long, value_name = "PATH")]
    to: Option<PathBuf>,
    /// Also copy files out of which fsck has cut data; zeros stand for what they lost
    #[arg(long)]
    allow_damaged: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Recover {
    pub fn run(self) -> Result<()> {
        let now = ZonedDateTime::now();
        let (at, name) = (date::parse(&self.at, &now)?, show(&self.path));
        let local = |seconds| date::show(seconds, now.time_zone());
        let place = Place::of(&self.path)?;
        let clones = place.directory.clones().context("cannot list the clones")?;
        let Some(clone) = clones.iter().filter(|it| it.created <= at).max_by_key(|it| it.created)
        else {
            match clones.iter().map(|clone| clone.created).min() {
                Some(first) => {
                    bail!("no clone is as old as {}; the first is of {}", local(at), local(first))
                }
                None => {
                    bail!("the fileset of {name} has no clones; see keep in `sagafs set --help`")
                }
            }
        };
        let (from, then) = (escape(&clone.name), local(clone.created));
        let found =
            place.open_in(clone).with_context(|| format!("cannot open {name} in {from}"))?;
        let found = found.with_context(|| match clone.damaged {
            true => format!("{name} is not in {from}, which is damaged; see `sagafs history`"),
            false => format!("{name} did not exist at {then}; see `sagafs history`"),
        })?;
        if clone.damaged {
            output::warn(format_args!(
                "{from} is damaged; each file that has lost data or entries is named, but one may \
                 also have lost attributes"
            ));
        }

        let to = self.to.clone().map_or_else(|| self.beside(&then), Ok)?;
        let cannot = || format!("cannot make {}", show(&to));
        let parent = to.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
        let parent =
            fs::open(parent, OFlags::DIRECTORY | OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        // A directory that is gone may have been what kept others out.
        let has_moved_up = self.to.is_none() && place.rest.contains(&b'/');
        let mut copier =
            Copier::new(parent.with_context(cannot)?, has_moved_up, self.allow_damaged);
        let present = Present::new(Namesake::at(&place.directory, &place.rest));
        let copied = copier.copy(found, &present, to.file_name().with_context(cannot)?.as_bytes());
        copied.with_context(|| format!("cannot recover {name} from {from} as {}", show(&to)))?;
        let is_whole = copier.left_out + copier.incomplete == 0;

        if self.json {
            let mut result = json!({"clone": from, "created": clone.created, "left_out": copier.left_out, "incomplete": copier.incomplete, "damaged": clone.damaged});
            put_json(&mut result, "path", to.as_os_str().as_bytes());
            output::json(&result)?;
        } else {
            let part = if is_whole { "" } else { "a part of " };
            output::line(format_args!("{} is {part}{name} as it was at {then}", show(&to)))?;
        }
        if copier.left_out > 0 {
            output::warn(format_args!("{} could not be recovered", count(copier.left_out, "file")));
        }
        if !is_whole {
            bail!(Reported);
        }
        Ok(())
    }

    /// In the nearest directory that still exists.
    fn beside(&self, then: &str) -> Result<PathBuf> {
        let path = match self.path.file_name() {
            Some(_) => self.path.clone(),
            None => self.path.canonicalize()?,
        };
        let name = path.file_name().context("/ has nothing beside it; add --to")?.as_bytes();
        let ending = format!(".recovered-{}", then.replace(['-', ':'], "").replace(' ', "-"));
        let name = [&name[..name.len().min(NAME_MAX - ending.len())], ending.as_bytes()].concat();
        let parent = path.ancestors().skip(1).find(|it| it.is_dir()).unwrap_or(Path::new(""));
        Ok(parent.join(OsStr::from_bytes(&name)))
    }
}
