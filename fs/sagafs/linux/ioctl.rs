// SPDX-License-Identifier: GPL-2.0

//! ioctls, with the structures of `include/uapi/linux/sagafs.h`.

use super::caller::Caller;
use super::inode::Inode;
use super::namespace::new_owner;
use super::{c, from_count, FileSystem, Operations};
use crate::core::Owner;
use kernel::alloc::flags::GFP_KERNEL_ACCOUNT;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::ScopeGuard;
use kernel::uaccess::UserSlice;

/// The structures, commands and constants of the ABI.
pub(crate) mod uapi {
    pub(crate) use crate::linux::c::{
        fstrim_range, sagafs_administer, sagafs_blocks, sagafs_clean, sagafs_clones, sagafs_close,
        sagafs_commit, sagafs_dropped, sagafs_export, sagafs_fileset, sagafs_grow, sagafs_import,
        sagafs_info, sagafs_list, sagafs_mark, sagafs_names, sagafs_open, sagafs_operation,
        sagafs_past, sagafs_path, sagafs_policy, sagafs_reap, sagafs_scrub, sagafs_status,
        sagafs_token, sagafs_version, FITRIM, FSLABEL_MAX, FS_IOC32_GETVERSION, FS_IOC_GETFSLABEL,
        FS_IOC_GETVERSION, FS_IOC_SETFSLABEL, FS_IOC_SHUTDOWN, FS_SHUTDOWN_FLAGS_DEFAULT,
        FS_SHUTDOWN_FLAGS_LOGFLUSH, FS_SHUTDOWN_FLAGS_NOLOGFLUSH, SAGAFS_CLONES_DAMAGED,
        SAGAFS_DROPPED_OWN, SAGAFS_FILESET_BEING_READ, SAGAFS_FILESET_CUT, SAGAFS_FILESET_DAMAGED,
        SAGAFS_FILESET_GUARDED, SAGAFS_FILESET_INCONSISTENT, SAGAFS_FILESET_MOUNTED,
        SAGAFS_FILESET_OFFLINE, SAGAFS_IF_ABSENT, SAGAFS_IF_VERSION, SAGAFS_INFO_SETTLE,
        SAGAFS_IOC_ADMINISTER, SAGAFS_IOC_CLEAN, SAGAFS_IOC_CLONES, SAGAFS_IOC_CLOSE,
        SAGAFS_IOC_COMMIT, SAGAFS_IOC_DROPPED, SAGAFS_IOC_EXPORT, SAGAFS_IOC_GROW,
        SAGAFS_IOC_IMPORT, SAGAFS_IOC_INFO, SAGAFS_IOC_LIST, SAGAFS_IOC_MARK, SAGAFS_IOC_NAMES,
        SAGAFS_IOC_OPEN, SAGAFS_IOC_PAST, SAGAFS_IOC_PATH, SAGAFS_IOC_REAP, SAGAFS_IOC_SCRUB,
        SAGAFS_IOC_STATUS, SAGAFS_IOC_TOKEN, SAGAFS_IOC_VERSION, SAGAFS_LIST_DELETED,
        SAGAFS_MARK_COVERED, SAGAFS_MARK_CUT, SAGAFS_MOVES_SIZE_MAX, SAGAFS_MOVE_DISCARD,
        SAGAFS_MOVE_RENAME, SAGAFS_MOVE_UNLINK, SAGAFS_MOVE_WITHDRAW, SAGAFS_NAMES_REVERSE,
        SAGAFS_OPEN_BUILD, SAGAFS_OPEN_BUSY, SAGAFS_OPEN_READ, SAGAFS_OPERATIONS_MAX,
        SAGAFS_OP_BEGIN, SAGAFS_OP_CLONE, SAGAFS_OP_CREATE, SAGAFS_OP_DELETE, SAGAFS_OP_EVICT,
        SAGAFS_OP_EXPECT, SAGAFS_OP_FINISH, SAGAFS_OP_IDENTIFY, SAGAFS_OP_RECLONE,
        SAGAFS_OP_RENAME, SAGAFS_OP_ROLLBACK, SAGAFS_OP_SET, SAGAFS_OP_STAMP, SAGAFS_OP_SWAP,
        SAGAFS_SCRUB_BAD_CATALOG, SAGAFS_SCRUB_BAD_COPY, SAGAFS_SCRUB_BAD_DATA,
        SAGAFS_SCRUB_BAD_NODE, SAGAFS_SCRUB_FINISHED, SAGAFS_SCRUB_HEALED, SAGAFS_SCRUB_NOTHING,
        SAGAFS_STATE_DAMAGED, SAGAFS_STATE_DEVICE_AWAY, SAGAFS_STATE_DEVICE_FULL,
        SAGAFS_STATE_HALTED, SAGAFS_STATE_JOURNAL_DAMAGED, SAGAFS_TOKEN_FORGET,
    };
}

