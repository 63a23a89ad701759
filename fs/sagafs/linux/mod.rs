// SPDX-License-Identifier: GPL-2.0

//! Typed wrappers over the kernel's C interfaces. All of the module's unsafe code is here.

mod bindings;

/// The size of a page, in bytes.
pub(crate) fn page_size() -> usize {
    // SAFETY: The shim returns a constant and has no preconditions.
    unsafe { bindings::sagafs_page_size() }
}
