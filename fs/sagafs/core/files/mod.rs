//! The operations on files, through a handle that keeps their fileset from being freed.

mod acls;
mod building;
mod data;
mod fid;
mod mount_points;
mod operations;
mod paths;
mod ranges;
mod regions;
mod reservations;
mod unreserved;

pub use data::{Mapping, StoredBlocks};
pub use fid::Fid;
pub use regions::{Region, Storage};

use crate::core::aggregate::Aggregate;
use crate::core::fileset::{Dropped, DroppedBy, DroppedCursor, Fileset, Turnstile};
use crate::core::format::{FilesetId, FilesetName, FilesetRecord, Role, BLOCK_BYTES};
use crate::core::space::Capacity;
use crate::core::sys::{Shared, Vec};
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

/// A fileset that is in use.
///
/// Each change is atomic, and after a crash the changes that survive are a prefix of those made.
/// `now` becomes the modification time of the directories, and the change time of the vnodes, that
/// a call touches. A `visit` runs under the fileset's lock, and must not call the aggregate.
pub struct OpenFileset {
    pub(crate) aggregate: Shared<Aggregate>,
    pub(crate) fileset: Shared<Fileset>,
    /// It counts as a mount.
    mounts: bool,
    /// It does not keep the fileset from being freed. See [`Self::open_revocable`].
    is_revocable: bool,
}

impl OpenFileset {
    /// Opens the fileset called `name` for use. While this handle or a copy of it exists, the
    /// fileset is mounted: it cannot be deleted, swapped, rolled back or taken offline.
    pub fn open(aggregate: &Shared<Aggregate>, name: &[u8]) -> Result<Self> {
        let mut table = aggregate.registry.table.lock();
        let id = table.items(&aggregate.space.blocking()).id_of(name)?;
        let fileset = table.by_id(&aggregate.space.blocking(), id)?;
        fileset.with_record(|record| match (record.inconsistent, record.settings.offline) {
            (true, _) => Err(Error::Inconsistent),
            (_, true) => Err(Error::Offline),
            _ => Ok(()),
        })?;
        Ok(Self::hold(aggregate, &fileset, true))
    }

    /// Opens the fileset with this id for administration, in whatever state it is.
    pub fn open_id(aggregate: &Shared<Aggregate>, id: FilesetId) -> Result<Self> {
        let mut table = aggregate.registry.table.lock();
        if table
            .items(&aggregate.space.blocking())
            .deletion()?
            .is_some_and(|deletion| deletion.id == id)
        {
            return Err(Error::NoFileset);
        }
        Ok(Self::hold(aggregate, &table.by_id(&aggregate.space.blocking(), id)?, false))
    }

    /// Another handle on a read-only fileset, which stops neither its deletion nor its freeing.
    /// Once the fileset is deleted, each read through this handle fails with [`Error::Changed`].
    pub fn open_revocable(&self) -> Self {
        // The registry's lock keeps a seal from missing both this count and that of `self`.
        let _table = self.aggregate.registry.table.lock();
        self.fileset.readers.fetch_add(1, SeqCst);
        let (aggregate, fileset) = (self.aggregate.clone(), self.fileset.clone());
        Self { aggregate, fileset, mounts: false, is_revocable: true }
    }

    /// Fails if the handle is revocable, and its fileset is deleted. A deletion waits for the
    /// fileset's lock, so under that lock the answer holds.
    pub(crate) fn check_unrevoked(&self) -> Result<()> {
        let is_revoked = self.is_revocable && self.turnstile().position().is_gone();
        (!is_revoked).then_some(()).ok_or(Error::Changed)
    }

    /// For a revocable handle, one that keeps the fileset's blocks for as long as it exists.
    pub(crate) fn pin(&self) -> Result<Option<Self>> {
        // The reaper looks at the holds after the deletion, so one of the two sees the other.
        let pin = self.is_revocable.then(|| Self::hold(&self.aggregate, &self.fileset, false));
        self.check_unrevoked().map(|()| pin)
    }

    /// The first handle on a fileset is made under the registry's lock.
    pub(crate) fn hold(
        aggregate: &Shared<Aggregate>,
        fileset: &Shared<Fileset>,
        mounts: bool,
    ) -> Self {
        fileset.holds.fetch_add(1, SeqCst);
        fileset.mounts.fetch_add(mounts.into(), SeqCst);
        Self { aggregate: aggregate.clone(), fileset: fileset.clone(), mounts, is_revocable: false }
    }

