//! Files, directories and attributes, as items in one fileset's tree.
//!
//! A [`View`] reads them. A [`Transaction`] changes them, all or nothing, and is given a
//! [`Change`] both when an operation happens and when it is replayed. So what it does must follow
//! from the change and the tree's items alone, and it trusts neither.
//!
//! Work without a bound is not done in one transaction. Unlinking and truncating only put the
//! vnode on the orphan list, and its items are removed later, in steps.

mod acls;
mod attributes;
mod building;
mod data;
mod names;
mod occupant;
mod orphans;
mod ranges;
mod rename;
mod view;

pub use acls::Marks;
pub use occupant::Occupant;
pub use view::View;

pub(crate) use data::check_regular;

use crate::core::acl::Cell;
use crate::core::format::{Change, Dead, FilesetTotals, Generation, Item, Status, VnodeId};
use crate::core::format::{ITEM_CHARGE, VNODE_CHARGE};
use crate::core::space::{Event, Space};
use crate::core::sys::Vec;
use crate::core::tree::{Batch, Source};
use crate::core::{Error, Result};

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
    /// What was born up to this generation is shared with the fileset's origin.
    pub floor: Generation,
    /// The shared data that will go on the dead list.
    pub dropped: &'a mut Vec<Dead>,
    /// The fileset is being built, so times and versions are set only on request.
    pub building: bool,
    /// The cell of the local users.
    pub cell: Cell,
    /// What a large change asks whether it can go on. One that is replayed has fitted before.
    pub limits: Option<&'a Space>,
}

/// What an item counts for in a quota, given the length of its value. Data is counted apart.
pub fn charge_of(item: Item<'_>, value_length: usize) -> i64 {
    (match item {
        Item::Status => VNODE_CHARGE,
        Item::Target => value_length as u64,
        Item::Xattr(name, _) => ITEM_CHARGE + (name.len() + value_length) as u64,
        Item::Acl(_) | Item::SharedAcl(..) => ITEM_CHARGE + value_length as u64,
        // It stands for the item under the offset too.
        Item::Name(name) => ITEM_CHARGE + 2 * name.len() as u64,
        Item::Offset(_) | Item::Data(_) | Item::Orphan(_) => 0,
    }) as i64
}

/// What came of a [`Change`].
pub enum Outcome {
    /// It was made.
    Done,
    /// It was made, and made this vnode.
    Created(VnodeId, Status),
    /// A part was made, and the same change will go on with the rest.
    Unfinished,
    /// Nothing was changed: an earlier truncation of this file must be finished first.
    MustTrim(VnodeId),
}

impl Transaction<'_> {
    /// The fileset, with the changes so far.
    pub fn view(&self) -> View<'_> {
        View { tree: self.batch.tree(), source: self.source }
    }

    /// Makes `change`. The arms are kept out of line, or each would pay for the stack of all.
    pub fn apply(&mut self, change: &Change<'_>) -> Result<Outcome> {
        if !self.building {
            self.totals.version += 1;
        } else if !matches!(
            change,
            Change::Attach(_)
                | Change::Inline { .. }
                | Change::Punch { .. }
                | Change::Preallocate { .. }
                | Change::SetXattr { .. }
                | Change::SetAcls { .. }
        ) {
            return Err(Error::Inconsistent);
        }
        match *change {
            Change::Create { dir, name, ref new, cell, uniquifier, labels, now } => {
                let (vnode, mut status) = self.create(dir, name, new, uniquifier, now)?;
                self.set_labels(vnode, labels, now)?;
                cell.map(|cell| self.inherit(dir, vnode, &mut status, Cell(cell))).transpose()?;
                return Ok(Outcome::Created(vnode, status));
            }
            Change::Link { dir, name, vnode, now } => self.link(dir, name, vnode, now)?,
            Change::Unlink { dir, name, directory, now } => {
                self.unlink(dir, name, directory, now)?
            }
            Change::Rename(ref rename) => self.rename(rename)?,
            Change::Moves { moves, dir, token, now } => self.move_all(moves, dir, token, now)?,
            Change::SetXattr { vnode, name, value, mode, now } => {
                self.set_xattr(vnode, name, value, mode, now)?
            }
            Change::SetAcls { vnode, ref acls, permissions, now } => {
                self.set_acls(vnode, acls, permissions, now)?
            }
            Change::SetAttributes { vnode, ref attributes } => {
                return self.set_attributes(vnode, attributes)
            }
            Change::Attach(ref attach) => return self.attach(attach),
            Change::Inline { vnode, block, bytes } => return self.inline(vnode, block, bytes),
            Change::Punch { vnode, first, blocks } => return self.punch_some(vnode, first, blocks),
            Change::Preallocate { vnode, first, blocks } => {
                return self.preallocate(vnode, first, blocks)
            }
            Change::Share(ref share) => return self.share(share),
        }
        Ok(Outcome::Done)
    }

    /// Stores a vnode's new status, stamped with this change's version, and keeps the orphan list
    /// and the counters in step with it.
    fn store(&mut self, vnode: VnodeId, old: Option<&Status>, new: &mut Status) -> Result<()> {
        match old.filter(|_| self.building) {
            Some(old) => {
                (new.mtime, new.ctime, new.data_version) = (old.mtime, old.ctime, old.data_version)
            }
            None => {
                new.fileset_version = self.totals.version;
                new.cut &= old.is_some_and(|old| old.data_version == new.data_version);
            }
        }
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
            let key = Item::Orphan(vnode).short_key(VnodeId::FILESET);
            match new.is_orphan() {
                true => self.batch.put(&key, &[])?,
                false => drop(self.batch.remove(&key)?),
            }
        }
        self.totals.vnodes += u64::from(old.is_none());
        self.totals.stored_bytes = (self.totals.stored_bytes + new.stored_bytes)
            .saturating_sub(old.map_or(0, |old| old.stored_bytes));
        self.batch.put(&Item::Status.short_key(vnode), &new.encode())
    }

    /// Adds to what the fileset's metadata counts for.
    fn charge(&mut self, bytes: i64) {
        self.totals.charged_bytes = self.totals.charged_bytes.saturating_add_signed(bytes);
    }

    /// Stores a new item, and charges for it.
    fn put_charged(&mut self, vnode: VnodeId, item: Item<'_>, value: &[u8]) -> Result<()> {
        self.charge(charge_of(item, value.len()));
        self.batch.put(&item.key(vnode), value)
    }

    /// Removes an item, and takes back its charge. Returns whether there was one.
    fn remove_charged(&mut self, vnode: VnodeId, item: Item<'_>) -> Result<bool> {
        let length = self.batch.take(&item.key(vnode))?;
        self.charge(-length.map_or(0, |length| charge_of(item, length)));
        Ok(length.is_some())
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
