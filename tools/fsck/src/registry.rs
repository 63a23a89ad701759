//! The registry: each fileset's record, and the items that follow from the records.

use crate::catalog::Catalog;
use crate::lineage::origin_of;
use crate::{Finding, TreeName};
use sagafs_core::format::{
    verify, Deletion, Encoded, FilesetId, FilesetRecord, Generation, Reader,
};
use sagafs_core::format::{RegistryKey, Role, Superblock, ROOT_FILESET};
use sagafs_core::sys::hosted::{self, BlockDevice};
use std::collections::{BTreeMap, BTreeSet};

/// What can be read of a registry.
#[derive(Default)]
pub struct Registry {
    pub records: BTreeMap<FilesetId, FilesetRecord>,
    names: BTreeMap<Vec<u8>, FilesetId>,
    /// Origins, each with an heir.
    pub heirs: BTreeSet<(FilesetId, FilesetId)>,
    pub doomed: BTreeSet<FilesetId>,
    /// The fileset that is partly freed.
    pub partly_freed: Option<FilesetId>,
    /// There is no sign of a fileset whose record is missing.
    pub whole: bool,
    /// Records that earlier checkpoints had, for the filesets that have none now.
    pub earlier: BTreeMap<FilesetId, (Generation, FilesetRecord)>,
}

/// What findings call a fileset.
pub fn label(record: &FilesetRecord) -> String {
    match record.is_deleted() {
        true => format!("(deleted, {:016x})", record.id.0),
        false => record.name.escape_ascii().to_string(),
    }
}

impl Registry {
    pub fn read(
        catalog: &mut Catalog<'_>,
        checkpoint: &Superblock,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let mut registry = Self::default();
        let root = (checkpoint.registry, checkpoint.generation);
        let read =
            catalog.scan(TreeName::Registry, root, findings, |key, value| registry.add(key, value));
        // A link that its heir does not confirm is only a fault in the list.
        let confirmed = registry.heirs.iter().filter(|(origin, heir)| {
            registry.records.get(heir).and_then(origin_of) == Some(*origin)
        });
        let mut mentioned = registry.names.values().chain(confirmed.map(|(origin, _)| origin));
        registry.whole = read && mentioned.all(|id| registry.records.contains_key(id));
        registry
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> sagafs_core::Result<()> {
        let no_value = || verify(value.is_empty(), "an item that needs no value has one");
        match RegistryKey::decode(key)? {
            RegistryKey::Record(id) => {
                verify(id.0 != 0, "a fileset has the id 0")?;
                self.records.insert(id, FilesetRecord::decode(id, value)?);
            }
            RegistryKey::Name(name) => {
                self.names.insert(name.to_vec(), FilesetId(Reader::whole(value, Reader::u64)?));
            }
            RegistryKey::Heir(origin, heir) => {
                no_value()?;
                self.heirs.insert((origin, heir));
            }
            RegistryKey::Doomed(id) => {
                no_value()?;
                verify(self.records.contains_key(&id), "a doomed fileset has no record")?;
                self.doomed.insert(id);
            }
            RegistryKey::Deletion => {
                let id = Deletion::decode(value)?.id;
                let deleted = self.records.get(&id).is_some_and(FilesetRecord::is_deleted);
                verify(deleted, "the fileset that is being freed is not a deleted one")?;
                self.partly_freed = Some(id);
            }
        }
        Ok(())
    }

    /// Fills [`Self::earlier`] from `older` checkpoints, the newest first.
    pub fn recall(&mut self, device: &dyn BlockDevice, older: &[Superblock]) {
        for checkpoint in older {
            let mut old = Self::read(&mut Catalog::new(device), checkpoint, &mut Vec::new());
            old.drop_partly_freed();
            for (id, record) in old.records {
                if !self.records.contains_key(&id) {
                    self.earlier.entry(id).or_insert((checkpoint.generation, record));
                }
            }
            if old.whole {
                break;
            }
        }
    }

    /// A record with no tree, for a fileset that has lost its own.
    pub fn reinvent(&self, id: FilesetId, only_one: bool) -> FilesetRecord {
        match self.names.iter().find(|(_, &named)| named == id) {
            Some((name, _)) => new_record(id, name),
            None if only_one && !self.has_root() => new_record(id, ROOT_FILESET),
            None => new_record(id, stand_in_name(id).as_bytes()),
        }
    }

    pub fn has_root(&self) -> bool {
        self.records.values().any(|record| *record.name == *ROOT_FILESET)
    }

    /// Checks the index against the records, and makes their names unique.
    pub fn check_names(&mut self, findings: &mut Vec<Finding>) {
        let mut taken = BTreeSet::new();
        for (name, id) in &self.names {
            match self.records.get(id) {
                Some(record) if *record.name == **name => drop(taken.insert(name.clone())),
                _ => findings
                    .push(Finding::StrayFilesetName { name: name.escape_ascii().to_string() }),
            }
        }
        for record in self.records.values_mut() {
            // Deleting a fileset makes it read-only, so a writable one has only lost its name.
            if record.is_deleted() && record.role == Role::ReadWrite {
                record.name.set(stand_in_name(record.id).as_bytes());
            }
            if record.is_deleted() || self.names.get(&*record.name) == Some(&record.id) {
                continue;
            }
            let fileset = label(record);
            if !taken.insert(record.name.to_vec()) {
                let renamed = stand_in_name(record.id);
                record.name.set(renamed.as_bytes());
                findings.push(Finding::DuplicateFilesetName { fileset, renamed });
            } else if self.whole {
                findings.push(Finding::UnlistedFileset { fileset });
            }
        }
    }
}

fn stand_in_name(id: FilesetId) -> String {
    format!("lost-{:016x}", id.0)
}

fn new_record(id: FilesetId, name: &[u8]) -> FilesetRecord {
    let has_own_uuid = name != ROOT_FILESET;
    let name = Encoded::copy_of(name).unwrap_or_default();
    FilesetRecord { name, has_own_uuid, ..FilesetRecord::empty(id, hosted::now()) }
}

/// The fileset that a mount takes by default, with no tree.
pub fn new_root_record() -> FilesetRecord {
    new_record(FilesetId(hosted::random().max(1)), ROOT_FILESET)
}
