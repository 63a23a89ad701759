// SPDX-License-Identifier: GPL-2.0

//! Promising space and quota to file data that is not written yet.

use super::OpenFileset;
use crate::core::fileset::Reservation;
use crate::core::format::{VnodeId, BLOCK_BYTES};
use crate::core::Result;
use core::cell::Cell;
use core::ops::Range;

impl OpenFileset {
    /// Promises space and quota for `blocks` blocks that may go anywhere, until they are released.
    pub fn reserve(&self, blocks: u64) -> Result<()> {
        self.reserve_new(blocks).map(drop)
    }

    /// Undoes [`Self::reserve`], for blocks that were attached or will not be written.
    pub fn release(&self, blocks: u64) {
        self.end_reservation(Reservation::from_parts([0, 0, blocks], 0));
    }

    /// Reserves `blocks` blocks that replace nothing. It does not search the tree.
    pub fn reserve_new(&self, blocks: u64) -> Result<Reservation> {
        self.reserve_with(|| self.fileset.reserve_new(&self.aggregate.space, blocks))
    }

    /// Reserves a start of `blocks` of a file, all at one cost, for a write that ends at the offset
    /// `end`. Blocks that nothing else holds cost nothing, so they are granted even when the quota
    /// or the aggregate is used up.
    ///
    /// While the reservation is held, those blocks must not be removed, or be a reflink's source.
    pub fn reserve_start(
        &self,
        vnode: VnodeId,
        blocks: Range<u64>,
        end: u64,
    ) -> Result<Reservation> {
        self.reserve_with(|| {
            self.aggregate.space.loading(|loader| {
                let _no_clone = self.aggregate.checkpoints.gate.read();
                self.fileset.reserve_start(loader, vnode, blocks.clone(), end)
            })
        })
    }

    /// Like [`Self::reserve_start`], for all the blocks that hold any of `bytes`, or none.
    pub fn reserve_range(&self, vnode: VnodeId, bytes: Range<u64>) -> Result<Reservation> {
        let (first, end) = (bytes.start / BLOCK_BYTES, bytes.end.div_ceil(BLOCK_BYTES));
        let mut all = Reservation::default();
        while first + all.blocks() < end {
            match self.reserve_start(vnode, first + all.blocks()..end, bytes.end) {
                Ok(more) => all.absorb(more),
                Err(error) => {
                    self.end_reservation(all);
                    return Err(error);
                }
            }
        }
        Ok(all)
    }

    /// Reserves `blocks` blocks that are reserved already, for the case that they are written back
    /// before they are changed again. None of them may be attached during the call.
    pub fn reserve_again(&self, blocks: u64) -> Result<Reservation> {
        self.aggregate.checkpoints.check_writing()?;
        self.fileset.reserve_again(blocks)
    }

    /// Ends a reservation for blocks that were attached, or will not be written.
    pub fn end_reservation(&self, reservation: Reservation) {
        self.fileset.release(&self.aggregate.space, reservation);
    }

    fn reserve_with(&self, grant: impl Fn() -> Result<Option<Reservation>>) -> Result<Reservation> {
        self.aggregate.checkpoints.check_writing()?;
        self.aggregate.checkpoints.check_device_room()?;
        let granted = Cell::new(Reservation::default());
        // What is replaced is looked up at each try, since freeing a clone makes it cheaper.
        self.aggregate
            .registry
            .try_for_space(|| Ok(grant()?.map(|it| granted.set(it)).is_some()))?;
        Ok(granted.take())
    }
}
