// SPDX-License-Identifier: GPL-2.0

//! A spot check, through the kernel, of what is measured on the host.

use std::fs::{self, File};
use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;

use super::population::{choose, name};
use super::{grows_at_most, FEW, MICROSECONDS};
use crate::files::Volume;
use crate::report::{Report, Samples, MILLISECONDS};
use crate::system::{counters, drop_caches, timed};
use crate::workloads::syncfs;

const DEVICES: [&str; 2] = ["/dev/vda", "/dev/vdb"];
/// How many operations of each kind are timed in a round.
const SAMPLE: usize = 5000;

/// Runs with `percent` of the full numbers of files, on a disk of 16 GiB and one of 16 TiB.
pub fn run(percent: u64, rounds: usize) -> Result<()> {
    let volumes = DEVICES.map(|it| Volume { filesystem: "sagafs", device: it.into() });
    let mut report = Report::new(["small", "large"], |line| println!("{line}"));
    format_and_mount(&mut report, &volumes, rounds)?;
    volumes[0].mounted(|| fill_a_directory(&mut report, FEW * percent / 100, rounds))
}

fn format_and_mount(report: &mut Report, volumes: &[Volume; 2], rounds: usize) -> Result<()> {
    report.section("16 GiB and 16 TiB");
    let mut times = Samples::default();
    for (column, volume) in (0..rounds).flat_map(|_| volumes.iter().enumerate()) {
        drop_caches()?;
        let start = Instant::now();
        volume.make()?;
        times[column].push(volume.mounted(|| Ok(start.elapsed().as_secs_f64()))?);
        volume.wipe()?;
    }
    let times = report.medians("mkfs and mount", MILLISECONDS, &times);
    grows_at_most(report, times, 2.0);
    volumes[0].make()
}

/// Each sample starts with cold caches, and ends with a syncfs.
fn fill_a_directory(report: &mut Report, few: u64, rounds: usize) -> Result<()> {
    report.section(&format!("{few} and {} files in one directory", 10 * few));
    let create = |number| File::create_new(name(number)).map(drop);
    let each = |numbers: &[u64], work: &dyn Fn(u64) -> std::io::Result<()>| {
        drop_caches()?;
        let all = || numbers.iter().copied().try_for_each(work).map_err(Into::into);
        anyhow::Ok(timed(|| all().and_then(|()| syncfs()))?.1 / numbers.len() as f64)
    };
    let (mut random, mut times) = (Rng::with_seed(4), [(); 3].map(|()| Samples::default()));
    let mut reads = Samples::default();
    for (column, growth) in [0..few, few..10 * few].into_iter().enumerate() {
        let count = growth.end;
        growth.into_iter().try_for_each(create)?;
        for _ in 0..rounds {
            let (chosen, before) = (choose(&mut random, count, SAMPLE), counters(DEVICES[0])?[0]);
            times[0][column].push(each(&chosen, &|it| fs::metadata(name(it)).map(drop))?);
            reads[column].push((counters(DEVICES[0])?[0] - before) as f64 / chosen.len() as f64);
            let chosen = choose(&mut random, count, SAMPLE);
            times[1][column].push(each(&chosen, &|it| fs::remove_file(name(it)))?);
            times[2][column].push(each(&chosen, &create)?);
        }
    }
    for (title, times) in ["stat", "remove", "create"].into_iter().zip(&times) {
        let times = report.medians(title, MICROSECONDS, times);
        grows_at_most(report, times, 2.0);
    }
    report.medians("read requests", ("in 100 stats", 100.0), &reads);
    Ok(())
}
