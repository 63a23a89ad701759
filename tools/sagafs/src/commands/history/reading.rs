// SPDX-License-Identifier: GPL-2.0

//! Telling a fileset that was only read from one that was changed. Both raise its version.

use crate::backend::{Backend, Fileset, Handle, Purpose};
use anyhow::Result;
use sagafs_core::format::{Status, Step};
use sagafs_core::Parts;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::rc::Rc;

/// Whether two read-only clones differ in nothing but access times. It stops at the first other
/// difference that shows, and its memory does not grow with the files.
pub fn differ_only_by_reading(
    aggregate: &Rc<dyn Backend>,
    old: &Fileset,
    new: &Fileset,
) -> Result<bool> {
    let totals = |it: &Fileset| (it.vnodes, it.next_vnode, it.visible);
    if totals(old) != totals(new) {
        return Ok(false);
    }
    let open = |clone: &Fileset| Handle::open(aggregate, &clone.name, Purpose::Read);
    let (old, new, key) = (open(old)?, open(new)?, RandomState::new());
    match digest(&new, &old, &key)? {
        None => Ok(false),
        forward => Ok(forward == digest(&old, &new, &key)?),
    }
}

/// A keyed hash of the statuses in which `content` differs from `base`, without what reading
/// changes. None if they differ in anything but statuses.
fn digest(content: &Handle, base: &Handle, key: &RandomState) -> Result<Option<u64>> {
    let parts = [Parts::UNLINKS, Parts::VNODES, Parts::XATTRS, Parts::EXTENTS, Parts::ENTRIES];
    let (parts, mut hasher) = (Parts(parts.iter().map(|part| part.0).sum()), key.build_hasher());
    let only_statuses = content.all_steps(Some(base), parts, |vnode, step| {
        let Step::Vnode { status, target } = step else { return false };
        let unread = Status { atime: status.btime, fileset_version: 0, ..status };
        (vnode.0, &unread.encode()[..], target).hash(&mut hasher);
        true
    })?;
    Ok(only_statuses.then(|| hasher.finish()))
}
