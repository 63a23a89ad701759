// SPDX-License-Identifier: GPL-2.0

//! Finding and claiming the device of a mount.

use super::c;
use super::host::Device;
use super::mount::Context;
use crate::core::format::BLOCK_SIZE;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// The block device that a call of mount names.
///
/// # Invariants
///
/// `context` is that of a running `get_tree`, and has no `s_fs_info`.
pub(crate) struct Source<'a> {
    pub(super) context: &'a Context,
    number: c::dev_t,
}

impl<'a> Source<'a> {
    pub(super) fn find(context: &'a Context) -> Result<Self> {
        // SAFETY: The context is valid.
        let path = unsafe { (*context.as_raw()).source };
        if path.is_null() {
            return Err(context.refuse(EINVAL, format_args!("no device was given")));
        }
        let mut number = 0;
        // SAFETY: The source is a C string.
        to_result(unsafe { c::lookup_bdev(path, &mut number) })
            .map_err(|error| context.refuse(error, format_args!("no such block device")))?;
        Ok(Self { context, number })
    }

    /// The device of a submount. Its path is not resolved, as it may mean another to this task.
    ///
    /// # Safety
    ///
    /// The context meets the invariants, and has a parent.
    pub(super) unsafe fn of_parent(context: &'a Context) -> Self {
        // SAFETY: A parent outlives the context, with its device open.
        Self { context, number: unsafe { (*(*context.parent()).s_bdev).bd_dev } }
    }

    /// Tells it from every other device.
    pub(crate) fn number(&self) -> u32 {
        self.number
    }

    /// Claims the device, for as long as the result exists.
    #[inline(never)]
    pub(crate) fn claim(&self) -> Result<Device> {
        let raw = self.context.as_raw();
        // A claim that superblocks can share is given only to a superblock, and which one is wanted
        // is not known until the device has been read. So one is made for the purpose.
        // SAFETY: The context is ours. The new superblock is locked, and has neither state nor root
        // when it is ended. The file is a claim, which outlives it.
        let device = unsafe {
            let sb = from_err_ptr(c::sget_fc(raw, None, Some(c::set_anon_super_fc)))?;
            let _end = ScopeGuard::new(|| c::deactivate_locked_super(sb));
            let file = self.open(sb, c::sagafs_open_mode((*raw).sb_flags))?;
            c::fs_bdev_unregister(file, sb);
            Device::of(file)
        };
        let refuse = |reason| Err(self.context.refuse(EINVAL, format_args!("{reason}")));
        // SAFETY: The device is open.
        unsafe {
            if c::bdev_is_zoned(device.as_raw()) {
                return refuse("zoned devices are not supported");
            }
            if c::bdev_logical_block_size(device.as_raw()) as usize > BLOCK_SIZE {
                return refuse("the device's sectors are larger than 4096 bytes");
            }
            // Our reads bypass the device's cache, where mkfs may have left its writes.
            to_result(c::sync_blockdev(device.as_raw()))?;
        }
        Ok(device)
    }

    /// # Safety
    ///
    /// `sb` is a superblock of ours, and gives up the claim before it ends.
    pub(super) unsafe fn open(
        &self,
        sb: *mut c::super_block,
        mode: c::blk_mode_t,
    ) -> Result<*mut c::file> {
        // SAFETY: By the caller's promise. The holder is only compared.
        let file =
            unsafe { c::fs_bdev_file_open_by_dev(self.number, mode, (*sb).s_type.cast(), sb) };
        from_err_ptr(file).map_err(|error| {
            let reason = if error == EBUSY { "is in use or is frozen" } else { "cannot be opened" };
            self.context.refuse(error, format_args!("the device {reason}"))
        })
    }
}
