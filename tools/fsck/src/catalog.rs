//! The nodes of the map and the registry, of which both copies are read.

use crate::overlay::read;
use crate::walk::{self, Skeleton, Store};
use crate::{Finding, NodeFault, TreeName};
use sagafs_core::format::{verify, Generation, NodeHeader, NodePointer, Place, BLOCK_SIZE};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::{Error, Result};
use std::collections::BTreeMap;

/// The catalog nodes that were met so far.
pub struct Catalog<'a> {
    device: &'a dyn BlockDevice,
    /// By their first place.
    nodes: BTreeMap<u64, NodePointer>,
    bad_copies: BTreeMap<Place, Error>,
    /// No node is lost.
    pub whole: bool,
}

impl<'a> Catalog<'a> {
    pub fn new(device: &'a dyn BlockDevice) -> Self {
        Self { device, nodes: BTreeMap::new(), bad_copies: BTreeMap::new(), whole: true }
    }

    /// Passes each item of a tree to `visit`, and reports those that it rejects. Returns whether
    /// all could be read.
    pub fn scan(
        &mut self,
        name: TreeName,
        (root, generation): (Option<NodePointer>, Generation),
        findings: &mut Vec<Finding>,
        visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> bool {
        let mut skeleton = Skeleton::empty(name, generation).read(self, root, findings);
        let understood = skeleton.scan(self, findings, visit);
        self.whole &= skeleton.is_whole();
        understood
    }

    pub fn nodes(&self) -> impl Iterator<Item = &NodePointer> {
        self.nodes.values()
    }

    /// The copies that are bad where the other is good.
    pub fn bad_copies(&self) -> impl Iterator<Item = Finding> + '_ {
        self.bad_copies.iter().map(|(&place, &cause)| Finding::BadCopy { place, cause })
    }
}

/// Reads the root of a tree, and nothing below it.
pub fn check_root(
    catalog: &mut Catalog<'_>,
    tree: TreeName,
    root: Option<NodePointer>,
    findings: &mut Vec<Finding>,
) {
    let Some(root) = root else { return };
    if let Err(cause) = walk::load(catalog, &root, None) {
        findings.push(Finding::Node {
            tree,
            location: root.location,
            fault: NodeFault::Lost(cause),
        });
    }
}

impl Store for Catalog<'_> {
    fn claim(&mut self, pointer: &NodePointer) -> Result<()> {
        pointer.places()?;
        verify(!self.nodes.contains_key(&pointer.location), "two pointers lead to one node")?;
        self.nodes.insert(pointer.location, *pointer);
        Ok(())
    }

    /// A lost node stays claimed, so that a repair does not write over what may be readable again.
    fn release(&mut self, _: &NodePointer) {}

    fn fetch(&mut self, pointer: &NodePointer) -> Result<Vec<u8>> {
        let places = pointer.places()?;
        let copies = places.map(|place| {
            let mut bytes = vec![0; usize::from(pointer.blocks) * BLOCK_SIZE];
            read(self.device, place, &mut bytes)?;
            NodeHeader::decode_at(&bytes, pointer).map(|_| bytes)
        });
        let (good, place, cause) = match copies {
            [Ok(good), Err(cause)] => (good, places[1], cause),
            [Err(cause), Ok(good)] => (good, places[0], cause),
            [both, _] => return both,
        };
        self.bad_copies.insert(place, cause);
        Ok(good)
    }
}
