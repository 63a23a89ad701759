// SPDX-License-Identifier: GPL-2.0

//! An open file, and the tables of a regular one, of its mappings and of its page cache.

use super::Inode;
use crate::linux::callback::FromC;
use crate::linux::mm::{read, write, writeback, Exclusive};
use crate::linux::mount::Path;
use crate::linux::{c, offset, ops, to_count};
use core::ops::Range;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::seq_file::SeqFile;
use kernel::types::{Opaque, ScopeGuard};

pub(super) const ANY: &c::file_operations = &c::file_operations {
    fsync: Some(fsync),
    release: Some(release),
    show_fdinfo: Some(show_fdinfo),
    unlocked_ioctl: Some(ioctl),
    #[cfg(CONFIG_COMPAT)]
    compat_ioctl: Some(c::compat_ptr_ioctl),
    setlease: Some(c::generic_setlease),
    ..zeroed!()
};

pub(super) const REGULAR: &c::file_operations = &c::file_operations {
    fop_flags: c::FOP_BUFFER_RASYNC | c::FOP_DIO_PARALLEL_WRITE | c::FOP_DONTCACHE,
    open: Some(open),
    llseek: Some(seek),
    read_iter: Some(read::read_iter),
    write_iter: Some(write::write_iter),
    splice_read: Some(read::splice_read),
    splice_write: Some(c::iter_file_splice_write),
    mmap_prepare: Some(mmap_prepare),
    fallocate: Some(fallocate),
    remap_file_range: Some(remap),
    copy_file_range: Some(copy),
    ..*ANY
};

const MEMORY_MAP: &c::vm_operations_struct = &c::vm_operations_struct {
    fault: Some(read::fault),
    map_pages: Some(c::filemap_map_pages),
    page_mkwrite: Some(write::page_mkwrite),
    ..zeroed!()
};

pub(super) const PAGE_CACHE: &c::address_space_operations = &c::address_space_operations {
    read_folio: Some(read::read_folio),
    readahead: Some(read::readahead),
    writepages: Some(writeback::writepages),
    dirty_folio: Some(c::iomap_dirty_folio),
    release_folio: Some(c::iomap_release_folio),
    invalidate_folio: Some(c::iomap_invalidate_folio),
    is_partially_uptodate: Some(c::iomap_is_partially_uptodate),
    #[cfg(CONFIG_MIGRATION)]
    migrate_folio: Some(c::filemap_migrate_folio),
    error_remove_folio: Some(c::generic_error_remove_folio),
    ..zeroed!()
};

/// # Invariants
///
/// It is open on an inode of this filesystem.
#[repr(transparent)]
pub(crate) struct File(Opaque<c::file>);

wraps!(File, c::file);

impl File {
    // SAFETY: The file is open, and holds its inode and its path. The VFS too reads its flags
    // unlocked.
    methods! {
        unsafe |self|
        fn inode() -> &Inode = Inode::from_raw((*self.as_raw()).f_inode);
        /// The mount and the dentry through which the file was opened.
        fn path() -> Path<'_> = Path::from_c(c::sagafs_file_path(self.as_raw()));
        /// The file's flags `O_*`.
        fn flags() -> u32 = (&raw const (*self.as_raw()).f_flags).read_volatile();
        /// Raises the file's readahead to `bytes`, unless readahead is off.
        fn raise_readahead(bytes: u32) = c::sagafs_set_readahead(self.as_raw(), bytes);
        /// Fails if the security modules, or a watcher, would refuse a read of the file now.
        fn check_readable() -> Result =
            to_result(c::rw_verify_area(c::READ, self.as_raw(), core::ptr::null(), 0));
        /// Fails if the caller may not extend the file to `size`.
        fn check_size(size: u64) -> Result =
            to_result(c::inode_newsize_ok(self.inode().as_raw(), offset(size)));
        /// Sets the times and takes privileges away, as a write does.
        fn mark_modified() -> Result = to_result(c::file_modified(self.as_raw()));
        fn fsync() -> Result = to_result(c::vfs_fsync(self.as_raw(), 0));
    }

    /// Runs `work` while the mount is sure to stay writable and thawed.
    pub(crate) fn writing<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: The file is open, and the guard gives up what was just taken.
        let _access = unsafe {
            to_result(c::mnt_want_write_file(self.as_raw()))?;
            ScopeGuard::new(|| c::mnt_drop_write_file(self.as_raw()))
        };
        work()
    }

    /// Runs `work` while the mount is sure to stay writable. It may be frozen.
    pub(crate) fn writing_past_freeze<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        let mount = self.path().mount().as_raw();
        // SAFETY: The mount is live, and the guard gives up what was just taken.
        let _access = unsafe {
            to_result(c::mnt_get_write_access(mount))?;
            ScopeGuard::new(|| c::mnt_put_write_access(mount))
        };
        work()
    }

    /// Like [`Self::writing`], but returns `None` instead of waiting for a freeze.
    pub(crate) fn writing_unless_frozen<R>(
        &self,
        work: impl FnOnce() -> Result<R>,
    ) -> Option<Result<R>> {
        let sb = self.inode().super_block().as_raw();
        // SAFETY: The superblock is live, and the guard gives up what was just taken.
        let _thawed = unsafe {
            c::sb_start_write_trylock(sb).then(|| ScopeGuard::new(|| c::sb_end_write(sb)))?
        };
        Some(self.writing_past_freeze(work))
    }

    /// Makes the VFS's checks for a reflink from the first file and offset to the second, and
    /// writes both ranges back. Returns the length that is left.
    pub(crate) fn prepare_reflink(
        [(source, from), (target, to)]: [(&Self, u64); 2],
        _held: &[Exclusive<'_>; 2],
        len: u64,
        flags: u32,
    ) -> Result<u64> {
        let (source, target, mut len) = (source.as_raw(), target.as_raw(), len as i64);
        let (from, to) = (from as i64, to as i64);
        // SAFETY: The files are open.
        to_result(unsafe {
            c::generic_remap_file_range_prep(source, from, target, to, &mut len, flags)
        })?;
        Ok(len as u64)
    }
}

