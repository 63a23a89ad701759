//! The filesets that clients reach through mount points.
//!
//! Each needs a line of its own. mountd takes whatever is below a `crossmnt` line for that line's
//! fsid, and looks only at what is mounted, which after a restart a mount point's fileset is not.

use crate::commands::mount_points::is_mount_point;
use crate::disk::mounts;
use crate::text::{name::show, output};
use anyhow::{Context, Result};
use rustix::fs::{self, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags, CWD};
use rustix::io::Errno;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The longest path that the server's tools take.
const PATH_MAX: usize = 1023;

/// A mount point, and the fileset that it leads to.
pub struct Crossing {
    pub path: PathBuf,
    pub name: Vec<u8>,
}

/// Whether exports(5) can name `path`. It would read a backslash twice.
pub fn is_nameable(path: &Path) -> bool {
    let bytes = path.as_os_str().as_bytes();
    bytes.len() <= PATH_MAX && !bytes.contains(&b'\\')
}

/// The mount points below `top`, and those below them, in the order of their paths.
pub fn below(top: &Path) -> Result<Vec<Crossing>> {
    let progress = output::count_progress("directories searched for mount points");
    let mut crossings = Vec::new();
    // With each directory goes whether only root can put another in its place.
    let mut pending = vec![(top.to_owned(), true)];
    while let Some((dir, is_fixed)) = pending.pop() {
        progress.inc(1);
        let listed = subdirectories(&dir);
        // Users' directories come and go, and nothing in them is exported.
        let listed = if is_fixed { listed } else { listed.or(Ok(Vec::new())) };
        for child in listed.with_context(|| format!("cannot list {}", show(&dir)))? {
            let Subdirectory { path, attributes, is_held } = child;
            let is_covered = attributes.contains(StatxAttributes::MOUNT_ROOT);
            if attributes.contains(StatxAttributes::AUTOMOUNT)
                || is_covered && is_mount_point(&path)
            {
                match enter(&path, is_fixed) {
                    Ok(Some(name)) => {
                        pending.push((path.clone(), true));
                        crossings.push(Crossing { path, name });
                    }
                    Ok(None) => {}
                    Err(cause) => {
                        output::warn(format_args!("{} is left out: {cause}", show(&path)))
                    }
                }
            } else if !is_covered {
                pending.push((path, is_fixed && is_held));
            }
        }
    }
    crossings.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(crossings)
}

struct Subdirectory {
    path: PathBuf,
    attributes: StatxAttributes,
    /// Only root can rename it.
    is_held: bool,
}

fn subdirectories(dir: &Path) -> std::io::Result<Vec<Subdirectory>> {
    let parent = fs::stat(dir)?;
    let mode = Mode::from_raw_mode(parent.st_mode);
    let mut found = Vec::new();
    for entry in std::fs::read_dir(dir)? {
        let entry = entry?;
        if !entry.file_type()?.is_dir() {
            continue;
        }
        let (path, flags) = (entry.path(), AtFlags::NO_AUTOMOUNT | AtFlags::SYMLINK_NOFOLLOW);
        let status = match fs::statx(CWD, &path, flags, StatxFlags::UID) {
            Err(Errno::NOENT | Errno::NAMETOOLONG) => continue,
            status => status?,
        };
        let is_shut = !mode.intersects(Mode::WGRP | Mode::WOTH);
        let is_held =
            parent.st_uid == 0 && (is_shut || mode.contains(Mode::SVTX) && status.stx_uid == 0);
        found.push(Subdirectory { path, attributes: status.stx_attributes, is_held });
    }
    Ok(found)
}

/// Mounts the fileset of a mount point, and returns its name, unless it closes a cycle.
fn enter(path: &Path, is_fixed: bool) -> Result<Option<Vec<u8>>, String> {
    if !is_fixed {
        // They could leave a symbolic link there, and the server would export where that leads.
        return Err("users can rename a directory above it".into());
    }
    if !is_nameable(path) {
        return Err("its path is too long, or has a backslash".into());
    }
    match fs::open(path, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
        Ok(_entered) => match mounts::on(path).and_then(|mount| mount.fileset) {
            Some(name) => Ok(Some(name)),
            None => Err("another filesystem is mounted on it".into()),
        },
        Err(Errno::LOOP) => Ok(None),
        Err(Errno::NODEV) => Err("its fileset does not exist".into()),
        Err(Errno::NXIO) => Err("its fileset is offline".into()),
        Err(errno) => Err(errno.to_string()),
    }
}

/// Something else that is mounted below `top`, and that clients could cross into as well.
pub fn stranger_below(top: &Path) -> Option<PathBuf> {
    let is_stranger = |mount: &mounts::Mount| !(mount.is_sagafs && is_mount_point(&mount.point));
    let mut below =
        mounts::all().into_iter().filter(|it| it.point != top && it.point.starts_with(top));
    below.find(is_stranger).map(|mount| mount.point)
}
