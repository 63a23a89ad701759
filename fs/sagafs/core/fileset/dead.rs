//! A fileset's dead list, and the source of nodes that feeds it.

use super::overdraft::Meter;
use crate::core::format::NODE_BLOCKS;
use crate::core::format::{verify, Dead, FilesetId, Generation, NodePointer, COUNTER_MAX};
use crate::core::space::{Event, Loader};
use crate::core::sys::{Shared, Vec};
use crate::core::tree::{Batch, Node, Source, Tree};
use crate::core::Result;
use core::cell::RefCell;

/// The most items that one step takes off a list.
const STEP_ITEMS: usize = 128;

/// The nodes of a fileset that may share some with its origin.
pub(super) struct Inherited<'a> {
    pub space: &'a Loader<'a>,
    pub floor: Generation,
    pub dropped: RefCell<&'a mut Vec<Dead>>,
    pub meter: &'a Meter,
}

impl Source for Inherited<'_> {
    fn load(&self, pointer: &NodePointer) -> Result<Shared<Node>> {
        self.space.load(pointer)
    }

    fn retire(&self, pointer: &NodePointer) -> Result<()> {
        let is_own = pointer.birth > self.floor;
        self.meter.admit(self.space, !is_own)?;
        if is_own {
            self.space.retire(pointer)?;
            self.meter.count_blocks(-i64::from(pointer.blocks));
            return Ok(());
        }
        let (birth, address, blocks) = (pointer.birth, pointer.address()?, pointer.blocks.into());
        self.dropped.borrow_mut().push(Dead { birth, address, blocks, bytes: 0 })
    }

    fn count_dirty(&self, change: i64) {
        self.space.count_dirty(change);
        self.meter.count_blocks(change * NODE_BLOCKS as i64);
    }
}

/// What a fileset's origin has and it has not. Its nodes are never shared.
pub struct DeadList {
    pub(super) tree: Tree,
    pub(super) items: u64,
    /// Not in the tree yet. A change to the fileset must not fail for the list's sake.
    pub(super) pending: Vec<Dead>,
}

impl DeadList {
    pub(super) fn new(root: Option<NodePointer>, items: u64) -> Self {
        Self { tree: Tree::new(root), items, pending: Vec::new() }
    }

    /// Moves the pending items into the tree.
    pub(super) fn settle(&mut self, space: &Loader<'_>) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let mut batch = self.tree.batch(space)?;
        let added = add(&mut batch, space, &self.pending)?;
        batch.commit();
        self.items += added;
        self.pending.clear();
        Ok(())
    }

    /// Freezes the dirty nodes, and returns the root.
    pub(super) fn freeze(&mut self, space: &Loader<'_>) -> Result<Option<NodePointer>> {
        let root = self.tree.seal(space, &mut space.freezer(DEAD_LIST_OWNER))?;
        self.pending = Vec::new();
        Ok(root)
    }

    pub(super) fn scan(
        &self,
        space: &Loader<'_>,
        from: &[u8],
        visit: &mut dyn FnMut(Dead) -> Result<bool>,
    ) -> Result<()> {
        self.tree.scan(space, from, 0, &mut |key, value| visit(Dead::decode(key, value)?))
    }

    fn first_items(&self, space: &Loader<'_>, from: Generation) -> Result<Vec<Dead>> {
        let mut items = Vec::new();
        self.scan(space, &Dead::key_from(from), &mut |dead| {
            items.push(dead)?;
            Ok(items.len() < STEP_ITEMS)
        })?;
        Ok(items)
    }

    /// Frees some of what was born after `floor`. Returns the stored bytes that it stood for, and
    /// whether that was all.
    pub fn purge_some(&mut self, space: &Loader<'_>, floor: Generation) -> Result<(u64, bool)> {
        self.settle(space)?;
        let items = self.first_items(space, Generation(floor.0 + 1))?;
        let mut deaths = Vec::with_capacity(items.len())?;
        items.iter().filter_map(Event::freeing).try_for_each(|event| deaths.push(event))?;
        let mut batch = self.tree.batch(space)?;
        remove(&mut batch, &items)?;
        space.note(&deaths)?;
        batch.commit();
        self.items = self.items.saturating_sub(items.len() as u64);
        let bytes = items.iter().fold(0u64, |sum, dead| sum.saturating_add(dead.bytes));
        Ok((bytes, items.len() < STEP_ITEMS))
    }

    /// Moves some items here from `other`. Returns whether that was all.
    pub fn take_some(&mut self, space: &Loader<'_>, other: &mut Self) -> Result<bool> {
        let items = other.first_items(space, Generation(0))?;
        let (mut to, mut from) = (self.tree.batch(space)?, other.tree.batch(space)?);
        let added = add(&mut to, space, &items)?;
        remove(&mut from, &items)?;
        to.commit();
        from.commit();
        self.items += added;
        other.items = other.items.saturating_sub(items.len() as u64);
        Ok(items.len() < STEP_ITEMS)
    }
}

impl Default for DeadList {
    fn default() -> Self {
        Self::new(None, 0)
    }
}

/// A list passes from fileset to fileset, and fsck must not take its nodes for those of a tree.
const DEAD_LIST_OWNER: FilesetId = FilesetId(0);

/// Returns how many items are new.
fn add(batch: &mut Batch<'_>, space: &Loader<'_>, items: &[Dead]) -> Result<u64> {
    let mut added = 0;
    for dead in items {
        let key = dead.key();
        let old = batch.tree().get(space, &key, |value| Dead::decode(&key, value))?;
        verify(old.is_none() || dead.bytes > 0, "a node has died twice")?;
        let bytes = dead.bytes + old.map_or(0, |old| old.bytes);
        verify(bytes < COUNTER_MAX, "a dead list's counter is too large")?;
        batch.put(&key, &Dead { bytes, ..*dead }.encode())?;
        added += u64::from(old.is_none());
    }
    Ok(added)
}

fn remove(batch: &mut Batch<'_>, items: &[Dead]) -> Result<()> {
    items
        .iter()
        .try_for_each(|dead| verify(batch.remove(&dead.key())?, "an item is in the wrong leaf"))
}
