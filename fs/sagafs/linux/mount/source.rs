// SPDX-License-Identifier: GPL-2.0

//! Finding and claiming the device of a mount.

use super::Context;
use crate::linux::host::Device;
use crate::linux::{c, ops, require, task};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

/// The block device that a call of mount names.
///
/// # Invariants
///
/// `context` is that of a running `get_tree`.
pub(crate) struct Source<'a> {
    pub(super) context: &'a Context,
    number: c::dev_t,
}

impl<'a> Source<'a> {
    pub(super) fn find(context: &'a Context) -> Result<Self> {
        let missing = || context.refuse(EINVAL, format_args!("no device was given"));
        let path = context.source().ok_or_else(missing)?.as_char_ptr();
        let mut number = 0;
        // SAFETY: The source is a C string.
        to_result(unsafe { c::lookup_bdev(path, &mut number) })
            .map_err(|error| context.refuse(error, format_args!("no such block device")))?;
        Ok(Self { context, number })
    }

    /// The device of a submount. Its path is not resolved, as it may mean another to this task.
    pub(super) fn of_parent(context: &'a Context) -> Option<Self> {
        // SAFETY: The parent has its device open.
        Some(Self { context, number: unsafe { (*context.parent()?.device()).bd_dev } })
    }

    /// The device's `dev_t`.
    pub(crate) fn number(&self) -> u32 {
        self.number
    }

    /// Waits while the device is frozen, as even a read may then wait where it cannot be killed.
    pub(super) fn wait_for_thaw(&self) -> Result {
        // SAFETY: The file is open until it is put.
        unsafe {
            // If the device cannot be opened, the claim says why.
            let file = from_err_ptr(c::sagafs_open_unclaimed(self.number));
            let Ok(file) = file else { return task::check_alive() };
            let thawed = c::sagafs_wait_for_thaw(c::file_bdev(file));
            c::fput(file);
            require(thawed, EINTR)
        }
    }

    /// Claims the device, for as long as the result exists.
    #[inline(never)]
    pub(crate) fn claim(&self) -> Result<Device> {
        // SAFETY: The context is valid, and the file is a claim that nothing else has.
        let device = unsafe { Device::of(self.open((*self.context.as_raw()).sb_flags)?) };
        let refuse = |reason| Err(self.context.refuse(EINVAL, format_args!("{reason}")));
        // SAFETY: The device is open.
        unsafe {
            if c::bdev_is_zoned(device.as_raw()) {
                return refuse("zoned devices are not supported");
            }
            if c::bdev_logical_block_size(device.as_raw()) as usize > ops::BLOCK_SIZE {
                return refuse("the device's sectors are larger than 4096 bytes");
            }
            // Our reads bypass the device's cache, where mkfs may have left its writes.
            to_result(c::sync_blockdev(device.as_raw()))?;
        }
        Ok(device)
    }

    /// A claim that suits a superblock with these flags. `bdev_fput` gives it up.
    pub(super) fn open(&self, sb_flags: u32) -> Result<*mut c::file> {
        // SAFETY: There are no preconditions.
        let file = unsafe { c::sagafs_claim_device(self.number, c::sagafs_open_mode(sb_flags)) };
        from_err_ptr(file).map_err(|error| {
            let reason = if error == EBUSY { "is in use" } else { "cannot be opened" };
            self.context.refuse(error, format_args!("the device {reason}"))
        })
    }
}
