// SPDX-License-Identifier: GPL-2.0

//! Everything at once, short of memory and of space. It is for the debug kernel, where lockdep and
//! KASAN judge each path that it reaches.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use memmap2::{Advice, MmapMut};
use rustix::fs::{Advice as FileAdvice, CWD};

use super::mounting::MODULE;
use super::stress::{random_operation, LOST_RACE};
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(everything_at_once).debug_kernel_only().on_small_disk(),
    case!(failing_allocations).debug_kernel_only().on_small_disk(),
];

/// Small, so that it is full most of the time.
const DISK_SIZE: usize = 64 * MIB;
/// What is left for the page cache and the module. It is less than the disk holds.
const SPARE_MEMORY: usize = 32 * MIB;
const ROUNDS: u64 = 2;

/// One step of a thread's work.
type Activity = fn(&mut Rng) -> io::Result<()>;

const ACTIVITIES: [Activity; 7] = [
    random_operation,
    random_operation,
    change_shared_file,
    change_shared_file,
    map_shared_file,
    fill_the_disk,
    use_an_orphan,
];
const SHARED_SIZE: usize = 6 * MIB;

fn change_shared_file(random: &mut Rng) -> io::Result<()> {
    let (file, offset) = (open("shared")?, random.usize(..SHARED_SIZE) as u64);
    let mut buffer = vec![1; random.usize(1..MIB) >> random.u8(..10)];
    match random.u8(..8) {
        0 => file.set_len(offset),
        1 => file.sync_all(),
        2 => Ok(rustix::fs::fadvise(file, 0, None, FileAdvice::DontNeed)?),
        3 | 4 => file.read_at(&mut buffer, offset).map(drop),
        _ => file.write_all_at(&buffer, offset),
    }
}

/// Only the kernel touches the mapping, so a truncation or a full disk gives EFAULT and not SIGBUS.
/// It does so inside calls on the same filesystem, which nests the locks of the two.
fn map_shared_file(random: &mut Rng) -> io::Result<()> {
    let file = open("shared")?;
    let mut map = if random.u8(..4) == 0 { map_private(&file)? } else { map_shared(&file)? };
    let start = random.usize(..=map.len());
    let range = start..map.len().min(start + random.usize(..256 * KIB));
    let other = open(if random.bool() { "shared" } else { "other" })?;
    match random.u8(..4) {
        0 => other.write_at(&map[range], random.u64(..MIB as u64)).map(drop),
        1 => other.read_at(&mut map[range], 0).map(drop),
        2 => map.advise_range(Advice::PopulateWrite, start, range.len()),
        _ => map.flush(),
    }
}

fn fill_the_disk(random: &mut Rng) -> io::Result<()> {
    let file = open("filler")?;
    let size = file.metadata()?.len();
    match file.write_all_at(&vec![2; 512 * KIB], size) {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => {
            file.sync_data()?;
            file.set_len(size.saturating_sub(random.u64(..8 * MIB as u64)))
        }
        result => result,
    }
}

fn use_an_orphan(random: &mut Rng) -> io::Result<()> {
    let flags = rustix::fs::OFlags::TMPFILE | rustix::fs::OFlags::RDWR;
    let file = File::from(rustix::fs::openat(CWD, ".", flags, 0o600.into())?);
    file.write_all_at(&vec![3; random.usize(..200 * KIB)], 0)?;
    if random.bool() {
        file.sync_all()?;
    }
    Ok(())
}

/// A file that only one thread changes, and what it must hold.
#[derive(Default)]
struct Witness(Vec<u8>);

impl Witness {
    fn step(&mut self, random: &mut Rng) -> io::Result<()> {
        let (file, offset) = (open("witness")?, random.usize(..512 * KIB) >> random.u8(..8));
        match random.u8(..8) {
            0 => file.set_len(offset as u64).map(|()| self.0.resize(offset, 0))?,
            1 => file.sync_data()?,
            2 => rustix::fs::fadvise(file, 0, None, FileAdvice::DontNeed)?,
            3 => assert_bytes(&fs::read("witness")?, &self.0),
            _ => {
                let data = pattern(random.u64(..), random.usize(1..40 * KIB));
                let count = file.write_at(&data, offset as u64)?;
                self.0.resize(self.0.len().max(offset + count), 0);
                self.0[offset..][..count].copy_from_slice(&data[..count]);
            }
        }
        Ok(())
    }
}

