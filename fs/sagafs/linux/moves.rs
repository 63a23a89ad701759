// SPDX-License-Identifier: GPL-2.0

//! Many renames and unlinks as one.
//!
//! Most of the VFS's checks, and those of the security modules, are reached only through
//! `vfs_rename` and `vfs_unlink`. So each move is *rehearsed*: it goes through them, and our own
//! method declines it at the last moment. Then every inode is locked, the names are found to be as
//! they were, the filesystem makes all the moves, and the VFS's caches and watchers are told.
//!
//! The locks follow the VFS's order: the superblock's rename mutex, directories with ancestors
//! first, and then other inodes by their addresses.

use super::compat::{ECANCELED, ELOOP};
use super::dentry::Dentry;
use super::inode::Inode;
use super::ioctl::Call;
use super::namespace::{check_move, Name};
use super::{c, check_alive, host, zeroed, FileSystem, Operations};
use crate::core::format::FileType;
use crate::core::sys::sort_by_key;
use core::ptr;
use core::sync::atomic::Ordering;
use kernel::alloc::flags::GFP_KERNEL_ACCOUNT;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::types::ScopeGuard;

/// Each move looks at all its ancestors, while no other directory can be moved.
const DEPTH_MAX: usize = 1024;

/// Lets others run, and fails if the caller is being killed.
fn pause() -> Result {
    host::relax();
    check_alive()
}

/// The directory at which a path starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Source,
    Target,
}

/// Why a batch was not made.
pub(crate) struct Refusal {
    pub(crate) error: Error,
    /// The move at fault, if one is.
    pub(crate) index: Option<usize>,
    /// Empty if the errno says it all.
    pub(crate) reason: &'static str,
}

impl Refusal {
    /// For a move that breaks a rule of batches.
    pub(crate) fn of(index: usize, error: Error, reason: &'static str) -> Self {
        Self { error, index: Some(index), reason }
    }
}

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self { error: error.into(), index: None, reason: "" }
    }
}

/// A name as a rehearsal found it.
struct Seen<T> {
    dentry: Dentry<T>,
    parent: Dentry<T>,
    stamp: u32,
}

impl<T: FileSystem> Seen<T> {
    /// # Safety
    ///
    /// `dentry` is a live dentry of `T`, whose parent is locked.
    unsafe fn new(dentry: *mut c::dentry) -> Self {
        // SAFETY: By the caller's promise.
        unsafe {
            let (parent, stamp) =
                (Dentry::hold((*dentry).d_parent), c::sagafs_dentry_stamp(dentry));
            Self { dentry: Dentry::hold(dentry), parent, stamp }
        }
    }

    fn is_current(&self) -> bool {
        // SAFETY: The dentry is held.
        unsafe { c::sagafs_dentry_stamp(self.dentry.as_raw()) == self.stamp }
    }
}

struct Rehearsed<T: FileSystem> {
    from: Seen<T>,
    to: Option<Seen<T>>,
    inode: ARef<Inode<T>>,
    target: Option<ARef<Inode<T>>>,
}

impl<T: FileSystem> Rehearsed<T> {
    fn names(&self) -> impl Iterator<Item = &Seen<T>> {
        [Some(&self.from), self.to.as_ref()].into_iter().flatten()
    }

    fn inodes(&self) -> impl Iterator<Item = &Inode<T>> {
        [Some(&*self.inode), self.target.as_deref()].into_iter().flatten()
    }

    /// POSIX leaves two names of one file as they are.
    fn is_idle(&self) -> bool {
        self.target.as_deref().is_some_and(|target| ptr::eq(target, &*self.inode))
    }
}

/// One move, while its inodes are locked.
pub(crate) struct Step<'a, T: FileSystem> {
    pub(crate) from: Name<'a, T>,
    pub(crate) inode: &'a Inode<T>,
    /// None for an unlink.
    pub(crate) to: Option<Name<'a, T>>,
    /// What a rename replaces. It is no directory, and may be `inode`.
    pub(crate) target: Option<&'a Inode<T>>,
}

/// The directory of the last path on one side. Moves tend to come directory by directory.
struct LastDirectory<T> {
    path: host::Vec<u8>,
    dentry: Dentry<T>,
}

