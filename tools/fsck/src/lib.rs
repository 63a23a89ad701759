//! Checks and repairs an aggregate that is not mounted. `Documentation/repair.rst` is the guide.
//!
//! All work happens on an `overlay` that keeps writes in memory. The core's `recovery` runs there
//! first. Then one `survey` walks the raw trees, without the core's logic, and for each fault notes
//! both a [`Finding`] and the edit that mends it. A [`check`] ends there. A [`plan`] goes on to
//! `rebuild` what changed and surveys the result, so applying it only copies writes that are known
//! to end in a clean aggregate.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod catalog;
mod counts;
mod dead_list;
mod error;
mod family;
mod fileset;
mod finding;
mod forest;
mod lineage;
mod overlay;
mod plan;
mod progress;
mod rebuild;
mod recovery;
mod references;
mod registry;
mod retired;
mod salvage;
mod space;
mod superblocks;
mod survey;
mod walk;

pub use error::Error;
pub use finding::{
    AclFault, CloneFault, Counter, Finding, Loss, MapFault, NodeFault, Note, TreeName, VnodeFault,
};
pub use plan::{apply, plan, Plan, Repair};
pub use progress::{Progress, Stage};
pub use recovery::preen;
pub use retired::retry_retired;

use sagafs_core::sys::hosted::BlockDevice;
use std::sync::Arc;

type Result<T> = std::result::Result<T, Error>;

/// How to check.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// Read all file data, and verify its checksums.
    pub read_data: bool,
    /// Is told how far the work has come, about once for each node.
    pub progress: Option<&'a dyn Fn(Progress)>,
}

/// What a check found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The faults.
    pub findings: Vec<Finding>,
    /// What is worth knowing, and is no fault.
    pub notes: Vec<Note>,
    /// What the aggregate holds.
    pub totals: Totals,
}

/// What an aggregate holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Its filesets.
    pub filesets: u64,
    /// The files of all types in them.
    pub vnodes: u64,
    /// The blocks of their data and trees.
    pub live_blocks: u64,
    /// The size of the aggregate.
    pub blocks: u64,
}

impl Report {
    /// Whether there is no fault.
    pub fn is_clean(&self) -> bool {
        self.findings.is_empty()
    }
}

/// Checks every structure on `device`, as a mount would leave it. Never writes.
pub fn check(device: &Arc<dyn BlockDevice>, options: &Options<'_>) -> Result<Report> {
    Ok(survey::Survey::take(device, options)?.report)
}
