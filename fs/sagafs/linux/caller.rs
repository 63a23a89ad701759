// SPDX-License-Identifier: GPL-2.0

//! The task that asks for something, with its ids as the filesystem stores them. Nothing here sleeps.

use super::inode::Inode;
use super::{c, FileSystem};
use crate::core::acl::{Groups, Identity, FOREIGN_IDS, IDENTITY_UIDS};
use crate::core::Owner;
use core::marker::PhantomData;

/// What a capability lets its holder pass over.
#[derive(Clone, Copy)]
pub(super) enum Privilege {
    Reading,
    Rights,
    Ownership,
    Giving,
}

/// The calling task's fsuid, before any mapping.
pub(super) fn kernel_uid() -> u32 {
    // SAFETY: There are no preconditions.
    unsafe { c::sagafs_current_fsuid() }
}

/// The calling task, as seen from one inode through one mount.
///
/// # Invariants
///
/// `idmap` is that of the mount, and it and `inode` stay allocated during `'a`. It is used only by
/// the task that made it, whose credentials stay as they are.
pub(crate) struct Caller<'a> {
    idmap: *mut c::mnt_idmap,
    inode: *mut c::inode,
    _during: PhantomData<&'a ()>,
}

impl<'a> Caller<'a> {
    /// # Safety
    ///
    /// `idmap` is an argument of the running callback, which the result does not outlive.
    pub(super) unsafe fn new<T: FileSystem>(idmap: *mut c::mnt_idmap, inode: &'a Inode<T>) -> Self {
        Self { idmap, inode: inode.as_raw(), _during: PhantomData }
    }

    /// Whether it has no rights but those of the identity in its key.
    pub(crate) fn needs_key(&self) -> bool {
        IDENTITY_UIDS.contains(&kernel_uid())
    }

    /// Passes the identity in its key, if it has one, to `look`, which must not sleep.
    pub(crate) fn with_identity<R>(&self, look: impl FnOnce(&Identity<'_>) -> R) -> Option<R> {
        #[cfg(CONFIG_KEYS)]
        return super::keys::with_identity(kernel_uid(), look);
        #[cfg(not(CONFIG_KEYS))]
        None.map(look)
    }

    /// Its uid, or `u32::MAX` if the mount has none for it.
    pub(crate) fn uid(&self) -> u32 {
        // SAFETY: By the invariants.
        unsafe { c::sagafs_stored_fsuid(self.idmap, self.inode) }
    }

    /// Its uid, and its groups if they fit in `room`. One call into C fetches them all.
    #[inline]
    pub(crate) fn ids<'r>(&self, room: &'r mut [u32]) -> (u32, Option<CopiedGroups<'r>>) {
        let (mut uid, groups) = (u32::MAX, room.as_mut_ptr());
        // SAFETY: By the invariants. The shim writes no more ids than it is told there is room for.
        let count = unsafe {
            c::sagafs_copy_stored_ids(self.idmap, self.inode, &mut uid, groups, room.len())
        };
        (uid, room.get(..count).map(CopiedGroups))
    }

    /// The bits that it keeps from what it creates.
    pub(crate) fn umask(&self) -> u16 {
        // SAFETY: A task that makes a file has a umask.
        unsafe { c::current_umask() as u16 }
    }

    /// The inode's owner and permissions, as they are stored.
    pub(crate) fn object(&self) -> Owner {
        // SAFETY: By the invariants.
        unsafe { stored_owner(self.inode) }
    }

    /// Whether a capability covers the inode. None does for one who needs a key. No user namespace
    /// can stand for a foreign owner, whichever ids it maps.
    pub(super) fn is_privileged(&self, privilege: Privilege, over_foreign_owner: bool) -> bool {
        let capability = match privilege {
            Privilege::Reading => c::CAP_DAC_READ_SEARCH,
            Privilege::Rights => c::CAP_DAC_OVERRIDE,
            Privilege::Ownership => c::CAP_FOWNER,
            Privilege::Giving => c::CAP_CHOWN,
        };
        // SAFETY: By the invariants.
        let has_it = || unsafe {
            c::capable_wrt_inode_uidgid(self.idmap, self.inode, capability)
                && (!over_foreign_owner || c::capable(capability))
        };
        !self.needs_key() && has_it()
    }

    /// Whether a capability lets it read and search what `owner` has. For any but the inode's own
    /// local owner, that takes one of the initial user namespace.
    pub(crate) fn may_read_all_of(&self, owner: Owner) -> bool {
        let own = self.object();
        let is_other =
            (own.uid, own.gid) != (owner.uid, owner.gid) || FOREIGN_IDS.contains(&owner.uid);
        [Privilege::Reading, Privilege::Rights]
            .into_iter()
            .any(|it| self.is_privileged(it, is_other))
    }

    /// Whether the kernel acts for it under someone else's credentials, as overlayfs does.
    pub(super) fn is_disguised(&self) -> bool {
        // SAFETY: There are no preconditions.
        unsafe { c::sagafs_has_borrowed_credentials() }
    }

    /// Whether the VFS takes it for the owner, or for one who may act as the owner.
    pub(super) fn passes_for_owner(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { c::inode_owner_or_capable(self.idmap, self.inode) }
    }

    /// Whether the inode may stay setgid when it changes the mode.
    pub(super) fn may_keep_setgid(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe {
            c::in_group_or_capable(
                self.idmap,
                self.inode,
                c::i_gid_into_vfsgid(self.idmap, self.inode),
            )
        }
    }
}

/// A copy of a caller's groups. One that the mount does not map is `u32::MAX`, and matches nothing.
pub(crate) struct CopiedGroups<'a>(&'a [u32]);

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
        // SAFETY: By the invariants.
        unsafe { c::sagafs_is_in_stored_group(self.idmap, self.inode, gid) }
    }

    fn count(&self) -> Option<usize> {
        // SAFETY: There are no preconditions.
        Some(unsafe { c::sagafs_count_groups() })
    }

    fn nth(&self, index: usize) -> Option<u32> {
        // SAFETY: By the invariants. The shim checks the index.
        Some(unsafe { c::sagafs_stored_group(self.idmap, self.inode, index) })
            .filter(|&gid| gid != u32::MAX)
    }
}

/// # Safety
///
/// `inode` is not freed.
pub(super) unsafe fn stored_owner(inode: *mut c::inode) -> Owner {
    // SAFETY: By the caller's promise. The VFS too reads these fields without a lock.
    unsafe {
        let permissions = (&raw const (*inode).i_mode).read_volatile() & c::S_IALLUGO;
        let mut owner = Owner { uid: 0, gid: 0, permissions };
        c::sagafs_stored_owner(inode, &mut owner.uid, &mut owner.gid);
        owner
    }
}
