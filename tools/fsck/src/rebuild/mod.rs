//! Writing what a survey drafted to its overlay, as one new checkpoint.
//!
//! Of a fileset that changed, the edited leaves and the interior nodes are written; other leaves
//! and all data stay where they are. The map and the registry are written whole, for which the core
//! always keeps room. Nothing that the old checkpoint uses is touched until the superblock has
//! switched over.

mod map;
mod nodes;
mod shelves;

use crate::fileset::{Draft, Edits};
use crate::space::Volume;
use crate::survey::Survey;
use crate::walk::{self, Slot};
use crate::Result;
use map::{Horizon, Map};
use nodes::{Builder, Child, Pair};
use sagafs_core::format::{
    FilesetRecord, Generation, NodePointer, Place, RegistryKey, Span, Superblock,
};
use sagafs_core::sys::hosted;
use shelves::{CatalogShelf, NodeShelf, Spare};

/// Makes the repairs on the survey's overlay.
pub fn rebuild(survey: &mut Survey) -> Result<()> {
    let Survey { overlay, slots, space, filesets, .. } = survey;
    let old = &slots.newest;
    let birth = Generation(old.generation.0 + 1);
    let mut spare = Spare::new(space, old);

    let next_span = Span(space.next_span(old));
    let mut shelf =
        NodeShelf { overlay, spare: &mut spare, next_span, runs: Vec::new(), last: Place(0) };
    for (record, draft) in filesets.iter_mut() {
        if let Some(draft) = draft.take() {
            let builder = &mut Builder { shelf: &mut shelf, owner: record.id.0, birth };
            record.root = rewrite(draft, &mut Volume { device: &**overlay, space }, builder)?;
        }
    }
    let NodeShelf { next_span, runs: fresh, .. } = shelf;

    // The map lists its own segments, so it is built again until it fits in those that it lists.
    let mut pairs = vec![[spare.take()?, spare.take()?]];
    loop {
        let horizon = Horizon { generation: birth, next_span, untouched: spare.untouched() };
        let map = Map::new(space, &fresh, pairs.as_flattened(), &horizon);
        let mut shelf = CatalogShelf::new(&pairs);
        let mut builder = Builder { shelf: &mut shelf, owner: 0, birth };
        let map_root = builder.tree(map.items().into_iter())?;
        let records = filesets.iter().map(|(record, _)| record);
        let registry = builder.tree(registry_items(records).into_iter())?;
        if shelf.pairs_needed() > pairs.len() {
            while shelf.pairs_needed() > pairs.len() {
                pairs.push([spare.take()?, spare.take()?]);
            }
            continue;
        }
        let superblock = Superblock {
            generation: birth,
            epoch: hosted::random(),
            clean: true,
            map: map_root,
            registry,
            totals: map.totals(old.totals.segments, &horizon),
            live_blocks: map.live_blocks(),
            catalog_blocks: shelf.blocks,
            runway: Default::default(),
            ..*old
        };
        shelf.write(overlay);
        slots.switch_to(&superblock, overlay);
        return Ok(());
    }
}

fn registry_items<'a>(records: impl Iterator<Item = &'a FilesetRecord>) -> Vec<Pair> {
    let mut items = Vec::new();
    for record in records {
        items.push((RegistryKey::Record(record.id).encode().to_vec(), record.encode().to_vec()));
        items.push((
            RegistryKey::Name(&record.name).encode().to_vec(),
            record.id.0.to_le_bytes().into(),
        ));
    }
    items.sort_unstable();
    items
}

/// Writes a fileset's edited leaves and new interior nodes, and returns the root.
fn rewrite(
    draft: Draft,
    volume: &mut Volume<'_>,
    builder: &mut Builder<'_>,
) -> Result<Option<NodePointer>> {
    let Draft { tree, edits, .. } = draft;
    tree.interior.iter().for_each(|node| volume.space.release(node));
    let mut edits = edits.into_iter().peekable();
    let mut leaves = Vec::<Child>::new();
    let mut stored = tree
        .slots
        .iter()
        .filter_map(|(range, slot)| Some((range, *slot, slot.pointer()?)))
        .peekable();
    while let Some((range, slot, pointer)) = stored.next() {
        // A leaf also takes the keys of any gap that follows it.
        let next = stored.peek().map(|(range, ..)| &range.low);
        let is_here = |(key, _): &(Vec<u8>, _)| next.is_none_or(|next| key < next);
        let mut changed: Edits = std::iter::from_fn(|| edits.next_if(is_here)).collect();
        if changed.is_empty() && matches!(slot, Slot::Leaf(..)) {
            leaves.push((range.low.clone(), pointer));
            continue;
        }
        for (key, value) in range.items(&walk::load(volume, &pointer, Some(0))?.0) {
            changed.entry(key.to_vec()).or_insert_with(|| Some(value.to_vec()));
        }
        volume.space.release(&pointer);
        leaves.extend(builder.level(0, present(changed.into_iter()))?);
    }
    // These are left only if no leaf is.
    leaves.extend(builder.level(0, present(edits))?);
    builder.crown(leaves)
}

fn present(edits: impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)>) -> impl Iterator<Item = Pair> {
    edits.filter_map(|(key, value)| Some((key, value?)))
}
