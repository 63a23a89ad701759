// SPDX-License-Identifier: GPL-2.0

//! Typed wrappers over the kernel's C interfaces. All of the module's unsafe code is here.
//!
//! The wrappers follow the kernel's protocols: locks, references, generic checks, iomap's fallback
//! from direct to cached I/O, and the order of a freeze. Their callbacks pass every other question to
//! `ops`, which is all that they know of the filesystem. [`host`] is what the core runs on.

#[macro_use]
mod callback;

pub(crate) mod block;
pub(crate) mod compat;
pub(crate) mod fs;
pub(crate) mod host;
pub(crate) mod mm;
pub(crate) mod mount;
pub(crate) mod sysfs;
pub(crate) mod task;

#[path = "bindings.rs"]
pub(crate) mod c;

use crate::vfs::ops;
use kernel::prelude::*;
use kernel::types::Opaque;

#[cfg(any(CONFIG_HIGHMEM, not(CONFIG_64BIT)))]
compile_error!("sagafs needs a 64-bit kernel, where every folio has an address");

/// A C structure in static memory.
#[repr(transparent)]
struct Global<T>(Opaque<T>);

// SAFETY: It gives only a raw pointer. Its owner sets it up once, and then the kernel guards it.
unsafe impl<T> Sync for Global<T> {}

/// Fails with `error` unless the condition `holds`.
#[inline(always)]
pub(crate) fn require<E>(holds: bool, error: E) -> Result<(), E> {
    holds.then_some(()).ok_or(error)
}

/// Turns a result into the status that a C callback returns.
fn to_status(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// Turns a count or a negative errno from C into a result.
fn to_count(count: isize) -> Result<usize> {
    usize::try_from(count).map_err(|_| Error::from_errno(count as c_int))
}

/// A byte of a file as a `loff_t`.
fn offset(byte: u64) -> i64 {
    byte.min(i64::MAX as u64) as i64
}
