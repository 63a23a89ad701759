//! The POSIX view never shows, and never brings about, more than there is.

use super::random::{self, granted, IDS};
use super::reading::{Person, Request};
use super::text::{access, acl, assert_lists, HOME};
use fastrand::Rng;
use sagafs_core::acl::posix::{access_view, check_remove_access, default_view};
use sagafs_core::acl::posix::{set_access, set_default, Initial, PosixEntry, PosixTag as Tag};
use sagafs_core::acl::{Acl, Bundle, Rights};
use sagafs_core::Result;

const SEEDS: u64 = 6000;
const NEITHER: Initial<'_> = Initial { object: None, container: None };

fn view(acl: &Acl, directory: bool) -> Vec<PosixEntry> {
    access_view(acl, HOME, directory).unwrap().to_vec()
}

fn set(list: &mut Vec<PosixEntry>, tag: Tag, permissions: u16) {
    list.retain(|entry| entry.tag != tag);
    list.push(PosixEntry { tag, permissions });
}

fn recompute_mask(list: &mut Vec<PosixEntry>) {
    let class = |tag| matches!(tag, Tag::User(_) | Tag::GroupObj | Tag::Group(_));
    let masked = list.iter().filter(|entry| class(entry.tag));
    let mask = masked.fold(0, |mask, entry| mask | entry.permissions);
    set(list, Tag::Mask, mask);
}

/// `setfacl -m`.
fn modify(acl: &Acl, tag: Tag, permissions: u16, directory: bool) -> Result<Acl> {
    let mut list = view(acl, directory);
    set(&mut list, tag, permissions);
    recompute_mask(&mut list);
    set_access(acl, &list, HOME, directory)
}

/// What `setfacl` might make of `list`.
fn edited(rng: &mut Rng, mut list: Vec<PosixEntry>) -> Vec<PosixEntry> {
    let required = [Tag::UserObj, Tag::GroupObj, Tag::Other];
    for _ in 0..rng.usize(1..3) {
        let named = if rng.bool() { Tag::User } else { Tag::Group }(rng.u32(..IDS));
        match rng.u8(..8) {
            0 => list.retain(|entry| required.contains(&entry.tag)),
            1 | 2 => list.retain(|entry| entry.tag != named),
            3 => set(&mut list, Tag::Mask, rng.u16(..8)),
            4 => set(&mut list, required[rng.usize(..3)], rng.u16(..8)),
            _ => set(&mut list, named, rng.u16(..8)),
        }
    }
    if list.len() > 3 && (rng.bool() || list.iter().all(|entry| entry.tag != Tag::Mask)) {
        recompute_mask(&mut list);
    }
    list
}

/// The ACL of an object that had none, once `list` is set on it.
fn copy(list: &[PosixEntry], directory: bool) -> Acl {
    set_access(&Acl::from_mode(HOME, 0, directory).unwrap(), list, HOME, directory).unwrap()
}

/// The most that the entries of `list` which match a local user give by POSIX's rules.
fn by_posix(list: &[PosixEntry], uid: u32, groups: &[u32]) -> u16 {
    let find = |tag| list.iter().find(|entry| entry.tag == tag).map(|entry| entry.permissions);
    let mask = find(Tag::Mask).unwrap_or(7);
    let named = groups.iter().filter_map(|&gid| find(Tag::Group(gid)));
    let matching = named.chain(find(Tag::GroupObj).filter(|_| groups.contains(&0)));
    match find(Tag::User(uid)).or(matching.reduce(|all, bits| all | bits)) {
        _ if uid == 0 => find(Tag::UserObj).unwrap(),
        Some(bits) => bits & mask,
        None => find(Tag::Other).unwrap(),
    }
}

