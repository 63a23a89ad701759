// SPDX-License-Identifier: GPL-2.0

//! The ioctls by which any user reaches the read-only clones of the fileset that they are in.

use super::filesets::text;
use super::ioctl::{check_flags, set_text};
use super::mount::Mount;
use super::store::Store;
use super::{Call, Inode};
use crate::core::fileset::{Dropped, DroppedCursor};
use crate::core::format::{FilesetId, FilesetRecord, Role};
use crate::core::{Error as Cause, OpenFileset};
use crate::linux::compat::ESTALE;
use crate::linux::ioctl::uapi;
use kernel::prelude::*;

/// How many records one call looks at. It holds the registry's lock meanwhile.
const RECORDS_MAX: usize = 1024;

fn is_past_of(mount: &Mount, record: &FilesetRecord) -> bool {
    record.role != Role::ReadWrite && record.clone_of == mount.public_id && !record.settings.offline
}

#[inline(never)]
pub(super) fn clones(inode: &Inode, io: &mut uapi::sagafs_clones) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_CLONES_DAMAGED)?;
    let (first, mut seen, mut named) = (FilesetId(core::mem::take(&mut io.cursor)), 0, Ok(()));
    io.count = 0;
    inode.fileset().aggregate().filesets_from(first, |record| {
        seen += 1;
        let Some(slot) = io.clones.get_mut(io.count as usize).filter(|_| seen <= RECORDS_MAX)
        else {
            io.cursor = record.id.0;
            return Ok(false);
        };
        if is_past_of(inode.mount(), record) && (io.flags == 0 || record.damaged || record.cut) {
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
pub(super) fn dropped(store: &Store, io: &mut uapi::sagafs_dropped) -> Result {
    check_flags(io.flags)?;
    let fileset = OpenFileset::open_id(store.aggregate(), FilesetId(io.fileset))?;
    let mut cursor = DroppedCursor(io.cursor);
    let (found, finished) = fileset.dropped(&mut cursor, io.blocks.len())?;
    for (slot, &Dropped { birth, blocks, address, references, total }) in
        io.blocks.iter_mut().zip(found.iter())
    {
        *slot = uapi::sagafs_blocks { birth, count: blocks, address, references, total };
    }
    (io.cursor, io.count, io.finished) = (cursor.0, found.len() as u64, finished.into());
    Ok(())
}

#[inline(never)]
pub(super) fn open(call: &Call<'_>) -> Result<usize> {
    let request = call.copy_array::<uapi::sagafs_past>(call.address(), 1)?;
    let (request, mount) = (request.first().ok_or(EINVAL)?, call.inode().mount());
    check_flags(request.flags)?;
    let clone = open_clone(mount, FilesetId(request.clone)).map_err(|cause| match cause {
        Cause::NoFileset | Cause::Offline => ESTALE,
        cause => cause.into(),
    })?;
    let name = clone.name();
    call.open_past(Mount::instance(clone, &name, mount.store.another())?, text(&request.path)?)
}

// A record is large, and must not be part of a frame that mounts.
#[inline(never)]
fn open_clone(mount: &Mount, id: FilesetId) -> crate::core::Result<OpenFileset> {
    let aggregate = mount.store.aggregate();
    let record = OpenFileset::open_id(aggregate, id)?.record();
    if record.is_deleted() || !is_past_of(mount, &record) {
        return Err(Cause::NoFileset);
    }
    let clone = OpenFileset::open(aggregate, &record.name)?;
    (clone.id() == id).then_some(clone).ok_or(Cause::NoFileset)
}
