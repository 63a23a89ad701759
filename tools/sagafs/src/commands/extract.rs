//! `sagafs extract`.

use crate::files::{Extractor, Follow, Source};
use crate::text::name::{escape, put_json, show};
use crate::text::output;
use anyhow::{Context, Result};
use serde_json::json;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Copy a file or a tree out of an unmounted aggregate, without the module
///
/// It keeps hard links, holes, times, modes, extended attributes and, when permitted, owners and the
/// flags of chattr. It overwrites nothing. What can be read of a damaged file is saved as
/// NAME.damaged, the other files follow, and the exit status is 1.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs extract disk.img root / restored
  sagafs extract /dev/vdb root /etc/fstab .")]
pub struct Extract {
    #[command(flatten)]
    source: Source,
    /// A path from the fileset's root
    path: OsString,
    /// The copy's name. If that is a directory, a file or a directory's entries go into it
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Print JSON, with the counts of files and of failures
    #[arg(long)]
    json: bool,
}

impl Extract {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        let (path, destination) = (self.path.as_bytes(), &self.destination);
        let file = reader.resolve(path, Follow::NotLast).with_context(|| escape(path))?;
        let (dir, name) = if destination.is_dir() {
            let name = Path::new(&self.path).file_name().filter(|_| !file.status.is_directory());
            (destination.as_path(), name)
        } else {
            let name = destination.file_name();
            let name = name.with_context(|| format!("cannot create {}", show(destination)))?;
            let parent = destination.parent().filter(|parent| !parent.as_os_str().is_empty());
            (parent.unwrap_or(Path::new(".")), Some(name))
        };
        let extractor =
            Extractor::new(&reader, dir).with_context(|| format!("cannot open {}", show(dir)))?;
        let (files, failures) = extractor.run(file, name.map(OsStrExt::as_bytes))?;
        if self.json {
            let mut report = json!({"files": files, "failures": failures.count()});
            let copy = name.map_or(dir.into(), |name| dir.join(name));
            put_json(&mut report, "path", copy.as_os_str().as_bytes());
            output::json(&report)?;
        }
        failures.conclude(&reader)
    }
}
