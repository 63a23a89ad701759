//! A fileset's tree with changes that are not written yet.

use crate::space::Volume;
use crate::walk::{self, Skeleton};
use crate::Result;
use sagafs_core::format::{Entry, Extent, Item, Status, VnodeId};
use sagafs_core::tree::Node;
use std::collections::{BTreeMap, HashMap};

/// How many leaves are kept for look-ups: 5 MiB.
const CACHED_LEAVES: usize = 256;

/// The new value under each changed key, or none for a removal.
pub type Edits = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The stored leaves, and the edits to them.
pub struct Draft {
    pub tree: Skeleton,
    pub edits: Edits,
    /// By their slots.
    cache: HashMap<usize, Node>,
}

impl Draft {
    pub fn new(tree: Skeleton) -> Self {
        Self { tree, edits: Edits::new(), cache: HashMap::new() }
    }

    /// The draft, if it differs from what is stored.
    pub fn if_changed(self) -> Option<Self> {
        (!self.tree.sound || !self.edits.is_empty()).then(|| Self { cache: HashMap::new(), ..self })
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
