// SPDX-License-Identifier: GPL-2.0

//! What a write to some blocks of a file would replace, or their removal would free.

use super::View;
use crate::core::format::{Content, Generation, VnodeId, BLOCK_BYTES, INLINE_BLOCKS};
use crate::core::space::Loader;
use crate::core::Result;
use core::ops::Range;

/// What a file has at a block, and who else holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occupant {
    /// Nothing, or inline data that the write may turn into a whole block.
    Hole,
    /// A block that nothing else holds.
    Own,
    /// Preallocated space that nothing else holds.
    OwnUnwritten,
    /// A block that is younger than the newest clone, and that has other references.
    Reflinked,
    /// A block, or preallocated space, that a clone has too.
    Cloned,
    /// The file's inline end, which the write does not make longer.
    OwnTail,
    /// The same, and a clone has it too.
    ClonedTail,
}

impl View<'_> {
    /// What occupies the first of `blocks`, and how many of them are alike. What was born up to
    /// `floor` is a clone's too. `end` is the offset at which the write ends.
    pub fn occupant(
        &self,
        space: &Loader<'_>,
        floor: Generation,
        vnode: VnodeId,
        blocks: Range<u64>,
        end: u64,
    ) -> Result<(Occupant, u64)> {
        let status = self.status(vnode)?;
        let stored_end = blocks.end.min(status.extents_end());
        let piece_from = |first: u64| {
            let hole = (Occupant::Hole, blocks.end);
            if first >= stored_end {
                return Ok(hole);
            }
            let piece = self.extent_from(vnode, first, |extent| {
                let Some(part) = extent.within(first..stored_end) else { return Ok(hole) };
                let is_own = part.birth() > floor;
                let occupant = match part.content {
                    _ if part.first > first => return Ok((Occupant::Hole, part.first)),
                    Content::Inline { bytes, .. } => {
                        let is_tail = first * BLOCK_BYTES + bytes.len() as u64 == status.size;
                        // Format 1 had later inline blocks too, which a write makes whole.
                        match is_tail && end <= status.size && first < INLINE_BLOCKS {
                            true if is_own => Occupant::OwnTail,
                            true => Occupant::ClonedTail,
                            false => Occupant::Hole,
                        }
                    }
                    _ if !is_own => Occupant::Cloned,
                    Content::Unwritten { .. } => Occupant::OwnUnwritten,
                    Content::Blocks { address, .. } => {
                        let (is_shared, count) = space.is_shared(address, part.blocks())?;
                        let occupant = if is_shared { Occupant::Reflinked } else { Occupant::Own };
                        return Ok((occupant, first + count));
                    }
                };
                Ok((occupant, part.end()))
            });
            piece.map(|piece| piece.unwrap_or(hole))
        };
        let (occupant, mut next) = piece_from(blocks.start)?;
        while next < blocks.end {
            match piece_from(next)? {
                (same, end) if same == occupant => next = end,
                _ => break,
            }
        }
        Ok((occupant, next - blocks.start))
    }

    /// How many blocks it would free to make `blocks` a hole. It stops counting at `enough`.
    pub fn freed_by_removing(
        &self,
        space: &Loader<'_>,
        floor: Generation,
        vnode: VnodeId,
        mut blocks: Range<u64>,
        enough: u64,
    ) -> Result<u64> {
        let mut freed = 0;
        while !blocks.is_empty() && freed < enough {
            let (occupant, count) = self.occupant(space, floor, vnode, blocks.clone(), u64::MAX)?;
            if matches!(occupant, Occupant::Own | Occupant::OwnUnwritten) {
                freed += count;
            }
            blocks.start += count;
        }
        Ok(freed)
    }
}
