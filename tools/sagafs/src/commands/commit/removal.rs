// SPDX-License-Identifier: GPL-2.0

//! Removing the trees that a commit has taken out of its target.

use crate::backend::SagaFile;
use crate::host::{entries, open_beneath, Entry};
use crate::text::name::escape;
use anyhow::{ensure, Context, Result};
use rustix::fs::{self, Access, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags};
use sagafs_core::FileFlags;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

pub fn joined(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() {
        name.to_vec()
    } else {
        [directory, name].join(&b'/')
    }
}

pub fn remove(top: impl AsFd, path: &[u8], flags: AtFlags) -> Result<()> {
    let (parent, name) =
        path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
    let parent = open_beneath(top, parent, OFlags::DIRECTORY | OFlags::PATH);
    parent.and_then(|parent| fs::unlinkat(parent, name, flags)).with_context(|| escape(path))
}

/// Visits all that is below `name`, with the directory that has it. Returns the directories, parents
/// first. It enters no mount, and no other fileset.
fn walk(
    top: impl AsFd,
    name: &[u8],
    visit: impl Fn(&OwnedFd, &Entry) -> Result<()>,
) -> Result<Vec<Vec<u8>>> {
    let (mut directories, mut next) = (vec![name.to_vec()], 0);
    while let Some(path) = directories.get(next).cloned() {
        let directory =
            open_beneath(&top, &path, OFlags::DIRECTORY).with_context(|| escape(&path))?;
        for entry in entries(&directory)? {
            let path = joined(&path, &entry.name);
            visit(&directory, &entry).with_context(|| escape(&path))?;
            directories.extend(entry.kind.is_dir().then_some(path));
        }
        next += 1;
    }
    Ok(directories)
}

pub fn remove_tree(top: &SagaFile, name: &[u8]) -> Result<()> {
    let directories = walk(top, name, |directory, entry| match entry.kind.is_dir() {
        true => Ok(()),
        false => Ok(fs::unlinkat(directory, &entry.name[..], AtFlags::empty())?),
    })?;
    directories.iter().rev().try_for_each(|path| remove(top, path, AtFlags::REMOVEDIR))
}

/// Fails if [`remove_tree`] would. The kernel sees only the rename that takes the tree away.
pub fn check_removable(top: impl AsFd, name: &[u8]) -> Result<()> {
    let user = rustix::process::geteuid().as_raw();
    let check = |directory: &OwnedFd, entry: &Entry| {
        fs::accessat(directory, ".", Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)?;
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let status = fs::statx(directory, &entry.name[..], flags, StatxFlags::UID)?;
        let fixed = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
        ensure!(!status.stx_attributes.intersects(fixed), "it is immutable or append-only");
        let parent = fs::fstat(directory)?;
        let is_sticky = Mode::from_raw_mode(parent.st_mode).contains(Mode::SVTX);
        let is_own = [0, parent.st_uid, status.stx_uid].contains(&user);
        ensure!(is_own || !is_sticky, "it is another's in a sticky directory");
        ensure!(!is_guarded(directory, entry), "it is guarded");
        Ok(())
    };
    walk(top, name, check).map(drop)
}

/// Only those who can read a file can tell.
fn is_guarded(directory: &OwnedFd, entry: &Entry) -> bool {
    let marks = || {
        let file = open_beneath(directory, &entry.name, OFlags::NONBLOCK).ok()?;
        let none = FileFlags::default();
        SagaFile::of(file, Path::new("")).ok()?.mark(none, none).ok()
    };
    (entry.kind.is_dir() || entry.kind.is_file())
        && marks().is_some_and(|(marks, _)| marks.has(FileFlags::GUARDED))
}
