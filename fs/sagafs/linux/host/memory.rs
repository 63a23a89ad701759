// SPDX-License-Identifier: GPL-2.0

//! Fallible containers that never re-enter a filesystem to reclaim memory.
//!
//! Writeback has no caller to tell of a failure, and is itself how memory is freed. So small
//! allocations wait until they succeed, even in a task that the OOM killer has chosen. Large ones
//! fall back to vmalloc and can fail; writeback then tries again.

use crate::core::format::BLOCK_SIZE;
use crate::core::{Error, Result};
use crate::linux::c;
use core::mem::{take, ManuallyDrop};
use core::ops::{Deref, DerefMut};
use kernel::alloc::{AllocError, Flags, KVBox, KVVec};
use kernel::page::PAGE_SIZE;
use kernel::sync::Arc;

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

/// A growable array. No method allocates, or fails, while the capacity suffices.
#[derive(Debug)]
pub struct Vec<T>(ManuallyDrop<KVVec<T>>);

impl<T> Vec<T> {
    /// An empty array, which owns no memory.
    pub const fn new() -> Self {
        Self(ManuallyDrop::new(KVVec::new()))
    }

    /// An empty array with room for `capacity` elements.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut vec = Self::new();
        vec.reserve(capacity)?;
        Ok(vec)
    }

    /// Makes room for `additional` more elements, growing geometrically.
    #[inline]
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        if self.0.capacity() - self.0.len() >= additional {
            return Ok(());
        }
        self.grow(additional)
    }

    #[inline(never)]
    fn grow(&mut self, additional: usize) -> Result<()> {
        // Starting at a cache line spares small arrays the steps of one, two and four elements.
        let additional = additional.max(64 / size_of::<T>().max(1));
        let capacity = self.0.len().saturating_add(additional).max(self.0.capacity() * 2);
        let bytes = capacity.saturating_mul(size_of::<T>());
        self.0.reserve(additional, flags(bytes, NO_FAIL_BYTES)).map_err(no_memory)
    }

    /// Appends `value`.
    #[inline]
    pub fn push(&mut self, value: T) -> Result<()> {
        self.reserve(1)?;
        self.0.push_within_capacity(value).map_err(|_| Error::NoMemory)
    }

    /// Inserts `value` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, value: T) -> Result<()> {
        self.reserve(1)?;
        let inserted = self.0.insert_within_capacity(index, value);
        inserted.map_err(|_| Error::Invalid("an insertion is past the end of its array"))
    }

    /// Removes the element at `index`, if there is one, keeping the order of the rest.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        self.0.remove(index).ok()
    }

    /// Removes the last element.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Drops the elements from `len` on, keeping the capacity.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Drops every element, keeping the capacity.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Keeps the elements that `keep` accepts, in order.
    pub fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        self.0.retain(keep);
    }
}

impl<T: Copy> Vec<T> {
    /// Appends a copy of `values`, with one `memcpy`.
    #[inline]
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result<()> {
        self.reserve(values.len())?;
        let spare = self.0.spare_capacity_mut().as_mut_ptr().cast::<T>();
        // SAFETY: The spare capacity has room for `values`, which cannot overlap it as `self` is
        // borrowed mutably. The copy initialises the elements that the length then takes in.
        unsafe {
            spare.copy_from_nonoverlapping(values.as_ptr(), values.len());
            self.0.inc_len(values.len());
        }
        Ok(())
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for Vec<T> {
    #[inline]
    fn drop(&mut self) {
        // `KVVec` calls the allocator even if it owns no memory.
        if self.0.capacity() > 0 {
            drop(take(&mut *self.0));
        }
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = <KVVec<T> as IntoIterator>::IntoIter;
    fn into_iter(mut self) -> Self::IntoIter {
        take(&mut *self.0).into_iter()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A value on the heap, with one owner.
pub struct Boxed<T>(KVBox<T>);

impl<T> Boxed<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        KVBox::new(value, flags(size_of::<T>(), NO_FAIL_BYTES)).map(Self).map_err(no_memory)
    }

    /// Moves the value back out.
    pub fn into_inner(self) -> T {
        KVBox::into_inner(self.0)
    }
}

impl<T> Deref for Boxed<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Boxed<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A reference-counted value.
pub struct Shared<T>(Arc<T>);

impl<T> Shared<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        // `Arc` has no vmalloc to fall back on, so only what fits a page may insist.
        Arc::new(value, flags(Arc::<T>::DATA_OFFSET + size_of::<T>(), PAGE_SIZE))
            .map(Self)
            .map_err(no_memory)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

/// Whole blocks of memory that the device can read and write directly. kmalloc aligns a size to
/// the largest power of two that divides it, so they are aligned to a block.
pub struct Buffer(KVVec<u8>);

impl Buffer {
    /// A buffer of `blocks` blocks of zeros.
    pub fn zeroed(blocks: usize) -> Result<Self> {
        let bytes = blocks.checked_mul(BLOCK_SIZE).ok_or(Error::NoMemory)?;
        crate::linux::compat::zeros(bytes, flags(bytes, NO_FAIL_BYTES)).map(Self).map_err(no_memory)
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
