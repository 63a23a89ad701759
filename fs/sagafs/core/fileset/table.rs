//! The registry's tree, which lists the filesets, and those of them that are in memory.

use super::{tree_blocks_max, Fileset};
use crate::core::format::{check_fileset_name, Deletion, FilesetId, FilesetRecord, NodePointer};
use crate::core::format::{Reader, RegistryKey, Role};
use crate::core::space::Space;
use crate::core::sys::{Boxed, Shared, Vec};
use crate::core::tree::Tree;
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

/// A record is large and the kernel's stack is small, so one that is held across I/O is on the heap.
pub(crate) type Record = Boxed<FilesetRecord>;

/// Puts what `make` returns on the heap, in a frame that is gone at once.
#[inline(never)]
pub(crate) fn boxed(make: impl FnOnce() -> Result<FilesetRecord>) -> Result<Record> {
    Boxed::new(make()?)
}

/// A fileset in memory. Its frame is large too.
#[inline(never)]
pub(crate) fn load(record: &FilesetRecord) -> Result<Shared<Fileset>> {
    Shared::new(Fileset::new(record)?)
}

pub(crate) struct Table {
    pub tree: Tree,
    pub open: Open,
}

/// The filesets in memory, by id. For these, the record in the tree may be out of date.
#[derive(Default)]
pub(crate) struct Open(pub Vec<Shared<Fileset>>);

impl Open {
    pub fn position(&self, id: FilesetId) -> core::result::Result<usize, usize> {
        self.0.binary_search_by_key(&id, |fileset| fileset.id())
    }

    pub fn get(&self, id: FilesetId) -> Option<&Shared<Fileset>> {
        self.position(id).ok().map(|index| &self.0[index])
    }

    pub fn is_held(&self, id: FilesetId) -> bool {
        self.get(id).is_some_and(|fileset| fileset.holds.load(SeqCst) > 0)
    }

    /// Whether a handle from `OpenFileset::open_revocable` exists.
    pub fn has_readers(&self, id: FilesetId) -> bool {
        self.get(id).is_some_and(|fileset| fileset.readers.load(SeqCst) > 0)
    }

    /// Tells the log how many blocks of nodes could be copied, and not freed, by writing data.
    pub fn publish_shared_nodes(&self, space: &Space) {
        space.set_shared_nodes(
            self.0
                .iter()
                .fold(0, |sum: u64, fileset| sum.saturating_add(fileset.with_record(shared_nodes))),
        );
    }
}

/// An estimate from above.
fn shared_nodes(record: &FilesetRecord) -> u64 {
    match (record.role, record.origin) {
        (Role::ReadWrite, Some(_)) => tree_blocks_max(&record.totals, record.totals.shared_bytes),
        _ => 0,
    }
}

/// Reads the registry's tree.
#[derive(Clone, Copy)]
pub(crate) struct Items<'a>(pub &'a Tree, pub &'a Space);

impl Items<'_> {
    fn get<T>(
        self,
        key: RegistryKey<'_>,
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0.get(&self.1.catalog_nodes(), &key.encode(), decode)
    }

    /// Visits the keys from `from` on that share `prefix` bytes with it, while `visit` says so.
    pub fn scan(
        self,
        from: RegistryKey<'_>,
        prefix: usize,
        mut visit: impl FnMut(RegistryKey<'_>, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        self.0.scan(&self.1.catalog_nodes(), &from.encode(), prefix, &mut |key, value| {
            visit(RegistryKey::decode(key)?, value)
        })
    }

    pub fn record(self, id: FilesetId) -> Result<Record> {
        self.get(RegistryKey::Record(id), |value| boxed(|| FilesetRecord::decode(id, value)))?
            .ok_or(Error::NoFileset)
    }

    pub fn find(self, name: &[u8]) -> Result<Option<FilesetId>> {
        check_fileset_name(name)?;
        self.get(RegistryKey::Name(name), |value| Reader::whole(value, Reader::u64).map(FilesetId))
    }

    pub fn id_of(self, name: &[u8]) -> Result<FilesetId> {
        self.find(name)?.ok_or(Error::NoFileset)
    }

    pub fn deletion(self) -> Result<Option<Deletion>> {
        self.get(RegistryKey::Deletion, Deletion::decode)
    }

    /// The first two of the filesets whose origin is `id`.
    pub fn heirs(self, id: FilesetId) -> Result<[Option<FilesetId>; 2]> {
        let mut heirs = [None; 2];
        self.scan(RegistryKey::Heir(id, FilesetId(0)), RegistryKey::HEIRS_PREFIX, |key, _| {
            if let RegistryKey::Heir(_, heir) = key {
                heirs[usize::from(heirs[0].is_some())] = Some(heir);
            }
            Ok(heirs[1].is_none())
        })?;
        Ok(heirs)
    }
}

impl Table {
    pub fn new(root: Option<NodePointer>) -> Self {
        Self { tree: Tree::new(root), open: Open::default() }
    }

    pub fn items<'a>(&'a self, space: &'a Space) -> Items<'a> {
        Items(&self.tree, space)
    }

    /// It stays in memory until the next seal, or for as long as it is held.
    pub fn by_id(&mut self, space: &Space, id: FilesetId) -> Result<Shared<Fileset>> {
        let index = match self.open.position(id) {
            Ok(index) => index,
            Err(index) => {
                let record = self.items(space).record(id)?;
                self.open.0.insert(index, load(&record)?)?;
                space.add_shared_nodes(shared_nodes(&record));
                index
            }
        };
        Ok(self.open.0[index].clone())
    }

    /// Stages every fileset's dirty nodes, puts the new roots in the tree, and forgets the filesets
    /// that nobody holds.
    pub fn seal_filesets(&mut self, space: &Space) -> Result<()> {
        let nodes = space.catalog_nodes();
        // A handle that is dropped after this may have marked its fileset as damaged.
        let mut idle = Vec::with_capacity(self.open.0.len())?;
        for fileset in self.open.0.iter() {
            let is_unused = fileset.holds.load(SeqCst) == 0 && fileset.readers.load(SeqCst) == 0;
            // One that has drawn on the reserve would get a new share by being forgotten.
            idle.push(is_unused && !fileset.has_drawn())?;
            fileset.seal(space, |record| {
                let mut batch = self.tree.batch(&nodes)?;
                batch.put(&RegistryKey::Record(record.id).encode(), &record.encode())?;
                batch.commit();
                Ok(true)
            })?;
        }
        let mut idle = idle.iter();
        self.open.0.retain(|_| idle.next() != Some(&true));
        self.open.publish_shared_nodes(space);
        Ok(())
    }
}
