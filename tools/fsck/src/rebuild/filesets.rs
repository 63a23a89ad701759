//! Writing the trees and the dead lists that changed.

use super::nodes::{Allocator, Builder, Child, Pair};
use crate::family::{Change, Mended};
use crate::fileset::{Draft, Edits};
use crate::lineage::{origin_of, repair_birth};
use crate::references::{References, Use};
use crate::space::{positions, Volume};
use crate::walk::{self, Slot, Store};
use crate::Result;
use sagafs_core::format::{
    Address, Bitmap, Content, Extent, Generation, Item, NodePointer, BLOCK_SIZE,
};
use std::collections::BTreeMap;

/// Sets the roots in the records. `generation` is the old checkpoint's.
pub fn rewrite_all(
    filesets: &mut [Mended],
    volume: &mut Volume<'_>,
    allocator: &mut dyn Allocator,
    generation: Generation,
) -> Result<()> {
    // The new root of each fileset that has one, with all that is new in it.
    let mut repaired = BTreeMap::<_, (Option<NodePointer>, References)>::new();
    for Mended { record, change, dead } in filesets {
        let origin = origin_of(record).and_then(|origin| repaired.get(&origin));
        let follows = matches!(change, Change::FollowOrigin);
        if let Some(mut dead) = dead.take() {
            origin.filter(|_| !follows).inspect(|(_, fresh)| dead.add_all(fresh));
            let items = dead.to_dead_list();
            let birth = Generation(generation.0 + 1);
            let mut builder = Builder { allocator, owner: 0, birth, written: Vec::new() };
            record.dead =
                builder.tree(items.iter().map(|at| (at.key().to_vec(), at.encode().to_vec())))?;
            record.dead_items = items.len() as u64;
        }
        let (root, fresh) = match (std::mem::replace(change, Change::None), origin) {
            (Change::FollowOrigin, Some(origin)) => origin.clone(),
            (Change::Edit(mut draft), _) => {
                let volume = &mut volume.above(record.floor());
                let mut fresh = copy_data(&mut draft, volume, allocator)?;
                let birth = repair_birth(record, generation);
                let mut builder =
                    Builder { allocator, owner: record.id.0, birth, written: Vec::new() };
                let root = rewrite(*draft, volume, &mut builder)?;
                builder.written.iter().for_each(|node| fresh.add_node(node));
                (root, fresh)
            }
            _ => continue,
        };
        record.root = root;
        repaired.insert(record.id, (root, fresh));
    }
    Ok(())
}

/// Gives the extents that need it blocks of their own, and returns those. The checksums stay, so a
/// block that is read wrongly here does not pass for good.
fn copy_data(
    draft: &mut Draft,
    volume: &mut Volume<'_>,
    allocator: &mut dyn Allocator,
) -> Result<References> {
    let mut fresh = References::default();
    for key in std::mem::take(&mut draft.copies) {
        let (vnode, Item::Data(last)) = Item::decode(&key)? else { continue };
        let value = draft.get(volume, vnode, Item::Data(last))?.unwrap_or_default();
        let mut extent = Extent::decode(last, &value)?;
        let blocks = extent.blocks();
        if let Content::Blocks { address, birth, .. } = &mut extent.content {
            let mut bytes = vec![0; blocks as usize * BLOCK_SIZE];
            volume.space.read(volume.device, *address, Bitmap::FULL, &mut bytes);
            *address = Address(allocator.place(blocks)?[0]);
            allocator.store(&bytes);
            fresh.add(address.span(), Use::Data, *birth, positions(*address, blocks));
        }
        draft.put_extent(vnode, &extent);
    }
    Ok(fresh)
}

/// Writes a fileset's edited leaves and new interior nodes, and returns the root.
fn rewrite(
    draft: Draft,
    volume: &mut Volume<'_>,
    builder: &mut Builder<'_>,
) -> Result<Option<NodePointer>> {
    let Draft { tree, edits, .. } = draft;
    tree.interior.iter().for_each(|node| volume.release(node));
    let mut edits = edits.into_iter().peekable();
    let mut leaves = Vec::<Child>::new();
    let stored =
        tree.slots.iter().filter_map(|(range, slot)| Some((range, *slot, slot.pointer()?)));
    let mut stored = stored.peekable();
    while let Some((range, slot, pointer)) = stored.next() {
        if matches!(slot, Slot::Leaf(..)) {
            leaves.push((range.low.clone(), pointer));
            continue;
        }
        let next = stored.peek().map(|(range, ..)| &range.low);
        let is_here = |(key, _): &(Vec<u8>, _)| next.is_none_or(|next| key < next);
        let mut items: Edits = std::iter::from_fn(|| edits.next_if(is_here)).collect();
        for (key, value) in range.items(&walk::load(volume, &pointer, Some(0))?.0) {
            items.entry(key.to_vec()).or_insert_with(|| Some(value.to_vec()));
        }
        volume.release(&pointer);
        leaves.extend(builder.level(0, present(items.into_iter()))?);
    }
    // These are left only if no leaf is.
    leaves.extend(builder.level(0, present(edits))?);
    builder.crown(leaves)
}

fn present(edits: impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)>) -> impl Iterator<Item = Pair> {
    edits.filter_map(|(key, value)| Some((key, value?)))
}
