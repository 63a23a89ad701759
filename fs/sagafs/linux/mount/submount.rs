// SPDX-License-Identifier: GPL-2.0

//! Mounts that the filesystem makes itself, and the dentry operations that ask for them.

use super::{Idmap, Instance, Path, VfsMount};
use crate::linux::callback::FromC;
use crate::linux::fs::Dentry;
use crate::linux::{c, ops, require};
use core::ptr::{self, NonNull};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::types::ScopeGuard;

/// The options of a superblock that hold for those that are made under it.
const INHERITED: u32 = c::SB_SYNCHRONOUS | c::SB_DIRSYNC | c::SB_LAZYTIME;

/// The VFS calls them only for the dentries of automounts.
pub(super) const DENTRY: &c::dentry_operations =
    &c::dentry_operations { d_automount: Some(automount), d_manage: Some(manage), ..zeroed!() };

/// A mount that is attached nowhere, and has no idmap.
pub(crate) struct NewMount(ARef<VfsMount>);

ops::deref!(NewMount, 0 => VfsMount);

/// Runs `create` on a new context for a mount on `dentry`.
fn with_context(
    dentry: &Dentry,
    create: impl FnOnce(*mut c::fs_context) -> Result<*mut c::vfsmount>,
) -> Result<NewMount> {
    let (kind, dentry) = (super::registration::file_system_type(), dentry.as_raw());
    // SAFETY: The dentry is held, and the context is used only until it is put. `create` returns a
    // reference to a new mount of that type.
    unsafe {
        let context = from_err_ptr(c::fs_context_for_submount(kind, dentry))?;
        let _put = ScopeGuard::new(|| c::put_fs_context(context));
        Ok(NewMount(ARef::from_raw(NonNull::new(create(context)?).ok_or(ENOMEM)?.cast())))
    }
}

impl NewMount {
    /// Mounts `instance` from the device of `dentry`. It fails with `EAGAIN` during a freeze.
    pub(crate) fn of(instance: KBox<Instance>, dentry: &Dentry, read_only: bool) -> Result<Self> {
        let parent = dentry.inode().ok_or(ENOENT)?.super_block();
        let (sb, source) = (parent.as_raw(), parent.instance().source.as_ptr());
        // SAFETY: The context is ours to fill in, and the source is a C string. `fc_mount` calls
        // `get_tree`, which knows a submount by the key, and takes the instance.
        let create = |context: *mut c::fs_context| unsafe {
            to_result(c::vfs_parse_fs_string(context, c"source".as_char_ptr(), source))?;
            (*context).sb_flags |= (*sb).s_flags as u32 & INHERITED;
            (*context).sb_flags |= if read_only { c::SB_RDONLY } else { 0 };
            (*context).sget_key = sb.cast();
            (*context).s_fs_info = KBox::into_raw(instance).cast();
            from_err_ptr(c::fc_mount(context))
        };
        // SAFETY: Any thread may use a dentry, a superblock, an instance and a mount.
        unsafe { in_worker(|| with_context(dentry, create)) }
    }

    /// A mount whose root is `path`.
    pub(crate) fn bind(path: Path<'_>) -> Result<Self> {
        // SAFETY: The path's mount keeps the superblock active. The context has no references for
        // its root, so that is gone before the put.
        with_context(path.dentry(), |context| unsafe {
            (*context).root = path.dentry().as_raw();
            let mount = c::vfs_create_mount(context);
            (*context).root = ptr::null_mut();
            from_err_ptr(mount)
        })
    }

    /// Gives the mount `idmap`, and allows only reading through it.
    pub(crate) fn restrict(self, idmap: &Idmap) -> ARef<VfsMount> {
        let mount = self.as_raw();
        // SAFETY: No walk can find the mount. The VFS puts the idmap when it frees the mount.
        unsafe {
            (*mount).mnt_flags |= c::MNT_READONLY | c::MNT_NOSUID | c::MNT_NODEV | c::MNT_NOEXEC;
            (*mount).mnt_idmap = c::mnt_idmap_get(idmap.as_raw());
        }
        self.0
    }
}

impl VfsMount {
    /// Opens the mount's root for the calling task.
    pub(crate) fn open(&self, flags: c_int) -> Result<ARef<kernel::fs::File>> {
        // SAFETY: The path is held, and the call returns a reference to a file that nobody else has.
        unsafe {
            let file = c::file_open_root(&self.root().to_raw(), c"".as_char_ptr(), flags, 0);
            Ok(ARef::from_raw(NonNull::new(from_err_ptr(file)?).ok_or(ENOMEM)?.cast()))
        }
    }
}

/// Runs `job` in a kernel thread, and waits for it. The task that walks a path may be in a cgroup
/// that forbids opening the device, and may have little stack left.
///
/// # Safety
///
/// Another thread may use what `job` captures, and this one what it returns.
unsafe fn in_worker<R, F: FnOnce() -> Result<R>>(job: F) -> Result<R> {
    #[repr(C)]
    struct Work<R, F> {
        work: c::work_struct,
        job: Option<F>,
        outcome: Result<R>,
    }

    /// # Safety
    ///
    /// `work` is the first field of a `Work<R, F>` whose owner waits for this call.
    unsafe extern "C" fn run<R, F: FnOnce() -> Result<R>>(work: *mut c::work_struct) {
        let work = work.cast::<Work<R, F>>();
        // SAFETY: By the caller's promise, nothing else uses these two fields.
        unsafe { (*work).outcome = (*work).job.take().map_or(Err(EINVAL), |job| job()) };
    }

    let mut work = Work { work: zeroed!(), job: Some(job), outcome: Err(EINVAL) };
    // SAFETY: The work is on this stack, and the call returns only when it has.
    unsafe { c::sagafs_run_work((&raw mut work).cast(), Some(run::<R, F>)) };
    work.outcome
}

callbacks! {
    /// On null the VFS asks again.
    fn automount(path: *mut c::path) -> Result<*mut c::vfsmount> {
        // SAFETY: The walk holds its path.
        let Some(mount) = ops::automount(unsafe { Path::from_c(path) })? else {
            return Ok(ptr::null_mut());
        };
        let automounts = ops::automounts(mount.super_block().data());
        // SAFETY: The mount is new, and its superblock has the list.
        unsafe { automounts.add(mount.as_raw()) };
        Ok(ARef::into_raw(mount.0).as_ptr().cast())
    }

    fn manage(path: *const c::path, under_rcu: bool) -> Result {
        // SAFETY: The dentry and the mount are held, or are protected by RCU.
        let is_current = unsafe {
            c::sagafs_recorded_epoch((*path).dentry) == ops::naming_epoch()
                && c::sagafs_mount_flags((*path).mnt) & c::MNT_UMOUNT == 0
        };
        match under_rcu {
            true => require(is_current, ECHILD),
            // SAFETY: The walk holds its path.
            false => ops::admit_walk(unsafe { Path::from_c(path) }, is_current),
        }
    }
}
