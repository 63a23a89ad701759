//! Editing the registry: one atomic batch over filesets' records, while all changes are held.
//!
//! A fileset in memory is sealed when its record is first asked for. From then on the record says
//! all about it, so a clone is a copy of a record. The fileset adopts the batch's result.

use super::Registry;
use crate::core::fileset::table::{boxed, load, Items, Open, Record, Table};
use crate::core::fileset::Fileset;
use crate::core::format::{Features, FilesetId, FilesetRecord, Origin, Owner, RegistryKey, Role};
use crate::core::space::Loader;
use crate::core::sys::{self, Shared, Vec};
use crate::core::tree::Batch;
use crate::core::{require, Error, Result};
use core::sync::atomic::Ordering::SeqCst;

pub(super) struct Edit<'a> {
    pub space: &'a Loader<'a>,
    pub batch: Batch<'a>,
    open: &'a mut Open,
    /// The records that were put.
    changed: Vec<FilesetRecord>,
    /// New filesets, whose root directories exist only in memory.
    fresh: &'a mut Vec<Shared<Fileset>>,
    removed: Option<FilesetId>,
}

impl Registry {
    /// Runs `work` as one batch while all changes are held, and again after each node that it lacks.
    /// The caller holds the upkeep, or is the only user.
    pub(super) fn edit<T>(&self, mut work: impl FnMut(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        let mut table = self.table.lock();
        self.space.loading(|loader| {
            let _gate = self.checkpoints.gate.write();
            Edit::run(&mut table, loader, &mut work)
        })
    }
}

impl Edit<'_> {
    /// Runs `work` as one batch. It may touch an open fileset only if the gate is held alone.
    pub fn run<T>(
        table: &mut Table,
        space: &Loader<'_>,
        work: impl FnOnce(&mut Edit<'_>) -> Result<T>,
    ) -> Result<T> {
        let (nodes, mut fresh) = (space.catalog_nodes(), Vec::new());
        let batch = table.tree.batch(&nodes)?;
        let mut edit = Edit {
            space,
            batch,
            open: &mut table.open,
            changed: Vec::new(),
            fresh: &mut fresh,
            removed: None,
        };
        let result = work(&mut edit).and_then(|result| edit.commit().map(|()| result));
        if result.is_err() {
            fresh.iter().for_each(|fileset| fileset.abandon(space));
        }
        result
    }

    fn commit(self) -> Result<()> {
        self.open.0.reserve(self.fresh.len())?;
        self.batch.commit();
        for fileset in self.fresh.iter() {
            let index = self.open.position(fileset.id()).unwrap_or_else(|index| index);
            self.open.0.insert(index, fileset.clone())?;
        }
        for record in self.changed.iter() {
            if record.settings.history_limit != 0 {
                self.space.volume.use_features(Features::HISTORY_LIMIT);
            }
            self.open.get(record.id).inspect(|fileset| fileset.adopt(record));
        }
        self.open.0.retain(|fileset| Some(fileset.id()) != self.removed);
        self.open.publish_shared_nodes(self.space);
        Ok(())
    }

    pub fn items(&self) -> Items<'_> {
        Items(self.batch.tree(), self.space)
    }

    pub fn is_held(&self, id: FilesetId) -> bool {
        self.open.is_held(id)
    }

    /// Fails if the fileset is mounted or claimed.
    pub fn check_unused(&self, id: FilesetId) -> Result<()> {
        match self.open.get(id) {
            Some(fileset) if fileset.mounts.load(SeqCst) > 0 => Err(Error::Busy),
            Some(fileset) if fileset.claimed.load(SeqCst) => Err(Error::Claimed),
            _ => Ok(()),
        }
    }

    /// Whether the fileset is busy, and its host holds no changes to it.
    pub fn is_still(&self, id: FilesetId) -> bool {
        self.open.get(id).is_some_and(|fileset| fileset.turnstile.position().is_still())
    }

    /// Whether this batch made the fileset. Its record has no root yet.
    pub fn is_fresh(&self, id: FilesetId) -> bool {
        self.fresh.iter().any(|fileset| fileset.id() == id)
    }

    pub fn get(&self, id: FilesetId) -> Result<Record> {
        if let Some(record) = self.changed.iter().find(|record| record.id == id) {
            return boxed(|| Ok(*record));
        }
        match self.open.get(id) {
            Some(fileset) => fileset.seal(self.space).and_then(|()| boxed(|| Ok(fileset.record()))),
            None => self.items().record(id),
        }
    }

    pub fn named(&self, name: &[u8]) -> Result<Record> {
        self.get(self.items().id_of(name)?)
    }

    #[inline(never)]
    pub fn put(&mut self, record: &FilesetRecord) -> Result<()> {
        self.batch.put(&RegistryKey::Record(record.id).encode(), &record.encode())?;
        self.changed.retain(|other| other.id != record.id);
        self.changed.push(*record)
    }

    /// A record with an id of its own, which is not put yet.
    pub fn new_record(&self) -> Result<Record> {
        let id = FilesetId(sys::random().max(1));
        match self.items().record(id) {
            Err(Error::NoFileset) => boxed(|| Ok(FilesetRecord::empty(id, sys::now()))),
            found => found.and(Err(Error::Exists)),
        }
    }

    /// Gives a new fileset its root directory.
    #[inline(never)]
    pub fn create_root(&mut self, record: &mut FilesetRecord, owner: Owner) -> Result<()> {
        let fileset = load(record)?;
        self.fresh.push(fileset.clone())?;
        fileset.transact(self.space, |new| {
            new.create_root(owner, sys::random() as u32, record.created)
        })?;
        record.totals = fileset.with_record(|record| record.totals);
        Ok(())
    }

