// SPDX-License-Identifier: GPL-2.0

//! Reading a file in a clone takes rights to the live file, besides those that the clone records.
//!
//! A file that still exists is known by its identity, wherever it has moved. One that is gone may
//! have been replaced, as editors do to save it, and then the file in its place stands for it.

use super::caller::require_admin;
use super::original::is_left_behind;
use crate::core::acl::Rights;
use crate::core::format::{AclKind, FileType, Status, VnodeId};
use crate::core::{Error as Cause, OpenFileset, Owner};
use crate::linux::compat::{ENAMETOOLONG, ESTALE};
use crate::linux::fs::Inode;
use crate::linux::mount::VfsMount;
use crate::linux::task::{check_alive, Caller};
use crate::linux::{c, require};
use kernel::prelude::*;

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

/// Decides on a caller whom the inode of a clone itself grants `wanted`.
#[inline(never)]
pub(super) fn check(caller: &Caller<'_>, wanted: Rights) -> Result {
    let (past, mount) = (caller.inode, caller.inode.mount().present());
    let check = |live: &OpenFileset| Check { past, live, mount, caller }.run(wanted);
    let outcome = match mount {
        Some(_) if past.fileset().is_withdrawn() => return Err(ESTALE),
        Some(mount) => check(&mount.super_block().data().fileset),
        None => past.mount().open_original().and_then(|original| match original {
            Some(live) => check(&live),
            // The live fileset has moved away, and may grant no rights.
            None if is_left_behind(past.fileset()) && require_admin().is_err() => Err(EACCES),
            None => Ok(()),
        }),
    };
    match outcome {
        // Neither a mount nor damage to the present keeps an administrator from the past.
        Err(error) if error != EACCES && require_admin().is_ok() => Ok(()),
        outcome => outcome,
    }
}

struct Check<'a> {
    past: &'a Inode,
    live: &'a OpenFileset,
    /// The mount of `live` by which the caller came. Behind a mount point there is none.
    mount: Option<&'a VfsMount>,
    caller: &'a Caller<'a>,
}

impl Check<'_> {
    fn run(&self, wanted: Rights) -> Result {
        let Self { past, live, caller, .. } = *self;
        let then = Named::find(past.fileset(), past.id())?.ok_or(ESTALE)?;
        let Some(now) = then.in_fileset(live)? else {
            // Nobody can take a user's own file from them by making another of its name.
            let is_own = caller.uid() == caller.inode.owner().uid;
            let successor = if is_own { None } else { in_place_of(past, live)? };
            let successor = successor.filter(|it| it.identity.0 == then.identity.0);
            return successor.map_or(Ok(()), |successor| self.vnode(successor, wanted));
        };
        self.vnode(now, wanted)?;
        // The walk that led here has checked the directories that the file was in.
        let has_stayed = (now.parent == then.parent && then.has_one_name)
            || in_place_of(past, live)?.is_some_and(|found| found.id == now.id);
        if has_stayed {
            return Ok(());
        }
        self.ancestors(now)
    }

    fn vnode(&self, vnode: Named, wanted: Rights) -> Result {
        let Some(mount) = self.mount else { return self.stored_rights(vnode, wanted) };
        let inode = mount.super_block().inode_if(vnode.id, |_, it| it == vnode.identity.1)?;
        let is_covered =
            inode.any_name().is_some_and(|it| mount.at(&it).is_ok_and(|at| at.is_covered()));
        require(!is_covered || require_admin().is_ok(), EXDEV)?;
        let mask = |right, bit| if wanted.contains(right) { bit } else { 0 };
        let caller = Caller { idmap: mount.idmap(), inode: &inode };
        caller.check(mask(Rights::READ, c::MAY_READ) | mask(Rights::EXECUTE, c::MAY_EXEC))
    }

    /// Asks the core, and so takes no lock of the VFS and needs no superblock of the present.
    #[inline(never)]
    fn stored_rights(&self, vnode: Named, wanted: Rights) -> Result {
        let (owner, acl) = loop {
            let (Status { uid, gid, permissions, .. }, marks) =
                self.live.status_and_marks(vnode.id)?;
            let id = marks.acls[AclKind::Object as usize];
            match id.map(|id| self.live.acl_with_id(vnode.id, id)).transpose() {
                Err(Cause::Changed) => check_alive()?,
                acl => break (Owner { uid, gid, permissions }, acl?),
            }
        };
        let is_directory = vnode.identity.0 == FileType::Directory;
        let rights = self.past.mount().rights(acl.as_ref(), owner, is_directory, self.caller);
        require(rights.contains(wanted) || self.caller.may_read_all_of(owner), EACCES)
    }

    /// Fails unless the caller can search each directory that is now above `vnode`.
    fn ancestors(&self, mut vnode: Named) -> Result {
        // A loop of parents is damage, which no count of steps beyond the vnodes would end.
        for _ in 0..self.live.vnode_count() {
            // A file's parent may be gone, if that gave it a name which it has lost again.
            match Named::find(self.live, vnode.parent)?.filter(|_| vnode.id != VnodeId::ROOT) {
                Some(parent) => vnode = parent,
                None => return Ok(()),
            }
            self.vnode(vnode, Rights::EXECUTE)?;
            check_alive()?;
        }
        Err(EACCES)
    }
}

/// What has the name of `past` in `live`. A directory on the way counts by its identity if it still
/// exists, and else by its name too.
#[inline(never)]
fn in_place_of(past: &Inode, live: &OpenFileset) -> Result<Option<Named>> {
    let path = match past.any_name().map(|name| name.path()) {
        None | Some(Err(ENAMETOOLONG)) => return Ok(None),
        Some(path) => path?,
    };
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
