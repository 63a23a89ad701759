//! An aggregate: the filesets on one device, and the calls that hosts make.
//!
//! [`Aggregate`] opens and closes the device and makes changes durable. [`OpenFileset`] has the
//! operations on files. Every call may sleep. None calls back into the host's filesystem layer or
//! waits for its I/O, so the host may make them from writeback, with its own locks held.

mod acls;
mod admin;
mod administer;
mod background;
mod building;
mod checkpoint;
mod copying;
mod data;
mod device;
mod fid;
mod handle;
mod held;
mod lineage;
mod mkfs;
mod mount_points;
mod operations;
mod ranges;
mod reaper;
mod recovery;
mod regions;
mod registry;
mod reserving;
mod room;
mod scrub;
mod transfer;
mod unreserved;

pub use administer::{Operation, OPERATIONS_MAX};
pub use data::{Mapping, StoredBlocks};
pub use fid::Fid;
pub use handle::OpenFileset;
pub use mkfs::FormatOptions;
pub use regions::{Region, Storage};
pub use scrub::{Finding, Scrub};
pub use transfer::{Claim, Cursor, Export, Parts, Snapshot};

use crate::core::format::{Identity, Label, Statistics};
use crate::core::log::{read_superblock, Log, Newest, Report, Space, Upkeep};
use crate::core::sys::{self, Boxed, Device, Mutex, Rank, RwLock, Shared};
use crate::core::{Error, Result};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// How to open an aggregate.
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    /// Discard segments as they become free.
    pub discard: bool,
    /// Go on without what cannot be recovered: trust the second copy of the superblock alone, and
    /// give up the commits from a damaged one on. For fsck.
    pub accept_journal_damage: bool,
    /// Show the last checkpoint, without the commits after it. The aggregate cannot be written.
    pub skip_recovery: bool,
    /// The memory to size caches against, in place of the host's.
    pub memory_bytes: Option<u64>,
}

/// An open aggregate.
pub struct Aggregate {
    log: Boxed<Log>,
    upkeep: Mutex<Upkeep>,
    /// See [`Rank::Gate`].
    gate: RwLock<()>,
    registry: Mutex<registry::Registry>,
    /// Changes are accepted. Set and cleared under `upkeep`.
    writing: AtomicBool,
    /// There may be a deleted fileset to free.
    reaping: AtomicBool,
    /// Writing would make the loss of flushed commits final.
    journal_damaged: AtomicBool,
    /// See [`OpenOptions::skip_recovery`].
    unrecovered: bool,
    /// Writers wait for a checkpoint when dirty nodes take this much memory.
    dirty_limit: u64,
    schedule: background::Schedule,
}

/// A node's memory, with its slots.
const NODE_MEMORY: u64 = 20 << 10;

impl Aggregate {
    /// Opens the aggregate on `device` for reading, and rolls forward in memory. It writes nothing.
    pub fn open(device: Device, options: &OpenOptions) -> Result<Shared<Self>> {
        let newest = read_superblock(&device, options.accept_journal_damage)?;
        let aggregate = Self::at(device, &newest, options)?;
        if !options.skip_recovery {
            aggregate.roll_forward(&newest, options.accept_journal_damage)?;
        }
        Ok(aggregate)
    }

    // Its large frame must be gone before recovery, which needs most of the kernel's stack.
    #[inline(never)]
    fn at(device: Device, newest: &Newest, options: &OpenOptions) -> Result<Shared<Self>> {
        let memory = options.memory_bytes.unwrap_or_else(sys::memory_bytes);
        let cached_nodes = (memory / 8 / NODE_MEMORY).min(1 << 16);
        let (log, upkeep) = Log::new(device, newest, cached_nodes as usize)?;
        log.discard.store(options.discard, SeqCst);
        Shared::new(Self {
            log,
            upkeep: Mutex::new(Rank::Maintenance, upkeep)?,
            gate: RwLock::new(Rank::Gate, ())?,
            registry: Mutex::new(
                Rank::Registry,
                registry::Registry::new(newest.superblock.registry),
            )?,
            writing: AtomicBool::new(false),
            reaping: AtomicBool::new(true),
            journal_damaged: AtomicBool::new(false),
            unrecovered: options.skip_recovery,
            dirty_limit: (memory / 16).clamp(256 << 10, 256 << 20),
            schedule: background::Schedule::new(newest.superblock.statistics.lost_writes),
        })
    }

