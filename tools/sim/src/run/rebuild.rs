//! Rebuilding one fileset from another and their differences, as a restore does.

use super::Run;
use crate::compare;
use crate::model::Fileset;
use sagafs_core::format::{VnodeId, BATCH_MIN};
use sagafs_core::{Claim, Cursor, Export, OpenFileset, Operation, Parts, Result, Snapshot};
use std::sync::Arc;

impl Run {
    /// Crashes fall in it too. They find [`compare::SCRATCH`] in any state, and ignore it.
    pub(super) fn rebuild(&mut self) {
        if !self.plan.clones || self.plan.fills || self.plan.fault_odds > 0.0 {
            return;
        }
        let frozen = (0..self.present().len()).filter(|&set| !self.present()[set].is_writable());
        let base = self.rng.choice(frozen.collect::<Vec<_>>());
        let base = base.map(|set| self.mount.filesets[set].clone());
        self.say(format_args!("rebuild from {:?}", base.as_ref().map(|it| it.record().name)));
        self.rebuild_from(base.as_ref()).expect("rebuilding");
        self.tally.rebuilds += 1;
    }

    fn rebuild_from(&self, base: Option<&OpenFileset>) -> Result<()> {
        let (aggregate, name) = (&self.mount.aggregate, compare::SCRATCH);
        let (source, base_name) = (Snapshot::take(&self.open())?, base.map(|it| it.record().name));
        aggregate
            .administer(&[Operation::Begin { name, base: base_name.as_deref() }], &mut None)?;
        let claim = Claim::new(aggregate, name)?;
        copy(&source, base.map(Snapshot::take).transpose()?.as_ref(), &claim)?;
        let built = OpenFileset::clone(&claim);
        drop(claim);
        aggregate.administer(&[Operation::Finish { name }], &mut None)?;

        let expected = as_rebuilt(&self.model(), &built)?;
        compare::content(&built, &expected).expect("the rebuilt fileset equals its source");
        aggregate.administer(&[Operation::Delete { name }], &mut None)
    }
}

fn copy(snapshot: &Snapshot, base: Option<&Snapshot>, built: &Claim) -> Result<()> {
    let mut batch = vec![0; BATCH_MIN];
    for parts in Parts::PASSES {
        let export = Export { snapshot, base, parts, end: VnodeId(u64::MAX) };
        let (mut cursor, mut finished) = (Cursor::at(VnodeId::ROOT), false);
        while !finished {
            let length;
            (length, finished) = export.next_batch(&mut cursor, &mut batch)?;
            built.import(&batch[..length], || true)?;
        }
    }
    let totals = snapshot.record().totals;
    built.end_building(totals.next_vnode, totals.version)
}

/// A rebuilt fileset has no orphans, may store its tails otherwise, and keeps its base's marks if
/// they are higher.
fn as_rebuilt(source: &Fileset, built: &OpenFileset) -> Result<Fileset> {
    let (mut expected, totals) = (source.clone(), built.record().totals);
    expected.version = expected.version.max(totals.version);
    expected.next_vnode = expected.next_vnode.max(totals.next_vnode);
    expected.vnodes.retain(|_, vnode| vnode.status.links > 0);
    for (&id, vnode) in &mut expected.vnodes {
        let (found, status) = (built.status(id)?, &mut Arc::make_mut(vnode).status);
        status.stored_bytes = found.stored_bytes;
        status.next_offset = status.next_offset.max(found.next_offset);
    }
    Ok(expected)
}
