// SPDX-License-Identifier: GPL-2.0

//! The kernel as the core's host. `core::sys::hosted` states the contract of each item.

mod device;
mod locks;
mod memory;
mod world;

pub use device::Device;
pub use locks::{Mutex, RwLock, Signal};
pub use memory::{Boxed, Buffer, Shared, Vec};
pub use world::{crc32c, log, memory_bytes, monotonic_ms, now, random, relax, sleep_ms};

pub(super) use device::sector;
pub(crate) use memory::small_flags;