/// The answer to a running FIEMAP.
pub(crate) struct Fiemap<'a>(&'a mut c::fiemap_extent_info);

impl Fiemap<'_> {
    /// Adds an extent with the flags `FIEMAP_EXTENT_*`, and says whether there is room for more.
    pub(crate) fn add(&mut self, bytes: Range<u64>, place: u64, flags: u32) -> Result<bool> {
        let Range { start, end } = bytes;
        // SAFETY: The report is the callback's argument.
        let full = unsafe { c::fiemap_fill_next_extent(self.0, start, place, end - start, flags) };
        to_result(full).map(|()| full == 0)
    }
}

callbacks! {
    fn open(inode: &Inode, file: &File) -> Result {
        ops::check_running(inode)?;
        // SAFETY: Nothing else uses the file yet.
        to_result(unsafe {
            (*file.as_raw()).f_mode |= c::FMODE_CAN_ODIRECT | c::FMODE_NOWAIT;
            c::generic_file_open(inode.as_raw(), file.as_raw())
        })
    }

    fn release(_inode: &Inode, file: &File) -> c_int {
        // SAFETY: The file still has its inode, and nothing else uses it.
        ops::release(file, unsafe { (*file.as_raw()).f_mode } & c::FMODE_WRITE != 0);
        0
    }

    fn mmap_prepare(area: &mut c::vm_area_desc) -> c_int {
        // SAFETY: The area's file is open.
        unsafe { c::file_accessed(area.file) };
        area.vm_ops = MEMORY_MAP;
        0
    }

    fn fsync(file: &File, first: i64, last: i64, data_only: c_int) -> Result {
        let raw = file.as_raw();
        // SAFETY: The file is open.
        let write_back = || to_result(unsafe { c::file_write_and_wait_range(raw, first, last) });
        ops::fsync(file.inode(), data_only != 0, write_back).inspect_err(|_| {
            // SAFETY: The file is open. It is being told of the error, and need not be told again.
            unsafe { c::file_check_and_advance_wb_err(raw) };
        })
    }

    fn ioctl(file: &File, command: u32, address: usize) -> Result<usize> {
        ops::ioctl(file, command, address as u64)
    }

    fn show_fdinfo(out: *mut c::seq_file, file: &File) {
        // SAFETY: This thread has the use of `out`.
        ops::show_fdinfo(file, unsafe { SeqFile::from_raw(out.cast()) });
    }

    fn seek(file: &File, to: i64, whence: c_int) -> i64 {
        if whence != c::SEEK_DATA && whence != c::SEEK_HOLE {
            // SAFETY: The file is open.
            return unsafe { c::generic_file_llseek(file.as_raw(), to, whence) };
        }
        match ops::seek(file.inode(), to, whence == c::SEEK_DATA) {
            // SAFETY: The file is open.
            Ok(found) => unsafe {
                c::vfs_setpos(file.as_raw(), offset(found), c::MAX_LFS_FILESIZE)
            },
            Err(error) => error.to_errno().into(),
        }
    }

    pub(super) fn fiemap(
        inode: &Inode,
        report: &mut c::fiemap_extent_info,
        start: u64,
        len: u64,
    ) -> Result {
        let mut len = len;
        // SAFETY: The inode is live, and the report is valid.
        to_result(unsafe { c::fiemap_prep(inode.as_raw(), report, start, &mut len, 0) })?;
        ops::fiemap(inode, start..start.saturating_add(len), Fiemap(report))
    }

    fn fallocate(file: &File, mode: c_int, start: i64, len: i64) -> Result<usize> {
        ops::fallocate(file, mode, start as u64..start as u64 + len as u64).map(|()| 0)
    }

    fn remap(
        source: &File,
        from: i64,
        target: &File,
        to: i64,
        len: i64,
        flags: u32,
    ) -> Result<u64> {
        ops::remap([(source, from as u64), (target, to as u64)], len as u64, flags)
    }

    /// The VFS calls this only if both files have it as their `copy_file_range`.
    fn copy(
        source: &File,
        from: i64,
        target: &File,
        to: i64,
        len: usize,
        _flags: u32,
    ) -> Result<usize> {
        match ops::copy_by_sharing([(source, from as u64), (target, to as u64)], len as u64)? {
            // SAFETY: The files are open.
            0 => to_count(unsafe {
                c::splice_copy_file_range(source.as_raw(), from, target.as_raw(), to, len)
            }),
            shared => Ok(shared as usize),
        }
    }
}
