// SPDX-License-Identifier: GPL-2.0

//! An inode: its life from allocation to the end of an RCU grace period, and its fields.

use super::{file, inode_ops, listing, namespace};
use crate::linux::compat::{init_in_place, EFSCORRUPTED};
use crate::linux::mount::{inode_cache, SuperBlock};
use crate::linux::ops::Timestamp;
use crate::linux::{c, offset, ops, require};
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::{self, NonNull};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::atomic::Atomic;
use kernel::types::{Opaque, ScopeGuard};

/// Where the file type sits in a mode.
pub(crate) const TYPE_SHIFT: u32 = 12;
const MINOR_MASK: u32 = (1 << c::MINORBITS) - 1;

/// An inode's attributes are plain fields that the VFS reads without a lock. They change only in
/// callbacks where the VFS holds the locks that order writers.
///
/// # Invariants
///
/// It is from `allocate`, and is not freed. A path walk under RCU may have no reference to it.
#[repr(C)]
pub(crate) struct Inode {
    raw: Opaque<c::inode>,
    /// A symbolic link's target, from kmalloc, or null.
    pub(super) target: Atomic<*mut u8>,
    /// Shared by the passes of writeback, and held exclusively while the size is set.
    pub(in crate::linux) writeback_lock: Opaque<c::rw_semaphore>,
    data: ops::InodeData,
}

wraps!(Inode, c::inode);
counted!(Inode, c::ihold, c::iput);

/// An inode whose `i_rwsem` this task holds exclusively.
#[repr(transparent)]
pub(crate) struct Locked(Inode);

wraps!(Locked, c::inode);
ops::deref!(Locked, 0 => Inode);

impl Inode {
    // SAFETY: The inode is live. The fields that are read never change, or the VFS too reads them
    // unlocked. Those that are set are set under the locks that order writers, as the type says.
    // A superblock outlives its inodes, and the walks that can see them.
    methods! {
        unsafe |self|
        fn number() -> u64 = (*self.as_raw()).i_ino;
        fn super_block() -> &SuperBlock = SuperBlock::from_raw((*self.as_raw()).i_sb);
        fn mapping() -> *mut c::address_space = (*self.as_raw()).i_mapping;
        /// Tells the inode from others that have had its number. DFS calls this the uniquifier.
        fn generation() -> u32 = (*self.as_raw()).i_generation;
        fn mode() -> u16 = (&raw const (*self.as_raw()).i_mode).read_volatile();
        /// Runs after a change to an ACL, or to the mode under one.
        fn forget_posix_acls() = c::forget_all_cached_acls(self.as_raw());
        /// Whether one of the VFS's flags `S_*` is set.
        fn has_flag(flag: u32) -> bool =
            (&raw const (*self.as_raw()).i_flags).read_volatile() & flag != 0;
        /// Replaces those of the VFS's flags that are in `mask`.
        fn set_vfs_flags(flags: u32, mask: u32) =
            c::inode_set_flags(self.as_raw(), flags & mask, mask);
        /// The size, with data that is not yet written back.
        fn size() -> u64 = c::i_size_read(self.as_raw()) as u64;
        fn links() -> u32 = c::sagafs_inode_links(self.as_raw());
        fn set_links(links: u32) = c::set_nlink(self.as_raw(), links);
        /// Changes `i_version`, if its current value has been queried.
        fn count_change() = { c::inode_maybe_inc_iversion(self.as_raw(), false); };
        /// Asks for a call of `write_inode`.
        fn mark_dirty() = c::mark_inode_dirty_sync(self.as_raw());
        /// Starts to write back the dirty folios. [`Self::write_back`] reports any failure.
        fn start_write_back() = { c::filemap_fdatawrite(self.mapping()); };
        /// Starts to write back `bytes`, which is not empty, as the flusher would.
        fn start_background_write(bytes: Range<u64>) =
            { c::filemap_flush_range(self.mapping(), offset(bytes.start), offset(bytes.end) - 1); };
        fn wait_for_direct_io() = c::inode_dio_wait(self.as_raw());
        /// Makes the next fsync of each open file, and the next syncfs, fail with `error`.
        fn report_failed_sync(error: Error) =
            c::mapping_set_error(self.mapping(), error.to_errno());
        /// Whether the calling task holds `i_rwsem` exclusively.
        fn is_locked_here() -> bool = c::sagafs_holds_lock(self.as_raw());
    }

    /// The filesystem's own state.
    pub(crate) fn data(&self) -> &ops::InodeData {
        &self.data
    }

    /// Changes the mode, but for the type.
    pub(crate) fn set_permissions(&self, permissions: u16) {
        let mode = (self.mode() & !c::S_IALLUGO) | (permissions & c::S_IALLUGO);
        // SAFETY: The inode is live, and the VFS reads the field without a lock.
        unsafe { (&raw mut (*self.as_raw()).i_mode).write_volatile(mode) };
    }

