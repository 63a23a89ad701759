//! A fileset's tree with changes that are not written yet.

use crate::space::Volume;
use crate::walk::{self, Skeleton, Slot};
use crate::Result;
use sagafs_core::format::{Entry, Extent, Item, Status, VnodeId};
use sagafs_core::tree::Node;
use sagafs_core::vnode::charge_of;
use std::collections::{BTreeMap, HashMap};

/// How many leaves are kept for look-ups: 5 MiB.
const CACHED_LEAVES: usize = 256;

/// The new value under each changed key, or none for a removal.
pub type Edits = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The stored leaves, and the edits to them.
pub struct Draft {
    pub tree: Skeleton,
    pub edits: Edits,
    /// The keys of edited extents whose blocks must be copied, since a node claims them.
    pub copies: Vec<Vec<u8>>,
    /// By their slots.
    cache: HashMap<usize, Node>,
}

impl Draft {
    pub fn new(tree: Skeleton) -> Self {
        Self { tree, edits: Edits::new(), copies: Vec::new(), cache: HashMap::new() }
    }

    pub fn is_changed(&self) -> bool {
        !self.tree.sound || !self.edits.is_empty()
    }

    /// Marks the leaves that edits fall in, and frees the cache. A leaf also takes the keys of any
    /// gap that follows it, and the first one all before it.
    pub fn close(&mut self) {
        self.cache = HashMap::new();
        let mut edits = self.edits.keys().rev().peekable();
        let first = self.tree.slots.iter().position(|(_, slot)| slot.pointer().is_some());
        for (index, (range, slot)) in self.tree.slots.iter_mut().enumerate().rev() {
            let Some(leaf) = slot.pointer() else { continue };
            while edits.next_if(|key| **key >= range.low || Some(index) == first).is_some() {
                *slot = Slot::Flawed(leaf);
            }
        }
    }

    /// What the edits add to the fileset's charge.
    pub fn added_charge(&mut self, volume: &mut Volume<'_>) -> Result<i64> {
        let edits = std::mem::take(&mut self.edits);
        let mut added = 0;
        for (key, new) in &edits {
            let Ok((vnode, item)) = Item::decode(key) else { continue };
            let charge =
                |value: &Option<Vec<u8>>| value.as_ref().map_or(0, |at| charge_of(item, at.len()));
            added += charge(new) - charge(&self.get(volume, vnode, item)?);
        }
        self.edits = edits;
        Ok(added)
    }

    pub fn put(&mut self, vnode: VnodeId, item: Item<'_>, value: &[u8]) {
        self.edits.insert(item.key(vnode).to_vec(), Some(value.to_vec()));
    }

    pub fn remove(&mut self, vnode: VnodeId, item: Item<'_>) {
        self.edits.insert(item.key(vnode).to_vec(), None);
    }

    pub fn put_status(&mut self, vnode: VnodeId, status: &Status) {
        self.put(vnode, Item::Status, &status.encode());
    }

    pub fn put_extent(&mut self, vnode: VnodeId, extent: &Extent<'_>) {
        let (head, tail) = extent.encode();
        self.put(vnode, Item::Data(extent.end() - 1), &[&head, tail].concat());
    }

    /// Sets an entry in both indexes.
    pub fn put_entry(&mut self, dir: VnodeId, name: &[u8], entry: &Entry) {
        self.put(dir, Item::Name(name), &entry.encode_by_name());
        self.put(dir, Item::Offset(entry.offset), &[&entry.encode_by_offset(), name].concat());
    }

    /// The value of an item. All leaves must have been checked.
    pub fn get(
        &mut self,
        volume: &mut Volume<'_>,
        vnode: VnodeId,
        item: Item<'_>,
    ) -> Result<Option<Vec<u8>>> {
        let key = item.key(vnode);
        if let Some(edit) = self.edits.get(&*key) {
            return Ok(edit.clone());
        }
        let index = self.tree.slots.partition_point(|(range, _)| !range.ends_after(&key));
        let slot = self.tree.slots.get(index).filter(|(range, _)| range.contains(&key));
        let Some(pointer) = slot.and_then(|(_, slot)| slot.pointer()) else { return Ok(None) };
        if !self.cache.contains_key(&index) {
            if self.cache.len() == CACHED_LEAVES {
                self.cache.clear();
            }
            self.cache.insert(index, walk::load(volume, &pointer, Some(0))?.0);
        }
        let leaf = &self.cache[&index];
        Ok(leaf.find(&key).ok().map(|at| leaf.value(at).to_vec()))
    }
}