/// How a filesystem answers ioctls.
pub(crate) trait IoctlOps: FileSystem {
    /// Answers a call with the number that it returns, or fails with `ENOTTY`.
    fn ioctl(call: &Call<'_, Self>) -> Result<usize>;
    /// Says that an open file has ended. No call on it is running.
    fn closed(inode: &Inode<Self>, file: OpenFile, was_writable: bool);
}

/// Tells an open file from all others, until it is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct OpenFile(pub(super) usize);

/// A structure that an ioctl passes both ways.
///
/// # Safety
///
/// It has no padding, and any bytes are a valid value.
pub(crate) unsafe trait Argument {}

macro_rules! arguments {
    ($($type:ty),*) => {$(
        // SAFETY: It is made of integers, of which the narrow ones come in groups of 64 bits.
        unsafe impl Argument for $type {}
    )*};
}

arguments!(
    u8,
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
    c::sagafs_operation,
    c::sagafs_commit,
    c::sagafs_token,
    c::sagafs_version,
    c::sagafs_mark,
    c::sagafs_names,
    c::sagafs_clones,
    c::sagafs_past,
    c::sagafs_dropped,
    c::fstrim_range
);

/// One call of ioctl.
///
/// # Invariants
///
/// `file` is open on `inode` during `'a`, and this is the calling task.
pub(crate) struct Call<'a, T: FileSystem> {
    inode: &'a Inode<T>,
    file: *mut c::file,
    command: u32,
    address: usize,
}

impl<'a, T: Operations> Call<'a, T> {
    /// What it is made on.
    pub(crate) fn inode(&self) -> &'a Inode<T> {
        self.inode
    }

    /// Where the file was opened. The file holds both parts.
    pub(super) fn path(&self) -> &'a c::path {
        // SAFETY: The file is open, and its path never changes.
        unsafe { &*c::sagafs_file_path(self.file) }
    }

    pub(super) fn idmap(&self) -> *mut c::mnt_idmap {
        // SAFETY: The file is open.
        unsafe { c::file_mnt_idmap(self.file) }
    }

    /// The caller, as seen from the file.
    pub(crate) fn caller(&self) -> Caller<'a> {
        // SAFETY: The idmap is that of the file's mount.
        unsafe { Caller::new(self.idmap(), self.inode) }
    }

    /// Who would own a file that the caller makes in this directory.
    pub(crate) fn new_owner(&self) -> Owner {
        // SAFETY: The idmap is that of the file's mount. An id without a mapping becomes `u32::MAX`.
        unsafe { new_owner(self.idmap(), self.inode, 0) }
    }

    /// Fails if the security modules, or a watcher, would refuse a read of the file now.
    pub(crate) fn check_readable(&self) -> Result {
        // SAFETY: The file is open, and no position need be given.
        to_result(unsafe { c::rw_verify_area(c::READ, self.file, core::ptr::null(), 0) })
    }

    /// Fails unless the caller could set a user's attribute on this directory, and can search it.
    pub(crate) fn check_writable(&self) -> Result {
        if self.inode.has_flag(c::S_APPEND) {
            return Err(EPERM);
        }
        if self.inode.mode() & c::S_ISVTX != 0 {
            self.inode.standing(&self.caller())?;
        }
        let wanted = c::MAY_WRITE | c::MAY_EXEC;
        // SAFETY: The idmap is that of the inode's mount.
        to_result(unsafe { c::inode_permission(self.idmap(), self.inode.as_raw(), wanted) })
    }

    /// Runs `work` with write access, and with the inode locked.
    pub(crate) fn locked<R>(
        &self,
        work: impl FnOnce(&Inode<T>, &Caller<'_>) -> Result<R>,
    ) -> Result<R> {
        T::wait_while_busy(self.inode)?;
        self.writing(|| {
            // SAFETY: The inode is live, and this task has no other locked. The guard unlocks it.
            let _locked = unsafe {
                c::inode_lock(self.inode.as_raw());
                ScopeGuard::new(|| c::inode_unlock(self.inode.as_raw()))
            };
            work(self.inode, &self.caller())
        })
    }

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

    /// A copy of `count` structures in the caller's memory. The caller has limited the count.
    pub(crate) fn copy_array<A: Argument>(&self, address: u64, count: usize) -> Result<KVVec<A>> {
        let mut array = KVVec::<A>::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
        let bytes = count * size_of::<A>();
        let mut reader = UserSlice::new(UserPtr::from_addr(address as usize), bytes).reader();
        // SAFETY: There is room for that many bytes. Once all are filled, they are valid values.
        unsafe {
            reader.read_raw(core::slice::from_raw_parts_mut(array.as_mut_ptr().cast(), bytes))?;
            array.inc_len(count);
        }
        Ok(array)
    }

    /// Puts `bytes` in the caller's memory.
    pub(crate) fn copy_out(&self, address: u64, bytes: &[u8]) -> Result {
        UserSlice::new(UserPtr::from_addr(address as usize), bytes.len())
            .writer()
            .write_slice(bytes)
    }

    /// Fills `bytes` with a string from the caller's memory, and returns it without its NUL.
    pub(crate) fn copy_string<'b>(&self, address: u64, bytes: &'b mut [u8]) -> Result<&'b [u8]> {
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
    from_count(T::ioctl(&Call { inode, file, command, address }))
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn release<T: Operations>(
    raw: *mut c::inode,
    file: *mut c::file,
) -> c_int {
    // SAFETY: The inode is ours, and the file still has a reference to it.
    let (inode, mode) = unsafe { (Inode::from_raw(raw), (*file).f_mode) };
    T::closed(inode, OpenFile(file as usize), mode & c::FMODE_WRITE != 0);
    0
}
