// SPDX-License-Identifier: GPL-2.0

//! Whether an aggregate writes, as its read-write mounts decide together.
//!
//! It accepts changes while it has such a mount, and is frozen while all are. So a freeze of the
//! device leaves it still, and a freeze of one fileset holds up no other.

use crate::core::{Aggregate, Error, Result};

/// The read-write mounts of an aggregate. One that is frozen cannot be remounted or unmounted.
#[derive(Default)]
pub(crate) struct Writers {
    running: u64,
    frozen: u64,
}

impl Writers {
    pub(crate) fn add(&mut self, aggregate: &Aggregate) -> Result<()> {
        aggregate.start_writing()?;
        self.run(aggregate);
        Ok(())
    }

    /// After an error the mount still counts.
    pub(crate) fn remove(&mut self, aggregate: &Aggregate) -> Result<()> {
        let stopped = match (self.running, self.frozen) {
            (1, 0) => aggregate.stop_writing(),
            (1, _) => aggregate.checkpoints.freeze(),
            _ => Ok(()),
        };
        match stopped {
            Ok(()) | Err(Error::Halted) => self.forget(),
            Err(cause) => return Err(cause),
        }
        Ok(())
    }

    /// Stops counting a mount that is going away, though [`Self::remove`] failed.
    pub(crate) fn forget(&mut self) {
        self.running -= 1;
    }

    pub(crate) fn freeze(&mut self, aggregate: &Aggregate) -> Result<()> {
        if self.running == 1 {
            aggregate.checkpoints.freeze()?;
        }
        self.running -= 1;
        self.frozen += 1;
        Ok(())
    }

    pub(crate) fn thaw(&mut self, aggregate: &Aggregate) {
        self.frozen -= 1;
        self.run(aggregate);
    }

    fn run(&mut self, aggregate: &Aggregate) {
        self.running += 1;
        aggregate.checkpoints.thaw();
        // Work that was put off, such as freeing a deleted fileset, can go on.
        aggregate.checkpoints.wake();
    }
}
