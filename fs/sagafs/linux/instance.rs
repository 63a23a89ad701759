// SPDX-License-Identifier: GPL-2.0

//! Finding, making and ending the superblock of a mount.
//!
//! Several superblocks can share a device. Each has an anonymous `st_dev`, and a claim of its own
//! through which the block layer tells it of a freeze or a removal. All claims name the filesystem
//! type as their holder, so they admit each other and nothing else.

use super::host::Device;
use super::mount::Context;
use super::roster::Roster;
use super::super_block::{put_super, SuperBlock};
use super::{c, registration, to_status, FileSystem, Operations, Tables};
use crate::core::format::{BLOCK_SIZE, LINK_MAX, STATFS_MAGIC};
use core::ptr;
use core::sync::atomic::AtomicU64;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::Arc;
use kernel::types::ScopeGuard;

static_assert!(c::SAGAFS_SUPER_MAGIC == STATFS_MAGIC);

/// What a call of mount asks for. Calls with the same roster and key share a superblock.
pub(crate) struct Instance<T: FileSystem> {
    pub(super) roster: Arc<Roster<T>>,
    pub(super) key: u64,
    /// How many writes of data or of an inode have failed.
    pub(super) losses: AtomicU64,
    write_protected: bool,
    pub(super) data: T::Data,
}

impl<T: FileSystem> Instance<T> {
    /// One that is `write_protected` is mounted read-only, whatever was asked for.
    pub(crate) fn new(
        roster: Arc<Roster<T>>,
        key: u64,
        write_protected: bool,
        data: T::Data,
    ) -> Result<KBox<Self>> {
        let losses = AtomicU64::new(0);
        Ok(KBox::new(Self { roster, key, losses, write_protected, data }, GFP_KERNEL)?)
    }
}

/// The block device that a call of mount names.
///
/// # Invariants
///
/// `context` is that of a running [`get_tree`], and has no `s_fs_info`.
pub(crate) struct Source<'a> {
    context: &'a Context,
    number: c::dev_t,
}

impl<'a> Source<'a> {
    fn find(context: &'a Context) -> Result<Self> {
        // SAFETY: The context is valid.
        let path = unsafe { (*context.as_raw()).source };
        if path.is_null() {
            return Err(context.refuse(EINVAL, format_args!("no device was given")));
        }
        let mut number = 0;
        // SAFETY: The source is a C string.
        to_result(unsafe { c::lookup_bdev(path, &mut number) })
            .map_err(|error| context.refuse(error, format_args!("no such block device")))?;
        Ok(Self { context, number })
    }

    /// Tells it from every other device.
    pub(crate) fn number(&self) -> u32 {
        self.number
    }

    /// Claims the device, for as long as the result exists.
    #[inline(never)]
    pub(crate) fn claim(&self) -> Result<Device> {
        let raw = self.context.as_raw();
        // A claim that superblocks can share is given only to a superblock, and which one is wanted
        // is not known until the device has been read. So one is made for the purpose.
        // SAFETY: The context is ours. The new superblock is locked, and has neither state nor root
        // when it is ended. The file is a claim, which outlives it.
        let device = unsafe {
            let sb = from_err_ptr(c::sget_fc(raw, None, Some(c::set_anon_super_fc)))?;
            let _end = ScopeGuard::new(|| c::deactivate_locked_super(sb));
            let file = self.open(sb, c::sagafs_open_mode((*raw).sb_flags))?;
            c::fs_bdev_unregister(file, sb);
            Device::of(file)
        };
        let refuse = |reason| Err(self.context.refuse(EINVAL, format_args!("{reason}")));
        // SAFETY: The device is open.
        unsafe {
            if c::bdev_is_zoned(device.as_raw()) {
                return refuse("zoned devices are not supported");
            }
            if c::bdev_logical_block_size(device.as_raw()) as usize > BLOCK_SIZE {
                return refuse("the device's sectors are larger than 4096 bytes");
            }
            // Our reads bypass the device's cache, where mkfs may have left its writes.
            to_result(c::sync_blockdev(device.as_raw()))?;
        }
        Ok(device)
    }

    /// # Safety
    ///
    /// `sb` is a superblock of ours, and gives up the claim before it ends.
    unsafe fn open(&self, sb: *mut c::super_block, mode: c::blk_mode_t) -> Result<*mut c::file> {
        // SAFETY: By the caller's promise. The holder is only compared.
        let file =
            unsafe { c::fs_bdev_file_open_by_dev(self.number, mode, (*sb).s_type.cast(), sb) };
        from_err_ptr(file).map_err(|error| {
            let reason = if error == EBUSY { "is in use or is frozen" } else { "cannot be opened" };
            self.context.refuse(error, format_args!("the device {reason}"))
        })
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn get_tree<T: Operations>(raw: *mut c::fs_context) -> c_int {
    // SAFETY: The context is ours.
    let (context, options) = unsafe { Context::with_options::<T>(raw) };
    to_status(Source::find(&context).and_then(|source| {
        // SAFETY: The VFS calls this only for the type that was registered for `T`.
        let shared = unsafe { registration::shared::<T>() };
        attach::<T>(&source, options, T::open(&context, options, &shared, &source)?)
    }))
}

/// Leaves in the context the root of a locked superblock for `instance`, as the VFS expects.
#[inline(never)]
fn attach<T: Operations>(
    source: &Source<'_>,
    options: &T::Options,
    instance: KBox<Instance<T>>,
) -> Result {
    let raw = source.context.as_raw();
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
        } else if c::sb_rdonly(sb) != ((*raw).sb_flags & c::SB_RDONLY != 0) {
            let mode = if c::sb_rdonly(sb) { "read-only" } else { "read-write" };
            let context = source.context;
            return Err(
                context.refuse(EBUSY, format_args!("the fileset is already mounted {mode}"))
            );
        }
        undo.dismiss();
        (*raw).root = c::dget((*sb).s_root);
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
    old.is_some_and(|old| old.key == new.key && Arc::ptr_eq(&old.roster, &new.roster)).into()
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
        (*sb).s_bdev_file = source.open(sb, c::sagafs_open_mode(c::SB_RDONLY))?;
        (*sb).s_bdev = c::file_bdev((*sb).s_bdev_file);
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
        (*sb).s_iflags |= c::SB_I_STABLE_WRITES;
        (*sb).s_op = Tables::<T>::SUPER;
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
        sb.instance().roster.join(sb.instance().key, sb)?;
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
            c::fs_bdev_file_release((*sb).s_bdev_file, sb);
        }
    }
}
