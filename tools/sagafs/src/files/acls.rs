//! Gives an extracted file its ACLs, or the nearest that its filesystem takes and that grants no more.

use super::restore::Subject;
use super::{File, Reader};
use crate::posix_xattr::{self, ACCESS, DEFAULT};
use crate::text::output;
use anyhow::Result;
use sagafs_core::acl::posix::{self, Initial, PosixEntry, PosixTag};
use sagafs_core::acl::Acl;
use sagafs_core::format::AclKind;
use std::sync::Once;

/// Returns the nine permission bits that the copy may have.
pub fn restore_object_acl(reader: &Reader, file: &File, subject: &Subject<'_>) -> Result<u16> {
    static REDUCED: Once = Once::new();
    let Some(acl) = reader.acl(file.vnode, AclKind::Object)? else { return Ok(0o777) };
    if set_dfs(subject, AclKind::Object, &acl) {
        return Ok(0o777);
    }
    let view = posix::access_view(&acl, reader.local_cell(), file.status.is_directory())?;
    let view = for_linux(&view);
    if subject.set_xattr(ACCESS, &posix_xattr::encode(&view)).is_ok() {
        warn_of_view();
        return Ok(mode_under(&view));
    }
    REDUCED.call_once(|| {
        output::warn(format_args!("the destination refuses some ACLs; reducing the modes instead"))
    });
    Ok(mode_without(&view))
}

pub fn restore_initial_acls(reader: &Reader, file: &File, subject: &Subject<'_>) -> Result<()> {
    static LEFT_OUT: Once = Once::new();
    if !file.status.is_directory() {
        return Ok(());
    }
    let object = reader.acl(file.vnode, AclKind::InitialObject)?;
    let container = reader.acl(file.vnode, AclKind::InitialContainer)?;
    let (object, container) = (object.as_ref(), container.as_ref());
    let set = |kind, acl: Option<&Acl>| acl.is_none_or(|acl| set_dfs(subject, kind, acl));
    if set(AclKind::InitialObject, object) && set(AclKind::InitialContainer, container) {
        return Ok(());
    }
    let view = posix::default_view(Initial { object, container }, reader.local_cell())?;
    match subject.set_xattr(DEFAULT, &posix_xattr::encode(&for_linux(&view))) {
        Ok(()) => warn_of_view(),
        Err(_) => LEFT_OUT.call_once(|| {
            output::warn(format_args!(
                "the destination refuses some initial ACLs; new files there follow the umask"
            ))
        }),
    }
    Ok(())
}

fn set_dfs(subject: &Subject<'_>, kind: AclKind, acl: &Acl) -> bool {
    subject.set_xattr(kind.xattr().to_bytes(), acl.bytes()).is_ok()
}

fn warn_of_view() {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        output::warn(format_args!(
            "the destination refuses DFS ACLs; using POSIX ones, which may grant less"
        ))
    });
}

/// What all the `chosen` entries grant.
fn least(view: &[PosixEntry], chosen: impl Fn(PosixTag) -> bool) -> u16 {
    view.iter().filter(|entry| chosen(entry.tag)).fold(0o7, |bits, entry| bits & entry.permissions)
}

fn bits_of(view: &[PosixEntry], tag: PosixTag) -> Option<u16> {
    view.iter().find(|entry| entry.tag == tag).map(|entry| entry.permissions)
}

fn is_named(tag: PosixTag) -> bool {
    matches!(tag, PosixTag::User(_) | PosixTag::Group(_))
}

/// Linux ignores an ACL whose mask is empty, and gives those whom it names the rights of the others.
fn for_linux(view: &[PosixEntry]) -> Vec<PosixEntry> {
    let ignored =
        bits_of(view, PosixTag::Mask) == Some(0) && view.iter().any(|it| is_named(it.tag));
    let limited = |entry: &PosixEntry| match entry.tag {
        PosixTag::Other if ignored => PosixEntry { permissions: 0, ..*entry },
        _ => *entry,
    };
    view.iter().map(limited).collect()
}

/// The mode that goes with `view`.
fn mode_under(view: &[PosixEntry]) -> u16 {
    let bits = |tag| bits_of(view, tag).unwrap_or(0);
    let class = bits_of(view, PosixTag::Mask).unwrap_or(bits(PosixTag::GroupObj));
    (bits(PosixTag::UserObj) << 6) | (class << 3) | bits(PosixTag::Other)
}

/// The most that a mode alone may grant. Anyone whom `view` names falls to the group or the others.
fn mode_without(view: &[PosixEntry]) -> u16 {
    use PosixTag::{GroupObj, Mask, Other, User};
    let has_names = view.iter().any(|entry| is_named(entry.tag));
    let group = least(view, |tag| matches!(tag, GroupObj | User(_) | Mask));
    let other = least(view, |tag| tag == Other || is_named(tag) || (tag == Mask && has_names));
    (mode_under(view) & 0o700) | (group << 3) | other
}

#[cfg(test)]
mod tests {
    use super::*;
    use PosixTag::{Group, GroupObj, Mask, Other, User, UserObj};

    fn view(named: (PosixTag, u16), mask: u16) -> [PosixEntry; 5] {
        [(UserObj, 7), named, (GroupObj, 5), (Mask, mask), (Other, 5)]
            .map(|(tag, permissions)| PosixEntry { tag, permissions })
    }

    #[test]
    fn a_mode_alone_grants_nobody_more_than_the_acl_did() {
        assert_eq!(mode_without(&view((User(7), 7), 7)), 0o755);
        assert_eq!(mode_without(&view((User(7), 1), 7)), 0o711);
        assert_eq!(mode_without(&view((Group(7), 0), 7)), 0o750);
        assert_eq!(mode_without(&view((User(7), 7), 4)), 0o744);
    }

    #[test]
    fn an_empty_mask_does_not_let_the_named_in_as_others() {
        assert_eq!(mode_under(&for_linux(&view((User(7), 0), 0))), 0o700);
        assert_eq!(mode_under(&for_linux(&view((User(7), 0), 1))), 0o715);
    }
}
