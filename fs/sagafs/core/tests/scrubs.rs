// SPDX-License-Identifier: GPL-2.0

//! A scrub reads what is shared once, and still finds all damage in every fileset that has it.

use crate::rig::{filled, Rig};
use fastrand::Rng;
use sagafs_core::format::{FilesetId, Role, VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::now;
use sagafs_core::{Finding, OpenFileset, OpenOptions, Operation, Scrub, XattrMode};
use sagafs_sim::host;
use std::collections::BTreeSet;

/// A bad block: its fileset, its file, and its number there.
type Bad = (FilesetId, VnodeId, u64);

fn administer(rig: &Rig, operation: Operation<'_>) {
    rig.aggregate.registry.administer(&[operation], &mut None).unwrap();
}

fn clone(rig: &Rig, source: &str, name: &str, role: Role) {
    let (source, name) = (source.as_bytes(), name.as_bytes());
    administer(rig, Operation::Clone { source, name, role, replace: false });
}

fn delete(rig: &Rig, name: &str) {
    administer(rig, Operation::Delete { name: name.as_bytes() });
}

fn reflink(to: &Rig, name: &str, from: &Rig, source: VnodeId) -> VnodeId {
    let (copy, size) = (to.create(name).unwrap(), from.open.status(source).unwrap().size);
    let (mut done, end) = (0, size / BLOCK_BYTES);
    while done < end {
        done += to.open.reflink_some((copy, done), size, (&from.open, source), done..end).unwrap();
    }
    copy
}

/// Files whose attributes fill about one leaf each.
fn fill_leaves(rig: &Rig, count: usize) -> Vec<VnodeId> {
    let make = |index| {
        let file = rig.put(&format!("f{index}"), &filled(1, 2)).unwrap();
        rig.open.set_xattr(file, b"user.x", Some(&[7; 12_000]), XattrMode::Any, now()).unwrap();
        file
    };
    (0..count).map(make).collect()
}

/// One step, of which only the cursor's bytes are kept, as in the ioctl.
fn step(rig: &Rig, cursor: &mut [u8; Scrub::SIZE]) -> Option<Finding> {
    let mut scrub = Scrub::decode(cursor).unwrap();
    let finding = scrub.step(&rig.aggregate).unwrap();
    scrub.encode(cursor);
    finding
}

/// All the bad blocks that a scrub reports, which runs `meddle` after each step.
fn bad_blocks(rig: &Rig, mut meddle: impl FnMut()) -> BTreeSet<Bad> {
    let (mut cursor, mut found) = ([0; Scrub::SIZE], BTreeSet::new());
    for _ in 0..10_000 {
        match step(rig, &mut cursor) {
            Some(Finding::Finished) => return found,
            Some(Finding::BadData(id, file, blocks)) => {
                found.extend(blocks.map(|at| (id, file, at)))
            }
            other => assert_eq!(other, None),
        }
        meddle();
    }
    panic!("the scrub does not end");
}

#[test]
fn damage_to_a_dead_list_is_found() {
    let rig = Rig::new(64);
    rig.put("file", &filled(1, 8)).unwrap();
    rig.clone_as("old");
    rig.remove("file");
    let rig = rig.remount();
    assert_eq!(host::scrub(&rig.aggregate).unwrap(), []);
    let root = rig.aggregate.registry.fileset(b"root").unwrap().dead.unwrap();
    let image = rig.disk.durable();
    let (place, _) =
        image.mixed_blocks().find(|(_, it)| it.starts_with(&root.checksum.to_le_bytes())).unwrap();
    rig.disk.corrupt(place);
    let found = Finding::BadNode(rig.open.id(), VnodeId(0)..VnodeId(0));
    assert_eq!(host::scrub(&rig.aggregate).unwrap(), [found]);
}

/// The blocks that cannot be read, in every fileset that has a name.
fn unreadable(rig: &Rig) -> BTreeSet<Bad> {
    let (mut ids, mut found) = (Vec::new(), BTreeSet::new());
    let list = rig.aggregate.registry.filesets(|record| {
        ids.push(record.id);
        Ok(())
    });
    list.unwrap();
    for id in ids {
        let (open, mut next) = (OpenFileset::open_id(&rig.aggregate, id).unwrap(), VnodeId(2));
        while let Some((file, status)) = open.vnode_from(next).unwrap() {
            let fails = |at: &u64| open.read(file, at * BLOCK_BYTES, &mut [0]).is_err();
            found.extend((0..status.size / BLOCK_BYTES).filter(fails).map(|at| (id, file, at)));
            next = VnodeId(file.0 + 1);
        }
    }
    found
}

/// Requires that a scrub with cold caches reads each live block once, and little else.
#[track_caller]
fn assert_reads_once(rig: &Rig, beyond: u64) {
    let live = rig.settled().live_blocks;
    let cold = Rig::read_only(rig.unmount(), &OpenOptions::default()).unwrap();
    let before = cold.disk.traffic().read_blocks;
    bad_blocks(&cold, || {});
    let read = cold.disk.traffic().read_blocks - before;
    // The catalog is read in both copies, and dead lists are not read.
    assert!((live * 9 / 10..=live + 50 + beyond).contains(&read), "{read} blocks for {live}");
}

#[test]
fn the_data_and_the_nodes_of_a_history_are_read_once() {
    let rig = Rig::new(128);
    let (large, files) = (rig.put("large", &filled(1, 2000)).unwrap(), fill_leaves(&rig, 200));
    for (index, &file) in files.iter().enumerate().take(30) {
        rig.open.write(file, 0, &filled(2, 1)).unwrap();
        rig.open.write(large, index as u64 * 50 * BLOCK_BYTES, &filled(2, 3)).unwrap();
        rig.clone_as(&format!("c{index}"));
    }
    assert_reads_once(&rig, 0);
}

#[test]
fn what_hidden_origins_hold_is_read_once() {
    let rig = Rig::new(128);
    rig.put("large", &filled(1, 2000)).unwrap();
    rig.clone_as("base");
    for index in 0..5 {
        rig.put(&format!("more{index}"), &filled(2, 100)).unwrap();
        clone(&rig, "root", &format!("branch{index}"), Role::ReadWrite);
        clone(&rig, "base", &format!("twin{index}"), Role::Clone);
    }
    delete(&rig, "base");
    assert_reads_once(&rig, 0);
}

#[test]
fn reflinks_are_read_once_also_between_filesets() {
    let rig = Rig::new(128);
    let source = rig.put("large", &filled(1, 2000)).unwrap();
    for index in 0..5 {
        reflink(&rig, &format!("copy{index}"), &rig, source);
        reflink(&rig.fileset(&format!("other{index}")), "copy", &rig, source);
    }
    assert_reads_once(&rig, 0);
}

#[test]
fn a_bad_block_is_named_in_each_file_that_has_it_and_only_that_is_read_again() {
    let rig = Rig::new(128);
    let file = rig.put("large", &filled(1, 4000)).unwrap();
    rig.disk.corrupt(rig.place_of(file, 700));
    reflink(&rig, "copy", &rig, file);
    reflink(&rig.fileset("other"), "copy", &rig, file);
    clone(&rig, "root", "branch", Role::ReadWrite);
    rig.clone_as("before");
    rig.open.write(file, 700 * BLOCK_BYTES, &filled(2, 1)).unwrap();
    rig.clone_as("after");
    let found = bad_blocks(&rig, || {});
    assert_eq!((found.len(), &found), (7, &unreadable(&rig)));
    assert_reads_once(&rig, 9 * 256);
}

#[test]
fn a_bad_node_is_named_in_each_clone_and_hides_no_data_that_an_heir_can_reach() {
    let rig = Rig::new(64);
    let files = fill_leaves(&rig, 20);
    let (marked, rotten) = (files[10], rig.place_of(files[10], 1));
    rig.open.set_xattr(marked, b"user.y", Some(b"the old leaf"), XattrMode::Any, now()).unwrap();
    rig.clone_as("old");
    rig.clone_as("older");
    rig.open.set_xattr(marked, b"user.y", Some(b"the new leaf"), XattrMode::Any, now()).unwrap();
    rig.open.write(marked, 0, &filled(2, 1)).unwrap();
    let disk = rig.unmount();
    let image = disk.durable();
    let has_mark = |bytes: &[u8]| bytes.windows(12).any(|window| window == b"the old leaf");
    let (place, _) = image.mixed_blocks().find(|(_, bytes)| has_mark(bytes)).unwrap();
    [place, rotten].into_iter().for_each(|place| disk.corrupt(place));

    let rig = Rig::read_only(disk, &OpenOptions::default()).unwrap();
    let found = host::scrub(&rig.aggregate).unwrap();
    for name in [&b"old"[..], b"older"] {
        let id = rig.aggregate.registry.fileset_id(name).unwrap();
        let covers = |it: &Finding| matches!(it, Finding::BadNode(of, vnodes) if *of == id && vnodes.contains(&marked));
        assert!(found.iter().any(covers), "{found:?}");
    }
    assert!(found.contains(&Finding::BadData(rig.open.id(), marked, 1..2)), "{found:?}");
}

#[test]
fn a_deleted_fileset_that_is_still_mounted_is_scrubbed() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 4)).unwrap();
    let place = rig.place_of(file, 2);
    let release =
        Operation::Clone { source: b"root", name: b"r", role: Role::Replica, replace: true };
    administer(&rig, release);
    let replaced = rig.fileset_at("r");
    rig.remove("file");
    administer(&rig, release);
    rig.disk.corrupt(place);
    assert_eq!(bad_blocks(&rig, || {}), [(replaced.open.id(), file, 2)].into());
    drop(replaced);
    assert_eq!(bad_blocks(&rig, || {}), [].into());
}

