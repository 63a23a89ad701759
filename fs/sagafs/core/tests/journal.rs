//! What recovery replays, and what it must not.

use crate::rig::{assert_logged, filled, Rig, ROOT};
use sagafs_core::format::{Superblock, VnodeId, BLOCK_BYTES};
use sagafs_core::sys::hosted::simulate;
use sagafs_core::sys::{crc32c, now};
use sagafs_core::volume::read_superblock;
use sagafs_core::{Attributes, Error, OpenOptions, RenameMode, XattrMode};
use sagafs_sim::disk::{with_the_same_crc, Disk, Fault, Request};
use sagafs_sim::host;
use sagafs_testkit::FilesetExt;
use std::sync::Arc;

/// Commits a new file for each name.
fn commit_each(rig: &Rig, names: &[&str]) {
    for name in names {
        rig.create(name).unwrap();
        rig.aggregate.checkpoints.commit().unwrap();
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
    rig.aggregate.checkpoints.commit().unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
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

/// Gives a file three blocks that go out with the next commit.
fn carried(rig: &Rig, name: &str, byte: u8) -> VnodeId {
    let file = rig.find(name).unwrap_or_else(|| rig.create(name).unwrap());
    assert!(rig.open.carry(file, 0, &filled(byte, 3), 3 * BLOCK_BYTES).unwrap());
    file
}

/// What is left if the write to `place` is lost, and what was there before has the same CRC.
fn with_stale_block(rig: &Rig, place: u64) -> Arc<Disk> {
    let mut image = rig.disk.durable();
    let stale = with_the_same_crc(image.get(place), &mut fastrand::Rng::with_seed(place));
    assert_eq!(crc32c(&stale.bytes()), crc32c(&image.get(place).bytes()));
    image.set(place, stale);
    Disk::new(image)
}

fn dropped(rig: &Rig) -> u64 {
    rig.aggregate.volume.statistics().dropped_changes
}

#[test]
fn carried_data_that_did_not_arrive_costs_only_its_own_file_and_is_reported() {
    let rig = Rig::new(64);
    let other = rig.fileset("other");
    carried(&rig, "before", 1);
    let file = carried(&rig, "torn", 2);
    rig.open.write_inline(file, 3, b"a tail").unwrap();
    carried(&rig, "after", 3);
    carried(&other, "elsewhere", 4);
    let flushes = rig.disk.traffic().flushes;
    rig.aggregate.checkpoints.commit().unwrap();
    assert_eq!(rig.disk.traffic().flushes, flushes + 1);

    let (flipped, place) = (rig.wreck(), rig.place_of(file, 1));
    flipped.corrupt(place);
    for disk in [flipped, with_stale_block(&rig, place)] {
        let rig = Rig::mount(disk);
        assert_logged(&["fileset root", &format!("vnode {}, offset 0", file.0), "dropped"]);
        let rig = rig.remount();
        assert_eq!((rig.get("torn"), dropped(&rig)), (Ok(Vec::new()), 2));
        assert_eq!((rig.get("before"), rig.get("after")), (Ok(filled(1, 3)), Ok(filled(3, 3))));
        assert_eq!(rig.fileset_at("other").get("elsewhere"), Ok(filled(4, 3)));
    }
}

#[test]
fn damage_to_data_that_was_not_synced_costs_one_block_and_no_commit() {
    let rig = Rig::new(64);
    let scratch = rig.put("scratch", &filled(1, 40)).unwrap();
    carried(&rig, "ledger", 2);
    rig.aggregate.checkpoints.commit().unwrap();
    let disk = rig.wreck();
    disk.corrupt(rig.place_of(scratch, 2));
    let rig = Rig::mount(disk);
    assert_eq!((rig.get("ledger"), dropped(&rig)), (Ok(filled(2, 3)), 0));
    assert_eq!(rig.read_block(scratch, 2), Err(Error::Checksum("file data")));
    assert_eq!(rig.read_block(scratch, 3), Ok(filled(1, 1)));
}

#[test]
fn damage_to_inline_data_costs_no_commit() {
    let rig = Rig::new(64);
    for (scratch, ledger) in [("small", "first"), ("tiny", "second")] {
        rig.open.write_inline(rig.create(scratch).unwrap(), 0, &[1; 2000]).unwrap();
        carried(&rig, ledger, 2);
        rig.aggregate.checkpoints.commit().unwrap();
    }
    assert!(rig.records().len() >= 2);
    for place in rig.records() {
        let disk = rig.wreck();
        disk.corrupt(place);
        let rig = Rig::mount(disk);
        assert_eq!((rig.get("first"), rig.get("second")), (Ok(filled(2, 3)), Ok(filled(2, 3))));
        assert_eq!((rig.get("tiny"), dropped(&rig)), (Ok(vec![1; 2000]), 0));
    }
}

#[test]
fn a_file_that_is_replaced_or_rewritten_with_carried_data_is_old_or_new() {
    let replace = |rig: &Rig| {
        carried(rig, "new", 2);
        rig.open.rename(ROOT, b"new", ROOT, b"file", RenameMode::Replace, now()).unwrap();
    };
    let rewrite = |rig: &Rig| {
        let empty = Attributes { size: Some(0), ..Default::default() };
        rig.open.set_attributes(rig.find("file").unwrap(), &empty).unwrap();
        carried(rig, "file", 2);
    };
    for change in [replace, rewrite] {
        let (rig, mut random) = (Rig::new(64), fastrand::Rng::with_seed(1));
        rig.put("file", &filled(1, 3)).unwrap();
        rig.aggregate.checkpoints.commit().unwrap();
        change(&rig);
        rig.disk.note_moments(1.0);
        rig.aggregate.checkpoints.commit().unwrap();
        let mut seen = std::collections::BTreeSet::new();
        for moment in rig.disk.take_moments().iter().flat_map(|moment| [moment; 30]) {
            let disk = Disk::at(moment.crashed(&mut random), 0);
            seen.insert(
                Rig::read_only(disk, &OpenOptions::default()).unwrap().get("file").unwrap(),
            );
        }
        assert!(seen == [filled(1, 3), filled(2, 3)].into());
    }
}

#[test]
fn a_record_with_a_stale_block_of_the_same_crc_is_torn_and_reported() {
    let rig = Rig::new(64);
    commit_each(&rig, &["a"]);
    rig.open.set_xattr(ROOT, b"user.long", Some(&filled(1, 3)), XattrMode::Any, now()).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    let rig = Rig::mount(with_stale_block(&rig, rig.records()[1] + 1));
    assert_logged(&["recovery dropped the last commit"]);
    assert_eq!(rig.open.xattr(ROOT, b"user.long").err(), Some(Error::NoAttribute));
    assert_eq!((present(&rig, ["a"]), dropped(&rig)), ([true], 1));
}

#[test]
fn the_loss_of_the_newest_superblock_is_reported() {
    let rig = Rig::new(64);
    rig.create("a").unwrap();
    rig.aggregate.checkpoints.checkpoint().unwrap();
    let disk = rig.wreck();
    let slot = read_superblock(&disk.device(), false).unwrap().slot;
    Superblock::places(slot).into_iter().for_each(|place| disk.corrupt(place.0));
    assert_eq!(dropped(&Rig::mount(disk)), 1);
    assert_logged(&["recovery dropped the last checkpoint"]);
}

/// A crash has let only one copy of a checkpoint's superblock land, which the next mount cannot read.
#[test]
fn a_checkpoint_that_a_mount_could_not_read_never_comes_back() {
    let (rig, abandoned) = (Rig::new(64), filled(2, 1024));
    rig.put("old", &filled(1, 4)).unwrap();
    rig.aggregate.checkpoints.checkpoint().unwrap();
    let before = rig.disk.durable();
    rig.put("abandoned", &abandoned).unwrap();
    rig.clone_as("later");
    let slot = read_superblock(&rig.disk.device(), false).unwrap().slot;
    let [lost, landed] = Superblock::places(slot).map(|place| place.0);
    let mut image = rig.disk.durable();
    image.set(lost, before.get(lost).clone());

    let disk = Disk::new(image.clone());
    disk.inject(Fault::Lasting(Request::Read, landed..landed + 1));
    let next = Rig::read_only(disk.clone(), &OpenOptions::default()).unwrap();
    assert_eq!(next.find("abandoned"), None);
    disk.heal();
    disk.note_moments(1.0);
    next.aggregate.start_writing().unwrap();

    // A crash during that mount may still find the checkpoint, but then finds it whole.
    let mut rng = fastrand::Rng::with_seed(1);
    for moment in disk.take_moments() {
        for _ in 0..8 {
            let crashed = Disk::at(moment.crashed(&mut rng), 0);
            let found = Rig::read_only(crashed, &OpenOptions::default()).unwrap();
            assert!(
                found.find("abandoned").is_none()
                    || found.get("abandoned") == Ok(abandoned.clone())
            );
        }
    }

    // The copy took no writes either, and returns as it was.
    let mut returned = disk.durable();
    returned.set(landed, image.get(landed).clone());
    let after = Rig::mount(Disk::new(returned));
    assert_eq!((after.get("old"), after.find("abandoned")), (Ok(filled(1, 4)), None));
    host::take_complaints();
}

#[test]
fn unreadable_data_of_the_last_commit_is_reported_and_leaves_the_rest_readable() {
    let rig = Rig::new(64);
    let file = carried(&rig, "a", 1);
    carried(&rig, "b", 2);
    rig.aggregate.checkpoints.commit().unwrap();
    let (disk, place) = (rig.wreck(), rig.place_of(file, 1));
    disk.inject(Fault::Lasting(Request::Read, place..place + 1));
    let damaged = Rig::read_only(disk, &OpenOptions::default()).unwrap();
    assert_eq!(damaged.aggregate.start_writing(), Err(Error::JournalDamaged));
    assert_eq!((damaged.get("a"), damaged.get("b")), (Ok(Vec::new()), Ok(filled(2, 3))));
}

#[test]
fn a_commit_of_many_records_is_replayed_whole_or_not_at_all() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    while rig.records().len() < 15 {
        assert!(rig.open.carry(file, 0, &filled(1, 15), 15 * BLOCK_BYTES).unwrap());
        rig.aggregate.checkpoints.commit().unwrap();
    }
    for file in (0..50).map(|number| rig.create(&number.to_string()).unwrap()) {
        rig.open.set_xattr(file, b"user.x", Some(&[2; 3000]), XattrMode::Any, now()).unwrap();
    }
    rig.put("data", &filled(3, 1)).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    assert_eq!(rig.records().len(), 18, "the commit spans two segments, and has a barrier");
    assert_eq!(rig.crash().open.vnode_count(), 53);
    for &record in &rig.records()[15..] {
        let mut image = rig.disk.durable();
        image.set(record, image.get(record).edited(|bytes| bytes[33] ^= 1));
        let disk = Disk::new(image);
        let rig = Rig::read_only(disk, &OpenOptions::default()).unwrap();
        assert_eq!(rig.open.vnode_count(), 2);
        assert!(rig.aggregate.is_journal_damaged() || dropped(&rig) == 1);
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
