// SPDX-License-Identifier: GPL-2.0

//! Directories that mount a fileset when they are entered, and keep that mount current.
//!
//! Such a directory's dentry records the id of its target, and the epoch in which that was found.
//! The first walk of a later epoch looks again. If the target is another, it detaches what is
//! mounted there, in every namespace, and files that are open keep the old mount.
//!
//! The VFS attaches a mount after we have returned it, so one for an old target can come late. The
//! walk that attached it passes [`admit_walk`] next, which therefore also looks at the mount itself.

use super::unmounted::{must_mount, only_looks};
use crate::core::sys::Severity;
use crate::core::{Error as Cause, OpenFileset, Registry};
use crate::linux::compat::{ELOOP, ESTALE};
use crate::linux::fs::{Dentry, Inode, Locked};
use crate::linux::mount::{Automounts, Instance, NewMount, OwnedPath, Path};
use crate::linux::{c, require, task};
use crate::vfs::mount::{Mount, Past};
use core::fmt::Arguments;
use core::sync::atomic::Ordering::{self, SeqCst};
use kernel::prelude::*;
use kernel::sync::atomic::Relaxed;
use kernel::sync::Arc;

/// How many late mounts are detached after a target has changed. In a namespace of their own, users
/// can bind what looks like one, and must not be able to detach others' mounts again and again.
const LATE_MOUNTS_MAX: i8 = 64;
/// How many mounts may lie above a new one. It keeps the search for a cycle short.
const DEPTH_MAX: usize = 256;

/// The flags of a mount point's inode. The VFS lets nothing be made in a dead directory, which
/// keeps it empty for those who reach it by a descriptor.
pub(super) const INODE_FLAGS: u32 = c::S_AUTOMOUNT | c::S_DEAD;

/// A count that rises whenever a mount point's target may have changed. This must not sleep.
pub(crate) fn naming_epoch() -> u64 {
    Registry::naming_epoch()
}

pub(crate) fn automounts(mount: &Mount) -> &Automounts {
    &mount.store.automounts
}

impl Inode {
    /// Whether entering the directory mounts something.
    pub(crate) fn is_mount_point(&self) -> bool {
        self.has_flag(c::S_AUTOMOUNT)
    }

    /// Runs after the setting or the removal of the attribute that makes a mount point.
    pub(super) fn mark_mount_point(&self, dentry: &Dentry, on: bool) {
        if on != self.is_mount_point() {
            self.set_vfs_flags(if on { INODE_FLAGS } else { 0 }, INODE_FLAGS);
            dentry.set_automount(on);
        }
    }

    /// Any user can cause these lines, so they must not use up the rate that errors are allowed.
    fn explain_mount_point(&self, reason: Arguments<'_>) {
        let (fileset, id) = (self.fileset(), self.id());
        fileset.log(Severity::Warning, id, format_args!("cannot enter the mount point: {reason}"));
    }
}

/// The id of the fileset that `point` leads to, or 0 for none.
#[inline(never)]
fn target_of(point: &Inode) -> Result<u64> {
    let fileset = point.fileset();
    let name = fileset.mount_target(point.id());
    match name.and_then(|name| fileset.aggregate().registry.fileset_id(&name)) {
        Ok(id) => Ok(id.0),
        Err(Cause::NoFileset | Cause::NoAttribute) => Ok(0),
        Err(cause) => Err(cause.into()),
    }
}

#[inline(never)]
fn open_target(point: &Inode) -> Result<KBox<Instance>> {
    let store = &point.mount().store;
    let name = point.fileset().mount_target(point.id());
    let name = name.inspect_err(|cause| point.explain_mount_point(format_args!("{cause}")))?;
    let fileset = OpenFileset::open(store.aggregate(), &name).map_err(|cause| {
        point.explain_mount_point(format_args!("fileset '{}': {cause}", name.escape_ascii()));
        // `ENOENT` would say that the directory itself is not there.
        match cause {
            Cause::NoFileset => ENODEV,
            cause => cause.into(),
        }
    })?;
    let past = if fileset.leads_only_to_reading() { Past::Entered } else { Past::No };
    Mount::instance(store.for_new_mount(), fileset, &name, past)
}

/// Mounts the target of `point` once the device is thawed, if `check` accepts its id.
pub(super) fn mount_target(
    dentry: &Dentry,
    point: &Inode,
    read_only: bool,
    check: impl Fn(u64) -> Result,
) -> Result<NewMount> {
    loop {
        point.super_block().wait_for_thaw()?;
        let instance = open_target(point)?;
        check(instance.data.fileset.id().0)?;
        match NewMount::of(instance, dentry, read_only) {
            Err(EAGAIN) => {}
            outcome => return outcome,
        }
    }
}

/// A mount point that a walk has come to. This task has no inode locked.
struct MountPoint<'a> {
    path: Path<'a>,
    inode: &'a Inode,
}

impl<'a> MountPoint<'a> {
    /// None if the directory has just ceased to be a mount point.
    fn new(path: Path<'a>) -> Option<Self> {
        Some(Self { path, inode: path.dentry().inode().filter(|inode| inode.is_mount_point())? })
    }

    /// Fails if nothing can be mounted here. On this error the VFS walks the path once more.
    fn check_attached(&self) -> Result {
        require(!self.path.mount().has_flag(c::MNT_UMOUNT), ESTALE)
    }

