//! How much space there is, and how much of it is clean.
//!
//! These are two questions. A *reservation* asks whether the live blocks would still fit in the
//! capacity; garbage counts as free, and a refusal is ENOSPC. The capacity leaves a margin of the
//! disk unused, so there is always garbage for the cleaner to turn into clean segments. A writer
//! that finds too few of those waits for the cleaner, and does not fail. That cannot deadlock,
//! because neither the cleaner nor a checkpoint ever waits for a writer.

use super::catalog::NODES_PER_SEGMENT;
use super::heads::HEADS;
use super::ledger::Entry;
use super::map::Map;
use super::Space;
use crate::core::format::{Superblock, COUNTER_MAX, NODE_BLOCKS, NODE_SIZE, RUNWAY_MAX};
use crate::core::format::{BLOCK_BYTES, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use crate::core::gauge::Gauge;
use crate::core::{sys, Error, Result};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// The catalog's ring, when the trees are small, at its longest.
const SMALLEST_RING: u64 = 8;
/// Each catalog block is stored twice, in a ring of twice the size, and needs room to be rewritten.
const CATALOG_COST: u64 = 6;
/// The extents of reserved blocks take less than a 64th of their size.
const BLOCKS_PER_METADATA_BLOCK: u64 = 64;

/// The figures that writers consult without a lock.
#[derive(Default)]
pub(super) struct Usage {
    /// Live blocks, as the map will show them once the ledger is folded.
    pub live: Gauge,
    /// The blocks of unwritten extents.
    pub unwritten: Gauge,
    /// Entries of the ledger that are not folded.
    pub events: Gauge,
    pub dirty_nodes: Gauge,
    /// Spans that have frozen nodes, and no segment yet.
    pub unopened_spans: Gauge,
    pub dirty_catalog: Gauge,
    /// The blocks of the catalog's stored nodes, counting one copy.
    pub catalog_blocks: Gauge,
    /// A catalog segment with a damaged copy in it, or 0. Any others are found again later.
    pub suspect: AtomicU64,
    /// At most this many blocks of nodes are shared by filesets that are being written.
    shared_nodes: Gauge,
    /// Counts the starts and ends of the background cleaner's copies, so it is odd during one.
    pub copy_steps: Gauge,
    pub clean: Gauge,
    pub quarantined: Gauge,
    pub next_span: Gauge,
    retired: Gauge,
    /// Segments that are open or in the catalog's ring, which the cleaner cannot take.
    busy: Gauge,
    cleaning_asked: AtomicBool,
    pub checkpoint_asked: AtomicBool,
}

impl Usage {
    pub fn new(superblock: &Superblock) -> Self {
        Self {
            live: Gauge::new(superblock.live_blocks),
            unwritten: Gauge::new(superblock.unwritten_blocks),
            catalog_blocks: Gauge::new(superblock.catalog_blocks),
            ..Self::default()
        }
    }
}

/// What `df` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// What users can fill with data and metadata.
    pub total_blocks: u64,
    /// What of it is neither live nor reserved.
    pub free_blocks: u64,
}

impl Capacity {
    /// The most blocks that one reservation can get, since their extents take space too.
    pub fn reservable_blocks(&self) -> u64 {
        self.free_blocks - (self.free_blocks + 1) / (BLOCKS_PER_METADATA_BLOCK + 1)
    }
}

/// What `blocks` blocks of data take at most.
fn with_extents(blocks: u64) -> u64 {
    blocks.saturating_add(blocks / BLOCKS_PER_METADATA_BLOCK)
}

impl Space {
    /// Copies the map's counts to where they can be read without its lock.
    pub(super) fn publish(&self, map: &Map) {
        self.spares.set(map.counts.spares);
        self.usage.clean.set(map.counts.clean());
        self.usage.quarantined.set(map.counts.quarantined);
        self.usage.next_span.set(map.counts.totals.next_span.0);
        self.usage.retired.set(map.counts.totals.retired);
        self.usage.busy.set(map.counts.totals.catalog + map.open.len() as u64);
    }

    /// How many segments are set aside for commit records.
    pub(crate) fn runway_length(&self) -> u64 {
        (self.volume.segments.get() / 256).clamp(2, RUNWAY_MAX as u64)
    }

    /// The clean segments that writers leave for the cleaner to copy into.
    fn cleaning_floor(&self) -> u64 {
        (self.volume.segments.get() / 256).clamp(4, 64)
    }

