//! Blocks that have their place but are not on the disk yet.
//!
//! Nodes are staged as a checkpoint encodes them, and written together; carried data is staged until
//! the next commit. Until then reads find them here. A block whose write fails stays, *stranded*,
//! until it has been moved like any other block of a failing segment.

use super::{Lease, Volume};
use crate::core::format::{Place, SegmentId, BLOCK_SIZE};
use crate::core::sys::{sort_by_key, Buffer, Fault, Mutex, Rank, Shared, Vec, Write};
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
    /// Nobody: the block was stranded, and has moved. A reader may still come for the old place.
    Moved,
}

/// A commit record, written with a queue. Nobody reads it meanwhile, so it is not staged.
pub(crate) struct Record {
    pub place: Place,
    pub buffer: Buffer,
    pub lease: Lease,
}

struct Staged {
    place: Place,
    buffer: Shared<Buffer>,
    /// Keeps the block's segment open. Catalog segments have no leases.
    lease: Option<Lease>,
    queue: Queue,
}

impl Staged {
    fn places(&self) -> Range<u64> {
        self.place.0..self.place.0 + (self.buffer.len() / BLOCK_SIZE) as u64
    }
}

/// What is staged for one segment.
struct Group {
    segment: SegmentId,
    /// Sorted by place, and never empty.
    entries: Vec<Staged>,
    /// A bit for each [`Queue`] that has any of the entries.
    queues: u8,
}

impl Group {
    fn has(&self, queue: Queue) -> bool {
        self.queues & (1 << queue as u8) != 0
    }

    fn entries_in(&self, queue: Queue) -> impl Iterator<Item = &Staged> {
        let entries = if self.has(queue) { &self.entries[..] } else { &[] };
        entries.iter().filter(move |entry| entry.queue == queue)
    }
}

pub(crate) struct Staging {
    /// By segment.
    groups: Mutex<Vec<Group>>,
    /// Whether anything is staged, so that most reads need not take the lock.
    occupied: AtomicBool,
}

fn position(groups: &[Group], segment: SegmentId) -> core::result::Result<usize, usize> {
    groups.binary_search_by_key(&segment, |group| group.segment)
}

impl Staging {
    pub fn new() -> Result<Self> {
        Ok(Self {
            groups: Mutex::new(Rank::Staging, Vec::new())?,
            occupied: AtomicBool::new(false),
        })
    }

    /// Stages `buffer`, in place of one that is staged for the same place.
    pub fn add(
        &self,
        queue: Queue,
        place: Place,
        buffer: Shared<Buffer>,
        lease: Option<Lease>,
    ) -> Result<()> {
        let (mut groups, segment) = (self.groups.lock(), place.segment());
        self.occupied.store(true, SeqCst);
        let index = position(&groups, segment).or_else(|index| {
            let entries = Vec::with_capacity(1)?;
            groups.insert(index, Group { segment, entries, queues: 0 }).map(|()| index)
        })?;
        let (group, new) = (&mut groups[index], Staged { place, buffer, lease, queue });
        match group.entries.binary_search_by_key(&place, |entry| entry.place) {
            Ok(index) => group.entries[index] = new,
            Err(index) => group.entries.insert(index, new)?,
        }
        group.queues |= 1 << queue as u8;
        Ok(())
    }

    /// The first staged buffer that overlaps `places`, which lie in one segment, with the places
    /// that it covers.
    fn find(&self, places: Range<u64>) -> Option<(Range<u64>, Shared<Buffer>)> {
        if !self.occupied.load(SeqCst) {
            return None;
        }
        let groups = self.groups.lock();
        let entries = &groups[position(&groups, Place(places.start).segment()).ok()?].entries;
        let next = entries.get(entries.partition_point(|it| it.places().end <= places.start))?;
        (next.place.0 < places.end).then(|| (next.places(), next.buffer.clone()))
    }

    /// Lets `edit` change each entry of the `wanted` groups, and drops the entry if it says false.
    fn retain(&self, wanted: impl Fn(&Group) -> bool, edit: impl Fn(&mut Staged) -> bool) {
        let mut groups = self.groups.lock();
        groups.retain(|group| {
            if wanted(group) {
                group.entries.retain(&edit);
                group.queues = group.entries.iter().fold(0, |all, it| all | (1 << it.queue as u8));
            }
            !group.entries.is_empty()
        });
        self.occupied.store(!groups.is_empty(), SeqCst);
    }

    /// How many blocks the next checkpoint has to write.
    pub fn waiting_blocks(&self) -> u64 {
        let groups = self.groups.lock();
        let queues = [Queue::Checkpoint, Queue::Commit];
        let waiting =
            groups.iter().flat_map(|group| queues.map(|it| group.entries_in(it))).flatten();
        waiting.map(|entry| (entry.buffer.len() / BLOCK_SIZE) as u64).sum()
    }

    /// A place whose write failed and which has not been moved.
    pub fn stranded(&self) -> Option<Place> {
        let groups = self.groups.lock();
        groups.iter().find_map(|group| Some(group.entries_in(Queue::Stranded).next()?.place))
    }

    /// The segments that have stranded blocks.
    pub fn stranded_segments(&self) -> Result<Vec<SegmentId>> {
        let (groups, mut segments) = (self.groups.lock(), Vec::new());
        for group in groups.iter().filter(|group| group.has(Queue::Stranded)) {
            segments.push(group.segment)?;
        }
        Ok(segments)
    }

    /// Whether a read from `segment` might be answered from memory.
    pub fn shadows(&self, segment: SegmentId) -> bool {
        self.occupied.load(SeqCst) && position(&self.groups.lock(), segment).is_ok()
    }

    /// Says that nothing points into `segment` any more.
    pub fn mark_moved(&self, segment: SegmentId) {
        let mark = |entry: &mut Staged| {
            entry.queue = Queue::Moved;
            true
        };
        self.retain(|group| group.segment == segment, mark);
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
            let is_unread = |it: &Group| it.has(Queue::Moved) && !self.is_pinned(it.segment);
            self.staging.retain(is_unread, |entry| entry.queue != Queue::Moved);
        }
    }

    /// Reads blocks of one segment, staged or written, into the given blocks of `buffer`.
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
        for entry in self.staging.groups.lock().iter().flat_map(|group| group.entries_in(queue)) {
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
        let stays = |entry: &mut Staged| match failed(entry.place).filter(|_| entry.queue == queue)
        {
            Some(true) => {
                entry.lease.take().inspect(|lease| lease.fail());
                entry.queue = Queue::Stranded;
                true
            }
            written => written.is_none(),
        };
        self.staging.retain(|group| group.has(queue), stays);
        Ok(writes.iter().all(|write| write.fault.is_none()))
    }
}
