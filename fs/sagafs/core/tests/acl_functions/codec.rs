//! The bytes of ACLs and identities, and the rules that they must keep.

use super::random;
use super::text::{entries, AWAY, HOME};
use fastrand::Rng;
use sagafs_core::acl::{Acl, Cell, Entry, Group, Identity, Party, Principal, Rights, Tag};
use sagafs_core::acl::{ACL_MAX, DELEGATES_MAX, GROUPS_MAX, IDENTITY_MAX, NOBODY};
use sagafs_core::sys::hosted::fail_allocations;
use sagafs_core::{Error, Result};
use sagafs_sim::fuzz::{self, EDIT_BYTES};
use std::collections::BTreeSet;

const BASE: &str = "user_obj:c group_obj: other_obj:";
const EXTENSION: &str = "0102030405060708090a0b0c0d0e0f10 000100020003 0405 00000002 6869 0000";

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

fn by_hand() -> Vec<u8> {
    hex(&format!(
        "d076c532-0a1d-11ca-953d-02602ea96e00 11111111111111111111111111111111 0000000c
         0000000b 00000000
         00000001 00000001
         00000000 00000002
         0000003f 00000005
         00000003 00000003 000003e9 000000000000000000000000
         00000016 00000004 00000064 000000000000000000000000
         00000020 00000008 00000007 000000000000000000000000 22222222222222222222222222222222
         00000004 00000009 00000008 000000000000000000000000 22222222222222222222222222222222
         00000001 0000000a 22222222222222222222222222222222
         00000005 0000000d
         00000001 00000011 00000009 000000000000000000000000
         80000000 0000000c {EXTENSION}"
    ))
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, words: &str) {
    match result {
        Err(Error::Invalid(rule)) => assert!(rule.contains(words), "{rule}"),
        other => panic!("expected {words:?}, found {:?}", other.err()),
    }
}

#[test]
fn an_acl_has_the_bytes_of_the_specification() {
    let extension = hex(EXTENSION);
    let mut list = entries(
        "user_obj:rwc group_obj:r other_obj: mask_obj:rwxcid user:1001:rw group:100:wxi \
         foreign_user:away:7:d foreign_group:away:8:x foreign_other:away:r any_other:rx \
         user_delegate:9:r",
    );
    list.push(Entry::new(Tag::Extended(&extension), Rights(1 << 31)));
    assert_eq!(Acl::new(HOME, list.clone()).unwrap().bytes(), by_hand());
    assert_eq!(Acl::decode(&by_hand()).unwrap().entries().collect::<Vec<_>>(), list);
}

#[test]
fn what_is_set_reads_back_the_same_and_is_stored_alike_whatever_the_mode() {
    for seed in 0..3000 {
        let rng = &mut Rng::with_seed(seed);
        let (bytes, directory) = (random::list(rng).external(), rng.bool());
        let acl = Acl::decode(&bytes).unwrap();
        let stored = acl.without_mode(directory).unwrap();
        let read = stored.with_mode(acl.mode_bits(), directory).unwrap();
        assert_eq!(read.bytes(), bytes, "seed {seed}");

        let mode = rng.u16(..0o1000);
        assert_eq!(stored.with_mode(mode, directory).unwrap().mode_bits(), mode, "seed {seed}");
        let file = acl.with_mode(mode, false).unwrap();
        assert_eq!(file.without_mode(false), acl.without_mode(false), "seed {seed}");
    }
}

#[test]
fn each_rule_is_named_with_the_entry_that_breaks_it() {
    let masked = |more: &str| format!("{BASE} mask_obj: {more}");
    for (text, words, culprit) in [
        ("group_obj: other_obj:".into(), "a user_obj entry", None),
        ("user_obj:c other_obj:".into(), "a group_obj entry", None),
        ("user_obj:c group_obj:".into(), "an other_obj entry", None),
        ("group_obj: user_obj:rwx other_obj:".into(), "control right", Some(1)),
        (format!("{BASE} any_other:r"), "mask_obj entry", Some(3)),
        (format!("{BASE} user_obj_delegate:r"), "mask_obj entry", Some(3)),
        (format!("{BASE} group_obj:r"), "twice", Some(3)),
        (masked("user:1:r group:1:r user:1:w"), "twice", Some(6)),
        (masked("foreign_other:away: foreign_other:away:r"), "twice", Some(5)),
        (masked("foreign_group:home:1:r"), "default cell", Some(4)),
        (masked("user:4294967295:r"), "not the id", Some(4)),
        (masked("mask_obj_delegate:r"), "no delegate form", Some(4)),
    ] {
        assert_refused(Acl::new(HOME, entries(&text)), words);
        assert_eq!(Acl::culprit(HOME, entries(&text)), culprit, "{text}");
    }
    assert_eq!(Acl::culprit(HOME, entries(&masked("user:1:r"))), None);
}

