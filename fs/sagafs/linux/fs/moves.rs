// SPDX-License-Identifier: GPL-2.0

//! The steps of rename(2) and unlink(2), for a caller that makes many moves as one.

use super::{Dentry, Inode, Name};
use crate::linux::callback::FromC;
use crate::linux::mount::{Idmap, Path, SuperBlock};
use crate::linux::{c, host, require};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::types::ScopeGuard;

/// A dentry as it was found while its directory was locked.
pub(crate) struct NameSnapshot {
    dentry: ARef<Dentry>,
    stamp: u32,
    parent: ARef<Dentry>,
    inode: Option<ARef<Inode>>,
}

impl NameSnapshot {
    /// # Safety
    ///
    /// `raw` is a dentry of this filesystem that is held, and whose parent is locked.
    unsafe fn new(raw: *mut c::dentry) -> Self {
        // SAFETY: By the caller's promise.
        let (dentry, parent, stamp) = unsafe {
            (Dentry::from_raw(raw), Dentry::from_raw((*raw).d_parent), c::sagafs_dentry_stamp(raw))
        };
        let inode = dentry.inode().map(Into::into);
        Self { dentry: dentry.into(), stamp, parent: parent.into(), inode }
    }

    pub(crate) fn dentry(&self) -> &Dentry {
        &self.dentry
    }

    pub(crate) fn parent(&self) -> &Dentry {
        &self.parent
    }

    pub(crate) fn inode(&self) -> Option<&Inode> {
        self.inode.as_deref()
    }

    pub(crate) fn is_current(&self) -> bool {
        // SAFETY: The dentry is held.
        unsafe { c::sagafs_dentry_stamp(self.dentry.as_raw()) == self.stamp }
    }
}

/// A delegation that is being recalled.
pub(crate) struct Delegation(c::delegated_inode);

impl Delegation {
    /// Runs `attempt`. None if a delegation stopped the attempt, and has now been recalled.
    pub(crate) fn around<R>(attempt: impl FnOnce(&mut Self) -> R) -> Result<Option<R>> {
        let mut recall = Self(zeroed!());
        let outcome = attempt(&mut recall);
        // SAFETY: The VFS has filled it in with references, if at all, which the wait puts.
        unsafe {
            match c::is_delegated(&mut recall.0) {
                true => to_result(c::break_deleg_wait(&mut recall.0)).map(|()| None),
                false => Ok(Some(outcome)),
            }
        }
    }

    /// Fails, which must end the attempt, if a change of the kind `LEASE_BREAK_*` must wait.
    pub(crate) fn check(&mut self, inode: &Inode, change: u32) -> Result {
        // SAFETY: The inode is live.
        to_result(unsafe { c::try_break_deleg(inode.as_raw(), change, &mut self.0) })
    }

    /// Takes rename(2)'s steps between two directories of a mount that is being written. `judge`
    /// makes the call of `vfs_rename` that it is given, while the directories are locked.
    pub(crate) fn rename(
        &mut self,
        [(old_path, old_name), (new_path, new_name)]: [(Path<'_>, &[u8]); 2],
        judge: impl FnOnce(&mut dyn FnMut() -> Result) -> Result,
    ) -> Result<(NameSnapshot, Option<NameSnapshot>)> {
        let mut data = c::renamedata {
            mnt_idmap: old_path.mount().idmap().as_raw(),
            old_parent: old_path.dentry().as_raw(),
            new_parent: old_path.mount().at(new_path.dentry())?.dentry().as_raw(),
            delegated_inode: &mut self.0,
            ..zeroed!()
        };
        let data = &raw mut data;
        // SAFETY: This is how rename(2) makes these calls. Between the first and the guard's, both
        // directories are locked and both dentries held.
        unsafe {
            to_result(c::start_renaming(data, 0, &mut to_qstr(old_name), &mut to_qstr(new_name)))?;
            let _end = ScopeGuard::new(|| c::end_renaming(data));
            let (old, new) = ((*data).old_dentry, (*data).new_dentry);
            let (from, to) = (old_path.to_raw(), new_path.to_raw());
            to_result(c::security_path_rename(&from, old, &to, new, 0))?;
            judge(&mut || to_result(c::vfs_rename(data)))?;
            Ok((NameSnapshot::new(old), Some(NameSnapshot::new(new))))
        }
    }

    /// Like [`Self::rename`], for unlink(2) and `vfs_unlink`.
    pub(crate) fn unlink(
        &mut self,
        (path, name): (Path<'_>, &[u8]),
        judge: impl FnOnce(&mut dyn FnMut() -> Result) -> Result,
    ) -> Result<(NameSnapshot, Option<NameSnapshot>)> {
        let (idmap, path) = (path.mount().idmap().as_raw(), path.to_raw());
        // SAFETY: This is how unlink(2) makes these calls. Between the first and the guard's, the
        // directory is locked, and the dentry is held.
        unsafe {
            let dentry = from_err_ptr(c::start_removing(idmap, path.dentry, &mut to_qstr(name)))?;
            let _end = ScopeGuard::new(|| c::end_removing(dentry));
            to_result(c::security_path_unlink(&path, dentry))?;
            let directory = (*path.dentry).d_inode;
            judge(&mut || to_result(c::vfs_unlink(idmap, directory, dentry, &mut self.0)))?;
            Ok((NameSnapshot::new(dentry), None))
        }
    }
}

fn to_qstr(name: &[u8]) -> c::qstr {
    let mut qstr = zeroed!();
    // SAFETY: Only the address and the length are stored.
    unsafe { c::sagafs_set_name(&mut qstr, name.as_ptr(), name.len() as u32) };
    qstr
}

impl Name<'_> {
    /// The VFS's checks for a removal of the name, or for its creation if the dentry is negative.
    pub(crate) fn check_changeable(&self, idmap: &Idmap, is_directory: bool) -> Result {
        let (idmap, dentry) = (idmap.as_raw(), self.dentry());
        // SAFETY: Both are live, and the dentry's parent is locked.
        to_result(unsafe {
            let directory = (*(*dentry.as_raw()).d_parent).d_inode;
            match dentry.inode() {
                Some(_) => c::may_delete_dentry(idmap, directory, dentry.as_raw(), is_directory),
                None => c::may_create_dentry(idmap, directory, dentry.as_raw()),
            }
        })
    }
}

/// Holds a superblock's `s_vfs_rename_mutex`, so that no directory can move.
pub(crate) struct RenameLock<'a>(&'a SuperBlock);

impl<'a> RenameLock<'a> {
    /// The calling task has no inode locked.
    pub(crate) fn lock(sb: &'a SuperBlock) -> Result<Self> {
        // SAFETY: The superblock is live.
        to_result(unsafe { c::sagafs_lock_renames(sb.as_raw()) }).map(|()| Self(sb))
    }

