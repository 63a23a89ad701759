//! An aggregate: the filesets on one device. It opens and closes the device, and wires the parts.
//!
//! Every call of a part may sleep. None calls back into the host's filesystem layer, so the host may
//! make them from writeback, with its own locks held.

mod background;
mod mkfs;
mod recovery;

pub use mkfs::FormatOptions;

use crate::core::checkpoint::Checkpoints;
use crate::core::journal::Journal;
use crate::core::registry::Registry;
use crate::core::scrub::Sessions;
use crate::core::space::Space;
use crate::core::sys::{self, Device, Mutex, Rank, Shared};
use crate::core::volume::{read_superblock, Newest, Volume};
use crate::core::{require, Error, Result};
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
    /// The device, and what is wrong with it.
    pub volume: Shared<Volume>,
    /// What is in use.
    pub space: Shared<Space>,
    pub(crate) journal: Shared<Journal>,
    /// Durability, cleaning and upkeep.
    pub checkpoints: Shared<Checkpoints>,
    /// The filesets.
    pub registry: Registry,
    /// What the scrubs that are under way remember of the filesets.
    pub(crate) scrubs: Mutex<Sessions>,
    /// Recovery lost flushed commits. Writing would make that loss final.
    journal_damaged: AtomicBool,
    /// See [`OpenOptions::skip_recovery`].
    unrecovered: bool,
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

    // This large frame must be gone before recovery, which needs most of the kernel's stack.
    #[inline(never)]
    fn at(device: Device, newest: &Newest, options: &OpenOptions) -> Result<Shared<Self>> {
        let memory = options.memory_bytes.unwrap_or_else(sys::memory_bytes);
        let cached_nodes = memory / 8 / NODE_MEMORY;
        let volume = Volume::new(device, &newest.superblock)?;
        let space = Space::new(&volume, &newest.superblock, cached_nodes as usize)?;
        space.set_discard(options.discard);
        let checkpoints = Checkpoints::new(&space, newest, memory)?;
        Shared::new(Self {
            volume,
            space,
            journal: checkpoints.journal.clone(),
            registry: Registry::new(&checkpoints),
            checkpoints,
            scrubs: Mutex::new(Rank::Cache, Sessions::default())?,
            journal_damaged: AtomicBool::new(false),
            unrecovered: options.skip_recovery,
        })
    }

    /// Starts to accept changes, with a checkpoint that makes the recovery final, and that migrates a
    /// disk of format 1.
    pub fn start_writing(&self) -> Result<()> {
        if let unknown @ 1.. = self.volume.features().unknown().read_only {
            return Err(Error::ReadOnlyFeatures(unknown));
        }
        if self.is_journal_damaged() {
            return Err(Error::JournalDamaged);
        }
        require(!self.unrecovered, "norecovery allows only read-only mounts")?;
        self.checkpoints.start_writing()
    }

    /// Stops accepting changes, and takes a checkpoint that needs no recovery. After an error the
    /// aggregate still accepts changes, unless it has halted.
    pub fn stop_writing(&self) -> Result<()> {
        self.checkpoints.stop_writing()
    }

    /// Whether flushed commits could not be recovered, so that only reading is allowed.
    pub fn is_journal_damaged(&self) -> bool {
        self.journal_damaged.load(SeqCst)
    }

    /// See [`OpenOptions::skip_recovery`].
    pub fn is_unrecovered(&self) -> bool {
        self.unrecovered
    }
}
