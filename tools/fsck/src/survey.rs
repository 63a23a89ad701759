//! One pass over everything, which finds the faults and drafts their repair.

use crate::catalog::Catalog;
use crate::family::{self, Change, Mended};
use crate::forest::Forest;
use crate::overlay::Overlay;
use crate::registry::Registry;
use crate::space::{Space, Volume};
use crate::superblocks::Slots;
use crate::{recovery, Counter, Finding, Options, Report, Result, Stage, Totals};
use sagafs_core::acl::Cell;
use sagafs_core::format::SEGMENT_BLOCKS;
use sagafs_core::sys::hosted::BlockDevice;
use std::collections::HashSet;
use std::sync::Arc;

/// An aggregate as it is, and as it should be.
pub struct Survey {
    pub report: Report,
    /// The device after recovery.
    pub overlay: Arc<Overlay>,
    /// The checkpoint on the overlay.
    pub slots: Slots,
    pub space: Space,
    /// Each comes after its origin.
    pub filesets: Vec<Mended>,
}

impl Survey {
    pub fn take(device: &Arc<dyn BlockDevice>, options: &Options<'_>) -> Result<Self> {
        let mut report = Report::default();
        let mut slots = Slots::read(device)?;
        slots.judge(&mut report);
        let older = std::mem::take(&mut slots.older);
        let (mut overlay, mut former_runs) = (Overlay::new(device), Vec::new());
        if recovery::is_needed(&slots.newest) || recovery::is_deleting(&**device, &slots.newest) {
            options.tell(Stage::Recovery, 0, 1);
            (overlay, former_runs) = recovery::recover(device, &slots, &mut report)?;
            let recovered = Slots::read(&(overlay.clone() as Arc<dyn BlockDevice>))?;
            std::mem::replace(&mut slots, recovered).take_back(&overlay);
        } else {
            slots.take_back(&overlay);
        }
        let (checkpoint, findings) = (&slots.newest, &mut report.findings);

        options.tell(Stage::Catalog, 0, 1);
        let (mut catalog, mut in_catalog) = (Catalog::new(&*overlay), Vec::new());
        let mut registry = Registry::read(&mut catalog, checkpoint, &mut in_catalog);
        let mut space = Space::load(catalog, checkpoint, &mut in_catalog);
        space.recall(former_runs);
        let seen_before_recovery: HashSet<_> = findings.iter().map(Finding::to_string).collect();
        in_catalog.retain(|finding| !seen_before_recovery.contains(&finding.to_string()));
        findings.append(&mut in_catalog);
        if !registry.whole {
            registry.recall(&*overlay, &older);
        }

        let (volume, generation) = (&mut Volume::new(&*overlay, &mut space), checkpoint.generation);
        let forest = Forest::gather(volume, registry, generation, options, findings)?;
        let cell = Cell(checkpoint.identity.cell);
        let filesets = family::check(forest, volume, generation, cell, options, findings)?;
        space.check_liveness(findings);
        // The repair of a tree can change the sum.
        let (stated, found) = (checkpoint.unwritten_blocks, space.unwritten_blocks);
        if stated != found && filesets.iter().all(|it| matches!(it.change, Change::None)) {
            findings.push(Finding::Total { counter: Counter::UnwrittenBlocks, stated, found });
        }

        report.totals = Totals {
            filesets: filesets.len() as u64,
            vnodes: filesets.iter().map(|fileset| fileset.record.totals.vnodes).sum(),
            live_blocks: space.runs().map(|mapped| mapped.kept.count()).sum(),
            blocks: checkpoint.totals.segments * SEGMENT_BLOCKS,
        };
        Ok(Self { report, overlay, slots, space, filesets })
    }
}
