// SPDX-License-Identifier: GPL-2.0

//! A mounted filesystem, and the callbacks that concern the whole of it.

use super::inode::{self, Inode};
use super::instance::Instance;
use super::{c, to_status, zeroed, FileSystem, Operations, Tables};
use crate::core::format::{BLOCK_SIZE, NAME_MAX};
use core::marker::PhantomData;
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kernel::seq_file::SeqFile;
use kernel::types::Opaque;

/// What statfs reports.
pub(crate) struct Usage {
    pub(crate) blocks: u64,
    pub(crate) free_blocks: u64,
    pub(crate) available_blocks: u64,
    pub(crate) files: u64,
    pub(crate) free_files: u64,
    pub(crate) id: u64,
}

/// What a filesystem does as a whole. Unmounting drops its `Data`, after the last inode.
pub(crate) trait SuperOps: FileSystem {
    /// Makes all that has been written back durable.
    fn sync(sb: &SuperBlock<Self>) -> Result;
    /// Stops writing for this superblock. Writers are held up already, and all is synced.
    fn freeze(sb: &SuperBlock<Self>) -> Result;
    /// Undoes [`SuperOps::freeze`].
    fn thaw(sb: &SuperBlock<Self>);
    /// Stops all I/O for good, as the device is going. In an orderly removal it `still_works`.
    fn shut_down(sb: &SuperBlock<Self>, still_works: bool);
    /// Measures the space.
    fn usage(sb: &SuperBlock<Self>) -> Usage;
    /// Lists the options for `/proc/mounts`.
    fn show_options(sb: &SuperBlock<Self>, options: &OptionList<'_>);
    /// Stores what the VFS changed in an inode, and if `durable`, makes that last.
    fn write_inode(inode: &Inode<Self>, durable: bool) -> Result;
    /// Forgets an inode whose cached data is gone.
    fn evict(inode: &Inode<Self>);
    /// Frees an evicted inode that has no links.
    fn delete(inode: &Inode<Self>);
}

/// A superblock of `T`.
///
/// # Invariants
///
/// It is live, and `s_fs_info` is a `KBox<Instance<T>>`.
#[repr(transparent)]
pub(crate) struct SuperBlock<T>(Opaque<c::super_block>, PhantomData<T>);

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// `raw` meets the invariants for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::super_block) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut c::super_block {
        self.0.get()
    }

    pub(super) fn instance(&self) -> &Instance<T> {
        // SAFETY: By the invariants.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
    }

    /// The filesystem's own state.
    pub(crate) fn data(&self) -> &T::Data {
        &self.instance().data
    }

    /// Whether it is mounted read-only.
    pub(crate) fn read_only(&self) -> bool {
        // SAFETY: The superblock is live.
        unsafe { c::sb_rdonly(self.as_raw()) }
    }

    /// Whether its device is frozen, or is being frozen or thawed.
    pub(super) fn is_device_frozen(&self) -> bool {
        // SAFETY: The superblock has its device open.
        unsafe { c::sagafs_is_device_frozen((*self.as_raw()).s_bdev) }
    }

    /// Waits while its device is frozen. It fails if the caller is being killed.
    pub(super) fn wait_for_thaw(&self) -> Result {
        // SAFETY: The superblock has its device open.
        unsafe { c::sagafs_wait_for_thaw((*self.as_raw()).s_bdev) }.then_some(()).ok_or(EINTR)
    }

    /// How many writes have been lost. The VFS's own record cannot show a repeated error without
    /// hiding the first from syncfs.
    pub(super) fn losses(&self) -> u64 {
        self.instance().losses.load(Ordering::SeqCst)
    }

    /// Whether any write has been lost since the mount.
    pub(crate) fn has_lost_writes(&self) -> bool {
        self.losses() > 0
    }

    /// Tells fanotify of an error that concerns no one file.
    pub(crate) fn announce(&self, error: Error) {
        // SAFETY: The superblock is live. An unmount waits for the events that are queued.
        unsafe { c::fserror_report_metadata(self.as_raw(), error.to_errno(), c::GFP_NOFS) };
    }

    pub(super) fn count_loss(&self) {
        self.instance().losses.fetch_add(1, Ordering::SeqCst);
    }
}

/// The options in a line of `/proc/mounts`.
pub(crate) struct OptionList<'a>(&'a SeqFile);

impl OptionList<'_> {
    /// Adds an option without a value.
    pub(crate) fn flag(&self, key: &str) {
        self.0.call_printf(format_args!(",{key}"));
    }

    /// Adds `key=number`.
    pub(crate) fn number(&self, key: &str, number: u32) {
        self.0.call_printf(format_args!(",{key}={number}"));
    }

    /// Adds `key=value`, with octal escapes for the bytes that could end the value or the line.
    pub(crate) fn value(&self, key: &str, value: &[u8]) {
        self.0.call_printf(format_args!(",{key}="));
        for &byte in value {
            if byte.is_ascii_graphic() && !matches!(byte, b',' | b'\\') {
                self.0.call_printf(format_args!("{}", char::from(byte)));
            } else {
                self.0.call_printf(format_args!("\\{byte:03o}"));
            }
        }
    }
}

