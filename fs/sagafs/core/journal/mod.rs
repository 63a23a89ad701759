//! Making changes durable without a checkpoint.
//!
//! Changes gather in memory, as one stream of bytes. A commit writes what has gathered as records
//! in the *runway*, the segments that the last durable checkpoint names for this, and flushes once.
//! A small fsync's data is *carried*: placed in the runway too, just before the record, so that both
//! go out in one request. A commit with other data needs a [barrier]: it flushes,
//! and then ends with an empty record and a second flush. A commit with inline data has each of its
//! records twice.
//!
//! Two commits can be under way: the next is gathered and written while the last waits for its flush.
//!
//! The journal is only ever a shortcut. When it cannot keep a change, for want of memory or of
//! runway, or cannot write one, the next commit is a checkpoint.

mod barrier;
mod replay;
mod stream;

pub use replay::Replay;

use crate::core::format::{Change, FilesetId, RecordHeader, SegmentId, Superblock};
use crate::core::format::{BLOCK_SIZE, COMMIT_MAX, SEGMENT_BLOCKS};
use crate::core::space::{Placement, Space};
use crate::core::sys::{Buffer, Mutex, Rank, Shared, Trace, Vec};
use crate::core::volume::{Queue, Record, Volume};
use crate::core::{Error, Result};
use barrier::Barrier;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use stream::Stream;

/// The changes since the last checkpoint.
pub struct Journal {
    volume: Shared<Volume>,
    pub(crate) space: Shared<Space>,
    /// Held from making a commit's records until its last flush can begin.
    writing: Mutex<()>,
    /// Held for a commit's last flush.
    flushing: Mutex<()>,
    stream: Mutex<Stream>,
    /// The position after the last change.
    end: AtomicU64,
    /// All before this position is durable once `flushing` is free, unless the volume has halted.
    written: AtomicU64,
    /// All before this position survives a crash.
    durable: AtomicU64,
    commit_asked: AtomicBool,
}

/// Where the journal stood at a checkpoint's cut.
pub(crate) struct JournalCut {
    pub epoch: u64,
    pub position: u64,
    /// The segments that later records may be in.
    pub runway: Vec<SegmentId>,
}

impl Journal {
    pub(crate) fn new(space: &Shared<Space>, superblock: &Superblock) -> Result<Shared<Self>> {
        let stream = Stream {
            epoch: superblock.epoch,
            pending: Vec::new(),
            start: superblock.position,
            barrier: Barrier::default(),
            carried_end: 0,
            gap_end: 0,
            overflowed: false,
            runway: Vec::new(),
            unannounced: 0,
            laid: 0,
        };
        Shared::new(Self {
            volume: space.volume.clone(),
            space: space.clone(),
            writing: Mutex::new(Rank::Commit, ())?,
            flushing: Mutex::new(Rank::CommitFlush, ())?,
            written: AtomicU64::new(superblock.position),
            commit_asked: AtomicBool::new(false),
            stream: Mutex::new(Rank::Journal, stream)?,
            end: AtomicU64::new(superblock.position),
            durable: AtomicU64::new(superblock.position),
        })
    }

    /// Gives up the runway, and starts a new epoch, so that replay accepts no earlier record.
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

    /// Where the journal stands, for a checkpoint's cut. The caller holds the gate alone.
    pub(crate) fn cut(&self) -> Result<JournalCut> {
        let (mut stream, mut runway) = (self.stream.lock(), Vec::new());
        stream.runway.iter().try_for_each(|head| runway.push(head.segment()))?;
        stream.overflowed = false;
        Ok(JournalCut { epoch: stream.epoch, position: stream.end(), runway })
    }

