// SPDX-License-Identifier: GPL-2.0

//! Programs, the clock and the disks' counters.

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{ensure, Context, Result};

/// Runs a program that must succeed, and returns its output.
pub fn run(program: &str, args: &[&str]) -> Result<Vec<u8>> {
    let output = Command::new(program).args(args).output();
    let output = output.with_context(|| format!("cannot start {program}"))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// Writes everything back, and empties the kernel's caches.
pub fn drop_caches() -> Result<()> {
    rustix::fs::sync();
    Ok(fs::write("/proc/sys/vm/drop_caches", "3")?)
}

/// What `work` returns, and the seconds that it took.
pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

/// The amount of memory after `field` in a file of /proc.
pub fn mib_in(path: &str, field: &str) -> Result<f64> {
    let text = fs::read_to_string(path)?;
    let kib = text.split_once(field).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(kib.with_context(|| format!("{path} has no {field}"))?.parse::<f64>()? / 1024.0)
}

/// Read requests, bytes read, write requests, bytes written and flushes. The kernel counts an empty
/// flush as a write request too.
pub fn counters(device: &str) -> Result<[u64; 5]> {
    let path = format!("/sys/block/{}/stat", device.trim_start_matches("/dev/"));
    let text = fs::read_to_string(&path)?;
    let fields = text.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    ensure!(fields.len() > 15, "{path} has too few fields");
    Ok([fields[0], fields[2] * 512, fields[4], fields[6] * 512, fields[15]])
}

/// The time for which the processors have been busy, summed, for any task or the kernel.
pub fn busy_seconds() -> Result<f64> {
    const TICKS_IN_SECOND: f64 = 100.0;
    /// User, nice, system, interrupt and soft interrupt.
    const BUSY: [usize; 5] = [1, 2, 3, 6, 7];
    let text = fs::read_to_string("/proc/stat")?;
    let ticks = |field| text.split_whitespace().nth(field)?.parse::<f64>().ok();
    let ticks = BUSY.into_iter().map(ticks).sum::<Option<f64>>();
    Ok(ticks.context("/proc/stat has too few fields")? / TICKS_IN_SECOND)
}
