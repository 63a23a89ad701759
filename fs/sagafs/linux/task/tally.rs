// SPDX-License-Identifier: GPL-2.0

//! Counting with no cache line that processors share.

use crate::linux::c;
use kernel::prelude::*;

/// A count of events, and of their bytes.
///
/// # Invariants
///
/// It owns the per-CPU memory at this address. Each processor changes only its own copy.
pub(crate) struct Tally(usize);

impl Tally {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: There are no preconditions.
        let counts = unsafe { c::sagafs_tally_alloc() };
        (counts != 0).then(|| Self(counts)).ok_or(ENOMEM)
    }

    pub(crate) fn add(&self, bytes: usize) {
        // SAFETY: By the invariants.
        unsafe { c::sagafs_tally_add(self.0, bytes as u64) };
    }

    pub(crate) fn sum(&self) -> c::sagafs_tally {
        // SAFETY: By the invariants.
        unsafe { c::sagafs_tally_sum(self.0) }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe { c::sagafs_tally_free(self.0) };
    }
}
