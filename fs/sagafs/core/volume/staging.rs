//! Blocks that have their place but are not on the disk yet.
//!
//! Nodes are staged while a checkpoint is cut, and written once writers are running again; carried
//! data is staged until the next commit. Until then reads find them here. A block whose write
//! fails stays, *stranded*, until it has been moved like any other block of a failing segment.

use super::{Lease, Volume};
use crate::core::format::{Place, SegmentId, BLOCK_SIZE};
use crate::core::sort::sort_by_key;
use crate::core::sys::{Buffer, Fault, Mutex, Rank, Shared, Vec, Write};
use crate::core::{Error, Result};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Who will write a staged block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Queue {
    Checkpoint,
    Commit,
    /// Nobody: the write failed.
    Stranded,
    /// Nobody: it was stranded, and has been moved. A reader may still come for the old place.
    Moved,
}

/// Blocks that go out with a queue. Nobody reads them meanwhile, so they are not staged.
pub(crate) struct Record {
    pub place: Place,
    pub buffer: Buffer,
    pub lease: Lease,
}

struct Staged {
    place: Place,
    buffer: Shared<Buffer>,
    /// Catalog segments have none.
    lease: Option<Lease>,
    queue: Queue,
}

impl Staged {
    fn places(&self) -> Range<u64> {
        self.place.0..self.place.0 + (self.buffer.len() / BLOCK_SIZE) as u64
    }
}

pub(crate) struct Staging {
    staged: Mutex<Vec<Staged>>,
    /// Spares most reads the lock.
    occupied: AtomicBool,
}

impl Staging {
    pub fn new() -> Result<Self> {
        Ok(Self {
            staged: Mutex::new(Rank::Staging, Vec::new())?,
            occupied: AtomicBool::new(false),
        })
    }

    pub fn add(
        &self,
        queue: Queue,
        place: Place,
        buffer: Shared<Buffer>,
        lease: Option<Lease>,
    ) -> Result<()> {
        let mut staged = self.staged.lock();
        self.occupied.store(true, SeqCst);
        staged.push(Staged { place, buffer, lease, queue })
    }

    /// The first staged buffer that overlaps `places`, with the places that it covers.
    fn find(&self, places: Range<u64>) -> Option<(Range<u64>, Shared<Buffer>)> {
        if !self.occupied.load(SeqCst) {
            return None;
        }
        let staged = self.staged.lock();
        let overlapping = staged
            .iter()
            .filter(|entry| entry.places().start < places.end && places.start < entry.places().end);
        overlapping
            .min_by_key(|entry| entry.place)
            .map(|entry| (entry.places(), entry.buffer.clone()))
    }

    /// How many blocks are waiting to be written.
    pub fn waiting_blocks(&self) -> u64 {
        let is_waiting = |entry: &&Staged| matches!(entry.queue, Queue::Checkpoint | Queue::Commit);
        let staged = self.staged.lock();
        staged.iter().filter(is_waiting).map(|entry| (entry.buffer.len() / BLOCK_SIZE) as u64).sum()
    }

    /// A place whose write failed and which has not been moved.
    pub fn stranded(&self) -> Option<Place> {
        self.staged
            .lock()
            .iter()
            .find(|entry| entry.queue == Queue::Stranded)
            .map(|entry| entry.place)
    }

    /// The segments that have stranded blocks.
    pub fn stranded_segments(&self) -> Result<Vec<SegmentId>> {
        let mut segments = Vec::new();
        for entry in self.staged.lock().iter().filter(|entry| entry.queue == Queue::Stranded) {
            if !segments.contains(&entry.place.segment()) {
                segments.push(entry.place.segment())?;
            }
        }
        Ok(segments)
    }

    /// Whether a read from `segment` might be answered from memory.
    pub fn shadows(&self, segment: SegmentId) -> bool {
        self.find(segment.place(0).0..SegmentId(segment.0 + 1).place(0).0).is_some()
    }

