// SPDX-License-Identifier: GPL-2.0

//! The segments in which I/O has failed lately. They are passed over for a while, which costs no
//! capacity. Only those with bad media are retired.

use crate::core::format::SegmentId;
use crate::core::sys::{self, Fault, Mutex, Rank, Vec};
use crate::core::Result;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// For how long after a failure other segments are preferred.
const AVOIDED_MS: u64 = 60_000;
/// Many devices give every failure the same status. A segment that keeps failing for this long,
/// while the rest of the device works, has bad media whatever the status.
const LASTING_MS: u64 = 600_000;
/// Bounds the memory. The segment that failed longest ago is forgotten first.
const SEGMENTS_MAX: usize = 1024;
/// Bounds the cleaning that makes up for segments that are passed over.
const COUNTED_MAX: u64 = 64;

#[derive(Clone, Copy)]
struct Trouble {
    segment: SegmentId,
    first_ms: u64,
    last_ms: u64,
    is_media: bool,
}

pub(crate) struct Troubles {
    /// By segment.
    list: Mutex<Vec<Trouble>>,
    /// No segment is avoided from this time on, so a sound device need not take the lock.
    quiet_from_ms: AtomicU64,
    counted: AtomicU64,
}

impl Troubles {
    pub fn new() -> Result<Self> {
        let [quiet_from_ms, counted] = [0, 0].map(AtomicU64::new);
        Ok(Self { list: Mutex::new(Rank::Troubles, Vec::new())?, quiet_from_ms, counted })
    }

    pub fn note(&self, segment: SegmentId, fault: Fault) {
        if fault == Fault::Full {
            return;
        }
        let (now, mut list) = (sys::monotonic_ms(), self.list.lock());
        self.quiet_from_ms.fetch_max(now + AVOIDED_MS, SeqCst);
        list.retain(|old| now.saturating_sub(old.last_ms) < LASTING_MS);
        let mut new = Trouble { segment, first_ms: now, last_ms: now, is_media: false };
        let same = list.iter().position(|old| old.segment == segment);
        if let Some(old) = same.and_then(|index| list.remove(index)) {
            new = Trouble { last_ms: now, ..old };
        }
        new.is_media |= fault == Fault::Media || now.saturating_sub(new.first_ms) >= LASTING_MS;
        if list.len() == SEGMENTS_MAX {
            let oldest = (0..SEGMENTS_MAX).min_by_key(|&index| list[index].last_ms);
            list.remove(oldest.unwrap_or(0));
        }
        let index = list.partition_point(|old| old.segment < segment);
        // Without the memory, the segment is merely tried again sooner.
        let _ = list.insert(index, new);
        self.counted.store(COUNTED_MAX.min(list.len() as u64), SeqCst);
    }

    /// Says that `segment` works again.
    pub fn forget(&self, segment: SegmentId) {
        let mut list = self.list.lock();
        list.retain(|old| old.segment != segment);
        self.counted.fetch_min(list.len() as u64, SeqCst);
    }

    pub fn avoids(&self, segment: SegmentId) -> bool {
        let now = sys::monotonic_ms();
        now < self.quiet_from_ms.load(SeqCst)
            && self.find(segment).is_some_and(|trouble| now < trouble.last_ms + AVOIDED_MS)
    }

    /// How many segments are being passed over, up to [`COUNTED_MAX`].
    pub fn count(&self) -> u64 {
        match self.counted.load(SeqCst) {
            count @ 1.. if sys::monotonic_ms() < self.quiet_from_ms.load(SeqCst) => count,
            _ => 0,
        }
    }

    /// Makes [`Self::count`] 0 until the next failure. Returns whether it was more.
    pub fn stop_counting(&self) -> bool {
        self.counted.swap(0, SeqCst) > 0
    }

    pub fn is_bad_media(&self, segment: SegmentId) -> bool {
        self.find(segment).is_some_and(|trouble| trouble.is_media)
    }

    fn find(&self, segment: SegmentId) -> Option<Trouble> {
        let list = self.list.lock();
        list.binary_search_by_key(&segment, |trouble| trouble.segment).ok().map(|index| list[index])
    }
}
