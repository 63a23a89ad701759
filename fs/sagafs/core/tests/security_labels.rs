//! A vnode and its security labels are made in one change.

use crate::rig::{Rig, ROOT};
use sagafs_core::format::{FileType, Forecast, SecurityLabels, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::{Error, NewVnode, Owner, RenameMode, Result};
use sagafs_sim::acls::{naming, LOCAL};
use sagafs_sim::host::{new_vnode, OWNER};

const CONTEXT: &[u8] = b"system_u:object_r:secret_t:s0";
/// Far more than a vnode and its name take.
const SIGNATURE: &[u8] = &[7; 30_000];

/// What can be made: a vnode of each type, one without a name, and a whiteout.
#[derive(Clone, Copy, Debug)]
enum Way {
    Named(FileType),
    Unnamed,
    Whiteout,
}

const WAYS: [Way; 9] = [
    Way::Named(FileType::Regular),
    Way::Named(FileType::Directory),
    Way::Named(FileType::Symlink),
    Way::Named(FileType::Fifo),
    Way::Named(FileType::Socket),
    Way::Named(FileType::CharDevice),
    Way::Named(FileType::BlockDevice),
    Way::Unnamed,
    Way::Whiteout,
];

fn labels(forecast: Option<Forecast>) -> SecurityLabels {
    let mut labels = SecurityLabels::new(forecast);
    labels.push(b"selinux", CONTEXT).unwrap();
    labels.push(b"evm", SIGNATURE).unwrap();
    labels
}

/// A fileset with the file that a whiteout replaces.
fn prepared() -> Rig {
    let rig = Rig::new(64);
    rig.create("old").unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    rig
}

fn next_vnode(rig: &Rig) -> VnodeId {
    rig.open.record().totals.next_vnode
}

fn make(rig: &Rig, way: Way, labels: &SecurityLabels) -> Result<()> {
    let create = |name, file_type| {
        let target = if file_type == FileType::Symlink { &b"target"[..] } else { &[] };
        let new = NewVnode { target, ..new_vnode(file_type) };
        rig.open.create_labelled((ROOT, name), &new, None, labels, now()).map(drop)
    };
    match way {
        Way::Named(file_type) => create(Some(b"new"), file_type),
        Way::Unnamed => create(None, FileType::Regular),
        Way::Whiteout => {
            let mode = RenameMode::Whiteout { owner: OWNER, replace: false };
            rig.open.rename_labelled((ROOT, b"old"), (ROOT, b"new"), mode, labels, now())
        }
    }
}

#[track_caller]
fn assert_labelled(rig: &Rig, vnode: VnodeId) {
    assert_eq!(&*rig.open.xattr(vnode, b"security.selinux").unwrap(), CONTEXT);
    assert_eq!(&*rig.open.xattr(vnode, b"security.evm").unwrap(), SIGNATURE);
}

#[track_caller]
fn assert_refused(rig: &Rig, labels: &SecurityLabels, error: Error) {
    let before = rig.open.record().totals;
    for way in WAYS {
        assert_eq!(make(rig, way, labels), Err(error), "{way:?}");
    }
    let after = rig.open.record().totals;
    assert_eq!((after.vnodes, after.charged_bytes), (before.vnodes, before.charged_bytes));
    assert!(rig.find("new").is_none() && rig.find("old").is_some());
}

#[test]
fn a_crash_leaves_a_vnode_with_its_labels_or_nothing() {
    for way in WAYS {
        let rig = prepared();
        let (vnode, version) = (next_vnode(&rig), rig.open.record().totals.version);
        make(&rig, way, &labels(None)).unwrap();
        assert_eq!(rig.open.record().totals.version, version + 1, "{way:?}");
        assert_labelled(&rig, vnode);
        assert_eq!(rig.crash().open.status(vnode), Err(Error::Stale));

        if matches!(way, Way::Unnamed) {
            rig.open.link(ROOT, b"new", vnode, now()).unwrap();
        }
        let generation = rig.superblock().generation;
        rig.aggregate.checkpoints.commit().unwrap();
        assert_eq!(rig.superblock().generation, generation, "only the journal has the labels");
        assert_labelled(&rig.crash(), vnode);
    }
}

#[test]
fn a_quota_that_has_no_room_for_the_labels_refuses_the_name_too() {
    let rig = prepared();
    rig.set_quota(rig.open.record().visible() + SIGNATURE.len() as u64 / 2);
    assert_refused(&rig, &labels(None), Error::OverQuota);
    rig.create("unlabelled").unwrap();
}

#[test]
fn a_disk_that_has_no_room_for_the_labels_refuses_the_name_too() {
    let rig = prepared();
    rig.settled();
    while rig.open.reserve(1).is_ok() {}
    rig.open.release(3);
    assert_refused(&rig, &labels(None), Error::NoSpace);
    rig.create("unlabelled").unwrap();
}

#[test]
fn labels_that_sign_a_vnode_go_to_no_other() {
    let rig = prepared();
    rig.open.set_initial_acls(ROOT, [Some(Some(&naming(3, LOCAL, 0o640))), None], now()).unwrap();
    let owner = Owner { permissions: 0o2666, ..OWNER };
    let new = NewVnode { owner, ..new_vnode(FileType::Regular) };
    let overtaken = rig.open.forecast(ROOT, &new, Some(LOCAL)).unwrap();
    rig.create("sooner").unwrap();
    assert_refused(&rig, &labels(Some(overtaken)), Error::Changed);

    let forecast = rig.open.forecast(ROOT, &new, Some(LOCAL)).unwrap();
    let labels = labels(Some(forecast));
    rig.open.create_labelled((ROOT, Some(b"new")), &new, Some(LOCAL), &labels, now()).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    let rig = rig.crash();
    let vnode = rig.find("new").unwrap();
    let status = rig.open.status(vnode).unwrap();
    assert_eq!(forecast, Forecast { vnode, uniquifier: status.uniquifier, permissions: 0o2640 });
    assert_eq!(status.permissions, 0o2640);
    assert_labelled(&rig, vnode);
}
