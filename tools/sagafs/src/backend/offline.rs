//! An aggregate that is not mounted, run by the core. Nothing is written until a command needs to.

use super::{refusal, Backend, Exporting, Fileset, Intent, Purpose, Status};
use crate::disk::{Access, Disk};
use anyhow::{Context, Result};
use sagafs_core::fileset::{Dropped, DroppedBy, DroppedCursor};
use sagafs_core::format::{FilesetId, FilesetRecord, VnodeId};
use sagafs_core::sys::Shared;
use sagafs_core::{format::VERSION, Report};
use sagafs_core::{
    Aggregate, Claim, Cursor, Error, Export, Finding, OpenFileset, Operation, Scrub, Snapshot,
};
use std::cell::{Cell, RefCell};
use std::path::Path;

/// What a handle reads, and what it has claimed.
type Opened = (Option<Snapshot>, Option<Claim>);

pub struct Offline {
    /// By their numbers.
    handles: RefCell<Vec<Opened>>,
    is_writing: Cell<bool>,
    aggregate: Shared<Aggregate>,
    access: Access,
}

impl Offline {
    pub fn open(path: &Path, intent: Intent) -> Result<Self> {
        let open = |access| Disk::open(path, access).map(|disk| (disk, access));
        let (disk, access) = match intent {
            Intent::Read => open(Access::Read),
            Intent::Heal => open(Access::Write).or_else(|_| open(Access::Read)),
            Intent::Write => open(Access::Write),
        }?;
        if access == Access::Write {
            disk.refuse_foreign(path)?;
        }
        let (handles, is_writing) = Default::default();
        Ok(Self { handles, is_writing, aggregate: disk.aggregate(path)?, access })
    }

    fn start_writing(&self) -> sagafs_core::Result<()> {
        self.aggregate.start_writing().map(|()| self.is_writing.set(true))
    }

    fn snapshot(&self, name: &[u8]) -> Result<Snapshot> {
        let fileset =
            OpenFileset::open_id(&self.aggregate, self.aggregate.registry.fileset_id(name)?)?;
        match Snapshot::take(&fileset) {
            Err(Error::ReadOnly) if self.access == Access::Write => {
                self.start_writing()?;
                Ok(Snapshot::take(&fileset)?)
            }
            Err(Error::ReadOnly) => anyhow::bail!(
                "it must be recovered from a crash first, and its disk cannot be written; \
                 `sagafs extract` can read it as it is"
            ),
            taken => Ok(taken?),
        }
    }
}

fn describe(record: &FilesetRecord) -> Fileset {
    Fileset {
        id: record.id,
        name: record.name.to_vec(),
        damaged: record.damaged,
        cut: record.cut,
        created: record.created.seconds,
        version: record.totals.version,
        vnodes: record.totals.vnodes,
        next_vnode: record.totals.next_vnode,
        public_id: record.public_id,
        clone_of: record.clone_of,
        role: record.role,
        inconsistent: record.inconsistent,
        mounted: false,
        is_being_read: false,
        visible: record.visible(),
        allocated: record.allocated(),
        settings: record.settings,
        uuid: record.uuid,
        origin: record.origin.map(|origin| origin.id),
        generation: record.frozen.0,
        sequence: record.sequence(),
    }
}

impl Backend for Offline {
    fn status(&self) -> Result<Status> {
        let identity = self.aggregate.volume.identity();
        Ok(Status {
            uuid: identity.uuid,
            cell: identity.cell,
            label: identity.label.to_vec(),
            created: identity.created.seconds,
            mounted: false,
            journal_damaged: self.aggregate.is_journal_damaged(),
            report: self.aggregate.space.report()?,
        })
    }

    fn list(&self, with_deleted: bool) -> Result<Vec<Fileset>> {
        let mut filesets = Vec::new();
        self.aggregate.registry.records_from(FilesetId(0), |record| {
            filesets.extend((with_deleted || !record.is_deleted()).then(|| describe(record)));
            Ok(true)
        })?;
        Ok(filesets)
    }

    fn dropped(&self, fileset: FilesetId, which: DroppedBy) -> Result<Vec<Dropped>> {
        let (mut all, mut cursor) = (Vec::new(), DroppedCursor::default());
        let fileset = match OpenFileset::open_id(&self.aggregate, fileset) {
            // It is being freed.
            Err(Error::NoFileset) => return Ok(all),
            fileset => fileset?,
        };
        loop {
            let (some, finished) = fileset.dropped(which, &mut cursor, usize::MAX)?;
            all.extend_from_slice(&some);
            if finished {
                return Ok(all);
            }
        }
    }

