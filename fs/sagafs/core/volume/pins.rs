//! Keeps a segment from being reused while a read or a discard of it is in flight.
//!
//! A reader takes a pin while it holds the map's lock, under which alone a segment becomes free.
//! The allocator passes a pinned segment over, and only if none is left does its caller wait. So
//! segments can share counters, and the table does not grow with the disk.

use super::Volume;
use crate::core::format::SegmentId;
use crate::core::sys::{Shared, Vec};
use crate::core::Result;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const COUNTERS: usize = 4096;

pub(super) struct Pins(Vec<AtomicUsize>);

impl Pins {
    pub(super) fn new() -> Result<Self> {
        let mut counters = Vec::with_capacity(COUNTERS)?;
        (0..COUNTERS).try_for_each(|_| counters.push(AtomicUsize::new(0)))?;
        Ok(Self(counters))
    }

    fn counter(&self, segment: SegmentId) -> &AtomicUsize {
        &self.0[segment.0 as usize % COUNTERS]
    }
}

/// While this exists, its segment keeps what it holds.
pub struct Pin(Shared<Pins>, SegmentId);

impl Volume {
    pub(crate) fn pin(&self, segment: SegmentId) -> Pin {
        self.pins.counter(segment).fetch_add(1, SeqCst);
        Pin(self.pins.clone(), segment)
    }

    pub(crate) fn is_pinned(&self, segment: SegmentId) -> bool {
        self.pins.counter(segment).load(SeqCst) > 0
    }
}

impl Pin {
    pub(crate) fn segment(&self) -> SegmentId {
        self.1
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.counter(self.1).fetch_sub(1, SeqCst);
    }
}