/// Moves that have been rehearsed. The mount must be writable for as long as this exists.
///
/// # Invariants
///
/// All its dentries are in the mount of the call's file.
pub(crate) struct Batch<'a, T: FileSystem> {
    call: &'a Call<'a, T>,
    /// By [`Side`].
    starts: [Dentry<T>; 2],
    last: [Option<LastDirectory<T>>; 2],
    moves: KVVec<Rehearsed<T>>,
}

impl<T: FileSystem> Inode<T> {
    /// The last check of a rename or an unlink, in this directory, which is locked.
    pub(super) fn check_not_rehearsing(&self) -> Result {
        // Clearing it tells the rehearsal that the error is this one.
        match self.rehearsing.load(Ordering::Relaxed) {
            true => self.rehearsing.store(false, Ordering::Relaxed),
            false => return Ok(()),
        }
        Err(ECANCELED)
    }

    /// Runs `attempt`, which calls the VFS on this locked directory, and says how its checks went.
    fn rehearse(&self, attempt: impl FnOnce() -> c_int) -> Result {
        self.rehearsing.store(true, Ordering::Relaxed);
        let status = attempt();
        match self.rehearsing.swap(false, Ordering::Relaxed) {
            true => to_result(status),
            false => Ok(()),
        }
    }
}

/// A delegation that is being recalled.
struct Recall(c::delegated_inode);

impl Recall {
    /// Runs `attempt`, and says whether it was stopped by a delegation, which has now ended.
    fn around<R>(attempt: impl FnOnce(&mut Self) -> R) -> Result<Option<R>> {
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
}

fn to_qstr(name: &[u8]) -> c::qstr {
    let mut qstr = zeroed!();
    // SAFETY: Only the address and the length are stored.
    unsafe { c::sagafs_set_name(&mut qstr, name.as_ptr(), name.len() as u32) };
    qstr
}

impl<'a, T: Operations> Batch<'a, T> {
    /// An empty batch, whose target is the call's directory, and whose source is the caller's
    /// descriptor `source`.
    pub(crate) fn new(call: &'a Call<'a, T>, source: u32) -> Result<Self> {
        // SAFETY: The file is used only until it is put. In our mount, its dentry is of `T`.
        let starts = unsafe {
            let file = ptr::NonNull::new(c::fget_raw(source)).ok_or(EBADF)?.as_ptr();
            let _put = ScopeGuard::new(|| c::fput(file));
            let source = &*c::sagafs_file_path(file);
            if source.mnt != call.path().mnt {
                return Err(EXDEV);
            }
            [source.dentry, call.path().dentry].map(|dentry| Dentry::hold(dentry))
        };
        Ok(Self { call, starts, last: [None, None], moves: KVVec::new() })
    }

    /// The files that are renamed.
    pub(crate) fn moving(&self) -> impl Iterator<Item = &Inode<T>> {
        self.moves.iter().filter(|it| it.to.is_some()).map(|it| &*it.inode)
    }

