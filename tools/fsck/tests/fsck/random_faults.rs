//! Random edits under valid checksums, as a bug or bad memory would make them. Whatever they are,
//! fsck ends, and leaves an aggregate that it and the core agree on.

use crate::support::content::read_fileset;
use crate::support::images::{self, copy_of, crashed, linked, linked_family, small, wide};
use crate::support::{
    assert_all_space_returns, findings, tally, Disk, Forge, RawNode, Tree, THOROUGH,
};
use fastrand::Rng;
use sagafs_core::format::{Item, MapKey, Role, Superblock, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::OpenFileset;
use sagafs_fsck::{plan, preen, Error};
use std::sync::{Arc, LazyLock};

fn garble(bytes: &mut [u8], random: &mut Rng) {
    // In most items the fields come first, and checksums and names after them.
    let reach = if random.bool() { 24 } else { 200 };
    let Some(byte) = random.choice(bytes.iter_mut().take(reach)) else { return };
    *byte = match random.u8(..4) {
        0 => byte.wrapping_add(1),
        1 => byte.wrapping_sub(1),
        2 => *byte ^ (1 << random.u8(..8)),
        _ => random.u8(..),
    };
}

fn refers_to_data(key: &[u8]) -> bool {
    matches!(Item::decode(key), Ok((_, Item::Data(_))))
        || matches!(MapKey::decode(key), Ok(MapKey::Shares(_)))
}

fn spoil(node: &mut RawNode, random: &mut Rng) {
    for _ in 0..random.usize(1..=4) {
        // Extents and counts are few among the items, and have the most to go wrong.
        let any = random.bool() || !node.items.keys().any(|key| refers_to_data(key));
        let keys: Vec<_> = node.items.keys().filter(|key| any || refers_to_data(key)).collect();
        let Some(mut key) = random.choice(keys).cloned() else { return };
        let mut value = node.items.remove(&key).unwrap();
        match random.u8(..8) {
            0 => continue,
            1 => value.truncate(random.usize(..=value.len())),
            2..=4 => garble(&mut key, random),
            _ => garble(&mut value, random),
        }
        node.items.insert(key, value);
    }
}

fn family() -> Arc<Disk> {
    static IMAGE: LazyLock<Arc<Disk>> = LazyLock::new(|| images::with_family(small()));
    copy_of(&IMAGE)
}

fn guarded() -> Arc<Disk> {
    static IMAGE: LazyLock<Arc<Disk>> = LazyLock::new(|| {
        let disk = small();
        let (fileset, acl) = (images::mount(&disk), images::acl(2));
        for vnode in [images::DIR, images::FILE, images::OTHER, images::ORPHAN] {
            fileset.set_object_acl(vnode, Some(&acl), 0, now()).unwrap();
        }
        fileset.set_initial_acls(VnodeId::ROOT, [Some(Some(&acl)); 2], now()).unwrap();
        fileset.aggregate().stop_writing().unwrap();
        disk
    });
    copy_of(&IMAGE)
}

fn spoil_superblock(superblock: &mut Superblock, random: &mut Rng) {
    let Superblock { totals, generation, position, live_blocks, unwritten_blocks, .. } = superblock;
    let fields = [
        &mut totals.untouched.0,
        &mut totals.next_span.0,
        &mut totals.free,
        position,
        live_blocks,
        unwritten_blocks,
    ];
    *random.choice(fields).unwrap() = random.u64(..65);
    generation.0 += random.u64(..2);
}

#[test]
fn any_edit_of_a_node_is_repaired() {
    tally(0..600, |seed| {
        let random = &mut Rng::with_seed(seed);
        let plain = [small, guarded, guarded, family, family, family, crashed, wide];
        let sharing = [linked, linked, linked_family, linked_family, linked_family];
        let forge = Forge(random.choice([&plain[..], &sharing].concat()).unwrap()());
        match random.choice([
            Tree::ROOT,
            Tree::ROOT,
            Tree::ROOT,
            Tree::Map,
            Tree::Map,
            Tree::Registry,
        ]) {
            Some(tree) if seed % 16 != 0 => {
                let relative =
                    random.choice([Tree::Fileset("old"), Tree::DeadList("root"), tree]).unwrap();
                let has_relatives = tree == Tree::ROOT && forge.record("root").origin.is_some();
                let tree = if has_relatives { relative } else { tree };
                let nodes = forge.nodes(tree);
                let node = &nodes[random.usize(..nodes.len()) * random.usize(..2)];
                let key = node.items.keys().next().unwrap();
                forge.edit_node(tree, node.level, key, |node| spoil(node, random));
            }
            _ => forge.edit_superblock(|superblock| spoil_superblock(superblock, random)),
        }
        let disk = forge.0;
        preen(&disk.device()).unwrap();
        let plan = match plan(&disk.device(), &THOROUGH) {
            Err(Error::Unrepairable(why)) if why.starts_with("both copies") => return "refused",
            plan => plan.unwrap(),
        };
        let outcome = if plan.is_empty() { "no fault: the edit was legal" } else { "repaired" };
        plan.apply().unwrap();
        assert_eq!(findings(&disk), []);

        assert_core_agrees(&disk);
        assert_all_space_returns(&disk, random);
        outcome
    });
}

/// Uses every fileset.
fn assert_core_agrees(disk: &Arc<Disk>) {
    let aggregate = images::open(disk).unwrap();
    aggregate.start_writing().unwrap();
    let mut records = Vec::new();
    let listed = aggregate.registry.filesets(|record| {
        records.extend((!record.is_deleted()).then_some(*record));
        Ok(())
    });
    listed.unwrap();
    for record in records.iter().filter(|record| !record.inconsistent) {
        let fileset = OpenFileset::open_id(&aggregate, record.id).unwrap();
        assert_eq!(read_fileset(&fileset).1, [""; 0]);
        if record.role == Role::ReadWrite {
            fileset.reclaim_orphans().unwrap();
            let made = images::make_file(&fileset, VnodeId::ROOT, "after the repair", 5000);
            assert!(matches!(made, Ok(_) | Err(sagafs_core::Error::OverQuota)));
        }
    }
    aggregate.checkpoints.clean(4).unwrap();
    assert_eq!(findings(&disk.copy()), []);
    aggregate.stop_writing().unwrap();
}
