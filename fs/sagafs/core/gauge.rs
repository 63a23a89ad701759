// SPDX-License-Identifier: GPL-2.0

//! Counts that are read without a lock.

use crate::core::format::COUNTER_MAX;
use core::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// A count that any thread can change. It reads as 0 if a corrupt disk drives it below that.
#[derive(Default)]
pub struct Gauge(AtomicI64);

impl Gauge {
    pub(crate) fn new(value: u64) -> Self {
        Self(AtomicI64::new(value.min(COUNTER_MAX) as i64))
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed).max(0) as u64
    }

    /// Raises the count.
    pub fn add(&self, amount: u64) {
        self.change(amount as i64);
    }

    pub(crate) fn change(&self, amount: i64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value as i64, Relaxed);
    }
}
