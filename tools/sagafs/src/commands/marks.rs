// SPDX-License-Identifier: GPL-2.0

//! `sagafs guard` and `sagafs stream`.

use crate::backend::SagaFile;
use crate::text::name::{put_json, show};
use crate::text::output;
use anyhow::{bail, Context, Result};
use rustix::io::Errno;
use sagafs_core::FileFlags;
use serde_json::json;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Keep a file, or a directory and all below it, from being removed, renamed or replaced
///
/// It stays writable, and a guarded directory takes new files. The guard holds for root too, until
/// someone with the control right lifts it. One on the root of a fileset also keeps the fileset
/// from being deleted, rolled back or restored over, and that part only root lifts.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs guard ~/photos
  sagafs guard --show ~/photos/2026/cat.jpg
  sagafs guard --lift ~/photos")]
pub struct Guard {
    #[command(flatten)]
    marking: Marking,
}

/// Mark a file, or a directory's new files, as continuous media
///
/// What is written to such a file from now on gets segments of its own, which the cleaner keeps
/// whole. It is read with deep readahead, and deleting it frees its segments without any copying.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs stream /srv/recordings
  sagafs stream --show /srv/recordings/camera-1.mkv")]
pub struct Stream {
    #[command(flatten)]
    marking: Marking,
}

#[derive(clap::Args)]
struct Marking {
    /// Files or directories
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Take the mark away
    #[arg(long, visible_alias = "off")]
    lift: bool,
    /// Change nothing, and say whether each has the mark
    #[arg(long, conflicts_with = "lift")]
    show: bool,
    /// Print the marks of each as JSON
    #[arg(long)]
    json: bool,
}

impl Guard {
    pub fn run(self) -> Result<()> {
        self.marking.run(FileFlags::GUARDED, "guarded")
    }
}

impl Stream {
    pub fn run(self) -> Result<()> {
        self.marking.run(FileFlags::STREAM, "a stream")
    }
}

impl Marking {
    fn run(&self, mark: FileFlags, meaning: &str) -> Result<()> {
        let only_if = |applies: bool| if applies { mark } else { FileFlags::default() };
        let (set, clear) = (only_if(!self.lift && !self.show), only_if(self.lift));
        let mut described = Vec::new();
        for path in &self.paths {
            let name = show(path);
            let (marks, is_covered) = match SagaFile::open(path)?.mark(set, clear) {
                Err(Errno::PERM) => {
                    bail!("cannot mark {name}: that needs the control right, and no chattr +i")
                }
                marked => marked.with_context(|| format!("cannot mark {name}"))?,
            };
            let mut entry = json!({
                "guarded": marks.has(FileFlags::GUARDED),
                "guarded_above": is_covered,
                "stream": marks.has(FileFlags::STREAM),
            });
            put_json(&mut entry, "path", path.as_os_str().as_bytes());
            described.push(entry);
            let is_covered = is_covered && mark == FileFlags::GUARDED;
            if self.lift && is_covered {
                bail!("{name} is still guarded by a directory above it; lift that guard");
            }
            if self.show && !self.json {
                output::line(match marks.has(mark) {
                    true => format!("{name} is {meaning}"),
                    false if is_covered => format!("{name} is {meaning} by a directory above it"),
                    false => format!("{name} is not {meaning}"),
                })?;
            }
        }
        if self.json {
            output::json(&described.into())
        } else {
            Ok(())
        }
    }
}
