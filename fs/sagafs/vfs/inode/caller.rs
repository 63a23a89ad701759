// SPDX-License-Identifier: GPL-2.0

//! A caller's identity and privileges. Nothing here sleeps.

use crate::core::acl::{Groups, Identity, FOREIGN_IDS, IDENTITY_UIDS};
use crate::core::Owner;
use crate::linux::task::{self, Caller};
use crate::linux::{c, require};
use kernel::prelude::*;

/// Only an administrator gives out identities.
pub(crate) fn check_key(payload: &[u8]) -> Result {
    require_admin()?;
    Identity::decode(payload).map(drop).map_err(|_| EINVAL)
}

/// Fails unless the calling task administers the machine.
pub(crate) fn require_admin() -> Result {
    require(task::is_capable(c::CAP_SYS_ADMIN), EPERM)
}

impl Caller<'_> {
    /// Whether the caller has no rights but those of the identity in its key.
    pub(crate) fn needs_key(&self) -> bool {
        IDENTITY_UIDS.contains(&task::kernel_uid())
    }

    /// Passes the identity in the caller's key, if any, to `look`, which must not sleep.
    pub(crate) fn with_identity<R>(&self, look: impl FnOnce(&Identity<'_>) -> R) -> Option<R> {
        Self::with_key(task::kernel_uid(), |key| Some(look(&Identity::decode(key).ok()?)))?
    }

    /// Whether `capability` covers the inode. None does for a caller who needs a key. No user
    /// namespace can stand for a foreign owner, whichever ids it maps.
    pub(crate) fn is_privileged(&self, capability: c_int, over_foreign_owner: bool) -> bool {
        !self.needs_key()
            && self.is_capable(capability)
            && (!over_foreign_owner || task::is_capable(capability))
    }

    /// Whether a capability lets the caller read and search `owner`'s files. For any but the
    /// inode's local owner, the capability must be in the initial user namespace.
    pub(crate) fn may_read_all_of(&self, owner: Owner) -> bool {
        let own = self.inode.owner();
        let is_other =
            (own.uid, own.gid) != (owner.uid, owner.gid) || FOREIGN_IDS.contains(&owner.uid);
        self.is_privileged(c::CAP_DAC_READ_SEARCH, is_other)
            || self.is_privileged(c::CAP_DAC_OVERRIDE, is_other)
    }
}

/// A copy of a caller's groups. One that the mount does not map is `u32::MAX`, and matches nothing.
pub(crate) struct CopiedGroups<'a>(pub(crate) &'a [u32]);

impl Groups for CopiedGroups<'_> {
    #[inline]
    fn contains(&self, gid: u32) -> bool {
        gid != u32::MAX && self.0.contains(&gid)
    }

    #[inline]
    fn count(&self) -> Option<usize> {
        Some(self.0.len())
    }

    #[inline]
    fn nth(&self, index: usize) -> Option<u32> {
        self.0.get(index).copied().filter(|&gid| gid != u32::MAX)
    }
}

impl Groups for Caller<'_> {
    fn contains(&self, gid: u32) -> bool {
        self.is_in_group(gid)
    }

    fn count(&self) -> Option<usize> {
        Some(self.ids(&mut []).1)
    }

    fn nth(&self, index: usize) -> Option<u32> {
        Some(self.group(index)).filter(|&gid| gid != u32::MAX)
    }
}
