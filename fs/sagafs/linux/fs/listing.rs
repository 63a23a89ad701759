// SPDX-License-Identifier: GPL-2.0

//! An open directory.

use super::{file, File};
use crate::linux::compat::EFSCORRUPTED;
use crate::linux::{c, ops, require};
use kernel::prelude::*;

/// One call of getdents.
///
/// # Invariants
///
/// `context` is that of the running callback.
pub(crate) struct Listing<'a> {
    context: *mut c::dir_context,
    /// A number that is kept with the open directory. It is zero after an open or a rewind.
    pub(crate) private: &'a mut u64,
}

impl Listing<'_> {
    /// The least offset that is still wanted.
    pub(crate) fn offset(&self) -> u64 {
        // SAFETY: The context is valid.
        unsafe { (*self.context).pos as u64 }
    }

    /// Copies an entry to the caller, and says whether it fitted. This may fault, so no lock that
    /// a fault needs may be held.
    pub(crate) fn emit(
        &mut self,
        name: &[u8],
        offset: u64,
        inode: u64,
        d_type: u32,
    ) -> Result<bool> {
        // An offset that went back would never let the listing end.
        let is_ahead = offset >= self.offset() && offset < i64::MAX as u64;
        require(is_ahead && name.len() <= ops::NAME_MAX, EFSCORRUPTED)?;
        // SAFETY: The context is valid, and the name is a slice.
        unsafe {
            (*self.context).pos = offset as i64;
            let fitted =
                c::dir_emit(self.context, name.as_ptr(), name.len() as c_int, inode, d_type);
            (*self.context).pos += i64::from(fitted);
            Ok(fitted)
        }
    }
}

pub(super) const DIRECTORY: &c::file_operations = &c::file_operations {
    llseek: Some(c::generic_file_llseek),
    read: Some(c::generic_read_dir),
    iterate_shared: Some(iterate),
    ..*file::ANY
};

callbacks! {
    fn iterate(file: &File, context: *mut c::dir_context) -> Result {
        let raw = file.as_raw();
        // SAFETY: The context is valid. The file's private word is ours, and the calls on one open
        // directory run one at a time.
        unsafe {
            let mut private = if (*context).pos == 0 { 0 } else { (*raw).private_data as u64 };
            let listed = c::dir_emit_dots(raw, context)
                .then(|| ops::list(file.inode(), &mut Listing { context, private: &mut private }));
            (*raw).private_data = private as *mut c_void;
            listed.unwrap_or(Ok(()))
        }
    }
}
