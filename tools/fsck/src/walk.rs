//! Walking any tree from its raw nodes.
//!
//! A walk first reads the interior nodes alone, into a [`Skeleton`]: the leaves in order, each with
//! its range of keys. A node that cannot be used leaves a gap in that list. Levels only fall and a
//! node is followed once, so no tree makes the walk loop or visit anything twice.

use crate::{Finding, NodeFault, TreeName};
use sagafs_core::format::{verify, Generation, NodeHeader, NodePointer};
use sagafs_core::tree::Node;
use sagafs_core::Result;
use std::collections::HashSet;

/// Where a tree's nodes are.
pub trait Store {
    /// Notes a pointer to a node.
    fn claim(&mut self, pointer: &NodePointer) -> Result<()>;
    /// Gives up a claimed node.
    fn release(&mut self, pointer: &NodePointer);
    /// The unverified bytes of a claimed node.
    fn fetch(&mut self, pointer: &NodePointer) -> Result<Vec<u8>>;
}

/// The keys from `low`, up to but without `high`.
#[derive(Clone, Default)]
pub struct KeyRange {
    pub low: Vec<u8>,
    pub high: Option<Vec<u8>>,
}

impl KeyRange {
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.low <= *key && self.ends_after(key)
    }

    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.high.as_deref().is_none_or(|high| key < high)
    }

    /// The items of `leaf` that lie in the range. No search would find the others.
    pub fn items<'a>(&'a self, leaf: &'a Node) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let sound = self.holds_keys(leaf, 0);
        let items = (0..leaf.len()).map(|index| (leaf.key(index), leaf.value(index)));
        items.filter(move |(key, _)| sound || self.contains(key))
    }

    fn holds_keys(&self, node: &Node, from: usize) -> bool {
        from >= node.len() || [from, node.len() - 1].iter().all(|&at| self.contains(node.key(at)))
    }
}

/// What stands for a range of keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slot {
    /// A leaf, and the latest that it can have been born.
    Leaf(NodePointer, Generation),
    /// A leaf that can be read, and must be written again.
    Flawed(NodePointer),
    /// A leaf is lost.
    LostLeaf,
    /// A node is lost, and there may be leaves that were below it.
    LostParent,
}

impl Slot {
    pub fn pointer(self) -> Option<NodePointer> {
        match self {
            Slot::Leaf(pointer, _) | Slot::Flawed(pointer) => Some(pointer),
            Slot::LostLeaf | Slot::LostParent => None,
        }
    }
}

/// A tree without the items of its leaves.
pub struct Skeleton {
    pub name: TreeName,
    /// The latest birth in it.
    latest: Generation,
    /// The nodes that were pointed to, while it is read.
    seen: HashSet<u64>,
    /// In key order.
    pub slots: Vec<(KeyRange, Slot)>,
    pub interior: Vec<NodePointer>,
    /// The interior nodes can stay, if the leaves do.
    pub sound: bool,
}

impl Skeleton {
    /// A tree with no nodes.
    pub fn empty(name: TreeName, latest: Generation) -> Self {
        Self {
            name,
            latest,
            seen: HashSet::new(),
            slots: Vec::new(),
            interior: Vec::new(),
            sound: true,
        }
    }

    /// Reads the interior nodes under `root`.
    pub fn read(
        mut self,
        store: &mut dyn Store,
        root: Option<NodePointer>,
        findings: &mut Vec<Finding>,
    ) -> Self {
        if let Some(root) = root {
            self.descend(store, root, (None, self.latest), KeyRange::default(), findings);
        }
        self.seen = HashSet::new();
        self
    }

    /// A node should have the level, if one is given, and be no younger than the generation.
    fn descend(
        &mut self,
        store: &mut dyn Store,
        pointer: NodePointer,
        (level, latest): (Option<u8>, Generation),
        range: KeyRange,
        findings: &mut Vec<Finding>,
    ) {
        let once = verify(self.seen.insert(pointer.location), "two pointers lead to one node");
        let interior = once.and_then(|()| store.claim(&pointer)).and_then(|()| match level {
            Some(0) => Ok(None),
            _ => load_interior(store, &pointer, level, &range)
                .inspect_err(|_| store.release(&pointer)),
        });
        let (node, owner) = match interior {
            Ok(Some(loaded)) => loaded,
            Ok(None) => return self.slots.push((range, Slot::Leaf(pointer, latest))),
            Err(cause) => {
                self.report(&pointer, NodeFault::Lost(cause), findings);
                let lost = if level == Some(0) { Slot::LostLeaf } else { Slot::LostParent };
                return self.slots.push((range, lost));
            }
        };
        self.check_header(&pointer, owner, latest, findings);
        self.interior.push(pointer);
        for index in 0..node.len() {
            let low = if index == 0 { range.low.clone() } else { node.key(index).to_vec() };
            let next = (index + 1 < node.len()).then(|| node.key(index + 1).to_vec());
            let below = KeyRange { low, high: next.or_else(|| range.high.clone()) };
            // Decoding the node has verified its pointers.
            if let Ok(child) = node.pointer(index) {
                let expected = (Some(node.level() - 1), pointer.birth.min(latest));
                self.descend(store, child, expected, below, findings);
            }
        }
    }

