//! One pass over everything, which finds the faults and drafts their repair.

use crate::catalog::Catalog;
use crate::fileset::{Draft, Fileset};
use crate::overlay::Overlay;
use crate::registry::Registry;
use crate::salvage::Salvage;
use crate::space::{Space, Volume};
use crate::superblocks::Slots;
use crate::walk::{KeyRange, Skeleton, Slot};
use crate::{recovery, Error, Finding, Options, Report, Result, Stage, Totals, TreeName};
use sagafs_core::format::{FilesetId, FilesetRecord, Generation, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::BlockDevice;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

/// An aggregate as it is, and as it should be.
pub struct Survey {
    pub report: Report,
    /// The device after recovery.
    pub overlay: Arc<Overlay>,
    /// The checkpoint on the overlay.
    pub slots: Slots,
    pub space: Space,
    /// Each fileset's record as it should be, and its tree if that must change.
    pub filesets: Vec<(FilesetRecord, Option<Draft>)>,
}

impl Survey {
    pub fn take(device: &Arc<dyn BlockDevice>, options: &Options<'_>) -> Result<Self> {
        let mut report = Report::default();
        let mut slots = Slots::read(&**device)?;
        slots.judge(&mut report);
        let older = std::mem::take(&mut slots.older);
        let mut overlay = Overlay::new(device);
        if recovery::is_needed(&slots.newest) {
            options.tell(Stage::Recovery, 0, 1);
            overlay = recovery::recover(device, &slots, &mut report)?;
            slots = Slots::read(&*overlay)?;
        }
        let (checkpoint, findings) = (&slots.newest, &mut report.findings);

        options.tell(Stage::Catalog, 0, 1);
        let (mut catalog, mut in_catalog) = (Catalog::new(&*overlay), Vec::new());
        let mut registry = Registry::read(&mut catalog, checkpoint, &mut in_catalog);
        let mut space = Space::load(catalog, checkpoint, &mut in_catalog);
        let seen_before_recovery: HashSet<_> = findings.iter().map(Finding::to_string).collect();
        in_catalog.retain(|finding| !seen_before_recovery.contains(&finding.to_string()));
        findings.append(&mut in_catalog);
        if !registry.whole {
            registry.recall(&*overlay, &older);
        }

        let volume = &mut Volume { device: &*overlay, space: &mut space };
        let forest =
            Forest::gather(volume, &mut registry, checkpoint.generation, options, findings)?;
        let filesets = forest.check(volume, &registry, checkpoint.generation, options, findings)?;
        space.check_liveness(findings);

        report.totals = Totals {
            filesets: filesets.len() as u64,
            vnodes: filesets.iter().map(|(record, _)| record.totals.vnodes).sum(),
            live_blocks: space.runs().map(|mapped| mapped.kept.count()).sum(),
            blocks: checkpoint.totals.segments * SEGMENT_BLOCKS,
        };
        Ok(Self { report, overlay, slots, space, filesets })
    }
}

/// The skeletons of all filesets.
#[derive(Default)]
struct Forest {
    trees: BTreeMap<FilesetId, Skeleton>,
    /// The filesets whose records were made up, so that their counters mean nothing.
    reinvented: BTreeSet<FilesetId>,
}

fn name_of(record: &FilesetRecord) -> String {
    record.name.escape_ascii().to_string()
}

fn empty_tree(record: &FilesetRecord) -> Skeleton {
    Skeleton::empty(TreeName::Fileset(name_of(record)), record.id.0)
}

impl Forest {
    /// Finds every leaf, and completes the registry.
    fn gather(
        volume: &mut Volume<'_>,
        registry: &mut Registry,
        generation: Generation,
        options: &Options<'_>,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        // With no map to say which leaves are live, an earlier root is the only way in.
        if !volume.space.whole {
            for (id, (checkpoint, record)) in std::mem::take(&mut registry.earlier) {
                findings.push(Finding::RolledBack { fileset: name_of(&record), checkpoint });
                registry.records.insert(id, record);
            }
        }
        let mut forest = Self::default();
        for record in registry.records.values() {
            let tree = empty_tree(record).read(volume, record.root, generation, findings);
            forest.trees.insert(record.id, tree);
        }
        let mut slots = forest.trees.values().flat_map(|tree| &tree.slots);
        if !registry.whole || slots.any(|(_, slot)| *slot == Slot::LostParent) {
            let salvage = Salvage::search(volume, forest.trees.values(), generation, options);
            forest.graft(salvage, volume, registry, findings);
        }
        if registry.records.is_empty() && !volume.space.whole {
            return Err(Error::Unrepairable(
                "both copies of the map and of the registry are lost, and no earlier checkpoint \
                 has a registry left, so nothing says which blocks belong to the filesets"
                    .into(),
            ));
        }
        registry.check_names(findings);
        if let Some(id) = registry.add_missing_root() {
            findings.push(Finding::NoRootFileset);
            forest.trees.insert(id, empty_tree(&registry.records[&id]));
            forest.reinvented.insert(id);
        }
        Ok(forest)
    }

    fn graft(
        &mut self,
        mut salvage: Salvage,
        volume: &mut Volume<'_>,
        registry: &mut Registry,
        findings: &mut Vec<Finding>,
    ) {
        let unknown: Vec<_> = salvage.owners().filter(|id| !self.trees.contains_key(id)).collect();
        for &id in &unknown {
            let record = registry.reinvent(id, unknown.len() == 1);
            findings.push(Finding::RecordLost { fileset: name_of(&record) });
            let mut tree = empty_tree(&record);
            tree.slots.push((KeyRange::default(), Slot::LostParent));
            tree.sound = false;
            self.trees.insert(id, tree);
            self.reinvented.insert(id);
            registry.records.insert(id, record);
        }
        for (&id, tree) in &mut self.trees {
            let leaves = salvage.graft(volume, id, tree);
            if leaves > 0 {
                findings.push(Finding::StrayLeaves {
                    fileset: name_of(&registry.records[&id]),
                    leaves,
                });
            }
        }
    }

    fn check(
        self,
        volume: &mut Volume<'_>,
        registry: &Registry,
        generation: Generation,
        options: &Options<'_>,
        findings: &mut Vec<Finding>,
    ) -> Result<Vec<(FilesetRecord, Option<Draft>)>> {
        let (mut done, total) = (0, self.trees.values().map(|tree| tree.slots.len()).sum());
        let mut leaf_done = || {
            done += 1;
            options.tell(Stage::Filesets, done, total);
        };
        let mut filesets = Vec::new();
        for (id, tree) in self.trees {
            let mut fileset = Fileset::new(volume, tree, generation, options.read_data);
            fileset.check_items(findings, &mut leaf_done);
            let counted = !self.reinvented.contains(&id);
            filesets.push(fileset.finish(registry.records[&id], counted, findings)?);
        }
        Ok(filesets)
    }
}
