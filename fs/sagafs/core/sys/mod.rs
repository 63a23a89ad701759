//! What the core needs from its host: memory, locks, the clock, CRC-32C and the device.
//!
//! There are two hosts with the same names and signatures, `linux::host` in the module and
//! `hosted` everywhere else. The comments in `hosted` are the contract for both. Every allocation
//! can fail, and none may re-enter the filesystem to reclaim memory.

#[cfg(not(MODULE))]
pub mod hosted;
mod memory;
mod per_cpu;
mod trace;

pub use memory::{Boxed, Buffer, Shared, Vec};
pub use per_cpu::{Budget, Gate, PerCpu};
pub use trace::{Request, Step, Trace};

#[cfg(MODULE)]
use crate::linux::host;
#[cfg(not(MODULE))]
use hosted as host;

pub use host::{
    cpu, cpus, crc32c, log, memory_bytes, monotonic_ms, now, random, relax, sha256, siphash,
    sleep_ms, sort_by_key, trace, Device, Mutex, Once, RwLock, Signal,
};

use crate::core::format::Place;
use crate::core::{Error, Result};

/// The lock order. A thread may take a lock only while all that it holds rank lower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// A round of cleaning in the background, which a freeze or an unmount waits for.
    Cleaning,
    /// One checkpoint, or one change to the map's live blocks, at a time.
    Upkeep,
    /// One trial of the device after a failed write at a time.
    Probe,
    /// One commit makes and writes its records at a time.
    Commit,
    /// One commit waits for its flush at a time.
    CommitFlush,
    /// One flush of the device at a time.
    Flush,
    /// The registry's tree and the list of open filesets. No change to a file takes it.
    Registry,
    /// Shared by every change, and held alone while a checkpoint is cut.
    Gate,
    /// One processor's part of the gate.
    GateReaders,
    /// One fileset's tree and counters.
    Fileset,
    /// Where the nodes of filesets go.
    NodeHead,
    /// The changes that no commit record holds yet.
    Journal,
    /// The address map, the segment table and the heads.
    Map,
    /// The nodes that a checkpoint has yet to encode.
    Frozen,
    /// Births and deaths of blocks that the map does not show yet.
    Ledger,
    /// Blocks that have a place but are not yet written.
    Staging,
    /// The segments in which I/O has failed lately.
    Troubles,
    /// The label and the features.
    Identity,
    /// One shard of the node cache, or what was read ahead for it. The shrinker takes only this.
    Cache,
}

impl Rank {
    /// How many ranks there are.
    pub const COUNT: usize = Rank::Cache as usize + 1;
}

/// How much a line in the host's log matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// Normal, but worth a record.
    Info,
    /// Something failed and the filesystem worked around it.
    Warning,
    /// Something failed and a user will notice.
    Error,
}

/// Why a device failed a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It has no space behind it, as when a thin pool is full.
    Full,
    /// It, or a part of it, cannot be reached for now, or it gives no reason.
    Away,
    /// The media is bad at that place.
    Media,
}

/// One piece of a batch of writes.
pub struct Write<'a> {
    /// Where the first block goes.
    pub place: Place,
    /// Holds the blocks.
    pub buffer: &'a Buffer,
    /// Which blocks of `buffer` to write.
    pub blocks: core::ops::Range<usize>,
    /// Set by the device if this piece, or a request that it was merged into, failed.
    pub fault: Option<Fault>,
}

impl<'a> Write<'a> {
    /// A piece that is yet to be written.
    pub fn new(place: Place, buffer: &'a Buffer, blocks: core::ops::Range<usize>) -> Self {
        Self { place, buffer, blocks, fault: None }
    }

    /// Whether the piece was written.
    pub fn result(&self) -> Result<()> {
        self.fault.map_or(Ok(()), |fault| Err(Error::write_failed(self.place, fault)))
    }
}
