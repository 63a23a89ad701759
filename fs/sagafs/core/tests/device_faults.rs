//! Writes and flushes that fail.

use crate::rig::{assert_logged, filled, Rig};
use sagafs_core::format::{Place, SegmentId, BLOCK_BYTES, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use sagafs_core::sys::hosted::fail_allocations;
use sagafs_core::{Aggregate, Error, Operation};
use sagafs_sim::disk::{Fault, Request};
use sagafs_testkit::{AggregateExt, FilesetExt};

fn break_segment(rig: &Rig, segment: SegmentId) {
    let start = segment.place(0).0;
    rig.disk.inject(Fault::Lasting(Request::Write, start..start + SEGMENT_BLOCKS));
}

#[test]
fn a_segment_that_fails_is_retired_and_nothing_is_lost() {
    let kinds: [fn(&Rig) -> SegmentId; 4] = [
        |rig| Place(rig.place_of(rig.find("old").unwrap(), 0)).segment(),
        |rig| rig.superblock().runway[0],
        |rig| rig.superblock().map.unwrap().places().unwrap()[1].segment(),
        // The nodes' head was opened after the data's.
        |rig| SegmentId(Place(rig.place_of(rig.find("old").unwrap(), 0)).segment().0 + 1),
    ];
    for segment_of in kinds {
        let rig = Rig::new(128);
        let old = rig.put("old", &filled(1, 4)).unwrap();
        rig.aggregate.checkpoints.checkpoint().unwrap();
        break_segment(&rig, segment_of(&rig));
        assert!(rig.open.carry(old, 4, &filled(1, 1), 5 * BLOCK_BYTES).unwrap());
        rig.put("new", &filled(2, 4)).unwrap();
        rig.aggregate.checkpoints.commit().unwrap();
        assert_eq!(rig.crash().get("old").unwrap(), filled(1, 5));
        rig.aggregate.checkpoints.checkpoint().unwrap();
        assert_logged(&["is retired"]);

        let failures = rig.disk.traffic().failures;
        for _ in 0..8 {
            rig.put("churn", &filled(3, 5000)).unwrap();
            rig.remove("churn");
        }
        assert_eq!(rig.disk.traffic().failures, failures, "the segment was used again");
        let rig = rig.remount();
        assert_eq!(rig.aggregate.space.report().unwrap().retired_segments, 1);
        assert_eq!((rig.get("old"), rig.get("new")), (Ok(filled(1, 5)), Ok(filled(2, 4))));
    }
}

#[test]
fn the_cleaner_retires_nothing_for_reads_that_fail_for_a_while() {
    for failing_reads in [2, 3, 4, 1000] {
        let rig = Rig::new(128);
        for number in 0..80 {
            rig.put(&number.to_string(), &filled(number, 100)).unwrap();
        }
        (0..80).step_by(2).for_each(|number| rig.remove(&number.to_string()));
        rig.aggregate.checkpoints.checkpoint().unwrap();
        rig.disk.inject(Fault::Passing(Request::Read, 0..failing_reads));
        let cleaned = rig.aggregate.checkpoints.clean(256);
        assert!(failing_reads < 4 || matches!(cleaned, Err(Error::ReadFailed(_))), "{cleaned:?}");
        assert!(rig.disk.traffic().failures >= 2);
        assert_eq!(rig.aggregate.space.report().unwrap().retired_segments, 0, "{failing_reads}");
    }
}

#[test]
fn a_failed_flush_is_reported_and_nothing_is_written_after_it() {
    let rig = Rig::new(64);
    rig.put("synced", &filled(1, 4)).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    rig.put("doomed", &filled(2, 40)).unwrap();
    rig.disk.inject(Fault::Passing(Request::Flush, 0..1));
    assert_eq!(rig.aggregate.checkpoints.commit(), Err(Error::FlushFailed));
    assert_logged(&["failed to flush", "read-only"]);

    let traffic = rig.disk.traffic();
    assert_eq!(rig.aggregate.checkpoints.commit(), Err(Error::Halted));
    assert_eq!(rig.aggregate.checkpoints.checkpoint(), Err(Error::Halted));
    assert_eq!(rig.create("more"), Err(Error::Halted));
    assert_eq!(rig.aggregate.stop_writing(), Err(Error::Halted));
    rig.aggregate.maintain();
    assert_eq!(rig.disk.traffic(), traffic);
    assert_eq!(rig.get("synced").unwrap(), filled(1, 4));

    let rig = rig.crash();
    assert_eq!(rig.get("synced").unwrap(), filled(1, 4));
    assert!([Err(Error::NotFound), Ok(filled(2, 40))].contains(&rig.get("doomed")));
}

#[test]
fn a_disk_that_takes_no_writes_keeps_what_was_synced() {
    let rig = Rig::new(64);
    rig.put("synced", &filled(1, 4)).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    rig.disk.inject(Fault::Passing(Request::Write, 0..u64::MAX));
    assert_eq!(rig.put("doomed", &filled(2, 4)), Err(Error::Unwritable));
    assert!(rig.aggregate.checkpoints.commit().is_err());
    assert_eq!(rig.crash().get("synced").unwrap(), filled(1, 4));
}

#[test]
fn a_device_that_comes_back_gets_all_that_waited_for_it() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 4)).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    rig.disk.inject(Fault::Passing(Request::Write, 0..u64::MAX));
    assert!(rig.open.carry(file, 4, &filled(1, 1), 5 * BLOCK_BYTES).unwrap());
    assert_eq!(rig.aggregate.checkpoints.commit(), Err(Error::Unwritable));
    let clean = rig.aggregate.space.report().unwrap().free_segments;
    for attempt in 0..100 {
        rig.create(&attempt.to_string()).unwrap();
        assert_eq!(rig.aggregate.checkpoints.commit(), Err(Error::Unwritable));
    }
    assert_eq!(rig.aggregate.space.report().unwrap().free_segments, clean);
    assert_eq!(rig.crash().get("file"), Ok(filled(1, 4)));

    rig.disk.heal();
    rig.aggregate.checkpoints.commit().unwrap();
    let rig = rig.crash();
    assert_eq!((rig.get("file"), rig.get("99")), (Ok(filled(1, 5)), Ok(Vec::new())));
}

