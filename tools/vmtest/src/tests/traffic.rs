// SPDX-License-Identifier: GPL-2.0

//! What reaches the disk, going by its own counters: flushes, discards, and when nothing may.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::harness::ioctls::{fiemap_with, Extent};
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(an_append_costs_one_flush).sagafs_only(),
    case!(readahead_and_writeback_make_large_requests).sagafs_only(),
    case!(an_overwritten_file_is_read_in_large_requests).sagafs_only(),
    case!(a_long_file_is_written_while_it_grows).sagafs_only(),
    case!(a_write_delay_keeps_data_in_memory).sagafs_only(),
    case!(concurrent_callers_share_a_flush).sagafs_only(),
    case!(fdatasync_gets_past_a_bulk_writer).on_small_disk(),
    case!(frozen_disk_is_clean_and_still).sagafs_only().on_small_disk(),
    case!(discard_option).sagafs_only().on_small_disk(),
    case!(fstrim).sagafs_only().on_small_disk(),
    case!(idle_after_fragmenting).sagafs_only().on_small_disk(),
];

/// Longer than the timers of the module's commits and of its checkpoints.
const PAST_A_COMMIT: Duration = Duration::from_secs(6);
const PAST_A_CHECKPOINT: Duration = Duration::from_secs(31);

fn append_and_sync(mut file: &File) -> io::Result<()> {
    file.write_all(&[1; PAGE])?;
    file.sync_data()
}

fn an_append_costs_one_flush(filesystem: &Filesystem) -> Outcome {
    const CALLS: usize = 300;
    /// For a checkpoint or two in the background.
    const SLACK: usize = 10;
    let file = open("log")?;
    file.sync_all()?;
    let before = DiskCounters::of(filesystem.device)?;
    (0..CALLS).try_for_each(|_| append_and_sync(&file))?;
    let after = DiskCounters::of(filesystem.device)?;
    let (flushes, written) =
        (after.flushes - before.flushes, after.bytes_written - before.bytes_written);
    assert!((CALLS..=CALLS + SLACK).contains(&flushes), "{flushes} flushes for {CALLS} calls");
    assert!(written < 3 * CALLS * PAGE, "{written} bytes for {CALLS} blocks");

    // With nothing new to sync there is nothing to pay.
    (0..CALLS).try_for_each(|_| file.sync_data())?;
    assert!(DiskCounters::of(filesystem.device)?.flushes <= after.flushes + SLACK);
    Ok(())
}

fn readahead_and_writeback_make_large_requests(filesystem: &Filesystem) -> Outcome {
    const SIZE: usize = 16 * MIB;
    let before = DiskCounters::of(filesystem.device)?;
    drop(synced("file", &pattern(1, SIZE))?);
    drop_caches()?;
    let (mut file, mut page) = (File::open("file")?, [0; PAGE]);
    (0..SIZE / PAGE).try_for_each(|_| file.read_exact(&mut page))?;
    let after = DiskCounters::of(filesystem.device)?;
    let reads = after.read_requests - before.read_requests;
    let writes = after.write_requests - before.write_requests;
    assert!((1..=SIZE / (64 * KIB)).contains(&reads), "{reads} requests to read");
    assert!((1..=SIZE / (256 * KIB)).contains(&writes), "{writes} requests to write");
    Ok(())
}

fn an_overwritten_file_is_read_in_large_requests(filesystem: &Filesystem) -> Outcome {
    const SIZE: usize = 16 * MIB;
    let (mut model, mut random) = (pattern(1, SIZE), fastrand::Rng::with_seed(1));
    let file = synced("file", &model)?;
    for seed in 0..1000 {
        let (offset, page) = (random.usize(..SIZE / PAGE) * PAGE, pattern(seed, PAGE));
        file.write_all_at(&page, offset as u64)?;
        splice_in(&mut model, offset, &page);
    }
    drop(file);
    filesystem.remount();
    let before = DiskCounters::of(filesystem.device)?.read_requests;
    assert_file("file", &model);
    let reads = DiskCounters::of(filesystem.device)?.read_requests - before;
    assert!((1..=200).contains(&reads), "{reads} requests for some 1,400 extents");
    Ok(())
}

