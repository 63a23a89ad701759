//! Calling the core, perhaps with a fault, and judging its answer.

use super::Run;
use crate::disk::{Fault, Request};
use crate::model::Refusal;
use sagafs_core::format::{Change, BLOCK_BYTES, NODE_BLOCKS};
use sagafs_core::sys::hosted::{fail_allocations, BlockDevice};
use sagafs_core::sys::Fault as Class;
use sagafs_core::{Error, OpenFileset, Result};
use std::ops::Range;

/// A refusal is truthful if no more than this is free beyond the request. It covers the nodes
/// that a change makes dirty, and the metadata that is reserved with data.
const FREE_BLOCKS_TOLERATED: u64 = 32;

/// The errors that an injected fault can cause.
pub(super) fn is_fault(error: Error) -> bool {
    use Error::{FlushFailed, Halted, NoMemory, ReadFailed, Unwritable, WriteFailed};
    matches!(error, NoMemory | ReadFailed(_) | WriteFailed(_) | Unwritable | FlushFailed | Halted)
        || error.is_device_full()
}

impl Run {
    /// Which calls of some kind are to fail: mostly one of the first few.
    pub(super) fn choose_failures(&mut self, horizon: u64) -> Range<u64> {
        let reach = self.rng.u64(1..=horizon);
        let first = self.rng.u64(..reach);
        first..first + self.choose(&[1, 1, 1, 1, 2, 3, 1000])
    }

    /// Perhaps makes the allocator or the disk fail, until [`Self::disarm`].
    pub(super) fn arm(&mut self, horizon: u64) -> bool {
        if self.rng.f32() >= self.plan.fault_odds {
            return false;
        }
        self.faulted = true;
        if self.one_in(4) {
            self.fail_a_part();
            return true;
        }
        let request = self.choose_weighted(&[
            (8, None),
            (3, Some(Request::Read)),
            (8, Some(Request::Write)),
            (2, Some(Request::Flush)),
        ]);
        let numbers = self.choose_failures(match request {
            None => 12 * horizon,
            Some(Request::Flush) => 2,
            Some(_) => horizon,
        });
        self.say(format_args!("failing {request:?} {numbers:?}"));
        match request {
            Some(request) => self.disk.inject(Fault::Passing(request, numbers)),
            None => fail_allocations(numbers),
        }
        true
    }

    /// From a few blocks to the whole disk, for any of the three reasons.
    fn fail_a_part(&mut self) {
        let blocks = self.disk.size() / BLOCK_BYTES;
        let length = self.choose(&[3, 300, blocks / 8, blocks / 2, blocks / 2, blocks]);
        let (start, class) = (
            self.rng.u64(..blocks + length),
            self.choose(&[Class::Full, Class::Away, Class::Media]),
        );
        let places = start.saturating_sub(length)..start;
        self.say(format_args!("failing {places:?}: {class:?}"));
        self.tally.partial_faults += 1;
        self.disk.inject(Fault::Part(class, places));
    }

    pub(super) fn disarm(&self) {
        fail_allocations(0..0);
        self.disk.heal();
    }

    /// Makes a call in which faults can strike among the first `horizon` requests. Returns `None`
    /// if one made it fail.
    pub(super) fn attempt<T>(
        &mut self,
        horizon: u64,
        call: impl FnOnce(&OpenFileset) -> Result<T>,
    ) -> Option<Result<T>> {
        let armed = self.arm(horizon);
        self.attempt_armed(armed, call)
    }

    /// As [`Self::attempt`], with one of the first `horizon` allocations failing.
    pub(super) fn attempt_starved<T>(
        &mut self,
        horizon: u64,
        call: impl FnOnce(&OpenFileset) -> Result<T>,
    ) -> Option<Result<T>> {
        let number = self.rng.u64(..horizon);
        self.say(format_args!("failing allocation {number}"));
        self.faulted = true;
        fail_allocations(number..number + 1);
        self.attempt_armed(true, call)
    }

    fn attempt_armed<T>(
        &mut self,
        armed: bool,
        call: impl FnOnce(&OpenFileset) -> Result<T>,
    ) -> Option<Result<T>> {
        self.tally.overlaps += u64::from(self.mount.job.as_ref().is_some_and(|job| !job.is_done()));
        let result = call(&self.mount.filesets[self.set]);
        self.disarm();
        let Err(error) = result else { return Some(result) };
        self.say(format_args!("  {error}"));
        if (armed && is_fault(error)) || (self.faulted && self.is_halted()) {
            self.tally.failures += 1;
            return None;
        }
        Some(result)
    }

