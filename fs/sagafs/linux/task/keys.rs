// SPDX-License-Identifier: GPL-2.0

//! A key type with the filesystem's name. A key's description is a uid in decimal.

use crate::linux::{c, ops, Global};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::rcu;
use kernel::types::Opaque;

static TYPE: Global<c::key_type> = Global(Opaque::zeroed());

/// The registered key type. Dropping it destroys the keys.
pub(in crate::linux) struct KeyType(());

impl KeyType {
    /// # Safety
    ///
    /// It is called once, and the result outlives every call of [`with_payload`].
    pub(in crate::linux) unsafe fn register(name: &'static CStr) -> Result<Self> {
        // There is no `update`, so a payload stays as the administrator made it.
        let description = c::key_type {
            name: name.as_char_ptr(),
            preparse: Some(preparse),
            free_preparse: Some(c::user_free_preparse),
            instantiate: Some(c::generic_key_instantiate),
            revoke: Some(c::user_revoke),
            destroy: Some(c::user_destroy),
            describe: Some(c::user_describe),
            read: Some(c::user_read),
            ..zeroed!()
        };
        // SAFETY: By the caller's promise, nothing else uses the type.
        to_result(unsafe {
            TYPE.0.get().write(description);
            c::register_key_type(TYPE.0.get())
        })?;
        Ok(Self(()))
    }
}

impl Drop for KeyType {
    fn drop(&mut self) {
        // SAFETY: The type is registered.
        unsafe { c::unregister_key_type(TYPE.0.get()) };
    }
}

callbacks! {
    /// It runs in the task that supplies the payload.
    fn preparse(request: &mut c::key_preparsed_payload) -> Result {
        let (data, length) = (request.data.cast::<u8>(), request.datalen);
        // SAFETY: The request has that many bytes of data, unless they are null.
        unsafe {
            let payload = (!data.is_null()).then(|| core::slice::from_raw_parts(data, length));
            ops::check_key(payload.unwrap_or_default())?;
            to_result(c::user_preparse(request))
        }
    }
}

/// Passes to `look`, which must not sleep, the payload of the calling task's key for `uid`.
pub(super) fn with_payload<R>(uid: u32, look: impl FnOnce(&[u8]) -> R) -> Option<R> {
    let mut description = [0u8; 11];
    let powers = (0..=uid.checked_ilog10().unwrap_or(0)).rev().map(|power| 10u32.pow(power));
    powers
        .zip(&mut description)
        .for_each(|(power, digit)| *digit = b'0' + (uid / power % 10) as u8);
    let _reading = rcu::read_lock();
    // SAFETY: The type is registered, and the description is a C string. The search returns a
    // reference, which is given back at once. The payload is null unless the key is ours and valid, and else
    // has that many bytes, and is freed only after a grace period or with the key.
    unsafe {
        let found = c::request_key_rcu(TYPE.0.get(), description.as_ptr(), core::ptr::null_mut());
        let key = from_err_ptr(found).ok()?;
        let mut length = 0;
        let payload = c::sagafs_key_payload(key, TYPE.0.get(), &mut length);
        let bytes = (!payload.is_null()).then(|| core::slice::from_raw_parts(payload, length));
        let seen = bytes.map(look);
        c::key_put(key);
        seen
    }
}
