//! One planted fault in a fileset's ACLs each. No repair may let anyone in who was kept out.

use crate::support::images::{self, acl, small, wide, DIR, FILE, LINK, OTHER, SUB};
use crate::support::{findings, in_vnode, repair, repair_of, Content, Disk, Forge, Tree};
use sagafs_core::acl::{Acl, Cell};
use sagafs_core::format::AclKind::{self, InitialContainer, InitialObject, Object};
use sagafs_core::format::{AclId, Item, Role, VnodeId, DEFAULT_CELL};
use sagafs_core::sys::now;
use sagafs_core::Error::Corrupt;
use sagafs_core::OpenFileset;
use sagafs_fsck::{AclFault, Finding, TreeName, VnodeFault};
use std::sync::Arc;

/// Enough that an ACL takes two items.
const USERS: u32 = 200;

fn changed(disk: Arc<Disk>, change: impl FnOnce(&OpenFileset)) -> (Forge, Content) {
    let fileset = images::mount(&disk);
    change(&fileset);
    fileset.aggregate().stop_writing().unwrap();
    assert_eq!(findings(&disk), []);
    (Forge(disk.copy()), Content::of(&disk))
}

/// The two files of the small image share an ACL, and /dir has an initial one.
fn start() -> (Forge, Content) {
    changed(small(), |fileset| {
        for vnode in [FILE, OTHER] {
            fileset.set_object_acl(vnode, Some(&acl(USERS)), 0, now()).unwrap();
        }
        fileset.set_initial_acls(DIR, [Some(Some(&acl(1))), None], now()).unwrap();
    })
}

fn id_of(forge: &Forge, vnode: VnodeId, kind: AclKind) -> AclId {
    AclId::decode(&forge.get(Tree::ROOT, &Item::Acl(kind).key(vnode))).unwrap()
}

fn part(id: AclId, number: u8) -> Vec<u8> {
    Item::SharedAcl(id, number).key(VnodeId::FILESET).to_vec()
}

fn in_acl(id: AclId, fault: AclFault) -> Finding {
    Finding::Acl { fileset: "root".into(), id, fault }
}

fn bad_item(key: &[u8], why: &'static str) -> Finding {
    Finding::BadItem {
        tree: TreeName::Fileset("root".into()),
        key: key.into(),
        cause: Corrupt(why),
    }
}

fn close(content: &mut Content, path: &str) {
    let file = content.file(path);
    file.xattrs.remove(Object.xattr().to_bytes());
    file.permissions &= 0o700;
}

#[test]
fn a_wrong_count_is_corrected() {
    for stated in [0, 1, 3u64] {
        let (forge, content) = start();
        let id = id_of(&forge, FILE, Object);
        forge.put(Tree::ROOT, &part(id, 0), &stated.to_le_bytes());
        assert_eq!(
            repair_of(&forge.0, &[in_acl(id, AclFault::Uses { stated, found: 2 })]),
            content
        );
    }
}

#[test]
fn an_unused_acl_is_removed() {
    let ((forge, content), unused) = (start(), acl(2));
    let id = AclId::of(unused.bytes());
    forge.put(Tree::ROOT, &part(id, 1), unused.bytes());
    assert_eq!(repair_of(&forge.0, &[in_acl(id, AclFault::Unused)]), content);
}

#[test]
fn files_whose_acl_is_damaged_are_closed() {
    let faults: [fn(&Forge, AclId); 3] = [
        |forge, id| forge.put(Tree::ROOT, &part(id, 1), acl(2).bytes()),
        |forge, id| forge.remove(Tree::ROOT, &part(id, 2)),
        |forge, id| (0..3).for_each(|number| forge.remove(Tree::ROOT, &part(id, number))),
    ];
    for plant in faults {
        let (forge, mut content) = start();
        let id = id_of(&forge, FILE, Object);
        plant(&forge, id);
        let mut found = vec![in_acl(id, AclFault::Lost)];
        for (vnode, path) in [(FILE, "/dir/file"), (OTHER, "/dir/sub/other")] {
            found.push(in_vnode(vnode, path, VnodeFault::AclLost(Object)));
            close(&mut content, path);
        }
        assert_eq!(repair_of(&forge.0, &found), content);
    }
}

