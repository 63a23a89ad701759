//! Paths, directories and data of one fileset.

use crate::disk::SEGMENT_BYTES;
use anyhow::{bail, ensure, Result};
use sagafs_core::acl::{Acl, Cell};
use sagafs_core::format::TOKEN_XATTR_PREFIX;
use sagafs_core::format::{AclKind, Entry, FileType, Status, VnodeId, BLOCK_BYTES};
use sagafs_core::{Error, Mapping, OpenFileset};
use std::ops::Range;

/// Linux's limit on the symbolic links in one path.
const LINKS_MAX: usize = 40;

/// A vnode of any type.
#[derive(Clone, Copy)]
pub struct File {
    pub vnode: VnodeId,
    pub status: Status,
}

/// Which symbolic links in a path are followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follow {
    All,
    NotLast,
}

/// What a range of a file holds.
pub enum Piece<'a> {
    Data(&'a [u8]),
    Hole,
    Lost(Error),
}

pub struct Reader {
    fileset: OpenFileset,
    may_be_stale: bool,
}

impl Reader {
    pub(super) fn new(fileset: OpenFileset) -> Self {
        let may_be_stale = fileset.record().damaged || fileset.aggregate().is_journal_damaged();
        Self { fileset, may_be_stale }
    }

    /// Whether synced changes may have been lost before it was opened.
    pub(super) fn may_be_stale(&self) -> bool {
        self.may_be_stale
    }

    /// The file that `entry` names.
    pub fn file(&self, entry: &Entry) -> Result<File> {
        let status = self.fileset.status(entry.vnode)?;
        let agrees = status.file_type == entry.file_type && status.links > 0;
        ensure!(agrees, Error::Corrupt("a directory entry disagrees with its vnode"));
        Ok(File { vnode: entry.vnode, status })
    }

    /// Finds `path`, as if the fileset were the root of everything.
    pub fn resolve(&self, path: &[u8], follow: Follow) -> Result<File> {
        let reversed =
            |path: &[u8]| path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec).collect::<Vec<_>>();
        let root = File { vnode: VnodeId::ROOT, status: self.fileset.status(VnodeId::ROOT)? };
        let (mut here, mut above) = (root, Vec::new());
        let (mut names, mut links) = (reversed(path), 0);
        while let Some(name) = names.pop() {
            ensure!(here.status.is_directory(), Error::NotDirectory);
            match &name[..] {
                b"" | b"." => continue,
                b".." => {
                    here = above.pop().unwrap_or(root);
                    continue;
                }
                _ => {}
            }
            let file =
                self.file(&self.fileset.lookup(here.vnode, &name)?.ok_or(Error::NotFound)?)?;
            let followed = follow == Follow::All || !names.is_empty();
            match if followed { self.target(&file)? } else { None } {
                None => above.push(std::mem::replace(&mut here, file)),
                Some(_) if links == LINKS_MAX => bail!("too many levels of symbolic links"),
                Some(target) => {
                    links += 1;
                    if target.starts_with(b"/") {
                        (here, above) = (root, Vec::new());
                    }
                    names.extend(reversed(&target));
                }
            }
        }
        Ok(here)
    }

    /// The target of `file`, if it is a symbolic link.
    pub fn target(&self, file: &File) -> Result<Option<Vec<u8>>> {
        match file.status.file_type {
            FileType::Symlink => Ok(Some(self.fileset.read_link(file.vnode)?.to_vec())),
            _ => Ok(None),
        }
    }

    /// The entries that could be read, in the order of their names, and whether that is all.
    pub fn entries(&self, dir: VnodeId) -> (Vec<(Vec<u8>, Entry)>, Result<()>) {
        let mut entries = Vec::new();
        let complete = self.fileset.read_dir(dir, 0, |name, entry| {
            entries.push((name.to_vec(), entry));
            true
        });
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        (
            entries,
            complete.map_err(|error| anyhow::Error::new(error).context("entries are missing")),
        )
    }

    pub fn local_cell(&self) -> Cell {
        self.fileset.local_cell()
    }

    pub fn acl(&self, vnode: VnodeId, kind: AclKind) -> Result<Option<Acl>> {
        Ok(self.fileset.acl(vnode, kind)?)
    }

    /// The names and values of a vnode's extended attributes, other than its ACLs and tokens.
    pub fn xattrs(&self, vnode: VnodeId) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut names = Vec::new();
        self.fileset.list_xattrs(vnode, |name| {
            let is_special =
                AclKind::of_xattr(name).is_some() || name.starts_with(TOKEN_XATTR_PREFIX);
            names.extend((!is_special).then(|| name.to_vec()));
            true
        })?;
        let with_value = |name: Vec<u8>| {
            let value = self.fileset.xattr(vnode, &name)?.to_vec();
            Ok((name, value))
        };
        names.into_iter().map(with_value).collect()
    }

    /// Visits all of a regular file in order. A hole is one piece, however long.
    pub fn read(
        &self,
        file: &File,
        mut visit: impl FnMut(Range<u64>, Piece<'_>) -> Result<()>,
    ) -> Result<()> {
        let (size, blocks) = (file.status.size, file.status.size.div_ceil(BLOCK_BYTES));
        let mut buffer = vec![0; size.min(SEGMENT_BYTES) as usize];
        let (mut block, mut stride) = (0, 1);
        // Before this block, one is read at a time, because a longer read failed.
        let mut suspect_end = 0;
        while block < blocks {
            let most = if block < suspect_end { 1 } else { blocks - block };
            let mapping = self.fileset.map(file.vnode, block, most);
            let count = match &mapping {
                Ok(Mapping::Hole { blocks }) => *blocks,
                Ok(Mapping::Stored(stored)) => stored.blocks(),
                Ok(Mapping::Bytes(_)) => 1,
                // Nothing says how much a lost node covered. Doubling gets past even an exabyte.
                Err(_) => stride.min(most),
            };
            stride = if mapping.is_err() { count * 2 } else { 1 };
            let range = block * BLOCK_BYTES..size.min((block + count) * BLOCK_BYTES);
            let piece = match mapping {
                Ok(Mapping::Hole { .. }) => Piece::Hole,
                Err(error) => Piece::Lost(error),
                Ok(_) => {
                    let bytes = &mut buffer[..(range.end - range.start) as usize];
                    match self.fileset.read(file.vnode, range.start, bytes) {
                        Ok(_) => Piece::Data(bytes),
                        Err(error) if count == 1 => Piece::Lost(error),
                        Err(_) => {
                            suspect_end = block + count;
                            continue;
                        }
                    }
                }
            };
            visit(range, piece)?;
            block += count;
        }
        Ok(())
    }
}
