// SPDX-License-Identifier: GPL-2.0

//! Who may do what to an inode. The core says which rights a caller has; this adds Linux's
//! capabilities, and asks where the VFS does not.
//!
//! A local caller on an inode without an ACL is left to the VFS's own check.

use super::access::ObjectAcl;
use super::present;
use crate::core::acl::{Rights, FOREIGN_IDS};
use crate::core::format::FileType;
use crate::core::XattrMode;
use crate::linux::compat::ENODATA;
use crate::linux::fs::Inode;
use crate::linux::task::{self, Caller, RcuBox};
use crate::linux::{c, require};
use crate::vfs::mount::busy;
use core::sync::atomic::{fence, Ordering};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;

/// Why a caller may change an inode's mode, times and ACLs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Authority {
    /// The caller is the local owner, or privileged.
    Owner,
    /// The caller has the control right.
    Controller,
}

impl Inode {
    /// Runs after a change to the object ACL, and so to the mode. The inode is locked.
    pub(crate) fn set_acl(&self, acl: Option<RcuBox<Arc<ObjectAcl>>>, permissions: u16) {
        // No ACL is read with a right that only the other's mode has: one who reads the new ACL
        // finds this mode or the next, and one who finds the next sees that the ACL has changed.
        self.set_permissions(self.mode() & permissions);
        self.data().acl.set(acl);
        fence(Ordering::Release);
        self.set_permissions(permissions);
        self.forget_posix_acls();
    }

    /// Whether the owner is not the local user that the VFS takes it for.
    fn has_foreign_owner(&self) -> bool {
        self.data().acl.read(|acl| acl.is_some_and(|acl| acl.is_foreign(self.owner())))
    }

    /// Fails if the VFS may have let the caller past a rule for owners only because its local uid
    /// is the number under which this inode's foreign owner is stored.
    pub(crate) fn check_no_uid_collision(&self) -> Result {
        let collides = FOREIGN_IDS.contains(&task::kernel_uid()) && self.has_foreign_owner();
        require(!collides, EPERM)
    }

    /// Takes away a program's capabilities, as [`Caller::bits_to_keep`] does its set-id bits.
    pub(crate) fn remove_file_caps(&self, authority: Authority) -> Result {
        if authority == Authority::Owner || !self.is(FileType::Regular) {
            return Ok(());
        }
        match self.store_xattr(b"security.capability", None, XattrMode::Replace) {
            Err(ENODATA) => Ok(()),
            removed => removed,
        }
    }

    /// Like [`Caller::check_entry_rights`], for the callbacks that are not told the mount's idmap.
    /// The VFS has just called `permission`, with the directory locked as it still is.
    pub(crate) fn check_noted_rights(&self, wanted: Rights) -> Result {
        let noted = Rights(self.data().noted_rights.swap(0, Ordering::Relaxed));
        require(noted.contains(wanted), EACCES)
    }
}

