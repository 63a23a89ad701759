//! Quotas and reservations. The usage is in the counters that every transaction updates; data that
//! is not written yet is counted by what it will add.

use super::overdraft::Share;
use super::{Cost, Fileset, Reservation, State};
use crate::core::format::{FilesetRecord, FilesetTotals, VnodeId, BLOCK_BYTES};
use crate::core::space::{Loader, Space};
use crate::core::vnode::{Occupant, View};
use crate::core::{Error, Result};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Inline data that is overwritten is counted as a whole block until it is stored, in case the
/// file grows. Such overwrites may take the count this far past a limit.
const INLINE_GRACE_BYTES: u64 = 64 * BLOCK_BYTES;

/// The two usages that a fileset can have a limit on.
#[derive(Clone, Copy)]
enum Measure {
    Visible,
    Allocated,
}

/// The blocks that are promised to a fileset's writers.
#[derive(Default)]
pub(super) struct Reserved {
    /// Those of [`Cost::Add`].
    visible: AtomicU64,
    /// Those, and the ones of [`Cost::Copy`]. The log has set as many aside.
    allocated: AtomicU64,
    /// Those of [`Cost::Replace`]. It changes only while the fileset is locked.
    replacing: AtomicU64,
}

fn subtract(count: &AtomicU64, blocks: u64) {
    let _ = count.fetch_update(SeqCst, SeqCst, |old| Some(old.saturating_sub(blocks)));
}

/// Whether a usage of `bytes`, with `reserved` blocks more, is over `limit` by more than `grace`.
fn passes(limit: u64, bytes: u64, reserved: u64, grace: u64) -> bool {
    limit > 0
        && bytes.saturating_add(reserved.saturating_mul(BLOCK_BYTES)) > limit.saturating_add(grace)
}

impl Reserved {
    /// Counts `blocks` against one limit, which they may pass by `grace` bytes.
    fn count(&self, record: &FilesetRecord, of: Measure, blocks: u64, grace: u64) -> Result<()> {
        let (count, limit, usage) = match of {
            Measure::Visible => (&self.visible, record.settings.quota, record.visible()),
            Measure::Allocated => {
                (&self.allocated, record.settings.alloc_limit, record.allocated())
            }
        };
        let fits = |&all: &u64| blocks == 0 || !passes(limit, usage, all, grace);
        let grown = |old: u64| old.checked_add(blocks).filter(fits);
        count.fetch_update(SeqCst, SeqCst, grown).map(drop).map_err(|_| Error::OverQuota)
    }
}

/// The most blocks that a tree with these counters takes, when `data_bytes` are in its files.
/// Inline data and extents are not charged, so they are estimated from the vnodes and the data.
pub fn tree_blocks_max(totals: &FilesetTotals, data_bytes: u64) -> u64 {
    let inline_bytes = data_bytes.min(totals.vnodes.saturating_mul(BLOCK_BYTES));
    (inline_bytes + totals.charged_bytes + data_bytes / 64).div_ceil(BLOCK_BYTES)
}

impl Fileset {
    /// Admits a change of metadata that takes the counters to `after`. Over a limit, all that does
    /// not add to its usage goes on working.
    pub(super) fn admit_change(&self, record: &FilesetRecord, after: &FilesetTotals) -> Result<()> {
        let [visible, allocated] = self.reserved();
        let refuses =
            |limit, before, after, reserved| after > before && passes(limit, after, reserved, 0);
        let own = after.allocated(record.origin.as_ref());
        if refuses(record.settings.quota, record.visible(), after.visible(), visible)
            || refuses(record.settings.alloc_limit, record.allocated(), own, allocated)
        {
            return Err(Error::OverQuota);
        }
        Ok(())
    }

    /// Reserves `blocks` blocks that replace nothing, or none if the aggregate has no room.
    pub fn reserve_new(&self, space: &Space, blocks: u64) -> Result<Option<Reservation>> {
        self.reserve_over(space, &self.state.read(), Occupant::Hole, blocks)
    }

    /// Reserves a start of `blocks` of a file, as far as they cost the same, for a write that ends
    /// at the offset `end`. The caller keeps the fileset from being cloned meanwhile.
    pub fn reserve_start(
        &self,
        space: &Loader<'_>,
        vnode: VnodeId,
        blocks: Range<u64>,
        end: u64,
    ) -> Result<Option<Reservation>> {
        let state = self.state.read();
        self.check_writable(&state)?;
        let view = View { tree: &state.tree, source: space };
        let (occupant, count) = view
            .occupant(space, state.record.floor(), vnode, blocks, end)
            .inspect_err(|&error| self.notice(space, &state, error))?;
        self.reserve_over(space, &state, occupant, count)
    }

