//! Directories and filesets at their limits.

use crate::rig::{Rig, ROOT};
use sagafs_core::format::{Timestamp, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::{Error, OpenOptions, RenameMode};
use std::collections::BTreeSet;

#[test]
fn a_listing_ends_while_each_entry_is_renamed_away_and_back() {
    let rig = Rig::new(64);
    let names = BTreeSet::from_iter((0..200).map(|number| format!("{number}").into_bytes()));
    (0..200).for_each(|number| _ = rig.create(&format!("{number}")).unwrap());
    let end = rig.open.status(ROOT).unwrap().next_offset;
    let (mut offset, mut seen) = (0, BTreeSet::new());
    loop {
        let mut next = None;
        let take = |name: &[u8], entry: sagafs_core::format::Entry| {
            next = Some((name.to_vec(), entry.offset)).filter(|_| entry.offset < end);
            false
        };
        rig.open.read_dir(ROOT, offset, take).unwrap();
        let Some((name, at)) = next else { break };
        rig.open.rename(ROOT, &name, ROOT, b"away", RenameMode::Replace, now()).unwrap();
        rig.open.rename(ROOT, b"away", ROOT, &name, RenameMode::Replace, now()).unwrap();
        assert!(seen.insert(name), "an entry is listed twice");
        offset = at + 1;
    }
    assert_eq!(seen, names);
}

/// The reads of a mount, and of a lookup after it, with `count` long names in one directory.
fn cold_reads(mebibytes: u64, count: u64) -> (u64, u64) {
    let name = |number: u64| format!("{:x>255}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let rig = Rig::new(mebibytes);
    (0..count).for_each(|number| _ = rig.create(&name(number)).unwrap());
    let rig = Rig::read_only(rig.unmount(), &OpenOptions::default()).unwrap();
    rig.aggregate.start_writing().unwrap();
    let mounting = rig.disk.traffic().reads;
    assert!(rig.find(&name(count / 2)).is_some());
    let looking = rig.disk.traffic().reads - mounting;
    assert_eq!(rig.open.status(ROOT).unwrap().size, count);
    (mounting, looking)
}

#[test]
fn mounting_reads_no_more_with_many_files_than_with_few() {
    let (few, many) = (cold_reads(256, 10), cold_reads(256, 20_000));
    assert_eq!(many.0, few.0);
    assert!(many.1 <= 3, "{} reads for a lookup", many.1);
}

#[test]
#[ignore = "part of make test-long"]
fn a_million_long_names_cost_a_few_reads_each() {
    let (mounting, looking) = cold_reads(2048, 1_000_000);
    assert!(mounting <= 20 && looking <= 8, "{mounting} reads to mount, {looking} for a lookup");
}

#[test]
fn a_fileset_and_a_vnode_number_name_one_file_for_good() {
    let mut rig = Rig::new(64);
    let mut seen = BTreeSet::new();
    for round in 0..6 {
        for fileset in [rig.clone(), rig.fileset("other")] {
            assert!(seen.insert((fileset.open.id(), fileset.create("file").unwrap())));
            fileset.remove("file");
        }
        rig.aggregate.checkpoints.commit().unwrap();
        rig = if round % 2 == 0 { rig.crash() } else { rig.remount() };
    }
}

#[test]
fn a_rename_into_no_directory_is_not_taken_for_damage() {
    let rig = Rig::new(64);
    rig.create("file").unwrap();
    let moved = rig.open.rename(ROOT, b"file", VnodeId(0), b"new", RenameMode::Replace, now());
    assert_eq!(moved, Err(Error::Stale));
    assert!(!rig.open.record().damaged);
}

#[test]
fn a_rename_that_changes_nothing_cannot_spoil_the_journal() {
    let rig = Rig::new(64);
    rig.create("file").unwrap();
    let never = Timestamp { seconds: 0, nanoseconds: u32::MAX };
    let moved = rig.open.rename(ROOT, b"file", ROOT, b"file", RenameMode::Replace, never);
    assert!(matches!(moved, Err(Error::Invalid(_))));
    rig.aggregate.checkpoints.commit().unwrap();
    assert!(rig.crash().find("file").is_some());
}
