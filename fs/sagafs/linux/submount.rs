// SPDX-License-Identifier: GPL-2.0

//! Making the mount that a mount point leads to. The VFS gives it its parent's flags.

use super::compat::ELOOP;
use super::inode::Inode;
use super::instance::Instance;
use super::super_block::SuperBlock;
use super::{c, zeroed, Operations};
use core::ptr;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// How many mounts may lie above a new one. It keeps the search for a cycle short.
const DEPTH_MAX: usize = 256;

/// The options of a superblock that hold for those that are made under it.
const INHERITED: u32 = c::SB_SYNCHRONOUS | c::SB_DIRSYNC | c::SB_LAZYTIME;

/// A reference to a mount and to a dentry in it.
pub(super) struct Position(c::path);

impl Position {
    /// # Safety
    ///
    /// `path` holds its references.
    pub(super) unsafe fn new(path: &c::path) -> Self {
        // SAFETY: By the caller's promise.
        unsafe { c::path_get(path) };
        Self(c::path { ..*path })
    }

    /// Moves to where the mount is attached, if it is.
    fn ascend(&mut self) -> bool {
        // SAFETY: The call exchanges the references for others.
        unsafe { c::follow_up(&mut self.0) != 0 }
    }

    /// Moves to what is mounted here, and says whether there is anything.
    pub(super) fn descend(&mut self) -> bool {
        // SAFETY: The call exchanges the references for others.
        unsafe { c::follow_down_one(&mut self.0) != 0 }
    }

    /// Moves to the mount that was made for the mount point here, and says whether there is one.
    pub(super) fn enter_automount(&mut self) -> bool {
        // SAFETY: The mount is held.
        self.descend() && unsafe { c::sagafs_mount_flags(self.0.mnt) } & c::MNT_SHRINKABLE != 0
    }

    /// The key of its superblock, if that is in one roster with `other`.
    pub(super) fn key_beside<T: Operations>(&self, other: &SuperBlock<T>) -> Option<u64> {
        // SAFETY: The mount keeps its superblock live. One of our type has an instance of `T`.
        let instance = unsafe {
            let sb = (*self.0.mnt).mnt_sb;
            ptr::eq((*sb).s_type, (*other.as_raw()).s_type)
                .then(|| SuperBlock::<T>::from_raw(sb).instance())?
        };
        ptr::eq(&*instance.roster, &*other.instance().roster).then_some(instance.key)
    }
}

impl Drop for Position {
    fn drop(&mut self) {
        // SAFETY: It owns the references.
        unsafe { c::path_put(&self.0) };
    }
}

/// A reference to a mount that is not attached yet.
pub(super) struct Submount {
    mount: *mut c::vfsmount,
    pub(super) key: u64,
}

impl Submount {
    /// Mounts the target of `point`.
    ///
    /// # Safety
    ///
    /// `path` holds its references, and its dentry is of `point`.
    pub(super) unsafe fn new<T: Operations>(path: &c::path, point: &Inode<T>) -> Result<Self> {
        let parent = point.super_block();
        if parent.instance().write_protected && T::is_past(parent.data()) {
            // SAFETY: The mount is live, and has no writers, as its superblock is write-protected.
            unsafe { c::sagafs_seal_mount(path.mnt) };
        }
        // SAFETY: The mount is live.
        let read_only = unsafe { c::sagafs_mount_flags(path.mnt) } & c::MNT_READONLY != 0
            || (parent.read_only() && !parent.instance().write_protected);
        // SAFETY: By the caller's promise.
        let attempt = |read_only| unsafe {
            let check = |key| check_ancestors(Position::new(path), point, key);
            Self::checked(path.dentry, point, read_only, check)
        };
        match attempt(read_only) {
            // What the device or the aggregate no longer lets be written can still be read.
            Err(EACCES | EROFS | EIO) if !read_only => attempt(true),
            outcome => outcome,
        }
    }

    /// Mounts the target of `point` for a look at its root. The mount is never to be attached.
    ///
    /// # Safety
    ///
    /// `dentry` is held, and is of `point`.
    pub(super) unsafe fn detached<T: Operations>(
        dentry: *mut c::dentry,
        point: &Inode<T>,
    ) -> Result<Self> {
        // SAFETY: By the caller's promise.
        unsafe { Self::checked(dentry, point, true, |_| Ok(())) }
    }

