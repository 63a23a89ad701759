//! Damage as a disk does it, to one kind of block at a time.

use crate::support::images::{self, crashed, small, wide, FILE};
use crate::support::{findings, in_vnode, repair, repair_of, Content, Disk, Forge, Tree, THOROUGH};
use sagafs_core::format::{Generation, MapKey, NodeHeader, NODE_HEADER};
use sagafs_core::format::{
    Item, Place, RecordHeader, Segment, SegmentState, Superblock, VnodeId, BLOCK_SIZE,
};
use sagafs_core::sys::hosted::crc32c;
use sagafs_core::Error::{self as Cause, Checksum};
use sagafs_fsck::{check, plan, preen, Error, Finding, Loss, MapFault, NodeFault, Note, Options};
use sagafs_fsck::{TreeName, VnodeFault};
use sagafs_testkit::{FilesetExt, RegistryExt};

const BAD_NODE: Cause = Checksum("a tree node");

/// Destroys a tree's root, and returns the finding for that.
fn destroy_root(forge: &Forge, tree: Tree) -> Finding {
    let root = forge.root(tree);
    forge.destroy(&root);
    let tree = match tree {
        Tree::Map => TreeName::Map,
        Tree::Registry => TreeName::Registry,
        Tree::Fileset(name) => TreeName::Fileset(name.into()),
        Tree::DeadList(name) => TreeName::DeadList(name.into()),
    };
    Finding::Node { tree, location: root.location, fault: NodeFault::Lost(BAD_NODE) }
}

