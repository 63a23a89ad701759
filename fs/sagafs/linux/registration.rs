// SPDX-License-Identifier: GPL-2.0

//! Makes a filesystem known to the kernel.

use super::inode::Inode;
use super::{c, direct, instance, mount, sysfs, zeroed, Operations};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::{Arc, ArcBorrow};
use kernel::types::{Opaque, ScopeGuard};

/// The type is static because lockdep takes the addresses of its fields as keys.
struct Type(Opaque<c::file_system_type>);

// SAFETY: It is written once, before it is registered. From then on the VFS guards it.
unsafe impl Sync for Type {}

static TYPE: Type = Type(Opaque::zeroed());

/// The cache that inodes come from. It is set once, by the only registration.
static INODES: AtomicPtr<c::kmem_cache> = AtomicPtr::new(ptr::null_mut());

pub(super) fn inode_cache() -> *mut c::kmem_cache {
    INODES.load(Ordering::Relaxed)
}

/// The `Arc<T::Shared>` that the only registration owns.
static SHARED: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());

/// # Safety
///
/// The caller is a callback of the type that was registered for `T`.
pub(super) unsafe fn shared<T: Operations>() -> Arc<T::Shared> {
    // SAFETY: The pointer was set before the type was registered, and its owner outlives that.
    unsafe { ArcBorrow::<T::Shared>::from_raw(SHARED.load(Ordering::Relaxed).cast()) }.into()
}

/// The module's filesystem type. The module keeps it until it is unloaded, which every superblock
/// and every call of mount prevents.
pub(crate) struct Registration<T: Operations> {
    _shared: Arc<T::Shared>,
    _sysfs: sysfs::Root,
    _bios: direct::Pool,
    #[cfg(CONFIG_KEYS)]
    _keys: super::keys::KeyType,
}

impl<T: Operations> Registration<T> {
    /// Registers `T` as a filesystem on block devices. Only the first call can succeed.
    pub(crate) fn new(module: &'static ThisModule) -> Result<Self> {
        let shared = Arc::pin_init(T::shared(), GFP_KERNEL)?;
        let (size, align) = (size_of::<Inode<T>>() as u32, align_of::<Inode<T>>() as u32);
        // SAFETY: The cache's constructor expects a C inode at the start, as `Inode` has it.
        let cache = unsafe { c::sagafs_create_inode_cache(size, align) };
        if cache.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: Nothing is allocated from the cache unless the registration succeeds.
        let undo = ScopeGuard::new(|| unsafe { c::kmem_cache_destroy(cache) });
        let first =
            INODES.compare_exchange(ptr::null_mut(), cache, Ordering::Relaxed, Ordering::Relaxed);
        first.map_err(|_| EBUSY)?;
        SHARED.store(Arc::as_ptr(&shared).cast_mut().cast(), Ordering::Relaxed);
        #[cfg(CONFIG_KEYS)]
        // SAFETY: Only the first call gets here, and keys are looked up only for a superblock.
        let _keys = unsafe { super::keys::KeyType::register(T::NAME) }?;
        // SAFETY: Only the first call gets here, and the module outlives its mounts.
        let (_sysfs, _bios) = unsafe { (sysfs::Root::new(T::NAME)?, direct::Pool::new()?) };
        let description = c::file_system_type {
            name: T::NAME.as_char_ptr(),
            fs_flags: c::FS_REQUIRES_DEV | c::FS_ALLOW_IDMAP | c::FS_MGTIME,
            init_fs_context: Some(mount::init_context::<T>),
            kill_sb: Some(instance::kill::<T>),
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

impl<T: Operations> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The type is registered, and has no superblock left as the module is unloading.
        // The barrier waits for the last inodes and ACLs, which are freed after an RCU grace period.
        unsafe {
            c::unregister_filesystem(TYPE.0.get());
            c::sagafs_outlast_holder_calls();
            c::rcu_barrier();
            c::kmem_cache_destroy(inode_cache());
        }
    }
}
