//! Finding the leaves that were below a lost node, or in a fileset whose record is lost.
//!
//! The map says which blocks are live, so an outdated leaf is never taken. Among the live blocks
//! that nothing points to, a leaf is known by its header, which names its address and its fileset.

use crate::space::{positions, Mapped, Volume};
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

/// A set of addresses.
#[derive(Default)]
struct Addresses(BTreeMap<Span, Bitmap>);

impl Addresses {
    fn add(&mut self, span: Span, more: Bitmap) {
        self.0.insert(span, self.of(span) | more);
    }

    fn add_data_of(&mut self, leaf: &Node) {
        for index in 0..leaf.len() {
            let Ok((_, Item::Data(last))) = Item::decode(leaf.key(index)) else { continue };
            let Ok(extent) = Extent::decode(last, leaf.value(index)) else { continue };
            if let Content::Blocks { address, .. } = extent.content {
                self.add(address.span(), positions(address, extent.blocks()));
            }
        }
    }

    fn of(&self, span: Span) -> Bitmap {
        self.0.get(&span).copied().unwrap_or_default()
    }

    fn has(&self, address: Address) -> bool {
        self.of(address.span()).streak(address.index()) > 0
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
        let (mut data, mut candidates) = (Addresses::default(), Addresses::default());
        for pointer in known.flat_map(|tree| &tree.slots).filter_map(|(_, slot)| slot.pointer()) {
            if let Ok((leaf, _)) = walk::load(volume, &pointer, Some(0)) {
                data.add_data_of(&leaf);
            }
        }
        for Mapped { run, kept, .. } in volume.space.runs() {
            candidates.add(run.span, run.live & !*kept & !data.of(run.span));
        }

        let mut leaves = BTreeMap::<_, Vec<Stray>>::new();
        let mut bytes = vec![0; SEGMENT_BLOCKS as usize * BLOCK_SIZE];
        for (done, (&span, &wanted)) in candidates.0.iter().enumerate() {
            options.tell(Stage::Salvage, done, candidates.0.len());
            volume.space.read(volume.device, span.address(0), wanted, &mut bytes);
            for index in wanted.positions() {
                let (address, blocks) = (span.address(index), wanted.streak(index) as usize);
                let bytes = &bytes[index as usize * BLOCK_SIZE..][..blocks * BLOCK_SIZE];
                let Some((owner, pointer, node)) = recognise(bytes, address, generation) else {
                    continue;
                };
                volume.space.refer(span, positions(address, pointer.blocks.into()), Bitmap::EMPTY);
                if node.is_leaf() && !node.is_empty() {
                    data.add_data_of(&node);
                    let [first, last] = [0, node.len() - 1].map(|at| node.key(at).to_vec());
                    leaves.entry(owner).or_default().push(Stray { first, last, pointer });
                }
            }
        }
        leaves.retain(|_, strays| {
            // A file can hold anything, also the image of a leaf.
            strays.retain(|stray| !data.has(Address(stray.pointer.location)));
            strays.sort_by(|a, b| a.first.cmp(&b.first));
            !strays.is_empty()
        });
        let is_explained = |(&span, &wanted): (&Span, &Bitmap)| {
            let nodes = volume.space.select(span.address(0), SEGMENT_BLOCKS, |at| at.named);
            wanted & !nodes & !data.of(span) == Bitmap::EMPTY
        };
        Self { leaves, complete: volume.space.whole && candidates.0.iter().all(is_explained) }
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
