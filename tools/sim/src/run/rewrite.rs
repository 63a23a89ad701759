//! Writing over what nothing else holds, which needs no free space and no quota.

use super::Run;
use sagafs_core::format::{VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::{Error, Storage};

impl Run {
    pub(super) fn rewrite(&mut self) {
        let vnode = self.choose_stored_file();
        self.rewrite_in(vnode);
    }

    /// Whether the core rightly calls a region unshared is for [`crate::compare::sharing`] to say.
    pub(super) fn rewrite_in(&mut self, vnode: VnodeId) {
        let model = self.model();
        let Some(file) = model.vnodes.get(&vnode) else { return };
        let taken = Vec::from_iter(file.blocks.keys().chain(&file.unwritten).copied());
        let Some(mut first) = self.rng.choice(taken) else { return };
        let Ok(Some(region)) = self.open().region_from(vnode, first) else { return };
        if region.is_shared || region.storage == Storage::Inline {
            return;
        }
        let longest = if self.plan.fills { self.choose(&[1, 8, 100]) } else { 3 };
        let mut blocks = (region.blocks.end - first).min(longest);
        self.say(format_args!("rewrite {blocks} of {vnode:?} at {first}"));
        let is_full = self.open().space().1 < blocks;
        match self.attempt(3, |open| open.reserve_at(vnode, first, blocks)) {
            Some(Ok(())) => self.tally.rewrites_when_full += u64::from(is_full),
            Some(Err(Error::NoSpace))
                if region.storage != Storage::Unwritten && self.is_past_capacity() =>
            {
                return self.tally.no_space += 1;
            }
            Some(Err(Error::Congested))
                if region.storage != Storage::Unwritten
                    && is_full
                    && !self.mount.writes.is_empty() =>
            {
                return self.tally.no_space += 1;
            }
            Some(Err(error)) => panic!("reserving for {region:?} gives {error:?}"),
            None => return,
        }
        while blocks > 0 {
            let Some(mut write) = self.place_reserved(blocks) else { return };
            let placed = write.placement.blocks();
            write.reserved = placed;
            write.data = vec![self.rng.u8(1..); placed as usize * BLOCK_SIZE];
            self.complete(write, (vnode, first, (first + placed) * BLOCK_BYTES));
            (first, blocks) = (first + placed, blocks - placed);
        }
    }
}
