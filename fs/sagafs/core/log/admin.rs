//! What an administrator asks of the log: growing, trimming, and checking what is stored twice.

use super::catalog::CatalogNodes;
use super::{Log, Upkeep};
use crate::core::format::{Key, NodePointer, Place, Segment, SegmentId, SegmentState, Superblock};
use crate::core::format::{SEGMENTS_MAX, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use crate::core::sys::{Buffer, Severity};
use crate::core::tree::Tree;
use crate::core::{Error, Result};
use core::ops::Range;

/// Allocation waits while segments are trimmed, so a step takes at most this many.
const TRIM_STEP: u64 = 256;

/// How far a trim has come.
pub struct Trim {
    /// The segments that the caller asked for.
    wanted: Range<u64>,
    /// The next entry in the queue of free segments, until that is done.
    next_free: Option<(Segment, SegmentId)>,
    next_untouched: u64,
    /// How many segments were discarded so far.
    pub segments: u64,
}

impl Trim {
    /// A trim of the whole segments within the given blocks of the device.
    pub fn new(blocks: Range<u64>) -> Self {
        let wanted = blocks.start.div_ceil(SEGMENT_BLOCKS)..blocks.end / SEGMENT_BLOCKS;
        let first = (Segment { state: SegmentState::Free, live: 0, stamp: 0 }, SegmentId(0));
        Self { next_untouched: wanted.start, wanted, next_free: Some(first), segments: 0 }
    }
}

/// What reading both copies of some catalog nodes showed.
#[derive(Default)]
pub struct Copies {
    /// The blocks that were right.
    pub verified_blocks: u64,
    /// A copy that is bad.
    pub bad: Option<Place>,
    /// Its twin is bad too.
    pub lost: bool,
}

impl Log {
    /// Takes in the rest of the device. Returns the segments before and after. The caller must
    /// take a checkpoint.
    pub fn grow(&self, _upkeep: &mut Upkeep) -> (u64, u64) {
        let old = self.disk.segments.get();
        let new = (self.disk.device.blocks() / SEGMENT_BLOCKS).clamp(old, SEGMENTS_MAX);
        if new > old {
            // The last checkpoint could not replay a commit that points into the new space.
            self.record_gap();
            self.disk.segments.set(new);
            let mut map = self.map.write();
            map.counts.totals.segments = new;
            self.publish(&map);
        }
        (old, new)
    }

    /// Discards some clean segments. Returns whether the trim is finished.
    pub fn trim_some(&self, trim: &mut Trim) -> Result<bool> {
        // Nobody can take a segment while the map is held.
        let map = self.map.read();
        let totals = map.counts.totals;
        let mut stretch = 0..0;
        let mut discard = |id: Option<u64>| {
            if id != Some(stretch.end) {
                if !stretch.is_empty() {
                    let blocks = (stretch.end - stretch.start) * SEGMENT_BLOCKS;
                    self.disk.device.discard(SegmentId(stretch.start).place(0), blocks);
                }
                stretch.start = id.unwrap_or(0);
            }
            stretch.end = id.map_or(0, |id| id + 1);
            trim.segments += u64::from(id.is_some());
        };
        let ours = |id: u64| id < totals.segments && !SUPERBLOCK_SEGMENTS.contains(&SegmentId(id));

        let mut finished = false;
        if let Some(from) = trim.next_free.take() {
            let mut seen = 0;
            map.view(self).queue_from(from, &mut |id, segment| {
                if segment.stamp > map.durable.0 {
                    return Ok(false);
                }
                if seen == TRIM_STEP {
                    trim.next_free = Some((segment, id));
                    return Ok(false);
                }
                if trim.wanted.contains(&id.0) && ours(id.0) && !self.pins.holds(id) {
                    discard(Some(id.0));
                }
                seen += 1;
                Ok(true)
            })?;
        } else {
            let start = trim.next_untouched.max(totals.untouched.0);
            let end = trim.wanted.end.min(totals.segments);
            trim.next_untouched = end.min(start + TRIM_STEP);
            (start..trim.next_untouched).filter(|&id| ours(id)).for_each(|id| discard(Some(id)));
            finished = trim.next_untouched == end;
        }
        discard(None);
        Ok(finished)
    }

    /// Reads both copies of the newest superblock.
    pub fn check_superblock(&self, upkeep: &Upkeep) -> Result<Copies> {
        let mut buffer = Buffer::zeroed(1)?;
        let mut copies = Copies::default();
        for place in Superblock::places(upkeep.slot) {
            let read = self.disk.read(place, &mut buffer, 0..1);
            match read.and_then(|()| Superblock::decode(&buffer)) {
                Ok(found) if found.generation == self.map.read().durable => {
                    copies.verified_blocks += 1
                }
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                _ => copies.bad = Some(place),
            }
        }
        Ok(copies)
    }

    /// Reads both copies of the nodes on the path to `key`, in the registry or else in the map, and
    /// moves `key` to the next leaf. It is left empty after the last.
    pub fn check_catalog(&self, registry: Option<&Tree>, key: &mut Key) -> Result<Copies> {
        let map = self.map.read();
        let mut copies = Copies::default();
        let mut limit = Key::new();
        let mut check = |pointer: &NodePointer| {
            let mut first_bad = None;
            for place in pointer.places()? {
                match self.read_copy(pointer, place) {
                    Ok(_) => copies.verified_blocks += u64::from(pointer.blocks),
                    Err(Error::NoMemory) => return Err(Error::NoMemory),
                    Err(error) => {
                        copies.bad = Some(place);
                        if first_bad.replace((place, error)).is_some() {
                            copies.lost = true;
                            self.disk.say(
                                Severity::Error,
                                format_args!("{error} at block {}, and in its copy", place.0),
                            );
                            return Ok(());
                        }
                    }
                }
            }
            if let Some((place, error)) = first_bad {
                self.suspect(place, error);
            }
            Ok(())
        };
        let tree = registry.unwrap_or(&map.tree);
        match tree.inspect(&CatalogNodes(self), key, &mut limit, &mut check, |_| Ok(())) {
            Err(error) if !copies.lost => return Err(error),
            _ => *key = limit,
        }
        Ok(copies)
    }
}
