//! `sagafs cat`.

use crate::disk::SEGMENT_BYTES;
use crate::files::{Failures, Follow, Piece, Reader, Source};
use crate::text::{name::escape, output};
use anyhow::{bail, ensure, Result};
use sagafs_core::format::FileType;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;

/// Print files of an unmounted aggregate, without the module
///
/// A file ends just before its first damaged block, with an error.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs cat disk.img root /etc/fstab
  sagafs cat /dev/vdb root logs/a.gz logs/b.gz | zcat")]
pub struct Cat {
    #[command(flatten)]
    source: Source,
    /// Paths from the fileset's root
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<OsString>,
}

impl Cat {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        let mut failures = Failures::default();
        for path in self.paths.iter().map(|path| path.as_bytes()) {
            match print(&reader, path) {
                // The core has errors of its own, so this one is the output's.
                Err(error) if error.is::<io::Error>() => return Err(error),
                printed => failures.note(printed, || escape(path)),
            };
        }
        failures.conclude(&reader)
    }
}

fn print(reader: &Reader, path: &[u8]) -> Result<()> {
    let file = reader.resolve(path, Follow::All)?;
    ensure!(!file.status.is_directory(), "is a directory; use `sagafs ls` or `sagafs extract`");
    ensure!(file.status.file_type == FileType::Regular, "is not a regular file");
    reader.read(&file, |range, piece| match piece {
        Piece::Data(bytes) => output::bytes(bytes),
        Piece::Hole => {
            let zeros = vec![0; (range.end - range.start).min(SEGMENT_BYTES) as usize];
            let length = |offset: u64| (range.end - offset).min(SEGMENT_BYTES) as usize;
            range
                .clone()
                .step_by(zeros.len())
                .try_for_each(|at| output::bytes(&zeros[..length(at)]))
        }
        Piece::Lost(error) => {
            bail!("{error} at byte {}; `sagafs extract` saves the rest", range.start)
        }
    })
}
