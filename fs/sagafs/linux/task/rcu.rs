// SPDX-License-Identifier: GPL-2.0

//! A value that is read under RCU, with no lock and no reference count.

use crate::linux::c;
use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{fence, AtomicPtr, Ordering};
use kernel::prelude::*;
use kernel::sync::rcu;
use kernel::types::Opaque;

#[repr(C)]
struct Node<V> {
    head: Opaque<c::callback_head>,
    value: V,
}

/// A value that can be put in an [`RcuCell`] without a failure.
pub(crate) struct RcuBox<V>(KBox<Node<V>>);

impl<V> RcuBox<V> {
    pub(crate) fn new(value: V) -> Result<Self> {
        Ok(Self(KBox::new(Node { head: Opaque::zeroed(), value }, GFP_KERNEL)?))
    }
}

/// Holds a value or none. Values are dropped where sleeping is not allowed.
///
/// # Invariants
///
/// `node` is null, or a `KBox` that is freed only a grace period after it has been taken out.
pub(crate) struct RcuCell<V: Send + Sync + 'static> {
    node: AtomicPtr<Node<V>>,
    _owns: PhantomData<V>,
}

impl<V: Send + Sync + 'static> RcuCell<V> {
    pub(crate) const fn new() -> Self {
        Self { node: AtomicPtr::new(ptr::null_mut()), _owns: PhantomData }
    }

    pub(crate) fn is_set(&self) -> bool {
        !self.node.load(Ordering::Relaxed).is_null()
    }

    /// Passes the value to `look`, which must not sleep.
    #[inline]
    pub(crate) fn read<R>(&self, look: impl FnOnce(Option<&V>) -> R) -> R {
        let _reading = rcu::read_lock();
        // SAFETY: By the invariants, the node outlives this critical section.
        look(unsafe { self.node.load(Ordering::Acquire).as_ref() }.map(|node| &node.value))
    }

    fn is(&self, value: Option<&V>) -> bool {
        let node = self.node.load(Ordering::Relaxed);
        let held = node.wrapping_byte_add(core::mem::offset_of!(Node<V>, value));
        value.map_or(node.is_null(), |value| ptr::addr_eq(value, held))
    }

    /// Like [`Self::read`], but repeats `look` if the value was replaced while `look` ran.
    #[inline]
    pub(crate) fn read_steadily<R>(&self, look: impl Fn(Option<&V>) -> R) -> R {
        loop {
            let (seen, is_steady) = self.read(|value| {
                let seen = look(value);
                fence(Ordering::Acquire);
                (seen, self.is(value))
            });
            if is_steady {
                return seen;
            }
        }
    }

    pub(crate) fn set(&self, new: Option<RcuBox<V>>) {
        let new = new.map_or(ptr::null_mut(), |new| KBox::into_raw(new.0));
        let old = self.node.swap(new, Ordering::AcqRel);
        if !old.is_null() {
            // SAFETY: The swap made the node ours, and its head comes first. The module waits for
            // such callbacks before it is unloaded.
            unsafe { c::call_rcu(old.cast(), Some(free::<V>)) };
        }
    }
}

impl<V: Send + Sync + 'static> Drop for RcuCell<V> {
    fn drop(&mut self) {
        let node = *self.node.get_mut();
        if !node.is_null() {
            // SAFETY: A reader would borrow the cell, so there is none.
            unsafe { free::<V>(node.cast()) };
        }
    }
}

/// # Safety
///
/// `head` is that of a `Node<V>` that nothing else can reach.
unsafe extern "C" fn free<V>(head: *mut c::callback_head) {
    // SAFETY: By the caller's promise.
    drop(unsafe { KBox::<Node<V>>::from_raw(head.cast()) });
}
