// SPDX-License-Identifier: GPL-2.0

//! Makes a filesystem known to the kernel.

use super::{context, instance};
use crate::linux::fs::Inode;
use crate::linux::mm::direct;
use crate::linux::{c, ops, require, sysfs, task, Global};
use core::ptr;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{Arc, ArcBorrow};
use kernel::types::{Opaque, ScopeGuard};

/// The type is static because lockdep takes the addresses of its fields as keys.
static TYPE: Global<c::file_system_type> = Global(Opaque::zeroed());

/// The cache that inodes come from. It is set once, by the only registration.
static INODES: Atomic<*mut c::kmem_cache> = Atomic::new(ptr::null_mut());

pub(super) fn file_system_type() -> *mut c::file_system_type {
    TYPE.0.get()
}

pub(in crate::linux) fn inode_cache() -> *mut c::kmem_cache {
    INODES.load(Relaxed)
}

/// The `Arc<ops::Shared>` that the only registration owns.
static SHARED: Atomic<*mut c_void> = Atomic::new(ptr::null_mut());

/// # Safety
///
/// The caller is a callback of the registered type.
pub(super) unsafe fn shared() -> Arc<ops::Shared> {
    // SAFETY: The pointer was set before the type was registered, and its owner outlives that.
    unsafe { ArcBorrow::<ops::Shared>::from_raw(SHARED.load(Relaxed).cast()) }.into()
}

/// The module's filesystem type. The module keeps it until it is unloaded, which every superblock
/// and every call of mount prevents.
pub(crate) struct Registration {
    _shared: Arc<ops::Shared>,
    _sysfs: sysfs::Root,
    _bios: direct::Pool,
    #[cfg(CONFIG_KEYS)]
    _keys: task::keys::KeyType,
}

impl Registration {
    /// Registers the filesystem as one on block devices. Only the first call can succeed.
    pub(crate) fn new(module: &'static ThisModule) -> Result<Self> {
        let shared = Arc::pin_init(ops::Shared::new(), GFP_KERNEL)?;
        let (size, align) = (size_of::<Inode>() as u32, align_of::<Inode>() as u32);
        // SAFETY: The cache's constructor expects a C inode at the start, as `Inode` has it.
        let cache = unsafe { c::sagafs_create_inode_cache(size, align) };
        require(!cache.is_null(), ENOMEM)?;
        // SAFETY: Nothing is allocated from the cache unless the registration succeeds.
        let undo = ScopeGuard::new(|| unsafe { c::kmem_cache_destroy(cache) });
        INODES.cmpxchg(ptr::null_mut(), cache, Relaxed).map_err(|_| EBUSY)?;
        SHARED.store(Arc::as_ptr(&shared).cast_mut().cast(), Relaxed);
        #[cfg(CONFIG_KEYS)]
        // SAFETY: Only the first call gets here, and keys are looked up only for a superblock.
        let _keys = unsafe { task::keys::KeyType::register(ops::NAME) }?;
        // SAFETY: Only the first call gets here, and the module outlives its mounts.
        let (_sysfs, _bios) = unsafe { (sysfs::Root::new(ops::NAME)?, direct::Pool::new()?) };
        let description = c::file_system_type {
            name: ops::NAME.as_char_ptr(),
            fs_flags: c::FS_REQUIRES_DEV | c::FS_ALLOW_IDMAP | c::FS_MGTIME,
            init_fs_context: Some(context::init_context),
            kill_sb: Some(instance::kill),
            owner: module.as_ptr().cast(),
            ..zeroed!()
        };
        // SAFETY: Only the first call gets here, so nothing else uses the type.
        to_result(unsafe {
            TYPE.0.get().write(description);
            c::register_filesystem(TYPE.0.get())
        })?;
        undo.dismiss();
        Ok(Self {
            _shared: shared,
            _sysfs,
            _bios,
            #[cfg(CONFIG_KEYS)]
            _keys,
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The type is registered, and has no superblock left as the module is unloading.
        // The barrier waits for the last inodes and ACLs, which are freed after an RCU grace period.
        unsafe {
            c::unregister_filesystem(TYPE.0.get());
            c::sagafs_wait_for_holder_calls();
            c::rcu_barrier();
            c::kmem_cache_destroy(inode_cache());
        }
    }
}
