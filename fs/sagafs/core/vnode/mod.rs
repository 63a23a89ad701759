//! Files, directories and attributes, as items in one fileset's tree.
//!
//! A [`View`] reads them. A [`Transaction`] changes them, all or nothing, and is given a
//! [`Change`] both when an operation happens and when it is replayed. So what it does must follow
//! from the change and the tree's items alone, and it trusts neither.
//!
//! Work without a bound is not done in one transaction. Unlinking and truncating only put the
//! vnode on the orphan list, and its items are removed later, in steps.

mod attributes;
mod data;
mod names;
mod orphans;
mod rename;
mod view;

pub use view::View;

use crate::core::format::{Change, FilesetTotals, Generation, Item, Status, VnodeId};
use crate::core::log::Event;
use crate::core::sys::Vec;
use crate::core::tree::{Batch, Source};
use crate::core::Result;

/// A change to a fileset that is under way. Dropping it undoes the change.
pub struct Transaction<'a> {
    /// The changes to the tree.
    pub batch: Batch<'a>,
    /// Where its nodes come from.
    pub source: &'a dyn Source,
    /// The fileset's counters as they will be.
    pub totals: FilesetTotals,
    /// The blocks that will be born and die.
    pub events: &'a mut Vec<Event>,
    /// The birth of new references.
    pub generation: Generation,
}

/// What came of a [`Change`].
pub enum Outcome {
    /// It was made.
    Done,
    /// It was made, and made this vnode.
    Created(VnodeId, Status),
    /// Nothing was changed: an earlier truncation of this file must be finished first.
    MustTrim(VnodeId),
}

impl Transaction<'_> {
    /// The fileset, with the changes so far.
    pub fn view(&self) -> View<'_> {
        View { tree: self.batch.tree(), source: self.source }
    }

    /// Makes `change`.
    pub fn apply(&mut self, change: &Change<'_>) -> Result<Outcome> {
        self.totals.version += 1;
        match *change {
            Change::Create { dir, name, ref new, uniquifier, now } => {
                let (vnode, status) = self.create(dir, name, new, uniquifier, now)?;
                return Ok(Outcome::Created(vnode, status));
            }
            Change::Link { dir, name, vnode, now } => self.link(dir, name, vnode, now)?,
            Change::Unlink { dir, name, directory, now } => {
                self.unlink(dir, name, directory, now)?
            }
            Change::Rename(ref rename) => self.rename(rename)?,
            Change::SetXattr { vnode, name, value, mode, now } => {
                self.set_xattr(vnode, name, value, mode, now)?
            }
            Change::SetAttributes { vnode, ref attributes } => {
                return self.set_attributes(vnode, attributes)
            }
            Change::Attach(ref attach) => return self.attach(attach),
            Change::Inline { vnode, block, bytes } => return self.inline(vnode, block, bytes),
        }
        Ok(Outcome::Done)
    }

    /// Stores a vnode's new status, stamped with this change's version, and keeps the orphan list
    /// and the counters in step with it.
    fn store(&mut self, vnode: VnodeId, old: Option<&Status>, new: &mut Status) -> Result<()> {
        new.fileset_version = self.totals.version;
        self.store_unstamped(vnode, old, new)
    }

    fn store_unstamped(
        &mut self,
        vnode: VnodeId,
        old: Option<&Status>,
        new: &Status,
    ) -> Result<()> {
        new.verify()?;
        if old.is_some_and(Status::is_orphan) != new.is_orphan() {
            let key = Item::Orphan(vnode).key(VnodeId::FILESET);
            match new.is_orphan() {
                true => self.batch.put(&key, &[])?,
                false => drop(self.batch.remove(&key)?),
            }
        }
        self.totals.vnodes += u64::from(old.is_none());
        self.totals.stored_bytes = (self.totals.stored_bytes + new.stored_bytes)
            .saturating_sub(old.map_or(0, |old| old.stored_bytes));
        self.batch.put(&Item::Status.key(vnode), &new.encode())
    }

    /// Changes a vnode's status with `edit`.
    fn update(
        &mut self,
        vnode: VnodeId,
        edit: impl FnOnce(&mut Status) -> Result<()>,
    ) -> Result<()> {
        let old = self.view().status(vnode)?;
        let mut new = old;
        edit(&mut new)?;
        self.store(vnode, Some(&old), &mut new)
    }
}