    /// Mounts the target of `point` once the device is thawed, if `check` accepts its key.
    ///
    /// # Safety
    ///
    /// `dentry` is held, and is of `point`.
    unsafe fn checked<T: Operations>(
        dentry: *mut c::dentry,
        point: &Inode<T>,
        read_only: bool,
        check: impl Fn(u64) -> Result,
    ) -> Result<Self> {
        let parent = point.super_block();
        loop {
            parent.wait_for_thaw()?;
            let mut instance = T::open_target(point)?;
            instance.is_entered_past = T::is_past(&instance.data);
            let key = instance.key;
            check(key)?;
            // SAFETY: The dentry is of `parent`. Both outlive the call, and any thread may use them.
            match unsafe { in_worker(|| mount(dentry, parent, instance, read_only)) } {
                Err(EAGAIN) => {}
                outcome => return outcome.map(|mount| Self { mount, key }),
            }
        }
    }

    /// Its root, which lives as long as it does.
    pub(super) fn root(&self) -> *mut c::dentry {
        // SAFETY: The mount is held, and its root never changes.
        unsafe { (*self.mount).mnt_root }
    }

    /// Lets it expire, and gives up the reference.
    ///
    /// # Safety
    ///
    /// It was made for `point`.
    pub(super) unsafe fn hand_over<T: Operations>(self, point: &Inode<T>) -> *mut c::vfsmount {
        let mount = core::mem::ManuallyDrop::new(self).mount;
        // SAFETY: The mount is new. Its superblock shares the parent's automounts.
        unsafe { T::automounts(point.super_block().data()).add(mount) };
        mount
    }
}

impl Drop for Submount {
    fn drop(&mut self) {
        // SAFETY: It owns the reference.
        unsafe { c::mntput(self.mount) };
    }
}

/// Refuses to mount `key` under itself, so that a tree of mount points is finite.
fn check_ancestors<T: Operations>(mut position: Position, point: &Inode<T>, key: u64) -> Result {
    for _ in 0..DEPTH_MAX {
        if position.key_beside(point.super_block()) == Some(key) {
            T::explain(point, format_args!("its fileset is mounted above it"));
            return Err(ELOOP);
        }
        if !position.ascend() {
            return Ok(());
        }
    }
    T::explain(point, format_args!("{DEPTH_MAX} mounts lie above it"));
    Err(ELOOP)
}

/// Makes a mount that is attached nowhere. It fails with `EAGAIN` while the device is frozen.
///
/// # Safety
///
/// `dentry` is a live dentry of `parent`.
pub(super) unsafe fn mount<T: Operations>(
    dentry: *mut c::dentry,
    parent: &SuperBlock<T>,
    instance: KBox<Instance<T>>,
    read_only: bool,
) -> Result<*mut c::vfsmount> {
    let (sb, source) = (parent.as_raw(), parent.instance().source.as_ptr());
    // SAFETY: The context is new and ours to fill in, and the source is a C string. `fc_mount` calls
    // `get_tree`, which knows a submount by the key, and takes the instance.
    unsafe {
        let context = from_err_ptr(c::fs_context_for_submount((*sb).s_type, dentry))?;
        let _put = ScopeGuard::new(move || c::put_fs_context(context));
        to_result(c::vfs_parse_fs_string(context, c"source".as_char_ptr(), source))?;
        (*context).sb_flags |= (*sb).s_flags as u32 & INHERITED;
        (*context).sb_flags |= if read_only { c::SB_RDONLY } else { 0 };
        (*context).sget_key = sb.cast();
        (*context).s_fs_info = KBox::into_raw(instance).cast();
        from_err_ptr(c::fc_mount(context))
    }
}

/// Runs `job` in a kernel thread, and waits for it. The task that walks a path may be in a cgroup
/// that forbids opening the device, and may have little stack left.
///
/// # Safety
///
/// Another thread may use what `job` captures, and this one what it returns.
pub(super) unsafe fn in_worker<R, F: FnOnce() -> Result<R>>(job: F) -> Result<R> {
    #[repr(C)]
    struct Errand<R, F> {
        work: c::work_struct,
        job: Option<F>,
        outcome: Result<R>,
    }

    /// # Safety
    ///
    /// `work` is the first field of an `Errand<R, F>` whose owner waits for this call.
    unsafe extern "C" fn run<R, F: FnOnce() -> Result<R>>(work: *mut c::work_struct) {
        let errand = work.cast::<Errand<R, F>>();
        // SAFETY: By the caller's promise, nothing else uses these two fields.
        unsafe {
            if let Some(job) = (*errand).job.take() {
                (*errand).outcome = job();
            }
        }
    }

    let mut errand = Errand { work: zeroed!(), job: Some(job), outcome: Err(EINVAL) };
    // SAFETY: The errand is on this stack, and the call returns only when the work has.
    unsafe { c::sagafs_run_work((&raw mut errand).cast(), Some(run::<R, F>)) };
    errand.outcome
}