    /// A directory of this superblock, and its ancestors.
    pub(crate) fn ancestors<'d>(
        &'d self,
        directory: &'d Dentry,
    ) -> impl Iterator<Item = &'d Dentry> {
        // SAFETY: The dentry is held.
        let is_ours = unsafe { (*directory.as_raw()).d_sb } == self.0.as_raw();
        core::iter::successors(is_ours.then_some(directory), |&it| {
            // SAFETY: A dentry holds its parent, which the lock keeps it from leaving.
            Some(unsafe { Dentry::from_raw((*it.as_raw()).d_parent) })
                .filter(|&up| !core::ptr::eq(up, it))
        })
    }
}

impl Drop for RenameLock<'_> {
    fn drop(&mut self) {
        // SAFETY: This task has locked it.
        unsafe { c::sagafs_unlock_renames(self.0.as_raw()) };
    }
}

/// Inodes, of which the first `held` are locked.
pub(crate) struct Locks<'a> {
    order: KVVec<(usize, &'a Inode)>,
    held: usize,
}

impl<'a> Locks<'a> {
    /// The inodes are different, and are in the VFS's order of locking.
    pub(crate) fn take(
        _topology: &'a RenameLock<'_>,
        order: KVVec<(usize, &'a Inode)>,
    ) -> Result<Self> {
        let mut locks = Self { order, held: 0 };
        while let Some(&(_, inode)) = locks.order.get(locks.held) {
            // SAFETY: The inode is live.
            to_result(unsafe { c::sagafs_lock_among_many(inode.as_raw()) })?;
            locks.held += 1;
        }
        Ok(locks)
    }

    /// Fails with `EAGAIN` unless the name is as it was seen, in a directory that is locked.
    pub(crate) fn name<'n>(&'n self, seen: &'n NameSnapshot) -> Result<Name<'n>> {
        let is_locked = seen.parent.inode().is_some_and(Inode::is_locked_here);
        require(is_locked && seen.is_current(), EAGAIN)?;
        // SAFETY: The parent is locked, and only `follow` changes names meanwhile.
        Ok(unsafe { Name::from_c(seen.dentry.as_raw()) })
    }

    /// Brings the cache up to date with a rename, or without `to` an unlink, and tells the watchers.
    pub(crate) fn follow(&mut self, from: &NameSnapshot, to: Option<&NameSnapshot>) {
        let (Ok(old), Some(inode)) = (self.name(from), &from.inode) else {
            return to.into_iter().for_each(|to| to.dentry.forget());
        };
        // SAFETY: The directories are locked. `from` holds the inode apart from its dentry.
        unsafe {
            let (directory, old) = (old.directory.as_raw(), old.dentry().as_raw());
            match to.map(|to| self.name(to)) {
                Some(Ok(new)) => c::sagafs_follow_rename(old, new.dentry().as_raw()),
                Some(Err(_)) => c::d_drop(old),
                None => {
                    c::dont_mount(old);
                    c::fsnotify_link_count(inode.as_raw());
                    c::d_delete_notify(directory, old);
                }
            }
        }
        host::relax();
    }
}

impl Drop for Locks<'_> {
    fn drop(&mut self) {
        for (_, inode) in self.order.iter().take(self.held).rev() {
            // SAFETY: This task has locked it.
            unsafe { c::sagafs_unlock_among_many(inode.as_raw()) };
        }
    }
}
