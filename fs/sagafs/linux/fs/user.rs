// SPDX-License-Identifier: GPL-2.0

//! The structures that ioctls pass.

use crate::linux::c;
use kernel::alloc::flags::GFP_KERNEL_ACCOUNT;
use kernel::prelude::{KVVec, Result};
use kernel::transmute::{AsBytes, FromBytes};
use kernel::uaccess::{UserPtr, UserSlice};

macro_rules! plain {
    ($($type:ty)*) => {$(
        // SAFETY: It is made of integers.
        unsafe impl FromBytes for $type {}
        // SAFETY: Its narrow integers come in groups of 64 bits, so it has no padding.
        unsafe impl AsBytes for $type {}
    )*};
}

plain! {
    c::fstrim_range c::sagafs_administer c::sagafs_clean c::sagafs_clones c::sagafs_close
    c::sagafs_commit c::sagafs_dropped c::sagafs_export c::sagafs_grow c::sagafs_import
    c::sagafs_info c::sagafs_list c::sagafs_mark c::sagafs_names c::sagafs_open c::sagafs_operation
    c::sagafs_past c::sagafs_path c::sagafs_reap c::sagafs_scrub c::sagafs_status c::sagafs_token
    c::sagafs_version
}

/// A copy of `count` structures in the calling task's memory. Some are too large for the stack.
pub(crate) fn copy_array<A: FromBytes>(address: u64, count: usize) -> Result<KVVec<A>> {
    let mut array = KVVec::<A>::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
    let bytes = count * size_of::<A>();
    let mut reader = UserSlice::new(UserPtr::from_addr(address as usize), bytes).reader();
    // SAFETY: There is room for that many bytes. Once all are filled, they are valid values.
    unsafe {
        reader.read_raw(core::slice::from_raw_parts_mut(array.as_mut_ptr().cast(), bytes))?;
        array.inc_len(count);
    }
    Ok(array)
}
