//! Reading the files of an unmounted aggregate. The disk is opened read-only, and is not trusted.

mod acls;
mod extractor;
mod reader;
mod restore;

pub use extractor::Extractor;
pub use reader::{File, Follow, Piece, Reader};

use crate::disk::{Access, Disk};
use crate::text::name::{escape, show};
use crate::text::{advice, output};
use anyhow::{bail, ensure, Result};
use sagafs_core::{Error, OpenFileset};
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The arguments that name a fileset to read.
#[derive(clap::Args)]
pub struct Source {
    /// A device or an image file, which is not mounted
    #[arg(value_name = "AGGR")]
    aggregate: PathBuf,
    /// The fileset; the first one is called "root"
    name: OsString,
}

impl Source {
    pub fn open(&self) -> Result<Reader> {
        let aggregate = Disk::open(&self.aggregate, Access::Read)?.aggregate(&self.aggregate)?;
        let (disk, name) = (show(&self.aggregate), escape(self.name.as_bytes()));
        match OpenFileset::open(&aggregate, self.name.as_bytes()) {
            Ok(fileset) => Ok(Reader::new(fileset)),
            Err(Error::NoFileset | Error::Invalid(_) | Error::NameTooLong) => bail!(
                "{disk} has no fileset \"{name}\"; give one before the path, such as \"root\" \
                 (`sagafs list` shows them)"
            ),
            Err(error) => bail!("{disk}: {error}; run fsck.sagafs on it"),
        }
    }
}

/// The error of a command that has already said what went wrong.
#[derive(Debug)]
pub struct Reported;

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("some files failed")
    }
}

/// Lets a command go on past a file that failed, and still end with an error.
#[derive(Default)]
pub struct Failures {
    count: u64,
}

impl Failures {
    /// Shows the error in `result`, if any, after `path`.
    pub fn note<T>(&mut self, result: Result<T>, path: impl FnOnce() -> String) -> Option<T> {
        self.count += u64::from(result.is_err());
        result
            .inspect_err(|error| {
                output::warn(format_args!("{}: {error:#}{}", path(), advice::after(error)))
            })
            .ok()
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Also fails if recovery lost something, since then a sound file may be out of date.
    pub fn conclude(self, reader: &Reader) -> Result<()> {
        if self.count > 0 {
            bail!(Reported);
        }
        ensure!(
            !reader.may_be_stale(),
            "the fileset is damaged, and may lack recent changes; run fsck.sagafs"
        );
        Ok(())
    }
}
