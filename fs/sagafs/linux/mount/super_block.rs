// SPDX-License-Identifier: GPL-2.0

//! A mounted filesystem, and the callbacks that concern the whole of it.

use super::Instance;
use crate::linux::fs::{inode, Dentry, Inode};
use crate::linux::{c, ops, require};
use kernel::prelude::*;
use kernel::seq_file::SeqFile;
use kernel::types::Opaque;

/// # Invariants
///
/// It is live, has its device open, and `s_fs_info` is a `KBox<Instance>`.
#[repr(transparent)]
pub(crate) struct SuperBlock(Opaque<c::super_block>);

wraps!(SuperBlock, c::super_block);

impl SuperBlock {
    // SAFETY: The superblock is live, with its device open. The VFS too reads its flags unlocked.
    // By the invariants, `s_fs_info` is an instance.
    methods! {
        unsafe |self|
        fn instance() -> &Instance = &*(*self.as_raw()).s_fs_info.cast();
        fn device() -> *mut c::block_device = (*self.as_raw()).s_bdev;
        /// Whether one of the flags `SB_*` is set.
        fn has_flag(flag: u32) -> bool =
            (&raw const (*self.as_raw()).s_flags).read_volatile() & flag as usize != 0;
        fn is_frozen() -> bool = c::sagafs_is_frozen(self.as_raw());
        /// Whether the device is frozen, or is being frozen or thawed.
        fn is_device_frozen() -> bool = c::sagafs_is_device_frozen(self.device());
        fn is_device_read_only() -> bool = c::bdev_read_only(self.device());
        /// Waits while the device is frozen, and fails if the caller is being killed.
        fn wait_for_thaw() -> Result = require(c::sagafs_wait_for_thaw(self.device()), EINTR);
    }

    /// The filesystem's own state.
    pub(crate) fn data(&self) -> &ops::SuperData {
        &self.instance().data
    }

    pub(crate) fn read_only(&self) -> bool {
        self.has_flag(c::SB_RDONLY)
    }

    /// Tells fanotify of an error that concerns no one file.
    pub(crate) fn report_error(&self, error: Error) {
        // SAFETY: The superblock is live. An unmount waits for the events that are queued.
        unsafe { c::fserror_report_metadata(self.as_raw(), error.to_errno(), c::GFP_NOFS) };
    }
}

pub(super) const SUPER: &c::super_operations = &c::super_operations {
    alloc_inode: Some(inode::allocate),
    free_inode: Some(inode::free),
    write_inode: Some(write_inode),
    evict_inode: Some(evict_inode),
    put_super: Some(put_super),
    sync_fs: Some(sync_fs),
    freeze_fs: Some(freeze_fs),
    unfreeze_fs: Some(unfreeze_fs),
    shutdown: Some(shutdown),
    statfs: Some(statfs),
    show_options: Some(show_options),
    ..zeroed!()
};

callbacks! {
    fn write_inode(inode: &Inode, control: *mut c::writeback_control) -> Result {
        // SAFETY: The control is valid. sync(2) commits once, at its end.
        ops::write_inode(inode, unsafe { c::sagafs_is_single_sync(control) })
    }

    fn evict_inode(inode: &Inode) {
        let (raw, sb) = (inode.as_raw(), inode.super_block().as_raw());
        // SAFETY: The inode is being freed, so nothing else uses it once its folios are gone. A bad
        // inode was never loaded.
        unsafe {
            c::truncate_inode_pages_final(inode.mapping());
            if !c::is_bad_inode(raw) {
                ops::evict(inode);
                if inode.links() == 0 {
                    c::sb_start_intwrite(sb);
                    ops::delete(inode);
                    c::sb_end_intwrite(sb);
                }
            }
            c::clear_inode(raw);
        }
    }

    pub(super) fn put_super(sb: &SuperBlock) {
        ops::stop(sb);
        sb.instance().super_list.remove(sb.instance().key);
    }

    fn sync_fs(sb: &SuperBlock, wait: c_int) -> Result {
        if wait == 0 {
            Ok(())
        } else {
            ops::sync(sb)
        }
    }

    fn freeze_fs(sb: &SuperBlock) -> Result {
        ops::freeze(sb)
    }

    fn unfreeze_fs(sb: &SuperBlock) -> c_int {
        ops::thaw(sb);
        0
    }

    fn shutdown(sb: &SuperBlock) {
        // SAFETY: The device is open.
        ops::shut_down(sb, unsafe { c::sagafs_is_being_removed(sb.device()) });
    }

    fn statfs(dentry: &Dentry, report: &mut c::kstatfs) -> c_int {
        // SAFETY: A superblock outlives its dentries.
        ops::statfs(unsafe { SuperBlock::from_raw((*dentry.as_raw()).d_sb) }, report);
        0
    }

    fn show_options(file: *mut c::seq_file, root: &Dentry) -> Result {
        // SAFETY: This thread has the use of the file.
        let file = unsafe { SeqFile::from_raw(file.cast()) };
        root.inode().map(|root| ops::show_options(root.super_block(), file)).ok_or(ENOENT)
    }
}
