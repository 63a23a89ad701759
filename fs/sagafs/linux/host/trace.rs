// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of `include/trace/events/sagafs.h`.

use super::Device;
use crate::core::sys::Trace;
use crate::linux::c;

/// Fires the tracepoint for `event`, if it is on.
#[inline]
pub fn trace(device: &Device, event: Trace) {
    let bdev = device.as_raw();
    // SAFETY: The device is open, and the other arguments are plain numbers.
    unsafe {
        match event {
            Trace::Commit { bytes, records, has_barrier } => {
                c::trace_sagafs_commit(bdev, bytes, records, has_barrier)
            }
            Trace::Checkpoint { step, dirty_bytes } => {
                c::trace_sagafs_checkpoint(bdev, step as u8, dirty_bytes)
            }
            Trace::Clean { segments, moved_blocks } => {
                c::trace_sagafs_clean(bdev, segments, moved_blocks)
            }
            Trace::Reserve { blocks, is_granted } => {
                c::trace_sagafs_reserve(bdev, blocks, is_granted)
            }
            Trace::IoError { request, failed } => {
                c::trace_sagafs_io_error(bdev, request as u8, failed.place.0, failed.fault as u8)
            }
        }
    }
}
