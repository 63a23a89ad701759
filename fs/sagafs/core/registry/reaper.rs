//! Freeing deleted filesets, one at a time, in steps that survive a crash.
//!
//! A fileset with no heir frees what was born after its origin. One with a single heir dissolves
//! into the heir: items of the heir's dead list born after the deleted fileset's origin are
//! freed; the rest of both lists becomes the heir's. One with more heirs stays, hidden, until only
//! one is left.
//!
//! No step is in the journal, and each runs under the upkeep, so a checkpoint has it whole or not
//! at all.

use super::lineage::Edit;
use super::Registry;
use crate::core::fileset::{own_data, Fileset};
use crate::core::format::{Dead, Deletion, FilesetId, Generation, Key, Origin, Phase, RegistryKey};
use crate::core::space::{Event, Loader, Upkeep};
use crate::core::sys::{self, Severity, Shared, Vec};
use crate::core::tree::dismantle;
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

/// How many leaves, or shared subtrees, one step goes through.
const STEP_LEAVES: usize = 16;

const NO_HEIR: Error = Error::Corrupt("a dissolving fileset has no heir");

impl Registry {
    pub(crate) fn ask_for_reaping(&self) {
        self.reaping.store(true, SeqCst);
        self.space.volume.work.notify();
    }

    /// Whether there may be a deleted fileset to free.
    pub(crate) fn is_reaping(&self) -> bool {
        self.reaping.load(SeqCst)
    }

    /// Takes a step in freeing the deleted filesets. Returns false if nothing is left to do, but
    /// for those that are still held.
    pub fn reap_some(&self) -> Result<bool> {
        let mut upkeep = self.checkpoints.upkeep.lock();
        self.checkpoints.check_thawed()?;
        if !self.reaping.swap(false, SeqCst) {
            return Ok(false);
        }
        let stepped = self.step(&mut upkeep);
        // After damage the deletions wait for fsck, or until another is asked for.
        if stepped.unwrap_or_else(|error| !error.is_damage()) {
            self.reaping.store(true, SeqCst);
        }
        stepped
    }

    /// Frees all deleted filesets that are not held. Returns whether there were any.
    pub fn finish_deletions(&self) -> Result<bool> {
        let mut any = false;
        while self.reaping.load(SeqCst) && self.reap_some()? {
            any = true;
            sys::relax();
        }
        Ok(any)
    }

    fn step(&self, upkeep: &mut Upkeep) -> Result<bool> {
        let deletion = self.table.lock().items(&self.space.blocking()).deletion()?;
        let Some(mut deletion) = deletion else {
            let Some(id) = self.next_doomed()? else { return Ok(false) };
            self.checkpoints.find_room(upkeep)?;
            return self.edit(|edit| edit.start_deletion(id)).map(|()| true);
        };
        self.checkpoints.find_room(upkeep)?;
        match deletion.phase {
            Phase::FreeTree | Phase::FreeList => self.free_some(&mut deletion)?,
            Phase::Purge => self.purge_some(&deletion)?,
            Phase::Drain => self.drain_some(deletion.id)?,
        }
        Ok(true)
    }

    fn next_doomed(&self) -> Result<Option<FilesetId>> {
        let table = self.table.lock();
        let mut found = None;
        let first = RegistryKey::Doomed(FilesetId(0));
        table.items(&self.space.blocking()).scan(first, RegistryKey::KIND_PREFIX, |key, _| {
            if let RegistryKey::Doomed(id) = key {
                found = Some(id).filter(|&id| !table.open.is_held(id));
            }
            Ok(found.is_none())
        })?;
        Ok(found)
    }

