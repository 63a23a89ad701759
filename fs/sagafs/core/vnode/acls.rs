//! Storing ACLs. Each is kept once in a fileset, under its hash and with a count of its uses, and a
//! vnode has only that hash.

use super::names::{check_permissions, check_time};
use super::{Transaction, View};
use crate::core::acl::{Acl, Cell, Creation, ACL_MAX};
use crate::core::format::{verify, AclId, AclKind, FileType, Item, Reader, Status};
use crate::core::format::{Timestamp, VnodeId, VALUE_MAX};
use crate::core::sys::{self, Vec};
use crate::core::{Error, Result};

const MISSING: &str = "an ACL is missing or malformed";

/// What is stored beside a status, as far as it matters to every use of the vnode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// By [`AclKind`].
    pub acls: [Option<AclId>; 3],
    /// Whether it has any extended attribute.
    pub has_xattrs: bool,
}

impl AclId {
    /// The id of the ACL that is stored as `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let digest = sys::sha256(bytes);
        Self(core::array::from_fn(|index| digest[index]))
    }
}

impl View<'_> {
    /// A vnode's status and marks, in one search.
    pub fn status_and_marks(&self, vnode: VnodeId) -> Result<(Status, Marks)> {
        let (mut status, mut marks) = (None, Marks::default());
        let (first, prefix) = (Item::Status.short_key(vnode), Item::vnode_prefix(vnode));
        self.tree.scan(self.source, &first, prefix, &mut |key, value| {
            match Item::decode(key)?.1 {
                Item::Status => status = Some(Status::decode(value)?),
                Item::Target => {}
                Item::Acl(kind) => marks.acls[kind as usize] = Some(AclId::decode(value)?),
                item => {
                    marks.has_xattrs = matches!(item, Item::Xattr(..));
                    return Ok(false);
                }
            }
            Ok(true)
        })?;
        Ok((status.ok_or(Error::Stale)?, marks))
    }

    /// The id of one of a vnode's ACLs.
    pub fn acl_id(&self, vnode: VnodeId, kind: AclKind) -> Result<Option<AclId>> {
        self.tree.get(self.source, &Item::Acl(kind).key(vnode), AclId::decode)
    }

    /// One of a vnode's ACLs as it is stored, which for the object ACL is without the mode.
    pub fn acl(&self, vnode: VnodeId, kind: AclKind) -> Result<Option<Acl>> {
        self.acl_id(vnode, kind)?.map(|id| self.shared_acl(id)).transpose()
    }

    /// The ACL with this id, which some vnode has.
    #[inline(never)]
    pub fn shared_acl(&self, id: AclId) -> Result<Acl> {
        let mut bytes = Vec::new();
        for part in 1..=ACL_MAX.div_ceil(VALUE_MAX) as u8 {
            let key = Item::SharedAcl(id, part).key(VnodeId::FILESET);
            self.tree.get(self.source, &key, |value| bytes.extend_from_slice(value))?;
        }
        verify(AclId::of(&bytes) == id, MISSING)?;
        Acl::decode(&bytes).map_err(|error| match error {
            Error::Invalid(_) => Error::Corrupt(MISSING),
            other => other,
        })
    }

    fn acl_uses(&self, id: AclId) -> Result<u64> {
        let key = Item::SharedAcl(id, 0).key(VnodeId::FILESET);
        let uses =
            self.tree.get(self.source, &key, |value| Reader::whole(value, Reader::wide_counter))?;
        Ok(uses.unwrap_or(0))
    }
}

impl Transaction<'_> {
    #[inline(never)]
    pub(super) fn set_acls(
        &mut self,
        vnode: VnodeId,
        acls: &[Option<&[u8]>; 3],
        permissions: Option<u16>,
        now: Timestamp,
    ) -> Result<()> {
        check_time(now)?;
        permissions.map(check_permissions).transpose()?;
        let file_type = self.view().status(vnode)?.file_type;
        for (kind, bytes) in AclKind::ALL.into_iter().zip(acls) {
            match *bytes {
                None => {}
                Some([]) => self.put_acl(vnode, kind, None)?,
                Some(_) if !kind.suits(file_type) => {
                    return Err(Error::Invalid(
                        "a symbolic link has no ACL, and only a directory has initial ones",
                    ))
                }
                Some(bytes) => self.put_acl(vnode, kind, Some(&Acl::decode(bytes)?))?,
            }
        }
        self.update(vnode, |status| {
            (status.permissions, status.ctime) = (permissions.unwrap_or(status.permissions), now);
            Ok(())
        })
    }

    /// Gives a vnode that was just made in `dir` the ACLs and the mode that it inherits.
    #[inline(never)]
    pub(super) fn inherit(
        &mut self,
        dir: VnodeId,
        vnode: VnodeId,
        status: &mut Status,
        creator_cell: Cell,
    ) -> Result<()> {
        if status.file_type == FileType::Symlink {
            return Ok(());
        }
        let (view, directory) = (self.view(), status.is_directory());
        let object = view.acl(dir, AclKind::InitialObject)?;
        let container = if directory { view.acl(dir, AclKind::InitialContainer)? } else { None };
        let creation = Creation {
            initial_object: object.as_ref(),
            initial_container: container.as_ref(),
            local_cell: self.cell,
            creator_cell,
            directory,
            mode: status.permissions,
            umask: 0,
        };
        let new = creation.inherit()?;
        for (kind, acl) in
            AclKind::ALL.into_iter().zip([&new.object, &new.initial_object, &new.initial_container])
        {
            acl.as_ref().map(|acl| self.put_acl(vnode, kind, Some(acl))).transpose()?;
        }
        let made = core::mem::replace(status, Status { permissions: new.mode, ..*status });
        self.store(vnode, Some(&made), status)
    }

    /// Makes `acl` one of a vnode's ACLs, or removes that.
    pub(super) fn put_acl(
        &mut self,
        vnode: VnodeId,
        kind: AclKind,
        acl: Option<&Acl>,
    ) -> Result<()> {
        let (old, new) = (self.view().acl_id(vnode, kind)?, acl.map(|acl| AclId::of(acl.bytes())));
        if old == new {
            return Ok(());
        }
        if let Some(id) = old {
            self.remove_charged(vnode, Item::Acl(kind))?;
            self.count_use(id, None)?;
        }
        if let Some(id) = new {
            self.put_charged(vnode, Item::Acl(kind), &id.0)?;
            self.count_use(id, acl)?;
        }
        Ok(())
    }

    /// Counts one more use of the ACL `added`, or without it one fewer.
    fn count_use(&mut self, id: AclId, added: Option<&Acl>) -> Result<()> {
        let count = Item::SharedAcl(id, 0);
        let uses = match (self.view().acl_uses(id)?, added) {
            (0, None) => return Err(Error::Corrupt(MISSING)),
            (0, Some(acl)) => {
                for (part, bytes) in (1..).zip(acl.bytes().chunks(VALUE_MAX)) {
                    self.put_charged(VnodeId::FILESET, Item::SharedAcl(id, part), bytes)?;
                }
                return self.put_charged(VnodeId::FILESET, count, &1u64.to_le_bytes());
            }
            (1, None) => {
                let mut parts = 0..=ACL_MAX.div_ceil(VALUE_MAX) as u8;
                return parts.try_for_each(|part| {
                    self.remove_charged(VnodeId::FILESET, Item::SharedAcl(id, part)).map(drop)
                });
            }
            (uses, None) => uses - 1,
            (uses, Some(_)) => uses + 1,
        };
        self.batch.put(&count.key(VnodeId::FILESET), &uses.to_le_bytes())
    }
}
