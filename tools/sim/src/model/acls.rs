//! The model's ACLs. Each vnode has its own, and they are shared only in the sum for the quota.

use super::{Fileset, Refusal, INVALID};
use crate::acls::LOCAL;
use sagafs_core::acl::{Acl, Cell, Creation};
use sagafs_core::format::{FileType, Timestamp, VnodeId, ITEM_CHARGE, VALUE_MAX};
use std::collections::BTreeSet;

impl Fileset {
    pub(super) fn set_acls(
        &mut self,
        id: VnodeId,
        acls: [Option<&[u8]>; 3],
        permissions: Option<u16>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        refusal.check_time(now);
        let allowed = match self.find(id, &mut refusal).map(|vnode| vnode.status.file_type) {
            Some(FileType::Directory) | None => 3,
            Some(FileType::Symlink) => 0,
            Some(_) => 1,
        };
        refusal.add(acls[allowed..].iter().flatten().any(|bytes| !bytes.is_empty()), INVALID);
        refusal.finish()?;

        let vnode = self.touch(id);
        vnode.status.ctime = now;
        vnode.status.permissions = permissions.unwrap_or(vnode.status.permissions);
        for (slot, bytes) in vnode.acls.iter_mut().zip(acls) {
            if let Some(bytes) = bytes {
                *slot = (!bytes.is_empty()).then(|| bytes.into());
            }
        }
        Ok(())
    }

    /// Gives the newest vnode what it inherits from its directory.
    pub(super) fn inherit(&mut self, creator_cell: Cell) -> Result<(), Refusal> {
        let id = VnodeId(self.next_vnode.0 - 1);
        let status = self.vnodes[&id].status;
        if status.file_type == FileType::Symlink {
            return Ok(());
        }
        let decode = |bytes: &[u8]| Acl::decode(bytes).expect("it was accepted");
        let [_, object, container] = &self.vnodes[&status.parent].acls;
        let [object, container] = [object, container].map(|acl| acl.as_deref().map(decode));
        let creation = Creation {
            initial_object: object.as_ref(),
            initial_container: container.as_ref(),
            local_cell: LOCAL,
            creator_cell,
            directory: status.is_directory(),
            mode: status.permissions,
            umask: 0,
        };
        let new = creation.inherit().map_err(|error| Refusal(vec![error]))?;
        let vnode = self.touch(id);
        vnode.status.permissions = new.mode;
        vnode.acls = [new.object, new.initial_object, new.initial_container]
            .map(|acl| acl.map(|acl| acl.bytes().into()));
        Ok(())
    }

    /// Each use counts for an id, and each different ACL for its bytes and a count.
    pub(super) fn acl_charge(&self) -> u64 {
        let uses = || self.vnodes.values().flat_map(|vnode| vnode.acls.iter().flatten());
        let lengths = BTreeSet::from_iter(uses()).into_iter().map(|bytes| bytes.len());
        let shared = |length: usize| {
            (1 + length.div_ceil(VALUE_MAX)) as u64 * ITEM_CHARGE + 8 + length as u64
        };
        uses().count() as u64 * (ITEM_CHARGE + 16) + lengths.map(shared).sum::<u64>()
    }
}
