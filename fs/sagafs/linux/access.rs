// SPDX-License-Identifier: GPL-2.0

//! Who may do what to an inode. The filesystem says which rights a caller has; this adds Linux's
//! capabilities, and asks where the VFS does not.
//!
//! A local caller on an inode without an ACL is left to the VFS's own check.

use super::caller::{kernel_uid, stored_owner, Caller, Privilege};
use super::compat::ENODATA;
use super::inode::Inode;
use super::rcu::Prepared;
use super::{busy, c, to_status, FileSystem, Operations};
use crate::core::acl::{Rights, FOREIGN_IDS};
use crate::core::format::FileType;
use crate::core::{Owner, XattrMode};
use core::sync::atomic::{fence, Ordering};
use kernel::prelude::*;

/// How a filesystem grants rights. None of these may sleep.
pub(crate) trait AccessOps: FileSystem {
    /// The rights to read, write, execute, insert and delete of a caller that needs no key. It is
    /// asked under RCU, where a superblock's state may have been freed already.
    fn local_rights(acl: &Self::Acl, caller: &Caller<'_>, is_directory: bool) -> Rights;
    /// All the rights of any caller.
    fn rights(inode: &Inode<Self>, acl: Option<&Self::Acl>, caller: &Caller<'_>) -> Rights;
    /// Whether the owner is not the local user that the VFS takes it for.
    fn is_foreign(acl: &Self::Acl, owner: Owner) -> bool;
}

/// Why a caller may change an inode's mode, times and ACLs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// It is the local owner, or privileged.
    Owner,
    /// It has the control right.
    Controller,
}

impl<T: FileSystem> Inode<T> {
    /// Follows a change to the object ACL, and so to the mode. The inode is locked.
    pub(crate) fn set_acl(&self, acl: Option<Prepared<T::Acl>>, permissions: u16) {
        let (raw, old) = (self.as_raw(), self.mode());
        // SAFETY: The inode is live, and the VFS reads the field without a lock.
        let set_mode = |mode| unsafe { (&raw mut (*raw).i_mode).write_volatile(mode) };
        // No ACL is read with a right that only the other's mode has: one who reads the new ACL
        // finds this mode or the next, and one who finds the next sees that the ACL has changed.
        set_mode(old & (permissions | !c::S_IALLUGO));
        self.acl.set(acl);
        fence(Ordering::Release);
        set_mode((old & !c::S_IALLUGO) | (permissions & c::S_IALLUGO));
        self.forget_posix_acls();
    }

    /// Follows a change to an ACL, or to the mode under one.
    pub(crate) fn forget_posix_acls(&self) {
        // SAFETY: The inode is live.
        unsafe { c::forget_all_cached_acls(self.as_raw()) };
    }
}

impl<T: Operations> Inode<T> {
    /// None if the mode says it all, as the VFS reads it.
    fn rights(&self, caller: &Caller<'_>) -> Option<Rights> {
        let is_directory = self.is(FileType::Directory);
        match caller.needs_key() {
            true => Some(self.acl.read_steadily(|acl| T::rights(self, acl, caller))),
            false if !self.acl.is_set() => None,
            false => {
                self.acl.read_steadily(|acl| Some(T::local_rights(acl?, caller, is_directory)))
            }
        }
    }

    fn has_foreign_owner(&self) -> bool {
        // SAFETY: The inode is not freed.
        let owner = unsafe { stored_owner(self.as_raw()) };
        self.acl.read(|acl| acl.is_some_and(|acl| T::is_foreign(acl, owner)))
    }

    /// Whether a capability of the caller covers this inode.
    pub(super) fn yields_to(&self, caller: &Caller<'_>, privilege: Privilege) -> bool {
        caller.is_privileged(privilege, self.has_foreign_owner())
    }

    /// Fails if the VFS may have let the caller past a rule for owners only because its local uid
    /// is the number under which this inode's foreign owner is stored.
    pub(super) fn check_no_namesake(&self) -> Result {
        (!FOREIGN_IDS.contains(&kernel_uid()) || !self.has_foreign_owner())
            .then_some(())
            .ok_or(EPERM)
    }

    /// The part of the sticky bit's rule that the VFS cannot judge, for an entry of this directory.
    pub(super) fn check_sticky(&self, entry: &Self) -> Result {
        match self.mode() & c::S_ISVTX {
            0 => Ok(()),
            _ => self.check_no_namesake().and_then(|()| entry.check_no_namesake()),
        }
    }

    /// Whether the caller may set the times to now without owning the inode.
    pub(super) fn may_touch(&self, caller: &Caller<'_>) -> bool {
        self.rights(caller).is_some_and(|rights| rights.contains(Rights::WRITE))
            || self.standing(caller).is_ok()
    }

    /// Takes away a program's capabilities, as [`Self::bits_to_keep`] does its set-id bits.
    pub(super) fn disarm(&self, standing: Standing) -> Result {
        if standing == Standing::Owner || !self.is(FileType::Regular) {
            return Ok(());
        }
        match T::set_xattr(self, b"security.capability", None, XattrMode::Replace) {
            Err(ENODATA) => Ok(()),
            removed => removed,
        }
    }