    /// Says that nothing points into `segment` any more.
    pub fn mark_moved(&self, segment: SegmentId) {
        let mut staged = self.staged.lock();
        let there = staged.iter_mut().filter(|entry| entry.place.segment() == segment);
        there.for_each(|entry| entry.queue = Queue::Moved);
    }
}

impl Volume {
    /// Fails while a block whose write failed has not been moved.
    pub(crate) fn check_none_stranded(&self) -> Result<()> {
        let Some(place) = self.staging.stranded() else { return Ok(()) };
        let fault = match self.troubles.is_bad_media(place.segment()) {
            true => Fault::Media,
            false if self.is_full() => Fault::Full,
            false => Fault::Away,
        };
        Err(Error::write_failed(place, fault))
    }

    /// Forgets the moved blocks of the segments that nobody is reading.
    pub(crate) fn forget_moved(&self) {
        if self.staging.occupied.load(SeqCst) {
            let is_read = |entry: &Staged| self.is_pinned(entry.place.segment());
            self.staging
                .staged
                .lock()
                .retain(|entry| entry.queue != Queue::Moved || is_read(entry));
        }
    }

    /// Reads blocks, staged or written, into the given blocks of `buffer`.
    pub fn read(&self, place: Place, buffer: &mut Buffer, blocks: Range<usize>) -> Result<()> {
        let (mut next, end) = (place.0, place.0 + blocks.len() as u64);
        let block_of = |at: u64| blocks.start + (at - place.0) as usize;
        while next < end {
            let staged = self.staging.find(next..end);
            let written_end = staged.as_ref().map_or(end, |(places, _)| places.start.max(next));
            if next < written_end {
                self.read_written(Place(next), buffer, block_of(next)..block_of(written_end))?;
            }
            next = written_end;
            if let Some((places, source)) = staged {
                let length = (places.end.min(end) - next) as usize * BLOCK_SIZE;
                let source = &source[(next - places.start) as usize * BLOCK_SIZE..][..length];
                buffer[block_of(next) * BLOCK_SIZE..][..length].copy_from_slice(source);
                next = places.end;
            }
        }
        Ok(())
    }

    /// Whether the block at `place` must be read with [`Self::read`], and not from the device.
    pub fn is_staged(&self, place: Place) -> bool {
        self.staging.find(place.0..place.0 + 1).is_some()
    }

    /// Writes one queue, with `records` in the same batch, and returns whether all was written.
    /// Only one thread at a time may write a queue.
    pub(crate) fn write_staged(&self, queue: Queue, records: &[Record]) -> Result<bool> {
        let mut queued = Vec::new();
        for entry in self.staging.staged.lock().iter().filter(|entry| entry.queue == queue) {
            queued.push((entry.place, entry.buffer.clone()))?;
        }
        let mut writes = Vec::with_capacity(queued.len() + records.len())?;
        let extra = records.iter().map(|record| (record.place, &record.buffer));
        for (place, buffer) in queued.iter().map(|(place, buffer)| (*place, &**buffer)).chain(extra)
        {
            writes.push(Write::new(place, buffer, 0..buffer.len() / BLOCK_SIZE))?;
        }
        sort_by_key(&mut writes, |write| write.place);
        self.write(&mut writes)?;

        let failed = |place| {
            let index = writes.binary_search_by_key(&place, |write| write.place).ok()?;
            Some(writes[index].fault.is_some())
        };
        for record in records.iter().filter(|record| failed(record.place) == Some(true)) {
            record.lease.fail();
        }
        let mut staged = self.staging.staged.lock();
        staged.retain(|entry| match failed(entry.place).filter(|_| entry.queue == queue) {
            Some(true) => {
                entry.lease.take().inspect(|lease| lease.fail());
                entry.queue = Queue::Stranded;
                true
            }
            written => written.is_none(),
        });
        self.staging.occupied.store(!staged.is_empty(), SeqCst);
        Ok(writes.iter().all(|write| write.fault.is_none()))
    }
}