    /// The uid and the gid, as they are stored.
    pub(crate) fn ids(&self) -> (u32, u32) {
        let (mut uid, mut gid) = (0, 0);
        // SAFETY: The inode is live. The VFS too reads these fields without a lock.
        unsafe { c::sagafs_stored_owner(self.as_raw(), &mut uid, &mut gid) };
        (uid, gid)
    }

    /// A new timestamp for the inode. It is never before one that the VFS has given another file,
    /// and is after any ctime of this inode that has been queried.
    pub(crate) fn now(&self) -> Timestamp {
        let raw = self.as_raw();
        // SAFETY: The inode is live.
        Timestamp::from(unsafe {
            match c::sagafs_needs_fine_stamp(raw) {
                // Nothing else that is exported keeps later stamps from being before this one.
                true => c::inode_set_ctime_current(raw),
                false => c::current_time(raw),
            }
        })
    }

    /// The atime, mtime and ctime. Whoever changes them meanwhile marks the inode dirty afterwards.
    pub(crate) fn times(&self) -> [Timestamp; 3] {
        let raw = self.as_raw();
        // SAFETY: The inode is live.
        let (atime, mtime, ctime) =
            unsafe { (c::inode_get_atime(raw), c::inode_get_mtime(raw), c::inode_get_ctime(raw)) };
        [atime.into(), mtime.into(), ctime.into()]
    }

    /// Sets the times that are given, without making the inode dirty.
    pub(crate) fn set_times(&self, [atime, mtime, ctime]: [Option<Timestamp>; 3]) {
        let raw = self.as_raw();
        // SAFETY: The inode is live.
        unsafe {
            atime.map(|time| c::inode_set_atime_to_ts(raw, time.into()));
            mtime.map(|time| c::inode_set_mtime_to_ts(raw, time.into()));
            ctime.map(|time| c::inode_set_ctime_to_ts(raw, time.into()));
        }
    }

