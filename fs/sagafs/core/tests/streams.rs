// SPDX-License-Identifier: GPL-2.0

//! Files that have segments of their own.

use crate::rig::{filled, Rig};
use sagafs_core::format::{VnodeId, BLOCK_BYTES, SEGMENT_BLOCKS};
use sagafs_core::{Attributes, Error, FileFlags};
use sagafs_testkit::AggregateExt;
use std::collections::BTreeSet;

const BLOCKS: u64 = 12 * SEGMENT_BLOCKS;

fn stream(rig: &Rig, name: &str) -> VnodeId {
    let (vnode, flags) = (rig.create(name).unwrap(), Some(FileFlags::STREAM));
    rig.open.set_attributes(vnode, &Attributes { flags, ..Attributes::default() }).unwrap();
    vnode
}

fn places(rig: &Rig, vnode: VnodeId) -> Vec<u64> {
    (0..BLOCKS).map(|block| rig.place_of(vnode, block)).collect()
}

#[test]
fn recordings_beside_churn_stay_whole_and_free_whole_segments() {
    // A writer that runs out of clean segments closes those of the streams early.
    let rig = Rig::new(256);
    let recordings = ["a", "b", "c", "d"].map(|name| stream(&rig, name));
    let mut rng = fastrand::Rng::with_seed(1);
    let small =
        Vec::from_iter((0..1500).map(|index| rig.put(&index.to_string(), &filled(1, 5)).unwrap()));
    let mut churn = |count| {
        (0..count).for_each(|_| {
            rig.open.write(small[rng.usize(..small.len())], 0, &filled(2, 5)).unwrap()
        })
    };
    // Each write ends within a block, which the next one writes again.
    for index in 0..BLOCKS / 16 {
        for vnode in recordings {
            rig.open
                .write(vnode, index * 16 * BLOCK_BYTES, &filled(3, 17)[..16 * 4096 + 100])
                .unwrap();
        }
        churn(20);
        rig.aggregate.maintain();
    }
    let before = recordings.map(|vnode| places(&rig, vnode));
    let segments =
        before.each_ref().map(|all| BTreeSet::from_iter(all.iter().map(|it| it / SEGMENT_BLOCKS)));
    let others = small.iter().map(|&vnode| rig.place_of(vnode, 0) / SEGMENT_BLOCKS);
    let mut taken = BTreeSet::from_iter(others);
    for own in &segments {
        assert!(own.len() == 13 && own.iter().all(|&segment| taken.insert(segment)), "{own:?}");
    }

    churn(10_000);
    while rig.aggregate.checkpoints.clean(256).unwrap() > 0 {}
    assert!(rig.aggregate.volume.statistics().cleaned_segments > 20);
    assert!(recordings.map(|vnode| places(&rig, vnode)) == before, "the cleaner moved a stream");

    let (rig, name) = (rig.remount(), "b");
    let before = rig.settled();
    rig.remove(name);
    let after = rig.settled();
    assert_eq!(after.statistics.moved_blocks, before.statistics.moved_blocks);
    // The checkpoint may have opened a segment for its nodes.
    assert!(after.free_segments >= before.free_segments + 12, "{before:?} {after:?}");
}

#[test]
fn garbage_within_streams_can_still_be_used() {
    let rig = Rig::new(64);
    let (vnode, mut blocks) = (stream(&rig, "stream"), 0);
    while rig.open.write(vnode, blocks * BLOCK_BYTES, &filled(1, 64)).is_ok() {
        blocks += 64;
    }
    for first in (0..blocks).step_by(64) {
        rig.open.punch(vnode, first..first + 24).unwrap();
    }
    let (plain, mut written) = (rig.create("plain").unwrap(), 0);
    let error = loop {
        match rig.open.write(plain, written * BLOCK_BYTES, &filled(2, 8)) {
            Ok(()) => written += 8,
            Err(error) => break error,
        }
    };
    assert!(
        error == Error::NoSpace && written > blocks * 23 / 64,
        "{error}: {written} of {blocks}"
    );
    assert_eq!(rig.remount().read_block(vnode, 24).unwrap(), filled(1, 1));
}
