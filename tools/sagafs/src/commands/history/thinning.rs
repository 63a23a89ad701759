// SPDX-License-Identifier: GPL-2.0

//! Which automatic clones go: those that the policy does not name, and those beyond a limit.

use super::policy::{self, Rank};
use super::survey::{tag, Survey, Unit};
use crate::backend::Fileset;
use anyhow::Result;
use sagafs_core::format::Retention;
use std::collections::{HashMap, HashSet};

/// How much history may pass while a clone that is due stays for a user who is reading it.
const GRACE_SECONDS: u64 = 86_400;

/// The clones of a unit that may be deleted, and the reason to keep each.
pub struct Thinning<'a, 'b> {
    survey: &'a Survey<'b>,
    unit: &'a Unit<'a>,
    /// By tag, so that a clone of a group stays whole. One that is missing has no reason.
    ranks: HashMap<&'a [u8], Rank>,
}

/// Why to keep each of `history`, which has the newest first.
fn rank<'a>(keep: Retention, history: &[&'a Fileset]) -> Vec<(&'a Fileset, Rank)> {
    let created = Vec::from_iter(history.iter().map(|clone| clone.created));
    let ranked = history.iter().zip(policy::ranks(keep, &created));
    ranked.filter_map(|(&clone, rank)| Some((clone, rank?))).collect()
}

/// The clones of `history` that users are reading, and that were not yet due a day ago.
fn in_grace<'a>(keep: Retention, history: &[&'a Fileset]) -> impl Iterator<Item = &'a Fileset> {
    let is_recent = |it: &&&Fileset| it.created.abs_diff(history[0].created) < GRACE_SECONDS;
    let (recent, older) = history.split_at(history.iter().take_while(is_recent).count());
    let mut spared = recent.to_vec();
    spared.extend(rank(keep, older).into_iter().map(|(clone, _)| clone));
    spared.into_iter().filter(|clone| clone.is_being_read)
}

impl<'a, 'b> Thinning<'a, 'b> {
    pub fn of(survey: &'a Survey<'b>, unit: &'a Unit<'a>) -> Self {
        let mut ranks = HashMap::new();
        for member in &unit.members {
            let history = Vec::from_iter(survey.history(member));
            // Without a policy every clone stays, and its period tells only a limit what to take.
            let keep = if unit.has_policy() { unit.keep } else { [u16::MAX; 5] };
            let mut reasons = rank(keep, &history);
            // A damaged clone does not take the place of a sound one.
            let sound = Vec::from_iter(history.iter().copied().filter(|clone| clone.is_sound()));
            reasons.extend(rank(keep, &sound));
            let unnamed = history.iter().copied().filter(|_| !unit.has_policy());
            reasons.extend(unnamed.chain(in_grace(keep, &history)).map(|it| (it, Rank::Extra)));
            for (clone, rank) in reasons {
                let known = ranks.entry(tag(clone)).or_insert(rank);
                *known = rank.max(*known);
            }
        }
        Self { survey, unit, ranks }
    }

    /// The newest is never among them.
    fn candidates(&self, member: &Fileset) -> impl Iterator<Item = &'a Fileset> + use<'a, 'b> {
        self.survey.history(member).skip(1).filter(|it| !it.mounted && !it.settings.guarded)
    }

    fn all_candidates(&self) -> impl Iterator<Item = &'a Fileset> + use<'_, 'a, 'b> {
        self.unit.members.iter().flat_map(|member| self.candidates(member))
    }

    /// Those that the policy does not name.
    pub fn by_policy(&self) -> Vec<&'a Fileset> {
        self.all_candidates().filter(|clone| !self.ranks.contains_key(tag(clone))).collect()
    }

    /// Those that only a mount keeps from going by the policy.
    pub fn held_by_mounts(&self) -> Vec<&'a Fileset> {
        let all = self.unit.members.iter().flat_map(|member| self.survey.history(member).skip(1));
        all.filter(|it| it.mounted && !it.settings.guarded && !self.ranks.contains_key(tag(it)))
            .collect()
    }

    /// Those that the policy does not name, and as many more as must go for each member's history to fit its limit: the finest
    /// periods first, and of one kind of period the oldest.
    pub fn to_fit(&self) -> Result<Vec<&'a Fileset>> {
        let all = self.all_candidates().map(|clone| clone.id).collect();
        let mut doomed: HashSet<_> = self.by_policy().into_iter().map(tag).collect();
        for member in self.unit.members.iter().filter(|it| it.settings.history_limit > 0) {
            let mut left =
                Vec::from_iter(self.candidates(member).filter(|it| !doomed.contains(tag(it))));
            left.sort_by_key(|clone| (self.ranks.get(tag(clone)), clone.sequence));
            // Deleting one more never makes the rest hold more, so bisection finds the fewest.
            let (mut fewest, mut enough) = (0, left.len());
            while fewest < enough {
                let count = fewest + (enough - fewest) / 2;
                match self.survey.held_by(&left[count..], &all)? <= member.settings.history_limit {
                    true => enough = count,
                    false => fewest = count + 1,
                }
            }
            doomed.extend(left[..enough].iter().map(|clone| tag(clone)));
        }
        Ok(self.all_candidates().filter(|clone| doomed.contains(tag(clone))).collect())
    }
}
