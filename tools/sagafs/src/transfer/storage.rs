// SPDX-License-Identifier: GPL-2.0

//! Whether an aggregate's disk is a file in a fileset, through any stack of loop devices,
//! partitions, mapped devices and filesystems. Moving that fileset there would destroy both.

use crate::disk::{is_disk, mounts};
use rustix::fs::{major, minor, statvfs};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Whether the aggregate that `path` names rests on a file of the fileset with the public id `id`.
pub fn is_stored_in(path: &Path, id: u64) -> bool {
    let mut search = Search { id, seen: HashSet::new() };
    match is_disk(path) {
        true => search.disk(path),
        false => search.filesystem_of(path),
    }
}

struct Search {
    id: u64,
    /// The block devices that were looked at, by their folders in sysfs.
    seen: HashSet<PathBuf>,
}

impl Search {
    /// For a device or an image.
    fn disk(&mut self, path: &Path) -> bool {
        match path.metadata() {
            Ok(node) if node.file_type().is_block_device() => self.device(node.rdev()),
            // A loop device keeps a file whose name is gone, and then its directory stands for it.
            _ => path.ancestors().find(|it| it.exists()).is_some_and(|file| {
                // A mount's `f_fsid` is its fileset's public id.
                statvfs(file).is_ok_and(|found| found.f_fsid == self.id) || self.filesystem_of(file)
            }),
        }
    }

    fn filesystem_of(&mut self, path: &Path) -> bool {
        let Ok(file) = path.metadata() else { return false };
        // Some filesystems, such as sagafs, have an `st_dev` that is no device's.
        let mut sources = mounts::all().into_iter().filter(|mount| mount.st_dev == file.dev());
        self.device(file.dev())
            || sources.any(|it| it.source.metadata().is_ok_and(|node| self.device(node.rdev())))
    }

    fn device(&mut self, number: u64) -> bool {
        self.below(Path::new(&format!("/sys/dev/block/{}:{}", major(number), minor(number))))
    }

    fn below(&mut self, folder: &Path) -> bool {
        let Ok(folder) = folder.canonicalize() else { return false };
        if !self.seen.insert(folder.clone()) {
            return false;
        }
        if folder.join("partition").exists() {
            return self.below(&folder.join(".."));
        }
        if let Ok(line) = fs::read(folder.join("loop/backing_file")) {
            let file = line.strip_suffix(b"\n").unwrap_or(&line);
            return self.disk(Path::new(OsStr::from_bytes(file)));
        }
        let mut parts = fs::read_dir(folder.join("slaves")).into_iter().flatten().flatten();
        parts.any(|part| self.below(&part.path()))
    }
}
