// SPDX-License-Identifier: GPL-2.0

//! Finding, making and ending the superblock of a mount.
//!
//! Several superblocks can share a device. Each has an anonymous `st_dev`, and a claim of its own,
//! for which `holder.h` tells it of a freeze or a removal. An attempt to mount that meets a freeze
//! fails with `EAGAIN`, and is made again after the thaw.

use super::anonymous_device::AnonymousDevice;
use super::mount::Context;
use super::past::Present;
use super::roster::{Roster, ENTERED_PAST};
use super::source::Source;
use super::super_block::{put_super, SuperBlock};
use super::{c, registration, to_status, FileSystem, Operations, Tables};
use crate::core::format::{BLOCK_SIZE, LINK_MAX, STATFS_MAGIC};
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::Arc;
use kernel::types::ScopeGuard;

static_assert!(c::SAGAFS_SUPER_MAGIC == STATFS_MAGIC);

/// What a call of mount asks for. Calls with the same roster and seat share a superblock.
pub(crate) struct Instance<T: FileSystem> {
    pub(super) roster: Arc<Roster<T>>,
    pub(super) key: u64,
    /// How many writes of data or of an inode have failed.
    pub(super) losses: AtomicU64,
    /// The highest number of a file that has lost data, or 0.
    pub(super) newest_damaged: AtomicU64,
    /// The bytes in the buffers of direct I/O.
    pub(super) bounced: AtomicU64,
    pub(super) write_protected: bool,
    /// A remount made it read-only, which entering a mount point does not undo. `s_umount` guards it.
    pub(super) was_made_read_only: AtomicBool,
    /// The device as the first mount named it, with a NUL. Submounts show the same.
    pub(super) source: KVec<u8>,
    /// The `st_dev` of its mount points.
    pub(super) mount_points: AnonymousDevice,
    pub(super) data: T::Data,
    /// Set if it is a clone that was opened as the past of another mount.
    pub(super) present: Option<Present<T>>,
    /// It is a clone of the past, as mount points lead to it.
    pub(super) is_entered_past: bool,
}

impl<T: FileSystem> Instance<T> {
    /// One that is `write_protected` is mounted read-only, whatever was asked for.
    pub(crate) fn new(
        roster: Arc<Roster<T>>,
        key: u64,
        write_protected: bool,
        data: T::Data,
    ) -> Result<KBox<Self>> {
        let instance = Self {
            roster,
            key,
            losses: AtomicU64::new(0),
            newest_damaged: AtomicU64::new(0),
            bounced: AtomicU64::new(0),
            write_protected,
            was_made_read_only: AtomicBool::new(false),
            source: KVec::new(),
            mount_points: AnonymousDevice::new()?,
            data,
            present: None,
            is_entered_past: false,
        };
        Ok(KBox::new(instance, GFP_KERNEL)?)
    }

