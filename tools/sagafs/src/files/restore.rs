//! Gives an extracted file its owner, extended attributes, ACLs, mode and times.

use super::acls::{restore_initial_acls, restore_object_acl};
use super::{File, Reader};
use crate::host::Cursor;
use crate::text::{name::escape, output};
use anyhow::{Context, Result};
use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{self, Errno};
use sagafs_core::format::{FileType, Status, Timestamp};
use std::os::fd::BorrowedFd;
use std::sync::Once;

/// A file that was just created.
pub enum Subject<'a> {
    Open(BorrowedFd<'a>),
    /// A symbolic link or a special file, which cannot be opened.
    Named(&'a Cursor, &'a [u8]),
}

/// The order matters: a new owner clears set-id bits and capabilities, and the mode may forbid
/// setting attributes.
pub fn restore(reader: &Reader, file: &File, subject: &Subject<'_>) -> Result<()> {
    let Status { uid, gid, mut permissions, .. } = file.status;
    // A set-id bit must not come to stand for whoever ran the extraction.
    if uid == u32::MAX || subject.chown(Some(Uid::from_raw(uid)), None).is_err() {
        permissions &= !0o4000;
    }
    if gid == u32::MAX || subject.chown(None, Some(Gid::from_raw(gid))).is_err() {
        permissions &= !0o2000;
    }
    let xattrs = restore_xattrs(reader, file, subject);
    let mut acls = Ok(());
    if file.status.file_type != FileType::Symlink {
        let initial =
            restore_initial_acls(reader, file, subject).context("its initial ACLs are lost");
        let allowed = restore_object_acl(reader, file, subject);
        permissions &= allowed.as_ref().unwrap_or(&0o700) | !0o777;
        acls = allowed.context("its ACL is lost, so only its owner has access").and(initial);
        subject.chmod(Mode::from_raw_mode(permissions.into())).context("cannot set the mode")?;
    }
    let spec =
        |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
    let times = Timestamps {
        last_access: spec(file.status.atime),
        last_modification: spec(file.status.mtime),
    };
    subject.set_times(&times).context("cannot set the times")?;
    acls.and(xattrs)
}

/// Sets all that it can, and returns the first error.
fn restore_xattrs(reader: &Reader, file: &File, subject: &Subject<'_>) -> Result<()> {
    static WARNED: Once = Once::new();
    let mut outcome = Ok(());
    for (name, value) in reader.xattrs(file.vnode).context("its attributes are lost")? {
        match subject.set_xattr(&name, &value) {
            Err(Errno::PERM) if !name.starts_with(b"user.") => WARNED.call_once(|| {
                output::warn(format_args!(
                    "leaving out attributes that need root, such as {}",
                    escape(&name)
                ));
            }),
            set => {
                outcome = outcome.and(set.with_context(|| format!("cannot set {}", escape(&name))))
            }
        }
    }
    outcome
}

impl Subject<'_> {
    fn chown(&self, uid: Option<Uid>, gid: Option<Gid>) -> io::Result<()> {
        match *self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(at, name) => {
                fs::chownat(at.dir(), name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn chmod(&self, mode: Mode) -> io::Result<()> {
        match *self {
            Self::Open(file) => fs::fchmod(file, mode),
            Self::Named(at, name) => fs::chmodat(at.dir(), name, mode, AtFlags::empty()),
        }
    }

    pub fn set_xattr(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        match *self {
            Self::Open(file) => fs::fsetxattr(file, key, value, XattrFlags::empty()),
            Self::Named(at, name) => {
                fs::lsetxattr(at.proc_path(name), key, value, XattrFlags::empty())
            }
        }
    }

    fn set_times(&self, times: &Timestamps) -> io::Result<()> {
        match *self {
            Self::Open(file) => fs::futimens(file, times),
            Self::Named(at, name) => {
                fs::utimensat(at.dir(), name, times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }
}
