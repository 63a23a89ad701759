// SPDX-License-Identifier: GPL-2.0

//! A value for `st_dev` that nothing else has.

use super::c;
use kernel::error::to_result;
use kernel::prelude::*;

/// A device number that is reserved for as long as this exists.
pub(super) struct AnonymousDevice(c::dev_t);

impl AnonymousDevice {
    pub(super) fn new() -> Result<Self> {
        let mut number = 0;
        // SAFETY: The number is valid for writing.
        to_result(unsafe { c::get_anon_bdev(&mut number) })?;
        Ok(Self(number))
    }

    pub(super) fn number(&self) -> c::dev_t {
        self.0
    }
}

impl Drop for AnonymousDevice {
    fn drop(&mut self) {
        // SAFETY: `new` reserved it.
        unsafe { c::free_anon_bdev(self.0) };
    }
}
