//! What recovery replays, and what it must not.

use crate::rig::{assert_logged, filled, Rig};
use sagafs_core::format::BLOCK_BYTES;
use sagafs_core::sys::hosted::simulate;
use sagafs_core::{Error, OpenOptions};
use sagafs_sim::disk::{Disk, Fault, Request};
use sagafs_sim::host;

/// Commits a new file for each name.
fn commit_each(rig: &Rig, names: &[&str]) {
    for name in names {
        rig.create(name).unwrap();
        rig.aggregate.commit().unwrap();
    }
}

fn present<const N: usize>(rig: &Rig, names: [&str; N]) -> [bool; N] {
    names.map(|name| rig.find(name).is_some())
}

#[test]
fn a_small_sync_is_one_flush_and_no_checkpoint() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    let (before, generation) = (rig.disk.traffic(), rig.superblock().generation);
    assert!(rig.open.carry(file, 0, &filled(1, 2), 2 * BLOCK_BYTES).unwrap());
    rig.aggregate.commit().unwrap();
    rig.aggregate.commit().unwrap();
    assert_eq!(rig.disk.traffic().flushes, before.flushes + 1);
    assert_eq!(rig.superblock().generation, generation);
    assert_eq!(rig.crash().get("file").unwrap(), filled(1, 2));
}

#[test]
fn records_of_an_earlier_mkfs_are_not_replayed() {
    let old = Rig::new(64);
    commit_each(&old, &["a", "b", "c"]);
    let (disk, stale) = (old.wreck(), old.records());
    // The same UUID and the same layout: only the epoch differs.
    simulate(2);
    host::format(&disk);
    let new = Rig::mount(disk);
    commit_each(&new, &["x"]);
    assert_eq!(new.records(), stale[..1]);
    assert_eq!(present(&new.crash(), ["a", "b", "c", "x"]), [false, false, false, true]);
}

#[test]
fn records_of_an_abandoned_branch_are_not_replayed() {
    // Two mounts from one checkpoint have the same runway, and the same positions in it.
    let start = Rig::new(64);
    let (abandoned, taken) = (start.crash(), start.crash());
    commit_each(&abandoned, &["a", "b", "c"]);
    commit_each(&taken, &["x"]);
    let (stale, mut image) = (abandoned.records(), taken.disk.durable());
    assert_eq!(taken.records(), stale[..1]);
    for &place in &stale[1..] {
        image.set(place, abandoned.disk.durable().get(place).clone());
    }
    let rig = Rig::mount(Disk::new(image));
    assert_eq!(present(&rig, ["a", "b", "c", "x"]), [false, false, false, true]);
}

#[test]
fn a_file_that_holds_a_record_is_no_record() {
    let rig = Rig::new(64);
    commit_each(&rig, &["a"]);
    let record = rig.disk.durable().get(rig.records()[0]).bytes().into_owned();
    assert!(rig.open.carry(rig.find("a").unwrap(), 0, &record, BLOCK_BYTES).unwrap());
    commit_each(&rig, &["b"]);
    let rig = rig.crash();
    assert_eq!((rig.get("a").unwrap(), rig.open.vnode_count()), (record, 3));
}

#[test]
fn damage_to_a_flushed_record_is_reported() {
    let rig = Rig::new(64);
    commit_each(&rig, &["a", "b", "c"]);
    let second = rig.records()[1];
    let (flipped, unreadable) = (rig.wreck(), rig.wreck());
    flipped.corrupt(second);
    unreadable.inject(Fault::Lasting(Request::Read, second..second + 1));
    for disk in [flipped, unreadable] {
        let damaged = Rig::read_only(disk, &OpenOptions::default()).unwrap();
        assert_logged(&["a flushed commit record is damaged"]);
        assert_eq!(damaged.aggregate.start_writing(), Err(Error::JournalDamaged));
        assert_eq!(present(&damaged, ["a", "b", "c"]), [true, false, false]);
        assert_eq!(damaged.disk.traffic().writes, 0);
    }
}

#[test]
fn a_last_commit_that_outran_its_data_is_a_torn_tail() {
    let rig = Rig::new(64);
    commit_each(&rig, &["a"]);
    let file = rig.put("b", &filled(1, 3)).unwrap();
    rig.aggregate.commit().unwrap();
    let disk = rig.wreck();
    disk.corrupt(rig.place_of(file, 2));
    assert_eq!(present(&Rig::mount(disk), ["a", "b"]), [true, false]);
    assert_eq!(host::take_complaints(), [""; 0]);
}

#[test]
fn unreadable_data_of_the_last_commit_is_reported_and_leaves_the_rest_readable() {
    let rig = Rig::new(64);
    commit_each(&rig, &["a"]);
    let file = rig.put("b", &filled(1, 3)).unwrap();
    rig.aggregate.commit().unwrap();
    let (disk, place) = (rig.wreck(), rig.place_of(file, 2));
    disk.inject(Fault::Lasting(Request::Read, place..place + 1));
    let damaged = Rig::read_only(disk, &OpenOptions::default()).unwrap();
    assert_eq!(damaged.aggregate.start_writing(), Err(Error::JournalDamaged));
    assert_eq!(present(&damaged, ["a", "b"]), [true, false]);
}

#[test]
fn a_commit_of_many_records_is_replayed_whole_or_not_at_all() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    while rig.records().len() < 15 {
        assert!(rig.open.carry(file, 0, &filled(1, 15), 15 * BLOCK_BYTES).unwrap());
        rig.aggregate.commit().unwrap();
    }
    (0..50).for_each(|number| _ = rig.put(&number.to_string(), &[2; 3000]).unwrap());
    rig.aggregate.commit().unwrap();
    assert_eq!(rig.records().len(), 17, "the commit spans two segments");
    assert_eq!(rig.crash().open.vnode_count(), 52);
    for record in &rig.records()[15..] {
        let disk = Disk::new(rig.disk.durable());
        disk.corrupt(*record);
        assert_eq!(Rig::mount(disk).open.vnode_count(), 2);
    }
}

#[test]
fn more_changes_than_the_runway_holds_are_still_synced() {
    let rig = Rig::new(64);
    (0..1500).for_each(|number| _ = rig.put(&number.to_string(), &[2; 3000]).unwrap());
    commit_each(&rig, &["last"]);
    commit_each(&rig, &["after"]);
    assert_eq!(rig.crash().open.vnode_count(), 1503);
}
