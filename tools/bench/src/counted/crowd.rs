// SPDX-License-Identifier: GPL-2.0

//! Many workers in one filesystem, just after it is mounted, on a disk that answers slowly.
//!
//! Each has a tree of its own, so no lock of the VFS is shared. What a change takes beyond a stat of
//! the same files is time that the workers spend behind each other's reads.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::thread;

use anyhow::{anyhow, Context, Result};
use fastrand::Rng;

use super::{clock, cut, verdict, Table, OURS};
use crate::files::Volume;
use crate::system::{run as run_program, timed};
use crate::workloads::Data;

const WORKERS: usize = 16;
const FILES: usize = 2000;
const PICKED: usize = 60;
/// A disk in memory, whose every request takes 2 ms by the guest's clock.
const DISK: &str =
    "null_blk gb=1 memory_backed=1 discard=1 irqmode=2 completion_nsec=2000000 hw_queue_depth=128";
/// The most that chmod, create and unlink may take, as a multiple of stat.
const TARGET: f64 = 1.5;

/// Its name, whether the target applies, and what it does to a file.
type Operation = (&'static str, bool, fn(&str) -> io::Result<()>);

const OPERATIONS: [Operation; 6] = [
    ("stat", false, |path| fs::metadata(path).map(drop)),
    ("read", false, |path| fs::read(path).map(drop)),
    ("chmod", true, |path| fs::set_permissions(path, Permissions::from_mode(0o600))),
    ("create", true, |path| File::create_new(format!("{path}.new")).map(drop)),
    ("append and fdatasync", false, |path| {
        let mut file = File::options().append(true).open(path)?;
        file.write_all(&[1; 100]).and_then(|()| file.sync_data())
    }),
    ("unlink", true, |path| fs::remove_file(path)),
];

pub fn run(filesystems: &[&str]) -> Result<()> {
    clock::check()?;
    let data = Data::generate()?;
    let mut table = Table { rows: OPERATIONS.map(|it| it.0).into(), columns: Vec::new() };
    for &filesystem in filesystems {
        eprintln!("{filesystem}");
        run_program("modprobe", &Vec::from_iter(DISK.split(' ')))?;
        let volume = Volume { filesystem, device: "/dev/nullb0".into() };
        volume.make()?;
        volume.mounted(|| populate(&data))?;
        let measure = |(name, _, work): &Operation| {
            let (_, seconds) =
                volume.mounted(|| timed(|| together(&data, *work))).context(*name)?;
            Ok(seconds * 1000.0)
        };
        table.columns.push((filesystem, OPERATIONS.iter().map(measure).collect::<Result<_>>()?));
        run_program("rmmod", &["null_blk"])?;
    }
    table.print("Milliseconds");
    if let Some(ours) = table.column(OURS) {
        println!("\nTargets");
        for ((name, ..), time) in OPERATIONS.iter().zip(ours).filter(|(it, _)| it.1) {
            verdict(&format!("{name}, times stat's"), time / ours[0], TARGET);
        }
        cut::run(&data)?;
    }
    Ok(())
}

fn populate(data: &Data) -> Result<()> {
    let top = std::env::current_dir()?;
    for worker in 0..WORKERS {
        let own = top.join(worker.to_string());
        fs::create_dir(&own).and_then(|()| std::env::set_current_dir(&own))?;
        data.create_small_files(FILES)?;
    }
    Ok(())
}

/// Has each worker do `work` to some of its files, the same for every operation.
fn together(data: &Data, work: fn(&str) -> io::Result<()>) -> Result<()> {
    let one = |worker: usize| {
        let mut files = Vec::from_iter(&data.small_files[..FILES]);
        Rng::with_seed(worker as u64).shuffle(&mut files);
        files[..PICKED].iter().try_for_each(|(path, _)| work(&format!("{worker}/{path}")))
    };
    thread::scope(|scope| {
        let workers = Vec::from_iter((0..WORKERS).map(|worker| scope.spawn(move || one(worker))));
        workers.into_iter().try_for_each(|it| Ok(it.join().map_err(|_| anyhow!("a panic"))??))
    })
}