    /// A read-only clone that has no name, and is deleted when its last handle is dropped, or after
    /// a crash. For a fileset that is read-only already, another handle.
    pub fn temporary_clone(&self) -> Result<Self> {
        let hold = |id| Self::open_id(&self.aggregate, id);
        match self.is_read_only() {
            true => hold(self.id()),
            false => self.aggregate.registry.clone_without_name(self.id(), hold),
        }
    }

    /// Sets [`crate::core::format::Settings::guarded`], durably.
    pub fn set_guarded(&self, guarded: bool) -> Result<()> {
        match self.fileset.with_record(|record| record.settings.guarded == guarded) {
            true => Ok(()),
            false => self.aggregate.registry.set_guarded(self.id(), guarded),
        }
    }

    /// The aggregate that holds it.
    pub fn aggregate(&self) -> &Aggregate {
        &self.aggregate
    }

    /// The id of the fileset's content.
    pub fn id(&self) -> FilesetId {
        self.fileset.id()
    }

    /// Its name, state and counters.
    pub fn record(&self) -> FilesetRecord {
        self.fileset.record()
    }

    /// Its present name, which is empty if it was deleted or replaced.
    pub fn name(&self) -> FilesetName {
        self.fileset.with_record(|record| record.name)
    }

    /// Whether damage has made it read-only. It takes no lock.
    pub fn is_damaged(&self) -> bool {
        self.fileset.is_damaged()
    }

    /// Whether its role forbids changes.
    pub fn is_read_only(&self) -> bool {
        self.fileset.with_record(|record| record.role != Role::ReadWrite)
    }

    /// Whether it is deleted or offline.
    pub fn is_withdrawn(&self) -> bool {
        self.fileset.with_record(|record| record.is_deleted() || record.settings.offline)
    }

    /// See [`crate::core::format::Settings::write_delay`].
    pub fn write_delay(&self) -> u32 {
        self.fileset.with_record(|record| record.settings.write_delay)
    }

    /// How many vnodes it has.
    pub fn vnode_count(&self) -> u64 {
        self.fileset.with_record(|record| record.totals.vnodes)
    }

    /// See [`Fileset::dropped`].
    pub fn dropped(
        &self,
        which: DroppedBy,
        cursor: &mut DroppedCursor,
        limit: usize,
    ) -> Result<(Vec<Dropped>, bool)> {
        self.fileset.dropped(&self.aggregate.space, which, cursor, limit)
    }

    /// Whether a handle from [`Self::open`] exists.
    pub fn is_mounted(&self) -> bool {
        self.fileset.mounts.load(SeqCst) > 0
    }

    /// What a host passes its users' changes through, so that the fileset can be made busy.
    pub fn turnstile(&self) -> &Turnstile {
        &self.fileset.turnstile
    }

    /// What `df` shows. With a quota, that is the size, and the visible usage is what is used. What
    /// is available is the least that a limit or the aggregate leaves.
    pub fn capacity(&self) -> (Capacity, u64) {
        let whole = self.aggregate.space.capacity();
        let (settings, visible, allocated) = self.fileset.with_record(|record| {
            (
                [record.settings.quota, record.settings.alloc_limit],
                record.visible(),
                record.allocated(),
            )
        });
        let reserved = self.fileset.reserved();
        let within = |limit: u64, usage: u64, reserved: u64| {
            let free = (limit.saturating_sub(usage) / BLOCK_BYTES).saturating_sub(reserved);
            (limit > 0).then_some(Capacity { total_blocks: limit / BLOCK_BYTES, free_blocks: free })
        };
        let limits = [
            within(settings[0], visible, reserved[0]),
            within(settings[1], allocated, reserved[1]),
        ];
        let left = limits.iter().flatten().map(|space| space.free_blocks);
        let available = left.fold(whole.reservable_blocks(), u64::min);
        (limits[0].or(limits[1]).unwrap_or(whole), available)
    }
}

impl Clone for OpenFileset {
    fn clone(&self) -> Self {
        match self.is_revocable {
            true => self.open_revocable(),
            false => Self::hold(&self.aggregate, &self.fileset, self.mounts),
        }
    }
}

impl Drop for OpenFileset {
    fn drop(&mut self) {
        if self.is_revocable {
            self.fileset.readers.fetch_sub(1, SeqCst);
            return;
        }
        self.fileset.mounts.fetch_sub(self.mounts.into(), SeqCst);
        // It may have been deleted. Asking takes no lock, so a handle can be dropped anywhere.
        if self.fileset.holds.fetch_sub(1, SeqCst) == 1 {
            self.aggregate.registry.ask_for_reaping();
        }
    }
}
