//! All that users can see in an aggregate, read through the core.

use super::{images, Disk};
use sagafs_core::format::{FileFlags, FileType, Status, VnodeId, BLOCK_BYTES};
use sagafs_core::sys::{crc32c, Shared};
use sagafs_core::{Aggregate, OpenFileset, Region, Result, Storage};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// No test makes a longer file, but a garbled size can be anything.
const BLOCKS_MAX: u64 = 256;

#[derive(Clone, PartialEq, Eq)]
pub struct File {
    pub vnode: VnodeId,
    pub file_type: FileType,
    pub permissions: u16,
    pub uid: u32,
    pub flags: FileFlags,
    /// The data, or the target.
    pub bytes: Vec<u8>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The blocks that are preallocated.
    pub unwritten: Vec<u64>,
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { vnode, file_type, permissions, uid, flags, bytes, xattrs, unwritten } = self;
        let (length, checksum, xattrs) = (bytes.len(), crc32c(bytes), xattrs.len());
        write!(f, "{vnode:?} {file_type:?} {permissions:o} {uid} {length} {checksum:x} {xattrs}")?;
        write!(f, " {flags:?} {unwritten:?}")
    }
}

/// By path. That of the root directory is empty.
pub type Files = BTreeMap<String, File>;

/// By fileset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Content(pub BTreeMap<String, Files>);

impl Content {
    pub fn of(disk: &Arc<Disk>) -> Self {
        Self::of_open(&images::open(disk).unwrap())
    }

    pub fn of_open(aggregate: &Shared<Aggregate>) -> Self {
        let mut names = Vec::new();
        let list = aggregate.registry.filesets(|record| {
            let visible = !record.is_deleted() && !record.inconsistent;
            names.extend(visible.then(|| record.name.escape_ascii().to_string()));
            Ok(())
        });
        list.unwrap();
        let read = |name: String| {
            let (files, failed) =
                read_fileset(&OpenFileset::open(aggregate, name.as_bytes()).unwrap());
            assert_eq!(failed, [""; 0]);
            (name, files)
        };
        Self(names.into_iter().map(read).collect())
    }

    pub fn root(&mut self) -> &mut Files {
        self.0.get_mut("root").unwrap()
    }

    pub fn file(&mut self, path: &str) -> &mut File {
        self.root().get_mut(path).unwrap()
    }

    /// Moves a file with all below it.
    pub fn rename(&mut self, from: &str, to: &str) {
        let moved = |(path, file): (String, File)| match path.strip_prefix(from) {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => (format!("{to}{rest}"), file),
            _ => (path, file),
        };
        *self.root() = std::mem::take(self.root()).into_iter().map(moved).collect();
    }

    /// Adds a directory as fsck makes it.
    pub fn add_private_directory(&mut self, path: &str, vnode: u64) {
        let (vnode, file_type) = (VnodeId(vnode), FileType::Directory);
        let (flags, bytes, xattrs, unwritten) = Default::default();
        self.root().insert(
            path.into(),
            File { vnode, file_type, permissions: 0o700, uid: 0, flags, bytes, xattrs, unwritten },
        );
    }
}

/// The files that can be read, and the paths at which reading or listing failed.
pub fn read_fileset(fileset: &OpenFileset) -> (Files, Vec<String>) {
    let (mut files, mut failed) = (Files::new(), Vec::new());
    let mut pending = vec![(String::new(), VnodeId::ROOT)];
    while let Some((path, vnode)) = pending.pop() {
        let listed = read_file(fileset, vnode).and_then(|file| {
            let is_directory = file.file_type == FileType::Directory;
            files.insert(path.clone(), file);
            if is_directory {
                let mut entries = Vec::new();
                fileset.read_dir(vnode, 0, |name, entry| {
                    entries.push((name.to_vec(), entry));
                    true
                })?;
                for (name, entry) in entries {
                    assert_eq!(fileset.lookup(vnode, &name)?, Some(entry));
                    pending
                        .push((format!("{path}/{}", String::from_utf8_lossy(&name)), entry.vnode));
                }
            }
            Ok(())
        });
        failed.extend(listed.is_err().then_some(path));
    }
    (files, failed)
}

fn read_file(fileset: &OpenFileset, vnode: VnodeId) -> Result<File> {
    let status = fileset.status(vnode)?;
    let (mut bytes, mut unwritten) = (Vec::new(), Vec::new());
    if status.file_type == FileType::Regular {
        bytes = vec![0; status.size.min(BLOCKS_MAX * BLOCK_BYTES) as usize];
        assert_eq!(fileset.read(vnode, 0, &mut bytes)?, bytes.len());
        unwritten = unwritten_blocks(fileset, vnode)?;
    } else if status.file_type == FileType::Symlink {
        bytes = fileset.read_link(vnode)?.to_vec();
    }
    let mut xattrs = BTreeMap::new();
    fileset.list_xattrs(vnode, |name| xattrs.insert(name.to_vec(), Vec::new()).is_none())?;
    for (name, value) in &mut xattrs {
        *value = fileset.xattr(vnode, name)?.to_vec();
    }
    let Status { file_type, permissions, uid, flags, .. } = status;
    Ok(File { vnode, file_type, permissions, uid, flags, bytes, xattrs, unwritten })
}

fn unwritten_blocks(fileset: &OpenFileset, vnode: VnodeId) -> Result<Vec<u64>> {
    let (mut unwritten, mut next) = (Vec::new(), 0);
    while let Some(Region { blocks, storage, .. }) = fileset.region_from(vnode, next)? {
        next = blocks.end;
        if storage == Storage::Unwritten {
            unwritten.extend(blocks.start..next.min(BLOCKS_MAX));
        }
    }
    Ok(unwritten)
}
