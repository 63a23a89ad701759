// SPDX-License-Identifier: GPL-2.0

//! Shared state that is split by processor, so that the common paths write no common cache line.

use super::{cpu, cpus, Rank, RwLock, Vec};
use crate::core::Result;
use core::ops::Deref;
use core::sync::atomic::{AtomicBool, AtomicI64, Ordering::*};

#[repr(align(64))]
struct CacheLine<T>(T);

/// A value for each processor. A thread can move at any time, so any thread may use any of them.
pub struct PerCpu<T>(Vec<CacheLine<T>>);

impl<T> PerCpu<T> {
    /// Calls `make` once for each processor.
    pub fn new(make: impl Fn() -> Result<T>) -> Result<Self> {
        let mut values = Vec::with_capacity(cpus())?;
        (0..cpus()).try_for_each(|_| values.push(CacheLine(make()?)))?;
        Ok(Self(values))
    }

    /// The value of the processor that the caller is on.
    pub fn local(&self) -> &T {
        &self.0[cpu()].0
    }

    /// Every processor's value.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|line| &line.0)
    }
}

/// A lock that is shared often and held alone seldom. Unlike the kernel's `percpu_rw_semaphore`, it
/// does not make a writer wait for a grace period.
pub struct Gate {
    /// Readers take this lock while `is_closed`, and their processor's at other times.
    common: RwLock<()>,
    is_closed: AtomicBool,
    readers: PerCpu<RwLock<()>>,
}

struct Closed<'a, G>(&'a AtomicBool, G);

impl Gate {
    pub(crate) fn new() -> Result<Self> {
        let readers = PerCpu::new(|| RwLock::new(Rank::GateReaders, ()))?;
        Ok(Self { common: RwLock::new(Rank::Gate, ())?, is_closed: false.into(), readers })
    }

    pub(crate) fn read(&self) -> impl Deref + '_ {
        let local = Some(self.readers.local().read()).filter(|_| !self.is_closed.load(Acquire));
        local.unwrap_or_else(|| self.common.read())
    }

    pub(crate) fn write(&self) -> impl Drop + '_ {
        let closed = Closed(&self.is_closed, self.common.write());
        self.is_closed.store(true, Relaxed);
        // Whoever takes one of these locks later sees the gate closed.
        self.readers.iter().for_each(|readers| drop(readers.write()));
        closed
    }
}

impl<G> Drop for Closed<'_, G> {
    fn drop(&mut self) {
        self.0.store(false, Release);
    }
}

/// The most that a processor keeps of a [`Budget`]'s changes to itself. It is the largest folio.
const BATCH: i64 = 512;

/// A count that has a limit. Far from the limit, each processor keeps small changes to itself.
pub struct Budget {
    total: AtomicI64,
    parts: PerCpu<AtomicI64>,
    is_far_from_limit: AtomicBool,
}

impl Budget {
    pub(crate) fn new() -> Result<Self> {
        let parts = PerCpu::new(|| Ok(AtomicI64::new(0)))?;
        Ok(Self { total: AtomicI64::new(0), parts, is_far_from_limit: false.into() })
    }

    fn with_parts(&self, total: i64) -> u64 {
        self.parts.iter().fold(total, |sum, part| sum + part.load(SeqCst)).max(0) as u64
    }

    /// The count. It reads a line of each processor.
    pub(crate) fn sum(&self) -> u64 {
        self.with_parts(self.total.load(SeqCst))
    }

    /// A cheap bound on the count, even if every processor is about to hand over a batch.
    pub(crate) fn at_most(&self) -> u64 {
        (self.total.load(SeqCst) + 2 * BATCH * self.parts.0.len() as i64).max(0) as u64
    }

    /// Changes the count, whatever the limit.
    pub(crate) fn change(&self, amount: i64) {
        if amount.abs() > BATCH || !self.is_far_from_limit.load(Relaxed) {
            self.total.fetch_add(amount, SeqCst);
            return;
        }
        let part = self.parts.local();
        let kept = part.fetch_add(amount, SeqCst) + amount;
        if kept.abs() > BATCH {
            // Between the two steps the sum is too high, and never too low.
            let (rising, falling) =
                if kept > 0 { (&self.total, part) } else { (part, &self.total) };
            rising.fetch_add(kept.abs(), SeqCst);
            falling.fetch_sub(kept.abs(), SeqCst);
        }
    }

    /// Adds `amount`, if the count then `fits`. No count above 2^62 may fit. Each way of adding
    /// checks afterwards, so of two callers that race, at least one sees the other.
    pub(crate) fn try_add(&self, amount: u64, fits: impl Fn(u64) -> bool) -> bool {
        if amount <= BATCH as u64 && self.is_far_from_limit.load(Relaxed) {
            self.change(amount as i64);
            if fits(self.at_most()) {
                return true;
            }
            self.is_far_from_limit.store(false, Relaxed);
            self.change(-(amount as i64));
        }
        let grown = |total| {
            fits(self.with_parts(total).saturating_add(amount)).then(|| total + amount as i64)
        };
        while self.total.fetch_update(SeqCst, SeqCst, grown).is_ok() {
            let is_far = fits(self.at_most());
            if is_far || fits(self.sum()) {
                self.is_far_from_limit.store(is_far, Relaxed);
                return true;
            }
            self.total.fetch_sub(amount as i64, SeqCst);
        }
        false
    }
}