    /// Changes the name in `record`, which the caller puts. An empty name removes the name.
    pub fn set_name(&mut self, record: &mut FilesetRecord, name: &[u8]) -> Result<()> {
        if !name.is_empty() {
            if self.items().find(name)?.is_some() {
                return Err(Error::Exists);
            }
            self.batch.put(&RegistryKey::Name(name).encode(), &record.id.0.to_le_bytes())?;
        }
        if !record.name.is_empty() {
            self.batch.remove(&RegistryKey::Name(&record.name).encode())?;
        }
        record.name.set(name);
        Ok(())
    }

    /// Changes the origin in `record`, which the caller puts.
    pub fn set_origin(&mut self, record: &mut FilesetRecord, origin: Option<Origin>) -> Result<()> {
        if let Some(old) = core::mem::replace(&mut record.origin, origin) {
            self.batch.remove(&RegistryKey::Heir(old.id, record.id).encode())?;
        }
        match origin {
            Some(new) => self.batch.put(&RegistryKey::Heir(new.id, record.id).encode(), &[]),
            None => Ok(()),
        }
    }

    /// Makes `heir`, which the caller puts, a copy of the read-only `origin` that shares all of it.
    fn inherit(&mut self, heir: &mut FilesetRecord, origin: &FilesetRecord) -> Result<()> {
        (heir.root, heir.totals, heir.dead, heir.dead_items) =
            (origin.root, origin.totals, None, 0);
        heir.totals.shared_bytes = origin.totals.stored_bytes;
        let charged_bytes = origin.totals.charged_bytes;
        self.set_origin(heir, Some(Origin { id: origin.id, floor: origin.frozen, charged_bytes }))
    }

    /// Makes `record`, which the caller puts, read-only.
    pub fn freeze(&self, record: &mut FilesetRecord, role: Role) {
        (record.role, record.frozen) = (role, self.space.generation());
        record.renew_uuid();
    }

    /// The sequence number of a clone that follows the one with `last`. Clones from format 1 go by
    /// their generations, so it is no less than the present one.
    pub fn sequence_after(&self, last: u64) -> u64 {
        last.saturating_add(1).max(self.space.generation().0)
    }

    /// A nameless fileset with the content that `source` has now, which the caller puts.
    pub fn clone_of(&mut self, source: FilesetId, role: Role) -> Result<Record> {
        let mut source = self.get(source)?;
        let is_sound = !source.damaged && !source.inconsistent && !self.is_fresh(source.id);
        require(is_sound, "a damaged or unfinished fileset cannot be cloned")?;
        let mut clone = self.new_record()?;
        if source.role != Role::ReadWrite {
            self.inherit(&mut clone, &source)?;
            if role != Role::ReadWrite {
                self.freeze(&mut clone, role);
                (clone.uuid, clone.cut) = (source.uuid, source.cut);
                clone.left_behind = source.left_behind;
                (clone.created, clone.sequence) = (source.created, source.sequence());
            }
        } else {
            self.open.get(source.id).map_or(Ok(()), |open| open.prepare_for_clone(self.space))?;
            // The clone takes over the source's past, and the source descends from it.
            (clone.root, clone.totals) = (source.root, source.totals);
            (clone.dead, clone.dead_items) = (source.dead, source.dead_items);
            self.set_origin(&mut clone, source.origin)?;
            self.freeze(&mut clone, role);
            clone.sequence = self.sequence_after(source.sequence);
            source.sequence = clone.sequence;
            self.inherit(&mut source, &clone)?;
            self.put(&source)?;
        }
        clone.clone_of = source.public_id;
        Ok(clone)
    }

    /// Like [`Self::clone_of`], for a writable clone. Cloning a read-write fileset needs a hidden
    /// origin, which both descend from.
    pub fn writable_clone_of(&mut self, source: &FilesetRecord) -> Result<Record> {
        let mut origin = source.id;
        if source.role == Role::ReadWrite {
            let hidden = self.clone_of(source.id, Role::Clone)?;
            self.put(&hidden)?;
            origin = hidden.id;
        }
        let mut clone = self.clone_of(origin, Role::ReadWrite)?;
        clone.clone_of = source.public_id;
        Ok(clone)
    }

    /// Queues a fileset to be freed, if it is deleted and at most one other descends from it.
    pub fn doom_if_unneeded(&mut self, id: FilesetId) -> Result<()> {
        if self.get(id)?.is_deleted() && self.items().heirs(id)?[1].is_none() {
            self.batch.put(&RegistryKey::Doomed(id).encode(), &[])?;
        }
        Ok(())
    }

    /// Takes away a fileset's name, and so deletes it.
    pub fn delete(&mut self, record: &mut FilesetRecord) -> Result<()> {
        self.set_name(record, &[])?;
        if record.role == Role::ReadWrite {
            // A handle for administration may remain, and must not change it.
            self.freeze(record, Role::Clone);
        }
        self.put(record)?;
        self.doom_if_unneeded(record.id)
    }

    /// Drops the record of a fileset that has been freed.
    pub fn remove(&mut self, record: &mut FilesetRecord) -> Result<()> {
        self.set_origin(record, None)?;
        self.batch.remove(&RegistryKey::Record(record.id).encode())?;
        self.removed = Some(record.id);
        Ok(())
    }
}