/// Whatever anyone has under `new`, they had under `old` or were given by `wanted`.
fn assert_not_widened(rng: &mut Rng, old: &Acl, new: &Acl, wanted: &[PosixEntry], directory: bool) {
    for _ in 0..40 {
        let who = random::person(rng);
        let mut asked = Rights::NONE;
        if who.cell == HOME.0 {
            asked = Rights::from_mode_bits(by_posix(wanted, who.id, &who.groups));
        }
        if directory && asked.contains(Rights::WRITE) {
            asked = asked | Rights::INSERT | Rights::DELETE;
        }
        let (mut all_old, mut all_new) = (access(old, directory), access(new, directory));
        // An initiator who owns the object and has every right leaves it to the delegate.
        let owner = Person { cell: HOME.0, id: 0, groups: Vec::new() };
        let request = if rng.bool() || (who.cell, who.id) == (HOME.0, 0) {
            Request { initiator: Some(who), delegates: Vec::new() }
        } else {
            let whole = |acl: &Acl| acl.rights_in(sagafs_core::acl::Tag::UserObj, false);
            if whole(old) != whole(new) {
                continue;
            }
            all_old.mode |= 0o700;
            all_new.mode |= 0o700;
            Request { initiator: Some(owner), delegates: vec![who] }
        };
        let (before, after) = (granted(&all_old, &request), granted(&all_new, &request));
        assert!(
            (before | asked).contains(after),
            "{request:?} had {before} and has {after}\nold {:?}\nwanted {wanted:?}\nnew {:?}",
            old.entries().collect::<Vec<_>>(),
            new.entries().collect::<Vec<_>>(),
        );
    }
}

#[test]
fn neither_the_view_nor_a_copy_of_it_grants_more() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (acl, directory) = (random::acl(rng), rng.bool());
        let list = view(&acl, directory);
        assert!(list.is_sorted_by_key(|entry| entry.tag));
        let copy = copy(&list, directory);
        assert_eq!(view(&copy, directory), list, "seed {seed}");
        for _ in 0..30 {
            let request = random::request(rng);
            let real = granted(&access(&acl, directory), &request);
            assert!(real.contains(granted(&access(&copy, directory), &request)), "seed {seed}");
            let alone = request.initiator.filter(|_| request.delegates.is_empty());
            if let Some(who) = alone.filter(|who| who.cell == HOME.0) {
                let shown = by_posix(&list, who.id, &who.groups);
                assert_eq!(shown & !real.mode_bits(), 0, "seed {seed}");
            }
        }
    }
}

#[test]
fn setting_the_view_changes_nothing_and_editing_it_widens_only_what_it_shows() {
    let mut accepted = 0;
    for seed in 0..4 * SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (old, directory) = (random::acl(rng), rng.bool());
        assert_eq!(set_access(&old, &view(&old, directory), HOME, directory).unwrap(), old);
        let wanted = edited(rng, view(&old, directory));
        if let Ok(new) = set_access(&old, &wanted, HOME, directory) {
            assert_not_widened(rng, &old, &new, &wanted, directory);
            accepted += 1;
        }
    }
    assert!(accepted > 2 * SEEDS, "only {accepted} edits were accepted");
}

#[test]
fn an_acl_that_posix_made_takes_any_edit_exactly() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let directory = rng.bool();
        let first = view(&random::acl(rng), directory);
        let mut wanted = edited(rng, first.clone());
        wanted.sort_by_key(|entry| entry.tag);
        let new = set_access(&copy(&first, directory), &wanted, HOME, directory).unwrap();
        assert_eq!(view(&new, directory), wanted, "seed {seed}");
        assert_eq!(check_remove_access(&new, HOME, directory), Ok(()));

        let (object, container) = set_default(NEITHER, &first, HOME).unwrap();
        let initial = Initial { object: object.as_ref(), container: container.as_ref() };
        let (object, container) = set_default(initial, &wanted, HOME).unwrap();
        let initial = Initial { object: object.as_ref(), container: container.as_ref() };
        assert_eq!(default_view(initial, HOME).unwrap().to_vec(), wanted, "seed {seed}");
        assert_eq!(set_default(initial, &[], HOME), Ok((None, None)));
    }
}

