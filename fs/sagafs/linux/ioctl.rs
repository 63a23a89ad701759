// SPDX-License-Identifier: GPL-2.0

//! ioctls, with the structures of `include/uapi/linux/sagafs.h`.

use super::inode::Inode;
use super::{c, to_status, FileSystem, Operations};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

/// The structures, commands and constants of the ABI.
pub(crate) mod uapi {
    pub(crate) use crate::linux::c::{
        fstrim_range, sagafs_administer, sagafs_clean, sagafs_close, sagafs_export, sagafs_fileset,
        sagafs_grow, sagafs_import, sagafs_info, sagafs_list, sagafs_open, sagafs_operation,
        sagafs_path, sagafs_reap, sagafs_scrub, sagafs_status, FITRIM, FSLABEL_MAX,
        FS_IOC32_GETVERSION, FS_IOC_GETFSLABEL, FS_IOC_GETVERSION, FS_IOC_SETFSLABEL,
        FS_IOC_SHUTDOWN, FS_SHUTDOWN_FLAGS_DEFAULT, FS_SHUTDOWN_FLAGS_LOGFLUSH,
        FS_SHUTDOWN_FLAGS_NOLOGFLUSH, SAGAFS_FILESET_DAMAGED, SAGAFS_FILESET_INCONSISTENT,
        SAGAFS_FILESET_MOUNTED, SAGAFS_FILESET_OFFLINE, SAGAFS_INFO_SETTLE, SAGAFS_IOC_ADMINISTER,
        SAGAFS_IOC_CLEAN, SAGAFS_IOC_CLOSE, SAGAFS_IOC_EXPORT, SAGAFS_IOC_GROW, SAGAFS_IOC_IMPORT,
        SAGAFS_IOC_INFO, SAGAFS_IOC_LIST, SAGAFS_IOC_OPEN, SAGAFS_IOC_PATH, SAGAFS_IOC_REAP,
        SAGAFS_IOC_SCRUB, SAGAFS_IOC_STATUS, SAGAFS_OPEN_BUILD, SAGAFS_OPEN_BUSY, SAGAFS_OPEN_READ,
        SAGAFS_OPERATIONS_BATCH, SAGAFS_OP_BEGIN, SAGAFS_OP_CLONE, SAGAFS_OP_CREATE,
        SAGAFS_OP_DELETE, SAGAFS_OP_EVICT, SAGAFS_OP_EXPECT, SAGAFS_OP_FINISH, SAGAFS_OP_IDENTIFY,
        SAGAFS_OP_RECLONE, SAGAFS_OP_RENAME, SAGAFS_OP_ROLLBACK, SAGAFS_OP_SET, SAGAFS_OP_SWAP,
        SAGAFS_SCRUB_BAD_CATALOG, SAGAFS_SCRUB_BAD_COPY, SAGAFS_SCRUB_BAD_DATA,
        SAGAFS_SCRUB_BAD_NODE, SAGAFS_SCRUB_FINISHED, SAGAFS_SCRUB_HEALED, SAGAFS_SCRUB_NOTHING,
        SAGAFS_STATE_HALTED, SAGAFS_STATE_JOURNAL_DAMAGED,
    };
}

/// How a filesystem answers ioctls.
pub(crate) trait IoctlOps: FileSystem {
    /// Answers a call, or fails with `ENOTTY`.
    fn ioctl(inode: &Inode<Self>, call: &Call) -> Result;
    /// Says that an open file has ended. No call on it is running.
    fn closed(inode: &Inode<Self>, file: OpenFile);
}

/// Tells an open file from all others, until it is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct OpenFile(usize);

/// A structure that an ioctl passes both ways.
///
/// # Safety
///
/// It has no padding, and any bytes are a valid value.
pub(crate) unsafe trait Argument {}

macro_rules! arguments {
    ($($type:ty),*) => {$(
        // SAFETY: It is made of 64-bit integers, and of arrays that are multiples of them long.
        unsafe impl Argument for $type {}
    )*};
}

arguments!(
    c::sagafs_status,
    c::sagafs_list,
    c::sagafs_info,
    c::sagafs_administer,
    c::sagafs_reap,
    c::sagafs_open,
    c::sagafs_close,
    c::sagafs_export,
    c::sagafs_import,
    c::sagafs_clean,
    c::sagafs_grow,
    c::sagafs_scrub,
    c::sagafs_path,
    c::fstrim_range
);

/// One call of ioctl.
///
/// # Invariants
///
/// `file` is open, and this is the calling task.
pub(crate) struct Call {
    file: *mut c::file,
    command: u32,
    address: usize,
}

impl Call {
    /// The command.
    pub(crate) fn command(&self) -> u32 {
        self.command
    }

    /// Where its argument is in the caller's memory.
    pub(crate) fn address(&self) -> u64 {
        self.address as u64
    }

    /// The file that it is made on.
    pub(crate) fn file(&self) -> OpenFile {
        OpenFile(self.file as usize)
    }

