// SPDX-License-Identifier: GPL-2.0

//! Taking back blocks that the recovery has freed, and that a file still points to.
//!
//! If a count of references is too low, the replay of a deletion frees what other files share.

use super::{hunt, Space};
use crate::overlay::read;
use sagafs_core::format::{Address, Place, Run, BLOCK_SIZE};
use sagafs_core::sys::hosted::{crc32c, BlockDevice};

impl Space {
    /// Remembers those of the runs from `before` the recovery that are gone.
    pub fn recall(&mut self, before: Vec<Run>) {
        let keyed = before.into_iter().map(|run| (run.last(), run));
        self.freed = keyed.filter(|(last, _)| !self.runs.contains_key(last)).collect();
    }

    /// Where `address` was before the recovery, if the block is still there and nothing else's.
    pub(super) fn former_place(
        &self,
        device: &dyn BlockDevice,
        address: Address,
        checksum: u32,
    ) -> Option<Place> {
        let (_, run) = self.freed.range(address..).next()?;
        if run.span != address.span() || run.stored.streak(address.index()) == 0 {
            return None;
        }
        let (place, mut block) = (run.place_of(address.index()), [0; BLOCK_SIZE]);
        let usage = self.segments.get(place.segment().0 as usize)?;
        let is_free = !usage.catalog && hunt::is_free(&self.segments, place);
        read(device, place, &mut block).ok()?;
        (is_free && crc32c(&block) == checksum).then_some(place)
    }
}