    /// The directory of `path`, and the name in it.
    fn split<'p>(&mut self, (side, path): (Side, &'p [u8])) -> Result<(c::path, &'p [u8])> {
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        crate::core::format::check_name(name)?;
        let (mnt, last) = (self.call.path().mnt, &mut self.last[side as usize]);
        let is_same = |last: &LastDirectory<T>| last.path.strip_suffix(b".\0") == Some(directory);
        let last = match last.take().filter(is_same) {
            Some(same) => last.insert(same),
            None => {
                let mut path = host::Vec::new();
                path.extend_from_slice(directory).and_then(|()| path.extend_from_slice(b".\0"))?;
                let text = CStr::from_bytes_with_nul(&path).map_err(|_| EINVAL)?;
                let start = self.starts[side as usize].as_raw();
                // SAFETY: By the invariants.
                let dentry = unsafe { Dentry::walk(mnt, start, text, c::LOOKUP_DIRECTORY) }?;
                last.insert(LastDirectory { path, dentry })
            }
        };
        Ok((c::path { mnt, dentry: last.dentry.as_raw() }, name))
    }

    /// Adds a rename, or without `to` an unlink, if the caller could make it now. The two paths of
    /// a rename start on different sides.
    pub(crate) fn add(&mut self, from: (Side, &[u8]), to: Option<(Side, &[u8])>) -> Result {
        if to.is_some_and(|to| to.0 == from.0) {
            return Err(EINVAL);
        }
        let (from, to) = (self.split(from)?, to.map(|to| self.split(to)).transpose()?);
        let idmap = self.call.idmap();
        let rehearsed = loop {
            pause()?;
            // SAFETY: `self.last` holds both directories, which are in the mount of the idmap.
            let attempt = Recall::around(|recall| unsafe {
                match &to {
                    Some(to) => rehearse_rename(idmap, &from, to, recall),
                    None => rehearse_unlink(idmap, &from, recall),
                }
            });
            if let Some(outcome) = attempt? {
                break outcome?;
            }
        };
        Ok(self.moves.push(rehearsed, GFP_KERNEL_ACCOUNT)?)
    }

    /// Locks all the inodes, and the target directory, and lets `make` make the moves. It fails
    /// with `EAGAIN` if they must be rehearsed again.
    pub(crate) fn finish(
        self,
        make: impl FnOnce(&[Step<'_, T>]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let outcome = Recall::around(|recall| {
            let sb = self.call.inode().super_block().as_raw();
            // SAFETY: The superblock is live, and this task has no inode locked.
            let _topology = unsafe {
                to_result(c::sagafs_lock_topology(sb))?;
                ScopeGuard::new(|| c::sagafs_unlock_topology(sb))
            };
            // SAFETY: The topology is locked, and then every inode is.
            unsafe {
                let order = self.lock_order()?;
                self.check_independent()?;
                let _locks = Locks::take(order)?;
                self.check_again(recall)?;
                make(&self.steps()?)?;
                self.follow();
            }
            Ok(())
        });
        outcome?.unwrap_or(Err(EAGAIN.into()))
    }

    /// Each move was checked alone, which holds for all only if none affects another.
    ///
    /// # Safety
    ///
    /// The topology is locked.
    unsafe fn check_independent(&self) -> Result<(), Refusal> {
        let mut names = KVVec::with_capacity(2 * self.moves.len(), GFP_KERNEL_ACCOUNT)?;
        for (index, entry) in self.moves.iter().enumerate() {
            for name in entry.names() {
                names.push((name.dentry.as_raw(), index), GFP_KERNEL_ACCOUNT)?;
            }
            if entry.target.as_ref().is_some_and(|target| target.is(FileType::Directory)) {
                return Err(Refusal::of(index, EISDIR, "a directory cannot be replaced"));
            }
        }
        sort_by_key(&mut names, |&pair| pair);
        if let Some(pair) = names.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Refusal::of(pair[1].1, EINVAL, "a name comes twice"));
        }
        let mut checked = ptr::null_mut();
        for (index, entry) in self.moves.iter().enumerate() {
            let Some(directory) = entry.to.as_ref().map(|to| to.parent.as_raw()) else { continue };
            let moves = |dentry| names.binary_search_by_key(&dentry, |name| name.0).is_ok();
            // SAFETY: The directory is held, and the topology is locked.
            let mut above = unsafe { lineage(directory) };
            if core::mem::replace(&mut checked, directory) != directory && above.any(moves) {
                return Err(Refusal::of(index, EINVAL, "it goes into a directory that moves"));
            }
            pause()?;
        }
        Ok(())
    }

    /// Each inode once, with its depth if it is a directory.
    ///
    /// # Safety
    ///
    /// The topology is locked.
    unsafe fn lock_order(&self) -> Result<KVVec<(usize, *mut c::inode)>> {
        let mut order = KVVec::new();
        let mut recent = [ptr::null_mut(); 2];
        let mut add = |dentry: &Dentry<T>, inode: &Inode<T>| {
            let depth = match inode.is(FileType::Directory) {
                true if recent.contains(&inode.as_raw()) => return Ok(()),
                true => {
                    recent = [inode.as_raw(), recent[0]];
                    pause()?;
                    // SAFETY: The dentry is held, and the topology is locked.
                    let depth = unsafe { lineage(dentry.as_raw()) }.take(DEPTH_MAX + 2).count() - 1;
                    (depth <= DEPTH_MAX).then_some(depth).ok_or(ELOOP)?
                }
                false => usize::MAX,
            };
            order.push((depth, inode.as_raw()), GFP_KERNEL_ACCOUNT).map_err(Error::from)
        };
        add(&self.starts[Side::Target as usize], self.call.inode())?;
        for entry in self.moves.iter() {
            for (name, inode) in entry.names().zip([Some(&*entry.inode), entry.target.as_deref()]) {
                // A name that has lost its place says nothing of its inode's depth.
                name.is_current().then_some(()).ok_or(EAGAIN)?;
                add(&name.parent, name.parent.inode().ok_or(ENOENT)?)?;
                inode.map_or(Ok(()), |inode| add(&name.dentry, inode))?;
            }
        }
        sort_by_key(&mut order, |&pair| pair);
        let mut last = ptr::null_mut();
        order.retain(|&mut (_, inode)| core::mem::replace(&mut last, inode) != inode);
        Ok(order)
    }

    /// Repeats the checks whose outcome others can have changed since the rehearsal.
    ///
    /// # Safety
    ///
    /// Every inode is locked.
    unsafe fn check_again(&self, recall: &mut Recall) -> Result<(), Refusal> {
        for (index, entry) in self.moves.iter().enumerate() {
            if !entry.names().all(Seen::is_current) {
                return Err(EAGAIN.into());
            }
            if !entry.is_idle() {
                // SAFETY: The names are as they were, so these are the inodes that are locked.
                let checked = unsafe { check_locked(self.call.idmap(), entry, recall) };
                checked.map_err(|error| Refusal::of(index, error, ""))?;
            }
            pause()?;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// The names are current, and their directories stay locked while the result exists.
    unsafe fn steps(&self) -> Result<KVVec<Step<'_, T>>> {
        // SAFETY: By the caller's promise.
        let name = |seen: &Seen<T>| unsafe {
            Name::new((*seen.parent.as_raw()).d_inode, seen.dentry.as_raw())
        };
        let mut steps = KVVec::with_capacity(self.moves.len(), GFP_KERNEL_ACCOUNT)?;
        for Rehearsed { from, to, inode, target } in self.moves.iter() {
            let (from, to, target) = (name(from), to.as_ref().map(name), target.as_deref());
            steps.push(Step { from, inode, to, target }, GFP_KERNEL_ACCOUNT)?;
        }
        Ok(steps)
    }

    /// Brings the VFS's cache up to date, and tells the watchers.
    ///
    /// # Safety
    ///
    /// The moves were made, and the locks are still held.
    unsafe fn follow(&self) {
        for entry in self.moves.iter().filter(|entry| !entry.is_idle()) {
            let old = entry.from.dentry.as_raw();
            // SAFETY: By the caller's promise. We hold each inode apart from its dentry.
            unsafe {
                if let Some(to) = &entry.to {
                    c::sagafs_follow_rename(old, to.dentry.as_raw());
                } else {
                    c::dont_mount(old);
                    c::fsnotify_link_count(entry.inode.as_raw());
                    c::d_delete_notify((*entry.from.parent.as_raw()).d_inode, old);
                }
            }
            host::relax();
        }
    }
}

