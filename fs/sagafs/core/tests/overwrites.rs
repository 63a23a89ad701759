// SPDX-License-Identifier: GPL-2.0

//! What dirty blocks count for, by what they replace.

use crate::preallocation::fill_to_the_brim;
use crate::reflinks::copy;
use crate::rig::{filled, Rig};
use sagafs_core::format::{Settings, VnodeId, BLOCK_BYTES};
use sagafs_core::sys::crc32c;
use sagafs_core::{Error, Operation, Reservation, Result};
use sagafs_testkit::FilesetExt;

/// Blocks of a file that were accepted and are not written yet, as in a page cache.
pub struct Dirty {
    rig: Rig,
    pub file: VnodeId,
    blocks: Vec<(u64, Reservation)>,
}

impl Dirty {
    /// Reserves all of `blocks`, or none.
    pub fn of(rig: &Rig, file: VnodeId, blocks: impl IntoIterator<Item = u64>) -> Result<Self> {
        let mut dirty = Self { rig: rig.clone(), file, blocks: Vec::new() };
        for block in blocks {
            let bytes = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
            dirty.blocks.push((block, rig.open.reserve_range(file, bytes)?));
        }
        Ok(dirty)
    }

    /// Writes each block as an extent of its own, with many in flight. That must find room.
    pub fn write_back(mut self, byte: u8) {
        let (open, checksum) = (&self.rig.open, crc32c(&filled(byte, 1)));
        while !self.blocks.is_empty() {
            let count = self.blocks.len().min(200);
            let placements = Vec::from_iter((0..count).map(|_| open.begin_write(1).unwrap()));
            for ((block, reservation), placement) in self.blocks.drain(..count).zip(placements) {
                self.rig.disk.fill(placement.place().0..placement.place().0 + 1, byte);
                let size = (block + 1) * BLOCK_BYTES;
                open.finish_write(placement, self.file, block, &[checksum], size).unwrap();
                open.end_reservation(reservation);
            }
        }
    }
}

impl Drop for Dirty {
    fn drop(&mut self) {
        self.blocks.drain(..).for_each(|(_, unused)| self.rig.open.end_reservation(unused));
    }
}

/// What `df` shows as free in the fileset, and in the aggregate.
fn free(rig: &Rig) -> [u64; 2] {
    [rig.open.capacity().0.free_blocks, rig.aggregate.space.capacity().free_blocks]
}

#[test]
fn a_dirty_block_counts_only_for_what_it_adds() {
    let rig = Rig::new(64);
    rig.set_quota(20 << 20);
    let cloned = rig.put("cloned", &filled(1, 640)).unwrap();
    rig.clone_as("clone");
    let [own, reflinked] = ["own", "reflinked"].map(|name| rig.put(name, &filled(1, 640)).unwrap());
    copy(&rig, "twin", &rig, "reflinked").unwrap();
    let [unwritten, empty] = ["unwritten", "empty"].map(|name| rig.create(name).unwrap());
    rig.open.preallocate(unwritten, 0..640).unwrap();
    rig.settled();

    let before = free(&rig);
    // With a block in 64 for their extents.
    let costs = [
        (own, [0, 0]),
        (unwritten, [0, 0]),
        (reflinked, [0, 650]),
        (cloned, [0, 650]),
        (empty, [640, 650]),
    ];
    for (file, cost) in costs {
        let dirty = Dirty::of(&rig, file, 0..640).unwrap();
        assert_eq!(free(&rig), [before[0] - cost[0], before[1] - cost[1]], "{file:?}");
        drop(dirty);
        assert_eq!(free(&rig), before);
    }
}

