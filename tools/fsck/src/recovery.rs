//! Rolling an unclean aggregate forward on an overlay, with the core's own code.

use crate::catalog::{self, Catalog};
use crate::overlay::Overlay;
use crate::registry::{label, Registry};
use crate::space::Space;
use crate::superblocks::Slots;
use crate::{Finding, Note, Report, Result, TreeName};
use sagafs_core::format::{verify, FilesetRecord, Run, Superblock};
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Error as Cause, OpenOptions};
use std::sync::Arc;

/// What the core sizes its cache against. Its table is set up at each open, so more is slower.
const CORE_MEMORY: u64 = 128 << 20;

/// Whether commit records may follow this checkpoint.
pub fn is_needed(checkpoint: &Superblock) -> bool {
    !checkpoint.clean || !checkpoint.runway.is_empty()
}

/// Whether a deleted fileset is partly freed. The core finishes that too, before the check.
pub fn is_deleting(device: &dyn BlockDevice, checkpoint: &Superblock) -> bool {
    Registry::read(&mut Catalog::new(device), checkpoint, &mut Vec::new()).partly_freed.is_some()
}

fn overlay_for(device: &Arc<dyn BlockDevice>, slots: &Slots) -> Arc<Overlay> {
    let overlay = Overlay::new(device);
    slots.hide_damage(&overlay);
    overlay
}

fn open(overlay: &Arc<Overlay>, accept: bool) -> sagafs_core::Result<Shared<Aggregate>> {
    let memory_bytes = Some(CORE_MEMORY);
    let options = OpenOptions { accept_journal_damage: accept, memory_bytes, ..Default::default() };
    Aggregate::open(Device::new(overlay.clone()), &options)
}

fn damaged_filesets(aggregate: &Aggregate) -> sagafs_core::Result<Vec<FilesetRecord>> {
    let mut damaged = Vec::new();
    aggregate.registry.filesets(|record| {
        damaged.extend(record.damaged.then_some(*record));
        Ok(())
    })?;
    Ok(damaged)
}

/// Mounts and unmounts. Returns the result, and the filesets that are marked as damaged.
fn roll_forward(
    device: &Arc<dyn BlockDevice>,
    slots: &Slots,
    (space, registry): (&Space, &Registry),
    accept_damage: bool,
) -> sagafs_core::Result<(Arc<Overlay>, Vec<FilesetRecord>)> {
    let overlay = overlay_for(device, slots);
    overlay.set_lenient(accept_damage);
    let aggregate = open(&overlay, accept_damage)?;
    aggregate.start_writing()?;
    if registry.partly_freed.is_some() {
        // If it fails, the survey meets what is left.
        let _ = aggregate.registry.finish_deletions();
    }
    aggregate.stop_writing()?;
    // The core believes a map that calls a segment free.
    let harmed = overlay.wrote_to(|id| space.is_underrated(id, &slots.newest));
    verify(!harmed, "the map offers a segment that is in use")?;
    // A registry that cannot be listed is for the survey to report.
    let damaged = damaged_filesets(&aggregate).unwrap_or_default();
    overlay.set_lenient(false);
    Ok((overlay, damaged))
}

/// The device as a mount and an unmount would leave it, or else as of its last checkpoint, and the
/// runs that this checkpoint has.
pub fn recover(
    device: &Arc<dyn BlockDevice>,
    slots: &Slots,
    report: &mut Report,
) -> Result<(Arc<Overlay>, Vec<Run>)> {
    let mut before = Vec::new();
    let mut catalog = Catalog::new(&**device);
    let registry = Registry::read(&mut catalog, &slots.newest, &mut before);
    let space = Space::load(catalog, &slots.newest, &mut before);

    let recovered = roll_forward(device, slots, (&space, &registry), false).or_else(|cause| {
        if cause == Cause::NoMemory {
            return Err(cause);
        }
        let accepted = roll_forward(device, slots, (&space, &registry), true).map_err(|_| cause)?;
        report.findings.push(Finding::JournalDamaged(cause));
        Ok(accepted)
    });
    match recovered {
        Ok((overlay, damaged)) => {
            report.notes.extend(is_needed(&slots.newest).then_some(Note::Recovered));
            report.notes.extend(registry.partly_freed.map(|_| Note::Deleting));
            // Recovery may have replaced what was wrong, but only in memory.
            report.findings.append(&mut before);
            let was_sound = |record: &&FilesetRecord| {
                registry.records.get(&record.id).is_some_and(|old| !old.damaged)
            };
            let lost = damaged.iter().filter(was_sound);
            report
                .findings
                .extend(lost.map(|record| Finding::ChangesLost { fileset: label(record) }));
            Ok((overlay, space.runs().map(|mapped| mapped.run).collect()))
        }
        Err(cause @ Cause::NoMemory) => Err(cause.into()),
        Err(cause) => {
            report
                .findings
                .extend(is_needed(&slots.newest).then_some(Finding::RecoveryFailed(cause)));
            Ok((overlay_for(device, slots), Vec::new()))
        }
    }
}

/// Looks for the faults that show without a full check: in the superblock, the journal, the map's
/// root and the registry. It takes no longer than a mount, and never writes.
pub fn preen(device: &Arc<dyn BlockDevice>) -> Result<Vec<Finding>> {
    let slots = Slots::read(device)?;
    let mut report = Report::default();
    slots.judge(&mut report);
    let mut findings = report.findings;

    let mut catalog = Catalog::new(&**device);
    catalog::check_root(&mut catalog, TreeName::Map, slots.newest.map, &mut findings);
    Registry::read(&mut catalog, &slots.newest, &mut findings);
    findings.extend(catalog.bad_copies());

    let opened = open(&overlay_for(device, &slots), false);
    match opened.and_then(|opened| Ok((opened.is_journal_damaged(), damaged_filesets(&opened)?))) {
        Ok((journal_damaged, damaged)) => {
            findings
                .extend(journal_damaged.then_some(Finding::JournalDamaged(Cause::JournalDamaged)));
            let marked = |record| Finding::MarkedDamaged { fileset: label(record) };
            findings.extend(damaged.iter().map(marked));
        }
        Err(cause @ Cause::NoMemory) => return Err(cause.into()),
        Err(cause) if is_needed(&slots.newest) => findings.push(Finding::RecoveryFailed(cause)),
        // With no journal to replay, only the registry can have failed, as is reported above.
        Err(_) if !findings.is_empty() => {}
        Err(cause) => return Err(cause.into()),
    }
    Ok(findings)
}
