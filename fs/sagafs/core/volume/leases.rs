// SPDX-License-Identifier: GPL-2.0

//! Keeps a segment open while a write to it is in flight.
//!
//! An open segment counts its *leases*: one for the head that fills it, and one for each write that
//! may yet make a block of it live. It is closed, and so becomes the cleaner's, when none is left.

use crate::core::format::{SegmentId, SegmentState};
use crate::core::sys::Shared;
use crate::core::Result;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

/// An open segment.
pub(crate) struct OpenSegment {
    segment: AtomicU64,
    leases: AtomicUsize,
    failed: AtomicBool,
    /// The host writes file data to the segment.
    is_for_data: AtomicBool,
    is_for_stream: AtomicBool,
}

impl OpenSegment {
    /// Allocated before its segment is chosen, so that opening a segment need not allocate.
    pub fn new() -> Result<Shared<Self>> {
        let (segment, leases) = (AtomicU64::new(0), AtomicUsize::new(1));
        let [failed, is_for_data, is_for_stream] = [false; 3].map(AtomicBool::new);
        Shared::new(Self { segment, leases, failed, is_for_data, is_for_stream })
    }

    /// The number of leases if the segment takes file data, and else 0.
    pub fn data_leases(&self) -> usize {
        usize::from(self.is_for_data.load(SeqCst)) * self.leases.load(SeqCst)
    }

    pub fn segment(&self) -> SegmentId {
        SegmentId(self.segment.load(SeqCst))
    }

    /// Whether no lease is left. That stays so, as a lease is only made from another.
    pub fn is_idle(&self) -> bool {
        self.leases.load(SeqCst) == 0
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    /// The state that the segment gets when it is closed.
    pub fn next_state(&self) -> SegmentState {
        match self {
            _ if self.has_failed() => SegmentState::Failing,
            _ if self.is_for_stream.load(SeqCst) => SegmentState::Stream,
            _ => SegmentState::Closed,
        }
    }
}

/// Keeps a segment open.
pub(crate) struct Lease(Shared<OpenSegment>);

impl Lease {
    /// The first lease of `open`, which thereby becomes the segment `id`.
    pub fn first(open: Shared<OpenSegment>, id: SegmentId) -> Self {
        open.segment.store(id.0, SeqCst);
        Self(open)
    }

    pub fn open(&self) -> &OpenSegment {
        &self.0
    }

    /// Says that the segment takes file data, which may be a stream's.
    pub fn use_for_data(&self, is_stream: bool) {
        self.0.is_for_data.store(true, SeqCst);
        self.0.is_for_stream.store(is_stream, SeqCst);
    }

    /// Says that a write to the segment failed, so that its head places no more blocks there.
    pub fn fail(&self) {
        self.0.failed.store(true, SeqCst);
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        self.0.leases.fetch_add(1, SeqCst);
        Self(self.0.clone())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.leases.fetch_sub(1, SeqCst);
    }
}
