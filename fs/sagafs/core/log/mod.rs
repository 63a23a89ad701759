//! The log: it stores blocks under logical addresses, and knows nothing of files.
//!
//! Blocks are appended at one of several [heads](heads). The [map] says where each address is and
//! whether it is live; births and deaths gather in the [ledger] and are [folded](fold) into it in
//! sorted batches. The [cleaner] moves live blocks and changes only the map. The map and the
//! registry form the [catalog], which is stored twice at physical places. Between
//! [checkpoints](checkpoint), the [journal] makes changes durable.
//!
//! One rule keeps recovery sound: a segment that became free in generation N is reused only once
//! checkpoint N is durable. So all that the newest durable checkpoint, or any commit record after
//! it, points to is still where it was.

mod admin;
mod barrier;
mod catalog;
mod checkpoint;
mod clean;
mod cleaner;
mod disk;
mod events;
mod fold;
mod heads;
mod journal;
mod ledger;
mod lookahead;
mod map;
mod nodes;
mod outage;
mod owner;
mod pins;
mod replay;
mod report;
mod retired;
mod shares;
mod space;
mod spares;
mod staging;
mod superblocks;
mod trim;
mod troubles;

pub use admin::Copies;
pub use cleaner::Policy;
pub use disk::{Alarm, Condition};
pub use events::Event;
pub use heads::{Lifetime, Placement};
pub use nodes::NodeWriter;
pub use owner::{check_owner, first_blocks};
pub use pins::Pin;
pub use replay::Replay;
pub use report::{Report, HISTOGRAM_BUCKETS};
pub use retired::RetiredCursor;
pub use space::Space;
pub use superblocks::{read_superblock, write_all_slots, Newest};
pub use trim::Trim;

use crate::core::format::{Features, Generation, Identity, Label, Superblock};
use crate::core::sys::{Boxed, Device, Mutex, Rank, RwLock, Shared, Signal, Vec};
use crate::core::tree::Cache;
use crate::core::Result;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// The log of one aggregate.
pub struct Log {
    /// The device, with what is known of its faults.
    pub disk: disk::Disk,
    /// The stored nodes of all trees.
    pub cache: Cache,
    /// The cell of the local users, as in the identity.
    pub cell: [u8; 16],
    /// Raised when there is work for the background thread.
    pub work: Shared<Signal>,
    /// Whether freed segments are discarded.
    pub discard: AtomicBool,
    identity: Mutex<Identity>,
    features: Mutex<Features>,
    /// The version of the newest durable checkpoint.
    version: space::Gauge,
    /// How many of the clean segments are [spares].
    spares: space::Gauge,
    /// The generation that is being built: one more than that of the last checkpoint cut.
    generation: AtomicU64,
    map: RwLock<map::Map>,
    ledger: Mutex<Vec<ledger::Entry>>,
    journal: journal::Journal,
    staging: staging::Staging,
    pins: Shared<pins::Pins>,
    refusals_for_reads: AtomicU64,
    lookahead: lookahead::Lookahead,
    usage: space::Usage,
}

/// What checkpoints and the cleaner keep between runs. Holding it is the right to run them.
pub struct Upkeep {
    /// Events taken from the ledger and not yet folded, sorted.
    backlog: Vec<ledger::Entry>,
    catalog_head: catalog::CatalogHead,
    /// What a clean unmount left, until the first checkpoint has found the head from it.
    unmounted_at: Option<catalog::Roots>,
    /// The superblock slot of the newest durable checkpoint.
    slot: u64,
}

impl Log {
    /// Takes up the log at a checkpoint, caching about `cached_nodes` nodes.
    #[inline(never)]
    pub fn new(
        device: Device,
        newest: &Newest,
        cached_nodes: usize,
    ) -> Result<(Boxed<Self>, Upkeep)> {
        let superblock: &Superblock = &newest.superblock;
        let work = Shared::new(Signal::new()?)?;
        let log = Boxed::new(Self {
            disk: disk::Disk::new(device, superblock, work.clone())?,
            cache: Cache::new(cached_nodes)?,
            cell: superblock.identity.cell,
            identity: Mutex::new(Rank::Identity, superblock.identity)?,
            work,
            discard: AtomicBool::new(false),
            features: Mutex::new(Rank::Identity, superblock.features)?,
            version: space::Gauge::new(superblock.version.into()),
            spares: space::Gauge::new(0),
            generation: AtomicU64::new(superblock.generation.0 + 1),
            map: RwLock::new(Rank::Map, map::Map::new(superblock))?,
            ledger: Mutex::new(Rank::Ledger, Vec::new())?,
            journal: journal::Journal::new(superblock)?,
            staging: staging::Staging::new()?,
            pins: Shared::new(pins::Pins::new()?)?,
            refusals_for_reads: AtomicU64::new(0),
            lookahead: lookahead::Lookahead::new()?,
            usage: space::Usage::new(superblock),
        })?;
        log.publish(&log.map.read());
        let upkeep = Upkeep {
            backlog: Vec::new(),
            catalog_head: Default::default(),
            unmounted_at: superblock.clean.then_some([superblock.map, superblock.registry]),
            slot: newest.slot,
        };
        Ok((log, upkeep))
    }

    /// The generation in which what is written now is born.
    pub fn generation(&self) -> Generation {
        Generation(self.generation.load(Relaxed))
    }

    /// What names the aggregate.
    pub fn identity(&self) -> Identity {
        *self.identity.lock()
    }

    /// Sets the label that the next checkpoint stores, and returns the old one.
    pub fn relabel(&self, label: Label) -> Label {
        core::mem::replace(&mut self.identity.lock().label, label)
    }

    /// What the aggregate uses beyond its version of the format.
    pub fn features(&self) -> Features {
        *self.features.lock()
    }

    /// Sets the bits of `used`. The next checkpoint stores them, with the first use.
    pub fn use_features(&self, used: Features) {
        let mut features = self.features.lock();
        *features = features.with(used);
    }
}
