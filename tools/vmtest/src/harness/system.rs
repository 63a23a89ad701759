// SPDX-License-Identifier: GPL-2.0

//! The guest around the filesystem: programs, users, memory and disks.

use std::fs;
use std::process::{Command, Output};

use rustix::thread::{set_thread_gid, set_thread_groups, set_thread_uid, Gid, Uid};

use super::{Outcome, KIB};

/// Runs a program that may fail.
#[track_caller]
pub fn attempt(program: &str, args: &[&str]) -> Output {
    match Command::new(program).args(args).output() {
        Ok(output) => output,
        Err(error) => panic!("cannot start {program}: {error}"),
    }
}

/// Runs a program that must succeed, and returns its standard output.
#[track_caller]
pub fn run(program: &str, args: &[&str]) -> String {
    let Output { status, stdout, stderr } = attempt(program, args);
    let [stdout, stderr] =
        [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(status.success(), "{program} {args:?} failed ({status}):\n{stdout}{stderr}");
    stdout
}

/// Runs `body` as the user `id`, in the group `id` and no other. Linux keeps credentials by thread.
pub fn as_user(id: u32, body: impl FnOnce() -> Outcome + Send) -> Outcome {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            set_thread_groups(&[])?;
            set_thread_gid(Gid::from_raw(id))?;
            set_thread_uid(Uid::from_raw(id))?;
            body()
        });
    });
    Ok(())
}

/// Writes everything back, then drops the page cache and calls every shrinker.
pub fn drop_caches() -> Outcome {
    rustix::fs::sync();
    Ok(fs::write("/proc/sys/vm/drop_caches", "3")?)
}

/// A line of /proc/meminfo, in bytes.
pub fn meminfo(field: &str) -> Outcome<usize> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(value.ok_or("no such field")?.trim_end_matches("kB").trim().parse::<usize>()? * KIB)
}

/// What a disk has done since the guest booted.
#[derive(Debug)]
pub struct DiskCounters {
    pub bytes_read: usize,
    pub write_requests: usize,
    pub bytes_written: usize,
}

impl DiskCounters {
    pub fn of(device: &str) -> Outcome<Self> {
        let text = fs::read_to_string(device.replace("/dev", "/sys/block") + "/stat")?;
        let fields = text.split_whitespace().map(str::parse).collect::<Result<Vec<usize>, _>>()?;
        let [bytes_read, bytes_written] = [fields[2], fields[6]].map(|sectors| sectors * 512);
        Ok(Self { bytes_read, write_requests: fields[4], bytes_written })
    }
}
