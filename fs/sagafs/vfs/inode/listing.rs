// SPDX-License-Identifier: GPL-2.0

//! Listing a directory.
//!
//! The core visits entries under its locks, where user memory must not be touched, so they pass
//! through a buffer. A listing stops at the offset that was next when it began: a renamed entry
//! gets a new offset, and renames could else keep it going for ever.

use crate::core::format::{Entry, FIRST_ENTRY_OFFSET};
use crate::core::sys::Vec;
use crate::linux::fs::{Inode, Listing};
use crate::linux::{c as uapi, require};
use crate::vfs::ioctl::{check_flags, Call};
use kernel::prelude::{Result, EINVAL, ENOMEM, ENOTDIR};

// The VFS gives the offsets 0 and 1 to `.` and `..`.
const _: () = assert!(FIRST_ENTRY_OFFSET == 2);

/// Entries per visit. More would be wasted when the caller's buffer fills.
const BATCH: usize = 128;

pub(crate) fn list(directory: &Inode, listing: &mut Listing<'_>) -> Result {
    let fileset = directory.fileset();
    if *listing.private == 0 {
        *listing.private = fileset.status(directory.id())?.next_offset;
    }
    let end = *listing.private;
    let (mut names, mut entries) = (Vec::new(), Vec::<(usize, Entry)>::new());
    while listing.offset() < end {
        names.clear();
        entries.clear();
        let mut kept = Ok(());
        fileset.read_dir(directory.id(), listing.offset(), |name, entry| {
            if entry.offset >= end {
                return false;
            }
            kept = names.extend_from_slice(name).and_then(|()| entries.push((name.len(), entry)));
            kept.is_ok() && entries.len() < BATCH
        })?;
        kept.map_err(|_| ENOMEM)?;

        let mut rest = &names[..];
        for &(len, entry) in entries.iter() {
            let name;
            (name, rest) = rest.split_at(len);
            if !listing.emit(name, entry.offset, entry.vnode.0, entry.file_type as u32)? {
                return Ok(());
            }
        }
        if entries.len() < BATCH {
            break;
        }
    }
    Ok(())
}

/// Lists by name. As for getdents, the right to do so was checked when the directory was opened.
#[inline(never)]
pub(crate) fn names(call: &Call<'_>, io: &mut uapi::sagafs_names) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_NAMES_REVERSE)?;
    let directory = call.inode();
    require(directory.is_directory(), ENOTDIR)?;
    call.file.check_readable()?;
    let low = io.low.get(..io.low_length as usize).ok_or(EINVAL)?;
    let high =
        Some(io.high.get(..io.high_length as usize).ok_or(EINVAL)?).filter(|it| !it.is_empty());
    io.count = 0;
    let mut room = &mut io.names[..];
    Ok(directory.fileset().names(directory.id(), (low, high), io.flags != 0, |name, entry| {
        if io.count == io.limit || room.len() < name.len() + 2 {
            return false;
        }
        let record;
        (record, room) = core::mem::take(&mut room).split_at_mut(name.len() + 2);
        (record[0], record[name.len() + 1]) = (entry.file_type as u8, 0);
        record[1..=name.len()].copy_from_slice(name);
        io.count += 1;
        io.count < io.limit
    })?)
}
