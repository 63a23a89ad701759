// SPDX-License-Identifier: GPL-2.0

//! Allocations that never re-enter a filesystem to reclaim memory.
//!
//! Writeback has no caller to tell of a failure, and is itself how memory is freed. So small
//! allocations wait until they succeed, even in a task that the OOM killer has chosen. Large ones
//! fall back to vmalloc and can fail; writeback then tries again.

use crate::core::{Error, Result};
use crate::linux::c;
use kernel::alloc::{AllocError, Flags};
use kernel::page::PAGE_SIZE;

pub(crate) use kernel::alloc::{KVBox as Owned, KVVec as Array};
pub(crate) use kernel::sync::Arc;

/// Allocations up to this size do not fail. It covers a tree node and the largest attribute.
const NO_FAIL_BYTES: usize = 64 << 10;

fn to_flags(gfp: c::gfp_t) -> Flags {
    // SAFETY: `Flags` is one `u32` that holds any GFP mask. It has no constant for these.
    unsafe { core::mem::transmute::<u32, Flags>(gfp) }
}

/// The flags for an allocation of at most a page, which does not fail.
pub(crate) fn small_flags() -> Flags {
    to_flags(c::GFP_NOFS | c::__GFP_NOFAIL)
}

fn flags(bytes: usize, no_fail_bytes: usize) -> Flags {
    if bytes <= no_fail_bytes {
        small_flags()
    } else {
        to_flags(c::GFP_NOFS | c::__GFP_NOWARN)
    }
}

fn no_memory(_: AllocError) -> Error {
    Error::NoMemory
}

#[inline(never)]
pub(crate) fn grow<T>(array: &mut Array<T>, additional: usize) -> Result<()> {
    // Starting at a cache line spares small arrays the steps of one, two and four elements.
    let additional = additional.max(64 / size_of::<T>().max(1));
    let capacity = array.len().saturating_add(additional).max(array.capacity() * 2);
    let bytes = capacity.saturating_mul(size_of::<T>());
    array.reserve(additional, flags(bytes, NO_FAIL_BYTES)).map_err(no_memory)
}

pub(crate) fn push<T>(array: &mut Array<T>, value: T) -> Result<()> {
    array.push_within_capacity(value).map_err(|_| Error::NoMemory)
}

pub(crate) fn insert<T>(array: &mut Array<T>, index: usize, value: T) -> Result<()> {
    let inserted = array.insert_within_capacity(index, value);
    inserted.map_err(|_| Error::Invalid("an insertion is past the end of its array"))
}

pub(crate) fn remove<T>(array: &mut Array<T>, index: usize) -> Option<T> {
    array.remove(index).ok()
}

pub(crate) fn retain<T>(array: &mut Array<T>, keep: impl FnMut(&mut T) -> bool) {
    array.retain(keep);
}

#[inline]
pub(crate) fn append<T: Copy>(array: &mut Array<T>, values: &[T]) -> Result<()> {
    let spare = array.spare_capacity_mut().get_mut(..values.len()).ok_or(Error::NoMemory)?;
    // SAFETY: `spare` has the length of `values`, and cannot overlap it as `array` is borrowed
    // mutably. The copy initialises the elements that the length then takes in.
    unsafe {
        spare.as_mut_ptr().cast::<T>().copy_from_nonoverlapping(values.as_ptr(), values.len());
        array.inc_len(values.len());
    }
    Ok(())
}

pub(crate) fn own<T>(value: T) -> Result<Owned<T>> {
    Owned::new(value, flags(size_of::<T>(), NO_FAIL_BYTES)).map_err(no_memory)
}

pub(crate) fn disown<T>(owned: Owned<T>) -> T {
    Owned::into_inner(owned)
}

pub(crate) fn share<T>(value: T) -> Result<Arc<T>> {
    // `Arc` has no vmalloc to fall back on, so only what fits a page may insist.
    Arc::new(value, flags(Arc::<T>::DATA_OFFSET + size_of::<T>(), PAGE_SIZE)).map_err(no_memory)
}

/// kmalloc aligns a size to the largest power of two that divides it, so blocks are aligned.
pub(crate) fn zeros(bytes: usize) -> Result<Array<u8>> {
    crate::linux::compat::zeros(bytes, flags(bytes, NO_FAIL_BYTES)).map_err(no_memory)
}
