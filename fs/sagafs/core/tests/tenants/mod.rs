// SPDX-License-Identifier: GPL-2.0

//! Whatever one fileset with a quota does, it takes a bounded part of the aggregate, and another
//! that stays within its own quota sees no error.

mod hostile;
mod neighbour;

use crate::preallocation::fill_to_the_brim;
use crate::rig::{filled, Rig};
use fastrand::Rng;
use hostile::Hostile;
use neighbour::Neighbour;
use sagafs_core::format::BLOCK_BYTES;
use sagafs_core::{Claim, Error, Operation, Snapshot};
use sagafs_sim::transfer;
use std::ops::Range;

/// The most blocks that the manual lets a fileset with this visible usage take.
fn bound(visible: u64) -> u64 {
    (5 * visible + (256 << 10)) / BLOCK_BYTES
}

fn used(rig: &Rig) -> u64 {
    let space = rig.settled().space;
    space.total_blocks - space.free_blocks
}

/// What some runs have reached.
#[derive(Debug, Default)]
struct Reached {
    over_quota: u64,
    no_space: u64,
    clones: u64,
    clones_while_dirty: u64,
    /// The most that a fileset without clones took, in hundredths of a usage of over 64 KiB.
    worst_percent: u64,
}

fn run(seed: u64, reached: &mut Reached) {
    println!("seed {seed}");
    let (rig, mut rng) = (Rig::new(64), Rng::with_seed(seed));
    let (quota, clones_max) = (256 << (10 + rng.u8(..3)), rng.usize(..3));
    let mut neighbour = Neighbour::new(&rig, rng.fork());
    let mut hostile = Hostile::new(&rig, quota, clones_max, rng.fork());

    // The ballast leaves room for the two, with their clones, and no more.
    let room = bound(quota) * (1 + clones_max as u64) + Neighbour::ROOM_BLOCKS;
    let ballast = rig.create("ballast").unwrap();
    rig.open.preallocate(ballast, 0..(rig.settled().space.free_blocks - room) * 64 / 65).unwrap();
    let before = used(&rig);

    for _ in 0..25 {
        for _ in 0..rng.u8(1..4) {
            match hostile.act(reached) {
                Ok(()) => {}
                Err(Error::OverQuota) => reached.over_quota += 1,
                Err(error) => panic!("the tenant gets {error:?}"),
            }
        }
        neighbour.use_whole_quota();
        let (taken, visible) = (used(&rig).saturating_sub(before), hostile.usages());
        assert!(visible.iter().all(|&usage| usage <= quota), "{visible:?} pass the quota");
        let allowed: u64 = visible.iter().map(|&usage| bound(usage)).sum();
        assert!(taken <= allowed, "usages of {visible:?} bytes take {taken} blocks");
        if let [usage @ (65536..)] = visible[..] {
            reached.worst_percent = reached.worst_percent.max(taken * BLOCK_BYTES * 100 / usage);
        }
    }

    // Without room for both, the neighbour can still do what needs none.
    hostile.make_clone(reached).unwrap();
    neighbour.prepare_for_a_full_disk();
    fill_to_the_brim(&rig);
    for _ in 0..10 {
        match hostile.act(reached) {
            Ok(()) | Err(Error::OverQuota) => {}
            Err(Error::NoSpace) => reached.no_space += 1,
            Err(error) => panic!("the tenant gets {error:?}"),
        }
        neighbour.change_in_place();
    }
    neighbour.remove_all();
    hostile.write_back();
    rig.remount();
}

fn runs(seeds: Range<u64>) {
    let mut reached = Reached::default();
    seeds.for_each(|seed| run(seed, &mut reached));
    println!("{reached:?}");
    assert!(reached.over_quota > 50 && reached.no_space > 5, "{reached:?}");
    assert!(reached.clones > 10 && reached.clones_while_dirty > 2, "{reached:?}");
    assert!(reached.worst_percent > 110, "{reached:?}");
}

#[test]
fn no_tenant_harms_its_neighbour() {
    runs(0..12);
}

#[test]
#[ignore = "takes minutes"]
fn no_tenant_harms_its_neighbour_in_many_runs() {
    runs(12..500);
}

/// Format 1 let a file have any number of inline extents, so a dump can.
#[test]
fn a_restore_stores_scattered_inline_data_as_the_blocks_that_it_is_charged() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    (0..100).for_each(|block| rig.open.write_inline(file, block, b"x").unwrap());
    let administer =
        |operation| rig.aggregate.registry.administer(&[operation], &mut None).unwrap();
    administer(Operation::Begin { name: b"built", base: None });
    let (snapshot, claim) =
        (Snapshot::take(&rig.open).unwrap(), Claim::new(&rig.aggregate, b"built").unwrap());
    let import = &mut |batch: &[u8]| claim.import(batch, || true);
    transfer::send(&snapshot, None, &mut Rng::with_seed(1), import).unwrap();
    drop(claim);
    administer(Operation::Finish { name: b"built" });

    let copy = rig.remount().fileset_at("built");
    assert_eq!(copy.open.status(file).unwrap().stored_bytes, 2 + 98 * BLOCK_BYTES);
    let mut expected = filled(0, 100);
    expected.iter_mut().step_by(BLOCK_BYTES as usize).for_each(|byte| *byte = b'x');
    assert!(copy.get("file").unwrap() == expected[..99 * BLOCK_BYTES as usize + 1]);
}
