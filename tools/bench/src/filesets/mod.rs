// SPDX-License-Identifier: GPL-2.0

//! The second part: operations on whole filesets, beside btrfs's on subvolumes.
//!
//! All that is compared has a disk of its own and takes turns, so a slow spell of the host falls on
//! each alike. The table goes to standard output, and every sample to `filesets.tsv`.

mod btrfs;
mod content;
mod crowd;
mod disk;
mod large;
mod sagafs;
mod transfer;

use std::{fs, thread};

use anyhow::{anyhow, Result};
use rustix::mount::{mount, MountFlags};

use disk::{Disk, Filesystem};

use crate::report::Report;

/// In the order of the report's columns.
const FILESYSTEMS: [&dyn Filesystem; 2] = [&sagafs::Sagafs, &btrfs::Btrfs];
/// In memory: the mount points, and the dump.
const SCRATCH: &str = "/mnt";
const DUMP: &str = "/mnt/dump";
/// What takes milliseconds is sampled this many times in a round.
const SAMPLES_IN_ROUND: usize = 5;

/// Runs with `percent` of the full numbers of files and filesets.
pub fn run(percent: usize, rounds: usize) -> Result<()> {
    mount("tmpfs", SCRATCH, "tmpfs", MountFlags::empty(), None)?;
    let mut report = Report::new(FILESYSTEMS.map(Filesystem::name), |line| println!("{line}"));
    crowd::measure(&mut report, 100 * percent, rounds * SAMPLES_IN_ROUND)?;
    large::measure(&mut report, 1000 * percent, rounds * SAMPLES_IN_ROUND)?;
    transfer::measure(&mut report, percent, rounds)?;
    Ok(fs::write("filesets.tsv", report.samples())?)
}

/// Sets up both filesystems at once, each on a processor.
fn prepare<T: Send>(work: impl Fn(usize) -> Result<T> + Sync) -> Result<[T; 2]> {
    thread::scope(|scope| {
        let second = scope.spawn(|| work(1));
        Ok([work(0)?, second.join().map_err(|_| anyhow!("the set-up panicked"))??])
    })
}

/// A disk for the filesystem in `column`, which has three.
fn disk(column: usize, number: usize) -> Disk {
    Disk::new(FILESYSTEMS[column], 3 * column + number)
}

/// The numbers below `count`, starting at another in each round.
fn turns(round: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(move |turn| (round + turn) % count)
}
