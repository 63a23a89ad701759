//! Checking that what a fileset takes to be shared is its origin's. What is not becomes its own.

use super::Fileset;
use crate::references::References;
use crate::walk::Slot;
use crate::{Finding, NodeFault, VnodeFault};
use sagafs_core::format::{Bitmap, Content, Extent, Generation, NodePointer, Span, VnodeId};

/// A fileset's place among its relatives.
#[derive(Clone, Copy)]
pub struct Heritage<'a> {
    pub floor: Generation,
    /// Nothing in it is born later.
    pub latest: Generation,
    /// The birth of what the repair makes its own.
    pub own_birth: Generation,
    /// What its origin points to, after the repair.
    pub origin: Option<&'a References>,
    /// The origin is repaired, so it is no fault that it lacks something.
    pub origin_changed: bool,
    /// It has an origin or an heir.
    pub related: bool,
}

impl Heritage<'_> {
    pub fn is_inherited(&self, birth: Generation) -> bool {
        birth <= self.floor
    }

    fn origin_lacks(&self, node: &NodePointer) -> bool {
        self.is_inherited(node.birth) && !self.origin.is_some_and(|origin| origin.has_node(node))
    }
}

/// The same extent with another birth.
pub fn reborn(mut extent: Extent<'_>, new: Generation) -> Extent<'_> {
    let (Content::Inline { birth, .. }
    | Content::Blocks { birth, .. }
    | Content::Unwritten { birth, .. }) = &mut extent.content;
    *birth = new;
    extent
}

impl Fileset<'_, '_> {
    /// Those of an extent's blocks to which the origin has a reference that no earlier extent has
    /// matched, by the births of those. One of the extent's own birth is preferred.
    pub(super) fn inherited_blocks(
        &self,
        birth: Generation,
        span: Span,
        mut left: Bitmap,
    ) -> Vec<(Generation, Bitmap)> {
        let mut groups = Vec::new();
        let Some(origin) = self.heritage.origin.filter(|_| self.heritage.is_inherited(birth))
        else {
            return groups;
        };
        for birth in [birth].into_iter().chain(origin.births(span)) {
            let matched = left & origin.surplus(&self.references, span, birth);
            groups.extend((matched != Bitmap::EMPTY).then_some((birth, matched)));
            left = left & !matched;
            if left == Bitmap::EMPTY {
                break;
            }
        }
        groups
    }

    /// Inline data or unwritten space is the origin's as far as that has as much of the same birth.
    pub(super) fn share_bytes<'e>(&mut self, vnode: VnodeId, stored: Extent<'e>) -> Extent<'e> {
        let item = stored.to_dead();
        let available = self.heritage.origin.map_or(0, |origin| origin.bytes_like(&item));
        let extent = match self.heritage.is_inherited(item.birth) {
            true if self.references.bytes_like(&item) + item.bytes > available => {
                reborn(stored, self.heritage.own_birth)
            }
            _ => stored,
        };
        if self.heritage.related {
            self.references.add_item(&extent.to_dead());
        }
        if extent.is_unwritten() && !self.heritage.is_inherited(extent.birth()) {
            self.volume.space.unwritten_blocks += extent.blocks();
        }
        self.note_shared(vnode, &stored, &[extent]);
        extent
    }

    /// Counts the shared bytes in the `parts` that are kept of an extent.
    pub(super) fn note_shared(
        &mut self,
        vnode: VnodeId,
        extent: &Extent<'_>,
        parts: &[Extent<'_>],
    ) {
        let shared = parts.iter().filter(|part| self.heritage.is_inherited(part.birth()));
        self.totals.shared_bytes += shared.map(Extent::stored_bytes).sum::<u64>();
        if !self.heritage.origin_changed && parts.iter().any(|part| part.birth() != extent.birth())
        {
            self.faults.push((vnode, VnodeFault::NotInOrigin { block: extent.first }));
        }
    }

    /// Has the nodes written again that the origin lacks, and notes those that stay.
    pub(super) fn share_nodes(&mut self, findings: &mut Vec<Finding>) {
        let (heritage, tree) = (self.heritage, &mut self.draft.tree);
        let mut lacking = false;
        for node in tree.nodes().filter(|node| heritage.origin_lacks(node)) {
            lacking = true;
            if !heritage.origin_changed {
                let (tree, location) = (tree.name.clone(), node.location);
                findings.push(Finding::Node { tree, location, fault: NodeFault::NotInOrigin });
            }
        }
        tree.sound &= !lacking;
        for (_, slot) in &mut tree.slots {
            match *slot {
                Slot::Leaf(leaf, _) if heritage.origin_lacks(&leaf) => *slot = Slot::Flawed(leaf),
                Slot::Leaf(leaf, _) if heritage.related => self.references.add_node(&leaf),
                _ => {}
            }
        }
        if heritage.related && !self.draft.is_changed() {
            self.draft.tree.interior.iter().for_each(|node| self.references.add_node(node));
        }
    }
}
