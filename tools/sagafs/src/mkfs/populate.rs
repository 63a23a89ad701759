//! Copying a tree into a new aggregate.

use super::acls;
use super::source::{self, Step, Subject};
use crate::disk::SEGMENT_BYTES;
use crate::flags;
use crate::host::{Cursor, Identity};
use crate::text::{name::escape, output};
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use rustix::fs::{self, Stat};
use sagafs_core::format::{DeviceNumber, FileType, Timestamp, VnodeId, ROOT_FILESET};
use sagafs_core::sys::{now, Shared};
use sagafs_core::{Aggregate, Attributes, NewVnode, OpenFileset, Owner, XattrMode};
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Attributes outside these, ACLs apart, belong to the filesystem that they are on.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// Copies `top` to the root of the fileset "root", but for the file `image`, and closes the log.
pub fn copy(
    aggregate: &Shared<Aggregate>,
    top: &Path,
    image: Identity,
    progress: &ProgressBar,
) -> Result<()> {
    aggregate.start_writing()?;
    let mut copier = Copier {
        fileset: OpenFileset::open(aggregate, ROOT_FILESET)?,
        dirs: vec![VnodeId::ROOT],
        linked: HashMap::new(),
        left_out: HashSet::new(),
        buffer: vec![0; SEGMENT_BYTES as usize],
        progress,
    };
    source::walk(top, image, |cursor, step| match step {
        Step::Entry(name, stat) => copier.add(cursor, name, stat),
        Step::Leave(stat) => {
            let dir = copier.dirs.pop().expect("each directory is left once");
            copier.finish(dir, stat, &Subject::Open(cursor.dir()), || cursor.show(b""))
        }
        Step::Image(name) => {
            output::warn(format_args!("leaving out {}, the image itself", cursor.show(name)));
            Ok(())
        }
    })?;
    Ok(aggregate.stop_writing()?)
}

struct Copier<'a> {
    fileset: OpenFileset,
    /// The directories from the root to the one being filled.
    dirs: Vec<VnodeId>,
    /// The copies of files that have more than one name.
    linked: HashMap<Identity, VnodeId>,
    /// The attributes that were warned of.
    left_out: HashSet<Vec<u8>>,
    buffer: Vec<u8>,
    progress: &'a ProgressBar,
}

impl Copier<'_> {
    fn add(&mut self, cursor: &Cursor, name: &[u8], stat: &Stat) -> Result<()> {
        let dir = *self.dirs.last().expect("the root is left last");
        if let Some(&vnode) = self.linked.get(&Identity::of(stat)) {
            return Ok(self.fileset.link(dir, name, vnode, times(stat)[2])?);
        }
        let file_type = FileType::from_code((stat.st_mode >> 12) as u8)?;
        let target = match file_type {
            FileType::Symlink => fs::readlinkat(cursor.dir(), name, Vec::new())?.into_bytes(),
            _ => Vec::new(),
        };
        let device = match file_type.is_device() {
            true => DeviceNumber { major: fs::major(stat.st_rdev), minor: fs::minor(stat.st_rdev) },
            false => DeviceNumber::default(),
        };
        let new = NewVnode { file_type, owner: owner(stat), device, target: &target };
        let (vnode, _) = self.fileset.create(dir, name, &new, now())?;
        if file_type == FileType::Directory {
            self.dirs.push(vnode);
            return Ok(());
        }
        if stat.st_nlink > 1 {
            self.linked.insert(Identity::of(stat), vnode);
        }
        let path = || cursor.show(name);
        if file_type != FileType::Regular {
            return self.finish(vnode, stat, &Subject::Path(cursor.proc_path(name)), path);
        }
        let file = File::from(cursor.open(name)?);
        self.copy_data(&file, vnode, stat.st_size as u64)?;
        self.finish(vnode, stat, &Subject::Open(file.as_fd()), path)
    }

    fn copy_data(&mut self, file: &File, vnode: VnodeId, size: u64) -> Result<()> {
        let mut done = 0;
        while let Some(data) = source::next_data(file.as_fd(), done..size)? {
            for offset in data.clone().step_by(SEGMENT_BYTES as usize) {
                let chunk = &mut self.buffer[..(data.end - offset).min(SEGMENT_BYTES) as usize];
                file.read_exact_at(chunk, offset).context("it shrank, or cannot be read")?;
                self.fileset.write(vnode, offset, chunk)?;
                self.progress.inc(chunk.len() as u64);
            }
            done = data.end;
        }
        if done < size {
            let attributes = Attributes { size: Some(size), ..Attributes::default() };
            self.fileset.set_attributes(vnode, &attributes)?;
        }
        Ok(())
    }

    /// Copies ACLs and attributes, and then the status, whose mode and times they would change.
    fn finish(
        &mut self,
        vnode: VnodeId,
        stat: &Stat,
        subject: &Subject<'_>,
        path: impl Fn() -> String,
    ) -> Result<()> {
        let Owner { uid, gid, permissions } = owner(stat);
        let xattrs = source::xattrs(subject).context("cannot read its attributes")?;
        let mode = (permissions, source::type_of(stat).is_dir());
        let permissions = acls::copy(&self.fileset, vnode, &xattrs, mode, &path)?;
        for (name, value) in xattrs.into_iter().filter(|(name, _)| !acls::is_acl(name)) {
            if NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
                self.fileset.set_xattr(vnode, &name, Some(&value), XattrMode::Any, now())?;
                continue;
            }
            if self.left_out.insert(name.clone()) {
                let (name, path) = (escape(&name), path());
                output::warn(format_args!(
                    "leaving out the attribute {name}, first seen on {path}"
                ));
            }
        }
        let flags = match subject {
            Subject::Open(file) => Some(flags::of(*file).context("cannot read its flags")?),
            Subject::Path(_) => None,
        };
        let [atime, mtime, ctime] = times(stat).map(Some);
        let (permissions, uid, gid) = (Some(permissions), Some(uid), Some(gid));
        let attributes =
            Attributes { permissions, uid, gid, size: None, atime, mtime, ctime, flags };
        Ok(self.fileset.set_attributes(vnode, &attributes)?)
    }
}

fn owner(stat: &Stat) -> Owner {
    Owner { uid: stat.st_uid, gid: stat.st_gid, permissions: (stat.st_mode & 0o7777) as u16 }
}

/// Access, modification and change.
fn times(stat: &Stat) -> [Timestamp; 3] {
    let seconds = [stat.st_atime, stat.st_mtime, stat.st_ctime];
    let nanoseconds = [stat.st_atime_nsec, stat.st_mtime_nsec, stat.st_ctime_nsec];
    [0, 1, 2].map(|at| Timestamp { seconds: seconds[at], nanoseconds: nanoseconds[at] as u32 })
}
