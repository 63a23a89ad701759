//! Copying a tree out of a fileset.
//!
//! Nothing in the fileset can reach outside the destination: each name is one component, is created
//! exclusively, and is never followed. A directory stays private until it is complete.

use super::restore::{restore, Subject};
use super::{Failures, File, Piece, Reader};
use crate::flags;
use crate::host::Cursor;
use crate::text::{count, name::escape, output};
use anyhow::{bail, ensure, Context, Result};
use indicatif::ProgressBar;
use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};
use sagafs_core::format::{check_name, Entry, FileFlags, FileType, VnodeId, NAME_MAX};
use sagafs_core::Error;
use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

const PRIVATE_FILE: Mode = Mode::from_raw_mode(0o600);
const CANNOT_FLAG: &str = "cannot set the flags";
const DAMAGED_SUFFIX: &[u8] = b".damaged";

/// A directory that is being filled.
struct Level {
    /// What was created. A destination that was there already keeps its own attributes.
    created: Option<(Vec<u8>, File)>,
    entries: std::vec::IntoIter<(Vec<u8>, Entry)>,
}

pub struct Extractor<'a> {
    reader: &'a Reader,
    cursor: Cursor,
    levels: Vec<Level>,
    /// So that a loop ends, and one file cannot be made to fill the disk.
    seen: HashSet<VnodeId>,
    stash: Option<Stash>,
    failures: Failures,
    progress: ProgressBar,
}

impl<'a> Extractor<'a> {
    pub fn new(reader: &'a Reader, dir: &Path) -> io::Result<Self> {
        Ok(Self {
            reader,
            cursor: Cursor::at(dir)?,
            levels: Vec::new(),
            seen: HashSet::new(),
            stash: None,
            failures: Failures::default(),
            progress: output::count_progress("files extracted"),
        })
    }

    /// Copies `top` as `name`. With no name it is a directory, whose entries are copied. Returns
    /// how many files it came upon.
    pub fn run(mut self, top: File, name: Option<&[u8]>) -> Result<(u64, Failures)> {
        match name {
            Some(name) => self.try_copy(name, Ok(top)),
            None => {
                self.seen.insert(top.vnode);
                self.begin_directory(top.vnode, None);
            }
        }
        if !self.levels.is_empty() {
            self.stash = Stash::new(&self.cursor).ok();
        }
        while let Some(level) = self.levels.last_mut() {
            match level.entries.next() {
                Some((name, entry)) => self.try_copy(&name, self.reader.file(&entry)),
                None => self.end_directory()?,
            }
        }
        Ok((self.progress.position(), self.failures))
    }

    fn try_copy(&mut self, name: &[u8], file: Result<File>) {
        let copied = file.and_then(|file| self.copy(name, file));
        self.failures.note(copied, || self.cursor.show(name));
        self.progress.inc(1);
    }

    fn begin_directory(&mut self, dir: VnodeId, created: Option<(Vec<u8>, File)>) {
        let (entries, complete) = self.reader.entries(dir);
        self.failures.note(complete, || self.cursor.show(b""));
        self.levels.push(Level { created, entries: entries.into_iter() });
    }

    fn end_directory(&mut self) -> Result<()> {
        let level = self.levels.pop();
        if self.levels.is_empty() {
            let flagged = self.stash.take().map_or(Ok(()), Stash::finish);
            self.failures.note(flagged.context(CANNOT_FLAG), || self.cursor.show(b""));
        }
        if let Some((name, file)) = level.and_then(|level| level.created) {
            let dir = self.cursor.leave().with_context(|| self.cursor.show(b""))?;
            let restored = restore(self.reader, &file, &Subject::Open(dir.as_fd()));
            let flagged = flags::add(dir.as_fd(), file.status.flags).context(CANNOT_FLAG);
            self.failures.note(restored.and(flagged), || self.cursor.show(&name));
        }
        Ok(())
    }