    /// Writes back the dirty folios that overlap `bytes`, and waits for them.
    pub(crate) fn write_back(&self, bytes: Range<u64>) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let (first, last) = (offset(bytes.start), offset(bytes.end - 1));
        // SAFETY: The inode is live.
        to_result(unsafe { c::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Waits for the folios of `bytes` that are being written back. An error is left for fsync.
    pub(crate) fn wait_for_writeback(&self, bytes: Range<u64>) {
        let (first, last) = (offset(bytes.start), offset(bytes.end.saturating_sub(1)));
        // SAFETY: The inode is live.
        unsafe { c::filemap_fdatawait_range_keep_errors(self.mapping(), first, last) };
    }

    /// The first folio that ends after `byte` and is `dirty`, or else is being written back.
    pub(crate) fn tagged_folio_from(&self, byte: u64, dirty: bool) -> Option<Range<u64>> {
        let (mut start, mut end, index) = (0, 0, byte as usize / kernel::page::PAGE_SIZE);
        // SAFETY: The inode is live.
        unsafe { c::sagafs_find_tagged(self.mapping(), index, dirty, &mut start, &mut end) }
            .then_some(start..end)
    }

    /// Runs `work` under `i_rwsem`, which is taken with the lockdep `subclass` `I_MUTEX_*`.
    pub(crate) fn locked<R>(&self, subclass: u32, work: impl FnOnce(&Locked) -> R) -> R {
        // SAFETY: The inode is live, and is locked until the guard is dropped.
        unsafe {
            c::inode_lock_nested(self.as_raw(), subclass);
            let _unlock = ScopeGuard::new(|| c::inode_unlock(self.as_raw()));
            work(Locked::from_raw(self.as_raw()))
        }
    }

    /// Runs `work` with the locks of two regular files, which may be the same.
    pub(crate) fn both_locked<R>(inodes: [&Self; 2], work: impl FnOnce([&Locked; 2]) -> R) -> R {
        let [first, second] = inodes.map(Self::as_raw);
        // SAFETY: The inodes are live, and are locked until the guard is dropped.
        unsafe {
            c::lock_two_nondirectories(first, second);
            let _unlock = ScopeGuard::new(|| c::unlock_two_nondirectories(first, second));
            work([Locked::from_raw(first), Locked::from_raw(second)])
        }
    }
}

/// The result of looking an inode up by its number.
pub(crate) enum Found {
    /// The inode was in memory.
    Cached(ARef<Inode>),
    /// The inode must be loaded.
    New(NewInode),
}

impl SuperBlock {
    /// Finds the inode with the given number, or makes one to load.
    pub(crate) fn find(&self, number: u64) -> Result<Found> {
        // SAFETY: The superblock is live.
        let raw = NonNull::new(unsafe { c::iget_locked(self.as_raw(), number) }).ok_or(ENOMEM)?;
        // SAFETY: The call gave us a reference to an inode of this superblock.
        Ok(unsafe {
            match c::sagafs_inode_is_new(raw.as_ptr()) {
                true => Found::New(NewInode(raw.cast())),
                false => Found::Cached(ARef::from_raw(raw.cast())),
            }
        })
    }
}

/// What an inode is loaded with. Unless it `has_acls`, the VFS never asks for any.
pub(crate) struct Fields {
    pub(crate) mode: u16,
    pub(crate) ids: (u32, u32),
    pub(crate) links: u32,
    pub(crate) size: u64,
    pub(crate) times: [Timestamp; 3],
    pub(crate) generation: u32,
    pub(crate) version: u64,
    pub(crate) device: (u32, u32),
    pub(crate) flags: u32,
    pub(crate) has_acls: bool,
}

/// An inode that others wait for until it is loaded. Dropping it marks the inode bad.
///
/// # Invariants
///
/// It owns the only usable reference to an inode in the state `I_NEW`.
pub(crate) struct NewInode(pub(super) NonNull<Inode>);

impl NewInode {
    /// The filesystem's own state.
    pub(crate) fn data(&self) -> &ops::InodeData {
        // SAFETY: The reference keeps the inode live.
        unsafe { self.0.as_ref() }.data()
    }

    /// Fills the inode in and lets others use it, unless the VFS cannot hold the size or the device.
    #[inline(always)]
    pub(crate) fn load(self, fields: Fields) -> Result<ARef<Inode>> {
        let Fields { mode, device: (major, minor), .. } = fields;
        let size = i64::try_from(fields.size).map_err(|_| EFSCORRUPTED)?;
        require(major <= u32::MAX >> c::MINORBITS && minor <= MINOR_MASK, EFSCORRUPTED)?;
        // SAFETY: The reference passes from `self`, which is not dropped.
        let inode = unsafe { ARef::from_raw(ManuallyDrop::new(self).0) };
        inode.set_links(fields.links);
        inode.set_times(fields.times.map(Some));
        let raw = inode.as_raw();
        // SAFETY: Nothing else uses the inode until it is unlocked. The tables are static.
        unsafe {
            ((*raw).i_mode, (*raw).i_size, (*raw).i_generation) = (mode, size, fields.generation);
            (*raw).i_flags |= fields.flags;
            c::inode_set_iversion_queried(raw, fields.version);
            c::i_uid_write(raw, fields.ids.0);
            c::i_gid_write(raw, fields.ids.1);
            if !fields.has_acls {
                c::cache_no_acl(raw);
            }
            (*raw).i_op = inode_ops::ANY;
            match mode & c::S_IFMT {
                c::S_IFREG => {
                    (*raw).i_op = inode_ops::REGULAR;
                    c::sagafs_set_file_operations(raw, file::REGULAR);
                    (*inode.mapping()).a_ops = file::PAGE_CACHE;
                    c::mapping_set_large_folios(inode.mapping());
                }
                c::S_IFDIR => {
                    (*raw).i_op = namespace::DIRECTORY;
                    c::sagafs_set_file_operations(raw, listing::DIRECTORY);
                }
                c::S_IFLNK => (*raw).i_op = inode_ops::SYMLINK,
                _ => c::init_special_inode(raw, mode, (major << c::MINORBITS) | minor),
            }
            c::unlock_new_inode(raw);
        }
        Ok(inode)
    }
}

impl Drop for NewInode {
    fn drop(&mut self) {
        // SAFETY: The inode is new. The call marks it bad, wakes waiters and takes the reference.
        unsafe { c::iget_failed(self.0.as_ptr().cast()) };
    }
}

pub(super) fn from_dev_t(device: c::dev_t) -> (u32, u32) {
    (device >> c::MINORBITS, device & MINOR_MASK)
}

/// Gives up a reference, for a C function that takes one.
pub(in crate::linux) fn into_raw(inode: ARef<Inode>) -> *mut c::inode {
    ARef::into_raw(inode).as_ptr().cast()
}

callbacks! {
    pub(in crate::linux) fn allocate(sb: &SuperBlock) -> *mut c::inode {
        // SAFETY: The cache holds objects of this type, with only the C inode constructed. The
        // state stays in place until `free` drops it.
        unsafe {
            let inode = c::sagafs_alloc_inode(sb.as_raw(), inode_cache()).cast::<Inode>();
            if !inode.is_null() {
                (&raw mut (*inode).target).write(Atomic::new(ptr::null_mut()));
                c::sagafs_init_writeback_lock((&raw mut (*inode).writeback_lock).cast());
                init_in_place(&raw mut (*inode).data, ops::InodeData::new());
            }
            inode.cast()
        }
    }

    /// The state is dropped where sleeping is not allowed.
    pub(in crate::linux) fn free(raw: *mut c::inode) {
        let inode = raw.cast::<Inode>();
        // SAFETY: A grace period has passed, so nothing can see the inode, its target or its state.
        unsafe {
            (&raw mut (*inode).data).drop_in_place();
            c::kfree((*(*inode).target.as_ptr()).cast());
            c::kmem_cache_free(inode_cache(), raw.cast());
        }
    }
}
