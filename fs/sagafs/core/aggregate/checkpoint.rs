//! Making changes durable: by a commit record where that is possible, else by a checkpoint.

use super::held::ReadWait;
use super::Aggregate;
use crate::core::log::Upkeep;
use crate::core::sys::Fault;
use crate::core::{Error, Result};

/// Each failed write costs an attempt, in which its segment is given up. A device that fails this
/// often is failing as a whole.
const ATTEMPTS: usize = 6;

impl Aggregate {
    /// Makes every change so far durable. Concurrent callers share one record and one flush.
    pub fn commit(&self) -> Result<()> {
        let position = self.log.position();
        if self.log.is_durable(position) || self.log.commit(position)? {
            return Ok(());
        }
        let mut upkeep = self.upkeep.lock();
        if self.log.is_durable(position) {
            return Ok(());
        }
        self.check_writing()?;
        self.take_checkpoint(&mut upkeep, false)?;
        drop(upkeep);
        self.log.ask_for_runway();
        Ok(())
    }

    /// Writes every dirty node, so that recovery has nothing to replay.
    pub fn checkpoint(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_writing()?;
        self.take_checkpoint(&mut upkeep, false)
    }

    /// The `last` checkpoint of a mount lays no runway.
    pub(super) fn take_checkpoint(&self, upkeep: &mut Upkeep, last: bool) -> Result<()> {
        let (mut attempt, mut failure) = (1, None);
        let mut reads = ReadWait::new(&self.log);
        loop {
            match (self.try_checkpoint(upkeep, last), failure) {
                (Err(error @ Error::WriteFailed(_)), _) if attempt < ATTEMPTS => {
                    (attempt, failure) = (attempt + 1, Some(error));
                }
                (Err(Error::NoSpace), _) if reads.waits(&self.log) => {}
                // Nothing will come after it, and a failing disk must not stay mounted for writing.
                (
                    Err(error @ (Error::Unwritable | Error::DeviceFull | Error::WriteFailed(_))),
                    _,
                ) if last => {
                    return Err(self.log.disk.halt(error));
                }
                // The failed writes have used up the clean segments, and only a checkpoint frees any.
                (Err(Error::NoSpace), Some(error)) => return Err(self.log.disk.halt(error)),
                (Err(error), _) => return Err(self.upkeep_failed(error)),
                (Ok(()), _) => {
                    self.schedule.checkpointed();
                    return Ok(());
                }
            }
        }
    }

    /// Halts the aggregate, unless `error` may pass.
    pub(super) fn upkeep_failed(&self, error: Error) -> Error {
        match error {
            Error::NoMemory | Error::NoSpace | Error::ReadFailed(_) => error,
            Error::Unwritable | Error::DeviceFull => error,
            Error::WriteFailed(failed) if failed.fault != Fault::Media => error,
            _ => self.log.disk.halt(error),
        }
    }

    fn try_checkpoint(&self, upkeep: &mut Upkeep, last: bool) -> Result<()> {
        self.log.prepare_cut(upkeep)?;
        let cut = {
            let _gate = self.gate.write();
            let mut registry = self.registry.lock();
            registry.seal_filesets(&self.log)?;
            self.log.cut(upkeep, &mut registry.tree, last)?
        };
        self.log.write_cut(upkeep, cut)
    }
}
