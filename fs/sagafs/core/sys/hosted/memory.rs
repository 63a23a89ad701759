//! Allocations. Tests can make any of them fail. Those who add to an array have made room.

use crate::core::{Error, Result};
use core::cell::Cell;
use core::ops::Range;

pub(crate) use std::{boxed::Box as Owned, sync::Arc, vec::Vec as Array};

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

#[inline(never)]
pub(crate) fn grow<T>(array: &mut Array<T>, additional: usize) -> Result<()> {
    allocate()?;
    array.try_reserve(additional).map_err(|_| Error::NoMemory)
}

pub(crate) fn push<T>(array: &mut Array<T>, value: T) -> Result<()> {
    array.push(value);
    Ok(())
}

pub(crate) fn insert<T>(array: &mut Array<T>, index: usize, value: T) -> Result<()> {
    array.insert(index, value);
    Ok(())
}

pub(crate) fn remove<T>(array: &mut Array<T>, index: usize) -> Option<T> {
    (index < array.len()).then(|| array.remove(index))
}

pub(crate) fn retain<T>(array: &mut Array<T>, keep: impl FnMut(&mut T) -> bool) {
    array.retain_mut(keep);
}

pub(crate) fn append<T: Copy>(array: &mut Array<T>, values: &[T]) -> Result<()> {
    array.extend_from_slice(values);
    Ok(())
}

pub(crate) fn own<T>(value: T) -> Result<Owned<T>> {
    allocate().map(|()| Owned::new(value))
}

#[allow(clippy::boxed_local)]
pub(crate) fn disown<T>(owned: Owned<T>) -> T {
    *owned
}

pub(crate) fn share<T>(value: T) -> Result<Arc<T>> {
    allocate().map(|()| Arc::new(value))
}

pub(crate) fn zeros(bytes: usize) -> Result<Array<u8>> {
    allocate().map(|()| std::vec![0; bytes])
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
