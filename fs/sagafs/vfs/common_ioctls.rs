// SPDX-License-Identifier: GPL-2.0

//! The ioctls that other filesystems have too.

use super::ioctl::set_text;
use super::store::Store;
use super::Call;
use super::BLOCK;
use crate::core::format::{Label, SEGMENT_BLOCKS};
use crate::core::Trim;
use crate::linux::check_alive;
use crate::linux::compat::EOPNOTSUPP;
use crate::linux::ioctl::uapi;
use kernel::prelude::*;

const SEGMENT_BYTES: u64 = SEGMENT_BLOCKS * BLOCK;

#[inline(never)]
pub(super) fn get_label(store: &Store, call: &Call<'_>) -> Result {
    let mut label = [0; uapi::FSLABEL_MAX];
    set_text(&mut label, &store.aggregate().volume.identity().label)?;
    call.copy_out(call.address(), &label)
}

#[inline(never)]
pub(super) fn set_label(store: &Store, call: &Call<'_>) -> Result {
    call.require_admin()?;
    // The byte more tells a label that is too long from one that just fits.
    let mut label = [0; uapi::FSLABEL_MAX + 1];
    let label = Label::new(call.copy_string(call.address(), &mut label)?)?;
    call.writing(|| Ok(store.aggregate().checkpoints.set_label(label)?))
}

/// The filesets have one log, so all of them stop.
pub(super) fn shut_down(store: &Store, call: &Call<'_>) -> Result {
    call.require_admin()?;
    let mut how = [0; 4];
    call.copy_in(call.address(), &mut how)?;
    let (saves_data, commits) = match u32::from_ne_bytes(how) {
        uapi::FS_SHUTDOWN_FLAGS_DEFAULT => (true, true),
        uapi::FS_SHUTDOWN_FLAGS_LOGFLUSH => (false, true),
        uapi::FS_SHUTDOWN_FLAGS_NOLOGFLUSH => (false, false),
        _ => return Err(EINVAL),
    };
    if store.check_up().is_err() {
        return Ok(());
    }
    if saves_data {
        store.mounts.try_write_back(0..=u64::MAX);
    }
    let committed = if commits { store.aggregate().checkpoints.commit() } else { Ok(()) };
    store.shut_down();
    Ok(committed?)
}

/// Only whole clean segments are discarded, so `minlen` can ask for at most a segment.
pub(super) fn trim(store: &Store, call: &Call<'_>, io: &mut uapi::fstrim_range) -> Result {
    if !store.device().can_discard() {
        return Err(EOPNOTSUPP);
    }
    if io.len < BLOCK || io.start / BLOCK >= store.device().blocks() || io.minlen > SEGMENT_BYTES {
        return Err(EINVAL);
    }
    let mut trim = Trim::new(io.start.div_ceil(BLOCK)..io.start.saturating_add(io.len) / BLOCK);
    // A freeze or a remount waits for one step, and not for the whole disk.
    store
        .aggregate()
        .checkpoints
        .trim(&mut trim, |step| call.writing(|| check_alive().and_then(|()| Ok(step()?))))?;
    io.len = trim.segments.saturating_mul(SEGMENT_BYTES);
    Ok(())
}