#[test]
fn malformed_bytes_are_refused() {
    let good = by_hand();
    for length in 0..good.len() {
        assert_refused(Acl::decode(&good[..length]), "middle of a field");
    }
    assert_refused(Acl::decode(&[&good[..], &[0; 4]].concat()), "after its last entry");
    for (offset, word, words) in [
        (0, 0, "manager"),
        (32, u32::MAX, "middle of a field"),
        (40, 6, "unknown type"),
        (40, 23, "unknown type"),
        (40, 11, "unauth_mask"),
        (good.len() - 8, u32::MAX, "middle of a field"),
    ] {
        let mut bad = good.clone();
        bad[offset..offset + 4].copy_from_slice(&word.to_be_bytes());
        assert_refused(Acl::decode(&bad), words);
    }
}

#[test]
fn the_longest_acl_has_8188_bytes() {
    let with_extension = |length: usize, said: usize| {
        let body = [vec![0; 24], (said as u32).to_be_bytes().to_vec(), vec![0; length]].concat();
        let mut list = entries("user_obj:c group_obj: other_obj: mask_obj:");
        list.push(Entry::new(Tag::Extended(&body), Rights::NONE));
        Acl::new(HOME, list)
    };
    let longest = with_extension(8084, 8084).unwrap();
    assert_eq!(Acl::decode(longest.bytes()).unwrap().bytes().len(), ACL_MAX);
    assert_refused(with_extension(8088, 8085), "8188");
    assert_refused(with_extension(8, 4), "as long as it says");
    assert_refused(Acl::decode(&[0; ACL_MAX + 1]), "8188");
}

#[test]
fn any_allocation_may_fail() {
    let bytes = by_hand();
    for failing in 0.. {
        fail_allocations(failing..failing + 1);
        let result = Acl::decode(&bytes).and_then(|acl| acl.with_mode(0o750, true));
        fail_allocations(0..0);
        match result {
            Ok(acl) => return assert_eq!((acl.mode_bits(), failing > 3), (0o750, true)),
            Err(error) => assert_eq!(error, Error::NoMemory),
        }
    }
}

#[test]
fn an_identity_is_bounded_and_strictly_verified() {
    let party = |cell, id, groups| Party { principal: Principal { cell, id }, groups };
    let full = party(AWAY, 1, &[2; GROUPS_MAX]);
    let longest = Identity::encode(Some(full), &[full; DELEGATES_MAX]).unwrap();
    assert_eq!(longest.len(), IDENTITY_MAX);
    assert!((0..IDENTITY_MAX).all(|length| Identity::decode(&longest[..length]).is_err()));
    assert_refused(Identity::decode(&[&longest[..], &[0]].concat()), "after its last");
    assert_refused(Identity::encode(None, &[full; DELEGATES_MAX + 1]), "delegates");
    assert_refused(Identity::encode(Some(party(AWAY, 1, &[2; 65])), &[]), "groups");
    assert_refused(Identity::encode(Some(party(Cell::UNKNOWN, 1, &[])), &[]), "unauthenticated");
    assert_refused(Identity::encode(Some(party(AWAY, 1, &[u32::MAX])), &[]), "not the id");
    assert_refused(Identity::decode(&[1, 0, 0]), "no initiator");
    assert_refused(Identity::decode(&[2, 1, 0]), "version");
}

#[test]
fn the_initiator_owns_what_an_identity_creates() {
    let party = |cell, id, groups| Party { principal: Principal { cell, id }, groups };
    for (initiator, cell, uid, gid, member) in [
        (Some(party(AWAY, 1, &[3, 2])), AWAY, 1, 3, true),
        (Some(party(Cell::LOCAL, 1, &[])), HOME, 1, NOBODY, false),
        (None, Cell::UNKNOWN, NOBODY, NOBODY, false),
    ] {
        let bytes = Identity::encode(initiator, &[party(AWAY, 9, &[2])]).unwrap();
        let identity = Identity::decode(&bytes).unwrap();
        assert_eq!(identity.creator(HOME), (Principal { cell, id: uid }, Group { cell, id: gid }));
        assert_eq!(identity.is_member(HOME, Group { cell: AWAY, id: 2 }), member);
        assert!(!identity.is_member(HOME, Group { cell: AWAY, id: 3 }));
    }
}

#[test]
fn edited_acls_and_identities_cause_no_panic() {
    assert_eq!(fuzz::acl(&[]), (true, true));
    let (mut rng, mut outcomes) = (Rng::with_seed(1), BTreeSet::new());
    for _ in 0..5000 {
        let mut input = vec![0; EDIT_BYTES * rng.usize(1..6)];
        rng.fill(&mut input);
        let accepted = std::panic::catch_unwind(|| fuzz::acl(&input));
        outcomes.insert(accepted.unwrap_or_else(|_| panic!("on {input:?}")));
    }
    assert_eq!(outcomes.len(), 4);
}
