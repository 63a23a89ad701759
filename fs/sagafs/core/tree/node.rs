//! A node in memory: sorted slots that point into a heap of keys and values.

use crate::core::format::{verify, Generation, Key, NodeHeader, NodePointer, Reader, Sink};
use crate::core::format::{BLOCK_SIZE, ITEM_HEADER, KEY_MAX, VALUE_MAX};
use crate::core::format::{NODE_CAPACITY, NODE_HEADER, NODE_SIZE};
use crate::core::sys::{Buffer, Vec};
use crate::core::Result;
use core::cmp::Ordering;
use core::ops::Range;

#[derive(Clone, Copy)]
struct Slot {
    /// The key's first eight bytes, which settle most comparisons without touching the heap.
    prefix: u64,
    /// Where the key starts. The value follows it.
    offset: u16,
    key_length: u16,
    value_length: u16,
}

impl Slot {
    fn key(&self) -> Range<usize> {
        self.offset.into()..usize::from(self.offset) + usize::from(self.key_length)
    }

    fn value(&self) -> Range<usize> {
        self.key().end..self.key().end + usize::from(self.value_length)
    }

    fn size(&self) -> usize {
        ITEM_HEADER + usize::from(self.key_length) + usize::from(self.value_length)
    }
}

fn prefix_of(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None if key.is_empty() => 0,
        None => {
            key.iter().fold(0, |all, &byte| (all << 8) | u64::from(byte)) << (64 - 8 * key.len())
        }
    }
}

/// The items of one node.
pub struct Node {
    level: u8,
    /// What the items take on the disk.
    size: usize,
    slots: Vec<Slot>,
    /// In an editable node this has room for [`NODE_SIZE`] bytes, and may hold dead ones.
    heap: Vec<u8>,
}

impl Node {
    /// An editable node with no items.
    pub(super) fn empty(level: u8) -> Result<Self> {
        Ok(Self { level, size: 0, slots: Vec::new(), heap: Vec::with_capacity(NODE_SIZE)? })
    }

    /// A copy that has room to grow.
    pub fn editable_copy(&self) -> Result<Self> {
        let mut copy = Self::empty(self.level)?;
        copy.slots.reserve(self.len() + 16)?;
        copy.slots.extend_from_slice(&self.slots)?;
        copy.heap.extend_from_slice(&self.heap)?;
        copy.size = self.size;
        Ok(copy)
    }

    /// Verifies and decodes the node that `pointer` means.
    pub fn decode(bytes: &[u8], pointer: &NodePointer) -> Result<Self> {
        let header = NodeHeader::decode_at(bytes, pointer)?;
        let items = &bytes[NODE_HEADER..usize::from(header.blocks) * BLOCK_SIZE];
        verify(
            usize::from(header.items) <= items.len() / ITEM_HEADER,
            "a node has too many items",
        )?;
        let mut slots = Vec::with_capacity(header.items.into())?;
        let mut reader = Reader::new(items);
        for _ in 0..header.items {
            let (key_length, value_length) = (reader.u16()?, reader.u16()?);
            let offset = (items.len() - reader.remaining()) as u16;
            let prefix = prefix_of(reader.raw(key_length.into())?);
            reader.raw(value_length.into())?;
            slots.push(Slot { prefix, offset, key_length, value_length })?;
        }
        let size = items.len() - reader.remaining();
        let mut heap = Vec::new();
        heap.extend_from_slice(&items[..size])?;
        let node = Self { level: header.level, size, slots, heap };
        node.verify()?;
        Ok(node)
    }

    /// Runs after a node is read and before it is written.
    pub fn verify(&self) -> Result<()> {
        verify(self.size <= NODE_CAPACITY, "a node is overfull")?;
        for (index, slot) in self.slots.iter().enumerate() {
            let fits = slot.key().len() <= KEY_MAX && slot.value().len() <= VALUE_MAX;
            verify(fits, "an item is too long")?;
            let in_order = index == 0
                || self.slots[index - 1].prefix < slot.prefix
                || self.key(index - 1) < self.key(index);
            verify(in_order, "a node's keys are out of order")?;
            if !self.is_leaf() {
                self.pointer(index)?;
            }
        }
        let routes_all = self.is_leaf() || self.slots.first().is_some_and(|s| s.key_length == 0);
        verify(routes_all, "an interior node does not start with the empty key")
    }

    /// The blocks that the node needs on the disk.
    pub fn blocks(&self) -> u64 {
        (NODE_HEADER + self.size).div_ceil(BLOCK_SIZE) as u64
    }

    /// Fills `buffer`, which has [`Self::blocks`] blocks of zeros, and returns the pointer.
    pub fn encode(
        &self,
        buffer: &mut Buffer,
        owner: u64,
        [location, mirror]: [u64; 2],
        birth: Generation,
    ) -> NodePointer {
        let mut sink = &mut buffer[NODE_HEADER..];
        for slot in self.slots.iter() {
            sink.u16(slot.key_length);
            sink.u16(slot.value_length);
            sink.raw(&self.heap[slot.key().start..slot.value().end]);
        }
        let (level, blocks, items) = (self.level, self.blocks() as u8, self.len() as u16);
        let checksum = NodeHeader { level, blocks, items, owner, location, birth }.seal(buffer);
        NodePointer { location, mirror, birth, checksum, blocks }
    }

    /// The height above the leaves.
    pub fn level(&self) -> u8 {
        self.level
    }

