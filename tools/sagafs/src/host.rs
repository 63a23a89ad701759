//! A position in this machine's directories, for trees of any depth.
//!
//! It moves by descriptor, a name at a time and never through a symbolic link. So no path grows too
//! long, and nothing in a tree can lead out of it.

use crate::text::name::escape;
use rustix::fs::{self, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Only so many ancestors stay open, far below any limit on descriptors.
const OPEN_ANCESTORS: usize = 32;

/// What a file is, whichever of its names led to it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity(u64, u64);

impl Identity {
    pub fn of(stat: &Stat) -> Self {
        Self(stat.st_dev, stat.st_ino)
    }
}

struct Ancestor {
    dir: Option<OwnedFd>,
    identity: Identity,
    path_length: usize,
}

/// A directory, and the way back from it.
pub struct Cursor {
    dir: OwnedFd,
    ancestors: Vec<Ancestor>,
    /// For messages only.
    path: Vec<u8>,
}

impl Cursor {
    /// Starts at `path`, which the user named, and which so may be a symbolic link.
    pub fn at(path: &Path) -> io::Result<Self> {
        let dir = open(fs::CWD, path.as_os_str().as_bytes(), OFlags::DIRECTORY)?;
        Ok(Self { dir, ancestors: Vec::new(), path: path.as_os_str().as_bytes().to_vec() })
    }

    pub fn dir(&self) -> BorrowedFd<'_> {
        self.dir.as_fd()
    }

    /// Opens the entry `name` for reading. It does not wait, should that have become a FIFO.
    pub fn open(&self, name: &[u8]) -> io::Result<OwnedFd> {
        open(self.dir(), name, OFlags::NOFOLLOW | OFlags::NONBLOCK)
    }

    /// Goes down into the directory `name`.
    pub fn enter(&mut self, name: &[u8]) -> io::Result<()> {
        let child = open(self.dir(), name, OFlags::NOFOLLOW | OFlags::DIRECTORY)?;
        let identity = Identity::of(&fs::fstat(&self.dir)?);
        let dir = Some(std::mem::replace(&mut self.dir, child));
        self.ancestors.push(Ancestor { dir, identity, path_length: self.path.len() });
        if let Some(distant) = self.ancestors.iter_mut().nth_back(OPEN_ANCESTORS) {
            distant.dir = None;
        }
        join(&mut self.path, name);
        Ok(())
    }

    /// Goes up, and returns the directory that it left.
    pub fn leave(&mut self) -> io::Result<OwnedFd> {
        let ancestor = self.ancestors.pop().expect("each leave follows an enter");
        let parent = ancestor.dir.map_or_else(|| open(self.dir(), b"..", OFlags::DIRECTORY), Ok)?;
        if Identity::of(&fs::fstat(&parent)?) != ancestor.identity {
            return Err(io::Error::other("the directory was moved meanwhile"));
        }
        self.path.truncate(ancestor.path_length);
        Ok(std::mem::replace(&mut self.dir, parent))
    }

    /// A short path to the entry `name`, for the calls on attributes, which take no directory.
    pub fn proc_path(&self, name: &[u8]) -> Vec<u8> {
        [format!("/proc/self/fd/{}/", self.dir.as_raw_fd()).as_bytes(), name].concat()
    }

    /// The path of the entry `name`, or with no name of the directory, for a message.
    pub fn show(&self, name: &[u8]) -> String {
        let mut path = self.path.clone();
        join(&mut path, name);
        escape(&path)
    }
}

/// Adds `name` to `path`, with one slash between.
pub fn join(path: &mut Vec<u8>, name: &[u8]) {
    if !path.is_empty() && !path.ends_with(b"/") && !name.is_empty() {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

/// Leaves the access time alone, where the caller is allowed to.
fn open(dir: BorrowedFd<'_>, name: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOCTTY;
    Ok(match fs::openat(dir, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => fs::openat(dir, name, flags, Mode::empty()),
        opened => opened,
    }?)
}

/// A name in a directory of sagafs, which always knows its type.
pub struct Entry {
    pub name: Vec<u8>,
    pub kind: rustix::fs::FileType,
    pub number: u64,
}

/// All the entries of an open directory, but for `.` and `..`.
pub fn entries(directory: impl AsFd) -> rustix::io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in rustix::fs::Dir::read_from(directory)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            entries.push(Entry { name: name.into(), kind: entry.file_type(), number: entry.ino() });
        }
    }
    Ok(entries)
}

/// Opens `path`, which may be empty, through neither a symbolic link nor a mount.
pub fn open_beneath(top: impl AsFd, path: &[u8], flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let path = if path.is_empty() { b"." } else { path };
    let how = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    rustix::fs::openat2(top, path, flags | OFlags::CLOEXEC, Mode::empty(), how)
}
