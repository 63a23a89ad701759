//! Finding the leaves of every fileset, and the filesets whose records are lost.

use crate::dead_list::DeadList;
use crate::lineage::{fault, latest_birth, origin_of};
use crate::registry::{label, new_root_record, Registry};
use crate::salvage::{Salvage, Stray};
use crate::space::Volume;
use crate::walk::{KeyRange, Skeleton, Slot};
use crate::{CloneFault, Error, Finding, Options, Result, TreeName};
use sagafs_core::format::{FilesetId, FilesetRecord, Generation, Role};
use std::collections::{BTreeMap, BTreeSet};

/// The skeletons of all filesets.
pub struct Forest {
    pub registry: Registry,
    generation: Generation,
    /// See [`Registry::check_lineage`].
    pub order: Vec<FilesetId>,
    /// A fileset that has its origin's root has none.
    pub trees: BTreeMap<FilesetId, Skeleton>,
    pub dead_lists: BTreeMap<FilesetId, DeadList>,
    /// The filesets whose records were made up, so that their counters mean nothing.
    pub reinvented: BTreeSet<FilesetId>,
    /// Those of them that have no root to start from.
    rootless: BTreeSet<FilesetId>,
}

impl Forest {
    pub fn gather(
        volume: &mut Volume<'_>,
        registry: Registry,
        generation: Generation,
        options: &Options<'_>,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let (order, trees, dead_lists, reinvented, rootless) = Default::default();
        let mut forest =
            Self { registry, generation, order, trees, dead_lists, reinvented, rootless };
        if forest.registry.whole {
            forest.registry.check_lists(findings);
        }
        findings.extend(
            forest
                .registry
                .drop_partly_freed()
                .map(|record| fault(&record, CloneFault::DeletionStuck)),
        );
        if !forest.registry.whole {
            forest.restore_records(volume, options, findings)?;
        }
        forest.registry.check_names(findings);
        forest.order = forest.registry.check_lineage(generation, findings);
        forest.order.clone().into_iter().for_each(|id| forest.read(volume, id, findings));
        if forest.trees.values().any(has_lost_parent) {
            let salvage = Salvage::search(volume, forest.trees.values(), generation, options);
            forest.graft(&salvage, volume, findings);
        }
        Ok(forest)
    }

    fn read(&mut self, volume: &mut Volume<'_>, id: FilesetId, findings: &mut Vec<Finding>) {
        let record = &self.registry.records[&id];
        self.dead_lists.insert(id, DeadList::read(volume, record, self.generation, findings));
        let origin = origin_of(record).map(|origin| &self.registry.records[&origin]);
        if record.root.is_some() && origin.is_some_and(|origin| origin.root == record.root) {
            return;
        }
        let tree = Skeleton::empty(
            TreeName::Fileset(label(record)),
            latest_birth(record, self.generation),
        );
        let mut tree = tree.read(&mut volume.above(record.floor()), record.root, findings);
        if self.rootless.contains(&id) {
            tree.slots.push((KeyRange::default(), Slot::LostParent));
            tree.sound = false;
        }
        self.trees.insert(id, tree);
    }

    /// Makes records for the filesets that have lost theirs.
    fn restore_records(
        &mut self,
        volume: &mut Volume<'_>,
        options: &Options<'_>,
        findings: &mut Vec<Finding>,
    ) -> Result<()> {
        if volume.space.whole {
            self.restore_from_nodes(volume, options, findings);
        } else {
            // With no map to say which nodes are live, an earlier root is the only way in.
            for (id, (checkpoint, record)) in std::mem::take(&mut self.registry.earlier) {
                findings.push(Finding::RolledBack { fileset: label(&record), checkpoint });
                self.registry.records.insert(id, record);
            }
        }
        if self.registry.records.is_empty() && !volume.space.whole {
            return Err(Error::Unrepairable(
                "both copies of the map and of the registry are lost, and no earlier checkpoint \
                 has a registry left, so nothing says which blocks belong to the filesets"
                    .into(),
            ));
        }
        if !self.registry.has_root() {
            findings.push(Finding::NoRootFileset);
            self.add_reinvented(new_root_record());
        }
        Ok(())
    }

    fn add_reinvented(&mut self, record: FilesetRecord) {
        self.reinvented.insert(record.id);
        let record = FilesetRecord { dead: None, dead_items: 0, damaged: false, ..record };
        self.registry.records.insert(record.id, record);
    }

