//! The steps on ranges of files: holes, preallocation and reflinks.

use super::Run;
use crate::model::{Fileset, Refusal};
use sagafs_core::format::{Change, VnodeId, BLOCK_BYTES, FILE_BLOCKS_MAX};
use sagafs_core::{Error, OpenFileset, Result, Storage};
use std::ops::Range;
use std::sync::Arc;

/// How many extents the core punches in one change.
const PUNCHED_AT_ONCE: usize = 64;

/// The states that a call leads through, one for each change.
type States = std::result::Result<Vec<Fileset>, Refusal>;

/// A file to reflink from, in a fileset and in its model.
pub(super) struct Source {
    pub open: OpenFileset,
    pub model: Arc<Fileset>,
    pub vnode: VnodeId,
}

/// The first extent of a file, without what it has before `block`. The model does not know how the
/// core has divided a file.
fn extent_from(open: &OpenFileset, vnode: VnodeId, block: u64) -> Option<Range<u64>> {
    let region = open.region_from(vnode, block).ok()??;
    match region.storage {
        Storage::Unwritten => Some(region.blocks),
        _ => open.data_from(vnode, block).ok()?,
    }
}

impl Run {
    /// A few blocks, mostly starting at some that `vnode` has.
    fn choose_range(&mut self, model: &Fileset, vnode: VnodeId) -> Range<u64> {
        let taken = model.vnodes.get(&vnode).and_then(|file| {
            self.rng.choice(Vec::from_iter(file.blocks.keys().chain(&file.unwritten).copied()))
        });
        let first = taken.filter(|_| !self.one_in(4)).unwrap_or_else(|| self.choose_block(vnode));
        let count = self.choose_weighted(&[(1, 0), (10, 1), (10, 2), (10, 5), (5, 30)]);
        first..first + count
    }

