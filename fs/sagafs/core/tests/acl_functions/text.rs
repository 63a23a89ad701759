//! ACLs written as `user_obj:rwc user:5:r`, for the examples.

use sagafs_core::acl::{Access, Acl, Cell, Entry, Group, Principal, Rights, Site, Tag};

pub const HOME: Cell = Cell([0x11; 16]);
pub const AWAY: Cell = Cell([0x22; 16]);
pub const FAR: Cell = Cell([0x33; 16]);
pub const SITE: Site = Site { cell: HOME, administrators: None };

pub fn rights(letters: &str) -> Rights {
    let named = Rights::LETTERS.iter().filter(|(letter, _)| letters.contains(*letter));
    named.fold(Rights::NONE, |all, &(_, right)| all | right)
}

pub fn entries(text: &str) -> Vec<Entry<'static>> {
    text.split_whitespace().map(entry).collect()
}

fn entry(text: &str) -> Entry<'static> {
    let fields: Vec<_> = text.split(':').collect();
    let id = |at: usize| fields[at].parse::<u32>().unwrap().into();
    let cell = || [HOME, AWAY][["home", "away"].iter().position(|&n| n == fields[1]).unwrap()];
    let tag = match fields[0].trim_end_matches("_delegate") {
        "user_obj" => Tag::UserObj,
        "group_obj" => Tag::GroupObj,
        "other_obj" => Tag::OtherObj,
        "mask_obj" => Tag::MaskObj,
        "user" => Tag::User(id(1)),
        "group" => Tag::Group(id(1)),
        "foreign_user" => Tag::ForeignUser(cell(), id(2)),
        "foreign_group" => Tag::ForeignGroup(cell(), id(2)),
        "foreign_other" => Tag::ForeignOther(cell()),
        "any_other" => Tag::AnyOther,
        other => panic!("no such entry type: {other}"),
    };
    let delegate = fields[0].ends_with("_delegate");
    Entry { tag, delegate, rights: rights(fields[fields.len() - 1]) }
}

pub fn acl(text: &str) -> Acl {
    Acl::new(HOME, entries(text)).unwrap()
}

/// Compares entries in any order.
#[track_caller]
pub fn assert_lists(acl: &Acl, text: &str) {
    let (found, expected): (Vec<_>, _) = (acl.entries().collect(), entries(text));
    let same = found.len() == expected.len() && expected.iter().all(|entry| found.contains(entry));
    assert!(same, "expected {text}, found {found:?}");
}

/// An object of local user 0 and local group 0 on which `acl` was just set.
pub fn access(acl: &Acl, directory: bool) -> Access<'_> {
    Access {
        site: &SITE,
        acl: Some(acl),
        owner: Principal { cell: HOME, id: 0 },
        group: Group { cell: HOME, id: 0 },
        mode: acl.mode_bits(),
        directory,
    }
}
