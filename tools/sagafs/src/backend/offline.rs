//! An aggregate that is not mounted, run by the core. Nothing is written until a command needs to.

use super::{refusal, Backend, Fileset, Intent, Status};
use crate::disk::{Access, Disk};
use anyhow::Result;
use sagafs_core::format::{FilesetId, FilesetRecord, VnodeId};
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Error, Finding, OpenFileset, Operation, Scrub};
use std::path::Path;

pub struct Offline {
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
        Ok(Self { aggregate: disk.aggregate(path)?, access })
    }
}

fn describe(record: &FilesetRecord) -> Fileset {
    Fileset {
        id: record.id,
        name: record.name.to_vec(),
        damaged: record.damaged,
        created: record.created.seconds,
        version: record.totals.version,
        vnodes: record.totals.vnodes,
        public_id: record.public_id,
        clone_of: record.clone_of,
        role: record.role,
        inconsistent: record.inconsistent,
        mounted: false,
        visible: record.visible(),
        allocated: record.allocated(),
        settings: record.settings,
        uuid: record.uuid,
    }
}

impl Backend for Offline {
    fn is_mounted(&self) -> bool {
        false
    }

    fn status(&self) -> Result<Status> {
        let identity = self.aggregate.identity();
        Ok(Status {
            uuid: identity.uuid,
            cell: identity.cell,
            label: identity.label.to_vec(),
            created: identity.created.seconds,
            mounted: false,
            journal_damaged: self.aggregate.is_journal_damaged(),
            report: self.aggregate.report()?,
        })
    }

    fn filesets(&self) -> Result<Vec<Fileset>> {
        let mut filesets = Vec::new();
        self.aggregate.filesets_from(FilesetId(0), |record| {
            filesets.push(describe(record));
            Ok(true)
        })?;
        Ok(filesets)
    }

    fn fileset(&self, name: &[u8]) -> Result<Option<Fileset>> {
        match self.aggregate.fileset(name) {
            Err(Error::NoFileset) => Ok(None),
            record => Ok(Some(describe(&record?))),
        }
    }

    fn administer(&self, operations: &[Operation<'_>]) -> Result<()> {
        self.aggregate.start_writing()?;
        let mut failed = None;
        self.aggregate.administer(operations, &mut failed).map_err(|cause| {
            // A refusal is no reason to leave the aggregate in need of recovery.
            let _ = self.aggregate.stop_writing();
            refusal(failed.and_then(|index| operations.get(index)), &cause.to_string())
        })
    }

    fn reap_step(&self) -> Result<bool> {
        self.aggregate.start_writing()?;
        Ok(self.aggregate.reap_some()?)
    }

    fn clean(&self, wanted: u64) -> Result<u64> {
        self.aggregate.start_writing()?;
        Ok(self.aggregate.clean(wanted)?)
    }

    fn grow(&self) -> Result<(u64, u64)> {
        self.aggregate.start_writing()?;
        Ok(self.aggregate.grow()?)
    }

    fn scrub_step(&self, scrub: &mut Scrub) -> Result<Option<Finding>> {
        let finding = scrub.step(&self.aggregate)?;
        let can_heal = self.access == Access::Write && !self.aggregate.is_journal_damaged();
        Ok(match finding {
            // The checkpoint that starts the writing rewrites what was found bad.
            Some(Finding::BadCopy(place)) if can_heal && self.aggregate.start_writing().is_ok() => {
                Some(Finding::Healed(place))
            }
            finding => finding,
        })
    }

    fn path_of(&self, fileset: FilesetId, vnode: VnodeId) -> Option<Vec<u8>> {
        let fileset = OpenFileset::open_id(&self.aggregate, fileset).ok()?;
        Some(fileset.path_of(vnode).ok()?.to_vec())
    }

    fn close(&self) -> Result<()> {
        Ok(self.aggregate.stop_writing()?)
    }
}
