// SPDX-License-Identifier: GPL-2.0

//! The ioctls by which any user reaches the read-only clones of the fileset that they are in.

use super::filesets::text;
use super::ioctl::{check_flags, set_text};
use super::mount::Mount;
use super::{Call, Inode};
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
    check_flags(io.flags)?;
    let (first, mut seen, mut named) = (FilesetId(core::mem::take(&mut io.cursor)), 0, Ok(()));
    io.count = 0;
    inode.fileset().aggregate().filesets_from(first, |record| {
        seen += 1;
        let Some(slot) = io.clones.get_mut(io.count as usize).filter(|_| seen <= RECORDS_MAX)
        else {
            io.cursor = record.id.0;
            return Ok(false);
        };
        if is_past_of(inode.mount(), record) {
            (slot.id, slot.created) = (record.id.0, record.created.seconds);
            slot.generation = record.frozen.0;
            named = set_text(&mut slot.name, &record.name);
            io.count += 1;
        }
        Ok(named.is_ok())
    })?;
    named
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
