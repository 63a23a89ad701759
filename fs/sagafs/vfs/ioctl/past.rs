// SPDX-License-Identifier: GPL-2.0

//! Opening a file as it is in a clone, for a caller who may not mount that.
//!
//! The clone gets a mount that is attached nowhere, and the VFS walks the whole path in it with the
//! caller's rights. What it finds becomes the root of a second mount, so that the descriptor leads
//! to nothing above, which a chroot or a bind mount may hide.
//!
//! These mounts have a superblock that no other mount of the clone shares. It knows the mount of
//! the present, whose rights each check asks about too.

use crate::core::format::FileType;
use crate::core::sys;
use crate::linux::mount::{Instance, NewMount, Path};
use crate::linux::{c, require};
use crate::vfs::inode::caller::require_admin;
use kernel::fs::file::FileDescriptorReservation;
use kernel::prelude::*;

/// Opens what `path` leads to from the place of the directory `here` in `clone`, and returns a
/// descriptor.
pub(super) fn open(here: Path<'_>, clone: KBox<Instance>, path: &[u8]) -> Result<usize> {
    require(here.dentry().inode().is_some_and(|it| it.is_directory()), ENOTDIR)?;
    let mut names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    check_uncovered(here, names.next().unwrap_or(b"."))?;
    require(!here.dentry().is_unlinked(), ENOENT)?;
    let (mut whole, idmap) = (here.dentry().path()?, here.mount().idmap());
    let separator = if path.is_empty() { "" } else { "/" };
    let parts = [separator.as_bytes(), path, b"\0"];
    parts.iter().try_for_each(|part| whole.extend_from_slice(part))?;
    let whole = CStr::from_bytes_with_nul(&whole).map_err(|_| EINVAL)?;
    here.mount().super_block().wait_for_thaw()?;

    let top = NewMount::of(clone, here.dentry(), true)?.restrict(idmap);
    let found = top.root().walk(whole, 0)?;
    let own = NewMount::bind(top.at(&found)?)?.restrict(idmap);
    let is_plain = found.inode().is_some_and(|it| it.is(FileType::Regular) || it.is_directory());
    let file = own.open(if is_plain { c::O_LARGEFILE } else { c::O_PATH | c::O_NOFOLLOW })?;
    let descriptor = FileDescriptorReservation::get_unused_fd_flags(c::O_CLOEXEC)?;
    let number = descriptor.reserved_fd();
    descriptor.fd_install(file);
    Ok(number as usize)
}

/// What a mount hides now, a clone must not show.
fn check_uncovered(here: Path<'_>, name: &[u8]) -> Result {
    let mut text = sys::Vec::new();
    text.extend_from_slice(name).and_then(|()| text.push(0))?;
    let found = here.walk(CStr::from_bytes_with_nul(&text).map_err(|_| EINVAL)?, 0);
    match found.and_then(|found| Ok(here.mount().at(&found)?.has_submounts())) {
        Ok(false) | Err(ENOENT) => Ok(()),
        Ok(true) | Err(EXDEV) => require_admin().map_err(|_| EXDEV),
        Err(error) => Err(error),
    }
}
