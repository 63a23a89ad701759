// SPDX-License-Identifier: GPL-2.0

//! Directories that mount something when they are entered, and keep that mount current.
//!
//! Such a directory's dentry records the key of its target, and the epoch in which that was found.
//! The first walk of a later epoch looks again. If the target is another, it detaches what is
//! mounted there, in every namespace, and files that are open keep the old mount.
//!
//! The VFS attaches a mount after we have returned it, so one for an old target can come late. The
//! walk that attached it passes [`manage`] next, which therefore also looks at the mount itself.
//!
//! Other dentries have none of the flags that make the VFS call these operations.

pub(crate) mod idle;

use self::idle::{must_mount, only_looks, Root};
use super::automounts::Automounts;
use super::busy::{wait_for_change, wake};
use super::compat::ESTALE;
use super::inode::Inode;
use super::instance::Instance;
use super::submount::{Position, Submount};
use super::{c, to_status, zeroed, FileSystem, Operations, Tables};
use core::fmt::Arguments;
use core::ptr;
use core::sync::atomic::Ordering;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// How many late mounts are detached after a target has changed. In a namespace of their own, users
/// can bind what looks like one, and must not be able to detach others' mounts again and again.
const LATE_MOUNTS_MAX: u8 = 64;

/// The flags of a mount point's inode. The VFS lets nothing be made in a dead directory, which
/// keeps it empty for those who reach it by a descriptor.
pub(super) const INODE_FLAGS: u32 = c::S_AUTOMOUNT | c::S_DEAD;

/// Where a filesystem's mount points lead.
pub(crate) trait MountPointOps: FileSystem {
    /// A directory is a mount point from when this attribute is set until it is removed.
    const MOUNT_XATTR: &'static str;

    /// A number that changes whenever any target may have. It must not sleep.
    fn epoch() -> u64;
    /// Those of a superblock, and of every superblock that its mount points lead to.
    fn automounts(data: &Self::Data) -> &Automounts;
    /// The key of what a mount point leads to, or 0 for nothing.
    fn target(point: &Inode<Self>) -> Result<u64>;
    /// The root of what a mount point leads to, if there is one.
    fn root(point: &Inode<Self>) -> Result<Option<Root>>;
    /// Whether the directory has no attribute or ACL but [`Self::MOUNT_XATTR`].
    fn has_only_link(point: &Inode<Self>) -> Result<bool>;
    /// Whether it is a copy of the past. Nothing may be changed by way of its mount points, and to
    /// read it behind one takes the rights of now too.
    fn is_past(data: &Self::Data) -> bool;
    /// Finds what is to be mounted, in the roster of the point's own superblock.
    fn open_target(point: &Inode<Self>) -> Result<KBox<Instance<Self>>>;
    /// Logs why a mount point cannot be entered.
    fn explain(point: &Inode<Self>, reason: Arguments<'_>);
}

impl<T: Operations> Tables<T> {
    pub(super) const DENTRY: &'static c::dentry_operations = &c::dentry_operations {
        d_automount: Some(automount::<T>),
        d_manage: Some(manage::<T>),
        ..zeroed!()
    };
}

impl<T: FileSystem> Inode<T> {
    /// Whether entering it mounts something.
    pub(crate) fn is_mount_point(&self) -> bool {
        // SAFETY: The inode is live. The VFS too reads the field without a lock.
        unsafe { (&raw const (*self.as_raw()).i_flags).read_volatile() & c::S_AUTOMOUNT != 0 }
    }
}

/// Follows the setting or the removal of [`MountPointOps::MOUNT_XATTR`].
///
/// # Safety
///
/// `dentry` is of `inode`, which is locked. If `on`, that is an empty directory with a name.
pub(super) unsafe fn mark<T: FileSystem>(dentry: *mut c::dentry, inode: &Inode<T>, on: bool) {
    if on != inode.is_mount_point() {
        // SAFETY: By the caller's promise. A directory has no other dentry.
        unsafe {
            c::inode_set_flags(inode.as_raw(), if on { INODE_FLAGS } else { 0 }, INODE_FLAGS);
            c::sagafs_set_automount(dentry, on);
            prepare_dentry(dentry, inode);
        }
    }
}