#[test]
fn the_right_hash_does_not_make_an_acl_valid() {
    let ((forge, mut content), id) = (start(), AclId::of(b"no ACL"));
    forge.put(Tree::ROOT, &part(id, 0), &1u64.to_le_bytes());
    forge.put(Tree::ROOT, &part(id, 1), b"no ACL");
    forge.put(Tree::ROOT, &Item::Acl(Object).key(SUB), &id.0);
    close(&mut content, "/dir/sub");
    let found =
        [in_acl(id, AclFault::Lost), in_vnode(SUB, "/dir/sub", VnodeFault::AclLost(Object))];
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn a_lost_initial_acl_gives_way_to_a_private_one() {
    let (forge, mut content) = start();
    let id = id_of(&forge, DIR, InitialObject);
    forge.remove(Tree::ROOT, &part(id, 1));
    let private = Acl::from_mode(Cell(DEFAULT_CELL), 0o700, false).unwrap();
    content
        .file("/dir")
        .xattrs
        .insert(InitialObject.xattr().to_bytes().into(), private.bytes().into());
    let found =
        [in_acl(id, AclFault::Lost), in_vnode(DIR, "/dir", VnodeFault::AclLost(InitialObject))];
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn items_that_are_out_of_place_are_removed() {
    let id = id_of(&start().0, FILE, Object);
    for (vnode, item, why) in [
        (LINK, Item::Acl(Object), "a symbolic link has an ACL"),
        (FILE, Item::Acl(InitialContainer), "an item does not suit the type of its vnode"),
        (SUB, Item::Xattr(b"system.dfs_acl", 0), "an attribute has the name of an ACL"),
        (SUB, Item::SharedAcl(id, 1), "a shared ACL is under a vnode"),
        (VnodeId::FILESET, Item::SharedAcl(id, 3), "an ACL has too many parts"),
    ] {
        let ((forge, content), key) = (start(), item.key(vnode));
        forge.put(Tree::ROOT, &key, &id.0);
        assert_eq!(repair_of(&forge.0, &[bad_item(&key, why)]), content);
    }
}

#[test]
fn a_file_whose_item_is_garbled_is_closed() {
    let (forge, mut content) = start();
    let (id, garbled) = (id_of(&forge, FILE, Object), Item::Acl(InitialObject).key(FILE));
    forge.remove(Tree::ROOT, &Item::Acl(Object).key(FILE));
    forge.put(Tree::ROOT, &garbled, &id.0);
    close(&mut content, "/dir/file");
    let found = [
        bad_item(&garbled, "an item does not suit the type of its vnode"),
        in_acl(id, AclFault::Uses { stated: 2, found: 1 }),
        in_vnode(FILE, "/dir/file", VnodeFault::AclInDoubt(Object)),
    ];
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn no_lost_leaf_leaves_a_file_open_without_its_acl() {
    let (original, _) = changed(wide(), |fileset| {
        for vnode in 9..409 {
            fileset
                .set_object_acl(VnodeId(vnode.into()), Some(&acl(USERS + vnode % 8)), 0, now())
                .unwrap();
        }
    });
    let nodes = original.nodes(Tree::ROOT);
    let holds_acls = |key: &Vec<u8>| matches!(Item::decode(key), Ok((_, Item::SharedAcl(..))));
    let starts_with_acl = |key: &Vec<u8>| matches!(Item::decode(key), Ok((_, Item::Acl(_))));
    let (mut lost, mut in_doubt) = (0, 0);
    for leaf in nodes.iter().filter(|node| node.level == 0) {
        if !leaf.items.keys().any(holds_acls) && !leaf.items.keys().take(1).any(starts_with_acl) {
            continue;
        }
        let forge = Forge(original.0.copy());
        forge.destroy(&leaf.pointer);
        let (found, mut after) = repair(&forge.0);
        for (path, new) in after.root().iter().filter(|(_, file)| file.xattrs.is_empty()) {
            if !(9..409).contains(&new.vnode.0) || new.uid == 0 {
                continue;
            }
            assert_eq!(new.permissions, 0o700, "{path}");
            let said = |fault| u32::from(found.contains(&in_vnode(new.vnode, path, fault)));
            let said = (said(VnodeFault::AclLost(Object)), said(VnodeFault::AclInDoubt(Object)));
            assert_eq!(said.0 + said.1, 1, "{path}");
            (lost, in_doubt) = (lost + said.0, in_doubt + said.1);
        }
    }
    assert!(lost > 300 && in_doubt > 0, "{lost} lost, {in_doubt} in doubt");
}

#[test]
fn a_clone_supplies_an_acl_that_its_source_has_lost() {
    let (forge, _) = changed(start().0 .0, |fileset| {
        images::make_clone(fileset.aggregate(), "root", "old", Role::Clone)
    });
    let (forge, content) = changed(forge.0, |fileset| {
        images::make_file(fileset, DIR, "new", 10).unwrap();
        fileset.set_object_acl(OTHER, None, 0, now()).unwrap();
    });
    let id = id_of(&forge, FILE, Object);
    forge.remove(Tree::ROOT, &part(id, 1));
    assert_eq!(repair_of(&forge.0, &[in_acl(id, AclFault::Replaceable)]), content);
}
