// SPDX-License-Identifier: GPL-2.0

//! Asking the core for a caller's rights, and the cache of the ACLs that it reads.

use super::caller::CopiedGroups;
use crate::core::acl::{Access, Acl, Cell, Groups, Rights, Site, FOREIGN_IDS};
use crate::core::format::{AclId, AclKind, FileType, VnodeId};
use crate::core::{OpenFileset, Owner};
use crate::linux::c;
use crate::linux::fs::Inode;
use crate::linux::task::{Caller, RcuBox};
use crate::vfs::mount::Mount;
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// One for each value of an id's first byte.
const CACHED_ACLS: usize = 256;
/// The most groups that a check copies at once, and does not ask about one by one.
const FEW_GROUPS: usize = 16;

/// An object ACL as it is stored, which all the inodes that have it share.
pub(crate) struct ObjectAcl {
    id: AclId,
    pub(super) acl: Acl,
    local_cell: Cell,
}

impl ObjectAcl {
    #[inline(always)]
    fn rights(&self, owner: Owner, is_directory: bool, uid: u32, groups: &impl Groups) -> Rights {
        let site = Site { cell: self.local_cell, administrators: None };
        Access::of(&site, Some(&self.acl), owner, is_directory).rights_of_local(uid, groups)
    }

    /// The rights to read, write, execute, insert and delete of a caller that needs no key.
    #[inline]
    pub(super) fn local_rights(&self, caller: &Caller<'_>) -> Rights {
        let (is_directory, mut room) = (caller.inode.is_directory(), [0; FEW_GROUPS]);
        let (uid, count) = caller.ids(&mut room);
        match room.get(..count) {
            Some(ids) => self.rights(caller.inode.owner(), is_directory, uid, &CopiedGroups(ids)),
            None => self.rights_with_many_groups(caller, is_directory),
        }
    }

    pub(super) fn is_foreign(&self, owner: Owner) -> bool {
        let site = Site { cell: self.local_cell, administrators: None };
        Access::of(&site, Some(&self.acl), owner, false).owner.cell != site.cell
    }

    /// Out of line, to keep the usual check short.
    #[inline(never)]
    fn rights_with_many_groups(&self, caller: &Caller<'_>, is_directory: bool) -> Rights {
        self.rights(caller.inode.owner(), is_directory, caller.uid(), caller)
    }
}

/// The object ACLs of an aggregate that were loaded last. An id stands for one content everywhere.
pub(crate) struct AclCache(Pin<KBox<Mutex<Slots>>>);

type Slots = KVec<Option<Arc<ObjectAcl>>>;

impl AclCache {
    pub(crate) fn new() -> Result<Self> {
        let slots = KVec::from_elem(None, CACHED_ACLS, GFP_KERNEL)?;
        Ok(Self(KBox::pin_init(new_mutex!(slots), GFP_KERNEL)?))
    }

    /// The object ACL of `vnode`, which is the one with this id.
    pub(crate) fn load(
        &self,
        fileset: &OpenFileset,
        vnode: VnodeId,
        id: AclId,
    ) -> Result<RcuBox<Arc<ObjectAcl>>> {
        let cached = self.0.lock()[usize::from(id.0[0])].clone().filter(|cached| cached.id == id);
        match cached {
            Some(cached) => RcuBox::new(cached),
            None => self.add(fileset, fileset.acl_with_id(vnode, id)?),
        }
    }

    /// Readies an ACL, in the form in which it is stored, for an inode.
    pub(crate) fn add(&self, fileset: &OpenFileset, acl: Acl) -> Result<RcuBox<Arc<ObjectAcl>>> {
        let id = AclId::of(acl.bytes());
        let new = Arc::new(ObjectAcl { id, acl, local_cell: fileset.local_cell() }, GFP_KERNEL)?;
        let slot = &mut self.0.lock()[usize::from(id.0[0])];
        slot.take_if(|other| other.id != id);
        RcuBox::new(slot.get_or_insert(new).clone())
    }
}

impl Mount {
    /// All the rights of any caller to an object of this aggregate.
    pub(crate) fn rights(
        &self,
        acl: Option<&Acl>,
        owner: Owner,
        is_directory: bool,
        caller: &Caller<'_>,
    ) -> Rights {
        let site =
            Site { cell: self.fileset.local_cell(), administrators: self.store.administrators() };
        let access = Access::of(&site, acl, owner, is_directory);
        match caller.needs_key() {
            true => {
                caller.with_identity(|identity| access.rights_of(identity)).unwrap_or(Rights::NONE)
            }
            false => access.rights_of_local(caller.uid(), caller),
        }
    }
}

impl Inode {
    /// The owner of what `caller` makes in this directory, and that owner's cell.
    pub(crate) fn owner_for(
        &self,
        caller: &Caller<'_>,
        mode: u16,
        is_directory: bool,
    ) -> Result<(Owner, Cell)> {
        let site = Site { cell: self.fileset().local_cell(), administrators: None };
        let parent = caller.inode.owner();
        let is_setgid = parent.permissions & c::S_ISGID != 0;
        let (uid, gid) = caller.idmap.ids_in(self);
        let mut owner = Owner { uid, gid, permissions: mode & c::S_IALLUGO };
        if is_setgid {
            owner.gid = parent.gid;
            owner.permissions |= if is_directory { c::S_ISGID } else { 0 };
        }
        let may_be_foreign = is_setgid && FOREIGN_IDS.contains(&parent.gid);
        let acl = may_be_foreign.then(|| self.shown_acl(AclKind::Object)).transpose()?.flatten();
        let inherited = is_setgid.then(|| Access::of(&site, acl.as_ref(), parent, true).group);
        if caller.needs_key() {
            let made = caller.with_identity(|it| {
                it.as_owner(site.cell, (owner.permissions, is_directory), inherited)
            });
            return made.ok_or(EACCES)?.map_err(|_| EOVERFLOW);
        }
        // A local user's object has no way to name a foreign group as its own.
        if inherited.is_some_and(|group| group.cell != site.cell) {
            let (gid, permissions) =
                (caller.nth(0).ok_or(EOVERFLOW)?, owner.permissions & !c::S_ISGID);
            return Ok((Owner { gid, permissions, ..owner }, site.cell));
        }
        Ok((owner, site.cell))
    }

    /// The owner of what `caller` makes in this directory, and its cell if there is any ACL to give it.
    pub(crate) fn plan(
        &self,
        caller: &Caller<'_>,
        (file_type, mode): (FileType, u16),
    ) -> Result<(Owner, Option<Cell>)> {
        let is_directory = file_type == FileType::Directory;
        let (mut owner, cell) = self.owner_for(caller, mode, is_directory)?;
        let initial = self.data().acl_kinds.load(Ordering::Relaxed) & !bit(AclKind::Object);
        let own_kind =
            if is_directory { AclKind::InitialContainer } else { AclKind::InitialObject };
        if initial & bit(own_kind) == 0 && file_type != FileType::Symlink {
            owner.permissions &= !caller.umask();
        }
        let inherits = initial != 0 || cell != self.fileset().local_cell();
        Ok((owner, inherits.then_some(cell)))
    }
}

/// What stands for a kind in [`super::Vnode::acl_kinds`].
pub(crate) fn bit(kind: AclKind) -> u8 {
    1 << kind as u8
}
