//! The superblock's slots: finding the newest checkpoint, and switching to a new one.

use crate::overlay::{read, Overlay};
use crate::{Error, Finding, Note, Report, Result};
use sagafs_core::format::{Place, Superblock, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::format::{SEGMENT_BLOCKS, SUPERBLOCK_SLOTS};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::Error as Cause;

/// What the slots of a device hold.
pub struct Slots {
    pub newest: Superblock,
    /// The aggregate's earlier checkpoints, the newest first. What they point to may be gone.
    pub older: Vec<Superblock>,
    slot: u64,
    /// The places that hold no superblock of this aggregate, and why.
    bad: Vec<(Place, Cause)>,
    /// The places of the newest slot that hold an earlier checkpoint.
    stale: Vec<Place>,
}

/// Every place of a superblock, the first copy first.
pub fn places() -> impl Iterator<Item = Place> {
    (0..2).flat_map(|copy| (0..SUPERBLOCK_SLOTS).map(move |slot| Superblock::places(slot)[copy]))
}

fn slot_of(place: Place) -> u64 {
    place.0 % SEGMENT_BLOCKS
}

impl Slots {
    /// Chooses as a mount does, but also trusts the second copy alone.
    pub fn read(device: &dyn BlockDevice) -> Result<Self> {
        let (mut found, mut bad) = (Vec::<(Place, Superblock)>::new(), Vec::new());
        let mut block = [0; BLOCK_SIZE];
        for place in places().filter(|place| place.0 < device.size() / BLOCK_BYTES) {
            let ours = |uuid| found.first().is_none_or(|(_, first)| first.identity.uuid == uuid);
            match read(device, place, &mut block).and_then(|()| Superblock::decode(&block)) {
                Ok(superblock) if ours(superblock.identity.uuid) => found.push((place, superblock)),
                Ok(_) => bad.push((place, Cause::Corrupt("the superblock is another aggregate's"))),
                Err(cause @ (Cause::NewerVersion(_) | Cause::UnknownFeatures(_))) => {
                    return Err(Error::Unsupported(cause))
                }
                Err(cause @ Cause::NoMemory) => return Err(cause.into()),
                Err(cause) => bad.push((place, cause)),
            }
        }
        if found.is_empty() {
            return Err(match bad.iter().find(|(_, cause)| *cause != Cause::NotSagafs) {
                Some((_, cause)) => Error::Unrepairable(format!("no superblock is left ({cause})")),
                None => Error::NotAggregate(Cause::NotSagafs),
            });
        }
        found.sort_by_key(|(_, superblock)| std::cmp::Reverse(superblock.generation));
        let (place, newest) = found.remove(0);
        if newest.features.read_only != 0 {
            return Err(Error::Unsupported(Cause::UnknownFeatures(newest.features.read_only)));
        }
        let needed = newest.totals.segments * SEGMENT_BLOCKS * BLOCK_BYTES;
        if device.size() < needed {
            let cause = Cause::Truncated { needed, found: device.size() };
            return Err(Error::Unrepairable(format!("{cause}; extend it first")));
        }
        found.retain(|(_, superblock)| superblock.generation < newest.generation);
        let slot = slot_of(place);
        let stale =
            found.iter().map(|(place, _)| *place).filter(|&at| slot_of(at) == slot).collect();
        let older = found.into_iter().map(|(_, superblock)| superblock).collect();
        Ok(Self { newest, older, slot, bad, stale })
    }

    /// A crash can tear any one slot, or leave one copy of it unwritten, so neither is a fault.
    pub fn judge(&self, report: &mut Report) {
        let in_first_copy = |place: Place| place.0 < SUPERBLOCK_SLOTS;
        let first_copy_lost = self.bad.iter().filter(|(place, _)| in_first_copy(*place)).count()
            == SUPERBLOCK_SLOTS as usize;
        if first_copy_lost {
            report.findings.push(Finding::FirstSuperblockLost);
        }
        for &(place, cause) in &self.bad {
            match cause {
                _ if first_copy_lost && in_first_copy(place) => {}
                Cause::ReadFailed(_) | Cause::Corrupt(_) => {
                    report.findings.push(Finding::BadSuperblock { place, cause })
                }
                _ => report.notes.push(Note::TornSuperblock(place)),
            }
        }
        report.notes.extend(self.stale.iter().map(|&place| Note::StaleSuperblock(place)));
    }

    /// Makes the core choose the checkpoint that was chosen here.
    pub fn hide_damage(&self, overlay: &Overlay) {
        for &(place, _) in &self.bad {
            let mut block = [0; BLOCK_SIZE];
            if slot_of(place) == self.slot {
                self.newest.encode(&mut block);
            }
            overlay.pretend(place, &block);
        }
    }

    /// Makes `superblock` the newest checkpoint. The slot of the old one is overwritten only once
    /// another slot is durable.
    pub fn switch_to(&self, superblock: &Superblock, overlay: &Overlay) {
        let mut block = [0; BLOCK_SIZE];
        superblock.encode(&mut block);
        let next = (self.slot + 1) % SUPERBLOCK_SLOTS;
        let (first, rest): (Vec<_>, Vec<_>) = places().partition(|&place| slot_of(place) == next);
        for group in [first, rest] {
            overlay.barrier();
            group.into_iter().for_each(|place| overlay.write(place, &block));
        }
        overlay.barrier();
    }
}
