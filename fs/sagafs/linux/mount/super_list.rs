// SPDX-License-Identifier: GPL-2.0

//! The superblocks that share a device, so that one of them can reach the others.
//!
//! The list holds no references. A superblock leaves it with `s_umount` held for writing, so
//! either that lock or the list's own keeps a member alive. `s_umount` is only ever tried: a freeze
//! holds it while it waits for writers, such as our callers.

use super::SuperBlock;
use crate::linux::c;
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::{new_mutex, Arc, Mutex};

/// Superblocks by their keys.
///
/// # Invariants
///
/// Each member is a `SuperBlock` for which `put_super` has not finished.
#[pin_data]
pub(crate) struct SuperList {
    #[pin]
    members: Mutex<RBTree<u64, Member>>,
}

struct Member(*mut c::super_block);

// SAFETY: Any thread may use a superblock.
unsafe impl Send for Member {}

/// A superblock whose `s_umount` this thread holds for reading.
pub(crate) struct Held<'a>(&'a SuperBlock);

impl Held<'_> {
    pub(crate) fn super_block(&self) -> &SuperBlock {
        self.0
    }

    /// Writes back the superblock's dirty data and inodes, and waits for that.
    pub(crate) fn write_back(&self) {
        if !self.0.read_only() {
            // SAFETY: The superblock is live, and `s_umount` is held.
            unsafe { c::sync_inodes_sb(self.0.as_raw()) };
        }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: This thread holds the lock. A superblock is freed after an RCU grace period,
        // which cannot end during the call.
        unsafe { c::up_read(&raw mut (*self.0.as_raw()).s_umount) };
    }
}

impl SuperList {
    pub(crate) fn new() -> Result<Arc<Self>> {
        Arc::pin_init(pin_init!(Self { members <- new_mutex!(RBTree::new()) }), GFP_KERNEL)
    }

    /// # Safety
    ///
    /// `put_super` will be called for `sb`, and will pass `key` to [`Self::remove`].
    pub(super) unsafe fn insert(&self, key: u64, sb: &SuperBlock) -> Result {
        let member = RBTreeNode::new(key, Member(sb.as_raw()), GFP_KERNEL)?;
        self.members.lock().insert(member);
        Ok(())
    }

    pub(super) fn remove(&self, key: u64) {
        self.members.lock().remove(&key);
    }

    /// Calls `visit` with the member `key`, or without one with each, and says whether there is any.
    /// A member may be on its way out, and has none of its locks held. Visits run one at a time.
    pub(crate) fn visit(&self, key: Option<u64>, visit: impl Fn(&SuperBlock)) -> bool {
        let members = self.members.lock();
        // SAFETY: A member is live while the list is locked.
        let visit = |member: &Member| visit(unsafe { SuperBlock::from_raw(member.0) });
        match key {
            Some(key) => members.get(&key).map(visit).is_some(),
            None => members.values().map(visit).count() > 0,
        }
    }

    /// The first member from `key` on: its key, and itself unless it is being remounted, frozen or
    /// unmounted.
    pub(crate) fn try_hold_from(&self, key: u64) -> Option<(u64, Option<Held<'_>>)> {
        let members = self.members.lock();
        let cursor = members.cursor_lower_bound(&key)?;
        let (&key, &Member(raw)) = cursor.current();
        // SAFETY: A member is live while the list is locked, and then while `s_umount` is held.
        let held = unsafe {
            (c::down_read_trylock(&raw mut (*raw).s_umount) != 0)
                .then(|| Held(SuperBlock::from_raw(raw)))
        };
        Some((key, held))
    }
}
