//! Finding the nodes that were below a lost node, or in a fileset whose record is lost.
//!
//! The map says which blocks are live, so a node that was freed is never taken. Among the live
//! blocks that no tree owns, a node is known by its header, which names its address and its writer.

use crate::space::{positions, Mapped, Volume};
use crate::walk::{self, KeyRange, Skeleton, Slot, Store};
use crate::{Options, Stage};
use sagafs_core::format::{Address, Bitmap, Content, Extent, FilesetId, Generation, Item};
use sagafs_core::format::{NodeHeader, NodePointer, Span, BLOCK_SIZE, SEGMENT_BLOCKS};
use sagafs_core::tree::Node;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A node that may belong in a gap.
pub struct Stray {
    pub pointer: NodePointer,
    pub owner: FilesetId,
    level: u8,
    first: Vec<u8>,
    last: Vec<u8>,
}

impl Stray {
    fn new(pointer: NodePointer, owner: u64, node: &Node) -> Option<Self> {
        let [first, last] = [0, node.len().checked_sub(1)?].map(|at| node.key(at).to_vec());
        Some(Self { pointer, owner: FilesetId(owner), level: node.level(), first, last })
    }

    pub fn load(volume: &mut Volume<'_>, leaf: NodePointer) -> Option<Self> {
        let (node, owner) = walk::load(volume, &leaf, Some(0)).ok()?;
        Self::new(leaf, owner, &node)
    }
}

/// The nodes that were found.
pub struct Salvage {
    /// By their writers, the newest first, and the highest of those.
    nodes: BTreeMap<FilesetId, Vec<Stray>>,
    /// Every live block is accounted for, so there were no other leaves.
    pub complete: bool,
}

/// A set of addresses.
#[derive(Default)]
struct Addresses(BTreeMap<Span, Bitmap>);

impl Addresses {
    fn add(&mut self, span: Span, more: Bitmap) {
        self.0.insert(span, self.of(span) | more);
    }

    fn add_data_of(&mut self, leaf: &Node) {
        for index in (0..leaf.len()).filter(|_| leaf.is_leaf()) {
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
    /// Reads every live block that the `known` trees do not own.
    pub fn search<'a>(
        volume: &mut Volume<'_>,
        known: impl Iterator<Item = &'a Skeleton>,
        generation: Generation,
        options: &Options<'_>,
    ) -> Self {
        let [mut data, mut candidates, mut seen] = [(); 3].map(|()| Addresses::default());
        let mut complete = volume.space.whole;
        for pointer in known.flat_map(|tree| &tree.slots).filter_map(|(_, slot)| slot.pointer()) {
            let address = Address(pointer.location);
            if !seen.has(address) {
                seen.add(address.span(), positions(address, 1));
                match walk::load(volume, &pointer, Some(0)) {
                    Ok((leaf, _)) => data.add_data_of(&leaf),
                    // A tree with a gap may have shared it.
                    Err(_) => complete = false,
                }
            }
        }
        for Mapped { run, kept, .. } in volume.space.runs() {
            candidates.add(run.span, run.live & !*kept & !data.of(run.span));
        }

        let mut nodes = BTreeMap::<_, Vec<Stray>>::new();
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
                // The nodes of dead lists have no owner.
                if let Some(stray) = Stray::new(pointer, owner, &node).filter(|_| owner != 0) {
                    data.add_data_of(&node);
                    nodes.entry(stray.owner).or_default().push(stray);
                }
            }
        }
        nodes.retain(|_, strays| {
            // A file can hold anything, also the image of a node.
            strays.retain(|stray| !data.has(Address(stray.pointer.location)));
            strays.sort_by_key(|stray| Reverse((stray.pointer.birth, stray.level)));
            !strays.is_empty()
        });
        let is_explained = |(&span, &wanted): (&Span, &Bitmap)| {
            let nodes = volume.space.select(span.address(0), SEGMENT_BLOCKS, |at| at.named);
            wanted & !nodes & !data.of(span) == Bitmap::EMPTY
        };
        Self { nodes, complete: complete && candidates.0.iter().all(is_explained) }
    }

    pub fn owners(&self) -> impl Iterator<Item = FilesetId> + '_ {
        self.nodes.keys().copied()
    }

    /// The leaves, those of each writer with the newest first.
    pub fn leaves(&self) -> impl Iterator<Item = &Stray> {
        self.nodes.values().flatten().filter(|stray| stray.level == 0)
    }

    /// When a fileset last wrote a node that is still live.
    pub fn latest_by(&self, owner: FilesetId) -> Option<Generation> {
        Some(self.nodes.get(&owner)?.first()?.pointer.birth)
    }

    /// Every change rewrites the root, so that is a fileset's newest node, and has no equal.
    pub fn root_by(&self, owner: FilesetId) -> Option<NodePointer> {
        let (top, rest) = self.nodes.get(&owner)?.split_first()?;
        let is_below = |other: &Stray| {
            other.level < top.level
                || (other.level == top.level && other.pointer.birth < top.pointer.birth)
        };
        // A leaf could as well be all that is left of a larger tree.
        (top.level > 0 && rest.iter().all(is_below)).then_some(top.pointer)
    }
}

/// Puts leaves in the gaps of a tree. Of two that overlap, the earlier in `candidates` is taken.
/// Unless they are `complete`, the keys between them count as lost. Returns how many fitted.
pub fn graft(
    volume: &mut Volume<'_>,
    tree: &mut Skeleton,
    candidates: Vec<&Stray>,
    complete: bool,
) -> u64 {
    let mut chosen = BTreeMap::<&[u8], &Stray>::new();
    for stray in candidates {
        let before = chosen.range(..=&*stray.last).next_back();
        if before.is_none_or(|(_, other)| other.last < stray.first) {
            chosen.insert(&stray.first, stray);
        }
    }
    let mut strays = chosen.into_values().peekable();
    let mut grafted = 0;
    for (mut gap, slot) in std::mem::take(&mut tree.slots) {
        if slot != Slot::LostParent {
            tree.slots.push((gap, slot));
            continue;
        }
        let (before, mut complete) = (grafted, complete);
        while let Some(stray) = strays.next_if(|stray| gap.ends_after(&stray.first)) {
            let Stray { first, last, pointer, .. } = stray;
            if !gap.contains(first) || !gap.contains(last) || volume.claim(pointer).is_err() {
                complete &= *last < gap.low;
                continue;
            }
            let after = [last, &[0][..]].concat();
            let low = std::mem::replace(&mut gap.low, after.clone());
            if !complete {
                tree.slots.push((KeyRange { low, high: Some(first.clone()) }, Slot::LostLeaf));
            }
            let range = KeyRange { low: first.clone(), high: Some(after) };
            tree.slots.push((range, Slot::Leaf(*pointer, pointer.birth)));
            grafted += 1;
        }
        // With nothing found, the lost node may have been a leaf itself.
        if !complete || grafted == before {
            tree.slots.push((gap, Slot::LostLeaf));
        }
    }
    grafted
}

/// The node at the start of `bytes` and its owner, if there is one that belongs at `address`.
fn recognise(
    bytes: &[u8],
    address: Address,
    generation: Generation,
) -> Option<(u64, NodePointer, Node)> {
    let (NodeHeader { owner, location, birth, blocks, .. }, checksum) =
        NodeHeader::decode(bytes).ok()?;
    if location != address.0 || birth > generation {
        return None;
    }
    let pointer = NodePointer { location, mirror: 0, birth, checksum, blocks };
    Some((owner, pointer, Node::decode(bytes, &pointer).ok()?))
}
