//! The access check.

use super::random::{self, granted, IDS};
use super::reading::Object;
use super::text::{access, acl, entries, rights, AWAY, HOME};
use fastrand::Rng;
use sagafs_core::acl::{Access, Acl, Cell, Group, Groups, Identity, Party, Principal, Reason};
use sagafs_core::acl::{Rights, Site};
use std::collections::BTreeSet;

#[test]
fn it_agrees_with_a_plain_reading_of_the_specification() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..10_000 {
        let rng = &mut Rng::with_seed(seed);
        let object = Object {
            local_cell: HOME.0,
            administrators: (rng.u8(..4) == 0).then(|| rng.u32(..IDS)),
            list: (rng.u8(..10) != 0).then(|| random::list(rng)),
            owner: (random::cell(rng), rng.u32(..IDS)),
            group: (random::cell(rng), rng.u32(..IDS)),
            mode: rng.u16(..0o10000) | if rng.bool() { 0o70 } else { 0 },
            directory: rng.bool(),
        };
        let stored = (object.list.as_ref())
            .map(|list| Acl::decode(&list.external()).unwrap())
            .filter(|acl| !acl.is_only_mode(HOME, object.directory))
            .map(|acl| acl.without_mode(object.directory).unwrap());
        let access = Access {
            site: &Site { cell: HOME, administrators: object.administrators },
            acl: stored.as_ref(),
            owner: Principal { cell: Cell(object.owner.0), id: object.owner.1 },
            group: Group { cell: Cell(object.group.0), id: object.group.1 },
            mode: object.mode,
            directory: object.directory,
        };
        for _ in 0..30 {
            let request = random::request(rng);
            let expected = Rights(object.rights(&request));
            assert_eq!(granted(&access, &request), expected, "seed {seed}: {object:?} {request:?}");
            outcomes.insert(expected.0);
            let alone = request.initiator.filter(|_| request.delegates.is_empty());
            if let Some(who) = alone.filter(|who| who.cell == HOME.0) {
                let member = |gid| who.groups.contains(&gid);
                assert_eq!(access.rights_of_local(who.id, &member), expected, "seed {seed}");
            }
        }
    }
    // Any of rwxc, and with both w and x, any of i and d.
    assert_eq!(outcomes.len(), 16 + 4 * 3);
}

#[test]
fn with_no_acl_a_local_user_has_the_bits_of_one_class() {
    let any = acl("user_obj:c group_obj: other_obj:");
    for mode in 0..0o1000 {
        let file = Access { acl: None, mode, ..access(&any, false) };
        for (uid, gid, shift) in [(0, 0, 6), (0, 1, 6), (1, 0, 3), (1, 1, 0)] {
            let rights = file.rights_of_local(uid, &|group| group == gid);
            assert_eq!(rights.mode_bits(), (mode >> shift) & 7);
            assert_eq!(rights.contains(Rights::CONTROL), uid == 0);
        }
    }
}

#[test]
fn a_foreign_owner_is_not_the_local_user_of_that_number() {
    let acl = acl("user_obj:rwc group_obj:rw other_obj:");
    let (owner, group) = (Principal { cell: AWAY, id: 7 }, Group { cell: AWAY, id: 7 });
    let file = Access { owner, group, ..access(&acl, false) };
    assert_eq!(file.rights_of_local(7, &|_| true), Rights::NONE);
}

#[test]
fn chmod_does_not_open_a_drop_box() {
    let stored = acl("user_obj:rwxcid group_obj: other_obj:wxi").without_mode(true).unwrap();
    let others = |mode| Access { mode, ..access(&stored, true) }.rights_of_local(1, &|_| false);
    assert_eq!(others(0o703), rights("wxi"));
    assert_eq!(others(0o701), rights("x"));
    assert_eq!(others(0o777), rights("rwxi"));
}

#[test]
fn it_names_the_entries_that_decided_for_each_party() {
    let acl = acl("user_obj:c group_obj:r other_obj: mask_obj:rx group:1:wx user_delegate:2:x");
    let party = |cell, id, groups| Party { principal: Principal { cell, id }, groups };
    let delegates = [party(HOME, 2, &[1]), party(AWAY, 2, &[])];
    let bytes = Identity::encode(Some(party(Cell::LOCAL, 2, &[0, 1])), &delegates).unwrap();
    let (identity, mut told) = (Identity::decode(&bytes).unwrap(), vec![Vec::new(); 3]);
    access(&acl, false).explain(&identity, |party, reason| told[party].push(reason));
    let reasons = |text| entries(text).into_iter().map(Reason::Entry).collect::<Vec<_>>();
    assert_eq!(told[0], reasons("group_obj:r group:1:wx mask_obj:rx"));
    assert_eq!(told[1], reasons("user_delegate:2:x mask_obj:rx"));
    assert_eq!(told[2], [Reason::NoEntry]);
}

#[test]
fn a_long_acl_does_not_ask_about_each_of_its_groups() {
    struct One;
    impl Groups for One {
        fn contains(&self, gid: u32) -> bool {
            assert_eq!(gid, 0, "only the object's own group is asked about");
            false
        }
        fn count(&self) -> Option<usize> {
            Some(1)
        }
        fn nth(&self, _: usize) -> Option<u32> {
            Some(33)
        }
    }
    let groups: String = (1..50).map(|gid| format!(" group:{gid}:r")).collect();
    let acl = acl(&format!("user_obj:c group_obj: other_obj: mask_obj:r{groups}"));
    assert_eq!(access(&acl, false).rights_of_local(1, &One), Rights::READ);
}
