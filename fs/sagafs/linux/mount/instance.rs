// SPDX-License-Identifier: GPL-2.0

//! Finding, making and ending the superblock of a mount.
//!
//! Several superblocks can share a device. Each has an anonymous `st_dev`, and a claim of its own,
//! for which `holder.h` tells it of a freeze or a removal. An attempt to mount that meets a freeze
//! fails with `EAGAIN`, and is made again after the thaw.

use super::super_block::{put_super, SUPER};
use super::{registration, submount, Context, Source, SuperBlock, SuperList};
use crate::linux::fs::{export, inode, xattr};
use crate::linux::{c, ops, require};
use core::ptr;
use core::sync::atomic::AtomicU64;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::ScopeGuard;

/// What a call of mount asks for. Calls with the same list and key share a superblock.
pub(crate) struct Instance {
    pub(super) super_list: Arc<SuperList>,
    pub(super) key: u64,
    /// The bytes in the buffers of direct I/O.
    pub(in crate::linux) bounced: AtomicU64,
    /// The device as the first mount named it, with a NUL. Submounts show the same.
    pub(super) source: KVec<u8>,
    pub(crate) data: ops::SuperData,
}

impl Instance {
    pub(crate) fn new(
        super_list: Arc<SuperList>,
        key: u64,
        data: ops::SuperData,
    ) -> Result<KBox<Self>> {
        let (bounced, source) = (AtomicU64::new(0), KVec::new());
        Ok(KBox::new(Self { super_list, key, bounced, source, data }, GFP_KERNEL)?)
    }
}

/// A value for `st_dev` that nothing else has, until this value is dropped.
pub(crate) struct AnonymousDevice(c::dev_t);

impl AnonymousDevice {
    pub(crate) fn new() -> Result<Self> {
        let mut number = 0;
        // SAFETY: The number is valid for writing.
        to_result(unsafe { c::get_anon_bdev(&mut number) }).map(|()| Self(number))
    }

    pub(crate) fn number(&self) -> c::dev_t {
        self.0
    }
}

impl Drop for AnonymousDevice {
    fn drop(&mut self) {
        // SAFETY: `new` reserved it.
        unsafe { c::free_anon_bdev(self.0) };
    }
}

/// Leaves in the context the root of a locked superblock for `instance`, as the VFS expects.
#[inline(never)]
fn attach(source: &Source<'_>, mut instance: KBox<Instance>) -> Result {
    let (context, raw) = (source.context, source.context.as_raw());
    let name = context.source().ok_or(EINVAL)?;
    instance.source.extend_from_slice(name.to_bytes_with_nul(), GFP_KERNEL)?;
    let read_only = if instance.data.is_write_protected { c::SB_RDONLY } else { 0 };
    // SAFETY: The context is ours. `sget_fc` moves the box to a superblock that it makes, and else
    // leaves it. It returns a locked superblock, which has a root unless it is new.
    unsafe {
        (*raw).sb_flags |= c::SB_NOSEC | read_only;
        (*raw).s_fs_info = KBox::into_raw(instance).cast();
        let sb = c::sget_fc(raw, Some(is_same), Some(c::set_anon_super_fc));
        drop(take_instance(&raw mut (*raw).s_fs_info));
        let sb = from_err_ptr(sb)?;
        let undo = ScopeGuard::new(move || c::deactivate_locked_super(sb));
        if (*sb).s_root.is_null() {
            prepare(sb, source)?;
            start(SuperBlock::from_raw(sb), context)?;
            (*sb).s_flags |= c::SB_ACTIVE;
        } else if SuperBlock::from_raw(sb).is_device_frozen() {
            return Err(EAGAIN);
        } else if ops::mount_again(context, SuperBlock::from_raw(sb))? {
            c::sagafs_make_writable(sb);
        }
        undo.dismiss();
        (*raw).root = c::dget((*sb).s_root);
    }
    Ok(())
}

/// # Safety
///
/// `field` is null or a `KBox<Instance>` that nothing borrows.
unsafe fn take_instance(field: *mut *mut c_void) -> Option<KBox<Instance>> {
    // SAFETY: By the caller's promise.
    unsafe {
        let instance = field.replace(ptr::null_mut());
        (!instance.is_null()).then(|| KBox::from_raw(instance.cast()))
    }
}

