//! The aggregate's space: it stores blocks under logical addresses, and knows nothing of files.
//!
//! Blocks are appended at one of several [heads]. The [map] says where each address is and
//! whether it is live; births and deaths gather in the [ledger] and are [folded](fold) into it in
//! sorted batches. The [cleaner] moves live blocks and changes only the map. The map and the
//! registry form the [catalog], which is stored twice at physical places.
//!
//! One rule keeps recovery sound: a segment that became free in generation N is reused only once
//! checkpoint N is durable. So all that the newest durable checkpoint, or any commit record after
//! it, points to is still where it was.

mod accounting;
mod adoption;
mod allocator;
mod catalog;
mod cleaner;
mod copies;
mod events;
mod fold;
mod frozen;
mod heads;
mod ledger;
mod loader;
mod lookahead;
mod map;
mod nodes;
mod probe;
mod report;
mod retired;
mod seal;
mod shares;
mod spares;
mod trim;

pub use accounting::Capacity;
pub use cleaner::{Access, Policy};
pub use copies::Copies;
pub use events::Event;
pub(crate) use fold::Cut;
pub(crate) use heads::Head;
pub use heads::{Lifetime, Placement};
pub use loader::Loader;
pub use report::{Report, HISTOGRAM_BUCKETS};
pub use retired::RetiredCursor;
pub(crate) use seal::Sealed;
pub use trim::Trim;

use crate::core::format::{Generation, Superblock};
use crate::core::gauge::Gauge;
use crate::core::sys::{Budget, Mutex, Rank, RwLock, Shared, Signal, Vec};
use crate::core::tree::Cache;
use crate::core::volume::{Newest, Volume};
use crate::core::Result;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// Less dirty memory than this is not worth a checkpoint to the shrinker.
const PRESSURE_MIN_BYTES: u64 = 1 << 20;

/// Which blocks of a volume are in use, and under which addresses.
pub struct Space {
    pub(crate) volume: Shared<Volume>,
    /// The stored nodes of all trees.
    pub(crate) cache: Cache,
    /// Wakes the host's thread that cleans.
    pub cleaner_work: Signal,
    /// Whether freed segments are discarded.
    discard: AtomicBool,
    /// Until a block has several references, overwrites need not look at the map.
    may_have_shares: AtomicBool,
    /// The format's version in the newest durable checkpoint.
    version: Gauge,
    /// How many of the clean segments are [spares].
    spares: Gauge,
    /// The generation that is being built: one more than that of the last checkpoint cut.
    generation: AtomicU64,
    map: RwLock<map::Map>,
    ledger: Mutex<Vec<ledger::Entry>>,
    frozen: frozen::Frozen,
    refusals_for_reads: AtomicU64,
    lookahead: lookahead::Lookahead,
    usage: accounting::Usage,
    /// The blocks that are promised to writers.
    reserved: Budget,
}

/// What checkpoints and the cleaner keep between runs. Holding it is the right to run them.
pub struct Upkeep {
    /// Events taken from the ledger and not yet folded, sorted.
    backlog: Vec<ledger::Entry>,
    catalog_head: catalog::CatalogHead,
    /// What a clean unmount left, until the first checkpoint has found the head from it.
    unmounted_at: Option<catalog::Roots>,
    /// The superblock slot of the newest durable checkpoint.
    pub(crate) slot: u64,
    /// See [`Newest::next_is_unread`].
    pub(crate) next_is_unread: bool,
}

impl Upkeep {
    pub(crate) fn new(Newest { superblock, slot, next_is_unread, .. }: &Newest) -> Self {
        Self {
            backlog: Vec::new(),
            catalog_head: Default::default(),
            unmounted_at: superblock.clean.then_some([superblock.map, superblock.registry]),
            slot: *slot,
            next_is_unread: *next_is_unread,
        }
    }
}

impl Space {
    /// Takes up the volume at a checkpoint, caching about `cached_nodes` nodes.
    #[inline(never)]
    pub(crate) fn new(
        volume: &Shared<Volume>,
        superblock: &Superblock,
        cached_nodes: usize,
    ) -> Result<Shared<Self>> {
        let space = Shared::new(Self {
            volume: volume.clone(),
            cache: Cache::new(cached_nodes)?,
            cleaner_work: Signal::new()?,
            discard: AtomicBool::new(false),
            may_have_shares: AtomicBool::new(true),
            version: Gauge::new(superblock.version.into()),
            spares: Gauge::new(0),
            generation: AtomicU64::new(superblock.generation.0 + 1),
            map: RwLock::new(Rank::Map, map::Map::new(superblock))?,
            ledger: Mutex::new(Rank::Ledger, Vec::new())?,
            frozen: frozen::Frozen::new()?,
            refusals_for_reads: AtomicU64::new(0),
            lookahead: lookahead::Lookahead::new()?,
            usage: accounting::Usage::new(superblock),
            reserved: Budget::new()?,
        })?;
        space.publish(&space.map.read());
        Ok(space)
    }

    /// The generation in which what is written now is born.
    pub fn generation(&self) -> Generation {
        Generation(self.generation.load(Relaxed))
    }

    /// Says whether segments are discarded as they become free.
    pub fn set_discard(&self, on: bool) {
        self.discard.store(on, Relaxed);
    }

    /// Makes the volume `segments` long, which is more than it was.
    pub(crate) fn grow(&self, _upkeep: &mut Upkeep, segments: u64) {
        self.volume.segments.set(segments);
        let mut map = self.map.write();
        map.counts.totals.segments = segments;
        self.publish(&map);
    }

    /// How many nodes [`Self::shrink`] could drop.
    pub fn cached_nodes(&self) -> u64 {
        self.cache.count()
    }

    /// Drops about `nodes` cached nodes, and returns how many. If the cache has too few, it asks
    /// for the dirty ones to be written, and does not wait.
    pub fn shrink(&self, nodes: u64) -> u64 {
        self.forget_lookahead();
        let dropped = self.cache.shrink(nodes);
        if self.dirty_bytes() > PRESSURE_MIN_BYTES && self.cached_nodes() < nodes {
            self.ask_for_checkpoint();
        }
        dropped
    }
}