/// While an aggregate has no shared block, the map is not searched for counts of references.
#[test]
fn the_first_reflink_counts_as_shared_at_once_and_after_each_kind_of_mount() {
    let cost = |rig: &Rig, name| {
        let before = free(rig)[1];
        let _dirty = Dirty::of(rig, rig.find(name).unwrap(), 0..10).unwrap();
        before - free(rig)[1]
    };
    let costs = |rig: &Rig| ["own", "original", "twin"].map(|name| cost(rig, name));
    let rig = Rig::new(64);
    rig.put("own", &filled(1, 10)).and(rig.put("original", &filled(1, 10))).unwrap();
    rig.settled();
    assert_eq!(cost(&rig, "original"), 0);

    copy(&rig, "twin", &rig, "original").unwrap();
    assert_eq!(costs(&rig), [0, 10, 10], "before a checkpoint");
    rig.aggregate.checkpoints.commit().unwrap();
    assert_eq!(costs(&rig.crash()), [0, 10, 10], "after a replay");
    rig.settled();
    assert_eq!(costs(&rig), [0, 10, 10], "after a checkpoint");
    let rig = rig.remount();
    assert_eq!(costs(&rig), [0, 10, 10], "after a remount");
    rig.settled();
    assert_eq!(costs(&rig), [0, 10, 10], "after that mount's checkpoint");
}

#[test]
fn a_clone_sets_space_aside_for_the_overwrites_that_are_dirty() {
    let rig = Rig::new(64);
    let (file, other) = (rig.put("file", &filled(1, 3000)).unwrap(), rig.fileset("other"));
    let alloc_limit = 4000 * BLOCK_BYTES;
    let settings = &Settings { alloc_limit, ..Settings::default() };
    rig.aggregate
        .registry
        .administer(&[Operation::Set { name: b"root", settings }], &mut None)
        .unwrap();
    let before = rig.settled().space.free_blocks;
    let [written, dropped] = [0..2000, 2000..3000].map(|it| Dirty::of(&rig, file, it).unwrap());
    rig.clone_as("first");
    rig.clone_as("second");
    assert_eq!(free(&rig)[0], 1000);
    assert!((3000..3100).contains(&(before - free(&rig)[1])), "{before} {:?}", free(&rig));
    drop(dropped);
    assert_eq!(free(&rig)[0], 2000);

    fill_to_the_brim(&other);
    written.write_back(2);
    assert_eq!(free(&rig)[0], 2000);
    let report = rig.settled();
    assert!(report.live_blocks <= report.space.total_blocks, "{report:?}");
    let rig = rig.remount();
    assert!(rig.get("file").unwrap() == [filled(2, 2000), filled(1, 1000)].concat());
    assert!(rig.fileset_at("second").get("file").unwrap() == filled(1, 3000));
}

#[test]
fn dirty_overwrites_keep_no_other_fileset_from_being_cloned() {
    let rig = Rig::new(64);
    let (file, other) = (rig.put("file", &filled(1, 5000)).unwrap(), rig.fileset("other"));
    let spare = other.put("spare", &filled(1, 100)).unwrap();
    fill_to_the_brim(&other);
    other.open.punch(spare, 0..100).unwrap();
    let dirty = Dirty::of(&rig, file, 0..5000).unwrap();
    assert_eq!([rig.try_clone_as("a"), other.try_clone_as("b")], [Err(Error::NoSpace), Ok(())]);
    dirty.write_back(2);
}

#[test]
fn inline_data_can_be_overwritten_but_not_extended_when_nothing_is_left() {
    for refusal in [Error::OverQuota, Error::NoSpace] {
        let rig = Rig::new(64);
        let file = rig.put("file", b"before").unwrap();
        match refusal {
            Error::OverQuota => rig.set_quota(rig.open.record().visible()),
            _ => fill_to_the_brim(&rig),
        }
        while rig.open.reserve(1).is_ok() {}
        assert_eq!(rig.open.write(file, 0, b"after!"), Ok(()));
        assert_eq!(rig.open.write(file, 1, b"longer"), Err(refusal));
        assert_eq!(rig.remount().get("file").unwrap(), b"after!");
    }
}

#[test]
fn an_inline_tail_that_a_write_makes_whole_counts_as_a_new_block() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    rig.open.write_inline(file, 2, b"before").unwrap();
    rig.set_quota(rig.open.record().visible());
    assert_eq!(rig.open.write(file, 2 * BLOCK_BYTES, b"after!"), Err(Error::OverQuota));
}
