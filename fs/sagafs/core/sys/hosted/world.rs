//! The clock, randomness, checksums and the log. A simulation replaces the first two.

use crate::core::format::Timestamp;
use crate::core::sys::Severity;
use core::cell::Cell;
use core::fmt::Arguments;
use core::hash::BuildHasher;
use core::time::Duration;
use std::sync::OnceLock;
use std::time::{Instant, SystemTime};

#[derive(Clone, Copy)]
struct Simulation {
    random: u64,
    clock_ms: u64,
}

std::thread_local! {
    static SIMULATION: Cell<Option<Simulation>> = const { Cell::new(None) };
static ON_SLEEP: Cell<Option<OnSleep>> = const { Cell::new(None) };
}

type OnSleep = std::boxed::Box<dyn FnMut()>;

/// Runs `meanwhile` in each simulated sleep of this thread, for what other threads would do.
pub fn on_sleep(meanwhile: OnSleep) {
    ON_SLEEP.set(Some(meanwhile));
}

static LOGGER: OnceLock<fn(Severity, Arguments<'_>)> = OnceLock::new();

/// Makes this thread deterministic: [`random`] follows `seed`, and time passes only in
/// [`sleep_ms`].
pub fn simulate(seed: u64) {
    SIMULATION.set(Some(Simulation { random: seed, clock_ms: 0 }));
}

/// Sends the core's log lines to `logger`. The first call wins; without one they are dropped.
pub fn set_logger(logger: fn(Severity, Arguments<'_>)) {
    LOGGER.get_or_init(|| logger);
}

/// Writes one line to the host's log. The kernel names the device, and limits the rate.
pub fn log(_device: &super::Device, severity: Severity, line: Arguments<'_>) {
    if let Some(logger) = LOGGER.get() {
        logger(severity, line);
    }
}

/// The standard CRC-32C: `crc32c(b"123456789")` is `0xe3069283`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    ::crc32c::crc32c(bytes)
}

/// The SHA-256 digest.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    <sha2::Sha256 as sha2::Digest>::digest(bytes).into()
}

/// SipHash-2-4 under `key`.
pub fn siphash(key: [u64; 2], bytes: &[u8]) -> u64 {
    siphasher::sip::SipHasher24::new_with_keys(key[0], key[1]).hash(bytes)
}

/// The time of day.
pub fn now() -> Timestamp {
    let elapsed = match SIMULATION.get() {
        Some(simulation) => Duration::from_millis(simulation.clock_ms),
        None => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
    };
    Timestamp { seconds: elapsed.as_secs() as i64, nanoseconds: elapsed.subsec_nanos() }
}

/// Milliseconds on a clock that never goes back.
pub fn monotonic_ms() -> u64 {
    static START: OnceLock<Instant> = OnceLock::new();
    match SIMULATION.get() {
        Some(simulation) => simulation.clock_ms,
        None => START.get_or_init(Instant::now).elapsed().as_millis() as u64,
    }
}

/// Sleeps, uninterruptibly.
pub fn sleep_ms(milliseconds: u64) {
    match SIMULATION.get() {
        Some(old) => {
            SIMULATION.set(Some(Simulation { clock_ms: old.clock_ms + milliseconds, ..old }));
            ON_SLEEP.set(ON_SLEEP.take().map(|mut meanwhile| {
                meanwhile();
                meanwhile
            }));
        }
        None => std::thread::sleep(Duration::from_millis(milliseconds)),
    }
}

/// Tells a tracer, which only the kernel has.
pub fn trace(_device: &super::Device, _event: crate::core::sys::Trace) {}

/// Sorts `items` in place. It allocates nothing, and need not keep the order of equal ones.
pub fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    items.sort_unstable_by_key(key);
}

/// Lets other threads run, in a long loop.
pub fn relax() {}

/// A number that users cannot guess.
pub fn random() -> u64 {
    let Some(old) = SIMULATION.get() else {
        // The standard library keys each of these from the system's entropy.
        return std::hash::RandomState::new().hash_one(0u8);
    };
    let random = old.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
    SIMULATION.set(Some(Simulation { random, ..old }));
    random ^ (random >> 32)
}

/// The memory that caches are sized against. In the kernel it is all of the machine's.
pub fn memory_bytes() -> u64 {
    1 << 30
}
