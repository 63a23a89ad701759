//! Opening a fileset for an operation, and carrying its content out and in as steps.
//!
//! DFS makes writers wait while a fileset is read. Here a reader has a [`Snapshot`], so nobody
//! waits for it. Whatever needs the fileset itself has a [`Claim`], and only one exists at a time.

mod cursor;
mod export;
mod export_data;
mod import;
mod output;

pub use cursor::Cursor;
pub use export::{Export, Parts};

use crate::core::format::{FilesetRecord, NodePointer, Origin, VnodeId};
use crate::core::sys::{Mutex, Rank, Shared};
use crate::core::table::Table;
use crate::core::vnode::Transaction;
use crate::core::{Aggregate, Error, OpenFileset, Result};
use core::sync::atomic::Ordering::SeqCst;

/// How far a snapshot looks for a clone with its content. A damaged registry can have a loop.
const NAMELESS_ANCESTORS_MAX: usize = 1024;

/// The content that a fileset had at one instant.
pub struct Snapshot {
    fileset: OpenFileset,
    root: Option<NodePointer>,
    uuid: [u8; 16],
    next_vnode: VnodeId,
}

impl Snapshot {
    /// Of a read-write fileset this takes a temporary clone. If the aggregate is only read, it reads
    /// the fileset itself, and fails with [`Error::Changed`] should that change after all.
    #[inline(never)]
    pub fn take(fileset: &OpenFileset) -> Result<Self> {
        let is_live = !fileset.is_read_only();
        let fileset = match fileset.temporary_clone() {
            Err(Error::ReadOnly) if fileset.fileset.stored_root().is_some() => {
                OpenFileset::open_id(&fileset.aggregate, fileset.id())?
            }
            clone => clone?,
        };
        let root = fileset.fileset.stored_root().ok_or(Error::Changed)?;
        let (uuid, origin, inconsistent, next_vnode) = fileset
            .fileset
            .with_record(|it| (it.uuid, it.origin, it.inconsistent, it.totals.next_vnode));
        if inconsistent {
            return Err(Error::Inconsistent);
        }
        let uuid = if is_live { lasting_uuid(&fileset.aggregate, origin, root)? } else { uuid };
        Ok(Self { fileset, root, uuid, next_vnode })
    }

    /// The fileset that the snapshot reads from.
    pub fn fileset(&self) -> &OpenFileset {
        &self.fileset
    }

    /// The snapshot's record. The UUID is zeros unless a lasting clone has this content.
    pub fn record(&self) -> FilesetRecord {
        FilesetRecord { uuid: self.uuid, ..self.fileset.record() }
    }

    fn check_unchanged(&self) -> Result<()> {
        (self.fileset.fileset.stored_root() == Some(self.root)).then_some(()).ok_or(Error::Changed)
    }
}

/// The UUID of the nearest ancestor that has a name, if its tree is `root`, and else zeros. One with
/// no name, such as another reader's snapshot, can never be the base of an increment.
#[inline(never)]
fn lasting_uuid(
    aggregate: &Aggregate,
    mut origin: Option<Origin>,
    root: Option<NodePointer>,
) -> Result<[u8; 16]> {
    let table = aggregate.registry.table.lock();
    for _ in 0..NAMELESS_ANCESTORS_MAX {
        let Some(Origin { id, .. }) = origin else { break };
        let ancestor = table.items(&aggregate.space.blocking()).record(id)?;
        if !ancestor.is_deleted() {
            return Ok(Some(ancestor.uuid).filter(|_| ancestor.root == root).unwrap_or_default());
        }
        origin = ancestor.origin;
    }
    Ok([0; 16])
}

/// The sole right to work on a fileset. While it exists the fileset cannot be deleted, finished,
/// swapped, rolled back or claimed again.
pub struct Claim {
    open: OpenFileset,
    /// While the fileset is being built: ancestors of some of its deep directories.
    shortcuts: Mutex<Table<VnodeId>>,
}

impl Claim {
    /// Claims the fileset called `name`, or fails with [`Error::Claimed`].
    pub fn new(aggregate: &Shared<Aggregate>, name: &[u8]) -> Result<Self> {
        let shortcuts = Mutex::new(Rank::Cache, Table::default())?;
        let mut table = aggregate.registry.table.lock();
        let id = table.items(&aggregate.space.blocking()).id_of(name)?;
        let fileset = table.by_id(&aggregate.space.blocking(), id)?;
        if fileset.claimed.swap(true, SeqCst) {
            return Err(Error::Claimed);
        }
        Ok(Self { open: OpenFileset::hold(aggregate, &fileset, false), shortcuts })
    }

    /// Adds an entry with the given offset.
    pub fn append_entry(
        &self,
        dir: VnodeId,
        name: &[u8],
        vnode: VnodeId,
        offset: u64,
    ) -> Result<()> {
        self.edit_entries(|step, shortcuts| step.append_entry(dir, name, vnode, offset, shortcuts))
    }

    /// Removes an entry, whatever it names. The vnode can get another before the build ends.
    pub fn detach_entry(&self, dir: VnodeId, name: &[u8]) -> Result<()> {
        self.edit_entries(|step, shortcuts| step.detach_entry(dir, name, shortcuts))
    }

    fn edit_entries(
        &self,
        work: impl Fn(&mut Transaction<'_>, &mut Table<VnodeId>) -> Result<()>,
    ) -> Result<()> {
        self.build(|step| {
            // The fileset's lock keeps others out while the shortcuts are out of their mutex.
            let mut shortcuts = core::mem::take(&mut *self.shortcuts.lock());
            let result = work(step, &mut shortcuts);
            *self.shortcuts.lock() = shortcuts;
            result.map(|()| true)
        })
    }
}

crate::core::deref!(Claim, open => OpenFileset);

impl Drop for Claim {
    fn drop(&mut self) {
        self.open.fileset.claimed.store(false, SeqCst);
    }
}
