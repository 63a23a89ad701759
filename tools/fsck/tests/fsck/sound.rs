//! What the core writes is clean, however it stops.

use crate::support::images::{self, make_file, mount, noise};
use crate::support::Disk;
use fastrand::Rng;
use sagafs_core::format::{VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_fsck::{check, plan, preen, Note, Options, Report};
use std::sync::Arc;

#[track_caller]
fn assert_sound(disk: &Disk) -> Report {
    let disk: Arc<Disk> = disk.copy();
    let options = Options { read_data: true, progress: None };
    let report = check(&disk.device(), &options).unwrap();
    assert_eq!(report.findings, []);
    assert_eq!(preen(&disk.device()).unwrap(), []);
    plan(&disk.device(), &Options::default()).unwrap().apply().unwrap();
    assert_eq!(disk.requests(), 0, "nothing may be written");
    report
}

#[test]
fn new_and_unmounted_aggregates_are_clean() {
    assert_eq!(assert_sound(&images::formatted(64, 0)).totals.vnodes, 1);
    let report = assert_sound(&images::small());
    assert_eq!((report.totals.filesets, report.totals.vnodes, report.notes), (1, 7, vec![]));
    assert_eq!(assert_sound(&images::wide()).totals.vnodes, 408);
}

#[test]
fn an_unclean_aggregate_is_checked_as_recovered() {
    let report = assert_sound(&images::crashed());
    assert_eq!((report.totals.vnodes, report.notes), (10, vec![Note::Recovered]));
}

#[test]
fn random_work_is_clean_after_a_power_cut_and_after_an_unmount() {
    for seed in 0..12 {
        println!("seed {seed}");
        let (disk, aggregate) = images::busy(seed);
        assert_sound(&disk.after_power_cut(&mut Rng::with_seed(seed)));
        aggregate.stop_writing().unwrap();
        assert_sound(&disk);
    }
}

#[test]
fn an_unfinished_truncation_is_clean() {
    let disk = images::small();
    let fileset = mount(&disk);
    let vnode = make_file(&fileset, VnodeId::ROOT, "sparse", 0).unwrap();
    for block in 0..200 {
        fileset.write(vnode, 2 * block * BLOCK_BYTES, &noise(block, BLOCK_SIZE)).unwrap();
    }
    images::resize(&fileset, vnode, 5).unwrap();
    fileset.aggregate().checkpoints.commit().unwrap();
    let crashed = disk.copy();
    assert!(mount(&crashed).status(vnode).unwrap().trimming);
    assert_sound(&crashed);
}
