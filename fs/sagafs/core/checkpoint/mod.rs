//! Checkpoints, and all else that must not run beside one: admitting changes, cleaning, and looking
//! after the device.

mod cut;
mod room;
mod schedule;
mod upkeep;
mod waits;

pub(crate) use waits::{retry_during_writes, ReadWait};

use crate::core::fileset::table::Table;
use crate::core::format::Superblock;
use crate::core::journal::Journal;
use crate::core::space::{Space, Upkeep};
use crate::core::sys::{self, Fault, Gate, Mutex, Rank, Shared};
use crate::core::volume::{Newest, Volume};
use crate::core::{Error, Result};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Each failed write costs an attempt, in which its segment is given up. A device that fails this
/// often is failing as a whole.
const ATTEMPTS: usize = 6;
/// Far more generations than lie between two checkpoints.
const GENERATIONS_SKIPPED: u64 = 1 << 16;

/// Makes the changes to one aggregate durable.
pub struct Checkpoints {
    volume: Shared<Volume>,
    pub(crate) space: Shared<Space>,
    pub(crate) journal: Shared<Journal>,
    pub(crate) table: Shared<Mutex<Table>>,
    /// See [`Rank::Cleaning`].
    cleaning: Mutex<()>,
    pub(crate) upkeep: Mutex<Upkeep>,
    /// See [`Rank::Gate`].
    pub(crate) gate: Gate,
    /// Changes are accepted. Set and cleared under `upkeep`.
    writing: AtomicBool,
    /// Writers wait for a checkpoint when dirty nodes take this much memory.
    dirty_limit: u64,
    schedule: schedule::Schedule,
}

impl Checkpoints {
    /// Goes on from `newest`, on a machine with `memory` bytes.
    #[inline(never)]
    pub(crate) fn new(space: &Shared<Space>, newest: &Newest, memory: u64) -> Result<Shared<Self>> {
        let table = Table::new(newest.superblock.registry);
        Shared::new(Self {
            volume: space.volume.clone(),
            space: space.clone(),
            journal: Journal::new(space, &newest.superblock)?,
            table: Shared::new(Mutex::new(Rank::Registry, table)?)?,
            cleaning: Mutex::new(Rank::Cleaning, ())?,
            upkeep: Mutex::new(Rank::Upkeep, Upkeep::new(newest))?,
            gate: Gate::new()?,
            writing: AtomicBool::new(false),
            dirty_limit: (memory / 16).clamp(256 << 10, 192 << 20),
            schedule: schedule::Schedule::new(newest.superblock.statistics.lost_writes),
        })
    }

    pub(crate) fn start_writing(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.volume.check_running()?;
        if self.writing.load(SeqCst) {
            return Ok(());
        }
        if upkeep.next_is_unread {
            // What such a checkpoint points to is about to be overwritten. If it cannot be erased,
            // it must at least be older than every checkpoint from now on.
            self.volume.erase_slot(Superblock::next_slot(upkeep.slot))?;
            self.space.end_generations(&mut upkeep, GENERATIONS_SKIPPED);
            upkeep.next_is_unread = false;
        }
        // What was read may be only in the device's cache, left by a writer that died. It must be
        // durable before the space that it frees is reused.
        self.volume.flush()?;
        self.journal.begin_epoch(sys::random());
        self.space.begin_epoch()?;
        self.take_checkpoint(&mut upkeep, false)?;
        self.volume.keep_mark()?;
        self.writing.store(true, SeqCst);
        Ok(())
    }

    pub(crate) fn stop_writing(&self) -> Result<()> {
        let _no_cleaning = self.cleaning.lock();
        let mut upkeep = self.upkeep.lock();
        if !self.writing.swap(false, SeqCst) {
            return Ok(());
        }
        drop(self.gate.write());
        self.journal.begin_epoch(sys::random());
        let ended = self.space.end_epoch();
        ended
            .and_then(|()| self.take_checkpoint(&mut upkeep, true))
            .inspect_err(|_| self.writing.store(true, SeqCst))
    }

    pub(crate) fn check_writing(&self) -> Result<()> {
        self.volume.check_running()?;
        self.writing.load(SeqCst).then_some(()).ok_or(Error::ReadOnly)
    }

    /// Makes every change so far durable. Concurrent callers share one record and one flush.
    pub fn commit(&self) -> Result<()> {
        let position = self.journal.position();
        if self.journal.is_durable(position) || self.journal.commit(position)? {
            return Ok(());
        }
        let mut upkeep = self.upkeep.lock();
        if self.journal.is_durable(position) {
            return Ok(());
        }
        self.check_writing()?;
        self.take_checkpoint(&mut upkeep, false)?;
        drop(upkeep);
        self.journal.ask_for_runway();
        Ok(())
    }

    /// Writes every dirty node, so that recovery has nothing to replay.
    pub fn checkpoint(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        self.take_checkpoint(&mut upkeep, false)
    }

    /// The `last` checkpoint of a mount lays no runway.
    pub(crate) fn take_checkpoint(&self, upkeep: &mut Upkeep, last: bool) -> Result<()> {
        let (mut attempt, mut failure) = (1, None);
        let mut reads = ReadWait::new(&self.space);
        loop {
            match (self.try_checkpoint(upkeep, last), failure) {
                (Err(error @ Error::WriteFailed(_)), _) if attempt < ATTEMPTS => {
                    (attempt, failure) = (attempt + 1, Some(error));
                }
                (Err(Error::NoSpace), _) if reads.waits(&self.space) => {}
                // Nothing will come after it, and a failing disk must not stay mounted for writing.
                (
                    Err(error @ (Error::Unwritable | Error::DeviceFull | Error::WriteFailed(_))),
                    _,
                ) if last => {
                    return Err(self.volume.halt(error));
                }
                // The failed writes have used up the clean segments, and only a checkpoint frees any.
                (Err(Error::NoSpace), Some(error)) => return Err(self.volume.halt(error)),
                (Err(error), _) => return Err(self.upkeep_failed(error)),
                (Ok(()), _) => {
                    self.schedule.checkpointed();
                    return Ok(());
                }
            }
        }
    }

    /// Halts the aggregate, unless `error` may pass.
    pub(crate) fn upkeep_failed(&self, error: Error) -> Error {
        match error {
            Error::NoMemory | Error::NoSpace | Error::ReadFailed(_) => error,
            Error::Unwritable | Error::DeviceFull => error,
            Error::WriteFailed(failed) if failed.fault != Fault::Media => error,
            _ => self.volume.halt(error),
        }
    }
}
