//! Clones on full disks, under churn, and through power cuts.

use crate::rig::{filled, Rig, ROOT};
use crate::space::{assert_stays_still, fill};
use sagafs_core::format::{Settings, BLOCK_BYTES};
use sagafs_core::sys::now;
use sagafs_core::{Error, Operation, Result};

fn administer(rig: &Rig, operation: Operation<'_>) -> Result<()> {
    rig.aggregate.registry.administer(&[operation], &mut None)
}

fn delete(rig: &Rig, name: &str) {
    administer(rig, Operation::Delete { name: name.as_bytes() }).unwrap();
}

#[test]
fn a_full_disk_with_a_clone_can_be_emptied() {
    let rig = Rig::new(64);
    (0..200).for_each(|number| _ = rig.put(&format!("old{number}"), &filled(1, 10)).unwrap());
    rig.clone_as("clone");
    let files = fill(&rig, "new", 50_000);
    fill(&rig, "tiny", 1000);
    (0..50).for_each(|number| rig.remove(&format!("old{number}")));
    (0..files).for_each(|number| rig.remove(&format!("new{number}")));
    assert_eq!(rig.fileset_at("clone").get("old0").unwrap(), filled(1, 10));
    let files = fill(&rig, "again", 50_000);
    delete(&rig, "clone");
    // The writer frees the clone's blocks itself, with no background thread.
    assert!(fill(&rig, "after", 40_960) >= 40, "after {files} files");
    rig.remount();
}

#[test]
fn df_counts_what_reservations_hold_back_under_a_clone() {
    let rig = Rig::new(64);
    (0..5000).for_each(|number| _ = rig.put(&number.to_string(), &[1; 1000]).unwrap());
    rig.clone_as("clone");
    while rig.open.reserve(1).is_ok() {}
    let space = rig.aggregate.space.capacity();
    assert!(space.free_blocks < 8, "no space, with {space:?}");
}

#[test]
fn a_fragmented_disk_with_a_clone_stays_still() {
    let rig = Rig::new(64);
    let files = fill(&rig, "file", 20_000);
    (0..files).step_by(3).for_each(|number| rig.remove(&format!("file{number}")));
    rig.clone_as("clone");
    rig.remove("file1");
    assert_stays_still(&rig);
}

#[test]
fn the_quota_stays_exact_under_many_clones() {
    const QUOTA: u64 = 1 << 20;
    let rig = Rig::new(128);
    let settings = &Settings { quota: QUOTA, ..Settings::default() };
    administer(&rig, Operation::Set { name: b"root", settings }).unwrap();
    let file = rig.put("file", &filled(0, 200)).unwrap();
    let visible = rig.open.record().visible();
    for number in 0..200 {
        rig.open.write(file, number * BLOCK_BYTES, &filled(1, 1)).unwrap();
        rig.clone_as(&format!("clone{number}"));
    }
    std::thread::scope(|scope| {
        let deleter = scope.spawn(|| {
            (0..200).step_by(2).for_each(|number| delete(&rig, &format!("clone{number}")));
            rig.aggregate.registry.finish_deletions().unwrap();
        });
        while !deleter.is_finished() {
            rig.open.write(file, 0, &filled(2, 1)).unwrap();
            rig.aggregate.checkpoints.commit().unwrap();
        }
    });
    assert_eq!(rig.open.record().visible(), visible);
    let more = rig.create("more").unwrap();
    let fitting = (QUOTA - rig.open.record().visible()) / BLOCK_BYTES;
    let append = |block: u64| rig.open.write(more, block * BLOCK_BYTES, &filled(3, 1));
    assert_eq!((0..fitting).try_for_each(append), Ok(()));
    assert_eq!(append(fitting), Err(Error::OverQuota));

    let rig = rig.remount();
    for number in [1, 99, 199] {
        let expected = [filled(1, number + 1), filled(0, 199 - number)].concat();
        assert!(rig.fileset_at(&format!("clone{number}")).get("file").unwrap() == expected);
    }
}

#[test]
fn a_deletion_that_the_power_cuts_short_returns_all_the_space() {
    let rig = Rig::new(128);
    (0..1000).for_each(|number| _ = rig.put(&number.to_string(), &[1; 7000]).unwrap());
    rig.clone_as("dissolves");
    (0..1000).for_each(|number| rig.remove(&number.to_string()));
    let doomed = rig.fileset("goes");
    (0..400).for_each(|number| _ = doomed.put(&number.to_string(), &[2; 7000]).unwrap());
    drop(doomed);
    delete(&rig, "dissolves");
    delete(&rig, "goes");
    let mut steps = 0;
    while rig.aggregate.registry.reap_some().unwrap() {
        rig.aggregate.checkpoints.checkpoint().unwrap();
        // All that is left is the root directory's one node.
        assert_eq!(rig.crash().settled().live_blocks, 1, "after step {steps}");
        steps += 1;
    }
    assert!(steps > 15, "only {steps} steps");
}

#[test]
fn a_mounted_fileset_keeps_its_content() {
    let rig = Rig::new(64);
    rig.create("file").unwrap();
    rig.clone_as("clone");
    let rollback = Operation::Rollback { name: b"root", clone: b"clone", keep_as: b"kept" };
    assert_eq!(administer(&rig, rollback), Err(Error::Busy));
    assert_eq!(administer(&rig, Operation::Delete { name: b"root" }), Err(Error::Busy));
    assert_eq!(rig.fileset_at("clone").open.unlink(ROOT, b"file", now()), Err(Error::ReadOnly));
}