    #[inline(never)]
    fn free_some(&self, deletion: &mut Deletion) -> Result<()> {
        let mut record = self.table.lock().items(&self.space.blocking()).record(deletion.id)?;
        let (mut root, floor) = match deletion.phase {
            Phase::FreeTree => (record.root, record.floor()),
            _ => (record.dead, Generation(0)),
        };
        let mut deaths = Vec::new();
        for _ in 0..STEP_LEAVES {
            let Some(top) = root else { break };
            let step = dismantle(top, &self.space.blocking(), floor, &mut deletion.cursor)?;
            let leaf = step.leaf.as_ref().filter(|_| deletion.phase == Phase::FreeTree);
            let mut free = |dead: Dead| Event::freeing(&dead).map_or(Ok(()), |it| deaths.push(it));
            let unreadable = match leaf.map(|leaf| own_data(leaf, floor, &mut free)) {
                Some(Err(Error::NoMemory)) => return Err(Error::NoMemory),
                found => found.and_then(Result::err).or(step.damage),
            };
            if let Some(error) = unreadable {
                self.space.volume.count(error);
                self.space.volume.say(
                    Severity::Warning,
                    format_args!(
                        "in a deleted fileset: {error}; fsck.sagafs -y will free the rest"
                    ),
                );
            }
            for pointer in step.finished.iter().filter(|pointer| pointer.mirror == 0) {
                deaths.push(Event::death(pointer.address()?, pointer.blocks.into()))?;
                self.space.cache.forget(pointer);
            }
            root = root.filter(|_| !deletion.cursor.is_empty());
        }
        let phase = deletion.phase;
        let mut advance = |edit: &mut Edit<'_>| {
            match (root, phase) {
                (Some(_), _) => edit.put_deletion(deletion)?,
                (None, Phase::FreeTree) => {
                    record.root = None;
                    edit.put(&record)?;
                    deletion.phase = Phase::FreeList;
                    edit.put_deletion(deletion)?;
                }
                (None, _) => edit.end_deletion(deletion.id)?,
            }
            edit.space.note(&deaths)
        };
        if root.is_none() && phase == Phase::FreeList {
            return self.edit(advance);
        }
        // Only this fileset's record is touched, and nobody else has it, so the gate is not needed.
        self.space.loading(|loader| Edit::run(&mut self.table.lock(), loader, &mut advance))
    }

    /// The dissolving fileset and its heir.
    fn pair(&self, id: FilesetId) -> Result<[Shared<Fileset>; 2]> {
        let mut table = self.table.lock();
        let heir = table.items(&self.space.blocking()).heirs(id)?[0].ok_or(NO_HEIR)?;
        Ok([table.by_id(&self.space.blocking(), id)?, table.by_id(&self.space.blocking(), heir)?])
    }

    #[inline(never)]
    fn purge_some(&self, deletion: &Deletion) -> Result<()> {
        let [deleted, heir] = self.pair(deletion.id)?;
        let floor = deleted.with_record(|record| record.floor());
        let purge = |loader: &Loader<'_>| {
            let (bytes, done) = heir.with_dead_list(|list, _| list.purge_some(loader, floor))?;
            deleted.with_dead_list(|_, record| {
                record.totals.stored_bytes = record.totals.stored_bytes.saturating_sub(bytes)
            });
            Ok(done)
        };
        if !self.space.loading(purge)? {
            return Ok(());
        }
        self.edit(|edit| {
            // The heir may have dropped more meanwhile.
            while !purge(edit.space)? {}
            edit.end_purge(deletion)
        })
    }

    fn drain_some(&self, id: FilesetId) -> Result<()> {
        let [deleted, heir] = self.pair(id)?;
        let is_drained = self.space.loading(|loader| {
            // Two filesets' locks cannot be held at once.
            let mut rest = deleted.with_dead_list(|list, _| core::mem::take(list));
            let done = heir.with_dead_list(|list, _| list.take_some(loader, &mut rest));
            deleted.with_dead_list(|list, _| *list = rest);
            done
        })?;
        if is_drained {
            self.edit(|edit| edit.end_deletion(id))?;
        }
        Ok(())
    }
}

impl Edit<'_> {
    fn put_deletion(&mut self, deletion: &Deletion) -> Result<()> {
        self.batch.put(&RegistryKey::Deletion.encode(), &deletion.encode())
    }

    #[inline(never)]
    fn start_deletion(&mut self, id: FilesetId) -> Result<()> {
        if self.is_held(id) {
            return Ok(());
        }
        self.batch.remove(&RegistryKey::Doomed(id).encode())?;
        let mut record = self.get(id)?;
        let phase = match self.items().heirs(id)? {
            _ if !record.is_deleted() => return Ok(()),
            [None, _] => Phase::FreeTree,
            [Some(_), None] => Phase::Purge,
            [Some(_), Some(_)] => return Ok(()),
        };
        if phase == Phase::Purge {
            // Each node of the deleted fileset is in the heir's tree or on the heir's dead list.
            record.root = None;
        }
        self.put(&record)?;
        self.put_deletion(&Deletion { id, phase, cursor: Key::new() })
    }

    /// Hands what is left of the deleted fileset's own data to the heir, which thereby descends from the
    /// deleted fileset's origin in all but the link.
    #[inline(never)]
    fn end_purge(&mut self, deletion: &Deletion) -> Result<()> {
        let mut deleted = self.get(deletion.id)?;
        let mut heir = self.get(self.items().heirs(deleted.id)?[0].ok_or(NO_HEIR)?)?;
        let handed_over = deleted.totals.stored_bytes.saturating_sub(deleted.totals.shared_bytes);
        heir.totals.shared_bytes = heir.totals.shared_bytes.saturating_sub(handed_over);
        deleted.totals.stored_bytes = deleted.totals.shared_bytes;
        let charged_bytes = deleted.origin.map_or(0, |origin| origin.charged_bytes);
        heir.origin = Some(Origin { id: deleted.id, floor: deleted.floor(), charged_bytes });
        // The shorter list is the one that gets moved.
        if deleted.dead_items > heir.dead_items {
            core::mem::swap(&mut deleted.dead, &mut heir.dead);
            core::mem::swap(&mut deleted.dead_items, &mut heir.dead_items);
        }
        self.put(&deleted)?;
        self.put(&heir)?;
        self.put_deletion(&Deletion { phase: Phase::Drain, ..*deletion })
    }

    #[inline(never)]
    fn end_deletion(&mut self, id: FilesetId) -> Result<()> {
        let mut record = self.get(id)?;
        let origin = record.origin;
        if let Some(heir) = self.items().heirs(id)?[0] {
            let mut heir = self.get(heir)?;
            self.set_origin(&mut heir, origin)?;
            self.put(&heir)?;
        }
        self.remove(&mut record)?;
        self.batch.remove(&RegistryKey::Deletion.encode())?;
        origin.map_or(Ok(()), |origin| self.doom_if_unneeded(origin.id))
    }
}
