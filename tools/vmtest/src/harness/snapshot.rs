// SPDX-License-Identifier: GPL-2.0

//! All that a remount must keep about every file, in a form that can be compared.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{names, xattr, xattr_names, Outcome, MIB};

/// A larger file is mostly holes or fills the disk, and the test that made it reads it back itself.
const LARGEST_READ: u64 = 64 * MIB as u64;

pub type Snapshot = BTreeMap<PathBuf, String>;

/// Describes the tree under the working directory.
pub fn take() -> Snapshot {
    let mut snapshot = Snapshot::new();
    let Ok(()) = visit(Path::new("."), &mut snapshot);
    snapshot
}

/// The access time is left out, since taking the snapshot moves it.
fn visit(path: &Path, snapshot: &mut Snapshot) -> Outcome {
    let status = fs::symlink_metadata(path)?;
    let mut contents = DefaultHasher::new();
    if status.is_dir() {
        for name in names(path)? {
            visit(&path.join(name), snapshot)?;
        }
    } else if status.is_symlink() {
        fs::read_link(path)?.hash(&mut contents);
    } else if status.is_file() && status.len() <= LARGEST_READ {
        fs::read(path)?.hash(&mut contents);
    }
    let mut attributes = DefaultHasher::new();
    for name in xattr_names(path)? {
        (xattr(path, &name)?, name).hash(&mut attributes);
    }
    let description = format!(
        "inode {} mode {:o} links {} owner {}:{} size {} device {:x} mtime {}.{} ctime {}.{} \
         btime {:?} contents {:x} xattrs {:x}",
        status.ino(),
        status.mode(),
        status.nlink(),
        status.uid(),
        status.gid(),
        status.len(),
        status.rdev(),
        status.mtime(),
        status.mtime_nsec(),
        status.ctime(),
        status.ctime_nsec(),
        status.created()?,
        contents.finish(),
        attributes.finish(),
    );
    snapshot.insert(path.into(), description);
    Ok(())
}

pub fn assert_same(before: &Snapshot, after: &Snapshot) {
    for path in before.keys().chain(after.keys()) {
        assert_eq!(before.get(path), after.get(path), "a remount changed {path:?}");
    }
}
