//! What each kind of damage costs.

use crate::rig::{assert_logged, filled, Rig, ROOT};
use sagafs_core::format::{NodeHeader, NodePointer, Superblock, BLOCK_BYTES, SUPERBLOCK_SLOTS};
use sagafs_core::{Error, Finding, OpenOptions};
use sagafs_sim::disk::{Fault, Request};
use sagafs_sim::host;

#[test]
fn bad_data_fails_its_own_block_even_after_the_cleaner_has_moved_it() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 8)).unwrap();
    rig.put("garbage", &filled(2, 600)).unwrap();
    let place = rig.place_of(file, 3);
    rig.disk.corrupt(place);
    let check = |rig: &Rig| {
        for block in 0..8 {
            let expected =
                if block == 3 { Err(Error::Checksum("file data")) } else { Ok(filled(1, 1)) };
            assert_eq!(rig.read_block(file, block), expected);
        }
        assert_logged(&["fileset root", &format!("vnode {}", file.0), "offset 12288"]);
        let bad = Finding::BadData(rig.open.id(), file, 3..4);
        assert_eq!(host::scrub(&rig.aggregate).unwrap(), [bad]);
    };
    check(&rig);
    rig.remove("garbage");
    rig.aggregate.checkpoints.clean(10).unwrap();
    assert_ne!(rig.place_of(file, 3), place);
    check(&rig);
    let rig = Rig::mount(rig.unmount());
    check(&rig);
    rig.open.write(file, 3 * BLOCK_BYTES, &filled(1, 1)).unwrap();
    assert_eq!(rig.remount().get("file").unwrap(), filled(1, 8));
}

#[test]
fn an_unreadable_block_is_named_and_the_cleaner_leaves_it() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 8)).unwrap();
    rig.put("garbage", &filled(2, 600)).unwrap();
    rig.remove("garbage");
    let place = rig.place_of(file, 3);
    rig.disk.inject(Fault::Lasting(Request::Read, place..place + 1));
    assert!(matches!(rig.read_block(file, 3), Err(Error::ReadFailed(_))));
    assert_logged(&["fileset root", &format!("vnode {}", file.0), "offset 12288"]);
    assert_eq!(rig.read_block(file, 4).unwrap(), filled(1, 1));
    rig.aggregate.checkpoints.clean(10).unwrap();
    assert_logged(&["is retired"]);
    assert_eq!(rig.remount().get("file").unwrap(), filled(1, 8));
}

#[test]
fn a_bad_node_makes_only_its_fileset_read_only() {
    let rig = Rig::new(64);
    let victim = rig.fileset("victim");
    (0..100).for_each(|number| _ = victim.put(&number.to_string(), &[1; 2000]).unwrap());
    let disk = rig.unmount();
    let image = disk.durable();
    let is_its_leaf = |&place: &u64| {
        NodeHeader::decode(&image.bytes(place, 4))
            .is_ok_and(|(node, _)| node.owner == victim.open.id().0 && node.level == 0)
    };
    let leaves: Vec<u64> =
        image.mixed_blocks().map(|(place, _)| place).filter(is_its_leaf).collect();
    disk.corrupt(leaves[leaves.len() / 2]);

    let mut rig = Rig::mount(disk);
    for _ in 0..2 {
        let victim = rig.fileset("victim");
        let mut lost = Vec::from_iter((0..100).map(|number| victim.get(&number.to_string())));
        lost.retain(|read| *read != Ok(vec![1; 2000]));
        assert!((1..10).contains(&lost.len()));
        assert!(lost.iter().all(|read| *read == Err(Error::Checksum("a tree node"))));
        assert_eq!(victim.create("new"), Err(Error::ReadOnly));
        rig.put("sound", &filled(3, 2)).unwrap();
        rig = Rig::mount(rig.unmount());
        assert_eq!(rig.get("sound").unwrap(), filled(3, 2));
        rig.remove("sound");
        assert!(rig.fileset("victim").open.record().damaged, "the mark outlasts a mount");
    }
    assert_logged(&["fileset victim", "read-only"]);
}

#[test]
fn either_copy_of_the_superblock_is_enough() {
    let rig = Rig::new(64);
    rig.create("file").unwrap();
    rig.unmount();
    for copy in 0..2 {
        let disk = rig.wreck();
        (0..SUPERBLOCK_SLOTS).for_each(|slot| disk.corrupt(Superblock::places(slot)[copy].0));
        // Mounting has written a sound slot in both, so now the other copy can go.
        let disk = Rig::mount(disk).wreck();
        (0..SUPERBLOCK_SLOTS).for_each(|slot| disk.corrupt(Superblock::places(slot)[1 - copy].0));
        assert!(Rig::mount(disk).find("file").is_some());
    }
}

#[test]
fn a_bad_copy_of_the_registry_or_the_map_heals() {
    let rig = Rig::new(64);
    rig.put("file", &filled(1, 4)).unwrap();
    rig.unmount();
    let roots: [fn(&Superblock) -> Option<NodePointer>; 2] = [|it| it.registry, |it| it.map];
    for root_of in roots {
        let places = root_of(&rig.superblock()).unwrap().places().unwrap();
        for (copy, place) in places.iter().enumerate() {
            let disk = rig.wreck();
            disk.corrupt(place.0);
            let healing = Rig::mount(disk);
            host::scrub(&healing.aggregate).unwrap();
            assert!(
                copy == 1
                    || healing.aggregate.space.report().unwrap().statistics.checksum_errors > 0
            );
            let healed = healing.remount();
            assert!(!root_of(&healed.superblock()).unwrap().places().unwrap().contains(place));
            assert_eq!(host::scrub(&healed.aggregate).unwrap(), []);
            assert_eq!(healed.get("file").unwrap(), filled(1, 4));
        }
        let disk = rig.wreck();
        places.iter().for_each(|place| disk.corrupt(place.0));
        let lost =
            Rig::read_only(disk, &OpenOptions::default()).and_then(|rig| rig.open.status(ROOT));
        assert_eq!(lost, Err(Error::Checksum("a tree node")));
    }
    assert_logged(&["using the other copy"]);
}

/// An extent is keyed by its end, so a block in it can sort into the leaf before.
#[test]
fn a_scrub_gets_through_extents_that_start_before_their_leaf() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    (0..3000).for_each(|block| rig.open.write(file, block * BLOCK_BYTES, &filled(1, 1)).unwrap());
    for first in (0..3000).step_by(30) {
        rig.open.write(file, first * BLOCK_BYTES, &filled(2, 30)).unwrap();
        // Keeps the leaves from being merged.
        (first + 25..first + 30)
            .for_each(|block| rig.open.write_inline(file, block, &[3; 100]).unwrap());
        rig.disk.corrupt(rig.place_of(file, first));
    }
    let (mut scrub, mut found) = (sagafs_core::Scrub::default(), Vec::new());
    while found.last() != Some(&Finding::Finished) && found.len() <= 100 {
        found.extend(scrub.step(&rig.aggregate).unwrap());
    }
    let bad =
        (0..3000).step_by(30).map(|first| Finding::BadData(rig.open.id(), file, first..first + 1));
    assert_eq!(found, Vec::from_iter(bad.chain([Finding::Finished])));
}