    /// Fails unless the caller, who has passed `permission` for this directory, also has `wanted`.
    pub(super) fn check_entry_rights(&self, caller: &Caller<'_>, wanted: Rights) -> Result {
        let granted = self.rights(caller).is_none_or(|rights| rights.contains(wanted));
        (granted || self.yields_to(caller, Privilege::Rights)).then_some(()).ok_or(EACCES)
    }

    /// Like [`Self::check_entry_rights`], for the callbacks that are not told the mount's idmap. The
    /// VFS has just called `permission`, with the directory locked as it still is.
    pub(super) fn check_noted_rights(&self, wanted: Rights) -> Result {
        let noted = Rights(self.noted_rights.swap(0, Ordering::Relaxed));
        noted.contains(wanted).then_some(()).ok_or(EACCES)
    }

    /// Whether the VFS's idea of the owner does not hold for this caller.
    pub(super) fn is_owner_in_doubt(&self, caller: &Caller<'_>) -> bool {
        caller.needs_key() || self.has_foreign_owner()
    }

    /// Fails unless the caller has control.
    pub(super) fn standing(&self, caller: &Caller<'_>) -> Result<Standing> {
        let is_owner = match self.is_owner_in_doubt(caller) {
            true => self.yields_to(caller, Privilege::Ownership),
            false => caller.passes_for_owner(),
        };
        let has_control =
            || self.acl.read(|acl| T::rights(self, acl, caller)).contains(Rights::CONTROL);
        match is_owner {
            true => Ok(Standing::Owner),
            false => has_control().then_some(Standing::Controller).ok_or(EPERM),
        }
    }

    /// The bits above the nine that may stay when the caller changes the mode. A program whose
    /// rights someone else has changed must not go on running as its owner.
    pub(super) fn bits_to_keep(&self, caller: &Caller<'_>, standing: Standing) -> u16 {
        match standing {
            Standing::Controller if !self.is(FileType::Directory) => !(c::S_ISUID | c::S_ISGID),
            _ if caller.may_keep_setgid() => u16::MAX,
            _ => !c::S_ISGID,
        }
    }

    /// Whether a capability makes up for the rights in `wanted`, as it would for the mode.
    fn is_overridden(&self, caller: &Caller<'_>, wanted: Rights) -> bool {
        let is_directory = self.is(FileType::Directory);
        let only_reads =
            if is_directory { !wanted.contains(Rights::WRITE) } else { wanted == Rights::READ };
        let is_no_program =
            !is_directory && wanted.contains(Rights::EXECUTE) && self.mode() & 0o111 == 0;
        (only_reads && self.yields_to(caller, Privilege::Reading))
            || (!is_no_program && self.yields_to(caller, Privilege::Rights))
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn permission<T: Operations>(
    idmap: *mut c::mnt_idmap,
    raw: *mut c::inode,
    mask: c_int,
) -> c_int {
    // SAFETY: The inode is ours. Under RCU it may have been destroyed but not freed, and then only
    // its C fields and its ACL are used.
    let (inode, caller) = unsafe {
        let inode = Inode::<T>::from_raw(raw);
        (inode, Caller::new(idmap, inode))
    };
    let is_walk = mask & c::MAY_WRITE == 0 && inode.is(FileType::Directory);
    if mask & c::MAY_NOT_BLOCK != 0 && (caller.needs_key() || (is_walk && T::any_is_busy())) {
        return ECHILD.to_errno();
    }
    if is_walk && mask & c::MAY_NOT_BLOCK == 0 {
        if let Err(error) = busy::wait_to_walk(inode) {
            return error.to_errno();
        }
    }
    let (rights, wanted) = (inode.rights(&caller), Rights::from_mode_bits(mask as u16));
    // SAFETY: The inode is not freed.
    let holds_lock = || unsafe { c::sagafs_holds_lock(raw) };
    if mask & (c::MAY_WRITE | c::MAY_NOT_BLOCK) == c::MAY_WRITE && holds_lock() {
        let both = Rights::INSERT | Rights::DELETE;
        let noted = rights
            .filter(|rights| rights.contains(both) || !inode.yields_to(&caller, Privilege::Rights));
        inode.noted_rights.store(noted.unwrap_or(both).0, Ordering::Relaxed);
    }
    if rights.is_some_and(|rights| rights.contains(wanted)) {
        return 0;
    }
    let judge = |rights: Rights| {
        let allowed = rights.contains(wanted) || inode.is_overridden(&caller, wanted);
        to_status(allowed.then_some(()).ok_or(EACCES))
    };
    match rights {
        None => {
            // SAFETY: These are the callback's arguments.
            let verdict = unsafe { c::generic_permission(idmap, raw, mask) };
            fence(Ordering::Acquire);
            // The mode that it read may have been that of an ACL which was set meanwhile.
            inode.acl.is_set().then(|| inode.rights(&caller)).flatten().map_or(verdict, judge)
        }
        Some(rights) => judge(rights),
    }
}
