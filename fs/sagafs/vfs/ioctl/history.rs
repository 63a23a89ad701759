// SPDX-License-Identifier: GPL-2.0

//! The ioctls by which any user reaches the read-only clones of the fileset that they are in.

use super::filesets::text;
use super::{check_flags, set_text, Call};
use crate::core::fileset::{Dropped, DroppedBy, DroppedCursor};
use crate::core::format::{FilesetId, FilesetRecord, Key, Role};
use crate::core::{Error as Cause, OpenFileset};
use crate::linux::compat::ESTALE;
use crate::linux::fs::{copy_array, Inode};
use crate::linux::{c as uapi, require};
use crate::vfs::mount::store::Store;
use crate::vfs::mount::{Mount, Past};
use kernel::prelude::*;

/// How many records one call looks at. The call holds the registry's lock meanwhile.
const RECORDS_MAX: usize = 1024;

/// A clone's own clones are not offered: no live file would limit the rights to their files.
fn is_past_of(inode: &Inode, record: &FilesetRecord) -> bool {
    record.role != Role::ReadWrite
        && record.clone_of == inode.mount().public_id
        && !record.settings.offline
        && !inode.mount().is_past()
}

#[inline(never)]
pub(crate) fn clones(inode: &Inode, io: &mut uapi::sagafs_clones) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_CLONES_DAMAGED)?;
    let (first, mut seen, mut named) = (FilesetId(core::mem::take(&mut io.cursor)), 0, Ok(()));
    io.count = 0;
    inode.fileset().aggregate().registry.filesets_from(first, |record| {
        seen += 1;
        let Some(slot) = io.clones.get_mut(io.count as usize).filter(|_| seen <= RECORDS_MAX)
        else {
            io.cursor = record.id.0;
            return Ok(false);
        };
        if is_past_of(inode, record) && (io.flags == 0 || record.damaged || record.cut) {
            (slot.id, slot.created) = (record.id.0, record.created.seconds);
            slot.generation = record.sequence();
            named = set_text(&mut slot.name, &record.name);
            io.count += 1;
        }
        Ok(named.is_ok())
    })?;
    named
}

#[inline(never)]
pub(crate) fn dropped(store: &Store, io: &mut uapi::sagafs_dropped) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_DROPPED_OWN)?;
    let which = if io.flags == 0 { DroppedBy::Changes } else { DroppedBy::Deletion };
    let fileset = OpenFileset::open_id(store.aggregate(), FilesetId(io.fileset))?;
    let [length, items, blocks] = io.cursor;
    let key = io.key.get(..length as usize).and_then(Key::copy_of).ok_or(EINVAL)?;
    let mut cursor = DroppedCursor { key, items, blocks };
    let (found, finished) = fileset.dropped(which, &mut cursor, io.blocks.len())?;
    for (slot, &Dropped { birth, blocks, address, references, total }) in
        io.blocks.iter_mut().zip(found.iter())
    {
        *slot = uapi::sagafs_blocks { birth, count: blocks, address, references, total };
    }
    io.cursor = [cursor.key.len() as u64, cursor.items, cursor.blocks];
    (io.count, io.finished) = (found.len() as u64, finished.into());
    set_text(&mut io.key, &cursor.key)
}

#[inline(never)]
pub(crate) fn open(call: &Call<'_>) -> Result<usize> {
    let request = copy_array::<uapi::sagafs_past>(call.address, 1)?;
    let (request, mount) = (request.first().ok_or(EINVAL)?, call.inode().mount());
    check_flags(request.flags)?;
    let clone =
        open_clone(call.inode(), FilesetId(request.clone)).map_err(|cause| match cause {
            Cause::NoFileset => ESTALE,
            cause => cause.into(),
        })?;
    let (name, here) = (clone.name(), call.file.path());
    let past = Past::Of(here.mount().into());
    let instance = Mount::instance(mount.store.for_new_mount(), clone, &name, past)?;
    super::past::open(here, instance, text(&request.path)?)
}

/// Any user can keep the result for ever, so it does not stop the clone's deletion.
// A record is large, and must not be part of a frame that mounts.
#[inline(never)]
fn open_clone(inode: &Inode, id: FilesetId) -> crate::core::Result<OpenFileset> {
    let clone = OpenFileset::open_id(inode.mount().store.aggregate(), id)?;
    let record = clone.record();
    require(!record.is_deleted() && is_past_of(inode, &record), Cause::NoFileset)?;
    Ok(clone.open_revocable())
}
