// SPDX-License-Identifier: GPL-2.0

//! Sleeping locks. Each rank is a lockdep class, so a debug kernel checks the core's lock order.

use super::small_flags;
use crate::core::sys::Rank;
use crate::core::{Error, Result};
use crate::linux::c;
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU8, Ordering};
use kernel::prelude::{c_long, CStr, InPlaceInit, KBox, Pin};
use kernel::str::CStrExt as _;
use kernel::sync::{self, LockClassKey};
use kernel::time::msecs_to_jiffies;
use kernel::types::{NotThreadSafe, Opaque, ScopeGuard};

/// lockdep wants one name for each class, and adds a number to tell equal names apart.
const CLASS_NAME: &CStr = c"sagafs_core";

fn class(rank: Rank) -> Pin<&'static LockClassKey> {
    static CLASSES: [LockClassKey; Rank::COUNT] = [const {
        // SAFETY: The keys are in static memory, are pinned below, and are never dropped.
        unsafe { LockClassKey::new_static() }
    }; Rank::COUNT];
    Pin::static_ref(&CLASSES[rank as usize])
}

/// Allocates a C object that must not move, and lets `init` set it up.
fn pinned<T>(init: impl FnOnce(*mut T)) -> Result<Pin<KBox<Opaque<T>>>> {
    KBox::pin_init(Opaque::ffi_init(init), small_flags()).map_err(|_| Error::NoMemory)
}

/// Access to a value, for as long as the lock is held. It stays on the thread that locked.
struct Guard<'a, T, H, const IS_EXCLUSIVE: bool>(&'a UnsafeCell<T>, H, NotThreadSafe);

impl<T, H, const IS_EXCLUSIVE: bool> Deref for Guard<'_, T, H, IS_EXCLUSIVE> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: The lock is held, so only a holder of this guard can write.
        unsafe { &*self.0.get() }
    }
}

impl<T, H> DerefMut for Guard<'_, T, H, true> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The lock is held exclusively, and the guard is borrowed mutably.
        unsafe { &mut *self.0.get() }
    }
}

/// A lock with one holder, who may sleep.
pub struct Mutex<T> {
    lock: Pin<KBox<sync::Mutex<()>>>,
    value: UnsafeCell<T>,
}

// SAFETY: One thread at a time reaches the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// Guards `value` with a lock of the given rank.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        let lock = KBox::pin_init(sync::Mutex::new((), CLASS_NAME, class(rank)), small_flags());
        Ok(Self { lock: lock.map_err(|_| Error::NoMemory)?, value: UnsafeCell::new(value) })
    }

    /// Waits for the lock.
    pub fn lock(&self) -> impl DerefMut<Target = T> + '_ {
        Guard::<_, _, true>(&self.value, self.lock.lock(), NotThreadSafe)
    }
}

/// A lock with many readers or one writer, who may sleep. Writers are not starved.
pub struct RwLock<T> {
    lock: Pin<KBox<Opaque<c::rw_semaphore>>>,
    value: UnsafeCell<T>,
}

// SAFETY: A semaphore belongs to no thread while it is not held.
unsafe impl<T: Send> Send for RwLock<T> {}
// SAFETY: Threads share the value to read it, and change it one at a time.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// Guards `value` with a lock of the given rank.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        let (name, key) = (CLASS_NAME.as_char_ptr(), class(rank).as_ptr().cast());
        // SAFETY: `lock` is pinned memory for a semaphore; the name and the key are static.
        let lock = pinned(|lock| unsafe { c::__init_rwsem(lock, name, key) })?;
        Ok(Self { lock, value: UnsafeCell::new(value) })
    }

    /// Waits until no writer holds the lock.
    pub fn read(&self) -> impl Deref<Target = T> + '_ {
        // SAFETY: The semaphore is initialised.
        unsafe { c::down_read(self.lock.get()) };
        // SAFETY: This thread took it for reading just above.
        let held = ScopeGuard::new(|| unsafe { c::up_read(self.lock.get()) });
        Guard::<_, _, false>(&self.value, held, NotThreadSafe)
    }

    /// Waits until nobody holds the lock.
    pub fn write(&self) -> impl DerefMut<Target = T> + '_ {
        // SAFETY: The semaphore is initialised.
        unsafe { c::down_write(self.lock.get()) };
        // SAFETY: This thread took it for writing just above.
        let held = ScopeGuard::new(|| unsafe { c::up_write(self.lock.get()) });
        Guard::<_, _, true>(&self.value, held, NotThreadSafe)
    }
}

/// Wakes one sleeping thread. A notice given while nobody waits is kept for the next wait.
pub struct Signal {
    raised: AtomicU8,
    sleepers: Pin<KBox<Opaque<c::wait_queue_head>>>,
}

// SAFETY: A wait queue belongs to no thread.
unsafe impl Send for Signal {}
// SAFETY: A wait queue has a lock of its own.
unsafe impl Sync for Signal {}

impl Signal {
    /// A signal that is not raised.
    pub fn new() -> Result<Self> {
        // SAFETY: `queue` is pinned memory for a wait queue.
        let sleepers = pinned(|queue| unsafe { c::sagafs_init_waitqueue(queue) })?;
        Ok(Self { raised: AtomicU8::new(0), sleepers })
    }

    /// Raises the signal, without sleeping.
    pub fn notify(&self) {
        if self.raised.swap(1, Ordering::AcqRel) == 0 {
            // SAFETY: The queue is initialised.
            unsafe { c::sagafs_wake_up(self.sleepers.get()) };
        }
    }

    /// Idles until the signal is raised, the time is up or the machine suspends, and lowers it.
    pub fn wait(&self, milliseconds: u64) {
        let timeout = msecs_to_jiffies(milliseconds.min(i32::MAX as u64) as u32) as c_long;
        // SAFETY: The queue is initialised, and the shim only reads the flag, atomically.
        unsafe { c::sagafs_wait_idle(self.sleepers.get(), self.raised.as_ptr(), timeout) };
        self.raised.swap(0, Ordering::AcqRel);
    }
}