    /// Fills `bytes` from the caller's memory.
    pub(crate) fn copy_in(&self, address: u64, bytes: &mut [u8]) -> Result {
        UserSlice::new(UserPtr::from_addr(address as usize), bytes.len()).reader().read_slice(bytes)
    }

    /// Puts `bytes` in the caller's memory.
    pub(crate) fn copy_out(&self, address: u64, bytes: &[u8]) -> Result {
        UserSlice::new(UserPtr::from_addr(address as usize), bytes.len())
            .writer()
            .write_slice(bytes)
    }

    /// Fills `bytes` with a string from the caller's memory, and returns it without its NUL.
    pub(crate) fn copy_string<'a>(&self, address: u64, bytes: &'a mut [u8]) -> Result<&'a [u8]> {
        let reader = UserSlice::new(UserPtr::from_addr(address as usize), bytes.len()).reader();
        Ok(reader.strcpy_into_buf(bytes)?.to_bytes())
    }

    /// Fails unless the caller administers the machine.
    pub(crate) fn require_admin(&self) -> Result {
        // SAFETY: There are no preconditions.
        unsafe { c::capable(c::CAP_SYS_ADMIN) }.then_some(()).ok_or(EPERM)
    }

    /// Runs `work` while the mount is sure to stay writable and thawed.
    pub(crate) fn writing<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: The file is open.
        to_result(unsafe { c::mnt_want_write_file(self.file) })?;
        let result = work();
        // SAFETY: This task took write access just above.
        unsafe { c::mnt_drop_write_file(self.file) };
        result
    }

    /// Runs `work` while the mount is sure to stay writable. It may be frozen.
    pub(crate) fn writing_past_freeze<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: The file is open, and keeps its mount alive.
        let mount = unsafe { c::sagafs_file_mount(self.file) };
        // SAFETY: The mount is live.
        to_result(unsafe { c::mnt_get_write_access(mount) })?;
        let result = work();
        // SAFETY: This task took write access just above.
        unsafe { c::mnt_put_write_access(mount) };
        result
    }

    /// Like [`Self::writing`], but it gives `None` where that would wait for a freeze.
    pub(crate) fn writing_unless_frozen<R>(
        &self,
        work: impl FnOnce() -> Result<R>,
    ) -> Option<Result<R>> {
        // SAFETY: The file is open, and keeps its inode and superblock alive.
        let sb = unsafe { (*(*self.file).f_inode).i_sb };
        // SAFETY: The superblock is live.
        unsafe { c::sb_start_write_trylock(sb) }.then(|| {
            let result = self.writing_past_freeze(work);
            // SAFETY: This task took freeze protection just above.
            unsafe { c::sb_end_write(sb) };
            result
        })
    }

    /// Copies the argument in, lets `answer` change it, and if that succeeds copies it back.
    pub(crate) fn exchange<A: Argument>(&self, answer: impl FnOnce(&mut A) -> Result) -> Result {
        self.exchange_for(answer)
    }

    /// Like [`Self::exchange`], but the argument is copied back after a failure too.
    pub(crate) fn exchange_always<A: Argument>(
        &self,
        answer: impl FnOnce(&mut A) -> Result,
    ) -> Result {
        self.exchange_for(|argument| Ok(answer(argument)))?
    }

    fn exchange_for<A: Argument, R>(&self, answer: impl FnOnce(&mut A) -> Result<R>) -> Result<R> {
        let (mut reader, mut writer) =
            UserSlice::new(UserPtr::from_addr(self.address), size_of::<A>()).reader_writer();
        // Some arguments are too large for the stack.
        let mut slot = KBox::<A>::new_uninit(GFP_KERNEL)?;
        // SAFETY: The slot is that many bytes, which need not be initialised.
        reader.read_raw(unsafe {
            core::slice::from_raw_parts_mut(slot.as_mut_ptr().cast(), size_of::<A>())
        })?;
        // SAFETY: Every byte was filled, and any bytes are a valid `A`.
        let mut argument = unsafe { slot.assume_init() };
        let result = answer(&mut argument)?;
        // SAFETY: `A` has no padding, so all its bytes are initialised.
        writer.write_slice(unsafe {
            core::slice::from_raw_parts((&raw const *argument).cast(), size_of::<A>())
        })?;
        Ok(result)
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn ioctl<T: Operations>(
    file: *mut c::file,
    command: u32,
    address: usize,
) -> isize {
    // SAFETY: The file is open on an inode of ours.
    let inode = unsafe { Inode::from_raw((*file).f_inode) };
    to_status(T::ioctl(inode, &Call { file, command, address })) as isize
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn release<T: Operations>(
    raw: *mut c::inode,
    file: *mut c::file,
) -> c_int {
    // SAFETY: The inode is ours, and the file still has a reference to it.
    T::closed(unsafe { Inode::from_raw(raw) }, OpenFile(file as usize));
    0
}
