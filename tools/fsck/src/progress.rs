//! Telling the caller how far the work has come.

use crate::Options;
use std::fmt;

/// A part of the work. They come in this order, and some are skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Replaying the journal in memory.
    Recovery,
    /// Reading the map and the registry.
    Catalog,
    /// Looking for leaves whose parents are lost. It counts spans.
    Salvage,
    /// Reading the filesets. It counts leaves.
    Filesets,
    /// Making the repairs in memory, and checking the result.
    Rehearsal,
    /// Writing the repairs. It counts requests.
    Writing,
}

/// How far the work has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// What is being done.
    pub stage: Stage,
    /// How much of it is done.
    pub done: u64,
    /// How much of it there is. Never 0.
    pub total: u64,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Stage::Recovery => "replaying the journal",
            Stage::Catalog => "checking the map and the registry",
            Stage::Salvage => "salvaging tree nodes",
            Stage::Filesets => "checking filesets",
            Stage::Rehearsal => "trying the repairs in memory",
            Stage::Writing => "writing the repairs",
        })
    }
}

impl Options<'_> {
    pub(crate) fn tell(&self, stage: Stage, done: usize, total: usize) {
        if let Some(progress) = self.progress {
            progress(Progress { stage, done: done as u64, total: total.max(1) as u64 });
        }
    }
}