/// A directory and its ancestors.
///
/// # Safety
///
/// The directory is held, and the topology is locked, for as long as the result is used.
unsafe fn lineage(directory: *mut c::dentry) -> impl Iterator<Item = *mut c::dentry> {
    core::iter::successors(Some(directory), |&it| {
        // SAFETY: By the caller's promise. A dentry holds its parent.
        Some(unsafe { (*it).d_parent }).filter(|&up| up != it)
    })
}

/// # Safety
///
/// Both directories are of `T`, are held, and are in the mount of `idmap`, which is writable.
unsafe fn rehearse_rename<T: Operations>(
    idmap: *mut c::mnt_idmap,
    (old_path, old_name): &(c::path, &[u8]),
    (new_path, new_name): &(c::path, &[u8]),
    recall: &mut Recall,
) -> Result<Rehearsed<T>> {
    let mut data = c::renamedata {
        mnt_idmap: idmap,
        old_parent: old_path.dentry,
        new_parent: new_path.dentry,
        delegated_inode: &mut recall.0,
        ..zeroed!()
    };
    let data = &raw mut data;
    // SAFETY: This is how rename(2) makes these calls. Between the first and the guard's, both
    // directories are locked and both dentries held, of which the old one is positive.
    unsafe {
        to_result(c::start_renaming(data, 0, &mut to_qstr(old_name), &mut to_qstr(new_name)))?;
        let _end = ScopeGuard::new(|| c::end_renaming(data));
        let (old, new) = ((*data).old_dentry, (*data).new_dentry);
        to_result(c::security_path_rename(old_path, old, new_path, new, 0))?;
        Inode::<T>::from_raw((*old_path.dentry).d_inode).rehearse(|| c::vfs_rename(data))?;
        let (from, to) = (Seen::new(old), Seen::new(new));
        let (inode, target) =
            (from.dentry.inode().ok_or(ENOENT)?.into(), to.dentry.inode().map(Into::into));
        Ok(Rehearsed { from, to: Some(to), inode, target })
    }
}