impl<T: Operations> Tables<T> {
    pub(super) const SUPER: &'static c::super_operations = &c::super_operations {
        alloc_inode: Some(inode::allocate::<T>),
        destroy_inode: Some(inode::destroy::<T>),
        free_inode: Some(inode::free::<T>),
        write_inode: Some(write_inode::<T>),
        evict_inode: Some(evict_inode::<T>),
        put_super: Some(put_super::<T>),
        sync_fs: Some(sync_fs::<T>),
        freeze_fs: Some(freeze_fs::<T>),
        unfreeze_fs: Some(unfreeze_fs::<T>),
        shutdown: Some(shutdown::<T>),
        statfs: Some(statfs::<T>),
        show_options: Some(show_options::<T>),
        ..zeroed!()
    };
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn write_inode<T: Operations>(
    raw: *mut c::inode,
    control: *mut c::writeback_control,
) -> c_int {
    // SAFETY: The inode is ours and the control is valid. sync(2) commits once, at its end.
    let (inode, durable) = unsafe { (Inode::from_raw(raw), c::sagafs_is_single_sync(control)) };
    to_status(T::write_inode(inode, durable).inspect_err(|_| inode.super_block().count_loss()))
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn evict_inode<T: Operations>(raw: *mut c::inode) {
    // SAFETY: The inode is ours and is being freed, so nothing else uses it once its folios are
    // gone. A bad inode was never loaded.
    unsafe {
        c::truncate_inode_pages_final((*raw).i_mapping);
        if !c::is_bad_inode(raw) {
            let inode = Inode::<T>::from_raw(raw);
            T::evict(inode);
            if inode.links() == 0 {
                c::sb_start_intwrite((*raw).i_sb);
                T::delete(inode);
                c::sb_end_intwrite((*raw).i_sb);
            }
        }
        c::clear_inode(raw);
    }
}

/// # Safety
///
/// `raw` is a `SuperBlock<T>` that has no inodes, and whose `s_umount` is held for writing.
pub(super) unsafe extern "C" fn put_super<T: Operations>(raw: *mut c::super_block) {
    // SAFETY: By the caller's promise.
    let sb = unsafe { SuperBlock::<T>::from_raw(raw) };
    T::stop(sb);
    sb.instance().roster.leave(sb.instance().seat());
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn sync_fs<T: Operations>(raw: *mut c::super_block, wait: c_int) -> c_int {
    // SAFETY: The superblock is ours.
    let sb = unsafe { SuperBlock::from_raw(raw) };
    to_status(if wait == 0 { Ok(()) } else { T::sync(sb) })
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn freeze_fs<T: Operations>(raw: *mut c::super_block) -> c_int {
    // SAFETY: The superblock is ours.
    to_status(T::freeze(unsafe { SuperBlock::from_raw(raw) }))
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn unfreeze_fs<T: Operations>(raw: *mut c::super_block) -> c_int {
    // SAFETY: The superblock is ours.
    T::thaw(unsafe { SuperBlock::from_raw(raw) });
    0
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn shutdown<T: Operations>(raw: *mut c::super_block) {
    // SAFETY: The superblock is ours, and has its device open.
    unsafe { T::shut_down(SuperBlock::from_raw(raw), c::sagafs_is_being_removed((*raw).s_bdev)) };
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn statfs<T: Operations>(
    dentry: *mut c::dentry,
    report: *mut c::kstatfs,
) -> c_int {
    // SAFETY: The dentry is of our superblock, and the report is zeroed and ours to fill in.
    let (sb, report) = unsafe { (SuperBlock::from_raw((*dentry).d_sb), &mut *report) };
    let usage = T::usage(sb);
    report.f_type = c::SAGAFS_SUPER_MAGIC as isize;
    report.f_bsize = BLOCK_SIZE as isize;
    report.f_namelen = NAME_MAX as isize;
    report.f_blocks = usage.blocks;
    report.f_bfree = usage.free_blocks;
    report.f_bavail = usage.available_blocks;
    report.f_files = usage.files;
    report.f_ffree = usage.free_files;
    report.f_fsid.val = [usage.id as i32, (usage.id >> 32) as i32];
    0
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn show_options<T: Operations>(
    file: *mut c::seq_file,
    root: *mut c::dentry,
) -> c_int {
    // SAFETY: The dentry is of our superblock, and this thread has the use of the file.
    let (sb, file) =
        unsafe { (SuperBlock::from_raw((*root).d_sb), SeqFile::from_raw(file.cast())) };
    T::show_options(sb, &OptionList(file));
    0
}
