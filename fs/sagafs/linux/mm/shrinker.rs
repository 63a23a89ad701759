// SPDX-License-Identifier: GPL-2.0

//! Lets the kernel take memory back from a cache.

use crate::linux::host::Device;
use crate::linux::{c, ops};
use core::ptr::NonNull;
use kernel::prelude::*;
use kernel::sync::Arc;

/// `SHRINK_STOP`, which is too large for bindgen.
const STOP: usize = usize::MAX;

/// A registered cache, which reclaim shares between threads.
///
/// # Invariants
///
/// `raw` is a registered shrinker, which borrows `_cache`.
pub(crate) struct Shrinker {
    raw: NonNull<c::shrinker>,
    _cache: Arc<ops::Cache>,
}

// SAFETY: Any thread may free a shrinker, and drop the cache.
unsafe impl Send for Shrinker where ops::Cache: Send + Sync {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for Shrinker {}

impl Shrinker {
    /// Registers `cache` under the name of `device`.
    pub(crate) fn register(device: &Device, cache: ops::Cache) -> Result<Self> {
        let cache = Arc::new(cache, GFP_KERNEL)?;
        // SAFETY: The format takes one C string.
        let raw = unsafe { c::shrinker_alloc(0, c"sagafs:%s".as_char_ptr(), device.name()) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: The shrinker is ours until it is registered. The cache outlives it.
        unsafe {
            let shrinker = raw.as_ptr();
            (*shrinker).count_objects = Some(count);
            (*shrinker).scan_objects = Some(scan);
            (*shrinker).private_data = Arc::as_ptr(&cache).cast_mut().cast();
            c::shrinker_register(shrinker);
        }
        Ok(Self { raw, _cache: cache })
    }
}

impl Drop for Shrinker {
    fn drop(&mut self) {
        // SAFETY: The shrinker is registered. The call waits for callbacks that are running.
        unsafe { c::shrinker_free(self.raw.as_ptr()) };
    }
}

/// The cache, unless the allocation that is reclaiming might hold the cache's locks.
///
/// # Safety
///
/// The arguments are those of a running callback of a `Shrinker`.
unsafe fn cache<'a>(raw: *mut c::shrinker, control: &c::shrink_control) -> Option<&'a ops::Cache> {
    // SAFETY: By the caller's promise, the shrinker is live, and its private data is the cache.
    (control.gfp_mask & c::__GFP_FS != 0).then(|| unsafe { &*(*raw).private_data.cast() })
}

callbacks! {
    fn count(raw: *mut c::shrinker, control: &mut c::shrink_control) -> usize {
        // SAFETY: These are the callback's arguments.
        unsafe { cache(raw, control) }.map_or(0, |cache| ops::count_cached(cache) as usize)
    }

    fn scan(raw: *mut c::shrinker, control: &mut c::shrink_control) -> usize {
        // SAFETY: These are the callback's arguments.
        let cache = unsafe { cache(raw, control) };
        cache.map_or(STOP, |cache| ops::shrink(cache, control.nr_to_scan as u64) as usize)
    }
}
