//! POSIX ACLs, as a view of DFS ones.
//!
//! The view shows no right that a local user lacks, and a copy of it grants no one more than the
//! original does. On a directory, `w` stands for write, insert and delete together. The one
//! exception is in [`default_view`].
//!
//! Setting a view changes only the entries that differ from what was shown. The rest of the ACL
//! stays. If that would give anyone a right that the new view does not show, it is refused.

mod merge;
mod view;

use super::{Acl, Cell, Entry, Id, Rights, Tag};
use crate::core::sys::Vec;
use crate::core::{require, Result};
pub(super) use merge::fresh;
use merge::Merge;

/// Whom a POSIX entry is for, in the order that Linux wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PosixTag {
    /// `user::`
    UserObj,
    /// `user:UID:`
    User(u32),
    /// `group::`
    GroupObj,
    /// `group:GID:`
    Group(u32),
    /// `mask::`
    Mask,
    /// `other::`
    Other,
}

/// An entry of a POSIX ACL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PosixEntry {
    /// Whom it is for.
    pub tag: PosixTag,
    /// Three bits, as in a mode.
    pub permissions: u16,
}

/// The initial ACLs of a directory.
#[derive(Clone, Copy, Debug)]
pub struct Initial<'a> {
    /// For files.
    pub object: Option<&'a Acl>,
    /// For directories.
    pub container: Option<&'a Acl>,
}

const HIDES: &str = "the ACL has more than POSIX shows; remove it with sagafs acl";

/// The access ACL that stands for `acl`, which has its object's mode. The entries are in order.
pub fn access_view(acl: &Acl, local_cell: Cell, directory: bool) -> Result<Vec<PosixEntry>> {
    view::of(acl, local_cell, directory)
}

/// What `acl`, which has its object's mode, becomes when the access ACL is set to `wanted`.
pub fn set_access(
    acl: &Acl,
    wanted: &[PosixEntry],
    local_cell: Cell,
    directory: bool,
) -> Result<Acl> {
    let shown = view::of(acl, local_cell, directory)?;
    if is_same(&shown, wanted) || is_same(&under_mode(&shown, acl.mode_bits())?, wanted) {
        return acl.try_clone();
    }
    // Without its mask a POSIX ACL names nobody, so `setfacl -b` takes away the unshown entries too.
    let loses_mask = acl.mask().is_some() && lookup(wanted, PosixTag::Mask).is_none();
    if loses_mask && acl.default_cell() == local_cell {
        return fresh(wanted, local_cell, directory);
    }
    Merge { old: acl, shown: &shown, wanted, directory }.apply(local_cell)
}

/// `shown`, with the entries that mirror the mode taken from `mode`. That is what rsync and tar
/// set, and like `chmod` it must not open a drop box.
fn under_mode(shown: &[PosixEntry], mode: u16) -> Result<Vec<PosixEntry>> {
    let class = lookup(shown, PosixTag::Mask).map_or(PosixTag::GroupObj, |mask| mask.tag);
    let mut entries = Vec::new();
    for &PosixEntry { tag, permissions } in shown {
        let permissions = match tag {
            PosixTag::UserObj => (mode >> 6) & 7,
            PosixTag::Other => mode & 7,
            _ if tag == class => (mode >> 3) & 7,
            _ => permissions,
        };
        entries.push(PosixEntry { tag, permissions })?;
    }
    Ok(entries)
}

/// Whether setting the access view on an object without an ACL gives it all that `acl` says.
pub fn is_access_exact(acl: &Acl, local_cell: Cell, directory: bool) -> Result<bool> {
    Ok(is_exact(&view::of(acl, local_cell, directory)?, acl, local_cell, directory))
}

/// Like [`is_access_exact`], for the default view and both initial ACLs.
pub fn is_default_exact(initial: Initial<'_>, local_cell: Cell) -> Result<bool> {
    let (Some(object), Some(container)) = (initial.object, initial.container) else {
        return Ok(initial.object.is_none() && initial.container.is_none());
    };
    let shown = default_view(initial, local_cell)?;
    Ok(is_exact(&shown, object, local_cell, false) && is_exact(&shown, container, local_cell, true))
}

/// Fails unless the view shows all of `acl`, so that whoever removes it knows what goes.
pub fn check_remove_access(acl: &Acl, local_cell: Cell, directory: bool) -> Result<()> {
    let shown = view::of(acl, local_cell, directory)?;
    require(shows_all(&shown, acl, local_cell, directory), HIDES)
}

