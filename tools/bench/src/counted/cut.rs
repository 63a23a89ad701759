// SPDX-License-Identifier: GPL-2.0

//! For how long a checkpoint holds writers, when the dirty nodes are at their limit.

use std::fs::{self, File};

use anyhow::{Context, Result};
use rustix::fs::{fsetxattr, XattrFlags};

use super::{verdict, OURS};
use crate::files::Volume;
use crate::system::run as run_program;
use crate::workloads::Data;

const TRACING: &str = "/sys/kernel/tracing";
const TARGET_MILLIONS: f64 = 5.0;
/// Four fill a leaf, and all of them the largest limit, of 192 MiB, more than twice.
const FILES: usize = 150_000;

pub fn run(data: &Data) -> Result<()> {
    if !fs::exists(format!("{TRACING}/trace"))? {
        run_program("mount", &["-t", "tracefs", "tracefs", TRACING])?;
    }
    fs::write(format!("{TRACING}/trace_clock"), "mono")?;
    fs::write(format!("{TRACING}/events/sagafs/sagafs_checkpoint/enable"), "1")?;
    let volume = Volume { filesystem: OURS, device: "/dev/vda".into() };
    volume.format()?;
    // At real-time priority it outruns the background thread, which begins at half the limit.
    run_program("chrt", &["--fifo", "--pid", "1", &std::process::id().to_string()])?;
    volume.mounted(|| {
        (0..FILES).try_for_each(|number| {
            let file = File::create_new(number.to_string())?;
            Ok(fsetxattr(file, "user.x", &data.bytes[..3800], XattrFlags::empty())?)
        })
    })?;
    let trace = fs::read_to_string(format!("{TRACING}/trace"))?;
    let (bytes, millions) = largest_cut(&trace).context("no checkpoint was traced")?;
    let what = format!("millions of instructions in the cut of {} MiB of nodes", bytes >> 20);
    verdict(&what, millions, TARGET_MILLIONS);
    Ok(())
}

/// The most dirty bytes that a checkpoint has had, and for how many milliseconds it held writers.
fn largest_cut(trace: &str) -> Option<(u64, f64)> {
    let events = |step: &'static str| {
        trace.lines().filter(move |line| line.contains(step)).filter_map(|line| {
            let seconds = line.split_once(": sagafs_checkpoint")?.0.rsplit(' ').next()?;
            Some((line.rsplit(' ').next()?.parse::<u64>().ok()?, seconds.parse::<f64>().ok()?))
        })
    };
    let cuts = events("step hold").zip(events("step release"));
    cuts.map(|((bytes, from), (_, to))| (bytes, (to - from) * 1000.0)).max_by_key(|cut| cut.0)
}

#[test]
fn the_largest_cut_is_found() {
    let line = |(time, step, bytes)| {
        format!(
            "a-1 [000] ..... {time}: sagafs_checkpoint: dev 1:2 step {step} dirty_bytes {bytes}\n"
        )
    };
    let steps = [(1.0, "hold", 9), (1.25, "release", 0), (2.0, "hold", 5), (3.0, "release", 0)];
    assert_eq!(largest_cut(&steps.map(line).concat()), Some((9, 250.0)));
}
