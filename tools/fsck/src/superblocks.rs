//! The superblock's slots: finding the newest checkpoint, and switching to a new one.

use crate::overlay::{read, Overlay};
use crate::{Error, Finding, Note, Report, Result};
use sagafs_core::format::{mark, SEGMENT_BLOCKS, SIGNATURE_BLOCKS, SUPERBLOCK_SLOTS};
use sagafs_core::format::{Place, Superblock, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::volume::check_owner;
use sagafs_core::Error as Cause;
use std::sync::Arc;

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
    /// No slot of the first copy holds a superblock of this aggregate.
    first_copy_lost: bool,
    /// Why the device belongs to something else, if it does.
    disowned: Option<Cause>,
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
    pub fn read(device: &Arc<dyn BlockDevice>) -> Result<Self> {
        let (mut found, mut bad) = (Vec::<(Place, Superblock)>::new(), Vec::new());
        let mut block = [0; BLOCK_SIZE];
        for place in places().filter(|place| place.0 < device.size() / BLOCK_BYTES) {
            let ours = |uuid| found.first().is_none_or(|(_, first)| first.identity.uuid == uuid);
            match read(&**device, place, &mut block).and_then(|()| Superblock::decode(&block)) {
                Ok(superblock) if ours(superblock.identity.uuid) => found.push((place, superblock)),
                Ok(_) => bad.push((place, Cause::Corrupt("the superblock is another aggregate's"))),
                // Since format 2, that is the mark and its empty twin.
                Err(Cause::NotSagafs) if slot_of(place) == 0 => {}
                Err(
                    cause @ (Cause::NewerVersion(_)
                    | Cause::UnknownFeatures(_)
                    | Cause::UnknownExtension(_)),
                ) => return Err(Error::Unsupported(cause)),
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
        let first_copy_lost = found.iter().all(|(place, _)| place.0 >= SUPERBLOCK_SLOTS);
        found.sort_by_key(|(_, superblock)| std::cmp::Reverse(superblock.generation));
        let (place, newest) = found.remove(0);
        if let unknown @ 1.. = newest.features.unknown().read_only {
            return Err(Error::Unsupported(Cause::UnknownFeatures(unknown)));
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
        let disowned = match check_owner(&Device::new(device.clone())) {
            Err(cause @ Cause::NoMemory) => return Err(cause.into()),
            owned => owned.err(),
        };
        Ok(Self { newest, older, slot, bad, stale, first_copy_lost, disowned })
    }

    /// A crash can tear any one slot, or leave one copy of it unwritten, so neither is a fault.
    pub fn judge(&self, report: &mut Report) {
        let in_first_copy = |place: Place| place.0 < SUPERBLOCK_SLOTS;
        report.findings.extend(self.disowned.map(Finding::Disowned));
        if self.first_copy_lost {
            report.findings.push(Finding::FirstSuperblockLost);
        }
        for &(place, cause) in &self.bad {
            match cause {
                _ if self.first_copy_lost && in_first_copy(place) => {}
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
        if self.disowned.is_some() {
            overlay.pretend(Place(SUPERBLOCK_SLOTS), &other_signatures());
        }
        let first = (self.disowned.is_some() || self.first_copy_lost).then_some(Place(0));
        for place in self.bad.iter().map(|&(place, _)| place).chain(first) {
            let mut block = [0; BLOCK_SIZE];
            if slot_of(place) == self.slot {
                self.newest.encode(&mut block);
            } else if place == Place(0) {
                mark::encode(&mut block);
            }
            overlay.pretend(place, &block);
        }
    }

    /// Makes `superblock` the newest checkpoint. The slot of the old one is overwritten only once
    /// another slot is durable.
    pub fn switch_to(&self, superblock: &Superblock, overlay: &Overlay) {
        let next = Superblock::next_slot(self.slot);
        let (first, rest): (Vec<_>, Vec<_>) = places().partition(|&place| slot_of(place) == next);
        for group in [first, rest] {
            overlay.barrier();
            for place in group {
                let mut block = [0; BLOCK_SIZE];
                match (place.0, slot_of(place)) {
                    (0, _) => mark::encode(&mut block),
                    (_, 0) => {}
                    _ => superblock.encode(&mut block),
                }
                overlay.write(place, &block);
            }
        }
        overlay.barrier();
    }

    /// Erases the signatures of other formats after the slots, if the device was given to one.
    pub fn take_back(&self, overlay: &Overlay) {
        if self.disowned.is_some() {
            overlay.write(Place(SUPERBLOCK_SLOTS), &other_signatures());
        }
    }
}

/// Zeros for where, after the slots, other formats have their signatures.
fn other_signatures() -> Vec<u8> {
    vec![0; (SIGNATURE_BLOCKS - SUPERBLOCK_SLOTS as usize) * BLOCK_SIZE]
}
