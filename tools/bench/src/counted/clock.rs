// SPDX-License-Identifier: GPL-2.0

//! Counting the instructions of the whole guest, kernel threads included.

use std::collections::HashMap;
use std::fs;

use anyhow::{ensure, Result};
use rustix::time::{clock_gettime, ClockId};

fn own_nanoseconds() -> u64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The processor time of every other process, by its id. /proc/schedstat counts some time twice.
fn others_nanoseconds() -> Result<HashMap<u32, u64>> {
    let time_of = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok().filter(|&id| id != std::process::id())?;
        let text = fs::read_to_string(entry.path().join("schedstat")).ok()?;
        Some((id, text.split(' ').next()?.parse().ok()?))
    };
    Ok(fs::read_dir("/proc")?.flatten().filter_map(time_of).collect())
}

fn seconds() -> String {
    let time = clock_gettime(ClockId::Monotonic);
    format!("{}.{:06}", time.tv_sec, time.tv_nsec / 1000)
}

/// The instructions that the guest runs during `work`. It logs when that was, in the form that
/// `perf report --time` takes.
pub fn instructions(name: &str, work: impl FnOnce() -> Result<()>) -> Result<u64> {
    let (others, from, start) = (others_nanoseconds()?, seconds(), own_nanoseconds());
    work()?;
    let own = own_nanoseconds() - start;
    eprintln!("  {from},{} {name}", seconds());
    let since = |(id, now): (u32, u64)| now.saturating_sub(others.get(&id).copied().unwrap_or(0));
    Ok(own + others_nanoseconds()?.into_iter().map(since).sum::<u64>())
}

/// Fails unless a loop of a known length takes a nanosecond for each instruction.
pub fn check() -> Result<()> {
    const TURNS: u64 = 50_000_000;
    let start = own_nanoseconds();
    // SAFETY: It only counts a register down.
    unsafe { std::arch::asm!("2: dec {0}", "jnz 2b", inout(reg) TURNS => _) };
    let ratio = (own_nanoseconds() - start) as f64 / (2 * TURNS) as f64;
    ensure!((0.99..1.02).contains(&ratio), "an instruction takes {ratio:.3} ns, and not 1");
    Ok(())
}
