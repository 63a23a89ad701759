// SPDX-License-Identifier: GPL-2.0

//! An open directory.

use super::compat::EFSCORRUPTED;
use super::inode::Inode;
use super::{c, inode_ops, ioctl, to_status, zeroed, FileSystem, Operations, Tables};
use crate::core::format::{Entry, FIRST_ENTRY_OFFSET, NAME_MAX};
use kernel::prelude::*;

// The VFS gives the offsets 0 and 1 to `.` and `..`.
static_assert!(FIRST_ENTRY_OFFSET == 2);

/// How a filesystem lists a directory.
pub(crate) trait ListingOps: FileSystem {
    /// Emits entries from the listing's offset on, until it is full or they end.
    fn list(directory: &Inode<Self>, listing: &mut Listing<'_>) -> Result;
}

/// One call of getdents.
///
/// # Invariants
///
/// `context` is that of the running callback.
pub(crate) struct Listing<'a> {
    context: *mut c::dir_context,
    /// A number that is kept with the open directory. It is zero after an open or a rewind.
    pub(crate) memo: &'a mut u64,
}

impl Listing<'_> {
    /// The least offset that is still wanted.
    pub(crate) fn offset(&self) -> u64 {
        // SAFETY: The context is valid.
        unsafe { (*self.context).pos as u64 }
    }

    /// Copies an entry to the caller, and says whether it fitted. This may fault, so no lock that
    /// a fault needs may be held.
    pub(crate) fn emit(&mut self, name: &[u8], entry: Entry) -> Result<bool> {
        let offset = i64::try_from(entry.offset).map_err(|_| EFSCORRUPTED)?;
        // An offset that went back would never let the listing end.
        if entry.offset < self.offset() || offset == i64::MAX || name.len() > NAME_MAX {
            return Err(EFSCORRUPTED);
        }
        // SAFETY: The context is valid, and the name is a slice.
        unsafe {
            (*self.context).pos = offset;
            let (len, file_type) = (name.len() as c_int, entry.file_type as u32);
            let fitted = c::dir_emit(self.context, name.as_ptr(), len, entry.vnode.0, file_type);
            (*self.context).pos += i64::from(fitted);
            Ok(fitted)
        }
    }
}

impl<T: Operations> Tables<T> {
    pub(super) const LISTING: &'static c::file_operations = &c::file_operations {
        llseek: Some(c::generic_file_llseek),
        read: Some(c::generic_read_dir),
        iterate_shared: Some(iterate::<T>),
        fsync: Some(inode_ops::fsync::<T>),
        release: Some(ioctl::release::<T>),
        show_fdinfo: Some(super::fdinfo::show::<T>),
        unlocked_ioctl: Some(ioctl::ioctl::<T>),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(c::compat_ptr_ioctl),
        setlease: Some(c::generic_setlease),
        ..zeroed!()
    };
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn iterate<T: Operations>(
    file: *mut c::file,
    context: *mut c::dir_context,
) -> c_int {
    // SAFETY: The file is open on a directory of ours. Its private word is ours, and the calls on
    // one open directory run one at a time.
    unsafe {
        let mut memo = if (*context).pos == 0 { 0 } else { (*file).private_data as u64 };
        let listed = match c::dir_emit_dots(file, context) {
            true => {
                T::list(Inode::from_raw((*file).f_inode), &mut Listing { context, memo: &mut memo })
            }
            false => Ok(()),
        };
        (*file).private_data = memo as *mut c_void;
        to_status(listed)
    }
}