    /// Starts to accept changes, with a checkpoint that makes the recovery final, and that migrates a
    /// disk of format 1.
    pub fn start_writing(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.log.disk.check_running()?;
        if self.writing.load(SeqCst) {
            return Ok(());
        }
        if let unknown @ 1.. = self.log.features().unknown().read_only {
            return Err(Error::ReadOnlyFeatures(unknown));
        }
        if self.is_journal_damaged() {
            return Err(Error::JournalDamaged);
        }
        if self.unrecovered {
            return Err(Error::Invalid("norecovery allows only read-only mounts"));
        }
        self.log.begin_epoch()?;
        self.take_checkpoint(&mut upkeep, false)?;
        self.log.disk.keep_mark()?;
        self.writing.store(true, SeqCst);
        Ok(())
    }

    /// Stops accepting changes, and takes a checkpoint that needs no recovery. After an error it
    /// still accepts them, if it can.
    pub fn stop_writing(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        if !self.writing.swap(false, SeqCst) {
            return Ok(());
        }
        drop(self.gate.write());
        self.log.end_epoch();
        self.take_checkpoint(&mut upkeep, true).inspect_err(|_| self.writing.store(true, SeqCst))
    }

    fn check_writing(&self) -> Result<()> {
        self.log.disk.check_running()?;
        self.writing.load(SeqCst).then_some(()).ok_or(Error::ReadOnly)
    }

    /// Says whether segments are discarded as they become free.
    pub fn set_discard(&self, on: bool) {
        self.log.discard.store(on, SeqCst);
    }

    /// The capacity, and what is left of it.
    pub fn space(&self) -> Space {
        self.log.space()
    }

    /// The blocks that unwritten extents hold.
    pub fn unwritten_blocks(&self) -> u64 {
        self.log.unwritten_blocks()
    }

    /// What names it.
    pub fn identity(&self) -> Identity {
        self.log.identity()
    }

    /// Changes the label, durably.
    pub fn set_label(&self, label: Label) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.check_thawed()?;
        let old = self.log.relabel(label);
        self.take_checkpoint(&mut upkeep, false).inspect_err(|_| {
            self.log.relabel(old);
        })
    }

    /// Stops all writing at once. What is not durable by now never will be, as after a power cut.
    pub fn shut_down(&self) {
        self.log.disk.halt(Error::Invalid("it was shut down"));
    }

    /// The counts of what has happened over its life.
    pub fn statistics(&self) -> Statistics {
        self.log.disk.snapshot()
    }

    /// The state of the log. It takes time in proportion to the segments in use.
    pub fn report(&self) -> Result<Report> {
        self.report_while(|| true)
    }

    /// Likewise, but the histogram is cut short once `goes_on` says no.
    pub fn report_while(&self, goes_on: impl Fn() -> bool) -> Result<Report> {
        self.log.report(goes_on)
    }

    /// Whether flushed commits could not be recovered, so that only reading is allowed.
    pub fn is_journal_damaged(&self) -> bool {
        self.journal_damaged.load(SeqCst)
    }

    /// See [`OpenOptions::skip_recovery`].
    pub fn is_unrecovered(&self) -> bool {
        self.unrecovered
    }

    /// How many blocks were ever written. A block is counted before any file can be read from it.
    pub fn written_blocks(&self) -> u64 {
        self.log.disk.statistics.written_blocks.get()
    }

    /// The device, for the host's own I/O of file data.
    pub fn device(&self) -> &Device {
        &self.log.disk.device
    }
}
