//! Making changes durable without a checkpoint.
//!
//! Changes gather in memory, as one stream of bytes. A commit writes what has gathered as records
//! in the *runway*, the segments that the last durable checkpoint names for this, and flushes once.
//! A small fsync's data is *carried*: placed in the runway too, just before the record, so that both
//! go out in one request. A commit with other data needs a [barrier](super::barrier): it flushes,
//! and then ends with an empty record and a second flush. A commit with inline data has each of its
//! records twice.
//!
//! The journal is only ever a shortcut. When it cannot keep a change, for want of memory or of
//! runway, or cannot write one, the next commit is a checkpoint.

use super::barrier::Barrier;
use super::heads::Head;
use super::staging::Queue;
use super::{Log, Placement};
use crate::core::format::{Change, FilesetId, RecordHeader, SegmentId, Sink, Superblock};
use crate::core::format::{BLOCK_SIZE, COMMIT_MAX, RECORD_HEADER, SEGMENT_BLOCKS};
use crate::core::sys::{Buffer, Mutex, Rank, Shared, Vec};
use crate::core::{Error, Result};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Hashing more bytes of changes than this would cost more than a barrier.
const KEYED_MAX: usize = 64 << 10;

pub(super) struct Journal {
    /// Held from making a commit's records until they are flushed, and for every other flush.
    pub flushing: Mutex<()>,
    stream: Mutex<Stream>,
    /// The position after the last change.
    end: AtomicU64,
    /// All before this position survives a crash.
    durable: AtomicU64,
}

struct Stream {
    epoch: u64,
    /// The changes from `start` on.
    pending: Vec<u8>,
    start: u64,
    /// What the pending changes ask for.
    barrier: Barrier,
    /// Changes before this position were not kept, so only a checkpoint can save them.
    gap_end: u64,
    /// Nothing is kept until the next checkpoint is cut.
    overflowed: bool,
    runway: Vec<Head>,
    /// How many segments at the end of the runway no durable checkpoint names yet.
    unannounced: usize,
    /// How many segments the last checkpoint could afford to name.
    laid: u64,
}

impl Sink for Stream {
    fn raw(&mut self, bytes: &[u8]) {
        if self.overflowed || self.pending.extend_from_slice(bytes).is_err() {
            self.overflowed = true;
        }
    }
}

impl Stream {
    fn end(&self) -> u64 {
        self.start + self.pending.len() as u64
    }

    /// Leaves a gap, after which keeping changes is of no use.
    fn skip(&mut self) {
        self.start = self.end() + 1;
        self.gap_end = self.start;
        (self.pending, self.barrier) = Default::default();
        self.overflowed = true;
    }

    fn usable(&mut self) -> &mut [Head] {
        let count = self.runway.len() - self.unannounced;
        &mut self.runway[..count]
    }

    fn room(&mut self) -> u64 {
        self.usable().iter().map(Head::room).sum()
    }

    /// The first segment with room for `blocks`. Those before it are given up, to keep the order.
    fn head_for(&mut self, blocks: u64) -> Option<&mut Head> {
        let index = self.usable().iter().position(|head| head.room() >= blocks)?;
        (0..index).for_each(|_| drop(self.runway.remove(0)));
        self.runway.first_mut()
    }

    fn needs_barrier(&self) -> bool {
        !self.pending.is_empty() && (self.barrier.is_needed || self.pending.len() > KEYED_MAX)
    }

