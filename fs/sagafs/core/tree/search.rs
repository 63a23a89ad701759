//! Reading a tree.

use super::batch::dirty_leaf;
use super::{load_child, Dirty, Node, Root, Source, Tree};
use crate::core::format::{Key, NodePointer};
use crate::core::sys::{self, Shared};
use crate::core::Result;

/// Takes a key and its value, and says whether to go on.
type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool> + 'a;

/// Takes the pointer to a node, whether a walk in the order of the keys comes to the node for the
/// first time, and the first key after it. Says whether to go into the node.
type Enter<'a> = dyn FnMut(&NodePointer, bool, &[u8]) -> Result<bool> + 'a;

/// A node on the way down.
enum Step<'a> {
    Dirty(&'a Dirty),
    Root(&'a Node),
    Stored(Shared<Node>),
}

impl<'a> Step<'a> {
    fn node(&self) -> &Node {
        match self {
            Step::Dirty(dirty) => &dirty.node,
            Step::Root(node) => node,
            Step::Stored(node) => node,
        }
    }

    fn dirty_child(&self, index: usize) -> Option<&'a Dirty> {
        match self {
            Step::Dirty(dirty) => dirty.children[index].as_deref(),
            _ => None,
        }
    }

    fn child(&self, index: usize, source: &dyn Source) -> Result<Self> {
        match self.dirty_child(index) {
            Some(child) => Ok(Step::Dirty(child)),
            None => load_child(self.node(), index, source).map(Step::Stored),
        }
    }

    /// Whether child `index` is stored, under a pointer that is `wanted`.
    fn child_is(&self, index: usize, wanted: &dyn Fn(&NodePointer) -> bool) -> Result<bool> {
        Ok(self.dirty_child(index).is_none() && wanted(&self.node().pointer(index)?))
    }
}

