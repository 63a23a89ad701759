// SPDX-License-Identifier: GPL-2.0

//! The kernel as the core's host. `core::sys::hosted` states the contract of each item.

mod checksum;
mod device;
mod locks;
mod log;
mod memory;
mod world;

pub use checksum::crc32c;
pub use device::Device;
pub use locks::{Mutex, RwLock, Signal};
pub use log::log;
pub use memory::{Boxed, Buffer, Shared, Vec};
pub use world::{memory_bytes, monotonic_ms, now, random, relax, sha256, siphash, sleep_ms};

pub(crate) use checksum::choose_checksum;
pub(super) use device::{outcome_of, sector};
pub(crate) use memory::small_flags;
