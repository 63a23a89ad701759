// SPDX-License-Identifier: GPL-2.0

//! `sagafs history`.

use super::Place;
use crate::backend::{Past, SagaFile};
use crate::commands::ls::type_name;
use crate::host::open_beneath;
use crate::text::name::{escape, show};
use crate::text::table::{self, Align::Left, Align::Right};
use crate::text::{count, date, output, size::human};
use anyhow::{bail, Context, Result};
use jiff::tz::TimeZone;
use rustix::fs::{self, OFlags};
use rustix::io::Errno;
use sagafs_core::format::FileType;
use serde_json::json;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

/// List the versions of a file that the clones of its fileset have
///
/// The file may have been deleted. You see the versions that you were allowed to read and, if the
/// file still exists, are allowed to read now. SINCE is the time of the first clone that has a
/// version, which `sagafs recover --at` takes. One that fsck has cut is shown as damaged.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs history notes.txt
  sagafs history --json deleted/report.odt")]
pub struct History {
    /// A file or a directory in a mounted fileset
    path: PathBuf,
    /// Print JSON, with sizes in bytes and times in seconds since 1970
    #[arg(long)]
    json: bool,
}

/// What tells one content from another.
#[derive(PartialEq, Eq)]
struct Content {
    vnode: u64,
    /// None for a link or a special file, whose content never changes.
    data_version: Option<u64>,
    /// Filesets that were swapped have counted the other two apart.
    modified: (i64, u64),
    /// fsck has cut data or entries out of it.
    is_cut: bool,
}

struct Version<'a> {
    content: Content,
    file_type: FileType,
    size: u64,
    /// The oldest first.
    clones: Vec<&'a Past>,
    is_current: bool,
}

impl Version<'_> {
    fn of(file: OwnedFd, path: &Path) -> Result<Self> {
        let status = fs::fstat(&file)?;
        let file_type = FileType::from_code((status.st_mode >> 12) as u8)?;
        let (is_cut, data_version) = match file_type {
            FileType::Regular | FileType::Directory => {
                let file = SagaFile::of(file, path)?;
                // Asking for the version syncs the file, which can end the mark.
                let data_version = file.data_version()?;
                (SagaFile::is_cut(&file)?, Some(data_version))
            }
            _ => (false, None),
        };
        let content = Content {
            vnode: status.st_ino,
            data_version,
            modified: (status.st_mtime, status.st_mtime_nsec),
            is_cut,
        };
        let size = status.st_size as u64;
        Ok(Self { content, file_type, size, clones: Vec::new(), is_current: false })
    }
}

/// The entry of `versions` that has the content of `found`, which is added if it is new.
fn merge<'v, 'a>(versions: &'v mut Vec<Version<'a>>, found: Version<'a>) -> &'v mut Version<'a> {
    let index = versions.iter().position(|it| it.content == found.content).unwrap_or_else(|| {
        versions.push(found);
        versions.len() - 1
    });
    &mut versions[index]
}

impl History {
    pub fn run(self) -> Result<()> {
        let (place, name) = (Place::of(&self.path)?, show(&self.path));
        let clones = place.directory.clones().context("cannot list the clones")?;
        let (mut versions, mut refused) = (Vec::new(), 0);
        let mut doubtful = Vec::new();
        for clone in &clones {
            match place.open_in(clone) {
                Ok(None) => doubtful.extend(clone.damaged.then_some(clone)),
                Ok(Some(file)) => {
                    merge(&mut versions, Version::of(file, &self.path)?).clones.push(clone)
                }
                Err(error) if error.downcast_ref() == Some(&Errno::ACCESS) => refused += 1,
                Err(error) if error.downcast_ref().copied().is_some_and(super::is_damage) => {
                    doubtful.push(clone)
                }
                Err(error) => {
                    return Err(
                        error.context(format!("cannot open {name} in {}", escape(&clone.name)))
                    )
                }
            }
        }
        if let Ok(file) = present(&place) {
            merge(&mut versions, Version::of(file, &self.path)?).is_current = true;
        }
        if let Some(first) = doubtful.first() {
            output::warn(format_args!(
                "{name} may be lost from {}, such as {}",
                count(doubtful.len() as u64, "damaged clone"),
                escape(&first.name)
            ));
        }
        let refusals = format!("you are not allowed to read {name} in {}", count(refused, "clone"));
        match (versions.is_empty(), refused) {
            (true, 0) => bail!(
                "{name} does not exist, and is in none of {}",
                count(clones.len() as u64, "clone")
            ),
            (true, _) => bail!(refusals),
            (false, 0) => {}
            (false, _) => output::warn(refusals),
        }
        if self.json {
            print_json(&versions)
        } else {
            print_table(&versions)
        }
    }
}

/// The file as it is now, opened as one in a clone would be.
fn present(place: &Place) -> rustix::io::Result<OwnedFd> {
    let open = |flags| open_beneath(&place.directory, &place.rest, flags | OFlags::NOFOLLOW);
    let file = open(OFlags::PATH)?;
    match fs::FileType::from_raw_mode(fs::fstat(&file)?.st_mode) {
        fs::FileType::RegularFile | fs::FileType::Directory => open(OFlags::NONBLOCK),
        _ => Ok(file),
    }
}

fn print_json(versions: &[Version<'_>]) -> Result<()> {
    let describe = |version: &Version<'_>| {
        json!({
            "since": version.clones.first().map(|clone| clone.created),
            "until": version.clones.last().map(|clone| clone.created),
            "clones": Vec::from_iter(version.clones.iter().map(|clone| escape(&clone.name))),
            "current": version.is_current,
            "damaged": version.content.is_cut,
            "type": type_name(version.file_type),
            "size": version.size,
            "modified": version.content.modified.0,
        })
    };
    output::json(&versions.iter().map(describe).collect())
}

fn print_table(versions: &[Version<'_>]) -> Result<()> {
    let zone = TimeZone::system();
    let mut rows = vec![["SINCE", "UNTIL", "SIZE", "MODIFIED", "CLONE"].map(String::from)];
    for version in versions {
        let (first, last) = (version.clones.first(), version.clones.last());
        let time =
            |clone: Option<&&Past>| clone.map_or("now".into(), |it| date::show(it.created, &zone));
        let size = match version.file_type {
            FileType::Regular => human(version.size),
            other => type_name(other).into(),
        };
        rows.push([
            time(first),
            time(last.filter(|_| !version.is_current)),
            size,
            date::show(version.content.modified.0, &zone),
            last.map_or("-".into(), |clone| escape(&clone.name))
                + if version.content.is_cut { " (damaged)" } else { "" },
        ]);
    }
    output::line(table::render([Left, Left, Right, Left, Left], &rows))
}
