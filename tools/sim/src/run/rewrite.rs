//! Writing over what nothing else holds, which needs no free space and no quota.

use super::Run;
use sagafs_core::format::{VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::{OpenFileset, Storage};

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
        let (open, bytes) = (self.open(), first * BLOCK_BYTES..(first + blocks) * BLOCK_BYTES);
        let mut before = open.capacity();
        let reserve = |open: &OpenFileset| {
            // On a device that was full, the first reservation writes spares, which changes the map.
            open.end_reservation(open.reserve_range(vnode, bytes.clone())?);
            before = open.capacity();
            open.reserve_range(vnode, bytes)
        };
        let Some(granted) = self.attempt(3, reserve) else { return };
        let reservation =
            granted.unwrap_or_else(|error| panic!("{region:?} is refused: {error:?}"));
        self.tally.rewrites_when_full += u64::from(before.1 < blocks);
        let is_alone = self.mount.job.is_none();
        assert!(
            !is_alone || open.capacity() == before,
            "an overwrite of {region:?} is counted twice: {before:?}, then {:?}",
            open.capacity()
        );
        while blocks > 0 {
            let Some(mut write) = self.place_reserved(blocks) else { break };
            let placed = write.placement.blocks();
            write.data = vec![self.rng.u8(1..); placed as usize * BLOCK_SIZE];
            self.complete(write, (vnode, first, (first + placed) * BLOCK_BYTES));
            (first, blocks) = (first + placed, blocks - placed);
        }
        open.end_reservation(reservation);
    }
}
