// SPDX-License-Identifier: GPL-2.0

//! What deleting some clones would free, worked out as the reaper would do it.
//!
//! A deleted fileset from which nothing that stays descends frees all that is its own. One with a
//! single such branch frees what that heir has dropped and no ancestor that stays has. One with
//! several stays hidden, and frees nothing.

use crate::backend::{Backend, Fileset};
use anyhow::Result;
use sagafs_core::fileset::{Dropped, DroppedBy};
use sagafs_core::format::{FilesetId, BLOCK_BYTES};
use std::cell::RefCell;
use std::collections::{hash_map::Entry, HashMap, HashSet};

/// How the filesets of an aggregate descend from each other.
pub struct Lineage<'a> {
    aggregate: &'a dyn Backend,
    /// With those that are deleted and not yet freed.
    filesets: HashMap<FilesetId, Fileset>,
    heirs: HashMap<FilesetId, Vec<FilesetId>>,
    /// What has been read so far.
    dropped: RefCell<HashMap<(FilesetId, DroppedBy), Vec<Dropped>>>,
}

impl<'a> Lineage<'a> {
    pub fn of(aggregate: &'a dyn Backend) -> Result<Self> {
        let filesets: HashMap<_, _> =
            aggregate.list(true)?.into_iter().map(|fileset| (fileset.id, fileset)).collect();
        let mut heirs = HashMap::<_, Vec<_>>::new();
        for (origin, heir) in filesets.values().filter_map(|it| Some((it.origin?, it.id))) {
            heirs.entry(origin).or_default().push(heir);
        }
        Ok(Self { aggregate, filesets, heirs, dropped: RefCell::default() })
    }

    /// The bytes that deleting `doomed` would free, beyond what earlier deletions will.
    pub fn freed_by(&self, doomed: &HashSet<FilesetId>) -> Result<u64> {
        let is_deleted = |fileset: &Fileset| fileset.name.is_empty();
        let goes = |fileset: &Fileset| is_deleted(fileset) || doomed.contains(&fileset.id);
        let going = self.relatives(doomed, goes);
        let deleted = Vec::from_iter(going.iter().copied().filter(|it| is_deleted(it)));
        Ok(self.total(&going)?.saturating_sub(self.total(&deleted)?))
    }

    fn origin(&self, fileset: &Fileset) -> Option<&Fileset> {
        self.filesets.get(&fileset.origin?)
    }

    fn heirs(&self, fileset: &Fileset) -> impl Iterator<Item = &Fileset> {
        self.heirs.get(&fileset.id).into_iter().flatten().map(|id| &self.filesets[id])
    }

    /// The filesets that go and are linked to `start` through others that go, each after its origin.
    fn relatives(
        &self,
        start: &HashSet<FilesetId>,
        goes: impl Fn(&Fileset) -> bool,
    ) -> Vec<&Fileset> {
        let (mut order, mut seen) = (Vec::new(), HashSet::new());
        for first in start.iter().filter_map(|id| self.filesets.get(id)) {
            if seen.contains(&first.id) {
                continue;
            }
            // A damaged registry can have a loop.
            let line =
                std::iter::successors(Some(first), |it| self.origin(it).filter(|it| goes(it)));
            let mut pending = Vec::from_iter(line.take(self.filesets.len()).last());
            while let Some(fileset) = pending.pop() {
                if seen.insert(fileset.id) {
                    order.push(fileset);
                    pending.extend(self.heirs(fileset).filter(|heir| goes(heir)));
                }
            }
        }
        order
    }

    /// What is freed if these go, and all others stay. Each comes after its origin.
    fn total(&self, going: &[&Fileset]) -> Result<u64> {
        // For each that goes, the first two of its heirs that stay or lead to one that does.
        let mut branches = HashMap::<_, Vec<_>>::new();
        for fileset in going.iter().rev() {
            let lasts = |id: &FilesetId| branches.get(id).is_none_or(|below| !below.is_empty());
            let lasting = self.heirs(fileset).map(|heir| heir.id).filter(lasts).take(2).collect();
            branches.insert(fileset.id, lasting);
        }
        let (mut floors, mut dropped) = (HashMap::new(), self.dropped.borrow_mut());
        let (mut bytes, mut reflinked) = (0, Vec::new());
        for fileset in going {
            let (source, floor) = match branches[&fileset.id][..] {
                // A clone that was moved here shares nothing, and to read each such tree would
                // take as long as a scrub of its nodes. Its charges stand for those.
                [] if fileset.origin.is_none() && !self.heirs.contains_key(&fileset.id) => {
                    bytes += fileset.allocated;
                    continue;
                }
                [] => ((fileset.id, DroppedBy::Deletion), 0),
                [heir] => {
                    let floor_at = |it: &Fileset| *floors.get(&it.id).unwrap_or(&it.generation);
                    let floor = self.origin(fileset).map_or(0, floor_at);
                    floors.insert(fileset.id, floor);
                    ((heir, DroppedBy::Changes), floor)
                }
                _ => continue,
            };
            let list = match dropped.entry(source) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(self.aggregate.dropped(source.0, source.1)?),
            };
            for item in list.iter().filter(|item| item.birth > floor) {
                match item.total {
                    0 => bytes += item.blocks * BLOCK_BYTES,
                    _ => reflinked.push(*item),
                }
            }
        }
        Ok(bytes + unreferenced_blocks(&reflinked) * BLOCK_BYTES)
    }
}

/// How many blocks lose all their references with `items`.
fn unreferenced_blocks(items: &[Dropped]) -> u64 {
    let ends = |it: &Dropped| [(it.address, true, *it), (it.address + it.blocks, false, *it)];
    let mut edges = Vec::from_iter(items.iter().flat_map(ends));
    edges.sort_unstable_by_key(|&(address, is_start, _)| (address, is_start));
    let (mut blocks, mut from, mut references, mut total) = (0, 0, 0, u64::MAX);
    for (address, is_start, item) in edges {
        if references >= total {
            blocks += address - from;
        }
        from = address;
        match is_start {
            true => (references, total) = (references + item.references, item.total),
            false => references -= item.references,
        }
    }
    blocks
}
