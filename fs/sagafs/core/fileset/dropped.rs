// SPDX-License-Identifier: GPL-2.0

//! Reading in steps what a fileset has dropped, or has for its own, from which a host works out
//! what deleting clones would free.

use super::Fileset;
use crate::core::format::{Dead, Extent, Generation, Item, Key, NodePointer, Role, BLOCK_BYTES};
use crate::core::space::Space;
use crate::core::sys::Vec;
use crate::core::tree::{dismantle, Node};
use crate::core::{Error, Result};

/// The most items that one step reads. The fileset's writers wait meanwhile.
const STEP_ITEMS: usize = 512;

/// Blocks that a fileset has let go of, or would.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dropped {
    /// The ancestors that were frozen in this generation or later have them.
    pub birth: u64,
    /// How many.
    pub blocks: u64,
    /// The first of them. It is 0, as are the two counts, unless they have other references.
    pub address: u64,
    /// How many references to each block this stands for.
    pub references: u64,
    /// How many references to each block the aggregate has.
    pub total: u64,
}

/// Which of a fileset's blocks to report.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum DroppedBy {
    /// Those on its dead list.
    Changes,
    /// Those that it would drop if it were emptied, and that its origin lacks. It must be read-only.
    Deletion,
}

/// Where reading goes on. The default is the start, and any values are harmless.
#[derive(Clone, Copy, Default)]
pub struct DroppedCursor {
    /// Where the step starts, in the dead list or the tree.
    pub key: Key,
    /// How many of the step's items were reported.
    pub items: u64,
    /// How many blocks of the next item were.
    pub blocks: u64,
}

impl Fileset {
    /// Up to `limit` more entries, and whether they are the last. Inline data has no entry, since it
    /// is part of the nodes.
    pub fn dropped(
        &self,
        space: &Space,
        which: DroppedBy,
        cursor: &mut DroppedCursor,
        limit: usize,
    ) -> Result<(Vec<Dropped>, bool)> {
        let mut next = cursor.key;
        let items = match which {
            DroppedBy::Changes => self.dead_items(space, &mut next)?,
            DroppedBy::Deletion => self.own_items(space, &mut next)?,
        };
        let mut found = Vec::<Dropped>::new();
        for dead in items.iter().skip(cursor.items as usize) {
            let length = match dead.address {
                Dead::UNWRITTEN => dead.bytes / BLOCK_BYTES,
                _ => dead.blocks,
            };
            while cursor.blocks < length {
                if found.len() >= limit {
                    // A dead list can gain items meanwhile, so it is resumed by key.
                    if which == DroppedBy::Changes {
                        cursor.key.set(&dead.key());
                        cursor.items = 0;
                    }
                    return Ok((found, false));
                }
                let part = part_of(space, dead, cursor.blocks, length - cursor.blocks)?;
                cursor.blocks += part.blocks;
                match found.last_mut() {
                    Some(last) if (last.birth, last.total, part.total) == (part.birth, 0, 0) => {
                        last.blocks = last.blocks.saturating_add(part.blocks)
                    }
                    _ => found.push(part)?,
                }
            }
            (cursor.items, cursor.blocks) = (cursor.items + 1, 0);
        }
        *cursor = DroppedCursor { key: next, items: 0, blocks: 0 };
        Ok((found, next.is_empty()))
    }

    /// Reads the dead list's nodes on the way to `key` from the device, and adds them to `blocks`.
    /// `limit` becomes the next leaf's key, or stays empty.
    pub fn verify_dead_list(
        &self,
        space: &Space,
        key: &[u8],
        limit: &mut Key,
        blocks: &mut u64,
    ) -> Result<()> {
        let before = *blocks;
        space.loading(|loader| {
            (*blocks, *limit) = (before, Key::new());
            let mut read = |pointer: &NodePointer| {
                loader.reread(pointer).map(|()| *blocks += u64::from(pointer.blocks))
            };
            self.state.read().dead.tree.inspect(loader, key, limit, &mut read, |_| Ok(())).map(drop)
        })
    }

    /// Some items of the dead list from `key` on, which becomes that of the next, or empty.
    fn dead_items(&self, space: &Space, key: &mut Key) -> Result<Vec<Dead>> {
        let (mut items, mut next) = (Vec::new(), None);
        space.loading(|loader| {
            items.clear();
            self.state.read().dead.scan(loader, key, &mut |dead| {
                next = (items.len() == STEP_ITEMS).then_some(dead);
                next.map_or_else(|| items.push(dead).map(|()| true), |_| Ok(false))
            })
        })?;
        key.set(&next.map(|dead| dead.key()).unwrap_or_default());
        Ok(items)
    }

    /// Likewise, what the reaper would free of the leaf at `key` and the nodes above it.
    #[inline(never)]
    fn own_items(&self, space: &Space, key: &mut Key) -> Result<Vec<Dead>> {
        let (role, root, floor) = self.with_record(|it| (it.role, it.root, it.floor()));
        let root = root.filter(|_| role != Role::ReadWrite);
        let step = dismantle(
            root.ok_or(Error::Invalid("the fileset has no frozen tree"))?,
            &space.blocking(),
            floor,
            key,
        )?;
        step.damage.map_or(Ok(()), Err)?;
        let mut items = Vec::new();
        for node in step.finished.iter() {
            let (birth, address, blocks) = (node.birth, node.address()?, node.blocks.into());
            items.push(Dead { birth, address, blocks, bytes: 0 })?;
        }
        if let Some(leaf) = &step.leaf {
            own_data(leaf, floor, &mut |dead| items.push(dead))?;
        }
        Ok(items)
    }
}

/// Visits the extents of a leaf that were born after `floor`.
pub fn own_data(
    leaf: &Node,
    floor: Generation,
    visit: &mut dyn FnMut(Dead) -> Result<()>,
) -> Result<()> {
    for index in 0..leaf.len() {
        let (_, Item::Data(last)) = Item::decode(leaf.key(index))? else { continue };
        let extent = Extent::decode(last, leaf.value(index))?;
        if extent.birth() > floor {
            visit(extent.to_dead())?;
        }
    }
    Ok(())
}

/// The start of the `blocks` that follow `offset` in an item, as far as their counts are alike.
fn part_of(space: &Space, dead: &Dead, offset: u64, blocks: u64) -> Result<Dropped> {
    let sole = Dropped { birth: dead.birth.0, blocks, ..Dropped::default() };
    let references = dead.references();
    // Nodes and unwritten space are never reflinked.
    if references == 0 {
        return Ok(sole);
    }
    let address = dead.address.plus(offset);
    Ok(match space.loading(|loader| loader.references(address, blocks))? {
        (total, blocks) if total <= references => Dropped { blocks, ..sole },
        (total, blocks) => Dropped { blocks, address: address.0, references, total, ..sole },
    })
}
