//! Filesets that share: what is legal, faults in the sharing, and damage to what is shared.

use crate::support::images::{self, administer, make_clone, small, wide, with_family, FILE};
use crate::support::{assert_can_be_deleted, Workload};
use crate::support::{
    findings, in_vnode, repair, repair_of, tally, Content, Disk, Forge, Tree, THOROUGH,
};
use fastrand::Rng;
use sagafs_core::format::{Dead, FileType, FilesetRecord, Generation, RegistryKey, Role, VnodeId};
use sagafs_core::{Error, OpenFileset, Operation};
use sagafs_fsck::{
    check, plan, CloneFault, Counter, Finding, Loss, NodeFault, Note, TreeName, VnodeFault,
};
use std::sync::Arc;

fn in_clone(fileset: &str, fault: CloneFault) -> Finding {
    Finding::Clone { fileset: fileset.into(), fault }
}

#[track_caller]
fn assert_sharing_works(disk: &Disk) {
    assert_can_be_deleted(disk, ["old", "same", "twin", "root"]);
    assert_can_be_deleted(disk, ["root", "same", "twin", "old"]);
}

/// Plants a fault in a family. `plant` returns the findings that it should cause.
#[track_caller]
fn assert_mended(plant: impl FnOnce(&Forge) -> Vec<Finding>) {
    let forge = Forge(with_family(small()));
    let (content, expected) = (Content::of(&forge.0), plant(&forge));
    assert_eq!(repair_of(&forge.0, &expected), content);
    assert_sharing_works(&forge.0);
}

#[test]
fn random_cloning_and_deleting_is_clean_at_every_step() {
    tally(0..6, |seed| {
        let (disk, random) = (images::formatted(64, seed), &mut Rng::with_seed(seed));
        let aggregate = images::open(&disk).unwrap();
        aggregate.start_writing().unwrap();
        let mut work = Workload::new(OpenFileset::open(&aggregate, b"root").unwrap());
        work.run(random, 150);
        let mut names = vec!["root".to_string()];
        for step in 0..30 {
            let (source, new) = (random.choice(&names).unwrap().clone(), format!("f{step}"));
            let (name, other) = (source.as_bytes(), random.choice(&names).unwrap().clone());
            let role = if random.bool() { Role::Clone } else { Role::ReadWrite };
            let operation = match random.u8(..7) {
                0..=2 => {
                    Operation::Clone { source: name, name: new.as_bytes(), role, replace: false }
                }
                3 => Operation::Rollback { name, clone: other.as_bytes(), keep_as: new.as_bytes() },
                _ => Operation::Delete { name },
            };
            match aggregate.registry.administer(&[operation], &mut None) {
                Ok(()) if matches!(operation, Operation::Delete { .. }) => {
                    names.retain(|at| *at != source)
                }
                Ok(()) => names.push(new.clone()),
                Err(error) => assert!(matches!(error, Error::Busy | Error::Invalid(_))),
            }
            work.change(random, 5);
            let chosen =
                OpenFileset::open(&aggregate, random.choice(&names).unwrap().as_bytes()).unwrap();
            if chosen.record().role == Role::ReadWrite {
                let mut work = work.on(chosen);
                work.sources.push(OpenFileset::open(&aggregate, b"root").unwrap());
                work.run(random, 10);
            }
            for _ in 0..random.u8(..4) {
                aggregate.registry.reap_some().unwrap();
            }
            if random.bool() {
                aggregate.checkpoints.checkpoint()
            } else {
                aggregate.checkpoints.commit()
            }
            .unwrap();
            assert_eq!(findings(&disk.copy()), [], "step {step}");
        }
        "clean"
    });
}

#[test]
fn a_fileset_that_is_being_built_is_clean() {
    let disk = small();
    let aggregate = images::open(&disk).unwrap();
    aggregate.start_writing().unwrap();
    let status = OpenFileset::open(&aggregate, b"root").unwrap().status(VnodeId::ROOT).unwrap();
    for (name, base) in [(&b"empty"[..], None), (b"copy", Some(&b"root"[..]))] {
        administer(&aggregate, Operation::Begin { name, base });
        assert_eq!(findings(&disk.copy()), []);
        let fileset = sagafs_core::Claim::new(&aggregate, name).unwrap();
        fileset.put_vnode(VnodeId(50), &status, b"").unwrap();
        fileset.put_vnode(VnodeId(51), &status, b"").unwrap();
        fileset.append_entry(VnodeId(50), b"below", VnodeId(51), 9).unwrap();
        aggregate.checkpoints.checkpoint().unwrap();
        assert_eq!(findings(&disk.copy()), []);
    }
}

