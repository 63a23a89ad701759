// SPDX-License-Identifier: GPL-2.0

//! Extended attributes in the namespaces `user`, `trusted` and `security`, for which the VFS and
//! the security modules check the rights, and those that stand for ACLs.

use super::acls::{self, PosixKind};
use super::host::Vec;
use super::inode::Inode;
use super::{c, from_count, mount_point, to_status, zeroed, FileSystem, Operations, Tables};
use crate::core::acl::BUNDLE_XATTR;
use crate::core::format::AclKind;
use crate::core::XattrMode;
use core::ptr;
use kernel::prelude::{c_char, c_int, c_void, CStr, Result, ERANGE};
use kernel::str::CStrExt as _;

const USER: &CStr = c"user.";
const TRUSTED: &CStr = c"trusted.";
const SECURITY: &CStr = c"security.";

/// How a filesystem keeps extended attributes. Names include their namespace.
pub(crate) trait XattrOps: FileSystem {
    /// The value of an attribute.
    fn xattr(inode: &Inode<Self>, name: &[u8]) -> Result<Vec<u8>>;
    /// Sets an attribute, or without a value removes it.
    fn set_xattr(inode: &Inode<Self>, name: &[u8], value: Option<&[u8]>, mode: XattrMode)
        -> Result;
    /// Visits the names, with those that stand for ACLs, for as long as `visit` says so.
    fn list_xattrs(inode: &Inode<Self>, visit: impl FnMut(&[u8]) -> bool) -> Result;
}

/// A kernel buffer for an answer. One of size zero only measures the answer.
///
/// # Invariants
///
/// `start` is valid for writing `size` bytes.
struct Answer {
    start: *mut u8,
    size: usize,
    len: usize,
}

impl Answer {
    /// Appends `bytes`, and says whether all has fitted so far.
    fn push(&mut self, bytes: &[u8]) -> bool {
        let offset = self.len;
        self.len = offset.saturating_add(bytes.len());
        if self.size > 0 && self.len <= self.size {
            // SAFETY: The range is within the buffer, which `bytes` cannot be part of.
            unsafe { self.start.add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        }
        self.finish().is_ok()
    }

    fn finish(&self) -> Result<usize> {
        (self.size == 0 || self.len <= self.size).then_some(self.len).ok_or(ERANGE)
    }
}

const fn handler<T: Operations>(prefix: &'static CStr) -> c::xattr_handler {
    c::xattr_handler {
        prefix: prefix.to_bytes_with_nul().as_ptr(),
        get: Some(get::<T>),
        set: Some(set::<T>),
        ..zeroed!()
    }
}

const fn acl_handler<T: Operations>(name: &'static CStr) -> c::xattr_handler {
    c::xattr_handler {
        name: name.to_bytes_with_nul().as_ptr(),
        get: Some(get::<T>),
        set: Some(acls::set_dfs::<T>),
        ..zeroed!()
    }
}

impl<T: Operations> Tables<T> {
    pub(super) const XATTR: &'static [*const c::xattr_handler; 8] = &[
        // The VFS takes the first handler that fits, and this name is in `trusted`.
        &const { acl_handler::<T>(BUNDLE_XATTR) },
        &const { handler::<T>(USER) },
        &const { handler::<T>(TRUSTED) },
        &const { handler::<T>(SECURITY) },
        &const { acl_handler::<T>(AclKind::Object.xattr()) },
        &const { acl_handler::<T>(AclKind::InitialObject.xattr()) },
        &const { acl_handler::<T>(AclKind::InitialContainer.xattr()) },
        ptr::null(),
    ];
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn get<T: Operations>(
    handler: *const c::xattr_handler,
    _dentry: *mut c::dentry,
    inode: *mut c::inode,
    name: *const c_char,
    buffer: *mut c_void,
    size: usize,
) -> c_int {
    // SAFETY: The inode is ours, and the name is the rest of a C string after the handler's prefix.
    let (inode, name) =
        unsafe { (Inode::from_raw(inode), CStr::from_char_ptr(c::xattr_full_name(handler, name))) };
    let mut answer = Answer { start: buffer.cast(), size, len: 0 };
    from_count(T::xattr(inode, name.to_bytes()).and_then(|value| {
        answer.push(&value);
        answer.finish()
    })) as c_int
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn set<T: Operations>(
    handler: *const c::xattr_handler,
    _idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    inode: *mut c::inode,
    name: *const c_char,
    value: *const c_void,
    size: usize,
    flags: c_int,
) -> c_int {
    // SAFETY: As in `get`. The value is `size` bytes in the kernel, or null for a removal.
    let (inode, name, value) = unsafe {
        let value = (!value.is_null()).then(|| core::slice::from_raw_parts(value.cast(), size));
        (Inode::from_raw(inode), CStr::from_char_ptr(c::xattr_full_name(handler, name)), value)
    };
    to_status(T::set_xattr(inode, name.to_bytes(), value, mode(flags)).and_then(|()| {
        if name.to_bytes() == T::MOUNT_XATTR.as_bytes() {
            // SAFETY: The VFS has locked the inode, and the filesystem has accepted it.
            unsafe { mount_point::mark(dentry, inode, value.is_some()) };
        }
        inode.sync_if_asked()
    }))
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn list<T: Operations>(
    dentry: *mut c::dentry,
    buffer: *mut c_char,
    size: usize,
) -> isize {
    // SAFETY: The dentry is of an inode of ours.
    let (inode, privileged) =
        unsafe { (Inode::from_raw((*dentry).d_inode), c::sagafs_may_see_trusted()) };
    let mut answer = Answer { start: buffer, size, len: 0 };
    let listed = T::list_xattrs(inode, |name| {
        let under = |prefix: &CStr| name.starts_with(prefix.to_bytes());
        let is_acl =
            AclKind::of_xattr(name).is_some() || PosixKind::XATTRS.iter().any(|it| it.1 == name);
        let visible = is_acl || under(USER) || under(SECURITY) || (privileged && under(TRUSTED));
        !visible || (answer.push(name) && answer.push(&[0]))
    });
    from_count(listed.and_then(|()| answer.finish()))
}

/// What the flags of setxattr(2) ask for. A removal comes with `XATTR_REPLACE`.
pub(super) fn mode(flags: c_int) -> XattrMode {
    match flags {
        _ if flags & c::XATTR_CREATE != 0 => XattrMode::Create,
        _ if flags & c::XATTR_REPLACE != 0 => XattrMode::Replace,
        _ => XattrMode::Any,
    }
}