/// # Safety
///
/// The directory is of `T`, is held, and is in the mount of `idmap`, which is writable.
unsafe fn rehearse_unlink<T: Operations>(
    idmap: *mut c::mnt_idmap,
    (path, name): &(c::path, &[u8]),
    recall: &mut Recall,
) -> Result<Rehearsed<T>> {
    // SAFETY: This is how unlink(2) makes these calls. Between the first and the guard's, the
    // directory is locked, and the dentry is held and positive.
    unsafe {
        let dentry = from_err_ptr(c::start_removing(idmap, path.dentry, &mut to_qstr(name)))?;
        let _end = ScopeGuard::new(|| c::end_removing(dentry));
        to_result(c::security_path_unlink(path, dentry))?;
        let directory = (*path.dentry).d_inode;
        Inode::<T>::from_raw(directory)
            .rehearse(|| c::vfs_unlink(idmap, directory, dentry, &mut recall.0))?;
        let from = Seen::new(dentry);
        let inode = from.dentry.inode().ok_or(ENOENT)?.into();
        Ok(Rehearsed { from, to: None, inode, target: None })
    }
}

/// # Safety
///
/// The names are current, all their inodes are locked, and `idmap` is that of their mount.
unsafe fn check_locked<T: Operations>(
    idmap: *mut c::mnt_idmap,
    entry: &Rehearsed<T>,
    recall: &mut Recall,
) -> Result {
    let is_directory = entry.inode.is(FileType::Directory);
    // SAFETY: By the caller's promise. A delegation that is met ends the checks.
    unsafe {
        let parts = |seen: &Seen<T>| ((*seen.parent.as_raw()).d_inode, seen.dentry.as_raw());
        let ((from, old), to) = (parts(&entry.from), entry.to.as_ref().map(parts));
        to_result(c::may_delete_dentry(idmap, from, old, is_directory))?;
        if let Some((to, new)) = to {
            to_result(match entry.target {
                Some(_) => c::may_delete_dentry(idmap, to, new, is_directory),
                None => c::may_create_dentry(idmap, to, new),
            })?;
            if is_directory && to != from {
                to_result(c::inode_permission(idmap, entry.inode.as_raw(), c::MAY_WRITE))?;
            }
        }
        check_move::<T>(idmap, old, to.map(|to| to.1), false)?;
        // The VFS would detach a mount in another namespace, which a module cannot.
        if entry.names().any(|name| c::d_mountpoint(name.dentry.as_raw())) {
            return Err(EBUSY);
        }
        let mut take_back = |inode, why| to_result(c::try_break_deleg(inode, why, &mut recall.0));
        match to {
            Some((to, _)) if to == from => take_back(from, c::LEASE_BREAK_DIR_RENAME)?,
            Some((to, _)) => take_back(from, c::LEASE_BREAK_DIR_DELETE)
                .and_then(|()| take_back(to, c::LEASE_BREAK_DIR_CREATE))?,
            None => take_back(from, c::LEASE_BREAK_DIR_DELETE)?,
        }
        entry.inodes().filter(|_| !is_directory).try_for_each(|inode| {
            c::inode_dio_wait(inode.as_raw());
            take_back(inode.as_raw(), 0)
        })
    }
}

/// Inodes, of which the first `held` are locked.
struct Locks {
    order: KVVec<(usize, *mut c::inode)>,
    held: usize,
}

impl Locks {
    /// # Safety
    ///
    /// The inodes are different, are in the VFS's order of locking, and outlive the result.
    unsafe fn take(order: KVVec<(usize, *mut c::inode)>) -> Result<Self> {
        let mut locks = Self { order, held: 0 };
        while let Some(&(_, inode)) = locks.order.get(locks.held) {
            // SAFETY: By the caller's promise.
            to_result(unsafe { c::sagafs_lock_among_many(inode) })?;
            locks.held += 1;
        }
        Ok(locks)
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        for &(_, inode) in self.order.iter().take(self.held).rev() {
            // SAFETY: This task has locked it, and it is still live.
            unsafe { c::sagafs_unlock_among_many(inode) };
        }
    }
}
