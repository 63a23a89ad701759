//! What is saved when nobody asks.

use crate::rig::Rig;
use sagafs_core::sys::sleep_ms;
use sagafs_testkit::AggregateExt;

fn pass(rig: &Rig, milliseconds: u64) {
    sleep_ms(milliseconds);
    rig.aggregate.maintain();
}

#[test]
fn a_change_is_committed_after_five_seconds() {
    let rig = Rig::new(64);
    let generation = rig.superblock().generation;
    rig.create("file").unwrap();
    pass(&rig, 4_999);
    assert_eq!(rig.records(), []);
    pass(&rig, 1);
    assert_eq!(rig.superblock().generation, generation);
    assert!(rig.crash().find("file").is_some());
}

#[test]
fn a_checkpoint_follows_after_thirty_seconds() {
    let rig = Rig::new(64);
    let generation = rig.superblock().generation;
    rig.create("file").unwrap();
    pass(&rig, 29_999);
    assert_eq!(rig.superblock().generation, generation);
    pass(&rig, 1);
    assert!(rig.superblock().generation > generation);
    assert!(rig.crash().find("file").is_some());
}

#[test]
fn memory_pressure_brings_a_checkpoint_at_once() {
    let rig = Rig::new(256);
    let generation = rig.superblock().generation;
    (0..600).for_each(|number| _ = rig.put(&number.to_string(), &[2; 2000]).unwrap());
    pass(&rig, 0);
    assert_eq!(rig.superblock().generation, generation);
    rig.aggregate.space.shrink(1 << 20);
    pass(&rig, 0);
    assert!(rig.superblock().generation > generation);
}