    /// An earlier record is still good if its root is live and its fileset has written nothing
    /// since. Otherwise the nodes that name the fileset as their owner take its place.
    fn restore_from_nodes(
        &mut self,
        volume: &mut Volume<'_>,
        options: &Options<'_>,
        findings: &mut Vec<Finding>,
    ) {
        let nodes = Salvage::search(volume, std::iter::empty(), self.generation, options);
        let mut restored = Vec::new();
        let known_until = self.registry.earlier.values().map(|(checkpoint, _)| *checkpoint).max();
        while let Some((id, (checkpoint, record))) = self.registry.earlier.pop_first() {
            let is_live = record.root.is_some_and(|root| volume.space.is_live(&root));
            // Once the old root is gone, any node of its own shows that the fileset is not.
            let since = if is_live { checkpoint } else { record.floor() };
            let written_since = record.role == Role::ReadWrite && nodes.latest_by(id) > Some(since);
            if !written_since && !is_live {
                let gone = Finding::FilesetGone { fileset: label(&record) };
                findings.extend((!record.is_deleted()).then_some(gone));
                self.registry.bypass(&record);
                continue;
            }
            self.add_reinvented(record);
            restored.push((id, written_since));
        }
        // The older nodes of an unknown owner are those that a deleted fileset left to its clones.
        let is_new = |&id: &FilesetId| {
            !self.registry.records.contains_key(&id) && nodes.latest_by(id) > known_until
        };
        let unknown: Vec<_> = nodes.owners().filter(is_new).collect();
        for &id in &unknown {
            self.add_reinvented(self.registry.reinvent(id, unknown.len() == 1));
            restored.push((id, true));
        }
        for (id, needs_root) in restored {
            let Some(record) = self.registry.records.get_mut(&id) else { continue };
            findings.push(Finding::RecordLost { fileset: label(record) });
            if needs_root {
                record.root = nodes.root_by(id);
                self.rootless.extend(record.root.is_none().then_some(id));
            }
        }
    }

    /// Fills the gaps in the trees, origins first.
    fn graft(&mut self, salvage: &Salvage, volume: &mut Volume<'_>, findings: &mut Vec<Finding>) {
        let is_gapped = |id: &FilesetId| self.trees.get(id).is_some_and(has_lost_parent);
        let gapped: Vec<_> = self.order.iter().copied().filter(is_gapped).collect();
        for &id in &gapped {
            let record = &self.registry.records[&id];
            let own = salvage.leaves().filter(|stray| self.may_own(id, stray));
            let (sure, unsure): (Vec<_>, Vec<_>) =
                own.partition(|stray| self.descends(stray.owner, id));
            // The owner of these is gone, so only their birth says whose they are.
            let unsure = unsure.into_iter().filter(|stray| {
                gapped.iter().all(|&other| other == id || !self.may_own(other, stray))
            });
            let (inherited, all_inherited) = self.inherited_leaves(volume, record);
            let candidates = sure.into_iter().chain(&inherited).chain(unsure).collect();
            let (volume, complete) =
                (&mut volume.above(record.floor()), salvage.complete && all_inherited);
            let Some(tree) = self.trees.get_mut(&id) else { continue };
            let leaves = crate::salvage::graft(volume, tree, candidates, complete);
            if leaves > 0 {
                findings.push(Finding::StrayLeaves { fileset: label(record), leaves });
            }
        }
    }

    /// Whether `id` is `ancestor`, or descends from it.
    fn descends(&self, id: FilesetId, ancestor: FilesetId) -> bool {
        let origin = |id: &FilesetId| origin_of(self.registry.records.get(id)?);
        std::iter::successors(Some(id), origin).any(|id| id == ancestor)
    }

    /// A clone's own leaves were written by the fileset that it was cloned from, which then became
    /// its heir, and may since have been deleted.
    fn may_own(&self, id: FilesetId, stray: &Stray) -> bool {
        let (record, birth) = (&self.registry.records[&id], stray.pointer.birth);
        (record.floor() < birth && birth <= latest_birth(record, self.generation))
            && (self.descends(stray.owner, id) || self.was_deleted(stray.owner))
    }

    /// In a damaged registry, a missing record proves nothing.
    fn was_deleted(&self, id: FilesetId) -> bool {
        self.registry.whole && !self.registry.records.contains_key(&id)
    }

    /// The leaves of a fileset's origin that it has not dropped, and whether those are all.
    fn inherited_leaves(
        &self,
        volume: &mut Volume<'_>,
        record: &FilesetRecord,
    ) -> (Vec<Stray>, bool) {
        let origins =
            std::iter::successors(origin_of(record), |id| origin_of(&self.registry.records[id]));
        let Some(tree) = origins.into_iter().find_map(|id| self.trees.get(&id)) else {
            return (Vec::new(), true);
        };
        let dead = &self.dead_lists[&record.id];
        if !dead.sound || self.reinvented.contains(&record.id) {
            return (Vec::new(), false);
        }
        let leaves = tree.slots.iter().filter_map(|(_, slot)| slot.pointer());
        let kept = leaves.filter(|leaf| !dead.references.has_node(leaf));
        (kept.filter_map(|leaf| Stray::load(volume, leaf)).collect(), tree.is_whole())
    }
}

fn has_lost_parent(tree: &Skeleton) -> bool {
    tree.slots.iter().any(|(_, slot)| *slot == Slot::LostParent)
}