/// Each further attempt at a checkpoint would take two segments, and a full disk keeps only eight clean.
#[test]
fn a_checkpoint_whose_writes_fail_leaves_the_clean_segments_for_the_next() {
    for clean in [30, 8] {
        let rig = Rig::new(64);
        rig.put("synced", &filled(1, 4)).unwrap();
        rig.aggregate.checkpoints.checkpoint().unwrap();
        let mut in_flight = Vec::new();
        while rig.aggregate.space.report().unwrap().free_segments > clean {
            in_flight.push(rig.open.begin_write(SEGMENT_BLOCKS).unwrap());
        }
        // The superblocks' segments still work, so the device is not away as a whole.
        let [first, second] = SUPERBLOCK_SEGMENTS.map(|segment| segment.place(0).0);
        rig.disk.inject(Fault::Lasting(Request::Write, first + SEGMENT_BLOCKS..second));
        rig.disk.inject(Fault::Lasting(Request::Write, second + SEGMENT_BLOCKS..u64::MAX));
        let rename = Operation::Rename { from: b"root", to: b"renamed" };
        assert_eq!(rig.aggregate.registry.administer(&[rename], &mut None), Err(Error::Unwritable));
        (0..100).for_each(|_| {
            assert_eq!(rig.aggregate.checkpoints.checkpoint(), Err(Error::Unwritable))
        });
        assert_eq!(rig.crash().get("synced").unwrap(), filled(1, 4));

        rig.disk.heal();
        rig.aggregate.checkpoints.checkpoint().unwrap();
        let after = Aggregate::open(rig.wreck().device(), &Default::default()).unwrap();
        assert!(after.registry.fileset(b"renamed").is_ok());
    }
}

/// The checkpoint moves the data elsewhere, but the journal still names the place that failed.
#[test]
fn no_commit_rests_on_carried_data_that_a_checkpoint_failed_to_write() {
    for allocation in 0.. {
        let rig = Rig::new(64);
        let file = rig.create("file").unwrap();
        assert!(rig.open.carry(file, 0, &filled(1, 16), 16 * BLOCK_BYTES).unwrap());
        let start = rig.superblock().runway[0].place(0).0;
        rig.disk.inject(Fault::Lasting(Request::Write, start..start + 1));
        fail_allocations(allocation..allocation + 1);
        let landed = rig.aggregate.checkpoints.checkpoint().is_ok();
        fail_allocations(0..0);
        rig.aggregate.checkpoints.commit().unwrap();
        assert_eq!(rig.crash().get("file"), Ok(filled(1, 16)), "allocation {allocation}");
        if landed && allocation > 400 {
            break;
        }
    }
}

/// A failed flush can lose the newest nodes of the map, from which the histogram is read.
#[test]
fn the_report_tells_of_a_halt_though_the_map_cannot_be_read() {
    let rig = Rig::new(64);
    rig.put("file", &filled(1, 300)).unwrap();
    rig.disk.inject(Fault::Passing(Request::Flush, 0..1));
    assert_eq!(rig.aggregate.checkpoints.checkpoint(), Err(Error::FlushFailed));
    rig.aggregate.space.shrink(u64::MAX);
    rig.disk.inject(Fault::Lasting(Request::Read, 0..u64::MAX));
    assert_eq!(rig.aggregate.space.report().map(|report| report.condition.halted), Ok(true));
}
