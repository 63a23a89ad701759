// SPDX-License-Identifier: GPL-2.0

//! A fileset's history: the clones that `tick` keeps, and what users find in any of its clones.

mod copy;
mod lineage;
mod policy;
mod present;
mod reading;
mod recover;
mod room;
mod survey;
mod thinning;
mod tick;
mod versions;

pub use recover::Recover;
pub use survey::{is_automatic, Survey};
pub use thinning::Thinning;
pub use tick::Tick;
pub use versions::History;

use crate::backend::{Past, SagaFile};
use crate::text::name::show;
use anyhow::{bail, Context, Result};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

/// Whether the module has failed a read since what is stored is wrong, or cannot be read.
fn is_damage(errno: Errno) -> bool {
    matches!(errno, Errno::IO | Errno::UCLEAN)
}

/// A path, which may lead nowhere now, as the nearest directory that exists and what follows it.
struct Place {
    directory: SagaFile,
    rest: Vec<u8>,
}

impl Place {
    fn of(path: &Path) -> Result<Self> {
        // Without its last slash, a symbolic link stands for itself.
        let whole: std::path::PathBuf = std::path::absolute(path)?.components().collect();
        for ancestor in whole.ancestors() {
            let rest = whole.strip_prefix(ancestor)?;
            if rest.components().any(|part| part == Component::ParentDir) {
                bail!("{} has .. after a directory that is gone", show(path));
            }
            let follows = if ancestor == whole { OFlags::NOFOLLOW } else { OFlags::empty() };
            match fs::open(ancestor, OFlags::DIRECTORY | OFlags::CLOEXEC | follows, Mode::empty()) {
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::ACCESS) => {}
                opened => {
                    let opened =
                        opened.with_context(|| format!("cannot open {}", show(ancestor)))?;
                    let rest = rest.as_os_str().as_bytes().to_vec();
                    return Ok(Self { directory: SagaFile::of(opened, path)?, rest });
                }
            }
        }
        bail!("no directory above {} can be opened", show(path))
    }

    /// What the path led to in `clone`, if anything.
    fn open_in(&self, clone: &Past) -> Result<Option<OwnedFd>> {
        match self.directory.open_past(clone, &self.rest) {
            // The last means that the clone was deleted meanwhile.
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::STALE) => Ok(None),
            Err(Errno::XDEV) => {
                bail!("a mount covers a part of it; name a path below, or use sudo")
            }
            opened => Ok(Some(opened?)),
        }
    }
}