impl Tree {
    fn top(&self, source: &dyn Source) -> Result<Option<Step<'_>>> {
        Ok(match &self.root {
            Root::Empty => None,
            Root::Stored(pointer, kept) => Some(match kept.as_ref() {
                Some(node) => Step::Root(node),
                None => {
                    let node = source.load(pointer)?;
                    // The shrinker cannot take it, and many small filesets may be open.
                    if !node.is_leaf() {
                        kept.populate(node.clone());
                    }
                    Step::Stored(node)
                }
            }),
            Root::Dirty(dirty) => Some(Step::Dirty(dirty)),
        })
    }

    /// Passes the value under `key`, if there is one, to `decode`.
    pub fn get<T>(
        &self,
        source: &dyn Source,
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(leaf) = self.leaf(source, key, None)? else { return Ok(None) };
        leaf.node().find(key).ok().map(|index| decode(leaf.node().value(index))).transpose()
    }

    fn leaf(
        &self,
        source: &dyn Source,
        key: &[u8],
        mut limit: Option<&mut Key>,
    ) -> Result<Option<Step<'_>>> {
        let Some(mut step) = self.top(source)? else { return Ok(None) };
        while !step.node().is_leaf() {
            let index = step.node().route(key);
            if let Some(limit) = &mut limit {
                step.node().narrow(index, limit);
            }
            step = step.child(index, source)?;
        }
        Ok(Some(step))
    }

    /// Visits, in order, the items from `from` on whose keys share its first `prefix` bytes, for as
    /// long as `visit` returns true.
    pub fn scan(
        &self,
        source: &dyn Source,
        from: &[u8],
        prefix: usize,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let prefix = &from[..prefix];
        let (mut next, mut limit) = (Key::new(), Key::new());
        next.set(from);
        while let Some(leaf) = self.leaf(source, &next, Some(&mut limit))? {
            let node = leaf.node();
            for index in node.find(&next).unwrap_or_else(|after| after)..node.len() {
                let key = node.key(index);
                if !key.starts_with(prefix) || !visit(key, node.value(index))? {
                    return Ok(());
                }
            }
            if limit.is_empty() || !limit.starts_with(prefix) {
                break;
            }
            next.set(&limit);
            limit.set(&[]);
            sys::relax();
        }
        Ok(())
    }

    /// Visits, the last first, the items from `low` on and before `high`, for as long as `visit`
    /// returns true.
    pub fn scan_back(
        &self,
        source: &dyn Source,
        low: &[u8],
        high: &[u8],
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let (mut end, mut floor) = (Key::new(), Key::new());
        end.set(high);
        while low < &end[..] {
            let before_end = |node: &Node| node.find(&end).unwrap_or_else(|after| after);
            let Some(mut step) = self.top(source)? else { break };
            while !step.node().is_leaf() {
                let index = before_end(step.node()).saturating_sub(1);
                if step.node().key(index) > &floor[..] {
                    floor.set(step.node().key(index));
                }
                step = step.child(index, source)?;
            }
            let node = step.node();
            for index in (0..before_end(node)).rev() {
                if node.key(index) < low || !visit(node.key(index), node.value(index))? {
                    return Ok(());
                }
            }
            // It is lower than before, so no corrupt tree can make this loop.
            end.set(&floor);
            floor.set(&[]);
            sys::relax();
        }
        Ok(())
    }

    /// Passes the first item that [`Self::scan`] would visit to `decode`.
    pub fn first<T>(
        &self,
        source: &dyn Source,
        from: &[u8],
        prefix: usize,
        mut decode: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        // It is mostly in this leaf. A scan's keys would lie on the deepest stacks there are: those
        // on which the map is read to find a fileset's node.
        if let Some(leaf) = self.leaf(source, from, None)? {
            let node = leaf.node();
            let index = node.find(from).unwrap_or_else(|after| after);
            if index < node.len() {
                let (key, value) = (node.key(index), node.value(index));
                return key.starts_with(&from[..prefix]).then(|| decode(key, value)).transpose();
            }
        }
        let mut found = None;
        self.scan(source, from, prefix, &mut |key, value| {
            found = Some(decode(key, value)?);
            Ok(false)
        })?;
        Ok(found)
    }

    /// Descends to the leaf for `key` and passes it to `take`. On the way, `check` is given the
    /// pointer to the leaf, and to each node whose range starts at `key`. `limit`, which is empty,
    /// becomes the first key after the leaf, or on an error after the node that failed.
    pub fn inspect<T>(
        &self,
        source: &dyn Source,
        key: &[u8],
        limit: &mut Key,
        check: &mut dyn FnMut(&NodePointer) -> Result<()>,
        take: impl FnOnce(&Node) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut enter = |pointer: &NodePointer, is_new: bool, _: &[u8]| match is_new {
            true => check(pointer).map(|()| true),
            false => Ok(true),
        };
        self.descend(source, key, limit, &mut enter, take)
    }

    /// Like [`Self::inspect`], but `enter` is asked about every stored node on the way. If it says
    /// no, the descent ends, and `limit` is the first key after that node.
    pub fn descend<T>(
        &self,
        source: &dyn Source,
        key: &[u8],
        limit: &mut Key,
        enter: &mut Enter<'_>,
        take: impl FnOnce(&Node) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut starts = key.is_empty();
        if let Root::Stored(pointer, _) = &self.root {
            if !enter(pointer, starts, limit)? {
                return Ok(None);
            }
        }
        let Some(mut step) = self.top(source)? else { return Ok(None) };
        while !step.node().is_leaf() {
            let node = step.node();
            let index = node.route(key);
            node.narrow(index, limit);
            starts = if index == 0 { starts } else { node.key(index) == key };
            let is_new = starts || node.level() == 1;
            if step.dirty_child(index).is_none() && !enter(&node.pointer(index)?, is_new, limit)? {
                return Ok(None);
            }
            step = step.child(index, source)?;
        }
        take(step.node()).map(Some)
    }

    /// Makes the next node dirty whose pointer is `wanted`, so that the next seal moves it. `key`
    /// says how far the search has come. Returns false if none is left. It reads no other leaf.
    pub fn rewrite_next(
        &mut self,
        source: &dyn Source,
        key: &mut Key,
        wanted: &dyn Fn(&NodePointer) -> bool,
    ) -> Result<bool> {
        if !self.seek_pointer(source, key, wanted)? {
            return Ok(false);
        }
        dirty_leaf(&mut self.root, source, key).map(|_| true)
    }

    /// Whether any pointer is `wanted`. It reads no leaf but the root.
    pub fn has_pointer(
        &self,
        source: &dyn Source,
        wanted: &dyn Fn(&NodePointer) -> bool,
    ) -> Result<bool> {
        self.seek_pointer(source, &mut Key::new(), wanted)
    }

    /// Raises `key` until its path passes a pointer that is `wanted`. False if none is left.
    fn seek_pointer(
        &self,
        source: &dyn Source,
        key: &mut Key,
        wanted: &dyn Fn(&NodePointer) -> bool,
    ) -> Result<bool> {
        if matches!(&self.root, Root::Stored(pointer, _) if wanted(pointer)) {
            return Ok(true);
        }
        loop {
            let Some(mut step) = self.top(source)? else { return Ok(false) };
            let mut limit = Key::new();
            while step.node().level() > 1 {
                let index = step.node().route(key);
                if step.child_is(index, wanted)? {
                    return Ok(true);
                }
                step.node().narrow(index, &mut limit);
                step = step.child(index, source)?;
            }
            let node = step.node();
            if node.is_leaf() {
                return Ok(false);
            }
            let start = node.route(key);
            let in_range = |&index: &usize| limit.is_empty() || node.key(index) < &limit[..];
            for index in (start..node.len()).take_while(in_range) {
                if step.child_is(index, wanted)? {
                    if index > start {
                        key.set(node.key(index));
                    }
                    return Ok(true);
                }
            }
            if limit.is_empty() {
                return Ok(false);
            }
            *key = limit;
            sys::relax();
        }
    }
}
