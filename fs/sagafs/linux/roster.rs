// SPDX-License-Identifier: GPL-2.0

//! The superblocks that share a device, so that one of them can reach the others.
//!
//! The list holds no references. A superblock leaves it with `s_umount` held for writing, so
//! either that lock or the list's own keeps a member alive. `s_umount` is only ever tried: a freeze
//! holds it while it waits for writers, such as our callers.

use super::super_block::SuperBlock;
use super::{c, host, FileSystem};
use core::marker::PhantomData;
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::{new_mutex, Arc, Mutex};

/// How long to let a remount, a freeze or an unmount go on before looking again.
const BUSY_WAIT_MS: u64 = 10;

/// Flipped in the key of a clone's second superblock, which is the one behind mount points.
pub(super) const ENTERED_PAST: u64 = 1 << 63;

/// Superblocks by their keys.
///
/// # Invariants
///
/// Each member is a `SuperBlock<T>` for which `put_super` has not finished.
#[pin_data]
pub(crate) struct Roster<T> {
    #[pin]
    members: Mutex<RBTree<u64, Member>>,
    _filesystem: PhantomData<fn(T)>,
}

struct Member(*mut c::super_block);

// SAFETY: Any thread may use a superblock.
unsafe impl Send for Member {}

/// A superblock whose `s_umount` this thread holds for reading.
struct Held<'a, T: FileSystem>(&'a SuperBlock<T>);

impl<T: FileSystem> Held<'_, T> {
    fn write_back(&self) {
        if !self.0.read_only() {
            // SAFETY: The superblock is live, and `s_umount` is held.
            unsafe { c::sync_inodes_sb(self.0.as_raw()) };
        }
    }
}

impl<T: FileSystem> Drop for Held<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This thread holds the lock. A superblock is freed after an RCU grace period,
        // which cannot end during the call.
        unsafe { c::up_read(&raw mut (*self.0.as_raw()).s_umount) };
    }
}

impl<T: FileSystem> Roster<T> {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let roster = pin_init!(Self {
            members <- new_mutex!(RBTree::new()),
            _filesystem: PhantomData,
        });
        Arc::pin_init(roster, GFP_KERNEL)
    }

    /// # Safety
    ///
    /// `put_super` will be called for `sb`, and will pass `key` to [`Self::leave`].
    pub(super) unsafe fn join(&self, key: u64, sb: &SuperBlock<T>) -> Result {
        let member = RBTreeNode::new(key, Member(sb.as_raw()), GFP_KERNEL)?;
        self.members.lock().insert(member);
        Ok(())
    }

    pub(super) fn leave(&self, key: u64) {
        self.members.lock().remove(&key);
    }

    /// Calls `visit` with the state of each superblock that mounts of `key` have, and says whether
    /// there is any. Visits run one at a time.
    pub(crate) fn visit(&self, key: u64, visit: impl Fn(&T::Data)) -> bool {
        let members = self.members.lock();
        let found = [key, key ^ ENTERED_PAST].map(|seat| members.get(&seat));
        for member in found.iter().flatten() {
            // SAFETY: A member is live while the list is locked.
            visit(unsafe { SuperBlock::<T>::from_raw(member.0) }.data());
        }
        found.iter().any(Option::is_some)
    }

    /// Calls `visit` with each member. It may be on its way out, and has none of its locks held.
    pub(crate) fn for_each(&self, visit: impl Fn(&SuperBlock<T>)) {
        for member in self.members.lock().values() {
            // SAFETY: A member is live while the list is locked.
            visit(unsafe { SuperBlock::from_raw(member.0) });
        }
    }

    /// The first member from `key` on: its key, and itself unless it is busy.
    fn try_hold_from(&self, key: u64) -> Option<(u64, Option<Held<'_, T>>)> {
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

    /// Writes back the dirty data of the members in `keys` and waits for it, but for those that are
    /// being remounted, frozen or unmounted. The caller must hold no folio locked or under
    /// writeback.
    pub(crate) fn try_write_back(&self, keys: core::ops::RangeInclusive<u64>) {
        let mut next = Some(*keys.start());
        while let Some((key, held)) = next.and_then(|key| self.try_hold_from(key)) {
            if !keys.contains(&key) {
                break;
            }
            held.inspect(Held::write_back);
            next = key.checked_add(1);
        }
    }

    /// Writes back the dirty data and inodes of the member `key`, if there is one, and waits for
    /// that. It fails with `EIO` if any is lost, and with `EINTR` if the caller is being killed.
    /// The caller may hold freeze protection for a system call, but no other lock.
    pub(crate) fn write_back(&self, key: u64) -> Result {
        while let Some((_, held)) = self.try_hold_from(key).filter(|found| found.0 == key) {
            if let Some(held) = held {
                let lost = held.0.losses();
                held.write_back();
                return (held.0.losses() == lost).then_some(()).ok_or(EIO);
            }
            super::check_alive()?;
            host::sleep_ms(BUSY_WAIT_MS);
        }
        Ok(())
    }
}