    /// Reserves `blocks` blocks that replace ones which are reserved, and not attached yet.
    pub fn reserve_again(&self, blocks: u64) -> Result<Reservation> {
        let state = self.state.read();
        self.check_writable(&state).map(|()| self.count_replacing(&state, blocks))
    }

    fn count_replacing(&self, state: &State, blocks: u64) -> Reservation {
        self.reserved.replacing.fetch_add(blocks, SeqCst);
        Reservation::uniform(Cost::Replace, blocks, state.clones)
    }

    fn reserve_over(
        &self,
        space: &Space,
        state: &State,
        occupant: Occupant,
        blocks: u64,
    ) -> Result<Option<Reservation>> {
        self.check_writable(state)?;
        // With each cost, how far it may pass the quota and the allocation limit.
        let (cost, grace) = match occupant {
            // The extents that overwrites split come out of the reserve.
            Occupant::Own if space.reserve_left() == 0 => return Ok(None),
            Occupant::Own | Occupant::OwnUnwritten => {
                return Ok(Some(self.count_replacing(state, blocks)))
            }
            Occupant::Reflinked => (Cost::Copy, [0, u64::MAX]),
            Occupant::Cloned => (Cost::Copy, [0, 0]),
            Occupant::OwnTail => (Cost::Add, [INLINE_GRACE_BYTES; 2]),
            Occupant::ClonedTail => (Cost::Add, [INLINE_GRACE_BYTES, 0]),
            Occupant::Hole => (Cost::Add, [0, 0]),
        };
        let (reserved, added) = (&self.reserved, if cost == Cost::Add { blocks } else { 0 });
        reserved.count(&state.record, Measure::Visible, added, grace[0])?;
        reserved
            .count(&state.record, Measure::Allocated, blocks, grace[1])
            .inspect_err(|_| subtract(&reserved.visible, added))?;
        if !space.try_reserve(blocks) {
            let held = reserved.allocated.load(SeqCst);
            if occupant != Occupant::OwnTail || !state.drawn.allows(space, Share::Small, held) {
                subtract(&reserved.visible, added);
                subtract(&reserved.allocated, blocks);
                return Ok(None);
            }
            space.overdraw(blocks);
        }
        Ok(Some(Reservation::uniform(cost, blocks, state.clones)))
    }

    /// Ends a reservation.
    pub fn release(&self, space: &Space, mut reservation: Reservation) {
        if reservation.blocks_at(Cost::Replace) > 0 {
            let state = self.state.read();
            reservation.follow_clones(state.clones);
            subtract(&self.reserved.replacing, reservation.blocks_at(Cost::Replace));
        }
        let [copied, added] = [Cost::Copy, Cost::Add].map(|cost| reservation.blocks_at(cost));
        if copied + added > 0 {
            subtract(&self.reserved.visible, added);
            subtract(&self.reserved.allocated, copied + added);
            space.release(copied + added);
        }
    }

    /// Sets space aside for the overwrites that are outstanding, since the clone that is being made
    /// will keep their old blocks. No change is under way.
    pub fn prepare_for_clone(&self, space: &Space) -> Result<()> {
        let state = &mut *self.state.write();
        let (blocks, totals) = (self.reserved.replacing.load(SeqCst), &state.record.totals);
        if blocks == 0 {
            return Ok(());
        }
        let copies = space.leaf_copies(blocks, tree_blocks_max(totals, totals.stored_bytes));
        if space.try_reserve(blocks + copies) {
            space.release(copies);
        } else if state.drawn.allows(space, Share::Medium, blocks)
            && blocks + copies < space.reserve_left()
        {
            space.overdraw(blocks);
            state.drawn.add(space, (blocks * BLOCK_BYTES) as i64);
        } else {
            return Err(Error::NoSpace);
        }
        self.reserved.replacing.store(0, SeqCst);
        self.reserved.allocated.fetch_add(blocks, SeqCst);
        state.clones += 1;
        Ok(())
    }

    /// The reserved blocks that will add to the visible usage, and to the allocated usage.
    pub fn reserved(&self) -> [u64; 2] {
        [&self.reserved.visible, &self.reserved.allocated].map(|count| count.load(SeqCst))
    }
}
