//! The registry's tree, which lists the filesets, and those of them that are in memory.

use super::{tree_blocks_max, Fileset};
use crate::core::format::{check_fileset_name, Deletion, FilesetId, FilesetRecord, NodePointer};
use crate::core::format::{Reader, RegistryKey, Role};
use crate::core::space::{Loader, Space};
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

/// The records of the filesets that had changed at a cut, with provisional roots.
pub(crate) struct Roots(Vec<(Shared<Fileset>, Record)>);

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

    /// Tells the space how many blocks of nodes could be copied, and not freed, by writing data.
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
pub(crate) struct Items<'a>(pub &'a Tree, pub &'a Loader<'a>);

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

    pub fn items<'a>(&'a self, space: &'a Loader<'a>) -> Items<'a> {
        Items(&self.tree, space)
    }

    /// It stays in memory until the next checkpoint, or for as long as it is held.
    pub fn by_id(&mut self, space: &Loader<'_>, id: FilesetId) -> Result<Shared<Fileset>> {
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

    /// Freezes every fileset's dirty nodes.
    pub fn freeze(&self, space: &Loader<'_>) -> Result<Roots> {
        let mut roots = Vec::new();
        for fileset in self.open.0.iter() {
            if let Some(record) = fileset.freeze(space)? {
                roots.push((fileset.clone(), record))?;
            }
        }
        Ok(Roots(roots))
    }

    /// Puts `roots`, whose nodes are encoded, in the tree, and forgets the filesets that nobody holds.
    pub fn store(&mut self, space: &Space, mut roots: Roots) -> Result<()> {
        let loader = space.blocking();
        let nodes = loader.catalog_nodes();
        for (fileset, record) in roots.0.iter_mut() {
            fileset.resolve(space, record);
            let mut batch = self.tree.batch(&nodes)?;
            batch.put(&RegistryKey::Record(record.id).encode(), &record.encode())?;
            batch.commit();
            fileset.mark_stored();
        }
        self.open.0.retain(|fileset| !fileset.is_idle());
        self.open.publish_shared_nodes(space);
        Ok(())
    }
}