/// Whether some of the file's first mebibyte has no place yet.
fn is_delayed(file: &File) -> bool {
    let (extents, _) = fiemap_with::<8>(file, 0, MIB, 0).expect("no extents");
    extents.iter().any(|extent| extent.flags & Extent::DELAYED != 0)
}

fn a_long_file_is_written_while_it_grows(filesystem: &Filesystem) -> Outcome {
    let scratch = create(filesystem, "scratch", "");
    sagafs("set /mnt scratch write-delay=3600");
    let is_held = |path: &std::path::Path, mebibytes: usize| -> Outcome<bool> {
        let (file, bytes) = (open(path)?, pattern(1, MIB));
        rustix::fs::sync();
        (0..mebibytes).try_for_each(|at| file.write_all_at(&bytes, (at * MIB) as u64))?;
        // SAFETY: It takes no pointer. It starts no writeback, and waits for what has started.
        let waited = unsafe {
            libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
        };
        assert_eq!(waited, 0);
        Ok(is_delayed(&file))
    };
    assert!(is_held("short".as_ref(), 15)? && is_held(&scratch.path("long"), 17)?);
    assert!(!is_held("long".as_ref(), 17)?);
    Ok(())
}

fn a_write_delay_keeps_data_in_memory(filesystem: &Filesystem) -> Outcome {
    const SETTINGS: [&str; 2] =
        ["/proc/sys/vm/dirty_expire_centisecs", "/proc/sys/vm/dirty_writeback_centisecs"];
    let dirty = |path: &std::path::Path| -> Outcome<File> {
        let file = open(path)?;
        file.write_all_at(&pattern(1, 64 * KIB), 0)?;
        Ok(file)
    };
    let scratch = create(filesystem, "scratch", "");
    sagafs("set /mnt scratch write-delay=3600");
    let old = SETTINGS.map(std::fs::read_to_string);
    SETTINGS.iter().try_for_each(|setting| std::fs::write(setting, "10"))?;
    let outcome = std::panic::catch_unwind(|| -> Outcome {
        // Linux writes back the oldest first, so it has passed over the first file each time.
        let passed_over = |name: &str| {
            let held = dirty(&scratch.path(name))?;
            for _ in 0..2 {
                let plain = dirty("plain".as_ref())?;
                wait_until("the plain file is written", || !is_delayed(&plain));
            }
            assert!(is_delayed(&held), "{name} was written");
            Outcome::Ok(held)
        };
        let held = passed_over("synced")?;
        held.sync_data()?;
        assert!(!is_delayed(&held));
        let held = passed_over("cloned")?;
        sagafs("clone /mnt scratch");
        assert!(!is_delayed(&held));
        let held = passed_over("all synced")?;
        rustix::fs::sync();
        assert!(!is_delayed(&held));
        let held = passed_over("pressed")?;
        let ratio = std::fs::read_to_string("/proc/sys/vm/dirty_background_ratio")?;
        std::fs::write("/proc/sys/vm/dirty_background_bytes", "8192")?;
        wait_until("too much dirty memory forces it out", || !is_delayed(&held));
        std::fs::write("/proc/sys/vm/dirty_background_ratio", ratio)?;
        let held = passed_over("aged")?;
        sagafs("set /mnt scratch write-delay=1");
        wait_until("its delay is over", || !is_delayed(&held));
        Ok(())
    });
    for (setting, old) in SETTINGS.iter().zip(old) {
        std::fs::write(setting, old?)?;
    }
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The disk is held until all the callers wait, so the result does not depend on their speed.
fn concurrent_callers_share_a_flush(filesystem: &Filesystem) -> Outcome {
    const CALLERS: usize = 16;
    let mapper = Mapper::insert(filesystem)?;
    let files = (0..CALLERS).map(|index| open(index.to_string())).collect::<Result<Vec<_>, _>>()?;
    files.iter().try_for_each(append_and_sync)?;
    mapper.suspend();
    let before = DiskCounters::of(filesystem.device)?.flushes;
    thread::scope(|scope| {
        for file in &files {
            scope.spawn(move || append_and_sync(file).expect("cannot append"));
        }
        wait_until("all the callers wait", || blocked_threads() == CALLERS);
        mapper.resume();
    });
    let flushes = DiskCounters::of(filesystem.device)?.flushes - before;
    assert!((1..=4).contains(&flushes), "{flushes} flushes for {CALLERS} callers");
    drop(files);
    mapper.remove();
    filesystem.mount();
    Ok(())
}

/// The bulk writer stops only when the calls are done, so starving them would hang the test. It goes
/// round the disk, which takes checkpoints.
fn fdatasync_gets_past_a_bulk_writer(_: &Filesystem) -> Outcome {
    const BULK_MIB: usize = 200;
    let (written, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let (bulk, log, chunk) = (open("bulk")?, open("log")?, pattern(1, MIB));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            while !done.load(SeqCst) {
                let offset = written.fetch_add(1, SeqCst) % 50 * MIB;
                bulk.write_all_at(&chunk, offset as u64).expect("cannot write");
                if offset == 0 {
                    bulk.sync_data().expect("cannot sync");
                }
            }
        });
        let goes_on = |&calls: &usize| calls < 100 || written.load(SeqCst) < BULK_MIB;
        let mut calls = (0..).take_while(goes_on).take_while(|_| !writer.is_finished());
        let result = calls.try_for_each(|call| {
            log.write_all_at(&[1; PAGE], (call % 1000 * PAGE) as u64)?;
            log.sync_data()
        });
        done.store(true, SeqCst);
        Ok(result?)
    })
}

