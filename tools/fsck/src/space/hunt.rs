//! Finding blocks that the map has lost, by what they hold.
//!
//! A node names its own address. A data block is known only by its checksum, so it is taken only
//! if all the candidates with that checksum hold the same bytes.

use super::Usage;
use crate::overlay::read_around_faults;
use sagafs_core::format::{Bitmap, NodeHeader, NodePointer, Place, SegmentId};
use sagafs_core::format::{BLOCK_SIZE, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::{crc32c, BlockDevice};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};

/// An index of the blocks that no run accounts for.
#[derive(Default)]
pub struct Hunt {
    /// The address and checksum of each node, with its place.
    nodes: BTreeSet<(u64, u32, Place)>,
    /// The checksum and place of each block, to a hash that owes nothing to the checksum.
    blocks: BTreeMap<(u32, Place), u64>,
    /// Checksums that different blocks have.
    ambiguous: BTreeSet<u32>,
}

const ANYWHERE: [Place; 2] = [Place(0), Place(u64::MAX)];
/// A block of zeros can have millions of copies.
const COPIES_COMPARED: usize = 32;

fn occupied(usage: &[Usage], place: Place) -> Bitmap {
    usage[place.segment().0 as usize].occupied
}

pub fn is_free(usage: &[Usage], place: Place) -> bool {
    occupied(usage, place).streak(place.0 % SEGMENT_BLOCKS) == 0
}

/// The copy in the fullest segment. The cleaner leaves copies in the segments that it empties, and
/// to take a few from each would leave it none to work with.
fn best(usage: &[Usage], copies: impl Iterator<Item = Place>) -> Option<Place> {
    copies.take(COPIES_COMPARED).min_by_key(|&place| Reverse(occupied(usage, place).count()))
}

impl Hunt {
    pub fn new(
        device: &dyn BlockDevice,
        wanted: impl Iterator<Item = (SegmentId, Bitmap)>,
    ) -> Self {
        let mut hunt = Self::default();
        let mut bytes = vec![0; SEGMENT_BLOCKS as usize * BLOCK_SIZE];
        for (id, candidates) in wanted {
            let unreadable = read_around_faults(device, id.place(0), &mut bytes);
            for index in candidates.positions().filter(|index| !unreadable.contains(index)) {
                hunt.add(id.place(index), &bytes[index as usize * BLOCK_SIZE..]);
            }
        }
        hunt
    }

    /// Adds the block at the start of `bytes`.
    fn add(&mut self, place: Place, bytes: &[u8]) {
        if let Ok((header, checksum)) = NodeHeader::decode(bytes) {
            self.nodes.insert((header.location, checksum, place));
        }
        let (checksum, mut hasher) = (crc32c(&bytes[..BLOCK_SIZE]), DefaultHasher::new());
        hasher.write(&bytes[..BLOCK_SIZE]);
        if self.copies(checksum).next().is_some_and(|(_, hash)| hash != hasher.finish()) {
            self.ambiguous.insert(checksum);
        }
        self.blocks.insert((checksum, place), hasher.finish());
    }

    fn copies(&self, checksum: u32) -> impl Iterator<Item = (Place, u64)> + '_ {
        let [first, last] = ANYWHERE.map(|place| (checksum, place));
        self.blocks.range(first..=last).map(|(&(_, place), &hash)| (place, hash))
    }

    /// Where a whole copy of a node is.
    pub fn node(&self, pointer: &NodePointer, usage: &[Usage]) -> Option<Place> {
        let [first, last] = ANYWHERE.map(|place| (pointer.location, pointer.checksum, place));
        let blocks = u64::from(pointer.blocks);
        let fits = |at: &Place| {
            at.holds(blocks) && (0..blocks).all(|block| is_free(usage, at.plus(block)))
        };
        best(usage, self.nodes.range(first..=last).map(|&(_, _, place)| place).filter(fits))
    }

    /// Takes a block with this checksum, if possible the one that follows `before`.
    pub fn data(&mut self, checksum: u32, before: Option<Place>, usage: &[Usage]) -> Option<Place> {
        if self.ambiguous.contains(&checksum) {
            return None;
        }
        let mut likely = before.map(|place| place.plus(1));
        loop {
            let copies = self.copies(checksum).map(|(place, _)| place);
            let place = likely.take().or_else(|| best(usage, copies))?;
            if self.blocks.remove(&(checksum, place)).is_some() && is_free(usage, place) {
                return Some(place);
            }
        }
    }
}
