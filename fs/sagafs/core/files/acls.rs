//! Reading and setting a vnode's ACLs. The host decides who may.

use super::OpenFileset;
use crate::core::acl::{Acl, Cell, Creation};
use crate::core::format::{AclId, AclKind, Change, FileType, Forecast, NewVnode, Status};
use crate::core::format::{Timestamp, VnodeId};
use crate::core::vnode::Marks;
use crate::core::{sys, Error, Result};

const NINE_BITS: u16 = 0o777;

impl OpenFileset {
    /// The cell of the local users.
    pub fn local_cell(&self) -> Cell {
        Cell(self.aggregate.volume.cell)
    }

    /// See [`Marks`].
    pub fn status_and_marks(&self, vnode: VnodeId) -> Result<(Status, Marks)> {
        self.view(|view| view.status_and_marks(vnode))
    }

    /// A vnode's object ACL as it is stored, without the mode, if it still is the one with this id.
    pub fn acl_with_id(&self, vnode: VnodeId, id: AclId) -> Result<Acl> {
        self.view(|view| match view.acl_id(vnode, AclKind::Object)? {
            Some(found) if found == id => view.shared_acl(id),
            _ => Err(Error::Changed),
        })
    }

    /// One of a vnode's ACLs, as users see it.
    pub fn acl(&self, vnode: VnodeId, kind: AclKind) -> Result<Option<Acl>> {
        self.view(|view| match (view.acl(vnode, kind)?, kind) {
            (Some(acl), AclKind::Object) => {
                let status = view.status(vnode)?;
                acl.with_mode(status.permissions, status.is_directory()).map(Some)
            }
            (initial, _) => Ok(initial),
        })
    }

    /// What [`Self::create_as`] would give a vnode, if no other were made first.
    #[inline(never)]
    pub fn forecast(
        &self,
        dir: VnodeId,
        new: &NewVnode<'_>,
        creator: Option<Cell>,
    ) -> Result<Forecast> {
        let mut permissions = new.owner.permissions;
        if let Some(creator_cell) = creator.filter(|_| new.file_type != FileType::Symlink) {
            let object = self.acl(dir, AclKind::InitialObject)?;
            let container = self.acl(dir, AclKind::InitialContainer)?;
            let creation = Creation {
                initial_object: object.as_ref(),
                initial_container: container.as_ref(),
                local_cell: self.local_cell(),
                creator_cell,
                directory: new.file_type == FileType::Directory,
                mode: permissions,
                umask: 0,
            };
            permissions = creation.new_mode();
        }
        let vnode = self.fileset.with_record(|record| record.totals.next_vnode);
        Ok(Forecast { vnode, uniquifier: sys::random() as u32, permissions })
    }

    /// Sets the object ACL, and with it the nine permission bits; without `acl`, leaves the owner,
    /// the group and the others the rights that they had. Of the higher bits it keeps those in
    /// `kept`. Returns the new permissions. Nobody else may change the mode meanwhile.
    pub fn set_object_acl(
        &self,
        vnode: VnodeId,
        acl: Option<&Acl>,
        kept: u16,
        now: Timestamp,
    ) -> Result<u16> {
        let status = self.status(vnode)?;
        let directory = status.is_directory();
        let bits = match acl {
            Some(acl) => acl.mode_bits(),
            None => self
                .acl(vnode, AclKind::Object)?
                .map_or(status.permissions, |old| old.unmasked_mode_bits(directory)),
        };
        let stored =
            acl.map(|acl| acl.to_store(self.local_cell(), directory)).transpose()?.flatten();
        let permissions = (status.permissions & kept & !NINE_BITS) | (bits & NINE_BITS);
        let acls = [Some(bytes_of(stored.as_ref())), None, None];
        self.change_acls(vnode, acls, Some(permissions), now)?;
        Ok(permissions)
    }

    /// Sets or removes the initial object and initial container ACLs, but leaves one that is `None`.
    pub fn set_initial_acls(
        &self,
        vnode: VnodeId,
        acls: [Option<Option<&Acl>>; 2],
        now: Timestamp,
    ) -> Result<()> {
        let [object, container] = acls.map(|acl| acl.map(bytes_of));
        self.change_acls(vnode, [None, object, container], None, now)
    }

    /// Sets an ACL by its attribute. In a fileset that is being built, it is stored as it is.
    pub(crate) fn set_acl_bytes(
        &self,
        vnode: VnodeId,
        kind: AclKind,
        bytes: Option<&[u8]>,
        now: Timestamp,
    ) -> Result<()> {
        let acl = bytes.map(Acl::decode).transpose()?;
        if kind == AclKind::Object && !self.fileset.with_record(|record| record.inconsistent) {
            return self.set_object_acl(vnode, acl.as_ref(), u16::MAX, now).map(drop);
        }
        let acls = AclKind::ALL.map(|each| (each == kind).then(|| bytes_of(acl.as_ref())));
        self.change_acls(vnode, acls, None, now)
    }

    fn change_acls(
        &self,
        vnode: VnodeId,
        acls: [Option<&[u8]>; 3],
        permissions: Option<u16>,
        now: Timestamp,
    ) -> Result<()> {
        let change = Change::SetAcls { vnode, acls, permissions, now };
        match acls.iter().flatten().map(|bytes| bytes.len()).sum() {
            0 => self.apply_unreserved(&change),
            bytes => self.grow(bytes, &change).map(drop),
        }
    }
}

fn bytes_of(acl: Option<&Acl>) -> &[u8] {
    acl.map_or(&[], Acl::bytes)
}