    fn states<'a>(&self, changes: impl IntoIterator<Item = Change<'a>>) -> States {
        let (first, mut states) = (self.model(), Vec::new());
        for change in changes {
            states.push(states.last().unwrap_or(&*first).after(&change, &[])?);
        }
        Ok(states)
    }

    /// Makes a call that leads through `states`. If it fails, it may have reached any of them.
    pub(super) fn follow_call<T>(
        &mut self,
        states: States,
        blocks: Option<u64>,
        call: impl FnOnce(&OpenFileset) -> Result<T>,
    ) -> Option<T> {
        let before = self.model();
        // Calls of several changes are rare and seldom wait for the disk, so other faults miss them.
        let is_long = states.as_ref().is_ok_and(|states| states.len() > 1);
        let result = if is_long && self.plan.fault_odds > 0.0 && !self.one_in(4) {
            let horizon = self.choose(&[15, 50, 300]);
            self.attempt_starved(horizon, call)
        } else {
            self.attempt(3, call)
        };
        let value = result.and_then(|it| self.judge_result(it, states.as_ref().err(), blocks));
        let made = (self.open().record().totals.version - before.version) as usize;
        let states = states.unwrap_or_default();
        let is_right = made == states.len() || (made < states.len() && value.is_none());
        assert!(is_right, "{made} changes were made, of {}", states.len());
        self.tally.partly_done += u64::from(made > 0 && made < states.len());
        states.into_iter().take(made).for_each(|state| self.advance(state));
        if before.settings.quota > 0 && self.model().visible() > before.visible() {
            self.assert_within_quota(0);
        }
        value
    }

    pub(super) fn punch(&mut self) {
        let vnode = self.choose_stored_file();
        let blocks = self.choose_range(&self.model(), vnode);
        let end = if self.one_in(10) { u64::MAX } else { blocks.end };
        self.punch_at(vnode, blocks.start..end);
    }

    pub(super) fn punch_at(&mut self, vnode: VnodeId, blocks: Range<u64>) {
        self.say(format_args!("punch {vnode:?} {blocks:?}"));
        let states = self.punched(vnode, blocks.start..blocks.end.min(FILE_BLOCKS_MAX));
        self.tally.long_punches += u64::from(states.as_ref().is_ok_and(|states| states.len() > 1));
        self.follow_call(states, self.needed_to_punch(), |open| open.punch(vnode, blocks));
    }

    /// A hole needs no space, until the margin is being used.
    fn needed_to_punch(&self) -> Option<u64> {
        self.is_past_capacity().then_some(0)
    }

    fn punched(&self, vnode: VnodeId, blocks: Range<u64>) -> States {
        let (open, first) = (self.open(), blocks.start);
        let next = |block| extent_from(&open, vnode, block).filter(|it| it.start < blocks.end);
        let extents = std::iter::successors(next(first), |extent| {
            (extent.end < blocks.end).then(|| next(extent.end))?
        });
        let stops = extents.skip(PUNCHED_AT_ONCE - 1).step_by(PUNCHED_AT_ONCE);
        let ends = stops.map(|extent| extent.end.min(blocks.end)).chain([blocks.end]);
        let ends = ends.filter(|&end| end > first);
        self.states(ends.map(|end| Change::Punch { vnode, first, blocks: end - first }))
    }

    pub(super) fn preallocate(&mut self) {
        let vnode = self.choose_file();
        let blocks = self.choose_range(&self.model(), vnode);
        self.preallocate_at(vnode, blocks);
    }

    pub(super) fn preallocate_at(&mut self, vnode: VnodeId, blocks: Range<u64>) {
        self.say(format_args!("preallocate {vnode:?} {blocks:?}"));
        let holes = match self.model().vnodes.get(&vnode) {
            Some(file) => file.holes(blocks.clone()),
            None => Vec::from_iter((!blocks.is_empty()).then(|| blocks.clone())),
        };
        let longest = holes.iter().map(|hole| hole.end - hole.start).max();
        let states = self.states(holes.into_iter().map(|hole| Change::Preallocate {
            vnode,
            first: hole.start,
            blocks: (hole.end - hole.start) as u32,
        }));
        if self.follow_call(states, longest, |open| open.preallocate(vnode, blocks)).is_some() {
            self.tally.preallocations += u64::from(longest.is_some());
        }
    }

    /// Out of this fileset, any other, or one of the clones that only this mount knows.
    pub(super) fn reflink(&mut self) {
        let mut filesets = Vec::from_iter(self.mount.temporary.clone());
        filesets.extend(self.mount.filesets.iter().cloned().zip(self.present().iter().cloned()));
        let other = self.rng.choice(filesets).filter(|_| self.rng.bool());
        let (open, model) = other.unwrap_or_else(|| (self.open(), self.model()));
        let files = model.vnodes.iter().filter(|(_, file)| !file.blocks.is_empty());
        let file = self.rng.choice(Vec::from_iter(files.map(|(&id, _)| id)));
        let vnode = file.filter(|_| !self.one_in(20)).unwrap_or_else(|| self.choose_file());
        let blocks = self.choose_range(&model, vnode);

        let within_file = open.id() == self.open().id() && self.one_in(3);
        let target = if within_file { vnode } else { self.choose_file() };
        let first = self.choose_range(&self.model(), target).start;
        self.reflink_at((target, first), &Source { open, model, vnode }, blocks);
    }

    /// Goes on until all of `blocks` is linked, as a host does.
    pub(super) fn reflink_at(
        &mut self,
        (vnode, mut first): (VnodeId, u64),
        source: &Source,
        mut blocks: Range<u64>,
    ) {
        let count = blocks.end - blocks.start;
        let is_same = source.open.id() == self.open().id() && source.vnode == vnode;
        if is_same && first.abs_diff(blocks.start) < count {
            first = blocks.end;
        }
        let end = source.model.vnodes.get(&source.vnode).map_or(0, |file| file.status.size);
        let length = end.saturating_sub(blocks.start * BLOCK_BYTES).min(count * BLOCK_BYTES);
        let size = first * BLOCK_BYTES + length;
        while let Some(done @ 1..) = self.reflink_some((vnode, first), size, source, blocks.clone())
        {
            (first, blocks.start) = (first + done, blocks.start + done);
        }
    }

    fn reflink_some(
        &mut self,
        (vnode, first): (VnodeId, u64),
        size: u64,
        source: &Source,
        blocks: Range<u64>,
    ) -> Option<u64> {
        let (name, from) = (source.model.name.escape_ascii(), source.vnode);
        self.say(format_args!("reflink {from:?} {blocks:?} of {name} to {vnode:?} at {first}"));
        let (wanted, file) = (blocks.end - blocks.start, source.model.vnodes.get(&from));
        let mut refusal = Refusal::default();
        refusal.add(file.is_none(), Error::Stale);
        refusal.add(first + wanted > FILE_BLOCKS_MAX, Error::FileTooLarge);

        let data = file.and_then(|file| file.blocks.range(blocks.clone()).next());
        let hole = data.map_or(wanted, |(index, _)| index - blocks.start);
        let (count, states) = match (file, hole) {
            (Some(file), 0) if wanted > 0 => {
                let extent = extent_from(&source.open, from, blocks.start);
                let count = extent.map_or(1, |extent| extent.end.min(blocks.end) - blocks.start);
                let shared = blocks.start..blocks.start + count;
                let state = self.model().after_sharing((vnode, first), size, file, shared);
                (count, state.map(|state| vec![state]))
            }
            _ if first + wanted > FILE_BLOCKS_MAX => (0, Ok(Vec::new())),
            _ => (hole, self.punched(vnode, first..first + hole)),
        };
        let has_data = hole == 0 && wanted > 0;
        let needed = if has_data { Some(count) } else { self.needed_to_punch() };
        let done = self.follow_call(refusal.finish().and(states), needed, |open| {
            open.reflink_some((vnode, first), size, (&source.open, from), blocks)
        })?;
        assert_eq!(done, count, "a reflink took other blocks than its source's next extent");
        let is_foreign = source.open.id() != self.open().id();
        self.tally.reflinks += u64::from(has_data);
        self.tally.foreign_reflinks += u64::from(has_data && is_foreign);
        Some(done)
    }
}
