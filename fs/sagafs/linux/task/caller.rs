// SPDX-License-Identifier: GPL-2.0

//! The task that asks for something, with its ids as they are stored. Nothing here sleeps.

use crate::linux::c;
use crate::linux::fs::Inode;
use crate::linux::mount::Idmap;
use kernel::error::to_result;
use kernel::prelude::*;

/// The calling task, as seen from one inode through one mount. An id that the mount does not map
/// is `u32::MAX`.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub(crate) idmap: &'a Idmap,
    pub(crate) inode: &'a Inode,
}

impl Caller<'_> {
    // SAFETY: The idmap and the inode are live, and the shim checks the index of a group.
    methods! {
        unsafe |self|
        fn uid() -> u32 = c::sagafs_stored_fsuid(self.idmap.as_raw(), self.inode.as_raw());
        /// The group at `index`. The fsgid is the first.
        fn group(index: usize) -> u32 =
            c::sagafs_stored_group(self.idmap.as_raw(), self.inode.as_raw(), index);
        fn is_in_group(gid: u32) -> bool =
            c::sagafs_is_in_stored_group(self.idmap.as_raw(), self.inode.as_raw(), gid);
        /// Whether the caller has `capability` in a user namespace that maps the inode's owner.
        fn is_capable(capability: c_int) -> bool =
            c::capable_wrt_inode_uidgid(self.idmap.as_raw(), self.inode.as_raw(), capability);
        /// Whether the VFS takes the caller for the owner, or for one who may act as the owner.
        fn passes_for_owner() -> bool =
            c::inode_owner_or_capable(self.idmap.as_raw(), self.inode.as_raw());
        /// The check of the mode alone, for a mask of `MAY_*`, as a status.
        fn check_mode(mask: c_int) -> c_int =
            c::generic_permission(self.idmap.as_raw(), self.inode.as_raw(), mask);
        /// All the checks of the VFS, the filesystem and the security modules. This one may sleep.
        fn check(mask: c_int) -> Result =
            to_result(c::inode_permission(self.idmap.as_raw(), self.inode.as_raw(), mask));
    }

    /// Passes the payload of the caller's key for `uid`, if any, to `look`, which must not sleep.
    pub(crate) fn with_key<R>(uid: u32, look: impl FnOnce(&[u8]) -> R) -> Option<R> {
        #[cfg(CONFIG_KEYS)]
        return super::keys::with_payload(uid, look);
        #[cfg(not(CONFIG_KEYS))]
        None.map(|_: u32| look(&uid.to_ne_bytes()))
    }

    /// The caller's uid, and the number of its groups, which are copied if they fit in `room`.
    #[inline]
    pub(crate) fn ids(&self, room: &mut [u32]) -> (u32, usize) {
        let (idmap, inode, mut uid) = (self.idmap.as_raw(), self.inode.as_raw(), u32::MAX);
        // SAFETY: Both are live. The shim writes no more ids than it is told there is room for.
        let count = unsafe {
            c::sagafs_copy_stored_ids(idmap, inode, &mut uid, room.as_mut_ptr(), room.len())
        };
        (uid, count)
    }

    /// The mode bits that the caller's new files do not get.
    pub(crate) fn umask(&self) -> u16 {
        // SAFETY: A task that makes a file has a umask.
        unsafe { c::current_umask() as u16 }
    }

    /// Whether the inode may stay setgid when the caller changes the mode.
    pub(crate) fn may_keep_setgid(&self) -> bool {
        let (idmap, inode) = (self.idmap.as_raw(), self.inode.as_raw());
        // SAFETY: Both are live.
        unsafe { c::in_group_or_capable(idmap, inode, c::i_gid_into_vfsgid(idmap, inode)) }
    }
}
