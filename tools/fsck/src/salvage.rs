//! Finding the leaves that were below a lost node, or in a fileset whose record is lost.
//!
//! The map says which blocks are live, so an outdated leaf is never taken. Among the live blocks
//! that nothing points to, a leaf is known by its header, which names its address and its fileset.

use crate::space::{positions, Volume};
use crate::walk::{self, KeyRange, Skeleton, Slot, Store};
use crate::{Options, Stage};
use sagafs_core::format::{Address, Bitmap, Content, Extent, FilesetId, Generation, Item};
use sagafs_core::format::{NodeHeader, NodePointer, Span, BLOCK_SIZE, SEGMENT_BLOCKS};
use sagafs_core::tree::Node;
use std::collections::BTreeMap;

/// A leaf that nothing points to.
struct Stray {
    first: Vec<u8>,
    last: Vec<u8>,
    pointer: NodePointer,
}

/// The leaves that were found.
pub struct Salvage {
    /// In key order.
    leaves: BTreeMap<FilesetId, Vec<Stray>>,
    /// Every live block is accounted for, so there were no other leaves.
    complete: bool,
}

/// Live addresses that no known pointer leads to.
struct Unexplained(BTreeMap<Span, Bitmap>);

impl Unexplained {
    fn explain(&mut self, address: Address, blocks: u64) {
        self.0.entry(address.span()).and_modify(|left| *left = *left & !positions(address, blocks));
    }

    fn explain_data(&mut self, leaf: &Node) {
        for index in 0..leaf.len() {
            let Ok((_, Item::Data(last))) = Item::decode(leaf.key(index)) else { continue };
            let Ok(extent) = Extent::decode(last, leaf.value(index)) else { continue };
            if let Content::Blocks { address, .. } = extent.content {
                self.explain(address, extent.blocks());
            }
        }
    }

    fn of(&self, span: Span) -> Bitmap {
        self.0.get(&span).copied().unwrap_or_default()
    }
}

impl Salvage {
    /// Reads every live block that the `known` trees do not lead to.
    pub fn search<'a>(
        volume: &mut Volume<'_>,
        known: impl Iterator<Item = &'a Skeleton>,
        generation: Generation,
        options: &Options<'_>,
    ) -> Self {
        let mut unexplained = Unexplained(BTreeMap::new());
        for mapped in volume.space.runs() {
            let left = unexplained.0.entry(mapped.run.span).or_default();
            *left = *left | (mapped.run.live & !mapped.kept);
        }
        for pointer in known.flat_map(|tree| &tree.slots).filter_map(|(_, slot)| slot.pointer()) {
            if let Ok((leaf, _)) = walk::load(volume, &pointer, Some(0)) {
                unexplained.explain_data(&leaf);
            }
        }
        unexplained.0.retain(|_, left| *left != Bitmap::EMPTY);

        let mut leaves = BTreeMap::<_, Vec<Stray>>::new();
        let mut bytes = vec![0; SEGMENT_BLOCKS as usize * BLOCK_SIZE];
        // Data is mostly older than its leaf, so going backwards spares reading much of it.
        let spans: Vec<_> = unexplained.0.keys().rev().copied().collect();
        for (done, &span) in spans.iter().enumerate() {
            options.tell(Stage::Salvage, done, spans.len());
            let wanted = unexplained.of(span);
            volume.space.read(volume.device, span.address(0), wanted, &mut bytes);
            for index in wanted.positions() {
                let (address, blocks) = (span.address(index), wanted.streak(index) as usize);
                let bytes = &bytes[index as usize * BLOCK_SIZE..][..blocks * BLOCK_SIZE];
                let Some((owner, pointer, node)) = recognise(bytes, address, generation) else {
                    continue;
                };
                unexplained.explain(address, pointer.blocks.into());
                volume.space.refer(span, positions(address, pointer.blocks.into()), Bitmap::EMPTY);
                if node.is_leaf() && !node.is_empty() {
                    unexplained.explain_data(&node);
                    let [first, last] = [0, node.len() - 1].map(|at| node.key(at).to_vec());
                    leaves.entry(owner).or_default().push(Stray { first, last, pointer });
                }
            }
        }
        leaves.values_mut().for_each(|strays| strays.sort_by(|a, b| a.first.cmp(&b.first)));
        let is_explained = |(span, left): (&Span, &Bitmap)| {
            *left & !volume.space.select(span.address(0), SEGMENT_BLOCKS, |at| at.named)
                == Bitmap::EMPTY
        };
        Self { leaves, complete: volume.space.whole && unexplained.0.iter().all(is_explained) }
    }

    /// The filesets of which leaves were found.
    pub fn owners(&self) -> impl Iterator<Item = FilesetId> + '_ {
        self.leaves.keys().copied()
    }

    /// Puts a fileset's leaves in the gaps of its tree. Returns how many fitted.
    pub fn graft(&mut self, volume: &mut Volume<'_>, id: FilesetId, tree: &mut Skeleton) -> u64 {
        let mut strays = self.leaves.remove(&id).unwrap_or_default().into_iter().peekable();
        let mut grafted = 0;
        for (mut gap, slot) in std::mem::take(&mut tree.slots) {
            if slot != Slot::LostParent {
                tree.slots.push((gap, slot));
                continue;
            }
            let (before, mut complete) = (grafted, self.complete);
            while let Some(stray) = strays.next_if(|stray| gap.ends_after(&stray.first)) {
                let Stray { first, mut last, pointer } = stray;
                if !gap.contains(&first) || !gap.contains(&last) || volume.claim(&pointer).is_err()
                {
                    complete = false;
                    continue;
                }
                last.push(0);
                let low = std::mem::replace(&mut gap.low, last.clone());
                if !complete {
                    tree.slots.push((KeyRange { low, high: Some(first.clone()) }, Slot::LostLeaf));
                }
                let range = KeyRange { low: first, high: Some(last) };
                tree.slots.push((range, Slot::Leaf(pointer, pointer.birth)));
                grafted += 1;
            }
            // With nothing found, the lost node may have been a leaf itself.
            if !complete || grafted == before {
                tree.slots.push((gap, Slot::LostLeaf));
            }
        }
        grafted
    }
}

/// The node at the start of `bytes`, if there is one that belongs at `address`.
fn recognise(
    bytes: &[u8],
    address: Address,
    generation: Generation,
) -> Option<(FilesetId, NodePointer, Node)> {
    let (NodeHeader { owner, location, birth, blocks, .. }, checksum) =
        NodeHeader::decode(bytes).ok()?;
    if location != address.0 || owner == 0 || birth > generation {
        return None;
    }
    let pointer = NodePointer { location, mirror: 0, birth, checksum, blocks };
    Some((FilesetId(owner), pointer, Node::decode(bytes, &pointer).ok()?))
}
