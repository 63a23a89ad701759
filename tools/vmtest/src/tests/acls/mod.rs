// SPDX-License-Identifier: GPL-2.0

//! What Documentation/acls.rst promises, with real unprivileged callers.

pub mod appendix;
pub mod control;
pub mod copies;
pub mod identities;
pub mod posix;
pub mod rights;
pub mod tools;

use std::fs;
use std::io;
use std::os::unix::fs::{chown, MetadataExt};

use rustix::fs::{setxattr, XattrFlags};
use sagafs_core::acl::{Acl, Cell, Entry, Rights, Tag};
use sagafs_core::format::DEFAULT_CELL;

use crate::harness::*;

const OBJECT: &str = "system.dfs_acl";
const INITIAL_OBJECT: &str = "system.dfs_acl_io";
const INITIAL_CONTAINER: &str = "system.dfs_acl_ic";

const HOME: Cell = Cell(DEFAULT_CELL);
const AWAY: Cell = Cell([0x22; 16]);

const OWNER: u32 = 1000;
const GUEST: u32 = 1001;
/// What every ACL needs, granting nothing to any but the owner.
const BASE: &str = "user_obj:rwxcid group_obj:- other_obj:- mask_obj:rwxcid";

/// Reads entries such as `user:5:rw` and `foreign_user_delegate:away:5:r`.
fn entries(text: &str) -> Vec<Entry<'static>> {
    let entry = |text: &str| {
        let mut fields: Vec<_> = text.split(':').collect();
        let letters = fields.pop().expect("split gives a field");
        let granted = Rights::LETTERS.iter().filter(|(letter, _)| letters.contains(*letter));
        let id = || fields[fields.len() - 1].parse::<u32>().expect("not an id").into();
        let cell = || if fields[1] == "home" { HOME } else { AWAY };
        let (kind, delegate) =
            fields[0].strip_suffix("_delegate").map_or((fields[0], false), |it| (it, true));
        let simple = [
            ("user_obj", Tag::UserObj),
            ("group_obj", Tag::GroupObj),
            ("other_obj", Tag::OtherObj),
            ("mask_obj", Tag::MaskObj),
            ("any_other", Tag::AnyOther),
        ];
        let tag = match kind {
            "user" => Tag::User(id()),
            "group" => Tag::Group(id()),
            "foreign_user" => Tag::ForeignUser(cell(), id()),
            "foreign_other" => Tag::ForeignOther(cell()),
            _ => simple.iter().find(|(name, _)| *name == kind).expect("unknown entry").1,
        };
        Entry { tag, delegate, rights: Rights(granted.map(|(_, right)| right.0).sum()) }
    };
    text.split_whitespace().map(entry).collect()
}

fn encoded(cell: Cell, text: &str) -> Vec<u8> {
    Acl::new(cell, entries(text)).expect("the ACL is not valid").bytes().to_vec()
}

fn set(path: &str, kind: &str, text: &str) -> io::Result<()> {
    Ok(setxattr(path, kind, &encoded(HOME, text), XattrFlags::empty())?)
}

/// Gives `path` to [`OWNER`], with [`BASE`] and `more` as its ACL.
fn guard(path: &str, more: &str) -> io::Result<()> {
    chown(path, Some(OWNER), Some(OWNER))?;
    set(path, OBJECT, &format!("{BASE} {more}"))
}

fn mode(path: &str) -> io::Result<u32> {
    Ok(fs::symlink_metadata(path)?.mode() & 0o7777)
}

/// The default cell and the entries of an ACL, whose order POSIX does not keep.
fn sorted_acl(path: &str, kind: &str) -> Option<(Cell, Vec<String>)> {
    let acl = Acl::decode(&xattr(path, kind).ok()?).expect("the ACL is not valid");
    let mut entries: Vec<_> = acl.entries().map(|entry| format!("{entry:?}")).collect();
    entries.sort();
    Some((acl.default_cell(), entries))
}

/// Compares the entries in any order. A file with no object ACL has that of its mode.
#[track_caller]
fn assert_acl(path: &str, kind: &str, text: &str) -> Outcome {
    let acl = match xattr(path, kind) {
        Err(error)
            if kind == OBJECT && error.raw_os_error() == Some(Errno::NODATA.raw_os_error()) =>
        {
            Acl::from_mode(HOME, mode(path)? as u16, fs::metadata(path)?.is_dir())?
        }
        bytes => Acl::decode(&bytes?)?,
    };
    let (found, expected): (Vec<_>, _) = (acl.entries().collect(), entries(text));
    assert!(
        found.len() == expected.len() && expected.iter().all(|it| found.contains(it)),
        "{found:?}"
    );
    Ok(())
}

/// Checks that `user` may do `action` if `allowed`, and else gets `errno`.
#[track_caller]
fn assert_verdict(
    user: u32,
    allowed: bool,
    errno: Errno,
    action: impl FnOnce() -> io::Result<()> + Send,
) -> Outcome {
    let mut outcome = Ok(());
    as_user(user, || {
        outcome = action();
        Ok(())
    })?;
    let expected = if allowed { Ok(()) } else { Err(Some(errno.raw_os_error())) };
    assert_eq!(outcome.map_err(|error| error.raw_os_error()), expected);
    Ok(())
}

#[track_caller]
fn assert_access(
    user: u32,
    allowed: bool,
    action: impl FnOnce() -> io::Result<()> + Send,
) -> Outcome {
    assert_verdict(user, allowed, Errno::ACCESS, action)
}
