// SPDX-License-Identifier: GPL-2.0

//! An inode: its life from allocation to the end of an RCU grace period, and its fields.

use super::compat::EFSCORRUPTED;
use super::rcu::{Prepared, RcuCell};
use super::super_block::SuperBlock;
use super::{c, mount_point, registration, FileSystem, Operations, Tables};
use crate::core::format::{DeviceNumber, FileType, Status, Timestamp, VnodeId};
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicU8, Ordering};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::aref::{ARef, AlwaysRefCounted};
use kernel::types::Opaque;

/// Where the file type sits in a mode.
pub(super) const TYPE_SHIFT: u32 = 12;

/// The times that change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Times {
    pub(crate) atime: Timestamp,
    pub(crate) mtime: Timestamp,
    pub(crate) ctime: Timestamp,
}

/// An inode of `T`.
///
/// Its attributes are plain fields that the VFS reads without a lock. They are changed only in
/// callbacks where the VFS holds the locks that order writers.
///
/// # Invariants
///
/// `raw` is an inode of a [`SuperBlock<T>`], and comes first. `writeback_lock` is initialised.
#[repr(C)]
pub(crate) struct Inode<T: FileSystem> {
    raw: Opaque<c::inode>,
    /// A symbolic link's target, from kmalloc, or null. A path walk may read it under RCU.
    pub(super) target: AtomicPtr<u8>,
    /// Shared by the passes of writeback, and held alone while the size is set.
    pub(super) writeback_lock: Opaque<c::rw_semaphore>,
    /// The object ACL. A path walk may read it under RCU.
    pub(super) acl: RcuCell<T::Acl>,
    /// The rights to its entries that the task which has the directory locked was found to have.
    pub(super) noted_rights: AtomicU32,
    /// The task that has the directory locked is trying a move, which is to be checked and not made.
    pub(super) rehearsing: AtomicBool,
    /// The bits of its `FileFlags`, of which the VFS has a place for only some.
    pub(super) flags: AtomicU8,
    /// How many mounts that came to this mount point after its target had changed may yet be
    /// detached. The inode's lock guards it.
    pub(super) late_mounts: AtomicU8,
    /// The address of the task that is mounting on this mount point for a walk that ends there, or 0.
    pub(super) entering: AtomicU64,
    data: T::InodeData,
}

// SAFETY: An inode lives while `i_count` counts a reference to it.
unsafe impl<T: FileSystem> AlwaysRefCounted for Inode<T> {
    fn inc_ref(&self) {
        // SAFETY: The inode is live.
        unsafe { c::ihold(self.as_raw()) };
    }

    unsafe fn dec_ref(inode: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { c::iput(inode.as_ptr().cast()) };
    }
}