    /// As [`Self::attempt`], for a call that must succeed unless there is a `refusal`, or it needs
    /// `blocks` blocks and the disk is full.
    pub(super) fn judge<T>(
        &mut self,
        refusal: Option<&Refusal>,
        blocks: Option<u64>,
        call: impl FnOnce(&OpenFileset) -> Result<T>,
    ) -> Option<T> {
        let result = self.attempt(3, call)?;
        self.judge_result(result, refusal, blocks)
    }

    pub(super) fn judge_result<T>(
        &mut self,
        result: Result<T>,
        refusal: Option<&Refusal>,
        blocks: Option<u64>,
    ) -> Option<T> {
        match (result, refusal, blocks) {
            (Ok(value), None, _) => return Some(value),
            (Ok(_), Some(refusal), _) => panic!("the core accepts what is {refusal:?}"),
            (Err(Error::NoSpace), _, Some(blocks)) => {
                let free = self.mount.aggregate.space.capacity().free_blocks;
                // Under a clone, each block may also cost the copy of a node.
                let cost = if self.plan.clones { blocks * (1 + NODE_BLOCKS) } else { blocks };
                let truthful = free <= cost + FREE_BLOCKS_TOLERATED;
                assert!(truthful, "{blocks} blocks are refused while {free} are free");
                self.tally.no_space += 1;
            }
            (Err(Error::NoSpace), _, None) if self.is_overdrawn() => self.tally.no_space += 1,
            (Err(Error::OverQuota), _, Some(blocks)) => {
                assert!(self.is_near_a_limit(blocks), "{blocks} blocks would fit in the limits");
                self.tally.over_quota += 1;
            }
            (Err(error), Some(refusal), _) if refusal.allows(error) => self.tally.refusals += 1,
            (Err(error), ..) => panic!("the core says {error:?}, the model {refusal:?}"),
        }
        None
    }

    /// Only under a clone, on a full disk, may a change that adds nothing be refused.
    pub(super) fn is_overdrawn(&self) -> bool {
        self.is_past_capacity() && self.open().record().origin.is_some()
    }

    /// Whether changes that reserve nothing have drawn on the margin.
    pub(super) fn is_past_capacity(&self) -> bool {
        let report = self.mount.aggregate.space.report().expect("the report");
        let reserved: u64 = self.mount.writes.iter().map(|write| write.reserved).sum();
        report.live_blocks + self.mount.aggregate.space.unwritten_blocks() + reserved
            > report.space.total_blocks
    }

    fn is_near_a_limit(&self, blocks: u64) -> bool {
        let record = self.open().record();
        let reserved: u64 = self.mount.writes.iter().map(|it| it.reserved_in(&record.name)).sum();
        // A link's target and the names of an attribute's chunks count too.
        let wanted = (reserved + blocks + 2) * BLOCK_BYTES;
        let passes = |usage: u64, limit: u64| limit > 0 && usage + wanted > limit;
        passes(record.visible(), record.settings.quota)
            || passes(record.allocated(), record.settings.alloc_limit)
    }

    /// Requires that the model's own sum, with `promised` bytes more, is within the quota.
    pub(super) fn assert_within_quota(&self, promised: u64) {
        let model = self.model();
        let quota = model.settings.quota;
        assert!(quota == 0 || model.visible() + promised <= quota, "the quota was passed");
    }

    /// Makes `change` in the model, and with `call` in the core. `data` is what it attaches.
    pub(super) fn change<T>(
        &mut self,
        change: Change<'_>,
        data: &[u8],
        call: impl FnOnce(&OpenFileset) -> Result<T>,
    ) -> Option<T> {
        self.say(format_args!("{change:?}"));
        let expected = self.model().after(&change, data);
        let blocks = match change {
            // An inherited ACL may be new to the fileset.
            Change::Create { .. } => {
                let made = expected.iter().filter_map(|next| next.vnodes.values().last());
                let acls = made.flat_map(|vnode| vnode.acls.iter().flatten());
                Some(acls.map(|acl| acl.len() as u64).sum::<u64>() / BLOCK_BYTES + 1)
            }
            Change::SetAcls { acls, .. } => {
                let bytes: u64 = acls.iter().flatten().map(|acl| acl.len() as u64).sum();
                (bytes > 0).then_some(bytes / BLOCK_BYTES + 1)
            }
            Change::Link { .. } | Change::Rename(_) => Some(1),
            Change::Moves { moves, .. } => Some(2 * moves.len() as u64 / BLOCK_BYTES + 1),
            Change::SetXattr { value: Some(value), .. } => {
                Some(value.len() as u64 / BLOCK_BYTES + 1)
            }
            _ => None,
        };
        let value = self.judge(expected.as_ref().err(), blocks, call)?;
        let before = self.model();
        self.advance(expected.ok()?);
        let limited = blocks.is_some() && before.settings.quota > 0;
        if limited && self.model().visible() > before.visible() {
            self.assert_within_quota(0);
        }
        Some(value)
    }
}
