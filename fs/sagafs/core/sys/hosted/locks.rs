//! Sleeping locks. Debug builds check the lock order at each acquisition.

use super::memory::allocate;
use crate::core::sys::Rank;
use crate::core::Result;
use core::cell::Cell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{self, PoisonError, TryLockError};

std::thread_local! {
    static HELD_RANKS: Cell<u32> = const { Cell::new(0) };
    static WAITER: Cell<Option<fn()>> = const { Cell::new(None) };
}

/// Makes this thread call `waiter`, and try again, where it would sleep on a lock. So a simulation
/// can run its threads in turn.
pub fn wait_for_locks_with(waiter: Option<fn()>) {
    WAITER.set(waiter);
}

/// How many numbers of processors there can be.
pub fn cpus() -> usize {
    4
}

/// The processor that the caller was on just now. Here each thread stays on one.
pub fn cpu() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    std::thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| number % cpus())
}

struct Held(Rank);

impl Held {
    fn new(rank: Rank) -> Self {
        if cfg!(debug_assertions) {
            let held = HELD_RANKS.get();
            assert_eq!(held >> rank as u32, 0, "{rank:?} is taken out of order");
            HELD_RANKS.set(held | (1 << rank as u32));
        }
        Self(rank)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD_RANKS.set(HELD_RANKS.get() & !(1 << self.0 as u32));
        }
    }
}

struct Guard<G> {
    _held: Held,
    inner: G,
}

impl<G> Guard<G> {
    fn new(
        rank: Rank,
        acquire: impl FnOnce() -> sync::LockResult<G>,
        attempt: impl Fn() -> sync::TryLockResult<G>,
    ) -> Self {
        let _held = Held::new(rank);
        let Some(wait) = WAITER.get() else {
            return Self { _held, inner: acquire().unwrap_or_else(PoisonError::into_inner) };
        };
        loop {
            match attempt() {
                Ok(inner) => return Self { _held, inner },
                Err(TryLockError::Poisoned(lock)) => {
                    return Self { _held, inner: lock.into_inner() }
                }
                Err(TryLockError::WouldBlock) => wait(),
            }
        }
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;
    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

/// A lock with one holder, who may sleep.
pub struct Mutex<T>(Rank, sync::Mutex<T>);

impl<T> Mutex<T> {
    /// Guards `value` with a lock of the given rank.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        allocate()?;
        Ok(Self(rank, sync::Mutex::new(value)))
    }

    /// Waits for the lock.
    pub fn lock(&self) -> impl DerefMut<Target = T> + '_ {
        Guard::new(self.0, || self.1.lock(), || self.1.try_lock())
    }
}

/// A lock with many readers or one writer, who may sleep. Writers are not starved.
pub struct RwLock<T>(Rank, sync::RwLock<T>);

impl<T> RwLock<T> {
    /// Guards `value` with a lock of the given rank.
    pub fn new(rank: Rank, value: T) -> Result<Self> {
        allocate()?;
        Ok(Self(rank, sync::RwLock::new(value)))
    }

    /// Waits until no writer holds the lock.
    pub fn read(&self) -> impl Deref<Target = T> + '_ {
        Guard::new(self.0, || self.1.read(), || self.1.try_read())
    }

    /// Waits until nobody holds the lock.
    pub fn write(&self) -> impl DerefMut<Target = T> + '_ {
        Guard::new(self.0, || self.1.write(), || self.1.try_write())
    }
}

/// Wakes one sleeping thread. A notice given while nobody waits is kept for the next wait.
pub struct Signal {
    raised: sync::Mutex<bool>,
    changed: sync::Condvar,
}

impl Signal {
    /// A signal that is not raised.
    pub fn new() -> Result<Self> {
        allocate()?;
        Ok(Self { raised: sync::Mutex::new(false), changed: sync::Condvar::new() })
    }

    /// Raises the signal. This is cheap when it is raised already, never sleeps in the kernel, and
    /// may be called under any lock and from reclaim.
    pub fn notify(&self) {
        let mut raised = self.raised.lock().unwrap_or_else(PoisonError::into_inner);
        if !core::mem::replace(&mut *raised, true) {
            self.changed.notify_one();
        }
    }

    /// Idles until the signal is raised or the time is up, and lowers it. It may return early.
    pub fn wait(&self, milliseconds: u64) {
        let raised = self.raised.lock().unwrap_or_else(PoisonError::into_inner);
        let timeout = core::time::Duration::from_millis(milliseconds);
        let woken = self.changed.wait_timeout_while(raised, timeout, |raised| !*raised);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}
