//! A file that takes the place of another only once it is whole.

use rustix::fs::{linkat, openat, AtFlags, Mode, OFlags, CWD};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use tempfile::{Builder, TempPath};

const PREFIX: &str = ".sagafs-new";
/// The way to give a name to a file that has none.
const DESCRIPTORS: &str = "/proc/self/fd";

/// Only its owner can read it. Where the filesystem allows, it has no name until it is whole, so
/// that a process that is killed leaves nothing behind.
pub struct Replacement {
    file: File,
    temporary_name: Option<TempPath>,
    folder: PathBuf,
    path: PathBuf,
}

impl Replacement {
    pub fn of(path: &Path) -> io::Result<Self> {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?.canonicalize()?;
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, temporary_name) = match openat(CWD, &folder, flags, Mode::RUSR | Mode::WUSR) {
            Ok(nameless) if Path::new(DESCRIPTORS).is_dir() => (nameless.into(), None),
            _ => {
                let (file, name) = Builder::new().prefix(PREFIX).tempfile_in(&folder)?.into_parts();
                (file, Some(name))
            }
        };
        Ok(Self { file, temporary_name, folder, path })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Puts it in place, durably.
    pub fn commit(self) -> io::Result<()> {
        self.file.sync_all()?;
        let descriptor = format!("{DESCRIPTORS}/{}", self.file.as_raw_fd());
        let link = |to: &Path| Ok(linkat(CWD, &descriptor, CWD, to, AtFlags::SYMLINK_FOLLOW)?);
        let name = match self.temporary_name {
            Some(name) => name,
            None => Builder::new().prefix(PREFIX).make_in(&self.folder, link)?.into_temp_path(),
        };
        name.persist(&self.path)?;
        File::open(&self.folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;
    use std::io::Write;

    #[test]
    fn nothing_shows_before_the_commit() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("dump");
        fs::write(&path, "old").unwrap();
        let state = || (fs::read_dir(&folder).unwrap().count(), fs::read_to_string(&path).unwrap());
        let replacement = Replacement::of(&path).unwrap();
        replacement.file().write_all(b"new").unwrap();
        assert_eq!(state(), (1, "old".into()));
        replacement.commit().unwrap();
        assert_eq!(state(), (1, "new".into()));
    }
}
