//! The host for the tools and the tests, on the standard library.

mod device;
mod locks;
pub(super) mod memory;
mod world;

pub use device::{BlockDevice, Device};
pub use locks::{cpu, cpus, wait_for_locks_with, Mutex, RwLock, Signal};
pub use memory::{fail_allocations, Once};
pub use world::{
    crc32c, log, memory_bytes, monotonic_ms, now, on_sleep, random, relax, set_logger, sha256,
    simulate, siphash, sleep_ms, sort_by_key, trace,
};
