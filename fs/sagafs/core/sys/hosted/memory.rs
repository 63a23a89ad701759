//! Fallible containers. Tests can make any allocation fail.

use crate::core::format::BLOCK_SIZE;
use crate::core::{Error, Result};
use core::cell::Cell;
use core::ops::{Deref, DerefMut, Range};

std::thread_local! {
    static FAILING: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
}

/// Makes the allocations of this thread fail whose numbers, counted from now, are in `numbers`.
pub fn fail_allocations(numbers: Range<u64>) {
    FAILING.set((numbers.start, numbers.end));
}

pub(super) fn allocate() -> Result<()> {
    let (start, end) = FAILING.get();
    FAILING.set((start.saturating_sub(1), end.saturating_sub(1)));
    if start == 0 && end > 0 {
        return Err(Error::NoMemory);
    }
    Ok(())
}

/// A growable array. No method allocates, or fails, while the capacity suffices.
#[derive(Debug)]
pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    /// An empty array, which owns no memory.
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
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
        allocate()?;
        self.0.try_reserve(additional).map_err(|_| Error::NoMemory)
    }

    /// Appends `value`.
    pub fn push(&mut self, value: T) -> Result<()> {
        self.reserve(1)?;
        self.0.push(value);
        Ok(())
    }

    /// Inserts `value` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, value: T) -> Result<()> {
        self.reserve(1)?;
        self.0.insert(index, value);
        Ok(())
    }

    /// Removes the element at `index`, if there is one, keeping the order of the rest.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.0.len()).then(|| self.0.remove(index))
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
        self.0.retain_mut(keep);
    }
}

impl<T: Copy> Vec<T> {
    /// Appends a copy of `values`, with one `memcpy`.
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result<()> {
        self.reserve(values.len())?;
        self.0.extend_from_slice(values);
        Ok(())
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;
    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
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
pub struct Boxed<T>(std::boxed::Box<T>);

impl<T> Boxed<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        allocate()?;
        Ok(Self(std::boxed::Box::new(value)))
    }

    /// Moves the value back out.
    pub fn into_inner(self) -> T {
        *self.0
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
pub struct Shared<T>(std::sync::Arc<T>);

impl<T> Shared<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self> {
        allocate()?;
        Ok(Self(std::sync::Arc::new(value)))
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

/// A value that is set at most once, through a shared reference.
pub struct Once<T>(std::sync::OnceLock<T>);

impl<T> Once<T> {
    /// One that is not set.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self(std::sync::OnceLock::new())
    }

    /// The value, if it is set.
    pub fn as_ref(&self) -> Option<&T> {
        self.0.get()
    }

    /// Sets the value, unless another thread has. Returns whether it did.
    pub fn populate(&self, value: T) -> bool {
        self.0.set(value).is_ok()
    }
}

/// Whole blocks of memory that the device can read and write directly. The core asks for at most
/// a segment, and mostly for one to four blocks.
pub struct Buffer(std::vec::Vec<u8>);

impl Buffer {
    /// A buffer of `blocks` blocks of zeros.
    pub fn zeroed(blocks: usize) -> Result<Self> {
        allocate()?;
        Ok(Self(std::vec![0; blocks * BLOCK_SIZE]))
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
