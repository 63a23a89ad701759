// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs, as lists of entries with their ids as they are stored.

use super::{Dentry, Inode};
use crate::linux::callback::FromC;
use crate::linux::mount::Idmap;
use crate::linux::task::Caller;
use crate::linux::{c, host, ops, require};
use kernel::prelude::*;

/// The two POSIX ACLs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PosixKind {
    Access,
    Default,
}

impl FromC for PosixKind {
    type C = c_int;
    unsafe fn from_c(code: c_int) -> Self {
        [Self::Access, Self::Default][usize::from(code == c::ACL_TYPE_DEFAULT)]
    }
}

callbacks! {
    pub(super) fn get(
        inode: &Inode,
        kind: PosixKind,
        under_rcu: bool,
    ) -> Result<*mut c::posix_acl> {
        let entries = if under_rcu { Err(ECHILD) } else { ops::get_acl(inode, kind) }?;
        if entries.is_empty() {
            return Ok(core::ptr::null_mut());
        }
        // SAFETY: There are no preconditions.
        let acl = unsafe { c::posix_acl_alloc(entries.len() as u32, c::GFP_NOFS) };
        require(!acl.is_null(), ENOMEM)?;
        for (index, entry) in entries.iter().enumerate() {
            let (tag, bits, id) = ops::encode_acl_entry(entry);
            // SAFETY: The ACL is ours, and has that many entries.
            unsafe { c::sagafs_set_posix_entry(inode.as_raw(), acl, index, tag, bits, id) };
        }
        Ok(acl)
    }

    pub(super) fn set(
        idmap: &Idmap,
        dentry: &Dentry,
        acl: *mut c::posix_acl,
        kind: PosixKind,
    ) -> Result {
        let inode = dentry.inode().ok_or(ENOENT)?;
        let (raw, mut entries) = (inode.as_raw(), host::Vec::new());
        let (mut tag, mut bits, mut id) = (0, 0, 0);
        // SAFETY: The ACL is null or valid, and the shim checks the index.
        while unsafe {
            c::sagafs_posix_entry(raw, acl, entries.len(), &mut tag, &mut bits, &mut id)
        } {
            entries.push(ops::decode_acl_entry(tag, bits, id)?)?;
        }
        ops::set_acl(&Caller { idmap, inode }, kind, &entries)
    }
}
