//! Whole-fileset operations. Each takes constant time, and a list of them is atomic and durable.

use super::lineage::Edit;
use super::Registry;
use crate::core::format::{check_fileset_name, Features, FilesetId, FilesetRecord, Item, Owner};
use crate::core::format::{RegistryKey, Role, Settings, Status, Timestamp, VnodeId, ROOT_FILESET};
use crate::core::space::Upkeep;
use crate::core::sys::{self, Vec};
use crate::core::tree::Tree;
use crate::core::vnode::View;
use crate::core::{require, Error, Result};

/// The most operations in one list. All changes to the aggregate wait while it is applied.
pub const OPERATIONS_MAX: usize = 256;

/// An edit seals the filesets that it looks at. If more than this is dirty, they are sealed before
/// changes are held too, so that little is left.
const SEALED_UNDER_GATE_BYTES: u64 = 1 << 20;

/// An operation on whole filesets, by name. An operation that would take the content from under a
/// mounted fileset fails with [`Error::Busy`].
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug)]
pub enum Operation<'a> {
    /// Makes a fileset with an empty root directory.
    Create { name: &'a [u8], owner: Owner },
    /// Makes an inconsistent fileset to be built: one with no vnodes, or a copy of `base`.
    Begin { name: &'a [u8], base: Option<&'a [u8]> },
    /// Makes a fileset that was built consistent.
    Finish { name: &'a [u8] },
    /// Makes a clone. With `replace`, a read-only fileset of that name and role is deleted, and the
    /// clone takes its public id and settings. Whoever has the old one mounted goes on seeing it.
    Clone { source: &'a [u8], name: &'a [u8], role: Role, replace: bool },
    /// Replaces the settings.
    Set { name: &'a [u8], settings: &'a Settings },
    /// Sets what a restore carries over. Only a read-only fileset has a `uuid`.
    Identify {
        name: &'a [u8],
        public_id: Option<u64>,
        clone_of: Option<u64>,
        uuid: Option<[u8; 16]>,
    },
    /// Gives a copy its original's date in seconds, its sequence number unless that is 0, and the
    /// mark of a read-only fileset that a repair has cut. Nothing takes that mark away.
    Stamp { name: &'a [u8], created: i64, sequence: u64, cut: bool },
    /// Changes a name.
    Rename { from: &'a [u8], to: &'a [u8] },
    /// Deletes a fileset. Its clones stay. Its space comes back in the background.
    Delete { name: &'a [u8] },
    /// Like `Delete`, for a fileset of which there is a copy. It may be guarded, and if it is busy,
    /// mounted. Its mounts go on reading what it had. Its clones are marked as left behind, which
    /// takes a search of the registry.
    Evict { name: &'a [u8] },
    /// Fails with [`Error::Changed`] unless the name has this content, at this version if one is given.
    Expect { name: &'a [u8], id: FilesetId, version: Option<u64> },
    /// Exchanges the contents of two filesets. Each name keeps its public id and settings.
    Swap { a: &'a [u8], b: &'a [u8] },
    /// Gives a read-write fileset the content of `clone`. What it had becomes the clone `keep_as`.
    Rollback { name: &'a [u8], clone: &'a [u8], keep_as: &'a [u8] },
}

impl Registry {
    /// Applies all of `operations`, or none, at one instant, and takes a checkpoint. On failure
    /// `failed` is set to the index of the operation at fault, if one is.
    pub fn administer(
        &self,
        operations: &[Operation<'_>],
        failed: &mut Option<usize>,
    ) -> Result<()> {
        require(operations.len() <= OPERATIONS_MAX, "too many operations on filesets at once")?;
        let adds = |operation: &&Operation<'_>| {
            use Operation::{Begin, Clone, Create, Rollback};
            matches!(
                operation,
                Create { .. } | Begin { .. } | Clone { replace: false, .. } | Rollback { .. }
            )
        };
        let mut apply = || {
            self.edit_durably(|edit| {
                *failed = None;
                for (index, operation) in operations.iter().enumerate() {
                    edit.apply(operation).inspect_err(|_| *failed = Some(index))?;
                }
                Ok(())
            })
        };
        match operations.iter().filter(adds).count() {
            0 => apply(),
            blocks => self.with_reserved(blocks as u64, apply),
        }
    }

    /// Makes the first fileset of an aggregate that nobody else uses yet.
    pub(crate) fn create_first(&self, owner: Owner) -> Result<()> {
        self.edit(|edit| edit.create(ROOT_FILESET, owner))
    }

    /// Sets [`Settings::guarded`], durably.
    pub(crate) fn set_guarded(&self, id: FilesetId, guarded: bool) -> Result<()> {
        self.edit_durably(|edit| {
            let mut record = edit.get(id)?;
            record.settings.guarded = guarded;
            edit.put(&record)
        })
    }

    /// Makes a read-only clone that is deleted from the start. It lasts while `hold` holds it.
    pub(crate) fn clone_without_name<T>(
        &self,
        source: FilesetId,
        hold: impl FnOnce(FilesetId) -> Result<T>,
    ) -> Result<T> {
        let mut upkeep = self.checkpoints.upkeep.lock();
        let id = self.edit_visibly(&mut upkeep, |edit| {
            let mut clone = edit.clone_of(source, Role::Clone)?;
            edit.delete(&mut clone).map(|()| clone.id)
        })?;
        // The upkeep lock keeps the reaper from the clone until the clone is held.
        let held = hold(id)?;
        self.checkpoints.take_checkpoint(&mut upkeep, false).map(|()| held)
    }

    fn edit_durably<T>(&self, work: impl FnMut(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        let mut upkeep = self.checkpoints.upkeep.lock();
        let result = self.edit_visibly(&mut upkeep, work)?;
        self.checkpoints.take_checkpoint(&mut upkeep, false).map(|()| result)
    }

    /// Makes an edit that users can see, while changes are held. It is not durable yet.
    fn edit_visibly<T>(
        &self,
        upkeep: &mut Upkeep,
        mut work: impl FnMut(&mut Edit<'_>) -> Result<T>,
    ) -> Result<T> {
        self.checkpoints.check_thawed()?;
        self.checkpoints.find_room(upkeep)?;
        let mut table = self.table.lock();
        if self.space.dirty_bytes() > SEALED_UNDER_GATE_BYTES {
            table.open.0.iter().try_for_each(|open| self.space.loading(|it| open.seal(it)))?;
        }
        let result = self.space.loading(|loader| {
            let _gate = self.checkpoints.gate.write();
            let result = Edit::run(&mut table, loader, &mut work)?;
            self.space.end_generations(upkeep, 1);
            self.journal.record_gap();
            Ok(result)
        })?;
        Self::end_naming_epoch();
        self.ask_for_reaping();
        Ok(result)
    }
}

fn check_unguarded(record: &FilesetRecord) -> Result<()> {
    (!record.settings.guarded).then_some(()).ok_or(Error::Guarded)
}

impl Edit<'_> {
    fn apply(&mut self, operation: &Operation<'_>) -> Result<()> {
        match *operation {
            Operation::Create { name, owner } => self.create(name, owner),
            Operation::Begin { name, base } => self.begin(name, base),
            Operation::Finish { name } => self.finish(name),
            Operation::Clone { source, name, role, replace } => {
                self.make_clone(source, name, role, replace)
            }
            Operation::Set { name, settings } => self.change(name, |edit, record| {
                settings.check()?;
                if settings.offline && !record.settings.offline {
                    edit.check_unused(record.id)?;
                }
                let old_limit = core::mem::replace(&mut record.settings, *settings).history_limit;
                if settings.history_limit == Settings::SAME_LIMIT {
                    record.settings.history_limit = old_limit;
                }
                if record.settings.history_limit > 0 {
                    edit.space.volume.use_features(Features::HISTORY_LIMIT);
                }
                Ok(())
            }),
            Operation::Stamp { name, created, sequence, cut } => self.change(name, |_, record| {
                let is_read_only = record.role != Role::ReadWrite;
                require(!cut || is_read_only, "only a read-only fileset is marked as cut")?;
                record.created = Timestamp { seconds: created, nanoseconds: 0 };
                record.sequence = if sequence == 0 { record.sequence } else { sequence };
                record.cut |= cut;
                Ok(())
            }),
            Operation::Identify { name, public_id, clone_of, uuid } => {
                self.change(name, |edit, record| {
                    require(
                        public_id != Some(0) && (uuid.is_none() || record.role != Role::ReadWrite),
                        "an id is not 0, and only a read-only fileset has a UUID",
                    )?;
                    if public_id.is_some() {
                        edit.check_unused(record.id)?;
                    }
                    record.public_id = public_id.unwrap_or(record.public_id);
                    record.clone_of = clone_of.unwrap_or(record.clone_of);
                    record.uuid = uuid.unwrap_or(record.uuid);
                    Ok(())
                })
            }
            Operation::Rename { from, to } => self.change(from, |edit, record| {
                check_fileset_name(to).and_then(|()| edit.set_name(record, to))
            }),
            Operation::Delete { name } | Operation::Evict { name } => {
                self.change(name, |edit, record| {
                    let evicts = matches!(operation, Operation::Evict { .. });
                    if !evicts {
                        check_unguarded(record)?;
                    }
                    if !(evicts && edit.is_still(record.id)) {
                        edit.check_unused(record.id)?;
                    }
                    let existed = !edit.is_fresh(record.id);
                    require(existed, "a fileset cannot be made and deleted at once")?;
                    if evicts && record.role == Role::ReadWrite {
                        edit.leave_clones_behind(record.public_id)?;
                    }
                    edit.delete(record)
                })
            }
            Operation::Expect { name, id, version } => {
                let record = self.named(name)?;
                let holds = record.id == id && version.is_none_or(|it| it == record.totals.version);
                holds.then_some(()).ok_or(Error::Changed)
            }
            Operation::Swap { a, b } => self.swap(a, b),
            Operation::Rollback { name, clone, keep_as } => self.roll_back(name, clone, keep_as),
        }
    }

    #[inline(never)]
    fn change(
        &mut self,
        name: &[u8],
        work: impl FnOnce(&mut Self, &mut FilesetRecord) -> Result<()>,
    ) -> Result<()> {
        let mut record = self.named(name)?;
        work(self, &mut record)?;
        self.put(&record)
    }

    #[inline(never)]
    fn leave_clones_behind(&mut self, source: u64) -> Result<()> {
        let (mut clones, first) = (Vec::new(), RegistryKey::Record(FilesetId(0)));
        self.items().scan(first, RegistryKey::KIND_PREFIX, |key, value| {
            let RegistryKey::Record(id) = key else { return Ok(false) };
            let FilesetRecord { clone_of, role, .. } = FilesetRecord::decode(id, value)?;
            if clone_of == source && role != Role::ReadWrite {
                clones.push(id)?;
            }
            Ok(true)
        })?;
        clones.iter().try_for_each(|&id| {
            let mut clone = self.get(id)?;
            clone.left_behind = true;
            self.put(&clone)
        })
    }

    fn add(&mut self, record: &mut FilesetRecord, name: &[u8]) -> Result<()> {
        check_fileset_name(name)?;
        self.set_name(record, name)?;
        self.put(record)
    }

    // The kernel's stack is small, so the operations must not share one frame.
    #[inline(never)]
    fn create(&mut self, name: &[u8], owner: Owner) -> Result<()> {
        let mut record = self.new_record()?;
        record.has_own_uuid = name != ROOT_FILESET;
        self.create_root(&mut record, owner)?;
        self.add(&mut record, name)
    }

    #[inline(never)]
    fn begin(&mut self, name: &[u8], base: Option<&[u8]>) -> Result<()> {
        let mut record = match base {
            Some(base) => match self.named(base)? {
                base if base.cut => {
                    return Err(Error::Invalid("a clone that fsck has cut is no base"))
                }
                base => self.writable_clone_of(&base)?,
            },
            None => self.new_record()?,
        };
        (record.inconsistent, record.clone_of) = (true, 0);
        self.add(&mut record, name)
    }

    #[inline(never)]
    fn finish(&mut self, name: &[u8]) -> Result<()> {
        let mut record = self.named(name)?;
        require(record.inconsistent, "the fileset is not being built")?;
        self.check_unused(record.id)?;
        let view = View { tree: &Tree::new(record.root), source: self.space };
        let root = view.tree.get(self.space, &Item::Status.key(VnodeId::ROOT), Status::decode)?;
        require(
            root.is_some() && view.orphan_from(VnodeId::FILESET)?.is_none(),
            "the fileset has no root directory, or files without names",
        )?;
        record.inconsistent = false;
        self.put(&record)
    }

    #[inline(never)]
    fn make_clone(&mut self, source: &[u8], name: &[u8], role: Role, replace: bool) -> Result<()> {
        let source = self.named(source)?;
        let mut clone = match role {
            Role::ReadWrite => self.writable_clone_of(&source)?,
            _ => self.clone_of(source.id, role)?,
        };
        if let (Some(old), true) = (self.items().find(name)?, replace) {
            let mut old = self.get(old)?;
            if old.role != role || role == Role::ReadWrite {
                return Err(Error::Exists);
            }
            check_unguarded(&old)?;
            (clone.public_id, clone.settings) = (old.public_id, old.settings);
            clone.has_own_uuid = old.has_own_uuid;
            self.delete(&mut old)?;
        }
        self.add(&mut clone, name)
    }

    #[inline(never)]
    fn swap(&mut self, name_a: &[u8], name_b: &[u8]) -> Result<()> {
        let (mut a, mut b) = (self.named(name_a)?, self.named(name_b)?);
        let are_finished = !a.inconsistent && !b.inconsistent;
        require(a.id != b.id && are_finished, "a swap takes two finished filesets")?;
        require(
            (a.role == Role::ReadWrite) == (b.role == Role::ReadWrite),
            "a read-only fileset cannot be swapped with a read-write one",
        )?;
        check_unguarded(&a).and(check_unguarded(&b))?;
        self.check_unused(a.id)?;
        self.check_unused(b.id)?;
        core::mem::swap(&mut a.public_id, &mut b.public_id);
        core::mem::swap(&mut a.has_own_uuid, &mut b.has_own_uuid);
        core::mem::swap(&mut a.clone_of, &mut b.clone_of);
        core::mem::swap(&mut a.settings, &mut b.settings);
        core::mem::swap(&mut a.role, &mut b.role);
        if a.role == Role::ReadWrite {
            // Under each name, no vnode number or version may be reused.
            let next_vnode = a.totals.next_vnode.max(b.totals.next_vnode);
            let version = a.totals.version.max(b.totals.version);
            let sequence = self.sequence_after(a.sequence.max(b.sequence));
            for record in [&mut a, &mut b] {
                (record.totals.next_vnode, record.totals.version) = (next_vnode, version);
                record.sequence = sequence;
            }
        }
        self.set_name(&mut a, &[])?;
        self.set_name(&mut b, name_a)?;
        self.put(&b)?;
        self.add(&mut a, name_b)
    }

    #[inline(never)]
    fn roll_back(&mut self, name: &[u8], clone: &[u8], keep_as: &[u8]) -> Result<()> {
        let (old, clone) = (self.named(name)?, self.items().id_of(clone)?);
        require(
            old.role == Role::ReadWrite
                && self.get(clone)?.role != Role::ReadWrite
                && !self.is_fresh(old.id),
            "a rollback takes a read-write fileset and a read-only clone",
        )?;
        let mut new = self.clone_of(clone, Role::ReadWrite)?;
        (new.clone_of, new.created) = (old.public_id, old.created);
        self.add(&mut new, keep_as)?;
        self.swap(name, keep_as)?;
        self.change(keep_as, |edit, kept| {
            edit.freeze(kept, Role::Clone);
            kept.created = sys::now();
            Ok(())
        })
    }
}