#[test]
fn the_default_acl_is_within_both_initial_acls() {
    for seed in 0..2 * SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let old = [(); 2].map(|()| (rng.u8(..8) != 0).then(|| random::acl(rng)));
        let initial = Initial { object: old[0].as_ref(), container: old[1].as_ref() };
        let list = default_view(initial, HOME).unwrap().to_vec();
        assert_eq!(<[_; 2]>::from(set_default(initial, &list, HOME).unwrap()), old);
        if list.is_empty() {
            assert_eq!(old, [None, None]);
            continue;
        }
        let wanted = edited(rng, list.clone());
        let new = set_default(initial, &wanted, HOME).map_or([None, None], <[_; 2]>::from);
        for ((old, new), directory) in old.iter().zip(&new).zip([false, true]) {
            let private = Acl::from_mode(HOME, 0o700, directory).unwrap();
            let (old, copy) = (old.as_ref().unwrap_or(&private), copy(&list, directory));
            for request in (0..20).map(|_| random::request(rng)) {
                let rights = |acl| granted(&access(acl, directory), &request);
                // Only one who may read a new file can gain by the `x` that is there for directories.
                let may_read = !request.delegates.is_empty() || rights(old).contains(Rights::READ);
                let allowed = if !directory && may_read { Rights::EXECUTE } else { Rights::NONE };
                assert!((rights(old) | allowed).contains(rights(&copy)), "seed {seed}");
            }
            if let Some(new) = new {
                assert_not_widened(rng, old, new, &wanted, directory);
            }
        }
    }
}

#[test]
fn an_acl_counts_as_posix_only_if_its_view_gives_back_the_same_rights_under_any_mode() {
    let mut exact = 0;
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let directory = rng.bool();
        let bundle = Bundle(
            [true, directory, directory]
                .map(|may| (may && rng.u8(..4) != 0).then(|| random::acl(rng))),
        );
        assert_eq!(Bundle::decode(&bundle.encode().unwrap()).as_ref(), Ok(&bundle));
        let reduced = bundle.reduced_to_posix(HOME, directory).unwrap();
        assert_eq!(reduced.beyond_posix(HOME, directory), Ok([false; 3]), "seed {seed}");
        let beyond = bundle.beyond_posix(HOME, directory).unwrap();
        for (kind, directory) in [directory, false, true].into_iter().enumerate() {
            let Some(old) = bundle.0[kind].as_ref().filter(|_| !beyond[kind]) else { continue };
            let copy = reduced.0[kind].as_ref().unwrap();
            exact += 1;
            for (mode, request) in (0..50).map(|_| (rng.u16(..0o1000), random::request(rng))) {
                let [old, copy] = [old, copy].map(|acl| {
                    let stored = acl.without_mode(directory).unwrap();
                    granted(
                        &sagafs_core::acl::Access { mode, ..access(&stored, directory) },
                        &request,
                    )
                });
                assert_eq!(old, copy, "seed {seed}");
            }
        }
    }
    assert!(exact > 10, "only {exact} ACLs were exact");
}

#[test]
fn what_lies_beyond_posix() {
    let base = "user_obj:rwxcid group_obj:rx other_obj: mask_obj:rwxcid";
    for (more, on_file, on_directory) in [
        ("user:5:rwxid", false, false),
        ("user:5:rwx", false, true),
        ("user:5:wxi", false, true),
        ("user:5:rc", true, true),
        ("any_other:r", true, true),
        ("user_delegate:5:r", true, true),
    ] {
        let bundle = Bundle([Some(acl(&format!("{base} {more}"))), None, None]);
        let beyond =
            [false, true].map(|directory| bundle.beyond_posix(HOME, directory).unwrap()[0]);
        assert_eq!(beyond, [on_file, on_directory], "{more}");
    }
    let with = |entry: &str| (!entry.is_empty()).then(|| acl(&format!("{base} {entry}")));
    for (files, directories, beyond) in [
        ("user:5:rwx", "user:5:rwxid", [false; 3]),
        ("user:5:rw", "user:5:rwxid", [false, true, true]),
        ("", "user:5:rwxid", [false, false, true]),
    ] {
        assert_eq!(
            Bundle([None, with(files), with(directories)]).beyond_posix(HOME, true),
            Ok(beyond)
        );
    }
    for bytes in
        [&[][..], &[0; 11], &[0; 13], &[0xff; 12], &[0, 0, 0, 1, 7, 0, 0, 0, 0, 0, 0, 0, 0]]
    {
        assert!(Bundle::decode(bytes).is_err(), "{bytes:?}");
    }
}

