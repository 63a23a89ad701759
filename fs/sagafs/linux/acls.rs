// SPDX-License-Identifier: GPL-2.0

//! Setting DFS ACLs by their attributes, and POSIX ACLs as a view of them.

use super::access::Standing;
use super::caller::{Caller, Privilege};
use super::compat::EOPNOTSUPP;
use super::host::Vec;
use super::inode::Inode;
use super::{c, to_status, xattr, FileSystem, Operations};
use crate::core::acl::posix::{PosixEntry, PosixTag};
use crate::core::format::AclKind;
use crate::core::XattrMode;
use core::ptr;
use kernel::prelude::{c_char, c_int, c_void, CStr, Result, ECHILD, EINVAL, ENOMEM};
use kernel::str::CStrExt as _;

/// The two POSIX ACLs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PosixKind {
    Access,
    Default,
}

impl PosixKind {
    pub(crate) const XATTRS: [(Self, &'static [u8]); 2] =
        [(Self::Access, b"system.posix_acl_access"), (Self::Default, b"system.posix_acl_default")];

    fn of(code: c_int) -> Self {
        if code == c::ACL_TYPE_DEFAULT {
            Self::Default
        } else {
            Self::Access
        }
    }
}

/// A caller that has control of an inode, which is locked.
pub(crate) struct Control<'a> {
    pub(crate) caller: Caller<'a>,
    /// The bits of the mode, above the nine, that may stay.
    pub(crate) kept_bits: u16,
    standing: Standing,
}

impl Control<'_> {
    /// Whether it may give the inode to another owner.
    pub(crate) fn may_chown<T: Operations>(&self, inode: &Inode<T>) -> bool {
        inode.yields_to(&self.caller, Privilege::Giving)
    }

    /// Comes just before a change to the object ACL.
    pub(crate) fn disarm<T: Operations>(&self, inode: &Inode<T>) -> Result {
        inode.disarm(self.standing)
    }
}

