// SPDX-License-Identifier: GPL-2.0

//! Asking the core for a caller's rights, and the cache of the ACLs that it reads.

use super::mount::Mount;
use super::{Inode, Sagafs};
use crate::core::acl::{Access, Acl, Cell, Groups, Rights, Site, FOREIGN_IDS};
use crate::core::format::{AclId, AclKind, FileType, VnodeId};
use crate::core::{NewVnode, OpenFileset, Owner};
use crate::linux::access::AccessOps;
use crate::linux::caller::Caller;
use crate::linux::rcu::Prepared;
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// One for each value of an id's first byte.
const CACHED_ACLS: usize = 256;
/// The most groups that a check copies at once, and does not ask about one by one.
const FEW_GROUPS: usize = 16;
const SETGID: u16 = 0o2000;

/// An object ACL as it is stored, which all the inodes that have it share.
pub(crate) struct ObjectAcl {
    id: AclId,
    acl: Acl,
    /// A copy, since the mount may be gone under RCU.
    local_cell: Cell,
}

impl ObjectAcl {
    #[inline(always)]
    fn rights(&self, owner: Owner, is_directory: bool, uid: u32, groups: &impl Groups) -> Rights {
        let site = Site { cell: self.local_cell, administrators: None };
        Access::of(&site, Some(&self.acl), owner, is_directory).rights_of_local(uid, groups)
    }

    /// Out of line, to keep the usual check short.
    #[inline(never)]
    fn rights_with_many_groups(&self, caller: &Caller<'_>, is_directory: bool) -> Rights {
        self.rights(caller.object(), is_directory, caller.uid(), caller)
    }
}

/// The object ACLs of an aggregate that were loaded last. An id stands for one content everywhere.
pub(super) struct AclCache(Pin<KBox<Mutex<Slots>>>);

type Slots = KVec<Option<Arc<ObjectAcl>>>;

impl AclCache {
    pub(super) fn new() -> Result<Self> {
        let slots = KVec::from_elem(None, CACHED_ACLS, GFP_KERNEL)?;
        Ok(Self(KBox::pin_init(new_mutex!(slots), GFP_KERNEL)?))
    }

    /// The object ACL of `vnode`, which is the one with this id.
    pub(super) fn load(
        &self,
        fileset: &OpenFileset,
        vnode: VnodeId,
        id: AclId,
    ) -> Result<Prepared<Arc<ObjectAcl>>> {
        let cached = self.0.lock()[usize::from(id.0[0])].clone().filter(|cached| cached.id == id);
        match cached {
            Some(cached) => Prepared::new(cached),
            None => self.add(fileset, fileset.acl_with_id(vnode, id)?),
        }
    }

    /// Readies an ACL, in the form in which it is stored, for an inode.
    pub(super) fn add(&self, fileset: &OpenFileset, acl: Acl) -> Result<Prepared<Arc<ObjectAcl>>> {
        let id = AclId::of(acl.bytes());
        let new = Arc::new(ObjectAcl { id, acl, local_cell: fileset.local_cell() }, GFP_KERNEL)?;
        let slot = &mut self.0.lock()[usize::from(id.0[0])];
        slot.take_if(|other| other.id != id);
        Prepared::new(slot.get_or_insert(new).clone())
    }
}

impl AccessOps for Sagafs {
    #[inline]
    fn local_rights(object: &Arc<ObjectAcl>, caller: &Caller<'_>, is_directory: bool) -> Rights {
        match caller.ids(&mut [0; FEW_GROUPS]) {
            (uid, Some(groups)) => object.rights(caller.object(), is_directory, uid, &groups),
            (_, None) => object.rights_with_many_groups(caller, is_directory),
        }
    }

    fn rights(inode: &Inode, object: Option<&Arc<ObjectAcl>>, caller: &Caller<'_>) -> Rights {
        let acl = object.map(|object| &object.acl);
        inode.mount().rights(acl, caller.object(), inode.is(FileType::Directory), caller)
    }

    fn is_foreign(object: &Arc<ObjectAcl>, owner: Owner) -> bool {
        let site = Site { cell: object.local_cell, administrators: None };
        Access::of(&site, Some(&object.acl), owner, false).owner.cell != site.cell
    }
}

impl Mount {
    /// All the rights of any caller to an object of this aggregate.
    pub(super) fn rights(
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
    /// The owner of what `caller` makes in this directory, given the one that the VFS would choose,
    /// and that owner's cell.
    pub(super) fn owner_for(
        &self,
        caller: &Caller<'_>,
        owner: Owner,
        is_directory: bool,
    ) -> Result<(Owner, Cell)> {
        let (site, parent) =
            (Site { cell: self.fileset().local_cell(), administrators: None }, caller.object());
        let is_setgid = parent.permissions & SETGID != 0;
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
            let (gid, permissions) = (caller.nth(0).ok_or(EOVERFLOW)?, owner.permissions & !SETGID);
            return Ok((Owner { gid, permissions, ..owner }, site.cell));
        }
        Ok((owner, site.cell))
    }

    /// What `caller` makes in this directory, and its cell if there is any ACL to give it.
    pub(super) fn plan<'a>(
        &self,
        caller: &Caller<'_>,
        new: &NewVnode<'a>,
    ) -> Result<(NewVnode<'a>, Option<Cell>)> {
        let is_directory = new.file_type == FileType::Directory;
        let (mut owner, cell) = self.owner_for(caller, new.owner, is_directory)?;
        let initial = self.data().acl_kinds.load(Ordering::Relaxed) & !bit(AclKind::Object);
        let own_kind =
            if is_directory { AclKind::InitialContainer } else { AclKind::InitialObject };
        if initial & bit(own_kind) == 0 && new.file_type != FileType::Symlink {
            owner.permissions &= !caller.umask();
        }
        let inherits = initial != 0 || cell != self.fileset().local_cell();
        Ok((NewVnode { owner, ..*new }, inherits.then_some(cell)))
    }
}

/// What stands for a kind in [`super::vnode::Vnode::acl_kinds`].
pub(super) fn bit(kind: AclKind) -> u8 {
    1 << kind as u8
}
