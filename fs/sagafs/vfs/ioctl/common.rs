// SPDX-License-Identifier: GPL-2.0

//! The ioctls that other filesystems have too.

use super::call::user;
use super::{set_text, Call};
use crate::core::format::{Label, SEGMENT_BLOCKS};
use crate::core::Trim;
use crate::linux::compat::EOPNOTSUPP;
use crate::linux::task::check_alive;
use crate::linux::{c as uapi, require};
use crate::vfs::inode::caller::require_admin;
use crate::vfs::mount::store::Store;
use crate::vfs::BLOCK;
use kernel::prelude::*;

const SEGMENT_BYTES: u64 = SEGMENT_BLOCKS * BLOCK;

#[inline(never)]
pub(crate) fn get_label(store: &Store, call: &Call<'_>) -> Result {
    let mut label = [0; uapi::FSLABEL_MAX];
    set_text(&mut label, &store.aggregate().volume.identity().label)?;
    user(call.address, label.len()).writer().write_slice(&label)
}

#[inline(never)]
pub(crate) fn set_label(store: &Store, call: &Call<'_>) -> Result {
    require_admin()?;
    // The byte more tells a label that is too long from one that just fits.
    let mut label = [0; uapi::FSLABEL_MAX + 1];
    let label = Label::new(
        user(call.address, label.len()).reader().strcpy_into_buf(&mut label)?.to_bytes(),
    )?;
    call.file.writing(|| Ok(store.aggregate().checkpoints.set_label(label)?))
}

/// The filesets have one log, so all of them stop.
pub(crate) fn shut_down(store: &Store, call: &Call<'_>) -> Result {
    require_admin()?;
    let (saves_data, commits) = match user(call.address, size_of::<u32>()).reader().read::<u32>()? {
        uapi::FS_SHUTDOWN_FLAGS_DEFAULT => (true, true),
        uapi::FS_SHUTDOWN_FLAGS_LOGFLUSH => (false, true),
        uapi::FS_SHUTDOWN_FLAGS_NOLOGFLUSH => (false, false),
        _ => return Err(EINVAL),
    };
    if store.check_running().is_err() {
        return Ok(());
    }
    if saves_data {
        store.try_write_back(0..=u64::MAX);
    }
    let committed = if commits { store.aggregate().checkpoints.commit() } else { Ok(()) };
    store.shut_down();
    Ok(committed?)
}

/// Only whole clean segments are discarded, so `minlen` can ask for at most a segment.
pub(crate) fn trim(store: &Store, call: &Call<'_>, io: &mut uapi::fstrim_range) -> Result {
    require(store.aggregate().volume.can_discard(), EOPNOTSUPP)?;
    let is_inside = io.start / BLOCK < store.device().blocks();
    require(is_inside && io.len >= BLOCK && io.minlen <= SEGMENT_BYTES, EINVAL)?;
    let mut trim = Trim::new(io.start.div_ceil(BLOCK)..io.start.saturating_add(io.len) / BLOCK);
    let checkpoints = &store.aggregate().checkpoints;
    // A freeze or a remount waits for one step, and not for the whole disk.
    checkpoints
        .trim(&mut trim, |step| call.file.writing(|| check_alive().and_then(|()| Ok(step()?))))?;
    io.len = trim.segments.saturating_mul(SEGMENT_BYTES);
    Ok(())
}
