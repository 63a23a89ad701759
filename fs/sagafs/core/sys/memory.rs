// SPDX-License-Identifier: GPL-2.0

//! Containers whose allocations can fail, over those of the host.

use super::host::memory as host;
use crate::core::format::BLOCK_SIZE;
use crate::core::{Error, Result};
use core::mem::{take, ManuallyDrop};

/// A growable array. No method allocates, or fails, while the capacity suffices.
#[derive(Debug)]
pub struct Vec<T>(ManuallyDrop<host::Array<T>>);

impl<T> Vec<T> {
    /// An empty array, which owns no memory.
    pub const fn new() -> Self {
        Self(ManuallyDrop::new(host::Array::new()))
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
        host::grow(&mut self.0, additional)
    }

    /// Appends `value`.
    #[inline]
    pub fn push(&mut self, value: T) -> Result<()> {
        self.reserve(1)?;
        host::push(&mut self.0, value)
    }

    /// Inserts `value` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, value: T) -> Result<()> {
        self.reserve(1)?;
        host::insert(&mut self.0, index, value)
    }

    /// Removes the element at `index`, if there is one, keeping the order of the rest.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        host::remove(&mut self.0, index)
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
        host::retain(&mut self.0, keep);
    }
}

impl<T: Copy> Vec<T> {
    /// Appends a copy of `values`, with one `memcpy`.
    #[inline]
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result<()> {
        self.reserve(values.len())?;
        host::append(&mut self.0, values)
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
        // The kernel's array calls the allocator even if it owns no memory.
        if self.0.capacity() > 0 {
            drop(take(&mut *self.0));
        }
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = <host::Array<T> as IntoIterator>::IntoIter;
    fn into_iter(mut self) -> Self::IntoIter {
        take(&mut *self.0).into_iter()
    }
}

crate::core::deref!(Vec<T>, 0 => mut [T]);

/// A value on the heap, with one owner.
pub struct Boxed<T>(host::Owned<T>);

impl<T> Boxed<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        host::own(value).map(Self)
    }

    /// Moves the value back out.
    pub fn into_inner(self) -> T {
        host::disown(self.0)
    }
}

crate::core::deref!(Boxed<T>, 0 => mut T);

/// A reference-counted value.
pub struct Shared<T>(host::Arc<T>);

impl<T> Shared<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        host::share(value).map(Self)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

crate::core::deref!(Shared<T>, 0 => T);

/// Whole blocks of memory that the device can read and write directly. The core asks for at most
/// a segment, and mostly for one to four blocks.
pub struct Buffer(host::Array<u8>);

impl Buffer {
    /// A buffer of `blocks` blocks of zeros.
    pub fn zeroed(blocks: usize) -> Result<Self> {
        let bytes = blocks.checked_mul(BLOCK_SIZE).ok_or(Error::NoMemory)?;
        host::zeros(bytes).map(Self)
    }
}

crate::core::deref!(Buffer, 0 => mut [u8]);