#[test]
fn wrong_counters_of_an_heir_are_corrected() {
    type Field = fn(&mut FilesetRecord) -> &mut u64;
    let cases: [(Counter, Field); 4] = [
        (Counter::SharedBytes, |record| &mut record.totals.shared_bytes),
        (Counter::ChargedBytes, |record| &mut record.totals.charged_bytes),
        (Counter::OriginChargedBytes, |record| &mut record.origin.as_mut().unwrap().charged_bytes),
        (Counter::DeadItems, |record| &mut record.dead_items),
    ];
    for ((counter, field), name) in
        cases.into_iter().flat_map(|case| [(case, "twin"), (case, "same")])
    {
        assert_mended(|forge| {
            let found = *field(&mut forge.record(name));
            forge.edit_record(name, |record| *field(record) += 1);
            vec![Finding::FilesetTotal { fileset: name.into(), counter, stated: found + 1, found }]
        });
    }
}

#[test]
fn a_dead_list_is_made_anew() {
    let list = Tree::DeadList("root");
    assert_mended(|forge| {
        forge.edit_node(list, 0, &[], |leaf| drop(leaf.items.pop_first()));
        forge.edit_record("root", |record| record.dead_items -= 1);
        vec![in_clone("root", CloneFault::WrongDeadList)]
    });
    assert_mended(|forge| {
        let (mut birth, address) = (Generation(0), forge.address(FILE, 7));
        forge.edit_extent(FILE, 7, |_, found| birth = *found);
        let in_use = Dead { birth, address, blocks: 1, bytes: 4096 };
        forge.put(list, &in_use.key(), &in_use.encode());
        forge.edit_record("root", |record| record.dead_items += 1);
        vec![in_clone("root", CloneFault::WrongDeadList)]
    });
    assert_mended(|forge| {
        let (root, fault) = (forge.root(list), NodeFault::Lost(Error::Checksum("a tree node")));
        forge.destroy(&root);
        assert!(!plan(&forge.0.device(), &THOROUGH).unwrap().loses_data());
        vec![Finding::Node {
            tree: TreeName::DeadList("root".into()),
            location: root.location,
            fault,
        }]
    });
}

#[test]
fn the_links_between_records_are_corrected() {
    assert_mended(|forge| {
        forge.remove(
            Tree::Registry,
            &RegistryKey::Heir(forge.record("old").id, forge.record("twin").id).encode(),
        );
        vec![Finding::WrongHeirs]
    });
    assert_mended(|forge| {
        let stray = RegistryKey::Heir(sagafs_core::format::FilesetId(5), forge.record("twin").id);
        forge.put(Tree::Registry, &stray.encode(), &[]);
        vec![Finding::WrongHeirs]
    });
    assert_mended(|forge| {
        forge.edit_record("twin", |record| record.origin.as_mut().unwrap().floor.0 -= 1);
        vec![in_clone("twin", CloneFault::WrongFloor)]
    });
    assert_mended(|forge| {
        forge.edit_record("old", |record| record.role = Role::ReadWrite);
        vec![in_clone("old", CloneFault::WritableOrigin)]
    });
    assert_mended(|forge| {
        forge.edit_record("same", |record| record.frozen = Generation(1000));
        vec![in_clone("same", CloneFault::WrongGeneration)]
    });
}

#[test]
fn a_generation_that_is_too_late_leaves_room_for_the_clones_below() {
    for late in [0, 1000] {
        let forge = Forge(images::linked_family());
        let frozen = Generation(forge.superblock().generation.0 + late);
        forge.edit_record("old", |record| record.frozen = frozen);
        plan(&forge.0.device(), &THOROUGH).unwrap().apply().unwrap();
        assert_eq!(findings(&forge.0), []);
        assert!(forge.record("new").frozen < forge.superblock().generation);
    }
}

#[test]
fn an_extent_that_is_not_the_origins_is_reborn() {
    assert_mended(|forge| {
        forge.edit_extent(FILE, 0, |_, birth| *birth = Generation(1));
        vec![in_vnode(FILE, "/dir/file", VnodeFault::NotInOrigin { block: 0 })]
    });
}

/// A family whose "twin" is deleted, after so many steps of freeing it.
fn deleting(steps: usize) -> (Arc<Disk>, FilesetRecord) {
    let disk = with_family(small());
    let (twin, root) = (Forge(disk.clone()).record("twin"), images::mount(&disk));
    administer(root.aggregate(), Operation::Delete { name: b"twin" });
    (0..steps).for_each(|_| assert!(root.aggregate().registry.reap_some().unwrap()));
    root.aggregate().stop_writing().unwrap();
    (disk.copy(), twin)
}

#[test]
fn a_deletion_is_legal_and_is_not_forgotten() {
    let report = check(&deleting(2).0.device(), &THOROUGH).unwrap();
    assert_eq!(
        (report.findings, report.notes, report.totals.filesets),
        (vec![], vec![Note::Deleting], 3)
    );

    let (disk, twin) = deleting(0);
    Forge(disk.clone()).remove(Tree::Registry, &RegistryKey::Doomed(twin.id).encode());
    repair_of(&disk, &[in_clone(&format!("(deleted, {:016x})", twin.id.0), CloneFault::NotDoomed)]);
    assert!(images::mount(&disk).aggregate().registry.finish_deletions().unwrap());
}

