// SPDX-License-Identifier: GPL-2.0

//! Blocks with several references: faults in their counts, and damage to them.

use crate::support::images::{self, linked, linked_family, make_clone, make_file, reflink};
use crate::support::images::{COPY, FAR, FILE, OTHER};
use crate::support::{assert_all_space_returns, assert_can_be_deleted, findings, in_vnode};
use crate::support::{repair, repair_of, tally, Content, Disk, Forge, Tree, THOROUGH};
use fastrand::Rng;
use sagafs_core::format::{Address, Content as Stored, Dead, Generation, MapKey, Place, Role};
use sagafs_core::format::{Span, VnodeId, BLOCK_BYTES, BLOCK_SIZE, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::{crc32c, now};
use sagafs_core::Operation;
use sagafs_fsck::{check, plan, CloneFault, Finding, Loss, MapFault, Options, VnodeFault};
use std::sync::Arc;

/// Plants a fault in [`linked`], given the first address of /dir/file. `plant` returns the faults
/// that even a check without the data finds. The repair must bring back the core's own counts.
#[track_caller]
fn assert_recounted(plant: impl FnOnce(&Forge, Address) -> Vec<MapFault>) {
    let forge = Forge(linked());
    let (content, shares) = (Content::of(&forge.0), forge.shares());
    let faults = plant(&forge, forge.address(FILE, 7));
    let expected: Vec<_> = faults.into_iter().map(Finding::Map).collect();
    assert_eq!(check(&forge.0.device(), &Options::default()).unwrap().findings, expected);
    assert!(!plan(&forge.0.device(), &THOROUGH).unwrap().loses_data());
    assert_eq!(repair_of(&forge.0, &expected), content);
    assert_eq!(forge.shares(), shares);
    assert_can_be_deleted(&forge.0, ["root", "second"]);
}

#[track_caller]
fn assert_family_can_be_deleted(disk: &Disk) {
    assert_can_be_deleted(disk, ["second", "same", "twin", "old", "new", "root"]);
    assert_can_be_deleted(disk, ["new", "root", "twin", "same", "old", "second"]);
}

fn count(first: Address, blocks: u64, stated: u64, found: u64) -> MapFault {
    MapFault::ReferenceCount { first, blocks, stated, found }
}

fn lost(fileset: &str, vnode: VnodeId, path: &str, block: u64, cause: Loss) -> Finding {
    let bytes = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
    let (path, fault) = (Some(path.into()), VnodeFault::DataLost { bytes, cause });
    Finding::Vnode { fileset: fileset.into(), vnode, path, fault }
}

/// Makes holes in `content` where the findings say so.
fn cut_out(content: &mut Content, found: &[Finding]) {
    for finding in found {
        if let Finding::Vnode { fileset, path, fault: VnodeFault::DataLost { bytes, .. }, .. } =
            finding
        {
            let path = std::str::from_utf8(path.as_ref().unwrap()).unwrap();
            let file = content.0.get_mut(fileset).unwrap().get_mut(path).unwrap();
            file.bytes[bytes.start as usize..bytes.end as usize].fill(0);
        }
    }
}

#[track_caller]
fn assert_same_in_any_order(found: &[Finding], expected: &[Finding]) {
    let same = found.len() == expected.len() && expected.iter().all(|it| found.contains(it));
    assert!(same, "{found:#?}");
}

#[test]
fn reflinks_are_clean() {
    assert_eq!(findings(&linked()), []);
    assert_eq!(findings(&linked_family()), []);
    assert_family_can_be_deleted(&linked_family());
}

#[test]
fn a_wrong_count_is_corrected() {
    for stated in [1, 3, 5, u32::MAX] {
        assert_recounted(|forge, first| {
            forge.set_references(first.plus(2), 1, stated);
            vec![count(first.plus(2), 1, stated.into(), 4)]
        });
    }
    assert_recounted(|forge, first| {
        forge.set_references(first, 8, 3);
        vec![count(first.plus(2), 2, 3, 4), count(first.plus(6), 2, 3, 2)]
    });
}

#[test]
fn a_count_for_what_is_not_shared_is_removed() {
    assert_recounted(|forge, first| {
        let (single, unused) = (forge.address(OTHER, 1), first.span().address(200));
        forge.set_references(single, 2, 2);
        forge.set_references(unused, 1, 7);
        vec![count(single, 2, 2, 1), count(unused, 1, 7, 0)]
    });
}

#[test]
fn a_missing_or_malformed_item_is_made_anew() {
    assert_recounted(|forge, first| {
        forge.remove(Tree::Map, &MapKey::Shares(first.span()).encode());
        vec![MapFault::MissingShares(first.span())]
    });
    for value in [&[][..], &[8, 0], &[0, 1], &[8]] {
        assert_recounted(|forge, first| {
            forge.put(Tree::Map, &MapKey::Shares(first.span()).encode(), value);
            vec![MapFault::MalformedShares(first.span())]
        });
    }
}

#[test]
fn a_stray_item_is_removed() {
    let node = Address(Forge(linked()).root(Tree::ROOT).location);
    for address in [node, Span(1000).address(0)] {
        assert_recounted(|forge, _| {
            forge.set_references(address, 1, 2);
            vec![MapFault::StrayShares(address.span())]
        });
    }
}

#[test]
fn blocks_that_a_low_count_has_let_die_are_kept() {
    let forge = Forge(linked());
    let first = forge.address(FILE, 7);
    forge.set_references(first.plus(6), 2, 1);
    let root = images::mount(&forge.0);
    root.punch(COPY, 6..8).unwrap();
    root.aggregate().stop_writing().unwrap();
    let content = Content::of(&forge.0);
    let fault = MapFault::NotLive { blocks: 2, first: first.plus(6) };
    assert_eq!(repair_of(&forge.0, &[Finding::Map(fault)]), content);
    assert_can_be_deleted(&forge.0, ["root", "second"]);
}

#[test]
fn a_segment_that_the_replay_frees_by_a_low_count_is_taken_back() {
    let (disk, blocks) = (images::formatted(64, 0), SEGMENT_BLOCKS);
    let root = images::mount(&disk);
    let [kept, gone] = [("kept", blocks as usize * BLOCK_SIZE), ("gone", 0)]
        .map(|(name, length)| make_file(&root, VnodeId::ROOT, name, length).unwrap());
    reflink(&root, (gone, 0), (&root, kept), 0..blocks).unwrap();
    root.aggregate().stop_writing().unwrap();
    let root = images::mount(&disk);
    root.aggregate().checkpoints.checkpoint().unwrap();
    root.punch(gone, 0..blocks).unwrap();
    root.aggregate().checkpoints.commit().unwrap();

    let forge = Forge(disk.copy());
    let content = Content::of(&forge.0);
    let shares = forge.shares();
    assert!(shares.values().eq([&[1; SEGMENT_BLOCKS as usize]]));
    shares.into_keys().for_each(|span| forge.remove(Tree::Map, &MapKey::Shares(span).encode()));
    assert_eq!(repair_of(&forge.0, &[Finding::Map(MapFault::Unmapped { blocks })]), content);
    assert_can_be_deleted(&forge.0, ["root"]);
}

#[test]
fn after_a_repair_a_block_lives_as_long_as_any_file_has_it() {
    let forge = Forge(linked());
    forge.remove(Tree::Map, &MapKey::Shares(forge.address(FILE, 7).span()).encode());
    repair(&forge.0);
    let aggregate = images::writable(&forge.0);
    let [root, second] = ["root", "second"].map(|name| images::fileset(&aggregate, name));
    let live = || {
        root.aggregate().checkpoints.checkpoint().unwrap();
        root.aggregate().space.report().unwrap().live_blocks
    };
    let before = live();
    root.punch(FILE, 0..8).unwrap();
    assert_eq!(live(), before);
    root.unlink(VnodeId::ROOT, b"copy", now()).and_then(|_| root.reclaim(COPY)).unwrap();
    assert_eq!(live(), before - 4);
    second.punch(FAR, 0..4).unwrap();
    assert_eq!(live(), before - 8);
}

#[test]
fn a_bad_block_is_reported_for_each_reference() {
    type Damage = fn(&Disk, Place);
    let kinds: [(Loss, Damage); 2] =
        [(Loss::Checksum, Disk::zero), (Loss::Unreadable, Disk::make_unreadable)];
    for (cause, damage) in kinds {
        let forge = Forge(linked());
        let mut content = Content::of(&forge.0);
        damage(&forge.0, forge.place(forge.address(FILE, 7).plus(3)));
        let (found, repaired) = repair(&forge.0);
        let expected = [
            lost("root", FILE, "/dir/file", 3, cause),
            lost("root", COPY, "/copy", 3, cause),
            lost("root", COPY, "/copy", 11, cause),
            lost("second", FAR, "/far", 1, cause),
        ];
        assert_same_in_any_order(&found, &expected);
        cut_out(&mut content, &expected);
        assert_eq!(repaired, content);
        assert_can_be_deleted(&forge.0, ["root", "second"]);
    }
}

#[test]
fn a_bad_block_is_reported_for_each_reference_in_each_clone() {
    let forge = Forge(linked_family());
    let mut content = Content::of(&forge.0);
    forge.0.zero(forge.place(forge.address(FILE, 7).plus(2)));
    let mut expected = vec![lost("second", FAR, "/far", 1, Loss::Checksum)];
    let copies: [(_, &[u64]); 4] =
        [("old", &[3, 11]), ("twin", &[3, 11, 15]), ("new", &[2, 11]), ("root", &[11])];
    for (name, blocks) in copies {
        expected.push(lost(name, FILE, "/dir/file", 3, Loss::Checksum));
        expected.extend(blocks.iter().map(|&at| lost(name, COPY, "/copy", at, Loss::Checksum)));
    }
    let fault = CloneFault::SharesDamage("old".into());
    expected.push(Finding::Clone { fileset: "same".into(), fault });
    let (found, repaired) = repair(&forge.0);
    assert_same_in_any_order(&found, &expected);
    cut_out(&mut content, &expected);
    content.0.insert("same".into(), content.0["old"].clone());
    assert_eq!(repaired, content);
    assert_family_can_be_deleted(&forge.0);
}

#[test]
fn a_reference_with_a_wrong_checksum_costs_the_others_nothing() {
    let forge = Forge(linked());
    let mut content = Content::of(&forge.0);
    forge.replace_extent(COPY, 11, |extent| {
        if let Stored::Blocks { checksums, .. } = &mut extent.content {
            *checksums = [&[0; 4], &checksums[4..]].concat().leak();
        }
    });
    let expected = [lost("root", COPY, "/copy", 8, Loss::Checksum)];
    cut_out(&mut content, &expected);
    assert_eq!(repair_of(&forge.0, &expected), content);
    assert_can_be_deleted(&forge.0, ["root", "second"]);
}

/// Points the first block of /dir/file at the root of a tree. Returns the address that it had.
fn point_into_node(forge: &Forge, tree: Tree) -> Address {
    let (old, node) = (forge.address(FILE, 0), Address(forge.root(tree).location));
    forge.edit_extent(FILE, 0, |address, _| *address = node);
    old
}

#[test]
fn data_that_points_into_a_node_becomes_a_hole() {
    for tree in [Tree::ROOT, Tree::Fileset("old"), Tree::DeadList("twin")] {
        let forge = Forge(images::with_family(linked()));
        let mut content = Content::of(&forge.0);
        let first = point_into_node(&forge, tree);
        let expected = [
            lost("root", FILE, "/dir/file", 0, Loss::InNode),
            Finding::Map(MapFault::Leaked { blocks: 1, first }),
        ];
        assert_eq!(check(&forge.0.device(), &Options::default()).unwrap().findings, expected);
        cut_out(&mut content, &expected);
        assert_eq!(repair_of(&forge.0, &expected), content);
        assert_can_be_deleted(&forge.0, ["root", "same", "twin", "old", "second"]);
    }
}

#[test]
fn data_that_a_node_claims_is_copied_if_it_has_its_checksums() {
    let forge = Forge(images::with_family(linked()));
    let (mut content, tree) = (Content::of(&forge.0), Tree::Fileset("second"));
    let (first, block) =
        (point_into_node(&forge, tree), forge.0.get(forge.places(&forge.root(tree))[0], 1));
    forge.replace_extent(FILE, 0, |extent| {
        if let Stored::Blocks { checksums, .. } = &mut extent.content {
            *checksums = crc32c(&block).to_le_bytes().to_vec().leak();
        }
    });
    content.file("/dir/file").bytes[..BLOCK_SIZE].copy_from_slice(&block);
    let expected = [
        in_vnode(FILE, "/dir/file", VnodeFault::ClaimedByNode { block: 0 }),
        Finding::Map(MapFault::Leaked { blocks: 1, first }),
    ];
    assert_eq!(plan(&forge.0.device(), &Options::default()).unwrap().report.findings, expected);
    assert_eq!(repair_of(&forge.0, &expected), content);
    assert_can_be_deleted(&forge.0, ["second", "root", "same", "twin", "old"]);
}

#[test]
fn a_dead_list_with_a_reference_too_many_or_too_few_is_made_anew() {
    for references in [0, 2] {
        let forge = Forge(linked_family());
        let content = Content::of(&forge.0);
        let item = forge.dead_items("new").into_iter().find(|item| item.blocks == 3).unwrap();
        assert_eq!(item.references(), 1);
        let wrong = Dead { bytes: item.bytes * references, ..item };
        forge.put(Tree::DeadList("new"), &wrong.key(), &wrong.encode());
        let fault = Finding::Clone { fileset: "new".into(), fault: CloneFault::WrongDeadList };
        assert_eq!(repair_of(&forge.0, &[fault]), content);
        assert!(forge.dead_items("new").iter().any(|item| item.references() == 2));
        assert_family_can_be_deleted(&forge.0);
    }
}

#[test]
fn an_heir_cannot_inherit_more_references_than_its_origin_has() {
    let forge = Forge(images::with_family(linked()));
    let root = images::mount(&forge.0);
    reflink(&root, (COPY, 12), (&root, FILE), 6..8).unwrap();
    root.aggregate().stop_writing().unwrap();
    let (content, mut old) = (Content::of(&forge.0), Generation(0));
    forge.edit_extent(COPY, 11, |_, birth| old = *birth);
    forge.edit_extent(COPY, 13, |_, birth| *birth = old);
    let fault = in_vnode(COPY, "/copy", VnodeFault::NotInOrigin { block: 12 });
    assert_eq!(repair_of(&forge.0, &[fault]), content);
    assert_can_be_deleted(&forge.0, ["same", "twin", "old", "second", "root"]);
}

#[test]
fn heirs_share_what_only_their_origin_has_lost() {
    let forge = Forge(linked_family());
    let (content, live) = (Content::of(&forge.0), forge.superblock().live_blocks);
    forge.destroy(&forge.root(Tree::Fileset("old")));
    let repaired = repair(&forge.0).1;
    for name in ["new", "root", "twin", "second"] {
        assert_eq!(repaired.0[name], content.0[name]);
    }
    assert!(forge.superblock().live_blocks <= live, "no block is copied");
    assert_family_can_be_deleted(&forge.0);
}

/// The name of each fileset of [`tangle`]. The first two are no clones.
const TANGLED: [&str; 10] = ["root", "second", "c", "d", "e", "f", "g", "h", "i", "j"];

/// A few blocks with many references each, in files that clones of clones go on changing.
/// Returns the filesets that are left too.
fn tangle(random: &mut Rng) -> (Arc<Disk>, Vec<&'static str>) {
    let disk = linked();
    let (aggregate, mut names) = (images::writable(&disk), TANGLED[..2].to_vec());
    let pick = |names: &[&str], random: &mut Rng| {
        let fileset = images::fileset(&aggregate, random.choice(names).unwrap());
        let vnode = *random.choice(&[FILE, COPY]).unwrap();
        let vnode = if fileset.status(vnode).is_ok() { vnode } else { FAR };
        (fileset, vnode, random.u64(..12))
    };
    for name in &TANGLED[2..] {
        for _ in 0..25 {
            let ((fileset, vnode, first), (source, from, start)) =
                (pick(&names, random), pick(&names, random));
            let blocks = random.u64(1..6);
            match random.u8(..10) {
                _ if fileset.record().role != Role::ReadWrite => Ok(()),
                0 => fileset.punch(vnode, first..first + blocks),
                1 => fileset.preallocate(vnode, first..first + 2 * blocks),
                2 => fileset.write(vnode, first * BLOCK_BYTES, &images::noise(first, 5000)),
                _ if vnode == from && first.abs_diff(start) < blocks => Ok(()),
                _ => reflink(&fileset, (vnode, first), (&source, from), start..start + blocks),
            }
            .unwrap();
        }
        let role = if random.bool() { Role::Clone } else { Role::ReadWrite };
        make_clone(&aggregate, random.choice(&names).unwrap(), name, role);
        names.push(name);
        if random.u8(..4) == 0 {
            let name = names.remove(random.usize(2..names.len())).as_bytes();
            images::administer(&aggregate, Operation::Delete { name });
            aggregate.registry.finish_deletions().unwrap();
        }
    }
    aggregate.stop_writing().unwrap();
    (disk.copy(), names)
}

#[test]
fn the_map_and_the_dead_lists_of_a_tangle_are_rebuilt() {
    tally(0..20, |seed| {
        let random = &mut Rng::with_seed(seed);
        let (disk, mut names) = tangle(random);
        assert_eq!(findings(&disk), []);
        let (content, forge) = (Content::of(&disk), Forge(disk));
        let (shares, unwritten) = (forge.shares(), forge.superblock().unwritten_blocks);
        let mut nodes: Vec<_> = names.iter().filter_map(|name| forge.record(name).dead).collect();
        nodes.extend(random.bool().then(|| forge.root(Tree::Map)));
        nodes.iter().for_each(|node| forge.destroy(node));

        assert!(repair(&forge.0).1 == content);
        assert_eq!((forge.shares(), forge.superblock().unwritten_blocks), (shares, unwritten));
        random.shuffle(&mut names);
        assert_can_be_deleted(&forge.0, names);
        "rebuilt"
    });
}

#[test]
fn a_lost_leaf_in_a_tangle_costs_other_leaves_nothing() {
    tally(0..20, |seed| {
        let random = &mut Rng::with_seed(seed);
        let (disk, names) = tangle(random);
        let (content, forge) = (Content::of(&disk), Forge(disk));
        let leaf_of = |name| forge.root(Tree::Fileset(name));
        let leaf = leaf_of(random.choice(&names).unwrap());
        let spared: Vec<_> = names.iter().filter(|name| leaf_of(name) != leaf).collect();
        forge.destroy(&leaf);

        let repaired = repair(&forge.0).1;
        spared.iter().for_each(|&&name| assert_eq!(repaired.0[name], content.0[name]));
        assert_all_space_returns(&forge.0, random);
        "repaired"
    });
}
