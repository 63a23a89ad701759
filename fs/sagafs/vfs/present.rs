// SPDX-License-Identifier: GPL-2.0

//! The rights of now, which reading the past takes besides the rights of then.
//!
//! A file that still exists is known by its identity, wherever it has moved. One that is gone may
//! have been replaced, as editors do to save it, and then the file in its place stands for it.

use super::{Inode, Sagafs};
use crate::core::acl::Rights;
use crate::core::format::{FileType, Status, VnodeId};
use crate::core::{Error as Cause, OpenFileset};
use crate::linux::caller::Caller;
use crate::linux::check_alive;
use crate::linux::compat::ESTALE;
use crate::linux::past::{self, PastOps};
use kernel::prelude::*;

type Present = past::Present<Sagafs>;

/// What is needed of a vnode's status, which is too large to keep on the stack.
#[derive(Clone, Copy)]
struct Named {
    id: VnodeId,
    identity: (FileType, u32),
    parent: VnodeId,
    has_one_name: bool,
}

impl Named {
    /// None if `fileset` has no such vnode with a name.
    #[inline(never)]
    fn find(fileset: &OpenFileset, id: VnodeId) -> Result<Option<Self>> {
        match fileset.status(id) {
            Err(Cause::Stale) | Ok(Status { links: 0, .. }) => Ok(None),
            Err(cause) => Err(cause.into()),
            Ok(status) => Ok(Some(Self {
                id,
                identity: (status.file_type, status.uniquifier),
                parent: status.parent,
                has_one_name: status.is_directory() || status.links == 1,
            })),
        }
    }

    /// The same vnode, as `fileset` has it.
    fn in_fileset(self, fileset: &OpenFileset) -> Result<Option<Self>> {
        Ok(Self::find(fileset, self.id)?.filter(|found| found.identity == self.identity))
    }
}

impl PastOps for Sagafs {
    fn check_present(
        past: &Inode,
        present: &Present,
        caller: &Caller<'_>,
        wanted: Rights,
    ) -> Result {
        if past.fileset().is_withdrawn() {
            return Err(ESTALE);
        }
        match check(past, present, caller, wanted) {
            // Neither a mount nor damage to the present keeps an administrator from the past.
            Err(error) if error != EACCES && past::is_administrator() => Ok(()),
            outcome => outcome,
        }
    }
}

fn fileset_of(present: &Present) -> &OpenFileset {
    &present.super_block().data().fileset
}

fn check(past: &Inode, present: &Present, caller: &Caller<'_>, wanted: Rights) -> Result {
    let then = Named::find(past.fileset(), past.id())?.ok_or(ESTALE)?;
    let Some(now) = then.in_fileset(fileset_of(present))? else {
        // Nobody can take a user's own file from them by making another of its name.
        let is_own = caller.uid() == caller.object().uid;
        let successor = if is_own { None } else { in_place_of(past, fileset_of(present))? };
        let successor = successor.filter(|it| it.identity.0 == then.identity.0);
        return successor.map_or(Ok(()), |successor| check_vnode(present, successor, wanted));
    };
    check_vnode(present, now, wanted)?;
    // The walk that led here has checked the directories in which it was.
    let has_stayed = (now.parent == then.parent && then.has_one_name)
        || in_place_of(past, fileset_of(present))?.is_some_and(|found| found.id == now.id);
    if has_stayed {
        return Ok(());
    }
    check_ancestors(present, now)
}

fn check_vnode(present: &Present, vnode: Named, wanted: Rights) -> Result {
    let inode = present.super_block().inode_if(vnode.id, |_, it| it == vnode.identity.1)?;
    if present.is_covered(&inode) && !past::is_administrator() {
        return Err(EXDEV);
    }
    present.check_rights(&inode, wanted)
}

/// Fails unless the caller can search each directory that is now above `vnode`.
fn check_ancestors(present: &Present, mut vnode: Named) -> Result {
    // A loop of parents is damage, which no count of steps beyond the vnodes would end.
    for _ in 0..fileset_of(present).vnode_count() {
        // A file's parent may be gone, if that gave it a name which it has lost again.
        match Named::find(fileset_of(present), vnode.parent)?.filter(|_| vnode.id != VnodeId::ROOT)
        {
            Some(parent) => vnode = parent,
            None => return Ok(()),
        }
        check_vnode(present, vnode, Rights::EXECUTE)?;
        check_alive()?;
    }
    Err(EACCES)
}

/// What has the name of `past` in `live`. A directory on the way counts by its identity if it still
/// exists, and else by its name too.
#[inline(never)]
fn in_place_of(past: &Inode, live: &OpenFileset) -> Result<Option<Named>> {
    let Some(path) = past.known_path()? else { return Ok(None) };
    let child = |fileset: &OpenFileset, parent: Option<Named>, name| {
        let directory = parent.filter(|it| it.identity.0 == FileType::Directory);
        match directory.map(|it| fileset.lookup(it.id, name)).transpose()?.flatten() {
            Some(entry) => Named::find(fileset, entry.vnode),
            None => Ok(None),
        }
    };
    let mut then = Named::find(past.fileset(), VnodeId::ROOT)?;
    let mut now = Named::find(live, VnodeId::ROOT)?;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        let same = then.map(|directory| directory.in_fileset(live)).transpose()?.flatten();
        now = child(live, same.or(now), name)?;
        then = child(past.fileset(), then, name)?;
    }
    Ok(now)
}
