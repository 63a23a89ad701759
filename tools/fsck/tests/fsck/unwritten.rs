// SPDX-License-Identifier: GPL-2.0

//! Faults in preallocated space, and what repairs do to it and to a file's flags.

use crate::support::images::{self, linked, linked_family, make_file, COPY, SPARE};
use crate::support::{assert_all_space_returns, findings, in_vnode, repair, repair_of};
use crate::support::{Content, Forge, Tree, THOROUGH};
use fastrand::Rng;
use sagafs_core::format::{Content as Stored, Dead, FileFlags, Generation, Item, VnodeId};
use sagafs_core::format::{BLOCK_BYTES, BLOCK_SIZE};
use sagafs_fsck::{plan, CloneFault, Counter, Finding, VnodeFault};

/// The unwritten blocks of [`linked`].
const UNWRITTEN: u64 = 9;

fn in_spare(fault: VnodeFault) -> Finding {
    in_vnode(SPARE, "/spare", fault)
}

#[track_caller]
fn assert_repair(forge: &Forge, expected: &[Finding], content: &Content, unwritten: u64) {
    assert_eq!(repair_of(&forge.0, expected), *content);
    assert_eq!(forge.superblock().unwritten_blocks, unwritten);
    assert_all_space_returns(&forge.0, &mut Rng::with_seed(0));
}

fn set_birth(forge: &Forge, last: u64, new: Generation) {
    forge.replace_extent(SPARE, last, |extent| match &mut extent.content {
        Stored::Unwritten { birth, .. } => *birth = new,
        _ => panic!("the extent has data"),
    });
}

#[test]
fn a_wrong_sum_is_corrected() {
    // What clones have in common counts once, and the last of them has added a block.
    for (image, found) in [(linked(), UNWRITTEN), (linked_family(), UNWRITTEN + 1)] {
        for stated in [0, found - 1, found + 1, u64::MAX] {
            let forge = Forge(image.copy());
            forge.edit_superblock(|superblock| superblock.unwritten_blocks = stated);
            let fault = Finding::Total { counter: Counter::UnwrittenBlocks, stated, found };
            assert_repair(&forge, &[fault], &Content::of(&image), found);
        }
    }
}

#[test]
fn space_past_the_end_gets_its_mark_back() {
    let forge = Forge(linked());
    let mut content = Content::of(&forge.0);
    assert_eq!(content.file("/spare").unwritten, [1, 2, 4, 5, 6, 7, 8]);
    assert_eq!(content.file("/spare").flags, FileFlags::APPEND);
    forge.edit_status(SPARE, |status| status.overhangs = false);
    assert!(!plan(&forge.0.device(), &THOROUGH).unwrap().loses_data());
    let fault = in_spare(VnodeFault::UnmarkedOverhang { block: 4 });
    assert_repair(&forge, &[fault], &content, UNWRITTEN);
}

#[test]
fn a_mark_without_such_space_is_clean() {
    let forge = Forge(linked());
    forge.edit_status(COPY, |status| status.overhangs = true);
    assert_eq!(findings(&forge.0), []);
}

#[test]
fn only_space_past_the_last_block_needs_the_mark() {
    let forge = Forge(linked());
    forge.edit_status(SPARE, |status| {
        (status.overhangs, status.size) = (false, 8 * BLOCK_BYTES + 1)
    });
    assert_eq!(findings(&forge.0), []);
    forge.edit_status(SPARE, |status| status.size -= 1);
    assert_eq!(findings(&forge.0), [in_spare(VnodeFault::UnmarkedOverhang { block: 4 })]);
}

#[test]
fn the_mark_does_not_excuse_data_past_the_end() {
    let forge = Forge(linked());
    let mut content = Content::of(&forge.0);
    forge.edit_status(SPARE, |status| status.size = 3 * BLOCK_BYTES);
    content.file("/spare").bytes.truncate(3 * BLOCK_SIZE);
    assert_repair(&forge, &[in_spare(VnodeFault::PastEnd { block: 3 })], &content, UNWRITTEN);
}

#[test]
fn space_that_a_truncation_has_yet_to_remove_is_clean() {
    let disk = linked();
    let root = images::mount(&disk);
    (5..200).for_each(|block| root.preallocate(SPARE, 2 * block..2 * block + 1).unwrap());
    images::resize(&root, SPARE, 5).unwrap();
    root.aggregate().checkpoints.commit().unwrap();
    let status = images::mount(&disk.copy()).status(SPARE).unwrap();
    assert!(status.trimming && !status.overhangs);
    assert_eq!(findings(&disk.copy()), []);
}

