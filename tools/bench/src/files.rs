// SPDX-License-Identifier: GPL-2.0

//! The first part: workloads on files.
//!
//! For each filesystem in turn it formats the VM's first disk and runs the workloads. Each
//! measurement is a line on standard output, with tabs between the filesystem, the workload,
//! seconds, read requests, bytes read, write requests, bytes written and flushes.

use std::{env, fs};

use anyhow::{bail, Context, Result};

use crate::system::{counters, run, timed};
use crate::workloads;

const DEVICE: &str = "/dev/vda";
const MOUNT_POINT: &str = "/mnt";

pub fn run_all(filesystems: &[&str]) -> Result<()> {
    let data = workloads::Data::generate();
    for filesystem in filesystems {
        eprint!("{filesystem}:");
        format(filesystem)?;
        run("mount", &["-t", filesystem, "-o", "noatime", DEVICE, MOUNT_POINT])?;
        env::set_current_dir(MOUNT_POINT)?;
        for (name, workload) in workloads::ALL {
            eprint!(" {name}");
            let figures = measure(|| workload(&data));
            println!(
                "{filesystem}\t{name}\t{}",
                figures.with_context(|| format!("{name} failed"))?
            );
        }
        eprintln!();
        env::set_current_dir("/")?;
        run("umount", &[MOUNT_POINT])?;
    }
    Ok(())
}

/// Each mkfs has its defaults, except that ext4 does now what it would do during the workloads.
fn format(filesystem: &str) -> Result<()> {
    let options: &[&str] = match filesystem {
        "ext4" => &["-E", "lazy_itable_init=0,lazy_journal_init=0"],
        "sagafs" | "xfs" | "btrfs" | "f2fs" | "nilfs2" => &[],
        other => bail!("the benchmark does not know the filesystem {other:?}"),
    };
    run("blkdiscard", &["--force", DEVICE])?;
    run(&format!("mkfs.{filesystem}"), &[options, &["-q", DEVICE]].concat()).map(drop)
}

fn measure(workload: impl FnOnce() -> Result<()>) -> Result<String> {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3")?;
    let before = counters(DEVICE)?;
    let ((), seconds) = timed(workload)?;
    let after = counters(DEVICE)?;
    let counts = after.iter().zip(before).map(|(after, before)| format!("\t{}", after - before));
    Ok(format!("{seconds:.4}{}", counts.collect::<String>()))
}