    /// Its key in the roster. What mount points lead to in the past checks other rights than an
    /// administrator's mount of the same clone, so the two share no superblock.
    pub(super) fn seat(&self) -> u64 {
        self.key ^ if self.is_entered_past { ENTERED_PAST } else { 0 }
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn get_tree<T: Operations>(raw: *mut c::fs_context) -> c_int {
    // SAFETY: The context is ours.
    let (context, options) = unsafe { Context::with_options::<T>(raw) };
    if !context.parent().is_null() {
        // SAFETY: A submount comes with its instance, and its parent is live.
        let (instance, source) =
            unsafe { (take_instance(&raw mut (*raw).s_fs_info), Source::of_parent(&context)) };
        return to_status(instance.map_or(Err(EINVAL), |new| attach::<T>(&source, options, new)));
    }
    to_status(Source::find(&context).and_then(|source| {
        // SAFETY: The VFS calls this only for the type that was registered for `T`.
        let shared = unsafe { registration::shared::<T>() };
        loop {
            source.wait_for_thaw()?;
            match attach::<T>(&source, options, T::open(&context, options, &shared, &source)?) {
                Err(EAGAIN) => {}
                outcome => return outcome,
            }
        }
    }))
}

/// Leaves in the context the root of a locked superblock for `instance`, as the VFS expects.
#[inline(never)]
fn attach<T: Operations>(
    source: &Source<'_>,
    options: &T::Options,
    mut instance: KBox<Instance<T>>,
) -> Result {
    let raw = source.context.as_raw();
    // SAFETY: The context is ours, and has a source, which is a C string.
    let name = unsafe { CStr::from_char_ptr((*raw).source) };
    instance.source.extend_from_slice(name.to_bytes_with_nul(), GFP_KERNEL)?;
    // SAFETY: The context is ours. `sget_fc` moves the box to a superblock that it makes, and else
    // leaves it. It returns a locked superblock, which has a root unless it is new.
    unsafe {
        (*raw).sb_flags |= c::SB_NOSEC | if instance.write_protected { c::SB_RDONLY } else { 0 };
        (*raw).s_fs_info = KBox::into_raw(instance).cast();
        let sb = c::sget_fc(raw, Some(is_same::<T>), Some(c::set_anon_super_fc));
        drop(take_instance::<T>(&raw mut (*raw).s_fs_info));
        let sb = from_err_ptr(sb)?;
        let undo = ScopeGuard::new(move || c::deactivate_locked_super(sb));
        if (*sb).s_root.is_null() {
            prepare::<T>(sb, source)?;
            start::<T>(sb, source.context, options)?;
            (*sb).s_flags |= c::SB_ACTIVE;
        } else {
            share::<T>(sb, source.context, options)?;
        }
        undo.dismiss();
        (*raw).root = c::dget((*sb).s_root);
    }
    Ok(())
}

/// Lets one more mount have a superblock, which becomes writable if that mount is to be. It is each
/// mount's own flag that keeps a read-only one from writing.
///
/// # Safety
///
/// `raw` is a superblock of `T` that has a root, and whose `s_umount` is held for writing.
unsafe fn share<T: Operations>(
    raw: *mut c::super_block,
    context: &Context,
    options: &T::Options,
) -> Result {
    // SAFETY: By the caller's promise.
    let (sb, is_frozen) = unsafe { (SuperBlock::<T>::from_raw(raw), c::sagafs_is_frozen(raw)) };
    if sb.is_device_frozen() {
        return Err(EAGAIN);
    }
    let (instance, is_submount) = (sb.instance(), !context.parent().is_null());
    let stays_read_only = context.read_only()
        || instance.write_protected
        || (is_submount && (is_frozen || instance.was_made_read_only.load(Ordering::Relaxed)));
    if sb.read_only() && !stays_read_only {
        if is_frozen {
            return Err(context.refuse(EBUSY, format_args!("the fileset is read-only and frozen")));
        }
        // SAFETY: The superblock has its device open, and its flags are ours to change.
        unsafe {
            if c::bdev_read_only((*raw).s_bdev) {
                return Err(EACCES);
            }
            T::remount(context, options, sb)?;
            c::sagafs_make_writable(raw);
        }
    }
    if !is_submount {
        T::mount_again(options, sb);
    }
    Ok(())
}

/// # Safety
///
/// `field` is null or a `KBox<Instance<T>>` that nothing borrows.
unsafe fn take_instance<T: FileSystem>(field: *mut *mut c_void) -> Option<KBox<Instance<T>>> {
    // SAFETY: By the caller's promise.
    unsafe {
        let instance = field.replace(ptr::null_mut());
        (!instance.is_null()).then(|| KBox::from_raw(instance.cast()))
    }
}

/// # Safety
///
/// `sget_fc` calls it for [`attach`], under `sb_lock`, with a superblock of `T` that is not dead.
unsafe extern "C" fn is_same<T: Operations>(
    sb: *mut c::super_block,
    raw: *mut c::fs_context,
) -> c_int {
    // SAFETY: The context has an instance. A superblock keeps its own, if any, until it is dead.
    let (old, new) = unsafe {
        ((*sb).s_fs_info.cast::<Instance<T>>().as_ref(), &*(*raw).s_fs_info.cast::<Instance<T>>())
    };
    old.is_some_and(|old| old.seat() == new.seat() && Arc::ptr_eq(&old.roster, &new.roster)).into()
}

/// Claims the device for a superblock, and states the filesystem's limits.
///
/// # Safety
///
/// `sb` is new, is ours to fill in, and has an instance of `T`.
unsafe fn prepare<T: Operations>(sb: *mut c::super_block, source: &Source<'_>) -> Result {
    // SAFETY: By the caller's promise. `kill` gives up the claim, and the VFS the `s_bdi`. The
    // tables are static.
    unsafe {
        // Nothing is written through this claim, and a kernel may admit only one that could write.
        (*sb).s_bdev_file = source.open(c::SB_RDONLY)?;
        (*sb).s_bdev = c::file_bdev((*sb).s_bdev_file);
        to_result(c::sagafs_add_claimant(sb))?;
        c::sagafs_device_name((*sb).s_bdev, (&raw mut (*sb).s_id).cast(), size_of::<[u8; 32]>());
        // With the disk's own, its settings for readahead and writeback hold for every fileset.
        (*sb).s_bdi = c::bdi_get((*(*(*sb).s_bdev).bd_disk).bdi);
        if !c::sb_rdonly(sb) && c::bdev_read_only((*sb).s_bdev) {
            // On this error mount(8) tries again read-only, and says so itself.
            return Err(EACCES);
        }
        if c::sb_set_blocksize(sb, BLOCK_SIZE as c_int) == 0 {
            return Err(EINVAL);
        }
        (*sb).s_magic = c::SAGAFS_SUPER_MAGIC as usize;
        (*sb).s_maxbytes = c::MAX_LFS_FILESIZE;
        (*sb).s_max_links = LINK_MAX;
        (*sb).s_time_gran = 1;
        // A folio must not change between its checksum and the end of its write.
        (*sb).s_iflags |= c::SB_I_STABLE_WRITES | c::SB_I_CGROUPWB;
        // The umask is then left to us.
        (*sb).s_flags |= c::SB_POSIXACL as usize;
        (*sb).s_export_op = Tables::<T>::EXPORT;
        c::super_set_sysfs_name_bdev(sb);
        (*sb).s_op = Tables::<T>::SUPER;
        c::set_default_d_op(sb, Tables::<T>::DENTRY);
        (*sb).s_xattr = Tables::<T>::XATTR.as_ptr();
        let uuid = T::uuid(SuperBlock::<T>::from_raw(sb).data());
        c::super_set_uuid(sb, uuid.as_ptr(), uuid.len() as u32);
    }
    Ok(())
}

/// Puts the superblock in its roster and gives it a root, or neither: the VFS calls `put_super`
/// only if there is a root.
///
/// # Safety
///
/// `raw` has passed [`prepare`] for the same `T`.
unsafe fn start<T: Operations>(
    raw: *mut c::super_block,
    context: &Context,
    options: &T::Options,
) -> Result {
    // SAFETY: The superblock is ours to fill in. `d_make_root` takes the inode's reference even if
    // it fails. The superblock is not active yet, so no inode stays cached without a reference.
    unsafe {
        let sb = SuperBlock::<T>::from_raw(raw);
        sb.instance().roster.join(sb.instance().seat(), sb)?;
        let rooted = T::start(context, options, sb).and_then(|root| {
            (*raw).s_root = c::d_make_root(ARef::into_raw(root).as_ptr().cast());
            (!(*raw).s_root.is_null()).then_some(()).ok_or(ENOMEM)
        });
        rooted.inspect_err(|_| put_super::<T>(raw))
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn kill<T: Operations>(sb: *mut c::super_block) {
    // SAFETY: The superblock stays allocated until this returns. After the first call it is dead:
    // it has no inodes, and neither a mount nor the block layer looks at its state.
    unsafe {
        c::kill_anon_super(sb);
        drop(take_instance::<T>(&raw mut (*sb).s_fs_info));
        if !(*sb).s_bdev_file.is_null() {
            c::sagafs_remove_claimant(sb);
            c::bdev_fput((*sb).s_bdev_file);
        }
    }
}
