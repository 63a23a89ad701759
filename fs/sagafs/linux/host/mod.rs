// SPDX-License-Identifier: GPL-2.0

//! The kernel as the core's host. `core::sys::hosted` states the contract of each item.

mod device;
mod locks;
mod log;
pub(crate) mod memory;
mod trace;
mod world;

pub use device::Device;
pub use kernel::sync::SetOnce as Once;
pub use locks::{Mutex, RwLock, Signal};
pub use log::log;
pub use trace::trace;
pub use world::{
    cpu, cpus, crc32c, memory_bytes, monotonic_ms, now, random, relax, sha256, siphash, sleep_ms,
    sort_by_key,
};

pub(super) use crate::core::sys::{Buffer, Vec};
pub(super) use device::{outcome_of, sector};
pub(crate) use memory::small_flags;