#[test]
fn bad_data_blocks_become_holes() {
    let (forge, mut content) = (Forge(small()), Content::of(&small()));
    let first = forge.place(forge.address(FILE, 7));
    forge.0.edit(first.plus(1), 2, |blocks| {
        blocks.iter_mut().step_by(BLOCK_SIZE).for_each(|byte| *byte ^= 1)
    });
    forge.0.make_unreadable(first.plus(7));
    assert!(check(&forge.0.device(), &Options::default()).unwrap().is_clean());

    let lost = [(4096..12288, Loss::Checksum), (28672..32768, Loss::Unreadable)];
    let found = lost.map(|(bytes, cause)| {
        content.file("/dir/file").bytes[bytes.start as usize..bytes.end as usize].fill(0);
        in_vnode(FILE, "/dir/file", VnodeFault::DataLost { bytes, cause })
    });
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn either_copy_of_a_catalog_node_is_healed() {
    for (image, tree, copy) in
        [(small(), Tree::Map, 0), (small(), Tree::Registry, 1), (crashed(), Tree::Map, 0)]
    {
        let (content, forge) = (Content::of(&image), Forge(image));
        let place = forge.root(tree).places().unwrap()[copy];
        forge.0.zero(place);
        let found = [Finding::BadCopy { place, cause: BAD_NODE }];
        assert_eq!(preen(&forge.0.device()).unwrap(), found);
        assert_eq!(repair_of(&forge.0, &found), content);
    }
}

#[test]
fn what_a_crash_does_to_a_superblock_is_only_noted() {
    let forge = Forge(small());
    let ([torn, older], [_, stale]) = (forge.slot_before_unmount(), forge.slot(0));
    forge.0.edit(torn, 1, |block| block[100] ^= 1);
    forge.0.edit(stale, 1, |block| block.copy_from_slice(&forge.0.get(older, 1)));
    let report = check(&forge.0.device(), &THOROUGH).unwrap();
    assert_eq!(report.findings, []);
    assert_eq!(report.notes, [Note::TornSuperblock(torn), Note::StaleSuperblock(stale)]);
}

#[test]
fn an_unreadable_superblock_is_written_again() {
    for image in [small(), crashed()] {
        let (content, forge) = (Content::of(&image), Forge(image));
        let places = forge.slot(1);
        places.into_iter().for_each(|place| forge.0.make_unreadable(place));
        assert!(images::open(&forge.0).is_err());
        let cause = |place| Cause::read_failed(place, sagafs_core::sys::Fault::Away);
        let found = places.map(|place| Finding::BadSuperblock { place, cause: cause(place) });
        assert_eq!(repair_of(&forge.0, &found), content);
    }
}

#[test]
fn the_superblock_is_restored_from_its_second_copy() {
    for disk in [small(), crashed()] {
        let content = Content::of(&disk);
        disk.edit(Place(0), 256, |blocks| blocks.fill(0));
        assert_eq!(images::open(&disk).err(), Some(Cause::NotSagafs));
        let found = [Finding::Disowned(Cause::Wiped), Finding::FirstSuperblockLost];
        assert_eq!(preen(&disk.device()).unwrap(), found);
        assert_eq!(repair_of(&disk, &found), content);
    }
}

#[test]
fn a_damaged_journal_is_given_up_from_the_damage_on() {
    for unreadable in [false, true] {
        let (disk, mut content) = (crashed(), Content::of(&crashed()));
        let epoch = Forge(disk.clone()).superblock().epoch;
        let has_changes = |&place: &Place| {
            RecordHeader::decode(&disk.get(place, 1), epoch, place)
                .is_some_and(|it| it.0.length > 0)
        };
        let second = disk.written().into_iter().filter(has_changes).nth(1).unwrap();
        match unreadable {
            true => disk.make_unreadable(second),
            false => disk.zero(second),
        }
        content.root().retain(|path, _| path != "/second" && path != "/third");
        let found = [Finding::JournalDamaged(Cause::JournalDamaged)];
        assert_eq!(preen(&disk.device()).unwrap(), found);
        assert!(plan(&disk.device(), &THOROUGH).unwrap().loses_data());
        assert_eq!(repair_of(&disk, &found), content);
    }
}

#[test]
fn the_leaves_under_a_lost_root_are_all_salvaged() {
    let forge = Forge(wide());
    let leaves = forge.nodes(Tree::ROOT).len() as u64 - 1;
    let found =
        [destroy_root(&forge, Tree::ROOT), Finding::StrayLeaves { fileset: "root".into(), leaves }];
    assert_eq!(repair_of(&forge.0, &found), Content::of(&wide()));
}

#[test]
fn file_data_that_imitates_a_leaf_is_not_salvaged() {
    let forge = Forge(wide());
    let fileset = images::mount(&forge.0);
    let placement = fileset.begin_write(1).unwrap();
    let (owner, location, birth) = (fileset.id().0, placement.address().0, Generation(1));
    let mut block = [0; BLOCK_SIZE];
    // One item, whose key of one byte sorts before all others.
    block[NODE_HEADER] = 1;
    NodeHeader { level: 0, blocks: 1, items: 1, owner, location, birth }.seal(&mut block);
    forge.0.edit(placement.place(), 1, |old| old.copy_from_slice(&block));
    fileset.finish_write(placement, FILE, 0, &[crc32c(&block)], 0).unwrap();
    fileset.aggregate().stop_writing().unwrap();

    let (content, leaves) = (Content::of(&forge.0), forge.nodes(Tree::ROOT).len() as u64 - 1);
    let found =
        [destroy_root(&forge, Tree::ROOT), Finding::StrayLeaves { fileset: "root".into(), leaves }];
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn a_lost_leaf_of_one_index_costs_nothing() {
    for by_name in [true, false] {
        let forge = Forge(wide());
        let in_index = |key: &Vec<u8>| match Item::decode(key) {
            Ok((_, Item::Name(_))) => by_name,
            Ok((_, Item::Offset(_))) => !by_name,
            _ => false,
        };
        let nodes = forge.nodes(Tree::ROOT);
        let leaf = nodes.iter().find(|node| node.items.keys().all(in_index)).unwrap();
        forge.destroy(&leaf.pointer);
        let (tree, count) = (TreeName::Fileset("root".into()), leaf.items.len() as u64);
        let (by_name, by_offset) = if by_name { (count, 0) } else { (0, count) };
        let found = [
            Finding::Node {
                tree,
                location: leaf.pointer.location,
                fault: NodeFault::Lost(BAD_NODE),
            },
            in_vnode(
                VnodeId(8),
                "/many",
                VnodeFault::IndexesDisagree { by_name, by_offset, stray: 0 },
            ),
        ];
        assert_eq!(repair_of(&forge.0, &found), Content::of(&wide()));
    }
}

#[test]
fn the_files_in_a_lost_leaf_are_named() {
    let (forge, mut before) = (Forge(wide()), Content::of(&wide()));
    forge.destroy(&forge.nodes(Tree::ROOT).last().unwrap().pointer);
    let (found, mut after) = repair(&forge.0);
    let gone: Vec<_> =
        before.root().iter().filter(|(path, _)| !after.root().contains_key(*path)).collect();
    assert!(!gone.is_empty());
    for (path, file) in gone {
        assert!(found.contains(&in_vnode(file.vnode, path, VnodeFault::Lost)), "{path}");
    }
}

#[test]
fn a_lost_map_is_rebuilt_from_the_blocks_themselves() {
    let forge = Forge(wide());
    let blocks = forge.superblock().live_blocks;
    let found = [destroy_root(&forge, Tree::Map), Finding::Map(MapFault::Unmapped { blocks })];
    assert_eq!(preen(&forge.0.device()).unwrap(), found[..1]);
    assert_eq!(repair_of(&forge.0, &found), Content::of(&wide()));
}

#[test]
fn a_lost_map_costs_the_journal() {
    let forge = Forge(crashed());
    let blocks = forge.superblock().live_blocks;
    let lost = destroy_root(&forge, Tree::Map);
    let found =
        [Finding::RecoveryFailed(BAD_NODE), lost, Finding::Map(MapFault::Unmapped { blocks })];
    assert_eq!(repair_of(&forge.0, &found), Content::of(&small()));
}

#[test]
fn a_lost_registry_is_rebuilt_from_the_leaves() {
    let (disk, aggregate) = images::busy(3);
    aggregate.stop_writing().unwrap();
    let content = Content::of(&disk);
    destroy_root(&Forge(disk.clone()), Tree::Registry);
    let (found, repaired) = repair(&disk);
    assert_eq!(repaired, content);
    assert!(found.contains(&Finding::RecordLost { fileset: "second".into() }));
}

#[test]
fn a_fileset_that_is_lost_with_its_record_is_named() {
    let forge = Forge(small());
    let root = images::mount(&forge.0);
    root.aggregate().registry.create_fileset(b"second", images::OWNER).unwrap();
    // So that no earlier checkpoint has the root that is destroyed.
    root.write(FILE, 0, b"changed").unwrap();
    root.aggregate().stop_writing().unwrap();

    let forge = Forge(forge.0.copy());
    destroy_root(&forge, Tree::ROOT);
    destroy_root(&forge, Tree::Registry);
    let (found, mut content) = repair(&forge.0);
    assert!(found.contains(&Finding::FilesetGone { fileset: "root".into() }), "{found:?}");
    assert!(found.contains(&Finding::NoRootFileset));
    assert_eq!((content.root().len(), content.0.len()), (1, 2));
}

#[test]
fn changes_to_a_damaged_fileset_are_reported_as_lost() {
    let forge = Forge(crashed());
    destroy_root(&forge, Tree::ROOT);
    let fileset = "root".to_string();
    assert_eq!(
        preen(&forge.0.device()).unwrap(),
        [Finding::MarkedDamaged { fileset: fileset.clone() }]
    );
    assert_eq!(repair(&forge.0).0[0], Finding::ChangesLost { fileset });
}

#[test]
fn recovery_is_not_allowed_to_write_over_data() {
    let stopped =
        Finding::RecoveryFailed(Cause::Corrupt("the map offers a segment that is in use"));
    let mut ever_stopped = false;
    // The stamp decides what recovery takes the segment for.
    for stamp in 0..=Forge(small()).superblock().generation.0 {
        let forge = Forge(small());
        let run = forge.run(forge.address(FILE, 7));
        let id = run.place.segment();
        forge
            .edit_segment(id, |item| *item = Segment { state: SegmentState::Free, live: 0, stamp });
        forge.remove(Tree::Map, &MapKey::Resident(id, run.last()).encode());
        forge.edit_superblock(|superblock| superblock.clean = false);
        let (found, content) = repair(&forge.0);
        assert_eq!(content, Content::of(&small()));
        ever_stopped |= found.contains(&stopped);
    }
    assert!(ever_stopped);
}

#[test]
fn what_is_beyond_repair_says_why_and_is_left_alone() {
    let refusal = |disk: &std::sync::Arc<Disk>| {
        let error = plan(&disk.device(), &THOROUGH).err().unwrap();
        assert_eq!(disk.requests(), 0);
        error
    };
    assert!(matches!(refusal(&Disk::new(64)), Error::NotAggregate(_)));
    assert!(matches!(refusal(&Disk::new(0)), Error::NotAggregate(_)));

    let disk = small();
    disk.resize(10_000);
    assert!(refusal(&disk).to_string().contains("the device is truncated"));

    let disk = small();
    (0..4)
        .flat_map(Superblock::places)
        .for_each(|place| disk.edit(place, 1, |block| block[99] ^= 1));
    assert!(refusal(&disk).to_string().contains("no superblock is left"));

    let forge = Forge(small());
    forge.edit_superblock(|superblock| superblock.features.read_only = 4);
    assert!(matches!(refusal(&forge.0), Error::Unsupported(Cause::UnknownFeatures(4))));

    let forge = Forge(images::formatted(64, 0).copy());
    destroy_root(&forge, Tree::Registry);
    destroy_root(&forge, Tree::Map);
    assert!(refusal(&forge.0).to_string().contains("both copies of the map and of the registry"));
}

#[test]
fn a_full_aggregate_is_repaired() {
    let disk = small();
    let fileset = images::mount(&disk);
    for length in [300_000, 20_000, 2000] {
        let fill = |n| images::make_file(&fileset, VnodeId::ROOT, &format!("{length}-{n}"), length);
        assert_eq!((0..).find_map(|n| fill(n).err()), Some(Cause::NoSpace));
    }
    fileset.aggregate().checkpoints.commit().unwrap();
    let unclean = disk.copy();
    fileset.aggregate().stop_writing().unwrap();
    let content = Content::of(&disk);

    destroy_root(&Forge(disk.clone()), Tree::ROOT);
    unclean.zero(Place(Forge(unclean.clone()).root(Tree::Map).mirror));
    for disk in [disk, unclean] {
        let plan = plan(&disk.device(), &Options::default()).unwrap();
        assert!(!plan.is_empty());
        plan.apply().unwrap();
        assert_eq!(findings(&disk), []);
        assert_eq!(Content::of(&disk), content);
        images::mount(&disk).unlink(VnodeId::ROOT, b"link", Default::default()).unwrap();
    }
}