    /// With 3/64 of the disk garbage, some segment always has a dozen blocks to gain.
    fn margin(&self) -> u64 {
        self.volume.segments.get() * 3 / 64 + 2
    }

    /// How many streams can be written at once. Their heads are borrowed from the margin.
    pub(super) fn stream_heads(&self) -> usize {
        (self.margin() / 4).clamp(4, 64) as usize
    }

    /// Past this many, a failing segment is reused. A disk that fails for a while, as behind a
    /// loose cable, must not cost the margin.
    pub(super) fn retired_max(&self) -> u64 {
        self.margin() / 4
    }

    fn total_blocks(&self) -> u64 {
        let fixed = SUPERBLOCK_SEGMENTS.len() as u64 + HEADS + SMALLEST_RING;
        let held = fixed + self.runway_length() + self.cleaning_floor() + self.margin();
        self.volume.segments.get().saturating_sub(held + self.usage.retired.get()) * SEGMENT_BLOCKS
    }

    /// The blocks that one copy of the catalog can take after the next checkpoint.
    pub(super) fn catalog_size(&self) -> u64 {
        self.usage.catalog_blocks.get() + self.usage.dirty_catalog.get() * NODE_BLOCKS
    }

    fn used_blocks(&self) -> u64 {
        let nodes = self.usage.dirty_nodes.get() * NODE_BLOCKS + self.catalog_size() * CATALOG_COST;
        let unwritten = self.usage.unwritten.get().min(COUNTER_MAX);
        self.usage.live.get() + nodes + unwritten + unwritten / BLOCKS_PER_METADATA_BLOCK
    }

    /// Under a clone, each of `blocks` can cost the copy of a leaf that is not freed, up to all the
    /// `shared_nodes`. An eighth of the margin covers the first few, so that the disk can be filled.
    pub fn leaf_copies(&self, blocks: u64, shared_nodes: u64) -> u64 {
        let copies = blocks.saturating_mul(NODE_BLOCKS).min(shared_nodes);
        copies.saturating_sub(self.margin() * SEGMENT_BLOCKS / 8)
    }

    fn free_blocks(&self, reserved: u64) -> Option<u64> {
        let promised = with_extents(reserved);
        let copies = self.leaf_copies(reserved, self.usage.shared_nodes.get());
        self.total_blocks()
            .checked_sub(self.used_blocks())?
            .checked_sub(promised)?
            .checked_sub(copies)
    }

    /// The blocks beyond the capacity that changes which reserve nothing may take: half the margin.
    fn reserve_blocks(&self) -> u64 {
        self.margin() * SEGMENT_BLOCKS / 2
    }

    /// By how many blocks what is used and promised is beyond the capacity.
    pub fn overdraft(&self) -> u64 {
        let (used, total) = (self.used_blocks(), self.total_blocks());
        let excess = |reserved| used.saturating_add(with_extents(reserved)).saturating_sub(total);
        match excess(self.reserved.at_most()) {
            0 => 0,
            _ => excess(self.reserved.sum()).min(COUNTER_MAX / BLOCK_BYTES),
        }
    }

    /// The blocks of the reserve that the overdraft leaves.
    pub fn reserve_left(&self) -> u64 {
        self.reserve_blocks().saturating_sub(self.overdraft())
    }

    /// How many segments the writes in flight of one writer may keep from the cleaner.
    pub fn segments_in_flight_max(&self) -> usize {
        (self.margin() / 4).clamp(2, 64) as usize
    }

    /// Says how many blocks of nodes the filesets that are being written may share with clones.
    pub fn set_shared_nodes(&self, blocks: u64) {
        self.usage.shared_nodes.set(blocks.min(COUNTER_MAX));
    }

    /// Adds to [`Self::set_shared_nodes`].
    pub fn add_shared_nodes(&self, blocks: u64) {
        self.set_shared_nodes(self.usage.shared_nodes.get().saturating_add(blocks));
    }

    /// The capacity, and what is left of it.
    pub fn capacity(&self) -> Capacity {
        let free_blocks = self.free_blocks(self.reserved.sum()).unwrap_or(0);
        Capacity { total_blocks: self.total_blocks(), free_blocks }
    }

    /// The blocks that unwritten extents hold.
    pub fn unwritten_blocks(&self) -> u64 {
        self.usage.unwritten.get()
    }

    /// Promises `blocks` blocks, if they fit.
    pub fn try_reserve(&self, blocks: u64) -> bool {
        let is_granted = self.reserved.try_add(blocks, |all| self.free_blocks(all).is_some());
        self.volume.trace(sys::Trace::Reserve { blocks, is_granted });
        is_granted
    }