/// A history in which each clone adds a file with a bad block, so that a step ends in each.
fn rotten_history(rig: &Rig, clones: usize) {
    for index in 0..clones {
        let file = rig.put(&format!("f{index}"), &filled(1, 3)).unwrap();
        rig.disk.corrupt(rig.place_of(file, 1));
        rig.clone_as(&format!("c{index}"));
    }
}

#[test]
fn clones_that_come_and_go_meanwhile_hide_no_damage() {
    for seed in 0..60 {
        let (rig, mut rng) = (Rig::new(64), Rng::with_seed(seed));
        rotten_history(&rig, 5);
        let own = rig.put("own", &filled(1, 3)).unwrap();
        rig.disk.corrupt(rig.place_of(own, 1));
        let mut names: Vec<_> = (0..5).map(|index| format!("c{index}")).collect();
        let (before, mut changes) = (unreadable(&rig), 0..8);
        let found = bad_blocks(&rig, || {
            let Some(change) = rng.bool().then(|| changes.next()).flatten() else { return };
            if rng.u8(..3) == 0 || names.is_empty() {
                names.push(format!("new{change}"));
                rig.clone_as(&format!("new{change}"));
                // From now on only the new clone has the bad block.
                rig.open.write(own, BLOCK_BYTES, &[2; BLOCK_SIZE]).unwrap();
            } else {
                delete(&rig, &names.swap_remove(rng.usize(..names.len())));
                (0..rng.u8(..6)).for_each(|_| _ = rig.aggregate.registry.reap_some().unwrap());
            }
        });
        let after = unreadable(&rig);
        assert!(before.intersection(&after).all(|bad| found.contains(bad)), "seed {seed}");
        let is_reported = |bad: &Bad| found.iter().any(|it| (it.1, it.2) == (bad.1, bad.2));
        assert!(after.iter().all(is_reported), "seed {seed}");
    }
}

#[test]
fn many_scrubs_at_once_each_end_and_find_everything() {
    let rig = Rig::new(64);
    rotten_history(&rig, 4);
    let mut others = [[0; Scrub::SIZE]; 8];
    let found = bad_blocks(&rig, || {
        for cursor in &mut others {
            if step(&rig, cursor) == Some(Finding::Finished) {
                cursor.fill(0);
            }
        }
    });
    assert_eq!((found.len(), &found), (14, &unreadable(&rig)));
}
