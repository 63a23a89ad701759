// SPDX-License-Identifier: GPL-2.0

//! What Linux 7.2 lacks of the `kernel` crate of 7.3. Kbuild sets `linux_7_2` for it.

use kernel::alloc::flags::__GFP_ZERO;
use kernel::alloc::{AllocError, Allocator, Flags, Vec};
use kernel::prelude::{Error, PinInit};

macro_rules! errors {
    ($($name:ident)*) => {$(
        pub(crate) const $name: Error =
            // SAFETY: An `Error` is only a negative errno. It has no constructor for constants.
            unsafe { core::mem::transmute(-(kernel::bindings::$name as i32)) };
    )*};
}

errors!(ECANCELED EDQUOT EFSCORRUPTED ELOOP ENAMETOOLONG ENODATA ENOTEMPTY EOPNOTSUPP ESHUTDOWN ESTALE);

pub(super) fn zeros<A: Allocator>(len: usize, flags: Flags) -> Result<Vec<u8, A>, AllocError> {
    let mut bytes = Vec::with_capacity(len, flags | __GFP_ZERO)?;
    // SAFETY: There is room for them, and the allocator has filled it.
    unsafe { bytes.inc_len(len) };
    Ok(bytes)
}

/// # Safety
///
/// `slot` can be written, and its value stays there until it is dropped.
pub(super) unsafe fn init_in_place<T>(slot: *mut T, init: impl PinInit<T>) {
    #[cfg(linux_7_2)]
    // SAFETY: By the caller's promise.
    let Ok(()) = unsafe { init.__pinned_init(slot) };
    #[cfg(not(linux_7_2))]
    // SAFETY: By the caller's promise.
    unsafe {
        pin_init::raw_init(slot, init)
    };
}