/// How a filesystem keeps ACLs.
pub(crate) trait AclOps: FileSystem {
    /// Sets a DFS ACL, or without a value removes it.
    fn set_acl(
        inode: &Inode<Self>,
        control: &Control<'_>,
        kind: AclKind,
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result;
    /// Sets all the DFS ACLs from a bundle, or without one drops what POSIX cannot express of them.
    fn set_bundle(
        inode: &Inode<Self>,
        control: &Control<'_>,
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result;
    /// The entries of a POSIX ACL, in order, or none.
    fn posix_acl(inode: &Inode<Self>, kind: PosixKind) -> Result<Vec<PosixEntry>>;
    /// Sets a POSIX ACL, which the VFS has found valid, or with no entries removes it.
    fn set_posix_acl(
        inode: &Inode<Self>,
        control: &Control<'_>,
        kind: PosixKind,
        entries: &[PosixEntry],
    ) -> Result;
}

/// # Safety
///
/// `idmap` is an argument of the running callback.
unsafe fn control<T: Operations>(
    idmap: *mut c::mnt_idmap,
    inode: &Inode<T>,
) -> Result<Control<'_>> {
    // SAFETY: By the caller's promise.
    let caller = unsafe { Caller::new(idmap, inode) };
    inode.check_not_hidden()?;
    let standing = inode.standing(&caller)?;
    Ok(Control { kept_bits: inode.bits_to_keep(&caller, standing), caller, standing })
}

/// # Safety
///
/// The VFS calls it, for the handler of an [`AclKind::xattr`] or of the bundle.
pub(super) unsafe extern "C" fn set_dfs<T: Operations>(
    handler: *const c::xattr_handler,
    idmap: *mut c::mnt_idmap,
    _dentry: *mut c::dentry,
    raw: *mut c::inode,
    _name: *const c_char,
    value: *const c_void,
    size: usize,
    flags: c_int,
) -> c_int {
    // SAFETY: The inode is ours and locked, and the handler has a name. The value is `size` bytes in
    // the kernel, or null for a removal.
    let (inode, name, value, control) = unsafe {
        let inode = Inode::<T>::from_raw(raw);
        let value = (!value.is_null()).then(|| core::slice::from_raw_parts(value.cast(), size));
        (inode, CStr::from_char_ptr((*handler).name), value, control(idmap, inode))
    };
    to_status(control.and_then(|control| {
        // overlayfs passes these attributes down unchecked, as its mounter. Its copy-up goes on
        // without them only after this error.
        if control.caller.is_disguised() {
            return Err(EOPNOTSUPP);
        }
        match AclKind::of_xattr(name.to_bytes()) {
            Some(kind) => T::set_acl(inode, &control, kind, value, xattr::mode(flags))?,
            None => T::set_bundle(inode, &control, value, xattr::mode(flags))?,
        }
        inode.sync_if_asked()
    }))
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn get_posix<T: Operations>(
    raw: *mut c::inode,
    kind: c_int,
    under_rcu: bool,
) -> *mut c::posix_acl {
    if under_rcu {
        return ECHILD.to_ptr();
    }
    // SAFETY: The inode is ours, and outside RCU the caller has a reference to it.
    let entries = match T::posix_acl(unsafe { Inode::from_raw(raw) }, PosixKind::of(kind)) {
        Err(error) => return error.to_ptr(),
        Ok(entries) if entries.is_empty() => return ptr::null_mut(),
        Ok(entries) => entries,
    };
    // SAFETY: There are no preconditions.
    let acl = unsafe { c::posix_acl_alloc(entries.len() as u32, c::GFP_NOFS) };
    if acl.is_null() {
        return ENOMEM.to_ptr();
    }
    for (index, entry) in entries.iter().enumerate() {
        let (tag, id) = match entry.tag {
            PosixTag::UserObj => (c::ACL_USER_OBJ, u32::MAX),
            PosixTag::User(id) => (c::ACL_USER, id),
            PosixTag::GroupObj => (c::ACL_GROUP_OBJ, u32::MAX),
            PosixTag::Group(id) => (c::ACL_GROUP, id),
            PosixTag::Mask => (c::ACL_MASK, u32::MAX),
            PosixTag::Other => (c::ACL_OTHER, u32::MAX),
        };
        // SAFETY: The ACL is ours, and has that many entries.
        unsafe { c::sagafs_set_posix_entry(raw, acl, index, tag, entry.permissions, id) };
    }
    acl
}

/// # Safety
///
/// `acl` is null or valid, and is for `inode`.
unsafe fn entries_of(inode: *mut c::inode, acl: *mut c::posix_acl) -> Result<Vec<PosixEntry>> {
    let (mut entries, mut code, mut permissions, mut id) = (Vec::new(), 0, 0, 0);
    // SAFETY: By the caller's promise. The shim checks the index.
    while unsafe {
        c::sagafs_posix_entry(inode, acl, entries.len(), &mut code, &mut permissions, &mut id)
    } {
        let tag = match code {
            c::ACL_USER_OBJ => PosixTag::UserObj,
            c::ACL_USER => PosixTag::User(id),
            c::ACL_GROUP_OBJ => PosixTag::GroupObj,
            c::ACL_GROUP => PosixTag::Group(id),
            c::ACL_MASK => PosixTag::Mask,
            c::ACL_OTHER => PosixTag::Other,
            _ => return Err(EINVAL),
        };
        entries.push(PosixEntry { tag, permissions })?;
    }
    Ok(entries)
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn set_posix<T: Operations>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    acl: *mut c::posix_acl,
    kind: c_int,
) -> c_int {
    // SAFETY: These are the callback's arguments, and the inode is ours and locked.
    to_status(unsafe {
        let inode = Inode::<T>::from_raw((*dentry).d_inode);
        control(idmap, inode).and_then(|control| {
            T::set_posix_acl(
                inode,
                &control,
                PosixKind::of(kind),
                &entries_of(inode.as_raw(), acl)?,
            )?;
            inode.sync_if_asked()
        })
    })
}