impl Caller<'_> {
    fn rights_by(&self, object: Option<&Arc<ObjectAcl>>) -> Rights {
        let (inode, acl) = (self.inode, object.map(|object| &object.acl));
        inode.mount().rights(acl, inode.owner(), inode.is_directory(), self)
    }

    /// None if the VFS's check of the mode decides.
    fn rights(&self) -> Option<Rights> {
        let acl = &self.inode.data().acl;
        match self.needs_key() {
            true => Some(acl.read_steadily(|acl| self.rights_by(acl))),
            false if !acl.is_set() => None,
            false => acl.read_steadily(|acl| Some(acl?.local_rights(self))),
        }
    }

    /// Whether `capability` lets the caller bypass the rules for the inode.
    pub(crate) fn overrides(&self, capability: c_int) -> bool {
        self.is_privileged(capability, self.inode.has_foreign_owner())
    }

    /// Whether the caller may set the times to now without owning the inode.
    pub(crate) fn may_touch(&self) -> bool {
        self.rights().is_some_and(|rights| rights.contains(Rights::WRITE))
            || self.authority().is_ok()
    }

    /// Fails unless the caller, who has passed `permission` for the directory, also has `wanted`.
    pub(crate) fn check_entry_rights(&self, wanted: Rights) -> Result {
        let granted = self.rights().is_none_or(|rights| rights.contains(wanted));
        require(granted || self.overrides(c::CAP_DAC_OVERRIDE), EACCES)
    }

    /// Whether the VFS's idea of the owner does not hold for this caller.
    pub(crate) fn is_owner_in_doubt(&self) -> bool {
        self.needs_key() || self.inode.has_foreign_owner()
    }

    /// Fails unless the caller has control.
    pub(crate) fn authority(&self) -> Result<Authority> {
        let is_owner = match self.is_owner_in_doubt() {
            true => self.overrides(c::CAP_FOWNER),
            false => self.passes_for_owner(),
        };
        let has_control =
            || self.inode.data().acl.read(|acl| self.rights_by(acl)).contains(Rights::CONTROL);
        match is_owner {
            true => Ok(Authority::Owner),
            false => has_control().then_some(Authority::Controller).ok_or(EPERM),
        }
    }

    /// The mask of the mode bits that may stay when the caller changes the mode. A program whose
    /// rights someone else has changed must not go on running as its owner.
    pub(crate) fn bits_to_keep(&self, authority: Authority) -> u16 {
        match authority {
            Authority::Controller if !self.inode.is_directory() => !(c::S_ISUID | c::S_ISGID),
            _ if self.may_keep_setgid() => u16::MAX,
            _ => !c::S_ISGID,
        }
    }

    /// Whether a capability makes up for the rights in `wanted`, as it would for the mode.
    fn is_overridden(&self, wanted: Rights) -> bool {
        let is_directory = self.inode.is_directory();
        let only_reads =
            if is_directory { !wanted.contains(Rights::WRITE) } else { wanted == Rights::READ };
        let is_no_program =
            !is_directory && wanted.contains(Rights::EXECUTE) && self.inode.mode() & 0o111 == 0;
        (only_reads && self.overrides(c::CAP_DAC_READ_SEARCH))
            || (!is_no_program && self.overrides(c::CAP_DAC_OVERRIDE))
    }
}

/// The VFS's `->permission`. Under `MAY_NOT_BLOCK` it must not sleep.
pub(crate) fn permission(caller: &Caller<'_>, mask: c_int) -> Result {
    let (inode, wanted) = (caller.inode, Rights::from_mode_bits(mask as u16));
    let is_past = inode.data().is_past.load(Ordering::Relaxed);
    // A path walk asks at each directory, before it locks any, and waits there for a busy fileset.
    let may_wait = mask & c::MAY_WRITE == 0 && inode.is_directory() && busy::any_is_busy();
    if mask & c::MAY_NOT_BLOCK != 0 && (is_past || may_wait || caller.needs_key()) {
        return Err(ECHILD);
    }
    if may_wait {
        busy::wait_while_busy(inode)?;
    }
    let rights = caller.rights();
    if mask & (c::MAY_WRITE | c::MAY_NOT_BLOCK) == c::MAY_WRITE && inode.is_locked_here() {
        let both = Rights::INSERT | Rights::DELETE;
        let noted = rights.filter(|it| it.contains(both) || !caller.overrides(c::CAP_DAC_OVERRIDE));
        inode.data().noted_rights.store(noted.unwrap_or(both).0, Ordering::Relaxed);
    }
    let judge =
        |rights: Rights| require(rights.contains(wanted) || caller.is_overridden(wanted), EACCES);
    match rights {
        Some(rights) => judge(rights)?,
        None => {
            let verdict = to_result(caller.check_mode(mask));
            fence(Ordering::Acquire);
            // The mode that `check_mode` read may belong to an ACL that was set meanwhile.
            inode.data().acl.is_set().then(|| caller.rights()).flatten().map_or(verdict, judge)?
        }
    }
    if is_past {
        return present::check(caller, wanted);
    }
    Ok(())
}
