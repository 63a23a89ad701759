//! Full disks and idle ones.

use crate::rig::{filled, Rig, ROOT};
use sagafs_core::format::{BLOCK_BYTES, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::fail_allocations;
use sagafs_core::sys::{monotonic_ms, now, sleep_ms};
use sagafs_core::{Attributes, Error};
use sagafs_testkit::{AggregateExt, FilesetExt};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::Mutex;
use std::time::Duration;

/// What `df` may show as free when a block is refused: the nodes that one change makes dirty.
const ABOUT_NOTHING: u64 = 32;

/// Makes files of `length` bytes until there is no space. Returns how many are whole.
pub fn fill(rig: &Rig, prefix: &str, length: usize) -> usize {
    let bytes = vec![1; length];
    let whole = |number: &usize| match rig.put(&format!("{prefix}{number}"), &bytes) {
        Err(Error::NoSpace) => false,
        result => result.map(|_| true).unwrap(),
    };
    (0..).take_while(whole).count()
}

#[track_caller]
fn assert_full(rig: &Rig) {
    let space = rig.aggregate.space.capacity();
    assert!(space.free_blocks <= ABOUT_NOTHING, "no space, with {space:?}");
}

/// Requires that the background work saves the last changes, and then leaves the disk alone.
pub fn assert_stays_still(rig: &Rig) {
    let idle = |minutes: u64| {
        for _ in 0..minutes * 12 {
            sleep_ms(5000);
            rig.aggregate.maintain();
        }
        rig.disk.traffic()
    };
    let busy = rig.disk.traffic();
    let settled = idle(2);
    assert_ne!(settled, busy, "the removals were never saved");
    assert_eq!(idle(60), settled);
}

#[test]
fn a_full_disk_can_be_emptied_synced_and_remounted() {
    let mut rig = Rig::new(64);
    let files = fill(&rig, "large", 300_000);
    fill(&rig, "small", 1000);
    assert_full(&rig);
    rig.aggregate.checkpoints.commit().unwrap();
    rig = rig.crash().remount();

    let shorter = Attributes { size: Some(100_001), ..Attributes::default() };
    rig.open.set_attributes(rig.find("large0").unwrap(), &shorter).unwrap();
    fill(&rig, "again", 1000);
    for number in 1..files {
        // With nothing reclaimed, each of these finds the disk full.
        rig.open.unlink(ROOT, format!("large{number}").as_bytes(), now()).unwrap();
        rig.aggregate.checkpoints.commit().unwrap();
    }
    rig = rig.crash();
    assert_eq!(rig.get("large0").unwrap(), [1; 100_001]);
    assert!(fill(&rig, "new", 300_000) >= files - 2);
}

#[test]
fn tiny_files_fill_the_gaps_that_deleted_ones_left() {
    let rig = Rig::new(64);
    let files = fill(&rig, "old", 20_000);
    (0..files).step_by(2).for_each(|number| rig.remove(&format!("old{number}")));
    let free = rig.aggregate.space.capacity().free_blocks * BLOCK_BYTES;
    let stored = fill(&rig, "tiny", 2000) as u64 * 2000;
    assert_full(&rig);
    assert!(stored > free * 3 / 4, "{stored} bytes fit in {free}");
    assert_eq!(rig.remount().get("old1").unwrap(), [1; 20_000]);
}

#[test]
fn what_was_deleted_can_be_refilled_at_once() {
    let rig = Rig::new(64);
    let files = rig.aggregate.space.capacity().total_blocks * 9 / 10 / 100;
    for round in 1..=10 {
        (0..files)
            .for_each(|number| _ = rig.put(&number.to_string(), &filled(round, 100)).unwrap());
        (0..files).for_each(|number| rig.remove(&number.to_string()));
    }
    assert_eq!(rig.remount().open.vnode_count(), 1);
}

#[test]
fn nine_tenths_of_a_large_disk_can_be_filled_as_df_promised() {
    let rig = Rig::new(4096);
    let (promised, file) =
        (rig.aggregate.space.capacity().free_blocks, rig.create("file").unwrap());
    let (chunk, mut written) = (filled(1, SEGMENT_BLOCKS as usize), 0);
    let checksums = [sagafs_core::sys::crc32c(&filled(1, 1)); SEGMENT_BLOCKS as usize];
    while rig.open.reserve(SEGMENT_BLOCKS).is_ok() {
        let placement = rig.open.begin_write(SEGMENT_BLOCKS).unwrap();
        let (blocks, place) = (placement.blocks(), placement.place().0);
        rig.disk.fill(place..place + blocks, 1);
        let (checksums, size) = (&checksums[..blocks as usize], (written + blocks) * BLOCK_BYTES);
        rig.open.finish_write(placement, file, written, checksums, size).unwrap();
        rig.open.release(SEGMENT_BLOCKS);
        written += blocks;
    }
    assert!(written >= 4096 * SEGMENT_BLOCKS * 9 / 10, "only {written} blocks fit");
    assert!((promised * 99 / 100..=promised).contains(&written), "{written} of {promised}");
    assert!(rig.aggregate.space.capacity().free_blocks < SEGMENT_BLOCKS + ABOUT_NOTHING);

    let rig = rig.remount();
    assert_eq!(rig.read_block(file, written - 1).unwrap(), chunk[..BLOCK_BYTES as usize]);
    rig.remove("file");
    rig.aggregate.checkpoints.checkpoint().unwrap();
    // The map keeps an item for each segment that was ever used.
    assert!(rig.aggregate.space.capacity().free_blocks >= promised - promised / 1000);
}

#[test]
fn what_is_reserved_can_be_written_after_others_fill_the_disk() {
    let rig = Rig::new(64);
    let file = rig.create("reserved").unwrap();
    rig.open.reserve(2000).unwrap();
    fill(&rig, "other", 100_000);
    for block in 0..2000 {
        let placement = rig.open.begin_write(1).unwrap();
        rig.disk.fill(placement.place().0..placement.place().0 + 1, 2);
        let checksum = sagafs_core::sys::crc32c(&filled(2, 1));
        rig.open
            .finish_write(placement, file, block, &[checksum], (block + 1) * BLOCK_BYTES)
            .unwrap();
        rig.open.release(1);
    }
    assert_eq!(rig.remount().get("reserved").unwrap(), filled(2, 2000));
}

#[test]
fn a_fragmented_disk_that_is_idle_stays_still() {
    let rig = Rig::new(64);
    let files = fill(&rig, "file", 20_000);
    (0..files).step_by(3).for_each(|number| rig.remove(&format!("file{number}")));
    assert_stays_still(&rig);
    assert_eq!(rig.crash().find("file0"), None);
}

/// A read in flight keeps its segment from reuse, even if that is free and counted as clean.
#[test]
fn slow_reads_do_not_make_a_full_disk_refuse() {
    let rig = Rig::new(64);
    let blocks = rig.aggregate.space.capacity().free_blocks * 8 / 10;
    let file = rig.put("file", &filled(1, blocks as usize)).unwrap();
    let mut reads = std::collections::VecDeque::new();
    for step in 0..400 {
        let first = step * 200 % (blocks - 200);
        reads.push_back(rig.open.map(file, first, 1).unwrap());
        if reads.len() > 3 {
            reads.pop_front();
        }
        rig.open.write(file, first * BLOCK_BYTES, &filled(2, 200)).unwrap();
        rig.aggregate.checkpoints.checkpoint().unwrap();
    }
}

/// The cleaner's victims are then clean by the count, but none can be taken until the reads end.
#[test]
fn cleaning_and_checkpoints_outwait_slow_reads_of_every_segment() {
    let (rig, steps) = (Rig::new(64), AtomicU64::new(0));
    let blocks = rig.aggregate.space.capacity().free_blocks * 8 / 10;
    let file = rig.put("file", &filled(1, blocks as usize)).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            while steps.fetch_add(1, SeqCst) < 1500 {
                let first = random.u64(..blocks - 8);
                rig.open.write(file, first * BLOCK_BYTES, &filled(2, 8)).unwrap();
            }
            rig.aggregate.checkpoints.checkpoint().unwrap();
        });
        while !writer.is_finished() {
            let read = |block| rig.open.map(file, block, 1).unwrap();
            let _reads = Vec::from_iter((0..blocks).step_by(8).map(read));
            let mut seen = u64::MAX;
            while std::mem::replace(&mut seen, steps.load(SeqCst)) != seen {
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    });
}

