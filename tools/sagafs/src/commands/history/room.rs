// SPDX-License-Identifier: GPL-2.0

//! Whether the aggregate can spare the space for one more clone of a history that has outgrown its
//! fileset. Nothing is deleted for space: the old clones may be the only good copies.

use super::survey::{Survey, Unit};
use crate::backend::{Backend, Fileset};
use anyhow::Result;
use sagafs_core::format::BLOCK_BYTES;

/// This fraction of the aggregate is left for the filesets that have no quota.
const FLOOR_DIVISOR: u64 = 10;
/// If the quotas add up to more than the aggregate, this fraction is the most that is left for them.
const OVERCOMMITTED_DIVISOR: u64 = 4;
/// For how many ticks a history must be able to go on growing as it does. It stops one that grows
/// fast before those that grow slowly.
const TICKS_AHEAD: u64 = 2;

/// A fileset that is not cloned, since its history is too large.
pub struct Pause {
    pub name: Vec<u8>,
    pub history: u64,
    /// Its quota, or without one what it has now.
    pub allowance: u64,
    pub has_quota: bool,
}

/// The space of an aggregate, in bytes.
pub struct Room {
    total: u64,
    free: u64,
    /// What all filesets may still take within their limits, once those that are due are cloned.
    promised: u128,
    is_overcommitted: bool,
}

/// What a fileset may take beyond its newest clone, or 0 if it has no limit.
fn limit(fileset: &Fileset) -> u64 {
    let limits = [fileset.settings.quota, fileset.settings.alloc_limit];
    limits.into_iter().filter(|&limit| limit > 0).min().unwrap_or(0)
}

/// What a clone adds to [`Room::promised`]: overwriting these blocks frees them no more.
fn renewed(fileset: &Fileset) -> u128 {
    limit(fileset).min(fileset.allocated).into()
}

impl Room {
    pub fn of(aggregate: &dyn Backend, survey: &Survey<'_>, due: &[Unit<'_>]) -> Result<Self> {
        let space = aggregate.status()?.report.space;
        let [total, free] = [space.total_blocks, space.free_blocks].map(|it| it * BLOCK_BYTES);
        let limits: u128 = survey.writable().map(|it| u128::from(limit(it))).sum();
        let promised = limits - survey.writable().map(renewed).sum::<u128>()
            + due.iter().flat_map(|unit| &unit.members).map(|it| renewed(it)).sum::<u128>();
        Ok(Self { total, free, promised, is_overcommitted: limits > total.into() })
    }

    /// Whether cloning `unit`, which is due, would leave the other filesets too little.
    pub fn is_short_for(&self, unit: &Unit<'_>) -> bool {
        let own: u128 = unit.members.iter().map(|member| u128::from(limit(member))).sum();
        let most =
            if self.is_overcommitted { self.total / OVERCOMMITTED_DIVISOR } else { self.total };
        let others = self.promised.saturating_sub(own).min(most.into()) as u64;
        self.free < self.total / FLOOR_DIVISOR + others + TICKS_AHEAD * growth(unit)
    }

    /// Says why `unit` is not to be cloned, if it is not.
    pub fn judge(&mut self, survey: &Survey<'_>, unit: &Unit<'_>) -> Result<Option<Pause>> {
        if !self.is_short_for(unit) {
            return Ok(None);
        }
        for member in &unit.members {
            let (history, has_quota) = (survey.history_bytes(member)?, member.settings.quota > 0);
            let allowance = if has_quota { member.settings.quota } else { member.visible };
            // A history that has reached its limit is thinned as fast as it grows.
            let is_steady =
                (1..history + member.allocated).contains(&member.settings.history_limit);
            if history > allowance && !is_steady {
                self.promised -= unit.members.iter().map(|member| renewed(member)).sum::<u128>();
                return Ok(Some(Pause {
                    name: member.name.clone(),
                    history,
                    allowance,
                    has_quota,
                }));
            }
        }
        Ok(None)
    }
}

/// What a clone of `unit` would hold on to, that no clone holds yet.
pub fn growth(unit: &Unit<'_>) -> u64 {
    unit.members.iter().map(|member| member.allocated).sum()
}
