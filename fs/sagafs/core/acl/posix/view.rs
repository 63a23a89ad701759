//! What POSIX tools are shown.

use super::{lookup, PosixEntry, PosixTag};
use crate::core::acl::{Acl, Cell, Rights, Tag};
use crate::core::sys::{sort_by_key, Vec};
use crate::core::Result;

/// The view of one ACL.
pub(super) fn of(acl: &Acl, local_cell: Cell, directory: bool) -> Result<Vec<PosixEntry>> {
    let (group_limit, other) = fallbacks(acl, local_cell);
    let mut view = Vec::new();
    for entry in acl.entries().filter(|entry| !entry.delegate) {
        let local = entry.tag.rebased(acl.default_cell(), local_cell);
        let Some(tag) = PosixTag::of(local) else { continue };
        let mut rights = match tag {
            PosixTag::Other => other,
            _ if tag.is_group() => entry.rights & group_limit,
            _ => entry.rights,
        };
        if directory && !rights.contains(Rights::WID) {
            rights = rights - Rights::WRITE;
        }
        view.push(PosixEntry { tag, permissions: rights.mode_bits() })?;
    }
    sort_by_key(&mut view, |entry| entry.tag);
    Ok(view)
}

/// The most to show for a group, and what to show for the other local users. A copy lacks the
/// delegate entries, so those whom they hold back would get these rights from it.
fn fallbacks(acl: &Acl, local_cell: Cell) -> (Rights, Rights) {
    let mask = acl.mask().unwrap_or(Rights::ALL);
    let mut group_limit = Rights::ALL;
    let mut other = if acl.default_cell() == local_cell {
        acl.base.other
    } else {
        let ours = |delegate| acl.rights_in(Tag::ForeignOther(local_cell), delegate);
        let anyone = acl.rights_in(Tag::AnyOther, false).unwrap_or_default();
        ours(false).unwrap_or(anyone & ours(true).unwrap_or(Rights::ALL)) & mask
    };
    for entry in acl.entries().filter(|entry| entry.delegate) {
        if acl.rights_in(entry.tag, false).is_some() {
            continue;
        }
        match entry.tag.rebased(acl.default_cell(), local_cell) {
            Tag::User(_) => group_limit = group_limit & entry.rights,
            Tag::Group(_) => {}
            _ => continue,
        }
        other = other & entry.rights & mask;
    }
    (group_limit, other)
}

/// Stands for a missing initial ACL, where the umask may leave nothing to anyone but the owner.
pub(super) fn private() -> Result<Vec<PosixEntry>> {
    let mut view = Vec::new();
    for (tag, permissions) in
        [(PosixTag::UserObj, 7), (PosixTag::GroupObj, 0), (PosixTag::Other, 0)]
    {
        view.push(PosixEntry { tag, permissions })?;
    }
    Ok(view)
}

/// Adds execute to the entries of `files` that grant read, as far as the mask of `directories` could
/// let it through.
pub(super) fn let_readers_execute(files: &mut [PosixEntry], directories: &[PosixEntry]) {
    let [read, execute] = [Rights::READ, Rights::EXECUTE].map(Rights::mode_bits);
    let mask_of = |view| lookup(view, PosixTag::Mask).map_or(7, |mask| mask.permissions);
    let mask = mask_of(files);
    let mask_widens = mask & (read | execute) == read && mask_of(directories) & execute != 0;
    for PosixEntry { tag, permissions } in files {
        let is_masked = !matches!(tag, PosixTag::UserObj | PosixTag::Other);
        if *permissions & (if is_masked { mask } else { 7 }) & read != 0 {
            *permissions |= execute;
        } else if is_masked && mask_widens {
            *permissions &= !execute;
        }
    }
}

/// A view that grants no more than either of two.
pub(super) fn common(first: &[PosixEntry], second: &[PosixEntry]) -> Result<Vec<PosixEntry>> {
    let mut view = Vec::new();
    for (ours, theirs) in [(first, second), (second, first)] {
        // Whoever the other view does not name gets one of these there.
        let unnamed = theirs
            .iter()
            .filter(|entry| entry.tag.is_group() || entry.tag == PosixTag::Other)
            .fold(7, |least, entry| least & entry.permissions);
        for &PosixEntry { tag, permissions } in ours {
            let absent = if tag == PosixTag::Mask { 7 } else { unnamed };
            let limit = lookup(theirs, tag).map_or(absent, |entry| entry.permissions);
            if lookup(&view, tag).is_none() {
                view.push(PosixEntry { tag, permissions: permissions & limit })?;
            }
        }
    }
    sort_by_key(&mut view, |entry| entry.tag);
    Ok(view)
}
