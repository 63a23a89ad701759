//! Changing a tree, all or nothing.
//!
//! Each put or removal either happens whole or leaves the items as they were, and notes what it
//! replaced. Undoing them in reverse cannot fail. Their paths are dirty, so nothing is read. Nodes
//! are only split during a batch, never merged, so each old item fits where it goes back. Merging
//! follows both a commit and an undo. A merge that lacks a sibling is left to the next commit.

use super::reshape::{self, is_sparse};
use super::{Node, Root, Source, Tree};
use crate::core::format::{Key, ITEM_HEADER, KEY_MAX, NODE_CAPACITY, NODE_SIZE, VALUE_MAX};
use crate::core::sys::Vec;
use crate::core::{Error, Result};

/// How to take back one put or removal. Its key and old value end `Scratch::bytes`.
#[derive(Clone, Copy)]
struct Undo {
    key_length: u16,
    old_length: Option<u16>,
    /// The leaf shrank, and is now worth merging.
    left_sparse: bool,
    /// A leaf was split to make room.
    split: bool,
}

/// Memory that a tree keeps from batch to batch.
#[derive(Default)]
pub(super) struct Scratch {
    undo: Vec<Undo>,
    bytes: Vec<u8>,
    /// See [`Node::insert`].
    spare: Vec<u8>,
    /// Where merges wait for a node that was not cached, and whether the leaf there shrank.
    untidy: Vec<(Key, bool)>,
}

/// Changes that are undone on drop, unless committed.
pub struct Batch<'a> {
    tree: &'a mut Tree,
    source: &'a dyn Source,
}

impl Tree {
    /// Starts a batch.
    pub fn batch<'a>(&'a mut self, source: &'a dyn Source) -> Result<Batch<'a>> {
        self.scratch.spare.clear();
        self.scratch.spare.reserve(NODE_SIZE)?;
        Ok(Batch { tree: self, source })
    }

    /// Whether a merge waits for the next commit.
    pub fn is_untidy(&self) -> bool {
        !self.scratch.untidy.is_empty()
    }
}

impl Batch<'_> {
    /// The tree, with the changes so far.
    pub fn tree(&self) -> &Tree {
        self.tree
    }

    /// Sets the value under `key`.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_joined(key, [value, &[]])
    }

    /// Sets the value under `key` to the two parts, joined.
    pub fn put_joined(&mut self, key: &[u8], value: [&[u8]; 2]) -> Result<()> {
        let value_length = value[0].len() + value[1].len();
        if key.len() > KEY_MAX || value_length > VALUE_MAX {
            return Err(Error::Invalid("an item is too long for the tree"));
        }
        let size = ITEM_HEADER + key.len() + value_length;
        let Tree { root, scratch } = &mut *self.tree;
        let mut split = false;
        loop {
            let leaf = dirty_leaf(root, self.source, key)?;
            let position = leaf.find(key);
            let old_size = position.map_or(0, |index| leaf.item_size(index));
            if leaf.size() - old_size + size <= NODE_CAPACITY {
                leaf.reserve(1)?;
                let left_sparse = size < old_size && is_sparse(leaf.size() - old_size + size);
                let old = position.ok().map(|index| leaf.value(index));
                scratch.note(key, old, left_sparse, split)?;
                return write(leaf, position, key, value, &mut scratch.spare);
            }
            reshape::split(root, self.source, key, scratch.undo.len(), &mut scratch.spare)?;
            split = true;
        }
    }

    /// Removes the item under `key`. Returns whether there was one.
    pub fn remove(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.take(key)?.is_some())
    }

    /// Removes the item under `key`. Returns the length of its value.
    pub fn take(&mut self, key: &[u8]) -> Result<Option<usize>> {
        let Tree { root, scratch } = &mut *self.tree;
        let leaf = dirty_leaf(root, self.source, key)?;
        let Ok(index) = leaf.find(key) else { return Ok(None) };
        let left_sparse = is_sparse(leaf.size() - leaf.item_size(index));
        scratch.note(key, Some(leaf.value(index)), left_sparse, false)?;
        let length = leaf.value(index).len();
        leaf.remove(index);
        Ok(Some(length))
    }

    /// Keeps the changes, and merges the nodes that they left sparse.
    pub fn commit(mut self) {
        self.tidy(false);
    }

    /// Ends the batch. What `was_undone` may have left any of its leaves sparse.
    fn tidy(&mut self, was_undone: bool) {
        let Tree { root, scratch } = &mut *self.tree;
        // A sparse node is only wasteful, so a failure to merge it is no failure.
        let mut lacks_node = |key: &[u8], shrank| {
            reshape::tidy(root, self.source, key, shrank, &mut scratch.spare)
                == Err(Error::Uncached)
        };
        while scratch.untidy.last().is_some_and(|(key, shrank)| !lacks_node(key, *shrank)) {
            scratch.untidy.pop();
        }
        while let Some(undo) = scratch.undo.pop() {
            let start = undo.start(&scratch.bytes);
            let shrank = undo.left_sparse || was_undone;
            if shrank || undo.split {
                let key = &scratch.bytes[start..][..undo.key_length.into()];
                if lacks_node(key, shrank) {
                    remember(&mut scratch.untidy, key, shrank);
                }
            }
            scratch.bytes.truncate(start);
        }
    }
}

