//! How ACLs are shared. `acl_functions` and the simulator have the rest.

use crate::rig::{Rig, ROOT};
use sagafs_core::format::{AclKind, FileType, ITEM_CHARGE, VALUE_MAX};
use sagafs_core::sys::now;
use sagafs_sim::acls::{naming, LOCAL, MANY_USERS};
use sagafs_sim::host::{assert_fsck_clean, new_vnode};

#[test]
fn a_thousand_files_store_their_acl_once_and_it_goes_with_the_last() {
    let (rig, acl) = (Rig::new(64), naming(MANY_USERS, LOCAL, 0o750));
    assert!(acl.bytes().len() > VALUE_MAX);
    let charged = || rig.open.record().totals.charged_bytes;
    let empty = charged();
    let files: Vec<_> = (0..1000).map(|n| rig.create(&n.to_string()).unwrap()).collect();
    let plain = charged();
    for (index, &file) in files.iter().enumerate() {
        let mode = 0o700 | (index as u16 & 0o7);
        rig.open
            .set_object_acl(file, Some(&naming(MANY_USERS, LOCAL, mode | 0o050)), 0, now())
            .unwrap();
    }
    let once = 3 * ITEM_CHARGE + 8 + acl.bytes().len() as u64;
    assert_eq!(charged() - plain, 1000 * (ITEM_CHARGE + 16) + once);

    let remove = |n: usize| {
        rig.open.unlink(ROOT, n.to_string().as_bytes(), now()).unwrap();
        rig.open.reclaim(files[n]).unwrap();
    };
    (1..1000).for_each(remove);
    assert_eq!(rig.open.acl(files[0], AclKind::Object), Ok(Some(acl)));
    remove(0);
    assert_eq!(charged(), empty);
    assert_fsck_clean(&rig.unmount());
}

#[test]
fn an_inherited_acl_is_the_same_as_one_that_is_set() {
    let (rig, acl) = (Rig::new(64), naming(3, LOCAL, 0o640));
    rig.open.set_initial_acls(ROOT, [Some(Some(&acl)), None], now()).unwrap();
    let new = new_vnode(FileType::Regular);
    let (heir, status) = rig.open.create_as(ROOT, Some(b"heir"), &new, Some(LOCAL), now()).unwrap();
    assert_eq!(status.permissions, 0o640);
    let other = rig.create("other").unwrap();
    rig.open.set_object_acl(other, Some(&acl), 0, now()).unwrap();
    let [first, second] = [heir, other].map(|it| rig.open.status_and_marks(it).unwrap().1.acls);
    assert!(first[0].is_some() && first == second);
}