    /// Reads and checks the leaf in slot `index`, for the first time.
    pub fn check_leaf(
        &mut self,
        store: &mut dyn Store,
        index: usize,
        findings: &mut Vec<Finding>,
    ) -> Option<Node> {
        let Slot::Leaf(pointer, latest) = self.slots[index].1 else { return None };
        match load(store, &pointer, Some(0)) {
            Ok((leaf, owner)) => {
                let before = findings.len();
                self.check_header(&pointer, owner, latest, findings);
                if !self.slots[index].0.holds_keys(&leaf, 0) {
                    self.report(&pointer, NodeFault::KeysOutOfRange, findings);
                }
                if findings.len() > before {
                    self.slots[index].1 = Slot::Flawed(pointer);
                }
                Some(leaf)
            }
            Err(cause) => {
                store.release(&pointer);
                self.report(&pointer, NodeFault::Lost(cause), findings);
                self.slots[index].1 = Slot::LostLeaf;
                None
            }
        }
    }

    /// Passes each item to `visit`, and reports those that it rejects. Returns whether all could be
    /// read.
    pub fn scan(
        &mut self,
        store: &mut dyn Store,
        findings: &mut Vec<Finding>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> bool {
        let mut understood = true;
        for index in 0..self.slots.len() {
            let Some(leaf) = self.check_leaf(store, index, findings) else { continue };
            understood &= self.slots[index].0.holds_keys(&leaf, 0);
            for (key, value) in self.slots[index].0.items(&leaf) {
                if let Err(cause) = visit(key, value) {
                    findings.push(Finding::BadItem {
                        tree: self.name.clone(),
                        key: key.to_vec(),
                        cause,
                    });
                    understood = false;
                }
            }
        }
        understood && self.is_whole()
    }

    /// The nodes that are not lost.
    pub fn nodes(&self) -> impl Iterator<Item = NodePointer> + '_ {
        self.interior
            .iter()
            .copied()
            .chain(self.slots.iter().filter_map(|(_, slot)| slot.pointer()))
    }

    /// Whether no range of keys is lost.
    pub fn is_whole(&self) -> bool {
        self.slots.iter().all(|(_, slot)| slot.pointer().is_some())
    }

    fn check_header(
        &mut self,
        pointer: &NodePointer,
        owner: u64,
        latest: Generation,
        findings: &mut Vec<Finding>,
    ) {
        if pointer.birth > latest {
            self.report(pointer, NodeFault::BornTooLate, findings);
        }
        // A fileset's nodes may have been written by any of its relatives.
        if (owner != 0) != matches!(self.name, TreeName::Fileset(_)) {
            self.report(pointer, NodeFault::WrongOwner, findings);
        }
    }

    fn report(&mut self, pointer: &NodePointer, fault: NodeFault, findings: &mut Vec<Finding>) {
        self.sound = false;
        findings.push(Finding::Node { tree: self.name.clone(), location: pointer.location, fault });
    }
}

/// A verified node, and its owner.
pub fn load(
    store: &mut dyn Store,
    pointer: &NodePointer,
    level: Option<u8>,
) -> Result<(Node, u64)> {
    let bytes = store.fetch(pointer)?;
    let node = Node::decode(&bytes, pointer)?;
    verify(level.is_none_or(|level| level == node.level()), "a node is at the wrong level")?;
    Ok((node, NodeHeader::decode(&bytes)?.0.owner))
}

/// As [`load`], or none if the node turns out to be a leaf.
fn load_interior(
    store: &mut dyn Store,
    pointer: &NodePointer,
    level: Option<u8>,
    range: &KeyRange,
) -> Result<Option<(Node, u64)>> {
    let (node, owner) = load(store, pointer, level)?;
    verify(node.is_leaf() || range.holds_keys(&node, 1), "a node has keys outside its range")?;
    Ok((!node.is_leaf()).then_some((node, owner)))
}
