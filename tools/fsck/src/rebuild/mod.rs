//! Writing what a survey drafted to its overlay, as one new checkpoint.
//!
//! Of a fileset that changed, the edited leaves and the interior nodes are written; other leaves
//! and all data stay where they are. The map and the registry are written whole, for which the core
//! always keeps room. Nothing that the old checkpoint uses is touched until the superblock has
//! switched over.

mod allocators;
mod filesets;
mod map;
mod nodes;

use crate::family::Mended;
use crate::lineage::{heirs, is_doomed};
use crate::space::Volume;
use crate::survey::Survey;
use crate::Result;
use allocators::{CatalogAllocator, NodeAllocator, Spare};
use filesets::rewrite_all;
use map::{Horizon, Map};
use nodes::{Builder, Pair};
use sagafs_core::format::{Generation, Place, RegistryKey, Span, Superblock};
use sagafs_core::sys::hosted;

/// Makes the repairs on the survey's overlay.
pub fn rebuild(survey: &mut Survey) -> Result<()> {
    let Survey { overlay, slots, space, filesets, .. } = survey;
    let old = &slots.newest;
    let birth = Generation(old.generation.0 + 1);
    let mut spare = Spare::new(space, old);

    let next_span = Span(space.next_span(old));
    let mut allocator =
        NodeAllocator { overlay, spare: &mut spare, next_span, runs: Vec::new(), last: Place(0) };
    rewrite_all(filesets, &mut Volume::new(&**overlay, space), &mut allocator, old.generation)?;
    let NodeAllocator { next_span, runs: fresh, .. } = allocator;

    // The map lists its own segments, so it is built again until it fits in those that it lists.
    let mut pairs = vec![[spare.take()?, spare.take()?]];
    loop {
        let horizon = Horizon { generation: birth, next_span, untouched: spare.untouched() };
        let map = Map::new(space, &fresh, pairs.as_flattened(), &horizon);
        let mut allocator = CatalogAllocator::new(&pairs);
        let mut builder =
            Builder { allocator: &mut allocator, owner: 0, birth, written: Vec::new() };
        let map_root = builder.tree(map.items(space)?.into_iter())?;

        let registry = builder.tree(registry_items(filesets).into_iter())?;
        if allocator.pairs_needed() > pairs.len() {
            while allocator.pairs_needed() > pairs.len() {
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
            catalog_blocks: allocator.blocks,
            unwritten_blocks: space.unwritten_blocks,
            runway: Default::default(),
            ..*old
        };
        allocator.write(overlay);
        slots.switch_to(&superblock, overlay);
        return Ok(());
    }
}

fn registry_items(filesets: &[Mended]) -> Vec<Pair> {
    let records = || filesets.iter().map(|fileset| &fileset.record);
    let (heirs, mut items) = (heirs(records()), Vec::new());
    let mut add =
        |key: RegistryKey<'_>, value: &[u8]| items.push((key.encode().to_vec(), value.to_vec()));
    for record in records() {
        add(RegistryKey::Record(record.id), &record.encode());
        if !record.is_deleted() {
            add(RegistryKey::Name(&record.name), &record.id.0.to_le_bytes());
        } else if is_doomed(record, &heirs) {
            add(RegistryKey::Doomed(record.id), &[]);
        }
        if let Some(origin) = record.origin {
            add(RegistryKey::Heir(origin.id, record.id), &[]);
        }
    }
    items.sort_unstable();
    items
}
