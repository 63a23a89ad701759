// SPDX-License-Identifier: GPL-2.0

//! The three reasons for which a device fails, what each may cost, and trimming.

use crate::rig::{filled, Rig};
use sagafs_core::format::{Place, Superblock, BLOCK_BYTES, SEGMENT_BLOCKS, SUPERBLOCK_SLOTS};
use sagafs_core::sys::hosted::{simulate, sleep_ms, BlockDevice, Device};
use sagafs_core::sys::{monotonic_ms, Fault as Class};
use sagafs_core::{Aggregate, Alarm, Condition, Error, OpenFileset, Result, Trim};
use sagafs_sim::disk::{Disk, Fault, Image, Request};
use sagafs_sim::host;
use sagafs_testkit::AggregateExt;
use std::io;
use std::sync::mpsc::{channel, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const MEBIBYTES: u64 = 128;
const BLOCKS: u64 = MEBIBYTES * SEGMENT_BLOCKS;
const FILE_BLOCKS: u64 = 70 * SEGMENT_BLOCKS;

/// A disk whose every segment has been used, and most of which have garbage.
fn churned() -> Rig {
    let rig = Rig::new(MEBIBYTES);
    rig.put("file", &filled(1, FILE_BLOCKS as usize)).unwrap();
    assert_eq!(churn(&rig, 1, 1200), 0);
    rig
}

/// Overwrites parts of the file with what they hold. Returns how many calls failed.
fn churn(rig: &Rig, seed: u64, writes: usize) -> usize {
    let (mut random, file) = (fastrand::Rng::with_seed(seed), rig.find("file").unwrap());
    let mut write = |number: usize| {
        rig.open.write(file, random.u64(..FILE_BLOCKS - 16) * BLOCK_BYTES, &filled(1, 16))?;
        if number % 50 == 0 {
            rig.aggregate.maintain();
            rig.aggregate.checkpoints.commit()?;
        }
        Ok::<_, Error>(())
    };
    (0..writes).filter(|&number| write(number).is_err()).count()
}

/// A gibibyte, with only so much behind it.
fn on_a_pool(chunk_blocks: u64, mebibytes: u64) -> Rig {
    simulate(1);
    let disk = Disk::new(Image::blank(1024));
    disk.make_thin(chunk_blocks, (mebibytes * SEGMENT_BLOCKS / chunk_blocks) as usize);
    host::format(&disk);
    Rig::mount(disk)
}

fn retired(rig: &Rig) -> u64 {
    rig.aggregate.space.report().unwrap().retired_segments
}

fn trim(rig: &Rig) -> Result<u64> {
    let mut trim = Trim::new(0..u64::MAX);
    rig.aggregate.checkpoints.trim(&mut trim, |step| step()).map(|()| trim.segments)
}

#[test]
fn an_outage_of_any_part_costs_no_capacity_and_stops_nothing() {
    let (half, quarter) = (BLOCKS / 2, BLOCKS / 4);
    for part in [0..half, half..BLOCKS, quarter..3 * quarter, quarter..BLOCKS, 0..BLOCKS] {
        let rig = churned();
        let capacity = rig.aggregate.space.capacity().total_blocks;
        rig.disk.inject(Fault::Part(Class::Away, part.clone()));
        churn(&rig, 2, 1500);
        (0..20).for_each(|_| _ = rig.aggregate.checkpoints.clean(256));
        assert!(rig.disk.traffic().failures > 10, "{part:?}");

        rig.disk.heal();
        assert_eq!(churn(&rig, 3, 600), 0, "{part:?}");
        assert_eq!(rig.aggregate.volume.condition(), Condition::default(), "{part:?}");
        assert_eq!(rig.aggregate.space.capacity().total_blocks, capacity, "{part:?}");
        assert!(rig.remount().get("file") == Ok(filled(1, FILE_BLOCKS as usize)), "{part:?}");
    }
}

#[test]
fn bad_media_retires_segments_within_the_cap_and_a_scrub_gives_them_back() {
    for request in [Request::Read, Request::Write] {
        let rig = churned();
        let capacity = rig.aggregate.space.capacity().total_blocks;
        rig.disk.inject(Fault::Lasting(request, BLOCKS / 2..BLOCKS / 2 + 20 * SEGMENT_BLOCKS));
        churn(&rig, 2, 1500);
        assert_eq!(retired(&rig), (MEBIBYTES * 3 / 64 + 2) / 4, "{request:?}");
        let _ = host::scrub(&rig.aggregate);
        assert!(retired(&rig) > 0, "segments that are still bad were given back");

        rig.disk.heal();
        let offline: std::sync::Arc<dyn sagafs_core::sys::hosted::BlockDevice> = rig.wreck();
        assert!(matches!(sagafs_fsck::retry_retired(&offline), Ok([(1..), 0])), "{request:?}");
        assert_eq!(host::scrub(&rig.aggregate).unwrap(), []);
        assert_eq!((retired(&rig), rig.aggregate.space.capacity().total_blocks), (0, capacity));
        assert!(rig.remount().get("file") == Ok(filled(1, FILE_BLOCKS as usize)));
    }
}

#[test]
fn more_bad_segments_than_can_be_retired_do_not_use_up_the_clean_ones() {
    let rig = churned();
    for segment in (4..MEBIBYTES).step_by(10) {
        let start = segment * SEGMENT_BLOCKS;
        rig.disk.inject(Fault::Lasting(Request::Write, start..start + SEGMENT_BLOCKS));
    }
    assert_eq!(churn(&rig, 2, 4000), 0);
    assert!(rig.crash().get("file") == Ok(filled(1, FILE_BLOCKS as usize)));
}

#[test]
fn a_segment_that_gives_no_reason_is_retired_only_after_failing_for_ten_minutes() {
    let rig = churned();
    let start = Place(rig.place_of(rig.find("file").unwrap(), 0)).segment().place(0).0;
    rig.disk.inject(Fault::Part(Class::Away, start..start + SEGMENT_BLOCKS));
    let since = monotonic_ms();
    for round in 0..30 {
        sleep_ms(61_000);
        churn(&rig, round, 300);
        if retired(&rig) > 0 {
            break;
        }
    }
    assert_eq!(retired(&rig), 1);
    assert!(monotonic_ms() - since >= 600_000);
}

#[test]
fn an_outage_that_hits_the_superblock_only_puts_the_checkpoint_off() {
    let rig = Rig::new(64);
    rig.put("file", &filled(1, 40)).unwrap();
    for first in Superblock::places(0) {
        rig.disk.inject(Fault::Part(Class::Away, first.0..first.0 + SUPERBLOCK_SLOTS));
    }
    assert!(matches!(rig.aggregate.checkpoints.checkpoint(), Err(Error::WriteFailed(_))));
    rig.put("synced", &filled(2, 40)).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    assert_eq!(rig.crash().get("synced"), Ok(filled(2, 40)));

    rig.disk.heal();
    rig.aggregate.checkpoints.checkpoint().unwrap();
    assert_eq!((rig.remount().get("file"), retired(&rig)), (Ok(filled(1, 40)), 0));
}

#[test]
fn a_device_that_is_away_is_reported_and_waited_for_a_minute() {
    let rig = Rig::new(64);
    rig.disk.inject(Fault::Part(Class::Away, 0..u64::MAX));
    let (error, since) = (rig.put("file", &filled(1, 4)).unwrap_err(), monotonic_ms());
    assert_eq!(Vec::from_iter(rig.aggregate.volume.take_alarms()), [Alarm::DeviceError]);
    assert!(rig.aggregate.volume.condition().device_away);
    sleep_ms(59_000);
    assert!(rig.aggregate.volume.may_come_back(error, since));
    assert!(!rig
        .aggregate
        .volume
        .may_come_back(Error::write_failed(Place(0), Class::Media), since));
    sleep_ms(1000);
    assert!(!rig.aggregate.volume.may_come_back(error, monotonic_ms()), "each write waits anew");

    rig.disk.heal();
    rig.aggregate.maintain();
    assert_eq!(rig.aggregate.volume.condition(), Condition::default());
}

#[test]
fn removing_and_trimming_lead_out_of_a_full_pool_with_chunks_of_any_size() {
    for (chunk_blocks, mebibytes) in [(1, 60), (16, 100), (256, 64), (1024, 200)] {
        let rig = on_a_pool(chunk_blocks, mebibytes);
        let capacity = rig.aggregate.space.capacity().total_blocks;
        rig.put("kept", &filled(7, 100)).unwrap();
        for _ in 0..3 {
            let error = rig.put("filler", &filled(1, 250 << 8)).unwrap_err();
            assert!(
                error.is_device_full() && rig.aggregate.volume.condition().device_full,
                "{error}"
            );
            for _ in 0..100 {
                assert_eq!(rig.create("more"), Err(Error::DeviceFull));
                sleep_ms(6000);
                rig.aggregate.maintain();
            }
            rig.remove("filler");
            trim(&rig).unwrap();
            rig.put("after", &filled(2, 20 << 8)).unwrap();
            rig.remove("after");
            rig.aggregate.checkpoints.commit().unwrap();
        }
        assert_eq!(rig.aggregate.volume.condition(), Condition::default());
        assert_eq!(rig.aggregate.space.capacity().total_blocks, capacity);
        assert_eq!(rig.crash().get("kept"), Ok(filled(7, 100)));
    }
}

#[test]
fn a_pool_that_is_extended_takes_writes_at_once() {
    let rig = on_a_pool(16, 60);
    assert!(rig.put("first", &filled(1, 80 << 8)).unwrap_err().is_device_full());
    rig.disk.make_thin(16, 200 * 16);
    rig.put("second", &filled(2, 80 << 8)).unwrap();
    assert!(rig.remount().get("second") == Ok(filled(2, 80 << 8)));
}

/// A disk that says when a discard begins, and ends it only when it is told to.
struct SlowDiscards {
    disk: Arc<Disk>,
    begun: Sender<()>,
    may_end: Mutex<Receiver<()>>,
}

impl BlockDevice for SlowDiscards {
    fn size(&self) -> u64 {
        self.disk.size()
    }
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.disk.read_at(offset, bytes)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.write_at(offset, bytes)
    }
    fn flush(&self) -> io::Result<()> {
        self.disk.flush()
    }
    fn can_discard(&self) -> bool {
        true
    }
    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.begun.send(()).unwrap();
        let waited = self.may_end.lock().unwrap().recv_timeout(Duration::from_secs(300));
        assert_ne!(waited, Err(RecvTimeoutError::Timeout), "a writer waits for the discard");
        self.disk.discard(offset, length)
    }
}