impl<T: FileSystem> Inode<T> {
    /// # Safety
    ///
    /// `raw` is an inode of a [`SuperBlock<T>`], and is not destroyed during `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::inode) -> &'a Self {
        // SAFETY: `allocate` made it as the first field of a `Self`.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut c::inode {
        self.raw.get()
    }

    pub(super) fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The inode is live, and the field is set before it is shared.
        unsafe { (*self.as_raw()).i_mapping }
    }

    /// The filesystem's own state.
    pub(crate) fn data(&self) -> &T::InodeData {
        &self.data
    }

    /// The superblock.
    pub(crate) fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: A superblock outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// The inode number.
    pub(crate) fn id(&self) -> VnodeId {
        // SAFETY: The inode is live, and the field never changes.
        VnodeId(unsafe { (*self.as_raw()).i_ino })
    }

    /// What tells it from others that have had its number.
    pub(crate) fn uniquifier(&self) -> u32 {
        // SAFETY: The inode is live, and the field never changes.
        unsafe { (*self.as_raw()).i_generation }
    }

    pub(super) fn mode(&self) -> u16 {
        // SAFETY: The inode is live. The VFS too reads the field without a lock.
        unsafe { (&raw const (*self.as_raw()).i_mode).read_volatile() }
    }

    /// Whether it is of the given type.
    pub(crate) fn is(&self, file_type: FileType) -> bool {
        self.mode() >> TYPE_SHIFT == file_type as u16
    }

    /// The size, with data that is not yet written back.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The inode is live.
        unsafe { c::i_size_read(self.as_raw()) as u64 }
    }

    /// The number of links.
    pub(crate) fn links(&self) -> u32 {
        // SAFETY: The inode is live.
        unsafe { c::sagafs_inode_links(self.as_raw()) }
    }

    /// Sets the number of links.
    pub(crate) fn set_links(&self, links: u32) {
        // SAFETY: The inode is live.
        unsafe { c::set_nlink(self.as_raw(), links) };
    }

    /// The time to stamp it with. It is never before one that the VFS has given to another file,
    /// and is after a ctime of this one that anybody has seen.
    pub(crate) fn now(&self) -> Timestamp {
        let raw = self.as_raw();
        // SAFETY: The inode is live.
        let now = unsafe {
            match c::sagafs_needs_fine_stamp(raw) {
                // Nothing else that is exported keeps later stamps from being before this one.
                true => c::inode_set_ctime_current(raw),
                false => c::current_time(raw),
            }
        };
        now.into()
    }

    /// The times. If they are being changed, the changer marks the inode dirty afterwards.
    pub(crate) fn times(&self) -> Times {
        let raw = self.as_raw();
        // SAFETY: The inode is live.
        unsafe {
            Times {
                atime: c::inode_get_atime(raw).into(),
                mtime: c::inode_get_mtime(raw).into(),
                ctime: c::inode_get_ctime(raw).into(),
            }
        }
    }

    /// Sets the times that are given, without making the inode dirty.
    pub(crate) fn set_times(
        &self,
        atime: Option<Timestamp>,
        mtime: Option<Timestamp>,
        ctime: Option<Timestamp>,
    ) {
        let raw = self.as_raw();
        // SAFETY: The inode is live.
        unsafe {
            atime.map(|time| c::inode_set_atime_to_ts(raw, time.into()));
            mtime.map(|time| c::inode_set_mtime_to_ts(raw, time.into()));
            ctime.map(|time| c::inode_set_ctime_to_ts(raw, time.into()));
        }
    }

    /// Changes `i_version`, if anybody has seen its present value.
    pub(crate) fn count_change(&self) {
        // SAFETY: The inode is live.
        unsafe { c::inode_maybe_inc_iversion(self.as_raw(), false) };
    }

    /// Asks for a call of `write_inode`.
    pub(crate) fn mark_dirty(&self) {
        // SAFETY: The inode is live.
        unsafe { c::mark_inode_dirty_sync(self.as_raw()) };
    }

    /// Writes back the dirty folios that overlap `bytes`, and waits for them.
    pub(crate) fn write_back(&self, bytes: Range<u64>) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let [first, last] =
            [bytes.start, bytes.end - 1].map(|byte| byte.min(i64::MAX as u64) as i64);
        // SAFETY: The inode is live.
        to_result(unsafe { c::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Starts to write back the dirty folios. [`Self::write_back`] reports any failure.
    pub(crate) fn start_write_back(&self) {
        // SAFETY: The inode is live.
        unsafe { c::filemap_fdatawrite(self.mapping()) };
    }

    /// Whether it, or a file that it holds, may have lost a write during this mount. The VFS
    /// reports an error once, and forgets it with the inode.
    pub(crate) fn may_have_lost_data(&self) -> bool {
        let newest = self.super_block().instance().newest_damaged.load(Ordering::SeqCst);
        // A directory can hold files that are older than it.
        self.id().0 <= newest || (newest != 0 && self.is(FileType::Directory))
    }

    /// Makes the next fsync of each open file, and the next syncfs, fail with `error`.
    pub(crate) fn report_lost_write(&self, error: Error) {
        self.super_block().instance().newest_damaged.fetch_max(self.id().0, Ordering::SeqCst);
        self.super_block().count_loss();
        self.report_failed_sync(error);
    }

    /// Likewise, when what was to be written is still in memory.
    pub(crate) fn report_failed_sync(&self, error: Error) {
        // SAFETY: The inode is live.
        unsafe { c::mapping_set_error(self.mapping(), error.to_errno()) };
    }
}

/// The result of looking an inode up by its number.
pub(crate) enum Found<T: FileSystem> {
    /// It was in memory.
    Cached(ARef<Inode<T>>),
    /// It must be loaded.
    New(NewInode<T>),
}

impl<T: Operations> SuperBlock<T> {
    /// Finds the inode with the given number, or makes one to load.
    pub(crate) fn find(&self, id: VnodeId) -> Result<Found<T>> {
        // SAFETY: The superblock is live.
        let raw = NonNull::new(unsafe { c::iget_locked(self.as_raw(), id.0) }).ok_or(ENOMEM)?;
        // SAFETY: The call gave us a reference to an inode of this superblock.
        Ok(unsafe {
            if c::sagafs_inode_is_new(raw.as_ptr()) {
                Found::New(NewInode(raw.cast()))
            } else {
                Found::Cached(ARef::from_raw(raw.cast()))
            }
        })
    }
}

/// An inode that others wait for until it is loaded. Dropping it fails it.
///
/// # Invariants
///
/// It owns the only usable reference to an inode in the state `I_NEW`.
pub(crate) struct NewInode<T: FileSystem>(pub(super) NonNull<Inode<T>>);

impl<T: Operations> NewInode<T> {
    /// The filesystem's own state.
    pub(crate) fn data(&self) -> &T::InodeData {
        // SAFETY: The reference keeps the inode live.
        unsafe { self.0.as_ref() }.data()
    }

    /// Gives it its object ACL.
    pub(crate) fn set_acl(&self, acl: Prepared<T::Acl>) {
        // SAFETY: The reference keeps the inode live.
        unsafe { self.0.as_ref() }.acl.set(Some(acl));
    }

    /// Says that it has no ACL of any kind, so that the VFS need never ask.
    pub(crate) fn set_no_acls(&self) {
        // SAFETY: Nothing else uses the inode until it is unlocked.
        unsafe { c::cache_no_acl(self.0.as_ref().as_raw()) };
    }

    /// Makes the directory that it is to be a mount point.
    pub(crate) fn make_mount_point(&self) {
        // SAFETY: Nothing else uses the inode until it is unlocked.
        unsafe { (*self.0.as_ref().as_raw()).i_flags |= mount_point::INODE_FLAGS };
    }

    /// Fills the inode in and lets others use it. It refuses what the VFS cannot hold.
    pub(crate) fn load(self, status: &Status) -> Result<ARef<Inode<T>>> {
        let size = i64::try_from(status.size).map_err(|_| EFSCORRUPTED)?;
        let device = to_dev_t(status.device).ok_or(EFSCORRUPTED)?;
        let mode = ((status.file_type as u16) << TYPE_SHIFT) | (status.permissions & c::S_IALLUGO);
        // SAFETY: The reference passes from `self`, which is not dropped.
        let inode = unsafe { ARef::from_raw(ManuallyDrop::new(self).0) };
        inode.set_links(status.links);
        inode.set_flags(status.flags);
        inode.set_times(Some(status.atime), Some(status.mtime), Some(status.ctime));
        let raw = inode.as_raw();
        let (regular, namespace) = match inode.super_block().is_past() {
            true => (Tables::<T>::PAST_REGULAR, Tables::<T>::PAST_NAMESPACE),
            false => (Tables::<T>::REGULAR, Tables::<T>::NAMESPACE),
        };
        // SAFETY: Nothing else uses the inode until it is unlocked. The tables are static.
        unsafe {
            (*raw).i_mode = mode;
            (*raw).i_size = size;
            (*raw).i_generation = status.uniquifier;
            c::inode_set_iversion_queried(raw, status.fileset_version);
            c::i_uid_write(raw, status.uid);
            c::i_gid_write(raw, status.gid);
            (*raw).i_op = Tables::<T>::INODE;
            match status.file_type {
                FileType::Regular => {
                    (*raw).i_op = regular;
                    c::sagafs_set_file_operations(raw, Tables::<T>::FILE);
                    (*inode.mapping()).a_ops = Tables::<T>::PAGE_CACHE;
                    c::mapping_set_large_folios(inode.mapping());
                }
                FileType::Directory => {
                    (*raw).i_op = namespace;
                    c::sagafs_set_file_operations(raw, Tables::<T>::LISTING);
                }
                FileType::Symlink => (*raw).i_op = Tables::<T>::SYMLINK,
                _ => c::init_special_inode(raw, mode, device),
            }
            c::unlock_new_inode(raw);
        }
        Ok(inode)
    }
}

impl<T: FileSystem> Drop for NewInode<T> {
    fn drop(&mut self) {
        // SAFETY: The inode is new. The call marks it bad, wakes waiters and takes the reference.
        unsafe { c::iget_failed(self.0.as_ptr().cast()) };
    }
}

const MINOR_MASK: u32 = (1 << c::MINORBITS) - 1;

fn to_dev_t(DeviceNumber { major, minor }: DeviceNumber) -> Option<c::dev_t> {
    (major <= u32::MAX >> c::MINORBITS && minor <= MINOR_MASK)
        .then_some((major << c::MINORBITS) | minor)
}

pub(super) fn from_dev_t(device: c::dev_t) -> DeviceNumber {
    DeviceNumber { major: device >> c::MINORBITS, minor: device & MINOR_MASK }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn allocate<T: Operations>(sb: *mut c::super_block) -> *mut c::inode {
    // SAFETY: The cache holds objects of this type, with only the C inode constructed. The state
    // stays in place until `destroy` drops it.
    unsafe {
        let inode = c::sagafs_alloc_inode(sb, registration::inode_cache()).cast::<Inode<T>>();
        if !inode.is_null() {
            (&raw mut (*inode).target).write(AtomicPtr::new(ptr::null_mut()));
            (&raw mut (*inode).acl).write(RcuCell::new());
            (&raw mut (*inode).noted_rights).write(AtomicU32::new(0));
            (&raw mut (*inode).rehearsing).write(AtomicBool::new(false));
            (&raw mut (*inode).flags).write(AtomicU8::new(0));
            (&raw mut (*inode).late_mounts).write(AtomicU8::new(0));
            (&raw mut (*inode).entering).write(AtomicU64::new(0));
            c::sagafs_init_writeback_lock((&raw mut (*inode).writeback_lock).cast());
            super::compat::init_in_place(&raw mut (*inode).data, T::inode_data());
        }
        inode.cast()
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn destroy<T: Operations>(raw: *mut c::inode) {
    // SAFETY: This runs once, when only path walks under RCU can see the inode, and they do not
    // touch the state.
    unsafe { (&raw mut (*raw.cast::<Inode<T>>()).data).drop_in_place() };
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn free<T: Operations>(raw: *mut c::inode) {
    // SAFETY: A grace period has passed, so nothing can see the inode, its target or its ACL.
    unsafe {
        (&raw mut (*raw.cast::<Inode<T>>()).acl).drop_in_place();
        c::kfree((*(*raw.cast::<Inode<T>>()).target.as_ptr()).cast());
        c::kmem_cache_free(registration::inode_cache(), raw.cast());
    }
}