/// Claims the device for a superblock, and states the filesystem's limits.
///
/// # Safety
///
/// `sb` is new, is ours to fill in, and has an instance.
unsafe fn prepare(sb: *mut c::super_block, source: &Source<'_>) -> Result {
    // SAFETY: By the caller's promise. `kill` gives up the claim, and the VFS the `s_bdi`. The
    // tables are static.
    unsafe {
        // Nothing is written through this claim, and a kernel may admit only one that could write.
        (*sb).s_bdev_file = source.open(c::SB_RDONLY)?;
        (*sb).s_bdev = c::file_bdev((*sb).s_bdev_file);
        to_result(c::sagafs_add_claimant(sb))?;
        c::sagafs_device_name((*sb).s_bdev, (&raw mut (*sb).s_id).cast(), size_of::<[u8; 32]>());
        // With the disk's own, its settings for readahead and writeback hold for every superblock.
        (*sb).s_bdi = c::bdi_get((*(*(*sb).s_bdev).bd_disk).bdi);
        if !c::sb_rdonly(sb) && c::bdev_read_only((*sb).s_bdev) {
            // On this error mount(8) tries again read-only, and says so itself.
            return Err(EACCES);
        }
        require(c::sb_set_blocksize(sb, ops::BLOCK_SIZE as c_int) != 0, EINVAL)?;
        (*sb).s_magic = ops::STATFS_MAGIC as usize;
        (*sb).s_maxbytes = c::MAX_LFS_FILESIZE;
        (*sb).s_max_links = ops::LINK_MAX;
        (*sb).s_time_gran = 1;
        // A folio must not change between its checksum and the end of its write.
        (*sb).s_iflags |= c::SB_I_STABLE_WRITES | c::SB_I_CGROUPWB;
        // The umask is then left to the filesystem.
        (*sb).s_flags |= c::SB_POSIXACL as usize;
        (*sb).s_export_op = export::EXPORT;
        c::super_set_sysfs_name_bdev(sb);
        (*sb).s_op = SUPER;
        c::set_default_d_op(sb, submount::DENTRY);
        (*sb).s_xattr = xattr::HANDLERS.as_ptr();
        let uuid = SuperBlock::from_raw(sb).data().uuid();
        c::super_set_uuid(sb, uuid.as_ptr(), uuid.len() as u32);
    }
    Ok(())
}

/// Puts the superblock in its list and gives it a root, or neither: the VFS calls `put_super`
/// only if there is a root.
///
/// # Safety
///
/// `sb` has just passed [`prepare`].
unsafe fn start(sb: &SuperBlock, context: &Context) -> Result {
    let raw = sb.as_raw();
    // SAFETY: The superblock is ours to fill in. `d_make_root` takes the inode's reference even if
    // it fails. The superblock is not active yet, so no inode stays cached without a reference.
    unsafe {
        sb.instance().super_list.insert(sb.instance().key, sb)?;
        let rooted = ops::start(context, sb).and_then(|root| {
            (*raw).s_root = c::d_make_root(inode::into_raw(root));
            require(!(*raw).s_root.is_null(), ENOMEM)
        });
        rooted.inspect_err(|_| put_super(raw))
    }
}

callbacks! {
    pub(super) fn get_tree(context: Context) -> Result {
        if let Some(source) = Source::of_parent(&context) {
            // SAFETY: A submount comes with its instance.
            let instance = unsafe { take_instance(&raw mut (*context.as_raw()).s_fs_info) };
            return attach(&source, instance.ok_or(EINVAL)?);
        }
        // SAFETY: The VFS calls this only while the type is registered.
        let (source, shared) = (Source::find(&context)?, unsafe { registration::shared() });
        loop {
            source.wait_for_thaw()?;
            match attach(&source, ops::open(&context, &shared, &source)?) {
                Err(EAGAIN) => {}
                outcome => return outcome,
            }
        }
    }

    /// It runs under `sb_lock`, for a superblock that is not dead.
    fn is_same(sb: *mut c::super_block, raw: *mut c::fs_context) -> c_int {
        // SAFETY: The context has an instance. A superblock keeps its own, if any, until it is dead.
        let (old, new) = unsafe {
            ((*sb).s_fs_info.cast::<Instance>().as_ref(), &*(*raw).s_fs_info.cast::<Instance>())
        };
        old.is_some_and(|old| old.key == new.key && Arc::ptr_eq(&old.super_list, &new.super_list))
            .into()
    }

    /// A path walk under RCU holds no reference to a mount, and its `permission` reads the instance.
    /// Dropping the instance sleeps, and must close the device before umount returns. So this waits
    /// for a grace period, where other filesystems use `call_rcu`.
    pub(super) fn kill(sb: *mut c::super_block) {
        // SAFETY: The superblock stays allocated until this returns. After the first call it is
        // dead: it has no inodes, and neither a mount nor the block layer looks at its state. After
        // the second, no path walk under RCU can still have one of those inodes.
        unsafe {
            c::kill_anon_super(sb);
            c::synchronize_rcu_expedited();
            drop(take_instance(&raw mut (*sb).s_fs_info));
            if !(*sb).s_bdev_file.is_null() {
                c::sagafs_remove_claimant(sb);
                c::bdev_fput((*sb).s_bdev_file);
            }
        }
    }
}