#[test]
fn writes_and_checkpoints_go_on_beside_a_discard() {
    let (disk, (begun, begins), (ends, may_end)) = (host::formatted(256), channel(), channel());
    let slow = SlowDiscards { disk: disk.clone(), begun, may_end: Mutex::new(may_end) };
    let aggregate = Aggregate::open(Device::new(Arc::new(slow)), &Default::default()).unwrap();
    aggregate.start_writing().unwrap();
    let rig = Rig { open: OpenFileset::open(&aggregate, b"root").unwrap(), disk, aggregate };
    std::thread::scope(|scope| {
        let trimming = scope.spawn(|| trim(&rig));
        begins.recv().unwrap();
        rig.put("file", &filled(1, 5 << 8)).unwrap();
        rig.aggregate.checkpoints.commit().unwrap();
        rig.aggregate.checkpoints.checkpoint().unwrap();
        drop(ends);
        assert!(trimming.join().unwrap().unwrap() > 0);
    });
    assert!(rig.crash().get("file") == Ok(filled(1, 5 << 8)));
}

#[test]
fn a_trim_counts_only_what_the_device_has_discarded() {
    let rig = Rig::new(64);
    rig.put("file", &filled(1, 20 << 8)).unwrap();
    rig.remove("file");
    let discarded = trim(&rig).unwrap();
    assert_eq!(discarded, rig.aggregate.space.report().unwrap().free_segments);
    assert!(discarded > 50, "what was removed is not discarded");

    rig.disk.inject(Fault::Lasting(Request::Discard, 0..u64::MAX));
    let mut failed = Trim::new(0..u64::MAX);
    assert_eq!(
        rig.aggregate.checkpoints.trim(&mut failed, |step| step()),
        Err(Error::DiscardFailed)
    );
    assert_eq!(failed.segments, 0);
}
