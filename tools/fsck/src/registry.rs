//! The registry: each fileset's record, and the index of their names.

use crate::catalog::Catalog;
use crate::{Finding, TreeName};
use sagafs_core::format::{verify, Encoded, FilesetId, FilesetRecord, FilesetTotals, Reader};
use sagafs_core::format::{Generation, RegistryKey, Superblock, VnodeId, ROOT_FILESET};
use sagafs_core::sys::hosted::{self, BlockDevice};
use std::collections::{BTreeMap, BTreeSet};

/// What can be read of a registry.
pub struct Registry {
    pub records: BTreeMap<FilesetId, FilesetRecord>,
    names: BTreeMap<Vec<u8>, FilesetId>,
    /// There is no sign of a fileset whose record is missing.
    pub whole: bool,
    /// Records that earlier checkpoints had, for the filesets that have none now.
    pub earlier: BTreeMap<FilesetId, (Generation, FilesetRecord)>,
}

impl Registry {
    pub fn read(
        catalog: &mut Catalog<'_>,
        checkpoint: &Superblock,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let (mut records, mut names) = (BTreeMap::new(), BTreeMap::new());
        let root = (checkpoint.registry, checkpoint.generation);
        let read = catalog.scan(TreeName::Registry, root, findings, |key, value| {
            match RegistryKey::decode(key)? {
                RegistryKey::Record(id) => {
                    verify(id.0 != 0, "a fileset has the id 0")?;
                    records.insert(id, FilesetRecord::decode(id, value)?);
                }
                RegistryKey::Name(name) => {
                    names.insert(name.to_vec(), FilesetId(Reader::whole(value, Reader::u64)?));
                }
                RegistryKey::Heir(..) | RegistryKey::Doomed(_) | RegistryKey::Deletion => {}
            }
            Ok(())
        });
        let whole =
            read && !records.is_empty() && names.values().all(|id| records.contains_key(id));
        Self { records, names, whole, earlier: BTreeMap::new() }
    }

    /// Fills [`Self::earlier`] from `older` checkpoints, the newest first.
    pub fn recall(&mut self, device: &dyn BlockDevice, older: &[Superblock]) {
        for checkpoint in older {
            let old = Self::read(&mut Catalog::new(device), checkpoint, &mut Vec::new());
            for (id, record) in old.records {
                if !self.records.contains_key(&id) {
                    self.earlier.entry(id).or_insert((checkpoint.generation, record));
                }
            }
        }
    }

    /// A record with an empty tree, for a fileset that has lost its own.
    pub fn reinvent(&self, id: FilesetId, only_one: bool) -> FilesetRecord {
        if let Some((_, earlier)) = self.earlier.get(&id) {
            return FilesetRecord { root: None, damaged: false, ..*earlier };
        }
        match self.names.iter().find(|(_, &named)| named == id) {
            Some((name, _)) => new_record(id, name),
            None if only_one && !self.has_root() => new_record(id, ROOT_FILESET),
            None => new_record(id, stand_in_name(id).as_bytes()),
        }
    }

    fn has_root(&self) -> bool {
        self.records.values().any(|record| *record.name == *ROOT_FILESET)
    }

    /// Checks the index against the records, and makes their names unique.
    pub fn check_names(&mut self, findings: &mut Vec<Finding>) {
        let text = |name: &[u8]| name.escape_ascii().to_string();
        let mut taken = BTreeSet::new();
        for (name, id) in &self.names {
            match self.records.get(id) {
                Some(record) if *record.name == **name => drop(taken.insert(name.clone())),
                _ => findings.push(Finding::StrayFilesetName { name: text(name) }),
            }
        }
        for record in self.records.values_mut() {
            if self.names.get(&*record.name) == Some(&record.id) {
                continue;
            }
            let fileset = text(&record.name);
            if !taken.insert(record.name.to_vec()) {
                let renamed = stand_in_name(record.id);
                record.name.set(renamed.as_bytes());
                findings.push(Finding::DuplicateFilesetName { fileset, renamed });
            } else if self.whole {
                findings.push(Finding::UnlistedFileset { fileset });
            }
        }
    }

    /// Adds the fileset that a mount takes by default, if there is none. Returns its id.
    pub fn add_missing_root(&mut self) -> Option<FilesetId> {
        if self.has_root() {
            return None;
        }
        let id = FilesetId(hosted::random().max(1));
        self.records.insert(id, new_record(id, ROOT_FILESET));
        Some(id)
    }
}

fn stand_in_name(id: FilesetId) -> String {
    format!("lost-{:016x}", id.0)
}

fn new_record(id: FilesetId, name: &[u8]) -> FilesetRecord {
    let next_vnode = VnodeId(VnodeId::ROOT.0 + 1);
    let totals = FilesetTotals { next_vnode, ..FilesetTotals::EMPTY };
    let name = Encoded::copy_of(name).unwrap_or_default();
    FilesetRecord { name, totals, ..FilesetRecord::empty(id, hosted::now()) }
}
