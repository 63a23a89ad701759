//! The list of filesets, and those of them that are in memory.

use super::Aggregate;
use crate::core::fileset::Fileset;
use crate::core::format::{check_fileset_name, verify, Encoded, FilesetId, FilesetRecord};
use crate::core::format::{FilesetTotals, NodePointer, Owner, Reader, RegistryKey, VnodeId};
use crate::core::log::Log;
use crate::core::sys::{self, Shared, Vec};
use crate::core::tree::Tree;
use crate::core::{Error, Result};

pub(super) struct Registry {
    pub tree: Tree,
    /// By id. For these, the record in the tree is as of the last checkpoint.
    open: Vec<Shared<Fileset>>,
}

impl Registry {
    pub fn new(root: Option<NodePointer>) -> Self {
        Self { tree: Tree::new(root), open: Vec::new() }
    }

    fn position(&self, id: FilesetId) -> core::result::Result<usize, usize> {
        self.open.binary_search_by_key(&id, |fileset| fileset.id())
    }

    fn stored(&self, log: &Log, id: FilesetId) -> Result<Option<FilesetRecord>> {
        let key = RegistryKey::Record(id).encode();
        self.tree.get(&log.catalog_nodes(), &key, |value| FilesetRecord::decode(id, value))
    }

    fn id_of(&self, log: &Log, name: &[u8]) -> Result<Option<FilesetId>> {
        check_fileset_name(name)?;
        let decode = |value: &[u8]| Reader::whole(value, Reader::u64).map(FilesetId);
        self.tree.get(&log.catalog_nodes(), &RegistryKey::Name(name).encode(), decode)
    }

    pub fn by_id(&mut self, log: &Log, id: FilesetId) -> Result<Shared<Fileset>> {
        let index = match self.position(id) {
            Ok(index) => index,
            Err(index) => {
                let record = self.stored(log, id)?.ok_or(Error::NoFileset)?;
                self.open.insert(index, Shared::new(Fileset::new(&record)?)?)?;
                index
            }
        };
        Ok(self.open[index].clone())
    }

    pub fn by_name(&mut self, log: &Log, name: &[u8]) -> Result<Shared<Fileset>> {
        let id = self.id_of(log, name)?.ok_or(Error::NoFileset)?;
        self.by_id(log, id)
    }

    /// Adds a fileset whose root directory belongs to `owner`.
    pub fn create(&mut self, log: &Log, name: &[u8], owner: Owner) -> Result<FilesetId> {
        if self.id_of(log, name)?.is_some() {
            return Err(Error::Exists);
        }
        let id = FilesetId(sys::random().max(1));
        verify(self.stored(log, id)?.is_none(), "a random fileset id is in use")?;
        let record = FilesetRecord {
            id,
            name: Encoded::copy_of(name).ok_or(Error::NameTooLong)?,
            damaged: false,
            created: sys::now(),
            root: None,
            totals: FilesetTotals {
                next_vnode: VnodeId::ROOT,
                version: 0,
                vnodes: 0,
                stored_bytes: 0,
            },
        };
        let fileset = Shared::new(Fileset::new(&record)?)?;
        self.open.reserve(1)?;
        let index = self.position(id).unwrap_or_else(|index| index);

        let nodes = log.catalog_nodes();
        let mut batch = self.tree.batch(&nodes)?;
        batch.put(&RegistryKey::Name(name).encode(), &id.0.to_le_bytes())?;
        // The seal replaces this before it can be written, and open filesets are not read from it.
        batch.put(&RegistryKey::Record(id).encode(), &record.encode())?;
        fileset
            .transact(log, |new| new.create_root(owner, sys::random() as u32, record.created))
            .inspect_err(|_| fileset.abandon(log))?;
        batch.commit();
        self.open.insert(index, fileset)?;
        log.record_gap();
        Ok(id)
    }

    /// Stages every fileset's dirty nodes, and puts the new roots in the tree.
    pub fn seal_filesets(&mut self, log: &Log) -> Result<()> {
        let nodes = log.catalog_nodes();
        self.open.iter().try_for_each(|fileset| {
            fileset.seal(log, |record| {
                let mut batch = self.tree.batch(&nodes)?;
                batch.put(&RegistryKey::Record(record.id).encode(), &record.encode())?;
                batch.commit();
                Ok(())
            })
        })
    }
}

impl Aggregate {
    /// Makes an empty fileset, durably.
    pub fn create_fileset(&self, name: &[u8], owner: Owner) -> Result<FilesetId> {
        let create = || self.change(|| self.registry.lock().create(&self.log, name, owner));
        let id = self.with_reserved(1, create)?;
        self.commit()?;
        Ok(id)
    }

    /// Visits every fileset's record, by id. `visit` must not call the aggregate.
    pub fn filesets(&self, mut visit: impl FnMut(&FilesetRecord) -> Result<()>) -> Result<()> {
        self.filesets_from(FilesetId(0), |record| visit(record).map(|()| true))
    }

    /// Like [`Self::filesets`], from the id `first` on and for as long as `visit` returns true.
    pub fn filesets_from(
        &self,
        first: FilesetId,
        mut visit: impl FnMut(&FilesetRecord) -> Result<bool>,
    ) -> Result<()> {
        let registry = self.registry.lock();
        let from = RegistryKey::Record(first).encode();
        let nodes = self.log.catalog_nodes();
        registry.tree.scan(&nodes, &from, RegistryKey::KIND_PREFIX, &mut |key, value| {
            let RegistryKey::Record(id) = RegistryKey::decode(key)? else { return Ok(false) };
            visit(&match registry.position(id) {
                Ok(index) => registry.open[index].record(),
                Err(_) => FilesetRecord::decode(id, value)?,
            })
        })
    }
}
