// SPDX-License-Identifier: GPL-2.0

//! Many renames and unlinks as one.
//!
//! Most of the VFS's checks, and those of the security modules, are reached only through
//! `vfs_rename` and `vfs_unlink`. So each move has a *dry run*: it goes through them, and our own
//! method declines it at the last moment. Then every inode is locked, the names are found to be as
//! they were, the filesystem makes all the moves, and the VFS's caches and watchers are told.
//!
//! The locks follow the VFS's order: the superblock's rename mutex, directories with ancestors
//! first, and then other inodes by their addresses.

use crate::core::format::check_name;
use crate::core::sys::{self, sort_by_key};
use crate::linux::compat::{ECANCELED, ELOOP};
use crate::linux::fs::{Delegation, Dentry, Inode, Locks, Name, NameSnapshot, RenameLock};
use crate::linux::mount::{Idmap, Path};
use crate::linux::task::{check_alive, Caller};
use crate::linux::{c, require};
use crate::vfs::inode::namespace::check_move;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use kernel::alloc::flags::GFP_KERNEL_ACCOUNT;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

/// Each move looks at all its ancestors, while no other directory can be moved.
const DEPTH_MAX: usize = 1024;

/// Lets others run, and fails if the caller is being killed.
fn pause() -> Result {
    sys::relax();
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

/// The old name and, unless it is an unlink, the new one.
struct CheckedMove(NameSnapshot, Option<NameSnapshot>);

impl CheckedMove {
    fn names(&self) -> impl Iterator<Item = &NameSnapshot> {
        [Some(&self.0), self.1.as_ref()].into_iter().flatten()
    }

    fn target(&self) -> Option<&Inode> {
        self.1.as_ref()?.inode()
    }

    /// POSIX leaves two names of one file as they are.
    fn is_idle(&self) -> bool {
        self.target().zip(self.0.inode()).is_some_and(|(target, inode)| ptr::eq(target, inode))
    }
}

/// One move, while its inodes are locked.
pub(crate) struct Step<'a> {
    pub(crate) from: Name<'a>,
    pub(crate) inode: &'a Inode,
    /// None for an unlink.
    pub(crate) to: Option<Name<'a>>,
    /// What a rename replaces. It is no directory, and may be `inode`.
    pub(crate) target: Option<&'a Inode>,
}

/// Moves that passed a dry run. The mount must be writable while the batch exists.
pub(crate) struct Batch<'a> {
    target: Path<'a>,
    source: ARef<Dentry>,
    /// By [`Side`], the directory of the last path, with its text. Moves tend to come directory by
    /// directory.
    last: [Option<(sys::Vec<u8>, ARef<Dentry>)>; 2],
    moves: KVVec<CheckedMove>,
}

impl Inode {
    /// The last check of a rename or an unlink, in this directory, which is locked.
    pub(crate) fn decline_dry_run(&self) -> Result {
        if !self.data().in_dry_run.load(Relaxed) {
            return Ok(());
        }
        // Clearing the flag tells `dry_run` that every other check has passed.
        self.data().in_dry_run.store(false, Relaxed);
        Err(ECANCELED)
    }

    /// Runs `attempt`, which calls the VFS on this locked directory, and says how its checks went.
    fn dry_run(&self, attempt: &mut dyn FnMut() -> Result) -> Result {
        self.data().in_dry_run.store(true, Relaxed);
        let outcome = attempt();
        if self.data().in_dry_run.swap(false, Relaxed) {
            outcome
        } else {
            Ok(())
        }
    }
}

impl<'a> Batch<'a> {
    /// An empty batch from the directory of the caller's descriptor `source`.
    pub(crate) fn new(target: Path<'a>, source: u32) -> Result<Self> {
        let source = target.mount().dentry_of(source)?;
        Ok(Self { target, source, last: [None, None], moves: KVVec::new() })
    }

    /// The files that are renamed.
    pub(crate) fn moving(&self) -> impl Iterator<Item = &Inode> {
        self.moves.iter().filter(|it| it.1.is_some()).filter_map(|it| it.0.inode())
    }