    fn fileset(&self, name: &[u8]) -> Result<Option<Fileset>> {
        match self.aggregate.registry.fileset(name) {
            Err(Error::NoFileset) => Ok(None),
            record => Ok(Some(describe(&record?))),
        }
    }

    fn administer(&self, operations: &[Operation<'_>]) -> Result<()> {
        self.start_writing()?;
        let mut failed = None;
        self.aggregate.registry.administer(operations, &mut failed).map_err(|cause| {
            refusal(failed.and_then(|index| operations.get(index)), Some(cause), &cause.to_string())
        })
    }

    fn reap_step(&self) -> Result<bool> {
        self.start_writing()?;
        Ok(self.aggregate.registry.reap_some()?)
    }

    fn clean(&self, wanted: u64) -> Result<u64> {
        self.start_writing()?;
        Ok(self.aggregate.checkpoints.clean(wanted)?)
    }

    fn grow(&self) -> Result<(u64, u64)> {
        self.start_writing()?;
        Ok(self.aggregate.checkpoints.grow()?)
    }

    fn scrub_step(&self, scrub: &mut Scrub) -> Result<Option<Finding>> {
        let can_heal = self.access == Access::Write && !self.aggregate.is_journal_damaged();
        // A few segments are no reason to migrate a disk that its owner only meant to check.
        let has_retired = |it: Report| it.retired_segments > 0 && it.format == u64::from(VERSION);
        let is_worth_writing =
            || self.aggregate.space.report_while(|| false).is_ok_and(has_retired);
        if can_heal && scrub.verified_blocks == 0 && is_worth_writing() {
            // Retired segments are tried by writing. If that cannot start, they stay retired.
            let _ = self.start_writing();
        }
        let finding = scrub.step(&self.aggregate)?;
        Ok(match finding {
            // The checkpoint that starts the writing rewrites what was found bad.
            Some(Finding::BadCopy(place)) if can_heal && self.start_writing().is_ok() => {
                Some(Finding::Healed(place))
            }
            finding => finding,
        })
    }

    fn path_of(&self, fileset: FilesetId, vnode: VnodeId) -> Option<Vec<u8>> {
        let fileset = OpenFileset::open_id(&self.aggregate, fileset).ok()?;
        Some(fileset.path_of(vnode).ok()?.to_vec())
    }

    fn open(&self, name: &[u8], purpose: Purpose) -> Result<(u64, Fileset)> {
        // With no users to wait, a fileset is as good as busy.
        let (record, opened) = if purpose == Purpose::Build {
            let claim = Claim::new(&self.aggregate, name)?;
            (claim.record(), (None, Some(claim)))
        } else {
            let snapshot = self.snapshot(name)?;
            (snapshot.record(), (Some(snapshot), None))
        };
        let mut handles = self.handles.borrow_mut();
        handles.push(opened);
        Ok((handles.len() as u64 - 1, describe(&record)))
    }

    fn release(&self, handle: u64) {
        self.handles.borrow_mut()[handle as usize] = (None, None);
    }

    fn export(&self, request: &mut Exporting, batch: &mut [u8]) -> Result<(usize, bool)> {
        let handles = self.handles.borrow();
        let snapshot =
            |handle: u64| handles[handle as usize].0.as_ref().context("it is not open for reading");
        let (base, parts) = (request.base.map(snapshot).transpose()?, request.parts);
        let export =
            Export { snapshot: snapshot(request.handle)?, base, parts, end: VnodeId(u64::MAX) };
        let mut cursor = Cursor::decode(&request.cursor, VnodeId::ROOT)?;
        let filled = export.next_batch(&mut cursor, batch)?;
        cursor.encode(&mut request.cursor);
        Ok(filled)
    }

    fn import(&self, handle: u64, batch: &[u8]) -> Result<()> {
        let handles = self.handles.borrow();
        let claim = handles[handle as usize].1.as_ref().context("it is not open for building")?;
        Ok(claim.import(batch, || true)?)
    }

    fn is_sole_writer(&self) -> bool {
        self.is_writing.get()
    }

    fn close(&self) -> Result<()> {
        self.is_writing.set(false);
        Ok(self.aggregate.stop_writing()?)
    }
}

impl Drop for Offline {
    /// A refusal is no reason to leave the aggregate in need of recovery.
    fn drop(&mut self) {
        let _ = self.close();
    }
}
