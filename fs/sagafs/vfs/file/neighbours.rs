// SPDX-License-Identifier: GPL-2.0

//! Reading ahead across small files.
//!
//! Files that were written together lie side by side in the log, and tend to be read together, but
//! the page cache reads ahead only within a file. So when one small read follows another on the
//! disk, the blocks after it are read too, into a window that the next reads are copied from.
//!
//! A window can cover free blocks, so any write to the disk ends it. Checksums would not tell the
//! old contents from the new: all pages that end in their own CRC-32C have the same one.

use crate::core::format::{Place, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::core::sys::{self, Buffer, Shared};
use crate::core::volume::Volume;
use crate::core::Aggregate;
use crate::linux::task::is_noio;
use core::ops::Range;
use kernel::prelude::*;
use kernel::sync::{new_spinlock, SpinLock};

/// A larger file has a readahead of its own.
pub(crate) const SMALL_FILE_BLOCKS: u64 = 8;
/// A disk reads this many in about the time that it takes to read one.
const WINDOW_BLOCKS: u64 = 32;
/// How far after the last small read the next may start, and still count as following it.
const GAP_BLOCKS: u64 = 8;
/// A window serves one run of reads. It is not a cache, and must not hide damage for long.
const WINDOW_LIFE_MS: u64 = 1000;

/// Blocks as they were on the disk a moment ago.
pub(crate) struct Window {
    first: u64,
    buffer: Buffer,
    expires_ms: u64,
    /// The aggregate's count of written blocks, from before the window was read.
    written: u64,
}

impl Window {
    /// The bytes of the blocks at `places`, if it has them all.
    pub(crate) fn bytes(&self, places: &Range<u64>) -> Option<&[u8]> {
        let offset = |place: u64| (place.checked_sub(self.first)? as usize).checked_mul(BLOCK_SIZE);
        self.buffer.get(offset(places.start)?..offset(places.end)?)
    }

    fn read(volume: &Volume, first: u64, written: u64) -> Option<Shared<Self>> {
        // The next segment was filled at another time, or lies past the end of the device.
        let blocks = WINDOW_BLOCKS.min(SEGMENT_BLOCKS - first % SEGMENT_BLOCKS) as usize;
        let mut buffer = Buffer::zeroed(blocks).ok()?;
        volume.read_ahead(Place(first), &mut buffer).ok()?;
        let expires_ms = sys::monotonic_ms() + WINDOW_LIFE_MS;
        Shared::new(Self { first, buffer, expires_ms, written }).ok()
    }
}

/// The run of small reads on one device.
#[pin_data]
pub(crate) struct Neighbours {
    #[pin]
    run: SpinLock<Run>,
}

#[derive(Default)]
struct Run {
    /// Where the last small read ended.
    end: u64,
    /// The count of written blocks at that time. Amid writes a window would be read in vain.
    written: u64,
    window: Option<Shared<Window>>,
    /// Where a window could not be read. A bad sector is slow to fail, so it is not tried again.
    failed_at: Option<u64>,
}

impl Neighbours {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { run <- new_spinlock!(Run::default()) })
    }

    /// Notes a small read of `places`, and returns a window for it if it is part of a run.
    ///
    /// Only a read that `starts_file` waits for a new one. Later ones can be readahead that a read of
    /// a cached page has started, where nothing tells whether the caller may wait.
    pub(crate) fn window(
        &self,
        aggregate: &Aggregate,
        places: &Range<u64>,
        starts_file: bool,
    ) -> Option<Shared<Window>> {
        let written = aggregate.volume.written_blocks();
        let mut run = self.run.lock();
        let last_end = core::mem::replace(&mut run.end, places.end);
        let is_quiet = core::mem::replace(&mut run.written, written) == written;
        let (window, failed_at) = (run.window.clone(), run.failed_at);
        drop(run);

        let is_usable = |window: &Window| {
            window.written == written
                && window.bytes(places).is_some()
                && sys::monotonic_ms() < window.expires_ms
        };
        if window.as_deref().is_some_and(is_usable) {
            return window;
        }
        let near_failure =
            failed_at.is_some_and(|place| place.abs_diff(places.start) < WINDOW_BLOCKS);
        let follows = places.start.checked_sub(last_end)? <= GAP_BLOCKS;
        if !is_quiet || near_failure || !follows || !starts_file || is_noio() {
            return None;
        }
        let Some(window) = Window::read(&aggregate.volume, places.start, written) else {
            self.run.lock().failed_at = Some(places.start);
            return None;
        };
        // Freeing can sleep, so the old window is dropped only after the lock is.
        let _old = self.run.lock().window.replace(window.clone());
        Some(window)
    }
}