/// Lets [`manage`] see every walk to a dentry, if `inode` is a mount point.
///
/// # Safety
///
/// `dentry` is live, and is or is about to be of `inode`.
pub(super) unsafe fn prepare_dentry<T: FileSystem>(dentry: *mut c::dentry, inode: &Inode<T>) {
    if inode.is_mount_point() {
        // SAFETY: By the caller's promise.
        unsafe { c::sagafs_manage_transit(dentry) };
    }
}

/// A mount point that a walk has come to.
///
/// # Invariants
///
/// `path` holds its references, and its dentry is of `inode`. This task has no inode locked.
struct Point<'a, T: FileSystem> {
    path: &'a c::path,
    inode: &'a Inode<T>,
}

impl<'a, T: Operations> Point<'a, T> {
    /// None if it has just ceased to be a mount point.
    ///
    /// # Safety
    ///
    /// `path` is the argument of a running dentry operation of `T` that may sleep.
    unsafe fn new(path: *const c::path) -> Option<Self> {
        // SAFETY: By the caller's promise. A dentry that is held keeps its inode.
        unsafe {
            let (path, inode) = (&*path, (*(*path).dentry).d_inode);
            if inode.is_null() || !Inode::<T>::from_raw(inode).is_mount_point() {
                return None;
            }
            Some(Self { path, inode: Inode::from_raw(inode) })
        }
    }

    /// Fails if nothing can be mounted here. On this error the VFS walks the path once more.
    fn check_attached(&self) -> Result {
        // SAFETY: By the invariants.
        (!unsafe { is_detached(self.path) }).then_some(()).ok_or(ESTALE)
    }

    /// Whether anything is mounted here, in the walker's namespace.
    fn is_covered(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { Position::new(self.path) }.descend()
    }

    /// Lets a walk pass, with the present target mounted here unless the walk needs none.
    fn admit(&self, is_current: bool) -> Result {
        if self.is_covered() {
            self.check_attached()?;
            if !is_current || self.has_other_mount(self.recorded()) {
                // A mount that works is not given up for want of memory. The next walk tries again.
                let _ = self.check();
            }
        }
        if self.is_covered() || only_looks::<T>() {
            return Ok(());
        }
        self.check_attached()?;
        // The mount is made by a second walk, which comes here too.
        // SAFETY: There are no preconditions.
        let (task, entering) = (unsafe { c::get_current() } as u64, &self.inode.entering);
        if entering.load(Ordering::Relaxed) == task || !must_mount(self.inode)? {
            return Ok(());
        }
        while let Err(other) =
            entering.compare_exchange(0, task, Ordering::SeqCst, Ordering::SeqCst)
        {
            wait_for_change(entering, other)?;
        }
        // SAFETY: By the invariants.
        let entered = to_result(unsafe { c::sagafs_enter(self.path) });
        entering.store(0, Ordering::SeqCst);
        wake(entering);
        entered
    }

    /// The key of the target as last found, or 0.
    fn recorded(&self) -> u64 {
        // SAFETY: The dentry is live.
        unsafe { c::sagafs_recorded_key(self.path.dentry) }
    }

    /// Whether the mount here was made for something else than `key`.
    fn has_other_mount(&self, key: u64) -> bool {
        // SAFETY: By the invariants.
        let mut position = unsafe { Position::new(self.path) };
        position.enter_automount()
            && position.key_beside(self.inode.super_block()).is_some_and(|found| found != key)
    }