/// The default ACL: what both initial ACLs grant, in order. Empty if there is neither.
///
/// POSIX has one `x` for searching new directories and running new programs. Whoever may search the
/// former and read the latter is shown it, or a copy would shut them out of every new directory.
pub fn default_view(initial: Initial<'_>, local_cell: Cell) -> Result<Vec<PosixEntry>> {
    if initial.object.is_none() && initial.container.is_none() {
        return Ok(Vec::new());
    }
    let one = |acl: Option<&Acl>, directory| match acl {
        Some(acl) => view::of(acl, local_cell, directory),
        None => view::private(),
    };
    let (mut files, directories) = (one(initial.object, false)?, one(initial.container, true)?);
    view::let_readers_execute(&mut files, &directories);
    view::common(&files, &directories)
}

/// What the initial object and initial container ACLs become when the default ACL is set to
/// `wanted`. With no entries, that removes them.
pub fn set_default(
    initial: Initial<'_>,
    wanted: &[PosixEntry],
    local_cell: Cell,
) -> Result<(Option<Acl>, Option<Acl>)> {
    let shown = default_view(initial, local_cell)?;
    let one = |old: Option<&Acl>, directory| match old {
        _ if is_same(&shown, wanted) => old.map(Acl::try_clone).transpose(),
        Some(old) if wanted.is_empty() => {
            require(shows_all(&shown, old, local_cell, directory), HIDES).map(|()| None)
        }
        Some(old) => Merge { old, shown: &shown, wanted, directory }.apply(local_cell).map(Some),
        None if wanted.is_empty() => Ok(None),
        None => fresh(wanted, local_cell, directory).map(Some),
    };
    Ok((one(initial.object, false)?, one(initial.container, true)?))
}

impl PosixTag {
    fn of(tag: Tag<'_>) -> Option<Self> {
        match tag {
            Tag::UserObj => Some(Self::UserObj),
            Tag::User(id) => Some(Self::User(id.number())),
            Tag::GroupObj => Some(Self::GroupObj),
            Tag::Group(id) => Some(Self::Group(id.number())),
            Tag::MaskObj => Some(Self::Mask),
            Tag::OtherObj => Some(Self::Other),
            _ => None,
        }
    }

    fn to_dfs(self) -> Tag<'static> {
        match self {
            Self::UserObj => Tag::UserObj,
            Self::User(uid) => Tag::User(uid.into()),
            Self::GroupObj => Tag::GroupObj,
            Self::Group(gid) => Tag::Group(gid.into()),
            Self::Mask => Tag::MaskObj,
            Self::Other => Tag::OtherObj,
        }
    }

    fn is_group(self) -> bool {
        matches!(self, Self::GroupObj | Self::Group(_))
    }
}

impl PosixEntry {
    /// The rights that this stands for.
    fn rights(&self, directory: bool) -> Rights {
        let kept = if self.tag == PosixTag::UserObj { Rights::CONTROL } else { Rights::NONE };
        super::mode::mirror(kept, self.permissions, directory)
    }
}

fn lookup(entries: &[PosixEntry], tag: PosixTag) -> Option<&PosixEntry> {
    entries.iter().find(|entry| entry.tag == tag)
}

/// `shown` has no tag twice.
fn is_same(shown: &[PosixEntry], wanted: &[PosixEntry]) -> bool {
    shown.len() == wanted.len() && shown.iter().all(|entry| wanted.contains(entry))
}

fn shows_all(shown: &[PosixEntry], acl: &Acl, local_cell: Cell, directory: bool) -> bool {
    acl.default_cell() == local_cell
        && acl.entries().all(|entry| {
            let seen = PosixTag::of(entry.tag).and_then(|tag| lookup(shown, tag));
            !entry.delegate
                && seen.is_some_and(|seen| seen.rights(directory) == meant(&entry, directory))
        })
}

/// The rights in an entry of an ACL that has only POSIX entries, without those that nobody can get.
fn meant(entry: &Entry<'_>, directory: bool) -> Rights {
    let rights = if directory { entry.rights } else { entry.rights - Rights::ID };
    match entry.tag {
        Tag::MaskObj => rights - Rights::CONTROL,
        _ => rights,
    }
}

fn is_exact(shown: &[PosixEntry], acl: &Acl, local_cell: Cell, directory: bool) -> bool {
    let has_plain_id = |entry: Entry<'_>| match entry.tag {
        Tag::User(id) | Tag::Group(id) => id.0 == Id::from(id.number()).0,
        _ => true,
    };
    shows_all(shown, acl, local_cell, directory)
        && acl.entries().count() == shown.len()
        && acl.entries().all(has_plain_id)
}