    fn copy(&mut self, name: &[u8], file: File) -> Result<()> {
        check_name(name)?;
        let File { vnode, status } = file;
        let has_other_names = status.links > 1 && !status.is_directory();
        let is_first = self.seen.insert(vnode);
        ensure!(
            is_first || has_other_names,
            Error::Corrupt("a second name for a vnode that has one")
        );
        let dir = self.cursor.dir();
        if let Some(stash) = self.stash.as_ref().filter(|stash| stash.vnodes.contains(&vnode)) {
            return Ok(fs::linkat(&stash.dir, vnode.0.to_string(), dir, name, AtFlags::empty())?);
        }
        let opened = match status.file_type {
            FileType::Directory => {
                fs::mkdirat(dir, name, Mode::RWXU)?;
                self.cursor.enter(name)?;
                self.begin_directory(vnode, Some((name.to_vec(), file)));
                return Ok(());
            }
            FileType::Regular => Some(self.copy_data(name, &file)?),
            FileType::Symlink => {
                fs::symlinkat(self.reader.target(&file)?.unwrap_or_default(), dir, name)?;
                None
            }
            special => {
                let file_type = fs::FileType::from_raw_mode((special as u32) << 12);
                let device = fs::makedev(status.device.major, status.device.minor);
                fs::mknodat(dir, name, file_type, PRIVATE_FILE, device)
                    .context("cannot make the node")?;
                None
            }
        };
        if let Some(stash) = self.stash.as_mut().filter(|_| has_other_names) {
            stash.add(&self.cursor, name, vnode);
        }
        let by_name = Subject::Named(&self.cursor, name);
        let subject = opened.as_ref().map_or(by_name, |copy| Subject::Open(copy.as_fd()));
        let restored = restore(self.reader, &file, &subject);
        let Some(copy) = opened.filter(|_| status.flags != FileFlags::default()) else {
            return restored;
        };
        // These two would refuse its other names. For others than root they are left out anyway.
        let is_fixed =
            status.flags.has(FileFlags::IMMUTABLE) || status.flags.has(FileFlags::APPEND);
        match self.stash.as_mut().filter(|stash| stash.vnodes.contains(&vnode)) {
            Some(stash) if is_fixed && rustix::process::geteuid().is_root() => {
                stash.unflagged.push((vnode, status.flags));
                restored
            }
            _ => restored.and(flags::add(copy.as_fd(), status.flags).context(CANNOT_FLAG)),
        }
    }

    /// Creates a regular file. One that is not whole does not keep its name.
    fn copy_data(&self, name: &[u8], file: &File) -> Result<std::fs::File> {
        let dir = self.cursor.dir();
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let copy = std::fs::File::from(fs::openat(dir, name, flags, PRIVATE_FILE)?);
        let (mut first_loss, mut lost_bytes) = (None, 0);
        let written = copy.set_len(file.status.size).map_err(Into::into).and_then(|()| {
            self.reader.read(file, |range, piece| {
                match piece {
                    Piece::Data(bytes) => copy.write_all_at(bytes, range.start)?,
                    Piece::Hole => {}
                    Piece::Lost(error) => {
                        first_loss.get_or_insert((range.start, error));
                        lost_bytes += range.end - range.start;
                    }
                }
                self.progress.tick();
                Ok(())
            })
        });
        let remove = || fs::unlinkat(dir, name, AtFlags::empty());
        if let Err(error) = written {
            remove()?;
            return Err(error);
        }
        let Some((offset, error)) = first_loss else { return Ok(copy) };
        let loss = format!("{error}: {} lost, the first at {offset}", count(lost_bytes, "byte"));
        let kept =
            [&name[..name.len().min(NAME_MAX - DAMAGED_SUFFIX.len())], DAMAGED_SUFFIX].concat();
        if fs::renameat_with(dir, name, dir, &kept[..], RenameFlags::NOREPLACE).is_err() {
            remove()?;
            bail!(loss);
        }
        bail!("{loss}; the rest is in {}, with zeros for those", escape(&kept))
    }
}

/// A directory at the top of the copy with a name for each file that has several, until the end.
/// The first name may lie too deep for a path, or by then in a directory that forbids searching.
struct Stash {
    parent: OwnedFd,
    name: String,
    dir: OwnedFd,
    vnodes: HashSet<VnodeId>,
    /// The files that get their flags once they have all their names.
    unflagged: Vec<(VnodeId, FileFlags)>,
}

impl Stash {
    fn new(cursor: &Cursor) -> io::Result<Self> {
        let parent = cursor.dir().try_clone_to_owned()?;
        let name = format!(".sagafs-links-{}", uuid::Uuid::new_v4().simple());
        fs::mkdirat(&parent, &name, Mode::RWXU)?;
        Ok(Self {
            dir: cursor.open(name.as_bytes())?,
            parent,
            name,
            vnodes: HashSet::new(),
            unflagged: Vec::new(),
        })
    }

    fn finish(self) -> rustix::io::Result<()> {
        let flag = |&(vnode, flags): &(VnodeId, FileFlags)| {
            let how = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let file = fs::openat(&self.dir, vnode.0.to_string(), how, Mode::empty())?;
            fs::unlinkat(&self.dir, vnode.0.to_string(), AtFlags::empty())?;
            flags::add(file.as_fd(), flags)
        };
        self.unflagged.iter().map(flag).fold(Ok(()), Result::and)
    }

    /// Where the destination has no hard links, each name gets a copy instead.
    fn add(&mut self, cursor: &Cursor, name: &[u8], vnode: VnodeId) {
        if fs::linkat(cursor.dir(), name, &self.dir, vnode.0.to_string(), AtFlags::empty()).is_ok()
        {
            self.vnodes.insert(vnode);
        }
    }
}

impl Drop for Stash {
    fn drop(&mut self) {
        for vnode in &self.vnodes {
            let _ = fs::unlinkat(&self.dir, vnode.0.to_string(), AtFlags::empty());
        }
        let _ = fs::unlinkat(&self.parent, &self.name, AtFlags::REMOVEDIR);
    }
}
