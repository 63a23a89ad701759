// SPDX-License-Identifier: GPL-2.0

//! Counters in `/sys/fs/TYPE/DEVICE`.

use super::c;
use super::host::Device;
use core::ptr::{self, NonNull};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::types::Opaque;

/// The folder of the only [`Root`], while it exists.
static ROOT: Atomic<*mut c::kobject> = Atomic::new(ptr::null_mut());

/// A folder in sysfs. Dropping it removes its files, and waits for their readers.
///
/// # Invariants
///
/// It owns a reference to a kobject that is in sysfs.
struct Folder(NonNull<c::kobject>);

// SAFETY: Any thread may remove a kobject.
unsafe impl Send for Folder {}
// SAFETY: It has no method that takes a shared reference.
unsafe impl Sync for Folder {}

impl Drop for Folder {
    fn drop(&mut self) {
        // SAFETY: By the invariants. The kernel itself frees the kobject.
        unsafe {
            c::kobject_del(self.0.as_ptr());
            c::kobject_put(self.0.as_ptr());
        }
    }
}

/// The folder of the filesystem type.
pub(super) struct Root {
    _folder: Folder,
}

impl Root {
    /// # Safety
    ///
    /// There is no other `Root`, and this one outlives every call of [`Counters::publish`].
    pub(super) unsafe fn new(name: &CStr) -> Result<Self> {
        // SAFETY: The name is a C string, and is copied.
        let folder = unsafe { c::sagafs_sysfs_root(name.as_char_ptr()) };
        let folder = NonNull::new(folder).ok_or(ENOMEM)?;
        ROOT.store(folder.as_ptr(), Relaxed);
        Ok(Self { _folder: Folder(folder) })
    }
}

/// The name of a file, and how to find its number.
pub(crate) type Counter<S> = (&'static CStr, fn(&S) -> u64);

/// The attribute comes first, so a pointer to it is a pointer to the whole.
#[repr(C)]
struct File<S> {
    attribute: Opaque<c::kobj_attribute>,
    source: S,
    read: fn(&S) -> u64,
}

/// A folder of counters.
///
/// # Invariants
///
/// The files do not move while the folder, which is dropped first, has them.
pub(crate) struct Counters<S> {
    folder: Folder,
    files: KVec<File<S>>,
}

// SAFETY: Only sysfs uses the attributes, and it only shares the sources.
unsafe impl<S: Send + Sync> Send for Counters<S> {}
// SAFETY: A shared reference gives only the folder, which sysfs guards.
unsafe impl<S: Send + Sync> Sync for Counters<S> {}

impl<S: Clone + Send + Sync> Counters<S> {
    /// Shows the `counters` of `source` under the device's name.
    pub(crate) fn publish(device: &Device, source: &S, counters: &[Counter<S>]) -> Result<Self> {
        // SAFETY: The name is a C string. A device is open only under a registration, which has the root.
        unsafe { Self::add(ROOT.load(Relaxed), device.name(), source, counters) }
    }

    /// Shows the `counters` of `source` in the folder `name`, which `parent` must not have yet.
    pub(crate) fn publish_in<P>(
        parent: &Counters<P>,
        name: &CStr,
        source: &S,
        counters: &[Counter<S>],
    ) -> Result<Self> {
        // SAFETY: The parent has a reference to its folder.
        unsafe { Self::add(parent.folder.0.as_ptr(), name.as_char_ptr(), source, counters) }
    }

    /// # Safety
    ///
    /// `parent` is a live folder, and `name` is a C string.
    unsafe fn add(
        parent: *mut c::kobject,
        name: *const c_char,
        source: &S,
        counters: &[Counter<S>],
    ) -> Result<Self> {
        let mut files = KVec::with_capacity(counters.len(), GFP_KERNEL)?;
        for &(_, read) in counters {
            let attribute: c::kobj_attribute = zeroed!();
            let file = File { attribute: Opaque::new(attribute), source: source.clone(), read };
            files.push(file, GFP_KERNEL)?;
        }
        // SAFETY: By the caller's promise. The name is copied.
        let folder = unsafe { c::kobject_create_and_add(name, parent) };
        let published = Self { folder: Folder(NonNull::new(folder).ok_or(ENOMEM)?), files };
        for (file, (name, _)) in published.files.iter().zip(counters) {
            let name = name.as_char_ptr();
            // SAFETY: By the invariants, the attribute outlives its file. The name is static.
            to_result(unsafe {
                c::sagafs_add_counter(folder, file.attribute.get(), name, Some(show::<S>))
            })?;
        }
        Ok(published)
    }
}

/// # Safety
///
/// sysfs calls it for the attribute of a `File<S>`.
unsafe extern "C" fn show<S>(
    _folder: *mut c::kobject,
    attribute: *mut c::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: The folder's removal waits for this call, so the file is live.
    unsafe {
        let file = &*attribute.cast::<File<S>>();
        c::sagafs_show_number(page, (file.read)(&file.source))
    }
}
