// SPDX-License-Identifier: GPL-2.0

//! Copying a tree out of a clone, with its holes, hard links, attributes and ACLs.

use super::present::{Bound, Namesake, Present};
use crate::backend::SagaFile;
use crate::host::{entries, open_beneath};
use crate::text::{name::escape, output};
use anyhow::{bail, Result};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, SeekFrom, Stat};
use rustix::fs::{Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use rustix::process::{geteuid, getrlimit, setrlimit, Resource, Rlimit};
use sagafs_core::format::{AclKind, XATTR_VALUE_MAX};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

/// Each level holds two descriptors, and a third while the present has it too.
const DEPTH_MAX: usize = 400;
/// How much is read at once to verify it.
const VERIFY_BYTES: u64 = 1 << 20;

pub struct Copier {
    /// The directory in which the copy is made.
    top: OwnedFd,
    /// By number, where each file with several names has gone.
    linked: HashMap<u64, Vec<u8>>,
    /// The copy is for its owner alone, whatever the mode of its source.
    is_private: bool,
    /// A file that fsck has cut is copied, with zeros for what it lost.
    takes_cut_files: bool,
    /// What was reported, and passed over.
    pub left_out: u64,
    /// What was reported, and copied though fsck has cut it.
    pub incomplete: u64,
}

impl Copier {
    pub fn new(top: OwnedFd, is_private: bool, takes_cut_files: bool) -> Self {
        Self {
            top,
            is_private,
            takes_cut_files,
            linked: HashMap::new(),
            left_out: 0,
            incomplete: 0,
        }
    }

    fn report_incomplete(&mut self, path: &[Vec<u8>], what: &str) {
        output::warn(format_args!(
            "{}: it is damaged: fsck has cut {what}",
            escape(&path.join(&b'/'))
        ));
        self.incomplete += 1;
    }

    /// Makes a copy of `source` called `name`, which is no more open than `present`. It fails only
    /// if that itself cannot be made.
    pub fn copy(&mut self, source: OwnedFd, present: &Present, name: &[u8]) -> Result<()> {
        // The usual soft limit is too low for the deepest trees.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let top = self.top.try_clone()?;
        self.copy_to(source, (present, &present.top), top.as_fd(), &mut vec![name.to_vec()])
    }

    /// The last of `path` is the name to make in `parent`. Until it has its own rights, nobody else
    /// has any.
    fn copy_to(
        &mut self,
        source: OwnedFd,
        (present, namesake): (&Present, &Namesake),
        parent: BorrowedFd<'_>,
        path: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        let (mut status, name) =
            (fs::fstat(&source)?, &path.last().cloned().unwrap_or_default()[..]);
        let mut bound = present.bound(&source, namesake);
        if self.is_private && path.len() == 1 {
            bound = bound.and(Bound::OWNER_ALONE);
        }
        status.st_mode &= bound.mode;
        if !bound.keeps_owner {
            status.st_uid = geteuid().as_raw();
            status.st_mode &= !Mode::SUID.bits();
        }
        let kind = FileType::from_raw_mode(status.st_mode);
        if let Some(first) = self.linked.get(&status.st_ino) {
            return Ok(fs::linkat(&self.top, &first[..], parent, name, AtFlags::empty())?);
        }
        match kind {
            FileType::Directory => {
                fs::mkdirat(parent, name, Mode::RWXU)?;
                let copy = open_beneath(parent, name, OFlags::DIRECTORY)?;
                drop_inherited_acls(copy.as_fd());
                if SagaFile::is_cut(&source)? {
                    self.report_incomplete(path, "entries out of the directory");
                }
                self.copy_entries(&source, (present, namesake), copy.as_fd(), path)?;
                return dress(source.as_fd(), &status, copy.as_fd(), bound.keeps_acl);
            }
            FileType::RegularFile => {
                match SagaFile::is_cut(&source)? {
                    true if self.takes_cut_files => self.report_incomplete(path, "data out of it"),
                    true => bail!(
                        "it is damaged: fsck has cut data out of it; see `sagafs history` for a \
                         sound version, or add --allow-damaged"
                    ),
                    false => {}
                }
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let copy = File::from(fs::openat(parent, name, flags, Mode::RUSR | Mode::WUSR)?);
                let source = File::from(source);
                // A part must not pass for the whole.
                copy_data(&source, &copy, status.st_size as u64).inspect_err(|_| {
                    let _ = fs::unlinkat(parent, name, AtFlags::empty());
                })?;
                drop_inherited_acls(copy.as_fd());
                dress(source.as_fd(), &status, copy.as_fd(), bound.keeps_acl)?;
            }
            _ => {
                match kind {
                    FileType::Symlink => {
                        fs::symlinkat(fs::readlinkat(&source, "", [])?, parent, name)
                    }
                    _ => fs::mknodat(
                        parent,
                        name,
                        kind,
                        Mode::from_raw_mode(status.st_mode & 0o777),
                        status.st_rdev,
                    ),
                }?;
                let (uid, gid) = (Uid::from_raw(status.st_uid), Gid::from_raw(status.st_gid));
                let _ = fs::chownat(parent, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW);
                fs::utimensat(parent, name, &times(&status), AtFlags::SYMLINK_NOFOLLOW)?;
            }
        }
        if status.st_nlink > 1 {
            self.linked.insert(status.st_ino, path.join(&b'/'));
        }
        Ok(())
    }

    fn copy_entries(
        &mut self,
        source: &OwnedFd,
        (present, namesake): (&Present, &Namesake),
        copy: BorrowedFd<'_>,
        path: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        for entry in entries(source)? {
            let is_plain = entry.kind.is_dir() || entry.kind.is_file();
            let flags = if is_plain { OFlags::RDONLY } else { OFlags::PATH | OFlags::NOFOLLOW };
            path.push(entry.name.clone());
            let mut copy_one = || match open_beneath(source, &entry.name, flags) {
                Err(Errno::XDEV) => {
                    bail!("it is a mount point, and what is mounted there has its own history")
                }
                _ if path.len() > DEPTH_MAX => {
                    bail!("it lies over {DEPTH_MAX} deep; recover it by itself")
                }
                opened => {
                    self.copy_to(opened?, (present, &namesake.child(&entry.name)), copy, path)
                }
            };
            if let Err(error) = copy_one() {
                output::warn(format_args!("{}: {error:#}", escape(&path.join(&b'/'))));
                self.left_out += 1;
            }
            path.pop();
        }
        Ok(())
    }
}

/// Reads `bytes`, so that the module checks them against their checksums. Sharing does not.
fn verify(source: &File, bytes: Range<u64>) -> Result<()> {
    let mut buffer = vec![0; VERIFY_BYTES.min(bytes.end - bytes.start) as usize];
    let mut offset = bytes.start;
    while offset < bytes.end {
        let wanted = buffer.len().min((bytes.end - offset) as usize);
        offset += match source.read_at(&mut buffer[..wanted], offset) {
            Ok(0) => bail!("it ends before its size"),
            Ok(read) => read as u64,
            Err(error) if Errno::from_io_error(&error).is_some_and(super::is_damage) => {
                // A buffered read fails in the same way once the clone is deleted.
                if SagaFile::is_cut(source) == Err(Errno::STALE) {
                    bail!("its clone was deleted meanwhile");
                }
                bail!(
                    "it is damaged from byte {offset} on; see `sagafs history` for other versions"
                )
            }
            Err(error) => return Err(error.into()),
        };
    }
    Ok(())
}

/// `io::copy` asks for copy_file_range, which shares the blocks within an aggregate.
fn copy_data(source: &File, mut copy: &File, size: u64) -> Result<()> {
    let mut end = 0;
    loop {
        let start = match fs::seek(source, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return Ok(copy.set_len(size)?),
            start => start?,
        };
        end = fs::seek(source, SeekFrom::Hole(start))?;
        verify(source, start..end)?;
        for file in [source, copy] {
            fs::seek(file, SeekFrom::Start(start))?;
        }
        if io::copy(&mut source.take(end - start), &mut copy)? < end - start {
            bail!("it ends before its size");
        }
    }
}

/// What the new parent passes on could let in someone whom the original kept out.
fn drop_inherited_acls(copy: BorrowedFd<'_>) {
    let posix = [c"system.posix_acl_access", c"system.posix_acl_default"];
    for name in AclKind::ALL.map(AclKind::xattr).into_iter().chain(posix) {
        // Mostly there is none.
        let _ = fs::fremovexattr(copy, name);
    }
}

fn times(status: &Stat) -> Timestamps {
    let time = |tv_sec, nanoseconds| Timespec { tv_sec, tv_nsec: nanoseconds as _ };
    Timestamps {
        last_access: time(status.st_atime, status.st_atime_nsec),
        last_modification: time(status.st_mtime, status.st_mtime_nsec),
    }
}

/// Gives a copy what its source has besides its content, as far as the caller may.
fn dress(
    source: BorrowedFd<'_>,
    status: &Stat,
    copy: BorrowedFd<'_>,
    keeps_acl: bool,
) -> Result<()> {
    let mut mode = Mode::from_raw_mode(status.st_mode);
    // It must not run as someone whom it did not belong to, nor let in another group.
    if fs::fchown(copy, Some(Uid::from_raw(status.st_uid)), None).is_err() {
        mode -= Mode::SUID;
    }
    let has_group = fs::fchown(copy, None, Some(Gid::from_raw(status.st_gid))).is_ok();
    if !has_group {
        // The members of its own group become others.
        let common = status.st_mode & (status.st_mode >> 3) & 0o7;
        mode -= Mode::SGID | Mode::from_raw_mode((0o7 & !common) * 0o11);
    }
    let (mut names, mut value) = (vec![0; XATTR_VALUE_MAX], vec![0; XATTR_VALUE_MAX]);
    let length = fs::flistxattr(source, &mut names[..])?;
    let is_own = |name: &&[u8]| !name.is_empty() && !crate::mkfs::acls::is_acl(name);
    let names = names[..length].split(|&byte| byte == 0).filter(is_own);
    // The DFS ACLs are listed only where POSIX cannot express them. They come last, as they set the mode.
    let kinds = AclKind::ALL.into_iter().filter(|&kind| keeps_acl || kind != AclKind::Object);
    for name in names.chain(kinds.map(|kind| kind.xattr().to_bytes())) {
        let length = match fs::fgetxattr(source, name, &mut value[..]) {
            Err(Errno::NODATA) => continue,
            length => length?,
        };
        match fs::fsetxattr(copy, name, &value[..length], XattrFlags::empty()) {
            // Without the ACL, the mode could give more than the ACL did.
            Err(_) if AclKind::of_xattr(name).is_some() => mode -= Mode::RWXG | Mode::RWXO,
            Ok(()) if !has_group && AclKind::of_xattr(name) == Some(AclKind::Object) => {
                mode -= Mode::RWXG | Mode::RWXO
            }
            Err(Errno::PERM | Errno::ACCESS | Errno::NOTSUP) if !name.starts_with(b"user.") => {}
            set => set?,
        }
    }
    fs::fchmod(copy, mode)?;
    Ok(fs::futimens(copy, &times(status))?)
}