#[inline(never)]
fn remember(untidy: &mut Vec<(Key, bool)>, key: &[u8], shrank: bool) {
    let _ = Key::copy_of(key).map(|key| untidy.push((key, shrank)));
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let Tree { root, scratch } = &mut *self.tree;
        let mut end = scratch.bytes.len();
        for undo in scratch.undo.iter().rev() {
            let start = undo.start(&scratch.bytes[..end]);
            let (key, old) = scratch.bytes[start..end].split_at(undo.key_length.into());
            let undone = dirty_leaf(root, self.source, key).and_then(|leaf| {
                match (leaf.find(key), undo.old_length) {
                    (position, Some(_)) => {
                        write(leaf, position, key, [old, &[]], &mut scratch.spare)?
                    }
                    (Ok(index), None) => leaf.remove(index),
                    (Err(_), None) => {}
                }
                Ok(())
            });
            debug_assert!(undone.is_ok(), "an undo needs neither memory nor I/O");
            end = start;
        }
        // Without a split the leaves are as they were.
        if scratch.undo.iter().any(|undo| undo.split) {
            self.tidy(true);
        } else {
            scratch.undo.clear();
            scratch.bytes.clear();
        }
    }
}

impl Undo {
    fn start(&self, bytes: &[u8]) -> usize {
        bytes.len() - usize::from(self.key_length) - usize::from(self.old_length.unwrap_or(0))
    }
}

impl Scratch {
    fn note(
        &mut self,
        key: &[u8],
        old: Option<&[u8]>,
        left_sparse: bool,
        split: bool,
    ) -> Result<()> {
        self.undo.reserve(1)?;
        self.bytes.reserve(key.len() + old.map_or(0, <[u8]>::len))?;
        self.bytes.extend_from_slice(key)?;
        self.bytes.extend_from_slice(old.unwrap_or_default())?;
        let old_length = old.map(|old| old.len() as u16);
        self.undo.push(Undo { key_length: key.len() as u16, old_length, left_sparse, split })
    }
}

pub(super) fn dirty_leaf<'a>(
    root: &'a mut Root,
    source: &dyn Source,
    key: &[u8],
) -> Result<&'a mut Node> {
    let mut dirty = Tree::dirty_root(root, source)?;
    while !dirty.node.is_leaf() {
        dirty = dirty.dirty_child(dirty.node.route(key), source)?;
    }
    Ok(&mut dirty.node)
}

fn write(
    leaf: &mut Node,
    position: core::result::Result<usize, usize>,
    key: &[u8],
    value: [&[u8]; 2],
    spare: &mut Vec<u8>,
) -> Result<()> {
    match position {
        Ok(index) => leaf.replace(index, key, value, spare),
        Err(index) => leaf.insert(index, key, value, spare),
    }
}
