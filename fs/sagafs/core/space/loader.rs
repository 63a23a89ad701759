// SPDX-License-Identifier: GPL-2.0

//! Reading nodes with no lock held.
//!
//! Under a lock, a node that is not cached makes the work fail with [`Error::Uncached`]. The work is
//! undone and its locks are dropped; then the node is read, and the work is tried again.
//!
//! The node may die meanwhile, and its read then fails or is in vain. So a failure is kept, and
//! counts only if the work comes to the same pointer again: no pointer is ever reused.

use super::frozen::Found;
use super::Space;
use crate::core::format::{NodePointer, Place};
use crate::core::sys::{Shared, Vec};
use crate::core::tree::Node;
use crate::core::volume::Pin;
use crate::core::{Error, Result};
use core::cell::Cell;
use core::ops::Deref;

/// Each miss starts the work anew, so after this many it reads under its locks after all.
const MISSES_MAX: usize = 32;

/// The space, as one piece of work sees it while it holds locks.
pub struct Loader<'a> {
    space: &'a Space,
    /// What was read for the work. The cache may have dropped it again.
    loaded: Vec<(NodePointer, Result<Shared<Node>>)>,
    miss: Cell<Option<Miss>>,
    /// After so many misses, nodes are read at once, under the work's locks.
    misses_max: Cell<usize>,
}

/// A node that is to be read.
struct Miss {
    pointer: NodePointer,
    may_read_ahead: bool,
    /// Keep the segments of a catalog node from being reused. A bad copy would pass for damage.
    _pins: Option<[Pin; 2]>,
}

impl Space {
    /// Repeats `work` until it has all its nodes. It must take its locks inside, and change nothing
    /// when it fails. A node that it could do without is read too, for the next work.
    pub fn loading<T>(&self, mut work: impl FnMut(&Loader<'_>) -> Result<T>) -> Result<T> {
        let mut loader = Loader::new(self, MISSES_MAX);
        loop {
            let result = work(&loader);
            if !loader.fetch() || result.is_ok() {
                return result;
            }
        }
    }

    /// A loader that reads at once, for work that holds no lock which users' changes need.
    pub fn blocking(&self) -> Loader<'_> {
        Loader::new(self, 0)
    }
}

impl Deref for Loader<'_> {
    type Target = Space;
    fn deref(&self) -> &Space {
        self.space
    }
}

impl<'a> Loader<'a> {
    fn new(space: &'a Space, misses_max: usize) -> Self {
        Self { space, loaded: Vec::new(), miss: Cell::new(None), misses_max: Cell::new(misses_max) }
    }

    /// Lets work that is too long to repeat read under its locks.
    pub fn allow_reads(&self) {
        self.misses_max.set(0);
    }

    /// Keeps work that holds all changes from reading, however often it must be repeated.
    pub fn forbid_reads(&self) {
        self.misses_max.set(usize::MAX);
    }

    /// Reads the node that was missed. Returns whether there was one.
    #[inline(never)]
    fn fetch(&mut self) -> bool {
        let Some(miss) = self.miss.take() else { return false };
        let node = self.read(&miss);
        if self.loaded.push((miss.pointer, node)).is_err() {
            self.allow_reads();
        }
        true
    }

    fn read(&self, &Miss { ref pointer, may_read_ahead, .. }: &Miss) -> Result<Shared<Node>> {
        let node = Shared::new(match pointer.mirror {
            0 => match may_read_ahead.then(|| self.read_node_ahead(pointer)).flatten() {
                Some(node) => node,
                None => self.read_node(pointer)?,
            },
            _ => self.read_either_copy(pointer)?,
        })?;
        self.cache.insert(pointer, node.clone());
        Ok(node)
    }

    /// The node under `pointer`, of a fileset or of the catalog.
    #[inline]
    pub(super) fn node(&self, pointer: &NodePointer) -> Result<Shared<Node>> {
        self.cache.get(pointer).map_or_else(|| self.uncached(pointer, true), Ok)
    }

    /// Reads and verifies a fileset's node even if it is cached, unless it is not written yet.
    pub fn reread(&self, pointer: &NodePointer) -> Result<()> {
        pointer.address().and_then(|_| self.uncached(pointer, false)).map(drop)
    }

    #[inline(never)]
    fn uncached(&self, pointer: &NodePointer, may_read_ahead: bool) -> Result<Shared<Node>> {
        let pointer = match self.find_frozen(pointer)? {
            Some(Found::Node(node)) => return Ok(node),
            Some(Found::Encoded(real)) => match self.cache.get(&real) {
                Some(node) => return Ok(node),
                None => real,
            },
            None => *pointer,
        };
        if let Some((_, node)) = self.loaded.iter().find(|(loaded, _)| *loaded == pointer) {
            return node.clone();
        }
        let miss = Miss { pointer, may_read_ahead, _pins: self.pin_copies(&pointer) };
        if self.loaded.len() >= self.misses_max.get() {
            return self.read(&miss);
        }
        // The first miss is the one that the work meets again.
        self.miss.set(self.miss.take().or(Some(miss)));
        Err(Error::Uncached)
    }

    /// Pins both copies of a catalog node. The caller holds the lock of its tree.
    pub(super) fn pin_copies(&self, pointer: &NodePointer) -> Option<[Pin; 2]> {
        let pin = |place| self.volume.pin(Place(place).segment());
        (pointer.mirror != 0).then(|| [pointer.location, pointer.mirror].map(pin))
    }
}