#[test]
fn unwritten_space_yields_to_data_on_either_side() {
    let forge = Forge(linked());
    let mut content = Content::of(&forge.0);
    forge.replace_extent(SPARE, 8, |extent| extent.first = 3);
    content.file("/spare").unwritten = vec![1, 2, 4, 5, 6, 7];
    let fault = in_spare(VnodeFault::ExtentsOverlap { block: 3 });
    assert_repair(&forge, &[fault], &content, UNWRITTEN - 1);

    let forge = Forge(linked());
    let root = images::mount(&forge.0);
    let vnode = make_file(&root, VnodeId::ROOT, "late", 0).unwrap();
    root.preallocate(vnode, 0..2).unwrap();
    root.write(vnode, 2 * BLOCK_BYTES, &images::noise(0, 2 * BLOCK_SIZE)).unwrap();
    root.aggregate().stop_writing().unwrap();
    let mut content = Content::of(&forge.0);
    forge.replace_extent(vnode, 1, |extent| extent.first = 1);
    content.file("/late").unwritten = vec![1];
    let fault = in_vnode(vnode, "/late", VnodeFault::ExtentsOverlap { block: 1 });
    assert_repair(&forge, &[fault], &content, UNWRITTEN + 1);
}

#[test]
fn a_file_that_has_lost_its_status_ends_with_its_data_and_keeps_its_space() {
    let forge = Forge(linked());
    let mut content = Content::of(&forge.0);
    forge.remove(Tree::ROOT, &Item::Status.key(SPARE));
    let file = content.file("/spare");
    (file.uid, file.permissions, file.flags) = (0, 0o600, FileFlags::default());
    assert_repair(&forge, &[in_spare(VnodeFault::StatusLost)], &content, UNWRITTEN);
}

#[test]
fn space_past_the_end_that_a_lost_leaf_held_is_reported() {
    let forge = Forge(linked());
    let root = images::mount(&forge.0);
    (5..4000).for_each(|block| root.preallocate(SPARE, 2 * block..2 * block + 1).unwrap());
    root.aggregate().stop_writing().unwrap();
    let (content, before) = (Content::of(&forge.0), forge.superblock().unwritten_blocks);
    let leaf = forge.nodes(Tree::ROOT).pop().unwrap();
    forge.destroy(&leaf.pointer);

    let (found, repaired) = repair(&forge.0);
    let in_files = found.iter().filter(|finding| matches!(finding, Finding::Vnode { .. }));
    assert!(in_files.eq([&in_spare(VnodeFault::OverhangInLostLeaf)]), "{found:#?}");
    assert_eq!(repaired, content);
    assert_eq!(forge.superblock().unwritten_blocks, before - leaf.items.len() as u64);
    assert_all_space_returns(&forge.0, &mut Rng::with_seed(0));
}

#[test]
fn an_unwritten_extent_gets_a_birth_that_fits() {
    let cases = [
        (Generation(1), VnodeFault::NotInOrigin { block: 7 }),
        (Generation(1000), VnodeFault::ExtentBornTooLate { block: 7 }),
    ];
    for (birth, fault) in cases {
        let forge = Forge(linked_family());
        let content = Content::of(&forge.0);
        set_birth(&forge, 7, birth);
        assert_repair(&forge, &[in_spare(fault)], &content, UNWRITTEN + 1);
    }
}

#[test]
fn a_dead_list_with_a_wrong_sum_is_made_anew() {
    for (address, blocks) in [(Dead::UNWRITTEN, 2), (Dead::UNWRITTEN, 4), (Dead::INLINE, 3)] {
        let (forge, list) = (Forge(linked_family()), Tree::DeadList("new"));
        let content = Content::of(&forge.0);
        let item = forge.dead_items("new").into_iter().find(|it| it.address == Dead::UNWRITTEN);
        let item = item.unwrap();
        let wrong = Dead { address, bytes: blocks * BLOCK_BYTES, ..item };
        forge.remove(list, &item.key());
        forge.put(list, &wrong.key(), &wrong.encode());
        let fault = Finding::Clone { fileset: "new".into(), fault: CloneFault::WrongDeadList };
        assert_repair(&forge, &[fault], &content, UNWRITTEN + 1);
        assert!(forge.dead_items("new").contains(&item));
    }
}
