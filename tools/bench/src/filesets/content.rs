// SPDX-License-Identifier: GPL-2.0

//! The files in a fileset. Both filesystems get the same.

use std::fs;
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Result};
use fastrand::Rng;

use super::disk::Mount;

const FILES_IN_DIRECTORY: usize = 100;
/// As in the first part.
pub const SMALL: RangeInclusive<usize> = 200..=6200;

pub struct Content {
    /// They do not compress.
    bytes: Vec<u8>,
    /// Each file's stretch of them.
    files: Vec<Range<usize>>,
}

impl Content {
    pub fn new(count: usize, sizes: RangeInclusive<usize>) -> Self {
        let mut random = Rng::with_seed(1);
        let mut bytes = vec![0; 2 * sizes.end()];
        random.fill(&mut bytes);
        let file = |_| {
            let start = random.usize(..*sizes.end());
            start..start + random.usize(sizes.clone())
        };
        Self { files: (0..count).map(file).collect(), bytes }
    }

    pub fn count(&self) -> usize {
        self.files.len()
    }

    /// The sum of the files' sizes.
    pub fn size(&self) -> usize {
        self.files.iter().map(Range::len).sum()
    }

    pub fn name(file: usize) -> String {
        format!("d{:04}/f{file:06}", file / FILES_IN_DIRECTORY)
    }

    /// Makes the files, and calls `filled` after each directory.
    pub fn write(&self, mount: &Mount, mut filled: impl FnMut() -> Result<()>) -> Result<()> {
        for (directory, files) in self.files.chunks(FILES_IN_DIRECTORY).enumerate() {
            fs::create_dir(format!("{}/d{directory:04}", mount.path))?;
            for (file, stretch) in (directory * FILES_IN_DIRECTORY..).zip(files) {
                fs::write(mount.join(&Self::name(file)), &self.bytes[stretch.clone()])?;
            }
            filled()?;
        }
        mount.sync()
    }

    /// Overwrites the start of a file.
    pub fn change(mount: &Mount, file: usize, text: &str) -> Result<()> {
        let file = fs::File::options().write(true).open(mount.join(&Self::name(file)))?;
        Ok(file.write_all_at(text.as_bytes(), 0)?)
    }

    pub fn verify(&self, mount: &Mount) -> Result<()> {
        for (file, stretch) in self.files.iter().enumerate() {
            let path = mount.join(&Self::name(file));
            ensure!(fs::read(&path)? == self.bytes[stretch.clone()], "{path} has the wrong bytes");
        }
        Ok(())
    }
}
