// SPDX-License-Identifier: GPL-2.0

//! Finding filesets, and reading their records.

use super::Registry;
use crate::core::format::{FilesetId, FilesetName, FilesetRecord, RegistryKey};
use crate::core::sys::Boxed;
use crate::core::{Error, Result};

impl Registry {
    /// Visits the record of every fileset that has a name, by id. `visit` must not call the
    /// aggregate.
    pub fn filesets(&self, mut visit: impl FnMut(&FilesetRecord) -> Result<()>) -> Result<()> {
        self.filesets_from(FilesetId(0), |record| visit(record).map(|()| true))
    }

    /// Like [`Self::filesets`], from the id `first` on and for as long as `visit` returns true.
    pub fn filesets_from(
        &self,
        first: FilesetId,
        mut visit: impl FnMut(&FilesetRecord) -> Result<bool>,
    ) -> Result<()> {
        self.records_from(first, |record| Ok(record.is_deleted() || visit(record)?))
    }

    /// Like [`Self::filesets_from`], but also visits deleted filesets that are not yet freed.
    pub fn records_from(
        &self,
        first: FilesetId,
        mut visit: impl FnMut(&FilesetRecord) -> Result<bool>,
    ) -> Result<()> {
        let table = self.table.lock();
        table.items(&self.space.blocking()).scan(
            RegistryKey::Record(first),
            RegistryKey::KIND_PREFIX,
            |key, value| {
                let RegistryKey::Record(id) = key else { return Ok(false) };
                let record = match table.open.get(id) {
                    Some(fileset) => fileset.record(),
                    None => FilesetRecord::decode(id, value)?,
                };
                visit(&record)
            },
        )
    }

    /// Whether a handle from `OpenFileset::open_revocable` exists.
    pub fn has_readers(&self, id: FilesetId) -> bool {
        self.table.lock().open.has_readers(id)
    }

    /// The id of the fileset called `name`.
    pub fn fileset_id(&self, name: &[u8]) -> Result<FilesetId> {
        self.table.lock().items(&self.space.blocking()).id_of(name)
    }

    /// The name of the fileset with this public id, looking first at the name `hint`.
    #[inline(never)]
    pub fn name_with_public_id(&self, id: u64, hint: &[u8]) -> Result<FilesetName> {
        let mut name = self.fileset(hint).ok().filter(|it| it.public_id == id).map(|it| it.name);
        if name.is_none() {
            self.filesets_from(FilesetId(0), |record| {
                name = (record.public_id == id).then_some(record.name);
                Ok(name.is_none())
            })?;
        }
        name.ok_or(Error::NoFileset)
    }

    /// The record of the fileset called `name`.
    pub fn fileset(&self, name: &[u8]) -> Result<FilesetRecord> {
        let table = self.table.lock();
        let loader = self.space.blocking();
        let items = table.items(&loader);
        let id = items.id_of(name)?;
        match table.open.get(id) {
            Some(fileset) => Ok(fileset.record()),
            None => items.record(id).map(Boxed::into_inner),
        }
    }
}