#[test]
fn a_write_outwaits_reads_that_take_hours() {
    let rig = Rig::new(64);
    let blocks = rig.aggregate.space.capacity().free_blocks * 8 / 10;
    let file = rig.put("file", &filled(1, blocks as usize)).unwrap();
    let read = |block| rig.open.map(file, block, 1).unwrap();
    let reads = Vec::from_iter((0..blocks).step_by(8).map(read));
    let write = |first| rig.open.write(file, first * BLOCK_BYTES, &filled(2, 8));

    // The writer's clock is simulated, so a moment here is hours there.
    std::thread::scope(|scope| {
        scope.spawn(move || {
            std::thread::sleep(Duration::from_secs(3));
            drop(reads);
        });
        (0..blocks - 8).step_by(8).try_for_each(write).unwrap();
    });
    assert!(monotonic_ms() > 3_600_000, "it waited only {} ms", monotonic_ms());
}

#[test]
fn a_cleaner_that_fails_does_not_put_off_the_commit() {
    let mut random = fastrand::Rng::with_seed(1);
    let rig = Rig::new(64);
    let blocks = rig.aggregate.space.capacity().free_blocks * 8 / 10;
    let file = rig.put("file", &filled(1, blocks as usize)).unwrap();
    for _ in 0..1000 {
        rig.open.write(file, random.u64(..blocks - 8) * BLOCK_BYTES, &filled(2, 8)).unwrap();
    }
    rig.aggregate.checkpoints.checkpoint().unwrap();
    rig.create("new").unwrap();
    sleep_ms(5000);
    // The cleaner comes first.
    fail_allocations(0..1);
    rig.aggregate.maintain();
    assert!(rig.crash().find("new").is_some());
}

#[test]
fn a_checkpoint_that_fails_does_not_put_off_the_commit() {
    let rig = Rig::new(64);
    rig.create("new").unwrap();
    sleep_ms(30_000);
    fail_allocations(0..1);
    rig.aggregate.maintain();
    assert!(rig.crash().find("new").is_some());
}

#[test]
fn a_writer_outwaits_slow_writes_that_keep_every_segment_open() {
    let (rig, slow) = (Rig::new(64), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..150 {
                let placement = rig.open.begin_write(SEGMENT_BLOCKS).unwrap();
                slow.lock().unwrap().push(placement);
            }
        });
        let mut seen = 0;
        while !writer.is_finished() {
            std::thread::sleep(Duration::from_millis(200));
            let mut slow = slow.lock().unwrap();
            if slow.len() == seen {
                slow.clear();
            }
            seen = slow.len();
        }
    });
}
