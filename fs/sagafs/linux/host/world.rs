// SPDX-License-Identifier: GPL-2.0

//! The clock, randomness, hashes and sorting.

use crate::core::format::Timestamp;
use crate::linux::c;
use kernel::page::PAGE_SIZE;
use kernel::prelude::{c_int, c_void};

impl From<c::timespec64> for Timestamp {
    fn from(time: c::timespec64) -> Self {
        Timestamp { seconds: time.tv_sec, nanoseconds: time.tv_nsec as u32 }
    }
}

impl From<Timestamp> for c::timespec64 {
    fn from(time: Timestamp) -> Self {
        // The VFS keeps a flag in the top bit of an inode's nanoseconds.
        c::timespec64 { tv_sec: time.seconds, tv_nsec: time.nanoseconds.min(999_999_999) as isize }
    }
}

/// The time of day.
pub fn now() -> Timestamp {
    let mut time: c::timespec64 = zeroed!();
    // SAFETY: `time` is valid for writing.
    unsafe { c::ktime_get_coarse_real_ts64(&mut time) };
    time.into()
}

// SAFETY: The core runs only where it may sleep. The pointers and lengths are those of slices, which
// are only read, as is the key.
functions! {
    unsafe
    /// Milliseconds on a clock that never goes back. It moves once a tick, and is cheap to read.
    pub fn monotonic_ms() -> u64 = c::ktime_get_coarse_ns() / 1_000_000;
    /// Sleeps, uninterruptibly.
    pub fn sleep_ms(milliseconds: u64) = c::msleep(milliseconds.try_into().unwrap_or(u32::MAX));
    /// Lets other threads run, in a long loop.
    pub fn relax() = c::sagafs_cond_resched();
    /// A number that users cannot guess.
    pub fn random() -> u64 = c::get_random_u64();
    /// All of the machine's memory.
    pub fn memory_bytes() -> u64 = c::totalram_pages() as u64 * PAGE_SIZE as u64;
    /// The standard CRC-32C.
    pub fn crc32c(bytes: &[u8]) -> u32 = !c::crc32c(!0, bytes.as_ptr().cast(), bytes.len());
    /// SipHash-2-4 under `key`.
    pub fn siphash(key: [u64; 2], bytes: &[u8]) -> u64 =
        c::siphash(bytes.as_ptr().cast(), bytes.len(), &c::siphash_key_t { key });
}

/// How many numbers of processors there can be.
pub fn cpus() -> usize {
    kernel::cpu::nr_cpu_ids() as usize
}

/// The processor that the caller was on just now.
pub fn cpu() -> usize {
    kernel::cpu::CpuId::current().as_u32() as usize
}

/// Sorts `items` in place. The library's sort does not pass the kernel's check of stack frames.
pub fn sort_by_key<T, K: Ord, F: Fn(&T) -> K>(items: &mut [T], key: F) {
    /// # Safety
    ///
    /// The arguments point to two `T` and an `F`.
    unsafe extern "C" fn compare<T, K: Ord, F: Fn(&T) -> K>(
        left: *const c_void,
        right: *const c_void,
        key: *const c_void,
    ) -> c_int {
        // SAFETY: By the caller's promise.
        let (left, right, key) = unsafe { (&*left.cast(), &*right.cast(), &*key.cast::<F>()) };
        key(left).cmp(&key(right)) as c_int
    }
    if !items.is_sorted_by_key(&key) {
        let (start, key) = (items.as_mut_ptr().cast(), (&raw const key).cast());
        let (count, compare) = (items.len(), compare::<T, K, F>);
        // SAFETY: It swaps whole elements byte for byte, which moves any Rust value.
        unsafe { c::sort_r_nonatomic(start, count, size_of::<T>(), Some(compare), None, key) };
    }
}

/// The SHA-256 digest.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    // SAFETY: The bytes are a slice, and the digest has the size that is written.
    unsafe { c::sha256(bytes.as_ptr(), bytes.len(), digest.as_mut_ptr()) };
    digest
}