fn frozen_disk_is_clean_and_still(filesystem: &Filesystem) -> Outcome {
    const DISK_SIZE: usize = 64 * MIB;
    filesystem.unmount();
    filesystem.format_part(DISK_SIZE);
    filesystem.mount();
    let data = pattern(1, MIB);
    let [written, mapped, orphan] = [open("written")?, open("mapped")?, open("orphan")?];
    written.write_all_at(&data, 0)?;
    mapped.set_len(MIB as u64)?;
    let mut map = map_shared(&mapped)?;
    map.copy_from_slice(&data);
    orphan.write_all_at(&data, 0)?;
    fs::remove_file("orphan")?;

    run("fsfreeze", &["--freeze", MOUNT_POINT]);
    let before = DiskCounters::of(filesystem.device)?;
    let (blocked, after) = thread::scope(|scope| {
        scope.spawn(|| written.write_all_at(b"thawed", 0).expect("cannot write"));
        scope.spawn(|| map[..6].copy_from_slice(b"thawed"));
        scope.spawn(|| fs::create_dir("thawed").expect("cannot make a directory"));
        scope.spawn(|| drop(orphan));
        let seen = catch_unwind(AssertUnwindSafe(|| {
            assert_file("written", &data);
            drop_caches()?;
            thread::sleep(PAST_A_COMMIT);
            write_image(LARGE_DISK, &read_image(filesystem.device, DISK_SIZE)?)?;
            Outcome::Ok((blocked_threads(), DiskCounters::of(filesystem.device)?))
        }));
        // After a failure too, or the scope would wait for the writers for ever.
        run("fsfreeze", &["--unfreeze", MOUNT_POINT]);
        seen.unwrap_or_else(|panic| resume_unwind(panic))
    })?;
    assert!(blocked >= 3, "only {blocked} writers waited for the thaw");
    assert_eq!(after.write_requests, before.write_requests);
    let thawed = [b"thawed", &data[6..]].concat();
    drop((map, mapped, written));
    filesystem.unmount();

    let (copy, mut log) =
        (Filesystem { device: LARGE_DISK, ..*filesystem }, KernelLog::from_now()?);
    copy.fsck();
    copy.mount();
    assert!(!log.read().contains("recovered"), "the frozen disk needed recovery");
    assert_eq!(names(".")?, ["mapped", "written"]);
    ["mapped", "written"].iter().for_each(|name| assert_file(name, &data));
    copy.unmount();
    filesystem.mount();
    ["mapped", "written"].iter().for_each(|name| assert_file(name, &thawed));
    Ok(())
}

