// SPDX-License-Identifier: GPL-2.0

//! Lets the kernel take memory back from a cache.

use crate::linux::c;
use crate::linux::host::Device;
use core::ptr::NonNull;
use kernel::prelude::*;
use kernel::sync::Arc;

/// `SHRINK_STOP`, which is too large for bindgen.
const STOP: usize = usize::MAX;

/// A cache of objects that can be read again. Its methods run in reclaim, though never under an
/// allocation that was made with `GFP_NOFS`.
pub(crate) trait Cache: Send + Sync + 'static {
    /// How many objects it could free.
    fn count(&self) -> u64;
    /// Tries to free `count` objects, and says how many it freed.
    fn shrink(&self, count: u64) -> u64;
}

/// A registered cache.
///
/// # Invariants
///
/// `raw` is a registered shrinker, which borrows `_cache`.
pub(crate) struct Shrinker<C: Cache> {
    raw: NonNull<c::shrinker>,
    _cache: Arc<C>,
}

// SAFETY: Any thread may free a shrinker.
unsafe impl<C: Cache> Send for Shrinker<C> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<C: Cache> Sync for Shrinker<C> {}

impl<C: Cache> Shrinker<C> {
    /// Registers `cache` under the name of `device`.
    pub(crate) fn register(device: &Device, cache: C) -> Result<Self> {
        let cache = Arc::new(cache, GFP_KERNEL)?;
        // SAFETY: The format takes one C string.
        let raw = unsafe { c::shrinker_alloc(0, c"sagafs:%s".as_char_ptr(), device.name()) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: The shrinker is ours until it is registered. The cache outlives it.
        unsafe {
            let shrinker = raw.as_ptr();
            (*shrinker).count_objects = Some(count::<C>);
            (*shrinker).scan_objects = Some(scan::<C>);
            (*shrinker).private_data = Arc::as_ptr(&cache).cast_mut().cast();
            c::shrinker_register(shrinker);
        }
        Ok(Self { raw, _cache: cache })
    }
}

impl<C: Cache> Drop for Shrinker<C> {
    fn drop(&mut self) {
        // SAFETY: The shrinker is registered. The call waits for callbacks that are running.
        unsafe { c::shrinker_free(self.raw.as_ptr()) };
    }
}

/// The cache, unless the allocation that is reclaiming might hold the cache's locks.
///
/// # Safety
///
/// The arguments are those of a running callback of a `Shrinker<C>`.
unsafe fn cache<'a, C>(raw: *mut c::shrinker, control: *mut c::shrink_control) -> Option<&'a C> {
    // SAFETY: By the caller's promise, both are valid and the private data is a `C`.
    unsafe { ((*control).gfp_mask & c::__GFP_FS != 0).then(|| &*(*raw).private_data.cast::<C>()) }
}

/// # Safety
///
/// Reclaim calls it for a `Shrinker<C>`.
unsafe extern "C" fn count<C: Cache>(
    raw: *mut c::shrinker,
    control: *mut c::shrink_control,
) -> usize {
    // SAFETY: By the caller's promise.
    unsafe { cache::<C>(raw, control) }.map_or(0, |cache| cache.count() as usize)
}

/// # Safety
///
/// Reclaim calls it for a `Shrinker<C>`.
unsafe extern "C" fn scan<C: Cache>(
    raw: *mut c::shrinker,
    control: *mut c::shrink_control,
) -> usize {
    // SAFETY: By the caller's promise.
    let (cache, wanted) = unsafe { (cache::<C>(raw, control), (*control).nr_to_scan) };
    cache.map_or(STOP, |cache| cache.shrink(wanted as u64) as usize)
}