    /// Turns the pending changes into records, or returns none if they do not fit. With a barrier,
    /// the last is to be written after it.
    fn make_records(&mut self, flushed: u64) -> Result<Option<Vec<(Placement, Buffer)>>> {
        let (mut records, has_barrier) = (Vec::new(), self.needs_barrier());
        let (mut done, mut is_ended) = (0, self.pending.is_empty());
        while !is_ended {
            let left = self.pending.len() - done;
            let Some(head) = self.head_for(1) else { return Ok(None) };
            let placement = head.take(RecordHeader::blocks_for(left) as u64);
            let blocks = placement.blocks();
            let length = left.min(blocks as usize * BLOCK_SIZE - RECORD_HEADER);
            is_ended = if has_barrier { left == 0 } else { length == left };
            let header = RecordHeader {
                epoch: self.epoch,
                place: placement.place(),
                position: self.start + done as u64,
                flushed: if left == 0 { self.end() } else { flushed },
                length: length as u32,
                ends_commit: is_ended,
                is_keyed: !has_barrier,
            };
            records.push(self.record(header, placement)?)?;
            if self.barrier.needs_twins && length > 0 {
                let Some(twin) = self.head_for(blocks).map(|head| head.take(blocks)) else {
                    return Ok(None);
                };
                records.push(self.record(RecordHeader { place: twin.place(), ..header }, twin)?)?;
            }
            done += length;
        }
        Ok(Some(records))
    }

    fn record(&self, header: RecordHeader, placement: Placement) -> Result<(Placement, Buffer)> {
        let (from, length) = ((header.position - self.start) as usize, header.length as usize);
        let mut buffer = Buffer::zeroed(placement.blocks() as usize)?;
        buffer[RECORD_HEADER..][..length].copy_from_slice(&self.pending[from..][..length]);
        header.seal(&mut buffer);
        Ok((placement, buffer))
    }
}

impl Journal {
    pub fn new(superblock: &Superblock) -> Result<Self> {
        let stream = Stream {
            epoch: superblock.epoch,
            pending: Vec::new(),
            start: superblock.position,
            barrier: Barrier::default(),
            gap_end: 0,
            overflowed: false,
            runway: Vec::new(),
            unannounced: 0,
            laid: 0,
        };
        Ok(Self {
            flushing: Mutex::new(Rank::Commit, ())?,
            stream: Mutex::new(Rank::Journal, stream)?,
            end: AtomicU64::new(superblock.position),
            durable: AtomicU64::new(superblock.position),
        })
    }

    /// Gives up the runway, and starts records that nothing written so far can be taken for.
    pub fn begin_epoch(&self, epoch: u64) {
        let mut stream = self.stream.lock();
        stream.epoch = epoch;
        stream.runway.clear();
        stream.unannounced = 0;
    }

    /// Lets go of the runway's segments that are full or have failed.
    pub fn drop_spent_heads(&self) {
        let mut stream = self.stream.lock();
        while let Some(index) = stream.usable().iter().position(|head| head.room() == 0) {
            stream.runway.remove(index);
        }
    }

    /// Adds segments from `open` until the runway has `length`, or `open` has none to give.
    pub fn extend_runway(
        &self,
        length: u64,
        mut open: impl FnMut() -> Result<Option<Head>>,
    ) -> Result<()> {
        let mut stream = self.stream.lock();
        while (stream.runway.len() as u64) < length {
            stream.runway.reserve(1)?;
            let Some(head) = open()? else { break };
            stream.runway.push(head)?;
            stream.unannounced += 1;
        }
        Ok(())
    }

    /// The epoch, position and runway for a checkpoint that is being cut.
    pub fn cut(&self) -> Result<(u64, u64, Vec<SegmentId>)> {
        let mut stream = self.stream.lock();
        let mut runway = Vec::new();
        stream.runway.iter().try_for_each(|head| runway.push(head.segment()))?;
        stream.overflowed = false;
        stream.laid = runway.len() as u64;
        Ok((stream.epoch, stream.end(), runway))
    }

    /// The checkpoint that was cut last, at `position`, is durable.
    pub fn checkpointed(&self, position: u64) {
        let mut stream = self.stream.lock();
        stream.unannounced = 0;
        let saved = position.saturating_sub(stream.start) as usize;
        stream.pending.copy_within(saved.., 0);
        let left = stream.pending.len() - saved;
        stream.pending.truncate(left);
        stream.start += saved as u64;
        if left == 0 {
            (stream.pending, stream.barrier) = Default::default();
        }
        self.durable.fetch_max(position, SeqCst);
    }
}

