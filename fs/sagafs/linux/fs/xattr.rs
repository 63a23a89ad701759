// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. The VFS and the security modules check the rights to those in the
//! namespaces `user`, `trusted` and `security`.

use super::{Dentry, Inode};
use crate::linux::mount::Idmap;
use crate::linux::task::Caller;
use crate::linux::{c, ops, to_count};
use core::ptr;
use kernel::prelude::*;

const HANDLER: c::xattr_handler = c::xattr_handler { get: Some(get), set: Some(set), ..zeroed!() };

const fn under(prefix: &'static CStr) -> c::xattr_handler {
    c::xattr_handler { prefix: prefix.to_bytes_with_nul().as_ptr(), ..HANDLER }
}

const fn named(name: &'static CStr) -> c::xattr_handler {
    c::xattr_handler { name: name.to_bytes_with_nul().as_ptr(), ..HANDLER }
}

pub(in crate::linux) const HANDLERS: &[*const c::xattr_handler; 7] = &[
    &const { under(c"user.") },
    &const { under(c"trusted.") },
    &const { under(c"security.") },
    &const { named(ops::SYSTEM_XATTRS[0]) },
    &const { named(ops::SYSTEM_XATTRS[1]) },
    &const { named(ops::SYSTEM_XATTRS[2]) },
    ptr::null(),
];

/// The buffer of a getxattr or listxattr. With a size of zero, it only counts the bytes.
///
/// # Invariants
///
/// `start` is valid for writing `size` bytes.
pub(crate) struct XattrBuffer {
    start: *mut u8,
    size: usize,
    len: usize,
}

impl XattrBuffer {
    /// Appends `bytes`, and says whether all has fitted so far.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> bool {
        let offset = self.len;
        self.len = offset.saturating_add(bytes.len());
        if self.size > 0 && self.len <= self.size {
            // SAFETY: The range is within the buffer, which `bytes` cannot be part of.
            unsafe { self.start.add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        }
        self.finish().is_ok()
    }

    /// Fills the buffer with those attribute names of `dentry` that the calling task may see.
    pub(crate) fn list(&mut self, dentry: &Dentry) -> Result {
        // SAFETY: The dentry is held, and the buffer has the size.
        self.len = to_count(unsafe { c::vfs_listxattr(dentry.as_raw(), self.start, self.size) })?;
        Ok(())
    }

    fn finish(&self) -> Result<usize> {
        (self.size == 0 || self.len <= self.size).then_some(self.len).ok_or(ERANGE)
    }
}

callbacks! {
    fn get(
        handler: *const c::xattr_handler,
        _dentry: *mut c::dentry,
        inode: &Inode,
        rest: *const c_char,
        buffer: *mut c_void,
        size: usize,
    ) -> Result<u32> {
        // SAFETY: `rest` is what a C string has after the handler's prefix or name.
        let name = unsafe { CStr::from_char_ptr(c::xattr_full_name(handler, rest)) };
        let mut answer = XattrBuffer { start: buffer.cast(), size, len: 0 };
        answer.push(&ops::getxattr(inode, name.to_bytes())?);
        answer.finish().map(|len| len as u32)
    }

    #[allow(clippy::too_many_arguments)]
    fn set(
        handler: *const c::xattr_handler,
        idmap: &Idmap,
        dentry: &Dentry,
        inode: &Inode,
        rest: *const c_char,
        value: *const c_void,
        size: usize,
        flags: c_int,
    ) -> Result {
        // SAFETY: As in `get`. The value is `size` bytes in the kernel, or null for a removal.
        let (name, value) = unsafe {
            let value = (!value.is_null()).then(|| core::slice::from_raw_parts(value.cast(), size));
            (CStr::from_char_ptr(c::xattr_full_name(handler, rest)), value)
        };
        ops::setxattr(&Caller { idmap, inode }, dentry, name.to_bytes(), value, flags)
    }

    pub(super) fn list(dentry: &Dentry, start: *mut c_char, size: usize) -> Result<usize> {
        let mut answer = XattrBuffer { start, size, len: 0 };
        ops::listxattr(dentry, &mut answer).and_then(|()| answer.finish())
    }
}
