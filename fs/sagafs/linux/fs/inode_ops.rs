// SPDX-License-Identifier: GPL-2.0

//! What can be asked of any inode: rights, attributes and flags. Also a symbolic link's target.

use super::{acls, file, xattr, Dentry, Inode, Locked};
use crate::linux::mount::{Idmap, Path};
use crate::linux::task::Caller;
use crate::linux::{c, ops};
use core::ptr;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::Full;

pub(super) const ANY: &c::inode_operations = &c::inode_operations {
    getattr: Some(getattr),
    setattr: Some(setattr),
    listxattr: Some(xattr::list),
    permission: Some(permission),
    get_inode_acl: Some(acls::get),
    set_acl: Some(acls::set),
    ..zeroed!()
};

pub(super) const FLAGGED: &c::inode_operations =
    &c::inode_operations { fileattr_get: Some(get_flags), fileattr_set: Some(set_flags), ..*ANY };

pub(super) const REGULAR: &c::inode_operations =
    &c::inode_operations { fiemap: Some(file::fiemap), ..*FLAGGED };

pub(super) const SYMLINK: &c::inode_operations =
    &c::inode_operations { get_link: Some(get_link), get_inode_acl: None, set_acl: None, ..*ANY };

/// The arguments of a running `setattr`.
pub(crate) struct AttributeRequest<'a> {
    caller: Caller<'a>,
    dentry: &'a Dentry,
    raw: &'a mut c::iattr,
}

impl AttributeRequest<'_> {
    pub(crate) fn raw(&self) -> &c::iattr {
        self.raw
    }

    pub(crate) fn mode(&mut self) -> &mut u16 {
        &mut self.raw.ia_mode
    }

    /// Makes the VFS's checks, except on the fields `ATTR_*` in `waived`.
    pub(crate) fn check(&mut self, waived: u32) -> Result {
        let (idmap, fields) = (self.caller.idmap.as_raw(), self.raw.ia_valid);
        self.raw.ia_valid &= !waived;
        // SAFETY: These are the callback's arguments.
        let status = unsafe { c::setattr_prepare(idmap, self.dentry.as_raw(), self.raw) };
        self.raw.ia_valid |= fields & waived;
        to_result(status)
    }

    /// The uid, gid and permissions that the request sets, as they are to be stored.
    pub(crate) fn new_owner(&self) -> (Option<u32>, Option<u32>, Option<u16>) {
        let (idmap, inode, request) =
            (self.caller.idmap.as_raw(), self.caller.inode.as_raw(), &*self.raw);
        let has = |field| request.ia_valid & field != 0;
        // SAFETY: These are the callback's arguments.
        unsafe {
            let users = c::i_user_ns(inode);
            let uid = || c::from_vfsuid(idmap, users, c::sagafs_requested_uid(request));
            let group = || match has(c::ATTR_GID) {
                true => c::sagafs_requested_gid(request),
                false => c::i_gid_into_vfsgid(idmap, inode),
            };
            // The rule of `setattr_copy`, so that what is stored is what the inode will show.
            let lost =
                || if c::in_group_or_capable(idmap, inode, group()) { 0 } else { c::S_ISGID };
            (
                has(c::ATTR_UID).then(|| c::from_kuid(users, uid())),
                has(c::ATTR_GID)
                    .then(|| c::from_kgid(users, c::from_vfsgid(idmap, users, group()))),
                has(c::ATTR_MODE).then(|| request.ia_mode & c::S_IALLUGO & !lost()),
            )
        }
    }

    /// Copies the owner and the mode to the inode.
    pub(crate) fn apply(&self) {
        let ia_valid = self.raw.ia_valid & (c::ATTR_MODE | c::ATTR_UID | c::ATTR_GID);
        let (idmap, inode) = (self.caller.idmap.as_raw(), self.caller.inode.as_raw());
        // SAFETY: These are the callback's arguments, and the inode is locked.
        unsafe { c::setattr_copy(idmap, inode, &c::iattr { ia_valid, ..*self.raw }) };
    }
}

impl Inode {
    /// Puts stored ids in a report of stat, as a mount without an id mapping shows them.
    pub(crate) fn show_owner(&self, uid: u32, gid: u32, stat: &mut c::kstat) {
        // SAFETY: The inode is live, and its superblock holds the namespace.
        unsafe {
            let users = c::i_user_ns(self.as_raw());
            (stat.uid, stat.gid) = (c::make_kuid(users, uid), c::make_kgid(users, gid));
        }
    }
}

/// Reads the target into the inode, where later path walks find it without a call.
fn cache_target(inode: &Inode) -> Result<*mut u8> {
    let target = ops::read_link(inode)?;
    let mut string = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
    string.extend_from_slice(&target, GFP_KERNEL)?;
    string.push(0, GFP_KERNEL)?;
    let new = string.as_mut_ptr();
    Ok(inode.target.cmpxchg(ptr::null_mut(), new, Full).err().unwrap_or_else(|| {
        core::mem::forget(string);
        // SAFETY: The inode is a symbolic link, and now owns the string until it is freed.
        unsafe { c::sagafs_set_link(inode.as_raw(), new) };
        new
    }))
}

callbacks! {
    fn permission(idmap: &Idmap, inode: &Inode, mask: c_int) -> Result {
        ops::permission(&Caller { idmap, inode }, mask)
    }

    fn getattr(
        idmap: &Idmap,
        path: Path<'_>,
        stat: &mut c::kstat,
        wanted: u32,
        _flags: u32,
    ) -> Result {
        let inode = path.dentry().inode().ok_or(ENOENT)?;
        // SAFETY: The idmap and the inode are live.
        unsafe {
            c::generic_fillattr(idmap.as_raw(), wanted, inode.as_raw(), stat);
            c::generic_fill_statx_attr(inode.as_raw(), stat);
        }
        ops::getattr(inode, wanted, stat)
    }

    fn setattr(idmap: &Idmap, dentry: &Dentry, raw: &mut c::iattr) -> Result {
        // SAFETY: The VFS has locked the inode.
        let inode = unsafe { Locked::from_raw(dentry.inode().ok_or(ENOENT)?.as_raw()) };
        let caller = Caller { idmap, inode };
        ops::setattr(inode, &caller, AttributeRequest { caller, dentry, raw })
    }

    fn get_flags(dentry: &Dentry, report: &mut c::file_kattr) -> Result {
        let flags = ops::get_flags(dentry.inode().ok_or(ENOENT)?);
        // SAFETY: The report is valid.
        unsafe { c::fileattr_fill_flags(report, flags) };
        Ok(())
    }

    fn set_flags(idmap: &Idmap, dentry: &Dentry, wanted: &mut c::file_kattr) -> Result {
        // SAFETY: The request is valid.
        let flags = (!unsafe { c::fileattr_has_fsx(wanted) }).then_some(wanted.flags);
        ops::set_flags(&Caller { idmap, inode: dentry.inode().ok_or(ENOENT)? }, flags)
    }

    fn get_link(
        dentry: *mut c::dentry,
        inode: &Inode,
        _cleanup: *mut c::delayed_call,
    ) -> *const c_char {
        // Without a dentry the walk is under RCU, and must start again where it may sleep.
        let target = if dentry.is_null() { Err(ECHILD) } else { cache_target(inode) };
        target.unwrap_or_else(Error::to_ptr)
    }
}
