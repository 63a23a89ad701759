//! What preallocated blocks, and those that nothing shares, promise when no space is left.

use crate::overwrites::Dirty;
use crate::rig::{filled, Rig};
use crate::space::fill;
use fastrand::Rng;
use sagafs_core::format::{Role, BLOCK_BYTES};
use sagafs_core::sys::now;
use sagafs_core::{Error, Operation, Snapshot, XattrMode};
use sagafs_sim::disk::{Disk, Fault, Request};

pub fn fill_to_the_brim(rig: &Rig) {
    fill(rig, "large", 100_000);
    fill(rig, "tiny", 1000);
    assert_eq!(rig.open.reserve(2), Err(Error::NoSpace));
}

#[test]
fn preallocated_blocks_can_be_written_and_rewritten_on_a_full_disk() {
    let mut rig = Rig::new(64);
    let (file, count) =
        (rig.create("file").unwrap(), rig.aggregate.space.capacity().free_blocks * 9 / 10);
    rig.open.preallocate(file, 0..count).unwrap();
    fill_to_the_brim(&rig);
    let (mut blocks, mut rng) = (Vec::from_iter(0..count), Rng::with_seed(1));
    for round in 1..=2 {
        rig = rig.remount();
        rng.shuffle(&mut blocks);
        Dirty::of(&rig, file, blocks.iter().copied()).unwrap().write_back(round);
        assert_eq!(rig.aggregate.space.unwritten_blocks(), 0);
    }
    rig.aggregate.checkpoints.checkpoint().unwrap();
    assert!(rig.crash().get("file").unwrap() == filled(2, count as usize));
}

#[test]
fn what_df_shows_as_available_can_be_preallocated_and_no_more() {
    for mebibytes in [64, 5000] {
        let rig = Rig::new(mebibytes);
        let file = rig.create("file").unwrap();
        rig.settled();
        let available = rig.open.capacity().1;
        assert_eq!(rig.open.preallocate(file, 0..available + 1), Err(Error::NoSpace));
        rig.open.preallocate(file, 0..available).unwrap();
    }
}

#[test]
fn df_and_the_quota_count_preallocated_blocks_exactly() {
    let rig = Rig::new(64);
    let (file, free) = (rig.create("file").unwrap(), rig.settled().space.free_blocks);
    let unused = rig.open.record().visible();
    assert_eq!(rig.open.preallocate(file, 0..free + 1), Err(Error::NoSpace));
    rig.set_quota(unused + 640 * BLOCK_BYTES);
    assert_eq!(rig.open.preallocate(file, 0..641), Err(Error::OverQuota));
    assert_eq!((rig.open.record().visible(), rig.settled().space.free_blocks), (unused, free));

    rig.open.preallocate(file, 0..640).unwrap();
    // With a block in 64 for their extents.
    assert_eq!(rig.settled().space.free_blocks, free - 650);
    assert_eq!(rig.open.write(file, 640 * BLOCK_BYTES, b"x"), Err(Error::OverQuota));
    rig.open.write(file, 0, &filled(1, 300)).unwrap();
    assert_eq!(rig.open.record().visible(), unused + 640 * BLOCK_BYTES);
    rig.open.punch(file, 0..u64::MAX).unwrap();
    assert_eq!((rig.open.record().visible(), rig.aggregate.space.unwritten_blocks()), (unused, 0));
}

#[test]
fn a_clone_holds_preallocated_blocks_until_it_is_deleted() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    rig.open.preallocate(file, 0..200).unwrap();
    rig.clone_as("clone");
    fill_to_the_brim(&rig);
    assert_eq!(rig.open.write(file, 0, &filled(1, 200)), Err(Error::NoSpace));
    rig.aggregate.registry.administer(&[Operation::Delete { name: b"clone" }], &mut None).unwrap();
    // The writer frees the clone itself, with no background thread.
    assert_eq!(rig.open.write(file, 0, &filled(1, 200)), Ok(()));
}

#[test]
fn an_inline_tail_that_was_stored_whole_can_grow_on_a_full_disk() {
    let rig = Rig::new(64);
    let [whole, inline] = ["whole", "inline"].map(|name| rig.put(name, b"tail").unwrap());
    rig.open.store_whole(whole, 0).unwrap();
    fill_to_the_brim(&rig);
    while rig.open.reserve(1).is_ok() {}
    let appended = [whole, inline].map(|file| rig.open.write(file, 4, &[1; 4000]));
    assert_eq!(appended, [Ok(()), Err(Error::NoSpace)]);
    assert_eq!(rig.remount().get("whole").unwrap(), [&b"tail"[..], &[1; 4000]].concat());
}

/// A clone would keep the blocks whose space those writes are counting on.
#[test]
fn no_clone_takes_the_space_of_writes_that_were_admitted() {
    let rig = Rig::new(64);
    rig.clone_as("clone");
    let file = rig.create("file").unwrap();
    rig.open.preallocate(file, 0..5000).unwrap();
    fill_to_the_brim(&rig);
    let dirty = Dirty::of(&rig, file, 0..5000).unwrap();
    let again =
        Operation::Clone { source: b"root", name: b"clone", role: Role::Clone, replace: true };
    let refresh = || rig.aggregate.registry.administer(&[again], &mut None);
    let clones = [Snapshot::take(&rig.open).map(drop), rig.try_clone_as("new"), refresh()];
    assert_eq!(clones, [Err(Error::NoSpace); 3]);
    dirty.write_back(2);
    assert_eq!([Snapshot::take(&rig.open).map(drop), refresh()], [Ok(()); 2]);
}

#[test]
fn overwrites_that_a_full_disk_has_admitted_survive_a_clone() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 5000)).unwrap();
    fill_to_the_brim(&rig);
    let dirty = Dirty::of(&rig, file, 0..256).unwrap();
    let _snapshot = Snapshot::take(&rig.open).unwrap();
    dirty.write_back(2);
    assert!(rig.remount().get("file").unwrap().starts_with(&filled(2, 256)));
}

#[test]
fn a_short_write_keeps_its_preallocated_block_whatever_fails() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    // It puts the extent in another leaf than the status.
    rig.open.set_xattr(file, b"user.a", Some(&[1; 40_000]), XattrMode::Any, now()).unwrap();
    rig.open.preallocate(file, 0..1).unwrap();
    let image = rig.unmount().durable();
    for read in 0..4 {
        let rig = Rig::mount(Disk::new(image.clone()));
        rig.disk.inject(Fault::Passing(Request::Read, read..read + 1));
        let written = rig.open.write(file, 0, b"short");
        rig.disk.heal();
        assert!(matches!(written, Ok(()) | Err(Error::ReadFailed(_))), "{written:?}");
        assert_eq!(rig.open.status(file).unwrap().stored_bytes, BLOCK_BYTES);
    }
}
