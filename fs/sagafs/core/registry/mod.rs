// SPDX-License-Identifier: GPL-2.0

//! The registry: filesets by name, their descent from each other, and freeing the deleted ones.

mod administer;
mod lineage;
mod listing;
mod reaper;

pub use administer::{Operation, OPERATIONS_MAX};

use crate::core::checkpoint::Checkpoints;
use crate::core::fileset::table::Table;
use crate::core::format::Role;
use crate::core::journal::Journal;
use crate::core::space::Space;
use crate::core::sys::{Mutex, Shared};
use crate::core::{Error, Result};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Shared by all aggregates, so that a host can read it without keeping an aggregate open.
static NAMING_EPOCH: AtomicU64 = AtomicU64::new(0);

/// The filesets of one aggregate.
pub struct Registry {
    space: Shared<Space>,
    journal: Shared<Journal>,
    checkpoints: Shared<Checkpoints>,
    pub(crate) table: Shared<Mutex<Table>>,
    /// There may be a deleted fileset to free.
    reaping: AtomicBool,
}

impl Registry {
    pub(crate) fn new(checkpoints: &Shared<Checkpoints>) -> Self {
        Self {
            space: checkpoints.space.clone(),
            journal: checkpoints.journal.clone(),
            checkpoints: checkpoints.clone(),
            table: checkpoints.table.clone(),
            reaping: AtomicBool::new(true),
        }
    }

    /// A number that grows whenever a mount point may have come to lead to other content.
    pub fn naming_epoch() -> u64 {
        NAMING_EPOCH.load(SeqCst)
    }

    /// Advances [`Self::naming_epoch`], after a change to a fileset's name or to a mount point.
    pub fn end_naming_epoch() {
        NAMING_EPOCH.fetch_add(1, SeqCst);
    }

    // A record is large, and must not be part of its caller's frame.
    #[inline(never)]
    pub(crate) fn has_replica(&self, name: &[u8]) -> Result<bool> {
        match self.fileset(name) {
            Err(Error::NoFileset) => Ok(false),
            record => Ok(record?.role == Role::Replica),
        }
    }

    pub(crate) fn reserve(&self, blocks: u64) -> Result<()> {
        self.checkpoints.check_writing()?;
        self.checkpoints.check_device_room()?;
        self.try_for_space(|| Ok(self.space.try_reserve(blocks)))
    }

    /// Tries `fits`, and again after each thing that can bring space back.
    pub(crate) fn try_for_space(&self, fits: impl Fn() -> Result<bool>) -> Result<()> {
        while !fits()? {
            // Dirty nodes count at their largest, and the catalog shrinks when it is folded.
            if !(self.reaping.load(SeqCst) && self.reap_some() == Ok(true)) {
                if self.space.dirty_bytes() > 0 {
                    self.checkpoints.checkpoint()?;
                }
                return fits()?.then_some(()).ok_or(Error::NoSpace);
            }
        }
        Ok(())
    }

    /// Runs `work`, which adds up to `blocks` blocks of metadata, if they fit.
    pub(crate) fn with_reserved<T>(
        &self,
        blocks: u64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.reserve(blocks)?;
        let result = work();
        self.space.release(blocks);
        result
    }
}
