// SPDX-License-Identifier: GPL-2.0

//! Reading a dead list in steps, from which a host works out what deleting clones would free.

use super::Fileset;
use crate::core::format::{Address, Dead, Generation, BLOCK_BYTES};
use crate::core::log::Log;
use crate::core::sys::Vec;
use crate::core::Result;

/// The most items that one step reads. The fileset's writers wait meanwhile.
const STEP_ITEMS: usize = 512;

/// Blocks that a fileset's origin has and the fileset has not.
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

/// Where reading goes on: the birth, address and length of an item, and how many of its blocks were
/// reported. Zeros are the start, and any numbers are harmless.
#[derive(Clone, Copy, Default)]
pub struct DroppedCursor(pub [u64; 4]);

impl Fileset {
    /// Up to `limit` more entries for what the fileset has dropped, and whether they are the last.
    /// Inline data has no entry, since it is part of the nodes.
    pub fn dropped(
        &self,
        log: &Log,
        cursor: &mut DroppedCursor,
        limit: usize,
    ) -> Result<(Vec<Dropped>, bool)> {
        let [birth, address, blocks, mut done] = cursor.0;
        let from = Dead { birth: Generation(birth), address: Address(address), blocks, bytes: 0 };
        let mut items = Vec::new();
        self.state.read().dead.scan(log, &from.key(), &mut |dead| {
            items.push(dead).map(|()| items.len() <= STEP_ITEMS)
        })?;
        let mut found = Vec::<Dropped>::new();
        for (index, dead) in items.iter().enumerate() {
            if dead.key() != from.key() {
                done = 0;
            }
            let length = match dead.address {
                Dead::UNWRITTEN => dead.bytes / BLOCK_BYTES,
                _ => dead.blocks,
            };
            loop {
                cursor.0 = [dead.birth.0, dead.address.0, dead.blocks, done];
                if index == STEP_ITEMS || found.len() >= limit {
                    return Ok((found, false));
                }
                if done >= length {
                    break;
                }
                let part = part_of(log, dead, done, length - done)?;
                done += part.blocks;
                match found.last_mut() {
                    Some(last) if (last.birth, last.total, part.total) == (part.birth, 0, 0) => {
                        last.blocks = last.blocks.saturating_add(part.blocks)
                    }
                    _ => found.push(part)?,
                }
            }
        }
        Ok((found, true))
    }
}

/// The start of the `blocks` that follow `offset` in an item, as far as their counts are alike.
fn part_of(log: &Log, dead: &Dead, offset: u64, blocks: u64) -> Result<Dropped> {
    let sole = Dropped { birth: dead.birth.0, blocks, ..Dropped::default() };
    let references = dead.references();
    // Nodes and unwritten space are never reflinked.
    if references == 0 {
        return Ok(sole);
    }
    let address = dead.address.plus(offset);
    Ok(match log.references(address, blocks)? {
        (total, blocks) if total <= references => Dropped { blocks, ..sole },
        (total, blocks) => Dropped { blocks, address: address.0, references, total, ..sole },
    })
}