    /// Promises `blocks` blocks out of the reserve.
    pub fn overdraw(&self, blocks: u64) {
        self.reserved.change(blocks as i64);
    }

    /// Ends a promise.
    pub fn release(&self, blocks: u64) {
        self.reserved.change(-(blocks as i64));
    }

    /// The memory that a checkpoint would free, in bytes.
    pub fn dirty_bytes(&self) -> u64 {
        (self.usage.dirty_nodes.get() + self.usage.dirty_catalog.get()) * NODE_SIZE as u64
            + self.usage.events.get() * size_of::<Entry>() as u64
    }

    /// The most segments that a checkpoint can write now: it may rewrite the whole catalog.
    pub(super) fn checkpoint_segments(&self) -> u64 {
        let catalog_nodes = self.usage.catalog_blocks.get() / 2 + self.usage.dirty_catalog.get();
        self.usage.dirty_nodes.get().div_ceil(NODES_PER_SEGMENT)
            + self.usage.unopened_spans.get()
            + 2 * (catalog_nodes / NODES_PER_SEGMENT + 1)
    }

    /// The clean segments that are left for a checkpoint. Those that fail are passed over, and
    /// would end up as the only clean ones, so there must be as many more.
    pub(super) fn checkpoint_need(&self) -> u64 {
        self.checkpoint_segments() + self.volume.troubles.count()
    }

    /// The clean segments below which writers stop.
    pub fn room_threshold(&self) -> u64 {
        self.checkpoint_need() + self.cleaning_floor()
    }

    /// Leaves the failing segments out of the threshold until the next failure, for a disk that has
    /// too little garbage to make up for them. Returns whether that lowers it.
    pub fn lower_threshold(&self) -> bool {
        self.volume.troubles.stop_counting()
    }

    /// Whether a writer must make clean space before it goes on.
    pub fn is_short_of_room(&self) -> bool {
        self.usage.clean.get() <= self.room_threshold()
    }

    /// Fails if a change that is making many nodes dirty must be undone, while they can still be
    /// written.
    pub fn check_room_to_go_on(&self) -> Result<()> {
        match self {
            _ if self.dirty_bytes() > sys::memory_bytes() / 4 => Err(Error::NoMemory),
            _ if self.overdraft() > self.reserve_blocks() / 2 => Err(Error::NoSpace),
            _ if self.is_short_of_room() => Err(Error::Congested),
            _ => Ok(()),
        }
    }

    /// Whether a small change would still leave a checkpoint all that it needs.
    pub fn has_room_to_checkpoint(&self) -> bool {
        self.usage.clean.get() > self.checkpoint_need() + 1
    }

    /// The segments above the threshold that would be clean if all garbage were collected.
    fn slack(&self) -> u64 {
        let held =
            SUPERBLOCK_SEGMENTS.len() as u64 + self.usage.busy.get() + self.usage.retired.get();
        let live = self.usage.live.get().div_ceil(SEGMENT_BLOCKS);
        self.volume.segments.get().saturating_sub(held + live + self.room_threshold())
    }

    /// Background cleaning starts below the first count of clean segments, and stops at the
    /// second. The later it runs, the more has died; the more it frees at once, the fewer
    /// checkpoints it needs.
    pub fn watermarks(&self) -> (u64, u64) {
        let (threshold, slack) = (self.room_threshold(), self.slack());
        (threshold + (slack / 12).min(256), threshold + (slack / 3).clamp(2, 1024))
    }

    /// The clean segments, and those that the next checkpoint makes clean.
    pub fn clean_segments(&self) -> (u64, u64) {
        (self.usage.clean.get(), self.usage.quarantined.get())
    }

    /// Called when a writer has taken a segment. Nothing else starts the background cleaner, so
    /// an idle aggregate stays idle.
    pub(super) fn ask_for_cleaning(&self) {
        if self.usage.clean.get() < self.watermarks().0 {
            self.start_cleaner();
        }
    }

    /// Has the host clean in the background.
    pub fn start_cleaner(&self) {
        self.usage.cleaning_asked.store(true, Relaxed);
        self.cleaner_work.notify();
    }

    /// Whether background cleaning was asked for since the last call.
    pub fn take_cleaning_request(&self) -> bool {
        self.usage.cleaning_asked.swap(false, Relaxed)
    }
}