    /// Adds segments to the runway of `cut`, until it is whole or clean ones are scarce.
    pub(crate) fn extend_runway(&self, cut: &mut JournalCut) -> Result<()> {
        while (cut.runway.len() as u64) < self.space.runway_length() {
            let Some(head) = self.space.open_runway()? else { break };
            cut.runway.push(head.segment())?;
            let mut stream = self.stream.lock();
            stream.runway.push(head)?;
            stream.unannounced += 1;
        }
        self.stream.lock().laid = cut.runway.len() as u64;
        Ok(())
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

    /// Appends a change that was applied. The caller still holds its fileset's lock.
    pub fn record(&self, fileset: FilesetId, change: &Change<'_>) {
        let most = (self.space.runway_length() * SEGMENT_BLOCKS) as usize * BLOCK_SIZE / 2;
        let (mut stream, most) = (self.stream.lock(), most.min(COMMIT_MAX));
        if !stream.overflowed {
            change.encode(fileset, &mut *stream);
            stream.barrier.note(change);
        }
        if stream.overflowed || stream.pending.len() > most {
            stream.skip();
        }
        self.end.store(stream.end(), SeqCst);
        // Inline data does not count: records would write it twice, and a checkpoint once.
        let is_filling =
            stream.pending.len().saturating_sub(stream.barrier.inline_bytes) > most / 2;
        if is_filling && !self.commit_asked.swap(true, SeqCst) {
            self.volume.work.notify();
        }
    }

    /// Whether, since the last call, the journal has become so full that a commit is due.
    pub(crate) fn take_commit_request(&self) -> bool {
        self.commit_asked.swap(false, SeqCst)
    }

    /// Notes a change that has no encoding. Only a checkpoint makes it, or a later one, durable.
    pub fn record_gap(&self) {
        let mut stream = self.stream.lock();
        stream.skip();
        self.end.store(stream.end(), SeqCst);
    }

    /// The position after the last change.
    pub fn position(&self) -> u64 {
        self.end.load(SeqCst)
    }

    /// Whether all before `position` survives a crash.
    pub fn is_durable(&self, position: u64) -> bool {
        self.durable.load(SeqCst) >= position
    }

    /// Whether a checkpoint should lay more runway before it runs out.
    fn is_runway_short(&self) -> bool {
        let mut stream = self.stream.lock();
        stream.unannounced == 0 && stream.room() < stream.laid * SEGMENT_BLOCKS / 3
    }

    /// How many segments the next checkpoint would like to add to the runway.
    pub fn runway_wanted(&self) -> u64 {
        self.space.runway_length().saturating_sub(self.stream.lock().runway.len() as u64)
    }

    /// Starts the cleaner if the runway is short after a commit that had to be a checkpoint.
    /// Without more runway, the next commit would be a checkpoint too.
    pub fn ask_for_runway(&self) {
        if self.runway_wanted() > 0 {
            self.space.start_cleaner();
        }
    }

    /// Stages whole blocks of data for the next commit, if the runway has room. Returns where, and their
    /// digest.
    pub fn carry(&self, buffer: Shared<Buffer>) -> Result<Option<(Placement, u64)>> {
        let blocks = (buffer.len() / BLOCK_SIZE) as u64;
        let mut stream = self.stream.lock();
        let (epoch, placement) = (stream.epoch, stream.head_for(blocks).map(|it| it.take(blocks)));
        drop(stream);
        let Some(placement) = placement else { return Ok(None) };
        let digest = RecordHeader::digest(epoch, placement.address(), &buffer);
        self.volume.staging.add(
            Queue::Commit,
            placement.place(),
            buffer,
            Some(placement.lease.clone()),
        )?;
        Ok(Some((placement, digest)))
    }

    /// Writes the data that has been carried so far, for a checkpoint.
    pub(crate) fn write_carried(&self) -> Result<()> {
        let _writing = self.writing.lock();
        self.write_commit(&[]).map(drop)
    }

    /// Writes the carried data and `records`, and returns whether all was written. The caller holds
    /// `writing`. Recovery would stop at what is missing, so then no commit may follow.
    fn write_commit(&self, records: &[Record]) -> Result<bool> {
        let written = self.volume.write_staged(Queue::Commit, records);
        if written != Ok(true) {
            self.record_gap();
        }
        written
    }

    /// Makes all before `position` durable. Returns false if only a checkpoint can.
    pub fn commit(&self, position: u64) -> Result<bool> {
        let writing = self.writing.lock();
        // Whoever held the lock, or a checkpoint, may have written these changes already.
        if self.written.load(SeqCst) >= position || self.is_durable(position) {
            drop(writing);
            self.await_flush();
            return Ok(self.is_durable(position));
        }
        let Some(end) = self.write_pending()? else { return Ok(false) };
        let _flushing = self.flushing.lock();
        self.written.store(end, SeqCst);
        drop(writing);
        self.volume.flush()?;
        self.durable.fetch_max(end, SeqCst);
        self.volume.statistics.commits.add(1);
        if self.is_runway_short() {
            self.space.ask_for_checkpoint();
        }
        Ok(true)
    }

    fn await_flush(&self) {
        drop(self.flushing.lock());
    }

    /// Writes the pending changes, so that one more flush makes them durable. Returns their end, or
    /// none if they cannot be written. The caller holds `writing`.
    fn write_pending(&self) -> Result<Option<u64>> {
        let mut stream = self.stream.lock();
        if stream.barrier.counts_on_data && !self.is_durable(stream.carried_end) {
            drop(stream);
            self.await_flush();
            stream = self.stream.lock();
        }
        self.volume.check_running()?;
        let flushed = self.durable.load(SeqCst);
        if flushed < stream.gap_end || self.volume.staging.stranded().is_some() {
            return Ok(None);
        }
        let Some(records) = stream.make_records(flushed)? else { return Ok(None) };
        let (end, has_barrier) = (stream.end(), stream.needs_barrier());
        let bytes = stream.pending.len() as u64;
        self.volume.trace(Trace::Commit { bytes, records: records.len() as u64, has_barrier });
        if stream.barrier.has_carried_data {
            stream.carried_end = end;
        }
        (stream.start, stream.barrier) = (end, Barrier::default());
        stream.pending.clear();
        drop(stream);

        let write = |records| match self.write_commit(records) {
            Err(Error::NoMemory) => Ok(false),
            written => written,
        };
        let (first, last) = records.split_at(records.len() - usize::from(has_barrier));
        let mut is_written = write(first)?;
        if is_written && has_barrier {
            self.volume.flush()?;
            is_written = write(last)?;
        }
        Ok(is_written.then_some(end))
    }
}