#[test]
fn a_deletion_that_damage_has_stopped_is_finished() {
    let forge = Forge(small());
    let root = images::mount(&forge.0);
    make_clone(root.aggregate(), "root", "old", Role::Clone);
    root.write(FILE, 0, &[1; 4096]).unwrap();
    let old = root.aggregate().registry.fileset(b"old").unwrap().id;
    administer(root.aggregate(), Operation::Delete { name: b"old" });
    root.aggregate().registry.reap_some().unwrap();
    root.aggregate().stop_writing().unwrap();
    let content = Content::of(&forge.0);
    forge.destroy(&forge.root(Tree::DeadList("root")));
    let (found, repaired) = repair(&forge.0);
    assert_eq!(
        found[0],
        in_clone(&format!("(deleted, {:016x})", old.0), CloneFault::DeletionStuck)
    );
    assert_eq!(repaired, content);
}

#[test]
fn a_bad_block_is_cut_out_of_all_who_share_it() {
    let forge = Forge(with_family(small()));
    let mut content = Content::of(&forge.0);
    forge.0.zero(forge.place(forge.address(FILE, 7).plus(6)));
    for files in content.0.values_mut() {
        files.get_mut("/dir/file").unwrap().bytes[28672..].fill(0);
    }
    let (found, repaired) = repair(&forge.0);
    assert_eq!(repaired, content);
    let fault = VnodeFault::DataLost { bytes: 28672..32768, cause: Loss::Checksum };
    for name in ["old", "root", "twin"] {
        let (path, fault) = (Some("/dir/file".into()), fault.clone());
        assert!(found.contains(&Finding::Vnode { fileset: name.into(), vnode: FILE, path, fault }));
    }
    assert!(found.contains(&in_clone("same", CloneFault::SharesDamage("old".into()))));
    assert_eq!(found.len(), 4);
    assert_sharing_works(&forge.0);
}

#[test]
fn heirs_keep_the_data_of_a_leaf_that_only_their_origin_has_lost() {
    let forge = Forge(with_family(small()));
    let content = Content::of(&forge.0);
    forge.destroy(&forge.root(Tree::Fileset("old")));
    let repaired = repair(&forge.0).1;
    assert_eq!(repaired.0["old"].len(), 1);
    assert_eq!(
        [&repaired.0["root"], &repaired.0["twin"]],
        [&content.0["root"], &content.0["twin"]]
    );
    assert_sharing_works(&forge.0);
}

#[test]
fn each_relative_gets_its_own_leaves_back() {
    let image = with_family(wide());
    let content = Content::of(&image);
    for lost in [&["old"][..], &["root"], &["root", "twin"], &["old", "root", "twin"]] {
        let forge = Forge(image.copy());
        lost.iter().for_each(|name| forge.destroy(&forge.root(Tree::Fileset(name))));
        let (found, repaired) = repair(&forge.0);
        assert!(repaired == content, "{lost:?}");
        assert!(!found.iter().any(|finding| matches!(finding, Finding::Vnode { .. })), "{found:?}");
        assert_can_be_deleted(&forge.0, ["old", "same", "twin", "root"]);
    }
}

#[test]
fn a_repaired_clone_can_be_cloned() {
    let forge = Forge(with_family(wide()));
    forge.destroy(&forge.root(Tree::Fileset("old")));
    repair(&forge.0);
    let aggregate = images::open(&forge.0).unwrap();
    aggregate.start_writing().unwrap();
    make_clone(&aggregate, "old", "young", Role::ReadWrite);
    let young = OpenFileset::open(&aggregate, b"young").unwrap();
    images::make(&young, VnodeId::ROOT, "new", FileType::Fifo).unwrap();
    aggregate.stop_writing().unwrap();
    assert_eq!(findings(&forge.0), []);
}

#[test]
fn a_family_outlives_its_registry_and_its_map() {
    for tree in [Tree::Registry, Tree::Map] {
        let forge = Forge(with_family(wide()));
        let content = Content::of(&forge.0);
        forge.destroy(&forge.root(tree));
        assert!(repair(&forge.0).1 == content);
        assert_can_be_deleted(&forge.0, ["old", "same", "twin", "root"]);
    }
}

#[test]
fn an_heir_outlives_the_registry_and_its_newest_nodes() {
    let forge = Forge(with_family(wide()));
    let root = images::mount(&forge.0);
    let last = VnodeId(root.record().totals.next_vnode.0 - 1);
    for vnode in [last, FILE] {
        root.aggregate().checkpoints.checkpoint().unwrap();
        root.write(vnode, 0, b"changed").unwrap();
    }
    root.aggregate().stop_writing().unwrap();
    let nodes = forge.nodes(Tree::ROOT);
    let newest = nodes.iter().filter(|node| node.birth == nodes[0].birth);
    newest.for_each(|node| forge.destroy(&node.pointer));
    forge.destroy(&forge.root(Tree::Registry));

    let (found, mut repaired) = repair(&forge.0);
    assert!(found.contains(&Finding::RecordLost { fileset: "root".into() }), "{found:?}");
    let kept = repaired.root().values().find(|file| file.vnode == last).unwrap();
    assert!(kept.bytes.starts_with(b"changed"));
    assert_can_be_deleted(&forge.0, ["old", "same", "twin", "root"]);
}