fn do_chores() -> Outcome {
    let pause = || thread::sleep(Duration::from_millis(500));
    // A fault that waits for the thaw holds this process's mmap lock, so another must do the thawing.
    let script = "fsfreeze -f $0 && echo 3 >/proc/sys/vm/drop_caches; fsfreeze -u $0";
    run("sh", &["-c", script, MOUNT_POINT]);
    for chore in ["scrub", "clean", "status"] {
        pause();
        run("sagafs", &[chore, MOUNT_POINT]);
    }
    run("fstrim", &[MOUNT_POINT]);
    fs::write("/proc/sys/vm/compact_memory", "1")?;
    pause();
    drop_caches()
}

/// Runs every activity, and the witness, until the chores are done. With `failing`, the kernel's
/// allocations for those threads may fail.
fn run_round(seed: u64, witness: &mut Witness, failing: bool) -> Outcome {
    let stop = &AtomicBool::new(false);
    let repeat = |number: u64, step: &mut dyn FnMut(&mut Rng) -> io::Result<()>| {
        if failing {
            fs::write("/proc/thread-self/make-it-fail", "1").expect("cannot ask for failures");
        }
        let (mut random, mut successes) = (Rng::with_seed(seed * 100 + number), 0);
        while !stop.load(SeqCst) {
            match step(&mut random).map_err(|error| Errno::from_io_error(&error)) {
                Ok(()) => successes += 1,
                Err(Some(Errno::NOSPC | Errno::FAULT)) => {}
                Err(Some(Errno::NOMEM)) if failing => {}
                Err(Some(errno)) if LOST_RACE.contains(&errno) => {}
                Err(error) => panic!("thread {number} met {error:?}"),
            }
        }
        assert!(successes > 0, "thread {number} got nothing done");
        successes
    };
    thread::scope(|scope| {
        let mut threads = vec![scope.spawn(|| repeat(0, &mut |random| witness.step(random)))];
        for (number, mut activity) in (1..).zip(ACTIVITIES) {
            threads.push(scope.spawn(move || repeat(number, &mut activity)));
        }
        let chores = scope.spawn(do_chores).join();
        stop.store(true, SeqCst);
        let steps: Vec<u32> = threads.into_iter().flat_map(|thread| thread.join()).collect();
        assert_eq!(steps.len(), ACTIVITIES.len() + 1, "a thread failed");
        println!("steps done by each thread: {steps:?}");
        chores.expect("a chore failed")
    })
}

/// Between rounds the module is unloaded, which shows what it has leaked.
fn run_rounds(filesystem: &Filesystem, failing: bool) -> Outcome {
    filesystem.unmount();
    filesystem.format_part(DISK_SIZE);
    filesystem.mount();
    // There is no swap, so this stays in memory.
    drop_caches()?;
    let hog = MmapMut::map_anon(meminfo("MemAvailable")? - SPARE_MEMORY)?;
    hog.advise(Advice::PopulateWrite)?;

    let mut witness = Witness::default();
    for round in 0..ROUNDS {
        run_round(round, &mut witness, failing)?;
        filesystem.unmount();
        run("rmmod", &["sagafs"]);
        run("insmod", &[MODULE]);
        filesystem.fsck();
        filesystem.mount_with(if round % 2 == 0 { "discard" } else { "nodiscard" });
        assert_file("witness", &witness.0);
    }
    Ok(())
}

fn everything_at_once(filesystem: &Filesystem) -> Outcome {
    run_rounds(filesystem, false)
}

/// A call may fail with ENOMEM, but nothing that was accepted may be lost.
fn failing_allocations(filesystem: &Filesystem) -> Outcome {
    let set = |name, value| fs::write(format!("/sys/kernel/debug/failslab/{name}"), value);
    set("task-filter", "Y")?;
    set("ignore-gfp-wait", "N")?;
    set("verbose", "0")?;
    set("times", "-1")?;
    set("probability", "2")?;
    run_rounds(filesystem, true)?;
    Ok(set("probability", "0")?)
}
