// SPDX-License-Identifier: GPL-2.0

//! Which of a dump's settings a restore takes. A copy follows its source's limits, but no dump
//! makes `tick` delete a clone that it would have kept.

use crate::backend::{Backend, Fileset, Handle, Purpose};
use crate::transfer::derived;
use anyhow::Result;
use sagafs_core::format::GROUP_NAME_MAX;
use sagafs_core::format::{Encoded, Retention, Settings, Step, Steps, Timestamp, VnodeId};
use sagafs_core::Parts;
use sagafs_dump::Header;
use std::rc::Rc;

/// The identity of a root directory, which all copies of one fileset have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RootIdentity(u32, Timestamp);

impl RootIdentity {
    fn in_step(vnode: VnodeId, step: Step<'_>) -> Option<Self> {
        match step {
            Step::Vnode { status, .. } if vnode == VnodeId::ROOT => {
                Some(Self(status.uniquifier, status.btime))
            }
            _ => None,
        }
    }

    /// The steps of a full dump start with the root.
    pub fn in_batch(batch: &[u8]) -> Option<Self> {
        let (vnode, step) = Steps::new(batch).next()?.ok()?;
        Self::in_step(vnode, step)
    }

    fn of(aggregate: &Rc<dyn Backend>, fileset: &Fileset) -> Result<Option<Self>> {
        let mut root = None;
        let handle = Handle::open(aggregate, &fileset.name, Purpose::Read)?;
        handle.all_steps(None, Parts::VNODES, |vnode, step| {
            root = Self::in_step(vnode, step);
            false
        })?;
        Ok(root)
    }
}

/// Whether the dump, whose root is `root`, brings the copy `old` up to date. It does not if `old` is
/// the source itself, or another fileset, or has been restored from a later clone.
pub fn is_update(
    aggregate: &Rc<dyn Backend>,
    old: &Fileset,
    header: &Header,
    root: Option<RootIdentity>,
) -> Result<bool> {
    if header.fileset == old.public_id {
        return Ok(false);
    }
    if header.base.lasts() {
        return Ok(true);
    }
    let last = aggregate.fileset(&derived(&old.name, "restored"))?;
    let is_older = header.created.zip(last).is_some_and(|(created, last)| created < last.created);
    // A dump of version 1 does not tell its source from a copy.
    Ok(header.fileset != 0
        && !is_older
        && root.is_some()
        && root == RootIdentity::of(aggregate, old)?)
}

/// The settings of a copy that is brought up to date. `has_history` says whether it, or a member
/// of its group, has automatic clones.
pub fn updated(old: Settings, sent: &Settings, has_history: bool) -> Settings {
    let (keep, history_limit) = match old.keep == Retention::default() {
        // Without a policy all its clones stay.
        true if has_history => (old.keep, old.history_limit),
        true if old.history_limit == 0 => (sent.keep, sent.history_limit),
        _ => (
            std::array::from_fn(|unit| old.keep[unit].max(sent.keep[unit])),
            if old.history_limit == 0 { 0 } else { old.history_limit.max(sent.history_limit) },
        ),
    };
    Settings { quota: sent.quota, alloc_limit: sent.alloc_limit, keep, history_limit, ..old }
}

/// The settings of a new fileset. The members of a group are thinned together, so one that joins a
/// group with a history brings neither a policy nor a limit.
pub fn new(sent: &Settings, group: Encoded<GROUP_NAME_MAX>, has_history: bool) -> Settings {
    match has_history {
        true => Settings { group, keep: Retention::default(), history_limit: 0, ..*sent },
        false => Settings { group, ..*sent },
    }
}
