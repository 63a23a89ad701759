//! The steps on ACLs.

use super::Run;
use crate::acls::{naming, FOREIGN, LOCAL, MANY_USERS, TOO_MANY_USERS};
use sagafs_core::acl::{Acl, Cell};
use sagafs_core::format::{Change, VnodeId};

impl Run {
    /// An ACL, or none for a removal.
    fn choose_acl(&mut self) -> Option<Acl> {
        let users =
            self.choose_weighted(&[(2, 0), (6, 1), (4, 3), (2, MANY_USERS), (1, TOO_MANY_USERS)]);
        let cell = self.choose_weighted(&[(5, LOCAL), (1, FOREIGN)]);
        let mode = self.choose(&[0o750, 0o664]);
        (!self.one_in(4)).then(|| naming(users, cell, mode))
    }

    /// The cell of whoever creates a vnode, or none if it is not to inherit.
    pub(super) fn choose_creator(&mut self) -> Option<Cell> {
        self.choose_weighted(&[(2, None), (5, Some(LOCAL)), (1, Some(FOREIGN))])
    }

    pub(super) fn set_object_acl(&mut self) {
        let vnode = self.choose_vnode(|_| true);
        self.set_object_acl_of(vnode);
    }

    pub(super) fn set_object_acl_of(&mut self, vnode: VnodeId) {
        let (model, acl, now) = (self.model(), self.choose_acl(), self.choose_time());
        let Some(old) = model.vnodes.get(&vnode) else { return };
        let (mode, directory) = (old.status.permissions, old.status.is_directory());
        let bits = match (&acl, old.shown_acl().expect("no fault is armed")) {
            (Some(new), _) => new.mode_bits(),
            (None, Some(old)) => old.unmasked_mode_bits(directory),
            (None, None) => mode & 0o777,
        };
        let stored = acl.as_ref().and_then(|acl| acl.to_store(LOCAL, directory).expect("it fits"));
        let kept = self.choose(&[0o7000, 0o1000]);
        let permissions = Some((mode & kept) | bits);
        let acls = [Some(bytes_of(stored.as_ref())), None, None];
        let change = Change::SetAcls { vnode, acls, permissions, now };
        let set =
            self.change(change, &[], |open| open.set_object_acl(vnode, acl.as_ref(), kept, now));
        assert!(set.is_none() || set == permissions, "the new mode is {set:?}");
        self.tally.acls_set += u64::from(set.is_some());
    }

    pub(super) fn set_initial_acls(&mut self) {
        let (vnode, now) = (self.choose_vnode(|status| status.is_directory()), self.choose_time());
        let chosen = [(); 2].map(|()| (!self.one_in(4)).then(|| self.choose_acl()));
        let given = chosen.each_ref().map(|acl| acl.as_ref().map(Option::as_ref));
        let acls = [None, given[0].map(bytes_of), given[1].map(bytes_of)];
        let change = Change::SetAcls { vnode, acls, permissions: None, now };
        let set = self.change(change, &[], |open| open.set_initial_acls(vnode, given, now));
        self.tally.acls_set += u64::from(set.is_some());
    }
}

fn bytes_of(acl: Option<&Acl>) -> &[u8] {
    acl.map_or(&[], Acl::bytes)
}
