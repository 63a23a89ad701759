// SPDX-License-Identifier: GPL-2.0

//! The filesets of an aggregate at one moment, with their histories and what those take.

use super::lineage::Lineage;
use crate::backend::{Backend, Fileset};
use anyhow::Result;
use sagafs_core::format::{FilesetId, Retention, Role};
use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

/// How the tag of an automatic clone starts.
pub const TAG_START: &str = "auto-";

/// What follows the last dot of a clone's name. The clones of a group that one tick made share it.
pub fn tag(clone: &Fileset) -> &[u8] {
    clone.name.rsplit(|&byte| byte == b'.').next().unwrap_or_default()
}

/// Whether `tick` has made it, and nobody has taken it over by giving it a name of their own.
pub fn is_automatic(clone: &Fileset) -> bool {
    clone.role == Role::History && tag(clone).starts_with(TAG_START.as_bytes())
}

/// Read-write filesets that are cloned and thinned together: a group, or one that is in none.
pub struct Unit<'a> {
    pub members: Vec<&'a Fileset>,
    /// The largest counts among the members. All follow these, or no clone of the whole group
    /// might be left.
    pub keep: Retention,
}

impl Unit<'_> {
    pub fn has_policy(&self) -> bool {
        self.keep != Retention::default()
    }

    pub fn has_limit(&self) -> bool {
        self.members.iter().any(|member| member.settings.history_limit > 0)
    }
}

pub struct Survey<'a> {
    aggregate: &'a dyn Backend,
    filesets: HashMap<FilesetId, Fileset>,
    /// By public id, the automatic clones of each, the newest first.
    histories: HashMap<u64, Vec<FilesetId>>,
    /// The members of each group, by name.
    groups: HashMap<Vec<u8>, Vec<FilesetId>>,
    lineage: OnceCell<Lineage<'a>>,
}

impl<'a> Survey<'a> {
    pub fn of(aggregate: &'a dyn Backend) -> Result<Self> {
        Ok(Self::with(aggregate, aggregate.filesets()?))
    }

    /// For a caller that has listed all the filesets already.
    pub fn with(aggregate: &'a dyn Backend, mut filesets: Vec<Fileset>) -> Self {
        let mut histories = HashMap::<_, Vec<_>>::new();
        filesets.sort_by_key(|fileset| Reverse((fileset.sequence, fileset.created)));
        for clone in filesets.iter().filter(|it| is_automatic(it)) {
            histories.entry(clone.clone_of).or_default().push(clone.id);
        }
        let mut groups = HashMap::<_, Vec<_>>::new();
        filesets.sort_by(|a, b| a.name.cmp(&b.name));
        for member in filesets.iter().filter(|it| it.role == Role::ReadWrite) {
            if !member.settings.group.is_empty() {
                groups.entry(member.settings.group.to_vec()).or_default().push(member.id);
            }
        }
        let filesets = filesets.into_iter().map(|it| (it.id, it)).collect();
        Self { aggregate, filesets, histories, groups, lineage: OnceCell::new() }
    }

    pub fn writable(&self) -> impl Iterator<Item = &Fileset> {
        self.filesets.values().filter(|fileset| fileset.role == Role::ReadWrite)
    }

    pub fn unit_of<'s>(&'s self, fileset: &'s Fileset) -> Unit<'s> {
        let members = match self.groups.get(&fileset.settings.group[..]) {
            Some(members) => members.iter().map(|id| &self.filesets[id]).collect(),
            None => vec![fileset],
        };
        let largest = |unit| members.iter().map(|it| it.settings.keep[unit]).max().unwrap_or(0);
        Unit { keep: std::array::from_fn(largest), members }
    }

    /// All of them, by the names of their first members.
    pub fn units(&self) -> Vec<Unit<'_>> {
        let is_first = |it: &&Fileset| {
            self.groups.get(&it.settings.group[..]).is_none_or(|members| members[0] == it.id)
        };
        let mut firsts = Vec::from_iter(self.writable().filter(is_first));
        firsts.sort_by_key(|fileset| &fileset.name);
        firsts.into_iter().map(|first| self.unit_of(first)).collect()
    }

    /// Its automatic clones, the newest first.
    pub fn history(&self, fileset: &Fileset) -> impl Iterator<Item = &Fileset> + use<'_, 'a> {
        self.histories.get(&fileset.public_id).into_iter().flatten().map(|id| &self.filesets[id])
    }

    /// Whether `fileset` may differ from its newest automatic clone. A rollback keeps the version,
    /// but not the descent from that clone.
    pub fn has_changed(&self, fileset: &Fileset) -> Result<bool> {
        let newest = self.history(fileset).next().filter(|newest| newest.is_sound());
        let Some(newest) = newest else { return Ok(true) };
        let origin = |it: &&Fileset| self.filesets.get(&it.origin?);
        let mut line = std::iter::successors(Some(fileset), origin).take(self.filesets.len());
        if fileset.version != newest.version || !line.any(|it| it.id == newest.id) {
            return Ok(true);
        }
        Ok(self.aggregate.settled(fileset.clone())?.version != newest.version)
    }

    /// The bytes that deleting its automatic clones would free. Those of a group go together, so
    /// blocks that the histories of several members share count for each.
    pub fn history_bytes(&self, fileset: &Fileset) -> Result<u64> {
        let members = self.unit_of(fileset).members;
        let all = members.iter().flat_map(|member| self.history(member)).map(|clone| clone.id);
        self.held_by(&Vec::from_iter(self.history(fileset)), &all.collect())
    }

    /// What deleting `all` frees only if `clones`, which are among them, go too.
    pub fn held_by(&self, clones: &[&Fileset], all: &HashSet<FilesetId>) -> Result<u64> {
        if clones.is_empty() {
            return Ok(0);
        }
        let lineage = match self.lineage.get() {
            Some(lineage) => lineage,
            None => Lineage::of(self.aggregate).map(|read| self.lineage.get_or_init(|| read))?,
        };
        let others = all - &clones.iter().map(|clone| clone.id).collect();
        Ok(lineage.freed_by(all)?.saturating_sub(lineage.freed_by(&others)?))
    }
}