    /// Whether anything is mounted here, in the walker's namespace.
    fn is_covered(&self) -> bool {
        OwnedPath::new(self.path).descend()
    }

    /// The id of the fileset at `position`, if that is of this aggregate.
    fn fileset_at(&self, position: &OwnedPath) -> Option<u64> {
        let mount = position.mount()?.super_block().data();
        Arc::ptr_eq(&mount.store, &self.inode.mount().store).then(|| mount.fileset.id().0)
    }

    /// Whether the mount here was made for this mount point, but for another target than `id`.
    fn has_other_mount(&self, id: u64) -> bool {
        let mut position = OwnedPath::new(self.path);
        position.descend()
            && position.mount().is_some_and(|mount| mount.has_flag(c::MNT_SHRINKABLE))
            && self.fileset_at(&position).is_some_and(|found| found != id)
    }

    /// Finds and records the target, and detaches the mounts that were made for another.
    fn check(&self) -> Result<u64> {
        // The parent can be busy for long, so it is locked only when there is something to detach.
        if let Some(id) = self.check_with(None)? {
            return Ok(id);
        }
        // Only what has ceased to be a mount point can have left its parent.
        let parent = self.path.dentry().parent().ok_or(ESTALE)?;
        let check = |parent: &Locked| self.check_with(Some(parent));
        parent.inode().ok_or(ESTALE)?.locked(c::I_MUTEX_PARENT, check)?.ok_or(ESTALE)
    }

    /// None if there is something to detach, and its parent is not the one that is locked.
    fn check_with(&self, parent: Option<&Locked>) -> Result<Option<u64>> {
        let (dentry, late_mounts) = (self.path.dentry(), &self.inode.data().late_mounts);
        // The lock keeps others from mounting on it meanwhile, which would fail, and guards the record.
        self.inode.locked(c::I_MUTEX_NORMAL, |_| {
            let (epoch, old, id) = (naming_epoch(), dentry.recorded_key(), target_of(self.inode)?);
            let (has_changed, allowed) = (old != 0 && old != id, late_mounts.load(Relaxed));
            let is_stale = has_changed || (allowed > 0 && self.has_other_mount(id));
            if is_stale
                && dentry.is_mounted_on()
                && !parent.is_some_and(|it| dentry.detach_mounts(it))
            {
                return Ok(None);
            }
            dentry.record(id, epoch);
            if is_stale {
                late_mounts.store(if has_changed { LATE_MOUNTS_MAX } else { allowed - 1 }, Relaxed);
            }
            Ok(Some(id))
        })
    }

    /// Refuses to mount the fileset `id` under itself, so that a tree of mount points is finite.
    fn check_ancestors(&self, id: u64) -> Result {
        let mut position = OwnedPath::new(self.path);
        for _ in 0..DEPTH_MAX {
            if self.fileset_at(&position) == Some(id) {
                self.inode.explain_mount_point(format_args!("its fileset is mounted above it"));
                return Err(ELOOP);
            }
            if !position.ascend() {
                return Ok(());
            }
        }
        self.inode.explain_mount_point(format_args!("{DEPTH_MAX} mounts lie above it"));
        Err(ELOOP)
    }
}

/// Lets a walk pass, with the present target mounted here unless the walk needs none.
pub(crate) fn admit_walk(path: Path<'_>, is_current: bool) -> Result {
    let Some(point) = MountPoint::new(path) else { return Ok(()) };
    if point.is_covered() {
        point.check_attached()?;
        if !is_current || point.has_other_mount(path.dentry().recorded_key()) {
            // A mount that works is not given up for want of memory. The next walk tries again.
            let _ = point.check();
        }
    }
    if point.is_covered() || only_looks() {
        return Ok(());
    }
    point.check_attached()?;
    // The mount is made by a second walk, which comes here too.
    let entering = &point.inode.data().entering;
    if entering.load(Ordering::Relaxed) == task::id() || !must_mount(point.inode)? {
        return Ok(());
    }
    while let Err(other) = entering.compare_exchange(0, task::id(), SeqCst, SeqCst) {
        task::wait_for_change(entering, other)?;
    }
    let entered = path.enter();
    entering.store(0, SeqCst);
    task::wake(entering);
    entered
}

/// None if the target changed meanwhile. The VFS gives the mount its parent's flags.
pub(crate) fn automount(path: Path<'_>) -> Result<Option<NewMount>> {
    // On `EISDIR` the VFS takes the mount point for an ordinary directory.
    let point = MountPoint::new(path).ok_or(EISDIR)?;
    point.check_attached()?;
    let (parent, is_clone) = (point.inode.super_block(), point.inode.mount().is_write_protected);
    if is_clone && point.inode.fileset().leads_only_to_reading() {
        path.mount().make_read_only();
    }
    let read_only = path.mount().has_flag(c::MNT_READONLY) || (parent.read_only() && !is_clone);
    let check = |id| point.check_ancestors(id);
    let attempt = |read_only| mount_target(path.dentry(), point.inode, read_only, check);
    let mount = match attempt(read_only) {
        // What the device or the aggregate no longer lets be written can still be read.
        Err(EACCES | EROFS | EIO) if !read_only => attempt(true),
        outcome => outcome,
    }?;
    Ok((point.check()? == mount.super_block().data().fileset.id().0).then_some(mount))
}
