//! An allocator that refuses large requests. Without a sanitizer, libFuzzer sees only the memory
//! that is touched.

use std::alloc::{GlobalAlloc, Layout, System};

/// Twice the longest commit, which is the most that the core holds in one piece.
const REQUEST_MAX: usize = 8 << 20;

struct Bounded;

// SAFETY: every request is either passed on to the system's allocator unchanged, or ends the
// process. The provided methods call these two.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > REQUEST_MAX {
            std::process::abort();
        }
        // SAFETY: the caller's promises about `layout` are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System`, with this `layout`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Bounded = Bounded;
