//! Checking that the records' origins form trees, in which each floor is its origin's generation.

use crate::registry::{label, Registry};
use crate::{CloneFault, Finding};
use sagafs_core::format::{FilesetId, FilesetRecord, Generation, Origin, Role};
use std::collections::{BTreeMap, BTreeSet};

/// Each origin's heirs. Those of none are the filesets without an origin.
pub type Heirs = BTreeMap<Option<FilesetId>, Vec<FilesetId>>;

pub fn origin_of(record: &FilesetRecord) -> Option<FilesetId> {
    record.origin.map(|origin| origin.id)
}

pub fn heirs<'a>(records: impl Iterator<Item = &'a FilesetRecord>) -> Heirs {
    let mut heirs = Heirs::new();
    records.for_each(|record| heirs.entry(origin_of(record)).or_default().push(record.id));
    heirs
}

/// Whether a fileset should be waiting to be freed.
pub fn is_doomed(record: &FilesetRecord, heirs: &Heirs) -> bool {
    record.is_deleted() && heirs.get(&Some(record.id)).is_none_or(|heirs| heirs.len() < 2)
}

/// The latest birth in a fileset, as of the checkpoint `generation`.
pub fn latest_birth(record: &FilesetRecord, generation: Generation) -> Generation {
    match record.role {
        Role::ReadWrite => generation,
        _ => record.frozen,
    }
}

/// The birth of what a repair gives a fileset for its own. In a read-only one it lies in the past,
/// since clones that are made later must take it as shared.
pub fn repair_birth(record: &FilesetRecord, generation: Generation) -> Generation {
    latest_birth(record, Generation(generation.0 + 1))
}

pub fn fault(record: &FilesetRecord, fault: CloneFault) -> Finding {
    Finding::Clone { fileset: label(record), fault }
}

impl Registry {
    /// Has the heirs of a fileset that is gone descend from its origin.
    pub fn bypass(&mut self, gone: &FilesetRecord) {
        let earlier = self.earlier.values_mut().map(|(_, record)| record);
        for record in self.records.values_mut().chain(earlier) {
            if origin_of(record) == Some(gone.id) {
                record.origin = gone.origin;
            }
        }
    }

    /// Forgets the fileset that is partly freed, and returns its record.
    pub fn drop_partly_freed(&mut self) -> Option<FilesetRecord> {
        let record = self.records.remove(&self.partly_freed.take()?)?;
        self.bypass(&record);
        Some(record)
    }

    /// Checks the lists of heirs and of the doomed against the records.
    pub fn check_lists(&self, findings: &mut Vec<Finding>) {
        let links =
            self.records.values().filter_map(|record| Some((origin_of(record)?, record.id)));
        if links.collect::<BTreeSet<_>>() != self.heirs {
            findings.push(Finding::WrongHeirs);
        }
        let heirs = heirs(self.records.values());
        for record in self.records.values().filter(|record| is_doomed(record, &heirs)) {
            if !self.doomed.contains(&record.id) && self.partly_freed != Some(record.id) {
                findings.push(fault(record, CloneFault::NotDoomed));
            }
        }
    }

    /// Makes every origin a read-only fileset that is not its own descendant, and sets the floors.
    /// Returns the filesets, each before all that descend from it and with those in a row.
    pub fn check_lineage(
        &mut self,
        generation: Generation,
        findings: &mut Vec<Finding>,
    ) -> Vec<FilesetId> {
        let heirs = heirs(self.records.values());
        let below = |id| heirs.get(&id).into_iter().flatten().copied();
        let (mut order, mut seen) = (Vec::new(), BTreeSet::new());
        let dangling = self.records.values().filter(|record| {
            origin_of(record).is_some_and(|origin| !self.records.contains_key(&origin))
        });
        // Whatever the first two kinds do not lead to is in or below a loop.
        let tops =
            below(None).chain(dangling.map(|record| record.id)).chain(self.records.keys().copied());
        for top in tops.collect::<Vec<_>>() {
            let mut pending = vec![top];
            while let Some(id) = pending.pop().filter(|&id| seen.insert(id)) {
                order.push((id, origin_of(&self.records[&id]).filter(|_| id != top)));
                pending.extend(below(Some(id)).filter(|heir| !seen.contains(heir)));
            }
        }
        // Each clone must leave generations for those below it that differ from their origins.
        let mut latest = BTreeMap::new();
        for &(id, origin) in order.iter().rev() {
            let (record, own) = (&self.records[&id], *latest.entry(id).or_insert(generation));
            let is_frozen = record.role != Role::ReadWrite || heirs.contains_key(&Some(id));
            if let Some(origin) = origin.filter(|_| is_frozen) {
                let differs = self.records[&origin].root != record.root;
                let bound = latest.entry(origin).or_insert(generation);
                *bound = Generation(own.0.saturating_sub(differs.into())).min(*bound);
            }
        }
        for &(id, origin) in &order {
            let (mut record, origin) = (self.records[&id], origin.map(|id| &self.records[&id]));
            for found in fit(&mut record, origin, heirs.contains_key(&Some(id)), latest[&id]) {
                findings.push(fault(&record, found));
            }
            self.records.insert(id, record);
        }
        order.into_iter().map(|(id, _)| id).collect()
    }
}

/// Makes a record suit its origin's, which was checked before.
fn fit(
    record: &mut FilesetRecord,
    origin: Option<&FilesetRecord>,
    is_origin: bool,
    latest: Generation,
) -> Vec<CloneFault> {
    let mut faults = Vec::new();
    match (&mut record.origin, origin) {
        (Some(Origin { floor, .. }), Some(origin)) if *floor != origin.frozen => {
            faults.push(CloneFault::WrongFloor);
            *floor = origin.frozen;
        }
        (stated @ Some(_), None) => {
            faults.push(CloneFault::OriginLost);
            *stated = None;
        }
        _ => {}
    }
    if is_origin && (record.role == Role::ReadWrite || record.inconsistent) {
        faults.push(CloneFault::WritableOrigin);
        record.inconsistent = false;
        record.role = if record.role == Role::ReadWrite { Role::Clone } else { record.role };
    }
    // One that differs from its origin needs a generation for what is its own.
    let differs = origin.is_none_or(|origin| origin.root != record.root);
    let earliest = Generation(record.floor().0 + u64::from(differs));
    if record.role != Role::ReadWrite && !(earliest..=latest).contains(&record.frozen) {
        faults.push(CloneFault::WrongGeneration);
        record.frozen = record.frozen.min(latest).max(earliest);
    }
    faults
}
