// SPDX-License-Identifier: GPL-2.0

//! The tables of an open regular file, of its mappings into memory and of its page cache.

use super::inode::Inode;
use super::{c, inode_ops, ioctl, layout, ranges, read, to_status, write, writeback};
use super::{zeroed, Operations, Tables};
use kernel::error::to_result;
use kernel::prelude::*;

impl<T: Operations> Tables<T> {
    pub(super) const FILE: &'static c::file_operations = &c::file_operations {
        fop_flags: c::FOP_BUFFER_RASYNC | c::FOP_DIO_PARALLEL_WRITE | c::FOP_DONTCACHE,
        open: Some(open::<T>),
        llseek: Some(layout::seek::<T>),
        read_iter: Some(read::read_iter::<T>),
        write_iter: Some(write::write_iter::<T>),
        splice_read: Some(read::splice_read::<T>),
        splice_write: Some(c::iter_file_splice_write),
        mmap_prepare: Some(mmap_prepare::<T>),
        fsync: Some(inode_ops::fsync::<T>),
        fallocate: Some(ranges::fallocate::<T>),
        remap_file_range: Some(ranges::remap::<T>),
        copy_file_range: Some(ranges::copy::<T>),
        release: Some(ioctl::release::<T>),
        show_fdinfo: Some(super::fdinfo::show::<T>),
        unlocked_ioctl: Some(ioctl::ioctl::<T>),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(c::compat_ptr_ioctl),
        setlease: Some(c::generic_setlease),
        ..zeroed!()
    };

    const MEMORY_MAP: &'static c::vm_operations_struct = &c::vm_operations_struct {
        fault: Some(read::fault::<T>),
        map_pages: Some(c::filemap_map_pages),
        page_mkwrite: Some(write::page_mkwrite::<T>),
        ..zeroed!()
    };

    pub(super) const PAGE_CACHE: &'static c::address_space_operations =
        &c::address_space_operations {
            read_folio: Some(read::read_folio::<T>),
            readahead: Some(read::readahead::<T>),
            writepages: Some(writeback::writepages::<T>),
            dirty_folio: Some(c::iomap_dirty_folio),
            release_folio: Some(c::iomap_release_folio),
            invalidate_folio: Some(c::iomap_invalidate_folio),
            is_partially_uptodate: Some(c::iomap_is_partially_uptodate),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(c::filemap_migrate_folio),
            error_remove_folio: Some(c::generic_error_remove_folio),
            ..zeroed!()
        };
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn mmap_prepare<T: Operations>(area: *mut c::vm_area_desc) -> c_int {
    // SAFETY: The description is ours to fill in, and its file is open. The table is static.
    unsafe {
        c::file_accessed((*area).file);
        (*area).vm_ops = Tables::<T>::MEMORY_MAP;
    }
    0
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn open<T: Operations>(inode: *mut c::inode, file: *mut c::file) -> c_int {
    // SAFETY: The inode is ours, and nothing else uses the file yet.
    to_status(unsafe {
        (*file).f_mode |= c::FMODE_CAN_ODIRECT | c::FMODE_NOWAIT;
        T::check_up(Inode::from_raw(inode))
            .and_then(|()| to_result(c::generic_file_open(inode, file)))
    })
}