    /// Finds and records the target, and detaches the mounts that were made for another.
    fn check(&self) -> Result<u64> {
        // The parent can be busy for long, so it is locked only when there is something to detach.
        if let Some(key) = self.check_with(None)? {
            return Ok(key);
        }
        // SAFETY: The dentry is live, and no inode is locked. The guard undoes both calls.
        let parent = unsafe {
            let parent = c::dget_parent(self.path.dentry);
            c::inode_lock_nested((*parent).d_inode, c::I_MUTEX_PARENT);
            ScopeGuard::new_with_data(parent, |parent| {
                c::inode_unlock((*parent).d_inode);
                c::dput(parent);
            })
        };
        // Only what has ceased to be a mount point can have left its parent.
        self.check_with(Some(*parent))?.ok_or(ESTALE)
    }

    /// None if there is something to detach, and its parent is not the one that is locked.
    fn check_with(&self, locked_parent: Option<*mut c::dentry>) -> Result<Option<u64>> {
        let dentry = self.path.dentry;
        // SAFETY: The inode is live, and only its parent may be locked. The guard unlocks it.
        let _locked = unsafe {
            c::inode_lock(self.inode.as_raw());
            ScopeGuard::new(|| c::inode_unlock(self.inode.as_raw()))
        };
        let late_mounts = &self.inode.late_mounts;
        let (epoch, old, key) = (T::epoch(), self.recorded(), T::target(self.inode)?);
        let (has_changed, allowed) = (old != 0 && old != key, late_mounts.load(Ordering::Relaxed));
        let is_stale = has_changed || (allowed > 0 && self.has_other_mount(key));
        // SAFETY: The dentry is live. Detaching takes it out of the cache, and it can be put back
        // since the parent's lock keeps others from looking its name up. The inode's lock keeps
        // them from mounting on it meanwhile, which would fail, and guards the record.
        unsafe {
            if is_stale && c::d_mountpoint(dentry) {
                if locked_parent != Some((*dentry).d_parent) || c::d_unhashed(dentry) != 0 {
                    return Ok(None);
                }
                c::d_invalidate(dentry);
                c::d_rehash(dentry);
            }
            c::sagafs_record_target(dentry, key, epoch);
        }
        if is_stale {
            late_mounts
                .store(if has_changed { LATE_MOUNTS_MAX } else { allowed - 1 }, Ordering::Relaxed);
        }
        Ok(Some(key))
    }

    /// Null if the target changed meanwhile, on which the VFS asks again.
    fn mount(&self) -> Result<*mut c::vfsmount> {
        self.check_attached()?;
        // SAFETY: By the invariants.
        let submount = unsafe { Submount::new(self.path, self.inode) }?;
        if self.check()? != submount.key {
            return Ok(ptr::null_mut());
        }
        // SAFETY: It was made for this inode.
        Ok(unsafe { submount.hand_over(self.inode) })
    }
}

/// # Safety
///
/// The mount is live, or is protected by RCU.
unsafe fn is_detached(path: &c::path) -> bool {
    // SAFETY: By the caller's promise.
    unsafe { c::sagafs_mount_flags(path.mnt) & c::MNT_UMOUNT != 0 }
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn automount<T: Operations>(path: *mut c::path) -> *mut c::vfsmount {
    // SAFETY: This is the callback's argument.
    let point = unsafe { Point::<T>::new(path) };
    // On `EISDIR` the VFS takes it for an ordinary directory.
    point.ok_or(EISDIR).and_then(|point| point.mount()).unwrap_or_else(Error::to_ptr)
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn manage<T: Operations>(path: *const c::path, under_rcu: bool) -> c_int {
    // SAFETY: The dentry and the mount are held, or are protected by RCU. Nothing else is.
    let is_current =
        unsafe { c::sagafs_recorded_epoch((*path).dentry) == T::epoch() && !is_detached(&*path) };
    if under_rcu {
        return to_status(is_current.then_some(()).ok_or(ECHILD));
    }
    // SAFETY: This is the callback's argument.
    to_status(unsafe { Point::<T>::new(path) }.map_or(Ok(()), |point| point.admit(is_current)))
}