    /// Whether the values are the tree's own, and not pointers.
    pub fn is_leaf(&self) -> bool {
        self.level == 0
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Whether it has no items.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The key of item `index`.
    pub fn key(&self, index: usize) -> &[u8] {
        &self.heap[self.slots[index].key()]
    }

    /// The value of item `index`.
    pub fn value(&self, index: usize) -> &[u8] {
        &self.heap[self.slots[index].value()]
    }

    /// The pointer in item `index` of an interior node.
    pub fn pointer(&self, index: usize) -> Result<NodePointer> {
        NodePointer::decode(self.value(index))
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn item_size(&self, index: usize) -> usize {
        self.slots[index].size()
    }

    /// The index of `key`, or else where it would go.
    pub fn find(&self, key: &[u8]) -> core::result::Result<usize, usize> {
        let prefix = prefix_of(key);
        let first = self.slots.partition_point(|slot| slot.prefix < prefix);
        let order = |slot: &Slot| {
            slot.prefix.cmp(&prefix).then_with(|| match slot.key_length <= 8 || key.len() <= 8 {
                true => usize::from(slot.key_length).cmp(&key.len()),
                false => self.heap[slot.key()][8..].cmp(&key[8..]),
            })
        };
        match self.slots.get(first).map_or(Ordering::Greater, order) {
            Ordering::Greater => Err(first),
            Ordering::Equal => Ok(first),
            Ordering::Less => {
                let found = self.slots[first..].binary_search_by(order);
                found.map(|at| first + at).map_err(|at| first + at)
            }
        }
    }

    /// The child of an interior node under which `key` belongs.
    pub(super) fn route(&self, key: &[u8]) -> usize {
        self.find(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    /// Lowers `limit`, where empty means none, to the first key after child `index`.
    pub(super) fn narrow(&self, index: usize, limit: &mut Key) {
        if index + 1 < self.len() && (limit.is_empty() || self.key(index + 1) < &limit[..]) {
            limit.set(self.key(index + 1));
        }
    }

    pub(super) fn set_pointer(&mut self, index: usize, pointer: &NodePointer) {
        self.heap[self.slots[index].value()].copy_from_slice(&NodePointer::encode(Some(pointer)));
    }

    /// Replaces each pointer for which `resolve` has another.
    pub fn resolve_pointers(&mut self, resolve: &dyn Fn(&NodePointer) -> Option<NodePointer>) {
        for index in 0..if self.is_leaf() { 0 } else { self.len() } {
            if let Some(real) = self.pointer(index).ok().and_then(|pointer| resolve(&pointer)) {
                self.set_pointer(index, &real);
            }
        }
    }

    /// Makes sure that `count` more insertions allocate nothing.
    pub(super) fn reserve(&mut self, count: usize) -> Result<()> {
        self.slots.reserve(count)
    }

    /// Inserts an item whose value is the two parts joined. The caller has checked that it fits.
    /// `spare` is another heap, which is traded for this one when the dead bytes must go.
    pub(super) fn insert(
        &mut self,
        index: usize,
        key: &[u8],
        value: [&[u8]; 2],
        spare: &mut Vec<u8>,
    ) -> Result<()> {
        self.slots.reserve(1)?;
        let slot = self.store(key, value, spare)?;
        self.size += slot.size();
        self.slots.insert(index, slot)
    }

    /// Replaces the value of item `index`, whose key is `key`. Otherwise as [`Self::insert`].
    pub(super) fn replace(
        &mut self,
        index: usize,
        key: &[u8],
        value: [&[u8]; 2],
        spare: &mut Vec<u8>,
    ) -> Result<()> {
        let old = self.slots[index];
        let value_length = value[0].len() + value[1].len();
        if value_length <= old.value().len() {
            let mut sink = &mut self.heap[old.value()];
            value.into_iter().for_each(|part| sink.raw(part));
            self.slots[index].value_length = value_length as u16;
        } else {
            self.slots[index] = Slot { key_length: 0, value_length: 0, ..old };
            self.slots[index] = self.store(key, value, spare)?;
        }
        self.size = self.size - old.size() + self.slots[index].size();
        Ok(())
    }

    /// Copies an item to the heap. Both heaps have their full capacity, so nothing is allocated.
    fn store(&mut self, key: &[u8], value: [&[u8]; 2], spare: &mut Vec<u8>) -> Result<Slot> {
        let value_length = value[0].len() + value[1].len();
        if self.heap.len() + key.len() + value_length > NODE_SIZE {
            spare.clear();
            for slot in self.slots.iter_mut() {
                let offset = spare.len() as u16;
                spare.extend_from_slice(&self.heap[slot.key().start..slot.value().end])?;
                slot.offset = offset;
            }
            core::mem::swap(&mut self.heap, spare);
        }
        let offset = self.heap.len() as u16;
        [key, value[0], value[1]].iter().try_for_each(|part| self.heap.extend_from_slice(part))?;
        let (key_length, value_length) = (key.len() as u16, value_length as u16);
        Ok(Slot { prefix: prefix_of(key), offset, key_length, value_length })
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.size -= self.slots.remove(index).map_or(0, |slot| slot.size());
    }

    /// Drops the items from `index` on.
    pub(super) fn truncate(&mut self, index: usize) {
        self.size -= self.slots[index..].iter().map(Slot::size).sum::<usize>();
        self.slots.truncate(index);
    }

    /// Empties the first key of an interior node.
    pub(super) fn clear_first_key(&mut self) {
        if let Some(slot) = self.slots.first_mut() {
            self.size -= slot.key().len();
            *slot = Slot { prefix: 0, offset: slot.key().end as u16, key_length: 0, ..*slot };
        }
    }
}
