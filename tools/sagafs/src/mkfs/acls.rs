//! The ACLs of a copied file: its DFS ACLs if it has any, and else its POSIX ones.

use crate::posix_xattr::{self, ACCESS, DEFAULT};
use crate::text::output;
use anyhow::Result;
use sagafs_core::acl::posix::{self, Initial, PosixEntry, PosixTag};
use sagafs_core::acl::{Acl, Cell, BUNDLE_XATTR};
use sagafs_core::format::{AclKind, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::OpenFileset;

type Xattrs = [(Vec<u8>, Vec<u8>)];

const OWNER_ONLY: u16 = 0o700;

pub fn is_acl(name: &[u8]) -> bool {
    AclKind::of_xattr(name).is_some() || [ACCESS, DEFAULT, BUNDLE_XATTR.to_bytes()].contains(&name)
}

/// Gives `vnode` the ACLs among `xattrs`, and returns the permissions that go with them. One that
/// cannot be converted may have denied anyone anything, so only the owner is then let in.
pub fn copy(
    fileset: &OpenFileset,
    vnode: VnodeId,
    xattrs: &Xattrs,
    (mut permissions, directory): (u16, bool),
    path: impl Fn() -> String,
) -> Result<u16> {
    let cell = fileset.local_cell();
    match object_acl(xattrs, cell, permissions, directory) {
        Ok(None) => {}
        Ok(Some(acl)) => {
            fileset.set_object_acl(vnode, Some(&acl), 0, now())?;
            permissions &= acl.mode_bits() | !0o777;
        }
        Err(why) => {
            let path = path();
            output::warn(format_args!(
                "closing {path} to all but its owner: its ACL cannot be kept: {why}"
            ));
            permissions &= !0o077;
        }
    }
    let initial = initial_acls(xattrs, cell).or_else(|why| {
        let path = path();
        output::warn(format_args!(
            "new files in {path} will be private: its default ACL cannot be kept: {why}"
        ));
        let private = |directory| Acl::from_mode(cell, OWNER_ONLY, directory).map(Some);
        anyhow::Ok([private(false)?, private(true)?])
    })?;
    if initial.iter().any(Option::is_some) {
        fileset.set_initial_acls(vnode, initial.each_ref().map(|acl| Some(acl.as_ref())), now())?;
    }
    Ok(permissions)
}

fn find<'a>(xattrs: &'a Xattrs, name: &[u8]) -> Option<&'a [u8]> {
    xattrs.iter().find(|(other, _)| other == name).map(|(_, value)| &value[..])
}

fn dfs_acl(xattrs: &Xattrs, kind: AclKind) -> Result<Option<Acl>> {
    Ok(find(xattrs, kind.xattr().to_bytes()).map(Acl::decode).transpose()?)
}

fn object_acl(xattrs: &Xattrs, cell: Cell, mode: u16, directory: bool) -> Result<Option<Acl>> {
    let dfs = dfs_acl(xattrs, AclKind::Object)?;
    let Some(value) = find(xattrs, ACCESS).filter(|_| dfs.is_none()) else { return Ok(dfs) };
    let (plain, entries) = (Acl::from_mode(cell, mode, directory)?, entries(value, directory)?);
    Ok(Some(posix::set_access(&plain, &entries, cell, directory)?))
}

fn initial_acls(xattrs: &Xattrs, cell: Cell) -> Result<[Option<Acl>; 2]> {
    let dfs =
        [dfs_acl(xattrs, AclKind::InitialObject)?, dfs_acl(xattrs, AclKind::InitialContainer)?];
    let Some(value) = find(xattrs, DEFAULT).filter(|_| dfs == [None, None]) else { return Ok(dfs) };
    let none = Initial { object: None, container: None };
    let (object, _) = posix::set_default(none, &entries(value, false)?, cell)?;
    let (_, container) = posix::set_default(none, &entries(value, true)?, cell)?;
    Ok([object, container])
}

/// DFS unites the rights of a user's groups. So that one group's `w` and another's `x` do not add
/// up to changing a directory, which POSIX refuses, a group that cannot search it loses `w`.
fn entries(value: &[u8], directory: bool) -> Result<Vec<PosixEntry>> {
    let mut entries = posix_xattr::decode(value)?;
    if directory && entries.iter().any(|entry| matches!(entry.tag, PosixTag::Group(_))) {
        for entry in entries.iter_mut().filter(|entry| entry.permissions & 0o1 == 0) {
            if matches!(entry.tag, PosixTag::GroupObj | PosixTag::Group(_)) {
                entry.permissions &= !0o2;
            }
        }
    }
    Ok(entries)
}