    /// The directory of `path`, and the name in it.
    fn split<'p>(&mut self, (side, path): (Side, &'p [u8])) -> Result<(ARef<Dentry>, &'p [u8])> {
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        check_name(name)?;
        let last = &mut self.last[side as usize];
        if let Some((_, same)) =
            last.as_ref().filter(|last| last.0.strip_suffix(b".\0") == Some(directory))
        {
            return Ok((same.clone(), name));
        }
        let mut text = sys::Vec::new();
        text.extend_from_slice(directory).and_then(|()| text.extend_from_slice(b".\0"))?;
        let start =
            if side == Side::Source { self.target.mount().at(&self.source)? } else { self.target };
        let found = start
            .walk(CStr::from_bytes_with_nul(&text).map_err(|_| EINVAL)?, c::LOOKUP_DIRECTORY)?;
        Ok((last.insert((text, found)).1.clone(), name))
    }

    /// Adds a rename, or without `to` an unlink, if the caller could make it now. The two paths of
    /// a rename start on different sides.
    pub(crate) fn add(&mut self, from: (Side, &[u8]), to: Option<(Side, &[u8])>) -> Result {
        require(to.is_none_or(|to| to.0 != from.0), EINVAL)?;
        let (from, to) = (self.split(from)?, to.map(|to| self.split(to)).transpose()?);
        let (mount, directory) = (self.target.mount(), from.0.inode().ok_or(ENOENT)?);
        let judge = |attempt: &mut dyn FnMut() -> Result| directory.dry_run(attempt);
        let from = (mount.at(&from.0)?, from.1);
        loop {
            pause()?;
            let attempt = Delegation::around(|delegation| match &to {
                Some(to) => delegation.rename([from, (mount.at(&to.0)?, to.1)], judge),
                None => delegation.unlink(from, judge),
            });
            if let Some((from, to)) = attempt?.transpose()? {
                return Ok(self.moves.push(CheckedMove(from, to), GFP_KERNEL_ACCOUNT)?);
            }
        }
    }

    /// Locks all the inodes, and the target directory, and lets `make` make the moves. It fails
    /// with `EAGAIN` if the dry runs must be repeated.
    pub(crate) fn finish(
        self,
        make: impl FnOnce(&[Step<'_>]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let outcome = Delegation::around(|delegation| {
            let rename_lock = RenameLock::lock(self.target.mount().super_block())?;
            let order = self.lock_order(&rename_lock)?;
            self.check_independent(&rename_lock)?;
            let mut locks = Locks::take(&rename_lock, order)?;
            make(&self.check_again(&locks, delegation)?)?;
            for CheckedMove(from, to) in self.moves.iter().filter(|entry| !entry.is_idle()) {
                locks.follow(from, to.as_ref());
            }
            Ok(())
        });
        outcome?.unwrap_or(Err(EAGAIN.into()))
    }

    /// Each move was checked alone, which holds for all only if none affects another.
    fn check_independent(&self, rename_lock: &RenameLock<'_>) -> Result<(), Refusal> {
        let mut names = KVVec::with_capacity(2 * self.moves.len(), GFP_KERNEL_ACCOUNT)?;
        for (index, entry) in self.moves.iter().enumerate() {
            for name in entry.names() {
                names.push((name.dentry().as_raw(), index), GFP_KERNEL_ACCOUNT)?;
            }
            if entry.target().is_some_and(Inode::is_directory) {
                return Err(Refusal::of(index, EISDIR, "a directory cannot be replaced"));
            }
        }
        sort_by_key(&mut names, |&pair| pair);
        if let Some(pair) = names.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Refusal::of(pair[1].1, EINVAL, "a name comes twice"));
        }
        let mut checked = ptr::null_mut();
        for (index, entry) in self.moves.iter().enumerate() {
            let Some(parent) = entry.1.as_ref().map(NameSnapshot::parent) else { continue };
            let moves =
                |it: &Dentry| names.binary_search_by_key(&it.as_raw(), |name| name.0).is_ok();
            let is_new = core::mem::replace(&mut checked, parent.as_raw()) != parent.as_raw();
            if is_new && rename_lock.ancestors(parent).any(moves) {
                return Err(Refusal::of(index, EINVAL, "it goes into a directory that moves"));
            }
            pause()?;
        }
        Ok(())
    }

    /// Each inode once, with its depth if it is a directory.
    fn lock_order<'s>(&'s self, rename_lock: &RenameLock<'_>) -> Result<KVVec<(usize, &'s Inode)>> {
        let (mut order, mut recent) = (KVVec::new(), [ptr::null_mut(); 2]);
        let mut add = |dentry: &Dentry, inode: &'s Inode| {
            let depth = match inode.is_directory() {
                true if recent.contains(&inode.as_raw()) => return Ok(()),
                true => {
                    recent = [inode.as_raw(), recent[0]];
                    pause()?;
                    let depth = rename_lock.ancestors(dentry).skip(1).take(DEPTH_MAX + 1).count();
                    (depth <= DEPTH_MAX).then_some(depth).ok_or(ELOOP)?
                }
                false => usize::MAX,
            };
            order.push((depth, inode), GFP_KERNEL_ACCOUNT).map_err(Error::from)
        };
        add(self.target.dentry(), self.target.dentry().inode().ok_or(ENOENT)?)?;
        for name in self.moves.iter().flat_map(CheckedMove::names) {
            // A name that has lost its place says nothing of its inode's depth.
            require(name.is_current(), EAGAIN)?;
            add(name.parent(), name.parent().inode().ok_or(ENOENT)?)?;
            name.inode().map_or(Ok(()), |inode| add(name.dentry(), inode))?;
        }
        sort_by_key(&mut order, |&(depth, inode)| (depth, inode.as_raw()));
        let mut last = ptr::null_mut();
        order.retain(|(_, inode)| core::mem::replace(&mut last, inode.as_raw()) != inode.as_raw());
        Ok(order)
    }

    /// Repeats the checks whose outcome others can have changed since the dry run.
    fn check_again<'s>(
        &'s self,
        locks: &'s Locks<'_>,
        delegation: &mut Delegation,
    ) -> Result<KVVec<Step<'s>>, Refusal> {
        let mut steps = KVVec::with_capacity(self.moves.len(), GFP_KERNEL_ACCOUNT)?;
        for (index, entry) in self.moves.iter().enumerate() {
            let (from, to) =
                (locks.name(&entry.0)?, entry.1.as_ref().map(|to| locks.name(to)).transpose()?);
            let step =
                Step { from, inode: entry.0.inode().ok_or(ENOENT)?, to, target: entry.target() };
            if !entry.is_idle() {
                let checked = check_locked(self.target.mount().idmap(), &step, delegation);
                checked.map_err(|error| Refusal::of(index, error, ""))?;
            }
            steps.push(step, GFP_KERNEL_ACCOUNT)?;
            pause()?;
        }
        Ok(steps)
    }
}