impl Log {
    /// Appends a change that was applied. The caller still holds its fileset's lock.
    pub fn record(&self, fileset: FilesetId, change: &Change<'_>) {
        let most = (self.runway_length() * SEGMENT_BLOCKS) as usize * BLOCK_SIZE / 2;
        let mut stream = self.journal.stream.lock();
        if !stream.overflowed {
            change.encode(fileset, &mut *stream);
            stream.barrier.note(change);
        }
        if stream.overflowed || stream.pending.len() > most.min(COMMIT_MAX) {
            stream.skip();
        }
        self.journal.end.store(stream.end(), SeqCst);
    }

    /// Stands for a change that has no encoding. Nothing after it is durable until it is.
    pub fn record_gap(&self) {
        let mut stream = self.journal.stream.lock();
        stream.skip();
        self.journal.end.store(stream.end(), SeqCst);
    }

    /// The position after the last change.
    pub fn position(&self) -> u64 {
        self.journal.end.load(SeqCst)
    }

    /// Whether all before `position` survives a crash.
    pub fn is_durable(&self, position: u64) -> bool {
        self.journal.durable.load(SeqCst) >= position
    }

    /// Whether a checkpoint should lay more runway before it runs out.
    fn is_runway_short(&self) -> bool {
        let mut stream = self.journal.stream.lock();
        stream.unannounced == 0 && stream.room() < stream.laid * SEGMENT_BLOCKS / 3
    }

    /// How many segments the next checkpoint would like to add to the runway.
    pub fn runway_wanted(&self) -> u64 {
        self.runway_length().saturating_sub(self.journal.stream.lock().runway.len() as u64)
    }

    /// Stages whole blocks of data for the next commit, if the runway has room. Returns where, and their
    /// digest.
    pub fn carry(&self, buffer: Buffer) -> Result<Option<(Placement, u64)>> {
        let blocks = (buffer.len() / BLOCK_SIZE) as u64;
        let buffer = Shared::new(buffer)?;
        let mut stream = self.journal.stream.lock();
        let (epoch, placement) = (stream.epoch, stream.head_for(blocks).map(|it| it.take(blocks)));
        drop(stream);
        let Some(placement) = placement else { return Ok(None) };
        let digest = RecordHeader::digest(epoch, placement.address(), &buffer);
        self.staging.add(
            Queue::Commit,
            placement.place(),
            buffer,
            Some(placement.lease.clone()),
        )?;
        Ok(Some((placement, digest)))
    }

    /// Writes the carried data and `records`, and returns whether all was written. The caller holds
    /// `flushing`. Recovery would stop at what is missing, so then no commit may follow.
    pub(super) fn write_commit(&self, records: &[(Placement, Buffer)]) -> Result<bool> {
        let written = self.write_staged(Queue::Commit, records);
        if written != Ok(true) {
            self.record_gap();
        }
        written
    }

    /// Makes all before `position` durable. Returns false if that takes a checkpoint.
    pub fn commit(&self, position: u64) -> Result<bool> {
        let _flushing = self.journal.flushing.lock();
        // Whoever held the lock may have done it for us.
        if self.is_durable(position) {
            return Ok(true);
        }
        self.disk.check_running()?;
        let mut stream = self.journal.stream.lock();
        let flushed = self.journal.durable.load(SeqCst);
        if flushed < stream.gap_end || self.staging.stranded().is_some() {
            return Ok(false);
        }
        let Some(records) = stream.make_records(flushed)? else { return Ok(false) };
        let (end, before_barrier) =
            (stream.end(), records.len() - usize::from(stream.needs_barrier()));
        (stream.start, stream.barrier) = (end, Barrier::default());
        stream.pending.clear();
        drop(stream);
        let (first, last) = records.split_at(before_barrier);
        for records in [first].into_iter().chain((!last.is_empty()).then_some(last)) {
            match self.write_commit(records) {
                Ok(true) => self.disk.flush()?,
                Ok(false) | Err(Error::NoMemory) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        self.journal.durable.fetch_max(end, SeqCst);
        self.disk.statistics.commits.add(1);
        if self.is_runway_short() {
            self.ask_for_checkpoint();
        }
        Ok(true)
    }
}
