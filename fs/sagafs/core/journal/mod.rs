//! Making changes durable without a checkpoint.
//!
//! Changes gather in memory, as one stream of bytes. A commit writes what has gathered as records
//! in the *runway*, the segments that the last durable checkpoint names for this, and flushes once.
//! A small fsync's data is *carried*: placed in the runway too, just before the record, so that both
//! go out in one request. A commit with other data needs a [barrier]: it flushes,
//! and then ends with an empty record and a second flush. A commit with inline data has each of its
//! records twice.
//!
//! The journal is only ever a shortcut. When it cannot keep a change, for want of memory or of
//! runway, or cannot write one, the next commit is a checkpoint.

mod barrier;
mod replay;
mod stream;

pub use replay::Replay;

use crate::core::format::{Change, FilesetId, RecordHeader, SegmentId, Superblock};
use crate::core::format::{BLOCK_SIZE, COMMIT_MAX, SEGMENT_BLOCKS};
use crate::core::space::{Head, Placement, Space};
use crate::core::sys::{Buffer, Mutex, Rank, Shared, Vec};
use crate::core::volume::{Queue, Record, Volume};
use crate::core::{Error, Result};
use barrier::Barrier;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use stream::Stream;

/// The changes since the last checkpoint.
pub struct Journal {
    volume: Shared<Volume>,
    pub(crate) space: Shared<Space>,
    /// Held from making a commit's records until they are flushed, and for every other flush.
    pub(crate) flushing: Mutex<()>,
    stream: Mutex<Stream>,
    /// The position after the last change.
    end: AtomicU64,
    /// All before this position survives a crash.
    durable: AtomicU64,
}

impl Journal {
    pub(crate) fn new(space: &Shared<Space>, superblock: &Superblock) -> Result<Shared<Self>> {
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
        Shared::new(Self {
            volume: space.volume.clone(),
            space: space.clone(),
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
    pub(crate) fn extend_runway(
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

    /// Appends a change that was applied. The caller still holds its fileset's lock.
    pub fn record(&self, fileset: FilesetId, change: &Change<'_>) {
        let most = (self.space.runway_length() * SEGMENT_BLOCKS) as usize * BLOCK_SIZE / 2;
        let mut stream = self.stream.lock();
        if !stream.overflowed {
            change.encode(fileset, &mut *stream);
            stream.barrier.note(change);
        }
        if stream.overflowed || stream.pending.len() > most.min(COMMIT_MAX) {
            stream.skip();
        }
        self.end.store(stream.end(), SeqCst);
    }

    /// Stands for a change that has no encoding. Nothing after it is durable until it is.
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

    /// Called when a commit had to be a checkpoint. If that could not lay the whole runway, the
    /// next would be one too.
    pub fn ask_for_runway(&self) {
        if self.runway_wanted() > 0 {
            self.space.start_cleaner();
        }
    }

    /// Stages whole blocks of data for the next commit, if the runway has room. Returns where, and their
    /// digest.
    pub fn carry(&self, buffer: Buffer) -> Result<Option<(Placement, u64)>> {
        let blocks = (buffer.len() / BLOCK_SIZE) as u64;
        let buffer = Shared::new(buffer)?;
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

    /// Writes the carried data and `records`, and returns whether all was written. The caller holds
    /// `flushing`. Recovery would stop at what is missing, so then no commit may follow.
    pub(crate) fn write_commit(&self, records: &[Record]) -> Result<bool> {
        let written = self.volume.write_staged(Queue::Commit, records);
        if written != Ok(true) {
            self.record_gap();
        }
        written
    }

    /// Makes all before `position` durable. Returns false if that takes a checkpoint.
    pub fn commit(&self, position: u64) -> Result<bool> {
        let _flushing = self.flushing.lock();
        // Whoever held the lock may have done it for us.
        if self.is_durable(position) {
            return Ok(true);
        }
        self.volume.check_running()?;
        let mut stream = self.stream.lock();
        let flushed = self.durable.load(SeqCst);
        if flushed < stream.gap_end || self.volume.staging.stranded().is_some() {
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
                Ok(true) => self.volume.flush()?,
                Ok(false) | Err(Error::NoMemory) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        self.durable.fetch_max(end, SeqCst);
        self.volume.statistics.commits.add(1);
        if self.is_runway_short() {
            self.space.ask_for_checkpoint();
        }
        Ok(true)
    }
}