fn check_locked(
    idmap: &Idmap,
    &Step { from, inode, to, target }: &Step<'_>,
    delegation: &mut Delegation,
) -> Result {
    let (is_directory, names) = (inode.is_directory(), [Some(from), to].into_iter().flatten());
    let arrives_in = to.map(|to| to.directory).filter(|&to| !ptr::eq(to, from.directory));
    names.clone().try_for_each(|name| name.check_changeable(idmap, is_directory))?;
    if is_directory && arrives_in.is_some() {
        Caller { idmap, inode }.check(c::MAY_WRITE)?;
    }
    check_move(idmap, from, to, false)?;
    // The VFS would detach a mount in another namespace, which a module cannot.
    require(!names.clone().any(|name| name.dentry().is_mounted_on()), EBUSY)?;
    let stays = to.is_some() && arrives_in.is_none();
    let change = if stays { c::LEASE_BREAK_DIR_RENAME } else { c::LEASE_BREAK_DIR_DELETE };
    delegation.check(from.directory, change)?;
    arrives_in.map_or(Ok(()), |to| delegation.check(to, c::LEASE_BREAK_DIR_CREATE))?;
    [Some(inode), target].into_iter().flatten().filter(|_| !is_directory).try_for_each(|inode| {
        inode.wait_for_direct_io();
        delegation.check(inode, 0)
    })
}