#[test]
fn the_default_acl_lets_those_search_who_may_read_the_files() {
    let files = acl("user_obj:rwc group_obj: other_obj: user:5:rw user:6:w user:7:x mask_obj:rw");
    let directories = acl(
        "user_obj:rwxcid group_obj: other_obj: user:5:rwxid user:6:rwxid user:7:x mask_obj:rwxid",
    );
    let shown = default_view(Initial { object: Some(&files), container: Some(&directories) }, HOME);
    let shown: Vec<_> = shown.unwrap().iter().map(|entry| entry.permissions).collect();
    assert_eq!(shown, [7, 7, 2, 0, 0, 7, 0]);
}

#[test]
fn the_view_with_the_modes_bits_opens_no_drop_box() {
    let drop_box = acl("user_obj:rwxcid group_obj: other_obj:wxi user:5:wxi mask_obj:wxi");
    let mut wanted = view(&drop_box, true);
    [Tag::Mask, Tag::Other].into_iter().for_each(|tag| set(&mut wanted, tag, 3));
    assert_eq!(set_access(&drop_box, &wanted, HOME, true).unwrap(), drop_box);
}

#[test]
fn removing_all_extended_entries_leaves_nobody_an_unshown_right() {
    let old =
        acl("user_obj:rwc group_obj:rc other_obj: foreign_user:away:1:r any_other:r mask_obj:rc");
    let mut wanted = view(&old, false);
    wanted.retain(|entry| entry.tag != Tag::Mask);
    assert_lists(
        &set_access(&old, &wanted, HOME, false).unwrap(),
        "user_obj:rwc group_obj:r other_obj:",
    );
}

#[test]
fn a_drop_box_is_shown_without_write_and_survives_an_edit() {
    let drop_box = acl("user_obj:rwxcid group_obj:rwxi other_obj:wxi");
    let shown: Vec<_> = view(&drop_box, true).iter().map(|entry| entry.permissions).collect();
    assert_eq!(shown, [7, 5, 1]);
    let new = modify(&drop_box, Tag::User(5), 5, true).unwrap();
    assert_lists(&new, "user_obj:rwxcid group_obj:rwxi other_obj:wxi user:5:rx mask_obj:rwxi");
    assert!(check_remove_access(&drop_box, HOME, true).is_err());
}

#[test]
fn an_edit_keeps_what_was_not_shown_unless_the_mask_would_let_more_through() {
    let kept = "user_obj:rwc group_obj:r other_obj: user:1:rc foreign_user:away:1:rw mask_obj:rc";
    let new = modify(&acl(kept), Tag::User(2), 4, false).unwrap();
    assert_lists(&new, &format!("{kept} user:2:r"));
    let refusal = modify(&acl(kept), Tag::User(2), 6, false).unwrap_err();
    assert!(refusal.to_string().starts_with("the new mask would grant"), "{refusal}");
}

#[test]
fn a_denial_cannot_be_removed_if_it_holds_back_what_is_not_shown() {
    let old = acl("user_obj:rwxcid group_obj: other_obj:wxi user:5: mask_obj:");
    let mut wanted = view(&old, true);
    wanted.retain(|entry| entry.tag != Tag::User(5));
    let refusal = set_access(&old, &wanted, HOME, true).unwrap_err();
    assert!(refusal.to_string().starts_with("removing the entry would grant"), "{refusal}");
}
