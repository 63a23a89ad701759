// SPDX-License-Identifier: GPL-2.0

//! The guest's side of `make bench`. Usage: `sagafs-bench FILESYSTEM...`
//!
//! For each filesystem in turn it formats the VM's first disk and runs the workloads. Each
//! measurement is a line on standard output, with tabs between the filesystem, the workload,
//! seconds, read requests, bytes read, write requests, bytes written and flushes.

mod workloads;

use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use anyhow::{bail, ensure, Context, Result};

const DEVICE: &str = "/dev/vda";
const COUNTERS: &str = "/sys/block/vda/stat";
const MOUNT_POINT: &str = "/mnt";

fn main() -> Result<()> {
    ensure!(
        Path::new("/run/sagafs/job").exists(),
        "the benchmark formats a disk, so it runs only in the VM of `make bench`"
    );
    let data = workloads::Data::generate();
    for filesystem in env::args().skip(1) {
        eprint!("{filesystem}:");
        format(&filesystem)?;
        run("mount", &["-t", &filesystem, "-o", "noatime", DEVICE, MOUNT_POINT])?;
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
    run(&format!("mkfs.{filesystem}"), &[options, &["-q", DEVICE]].concat())
}

fn measure(workload: impl FnOnce() -> Result<()>) -> Result<String> {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3")?;
    let before = counters()?;
    let start = Instant::now();
    workload()?;
    let seconds = start.elapsed().as_secs_f64();
    let after = counters()?;
    let counts = after.iter().zip(before).map(|(after, before)| format!("\t{}", after - before));
    Ok(format!("{seconds:.4}{}", counts.collect::<String>()))
}

/// Read requests, bytes read, write requests, bytes written and flushes. The kernel counts an empty
/// flush as a write request too.
fn counters() -> Result<[u64; 5]> {
    let text = fs::read_to_string(COUNTERS)?;
    let fields = text.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    ensure!(fields.len() > 15, "{COUNTERS} has too few fields");
    Ok([fields[0], fields[2] * 512, fields[4], fields[6] * 512, fields[15]])
}

fn run(program: &str, args: &[&str]) -> Result<()> {
    let output = Command::new(program).args(args).output();
    let output = output.with_context(|| format!("cannot start {program}"))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}