const PIECE: usize = 300 * KIB;
const PIECES: u64 = 300;

/// Fills most of the small disk, and deletes all but every `step`th file.
fn fragment(step: u64) -> Outcome {
    (0..PIECES).try_for_each(|index| fs::write(index.to_string(), pattern(index, PIECE)))?;
    rustix::fs::sync();
    let mut doomed = (0..PIECES).filter(|index| index % step != 0);
    doomed.try_for_each(|index| fs::remove_file(index.to_string()))?;
    rustix::fs::sync();
    Ok(())
}

/// The VM's disks read as zeros where they were discarded.
fn assert_survivors(filesystem: &Filesystem, step: usize) {
    filesystem.remount();
    for index in (0..PIECES).step_by(step) {
        assert_file(index.to_string(), &pattern(index, PIECE));
    }
}

fn discarded(filesystem: &Filesystem) -> Outcome<usize> {
    Ok(DiskCounters::of(filesystem.device)?.bytes_discarded)
}

/// Brings on the checkpoint that the timer would take.
fn checkpoint() {
    run("fsfreeze", &["--freeze", MOUNT_POINT]);
    run("fsfreeze", &["--unfreeze", MOUNT_POINT]);
}

fn discard_option(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    filesystem.mount_with("discard");
    let before = discarded(filesystem)?;
    fragment(20)?;
    checkpoint();
    wait_until("freed segments are discarded", || {
        discarded(filesystem).is_ok_and(|now| now >= before + 40 * MIB)
    });
    assert_survivors(filesystem, 20);
    Ok(())
}

fn fstrim(filesystem: &Filesystem) -> Outcome {
    let before = discarded(filesystem)?;
    fragment(20)?;
    checkpoint();
    assert_eq!(discarded(filesystem)?, before, "discarded without being asked");
    run("fstrim", &[MOUNT_POINT]);
    // More than was never written, so freed segments are among them.
    let trimmed = discarded(filesystem)? - before;
    assert!(trimmed > 100 * MIB, "only {trimmed} bytes were trimmed");
    assert_survivors(filesystem, 20);
    Ok(())
}

/// How often the module's threads have been on a processor, and for how many ticks.
fn background_work() -> Outcome<(usize, usize)> {
    let (mut switches, mut ticks) = (0, 0);
    for pid in run("pgrep", &["^sagafs(/|-cleaner)"]).lines() {
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        for (_, count) in status.lines().filter_map(|line| line.split_once("ctxt_switches:")) {
            switches += count.trim().parse::<usize>()?;
        }
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
        ticks += stat.split(' ').nth(14).ok_or("no system time")?.parse::<usize>()?;
    }
    Ok((switches, ticks))
}

fn idle_after_fragmenting(filesystem: &Filesystem) -> Outcome {
    fragment(2)?;
    checkpoint();
    let writes = || DiskCounters::of(filesystem.device).map(|now| now.write_requests);
    let (writes_before, (switches_before, ticks_before)) = (writes()?, background_work()?);
    thread::sleep(PAST_A_CHECKPOINT);
    let (switches, ticks) = background_work()?;
    assert_eq!(writes()?, writes_before);
    // It looks at its timers every few seconds. A thread that spun would have 3,000 ticks.
    assert!(switches - switches_before < 30, "{} wake-ups", switches - switches_before);
    assert!(ticks - ticks_before < 100, "{} ticks", ticks - ticks_before);
    Ok(())
}
