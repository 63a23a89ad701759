// SPDX-License-Identifier: GPL-2.0

//! The guest around the filesystem: programs, users, memory and disks.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use rustix::fs::OFlags;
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

/// Whether this is the kernel of `make test-debug`.
pub fn is_debug_kernel() -> bool {
    fs::read_to_string("/proc/sys/kernel/osrelease").is_ok_and(|name| name.ends_with("-debug\n"))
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
    pub read_requests: usize,
    pub bytes_read: usize,
    pub write_requests: usize,
    pub bytes_written: usize,
    pub bytes_discarded: usize,
    pub flushes: usize,
}

impl DiskCounters {
    pub fn of(device: &str) -> Outcome<Self> {
        let text = fs::read_to_string(device.replace("/dev", "/sys/block") + "/stat")?;
        let fields = text.split_whitespace().map(str::parse).collect::<Result<Vec<usize>, _>>()?;
        let [bytes_read, bytes_written, bytes_discarded] = [2, 6, 13].map(|at| fields[at] * 512);
        let [read_requests, write_requests, flushes] = [0, 4, 15].map(|at| fields[at]);
        Ok(Self {
            read_requests,
            bytes_read,
            write_requests,
            bytes_written,
            bytes_discarded,
            flushes,
        })
    }
}

/// Polls until `condition` holds. The limit is there only to turn a hang into a failure, and it ends
/// the process because other threads may be waiting on this one.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(100);
    while !condition() {
        if Instant::now() > deadline {
            eprintln!("gave up waiting until {what}");
            std::process::exit(1);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// How many of this process's threads are in an uninterruptible wait.
pub fn blocked_threads() -> usize {
    let threads = fs::read_dir("/proc/self/task").expect("cannot list the threads").flatten();
    let stats = threads.flat_map(|thread| fs::read_to_string(thread.path().join("stat")));
    stats.filter(|stat| stat.contains(") D ")).count()
}

/// What the kernel logs from some moment on.
pub struct KernelLog(File);

impl KernelLog {
    pub fn from_now() -> Outcome<Self> {
        let mut log = File::from(rustix::fs::open("/dev/kmsg", OFlags::NONBLOCK, 0.into())?);
        log.seek(SeekFrom::End(0))?;
        Ok(Self(log))
    }

    /// The lines since the last call.
    pub fn read(&mut self) -> String {
        let (mut text, mut line) = (String::new(), [0; 8 * KIB]);
        while let Ok(length @ 1..) = self.0.read(&mut line) {
            text += &String::from_utf8_lossy(&line[..length]);
        }
        text
    }

    #[track_caller]
    pub fn assert_has(&mut self, words: &str) {
        let text = self.read();
        assert!(text.contains(words), "the kernel did not log {words:?}, but:\n{text}");
    }
}

/// Runs `work` in another thread, while this one repeats `meddle`.
pub fn beside(
    mut meddle: impl FnMut() -> Outcome,
    work: impl FnOnce() -> Outcome + Send,
) -> Outcome {
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            meddle()?;
        }
        Ok(())
    })
}
