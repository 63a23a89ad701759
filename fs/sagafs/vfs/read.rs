// SPDX-License-Identifier: GPL-2.0

//! Reading file data into the page cache, with each block verified before it is up to date.
//!
//! Blocks that lie together on the disk go out as one request, straight into their folios. A
//! failure, of a checksum or of the device, is narrowed down to the blocks that it concerns.

use super::neighbours::SMALL_FILE_BLOCKS;
use super::store::Store;
use super::{Sagafs, BLOCK};
use crate::core::format::{Place, BLOCK_SIZE};
use crate::core::sys::Vec;
use crate::core::{Mapping, Result, StoredBlocks};
use crate::linux::read::ReadOps;
use crate::linux::transfer::{Completion, MAX_PIECES};

type UnreadBlocks = crate::linux::read::UnreadBlocks<Sagafs>;

/// One read or readahead.
pub(crate) struct Reader {
    /// The block after the last that may come.
    end: u64,
    /// The end of the last hole that was met.
    hole_end: u64,
    gathering: Option<Request>,
}

/// Pieces that follow each other from the start of an extent.
struct Request {
    extent: Extent,
    pieces: Vec<UnreadBlocks>,
    /// The block that could be added next, and the one at which the request is full.
    next: u64,
    end: u64,
}

/// Where the blocks from `first` on are stored. Holding it keeps their segment from being reused.
struct Extent {
    first: u64,
    stored: StoredBlocks,
}

impl ReadOps for Sagafs {
    type Reader = Reader;

    fn reader(end: u64) -> Reader {
        Reader { end, hole_end: 0, gathering: None }
    }

    fn read(reader: &mut Reader, blocks: UnreadBlocks) {
        let mut rest = Some(blocks);
        while let Some(blocks) = rest {
            rest = reader.read_start(blocks);
        }
    }
}

impl Reader {
    /// Deals with a start of `blocks`, and returns the rest.
    fn read_start(&mut self, blocks: UnreadBlocks) -> Option<UnreadBlocks> {
        let first = blocks.first();
        if first < self.hole_end {
            return fill(blocks.split(self.hole_end - first), &[]);
        }
        if let Some(request) = &mut self.gathering {
            if request.next == first && first < request.end {
                return request.add(blocks);
            }
        }
        self.submit();
        let wanted = self.end.saturating_sub(first).clamp(1, MAX_PIECES as u64);
        let inode = blocks.inode();
        match inode.fileset().map(inode.id(), first, wanted) {
            Ok(Mapping::Hole { blocks: count }) => {
                self.hole_end = first + count.min(wanted);
                fill(blocks.split(count), &[])
            }
            Ok(Mapping::Bytes(bytes)) => fill(blocks.split(1), &bytes),
            Ok(Mapping::Stored(stored)) => {
                let end = first + stored.blocks().min(wanted);
                let request = Request {
                    extent: Extent { first, stored },
                    pieces: Vec::new(),
                    next: first,
                    end,
                };
                self.gathering.insert(request).add(blocks)
            }
            // The core has logged why. The next block may be under another node.
            Err(_) => blocks.split(1).1,
        }
    }

    fn submit(&mut self) {
        let Some(mut request) = self.gathering.take() else { return };
        let Some(piece) = request.pieces.first() else { return };
        let store = piece.inode().mount().store.clone();
        let is_small = piece.inode().size() <= SMALL_FILE_BLOCKS * BLOCK && !piece.is_direct();
        if is_small && request.copy_from_window(&store).is_some() {
            return request.pieces.into_iter().for_each(UnreadBlocks::accept);
        }
        let Request { extent, pieces, .. } = request;
        store.reads.submit(store.device(), extent.stored.place(), pieces, extent);
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.submit();
    }
}

/// Gives the first part `bytes` and then zeros, and returns the second.
fn fill(
    (mut piece, rest): (UnreadBlocks, Option<UnreadBlocks>),
    bytes: &[u8],
) -> Option<UnreadBlocks> {
    if let Some((start, tail)) = piece.bytes().split_at_mut_checked(bytes.len()) {
        start.copy_from_slice(bytes);
        tail.fill(0);
        piece.accept();
    }
    rest
}

impl Request {
    /// Fills and verifies all the pieces from what was read along with another small file.
    fn copy_from_window(&mut self, store: &Store) -> Option<()> {
        let start = self.extent.stored.place().0;
        let places = start..start.checked_add(self.next - self.extent.first)?;
        let window = store.neighbours.window(store.aggregate(), &places)?;
        let mut rest = window.bytes(&places)?;
        for piece in self.pieces.iter_mut() {
            let own;
            (own, rest) = rest.split_at_checked(piece.bytes().len())?;
            piece.bytes().copy_from_slice(own);
            self.extent.verify(piece).ok()?;
        }
        Some(())
    }

    /// Takes as much of `blocks` as the extent holds, and returns the rest.
    fn add(&mut self, blocks: UnreadBlocks) -> Option<UnreadBlocks> {
        let (piece, rest) = blocks.split(self.end - self.next);
        let next = self.next + piece.count();
        // A piece that could not be kept has failed, and leaves a gap that ends the request.
        if self.pieces.push(piece).is_ok() {
            self.next = next;
        }
        rest
    }
}

impl Extent {
    fn verify(&self, piece: &mut UnreadBlocks) -> Result<()> {
        let index = (piece.first() - self.first) as usize;
        let mut blocks = piece.bytes().chunks_exact_mut(BLOCK_SIZE).zip(index..);
        blocks.try_for_each(|(block, index)| self.stored.verify(index, block))
    }

    /// Reads the blocks of a piece again one by one, so that only the bad ones fail.
    fn salvage(&self, piece: UnreadBlocks) {
        let mut rest = Some(piece);
        while let Some(piece) = rest {
            let mut block;
            (block, rest) = piece.split(1);
            let store = block.inode().mount().store.clone();
            let place = Place(self.stored.place().0.saturating_add(block.first() - self.first));
            match block.fill(store.device(), place).and_then(|()| self.verify(&mut block)) {
                Ok(()) => block.accept(),
                Err(cause) => {
                    block.inode().fileset().report_damage(block.inode().id(), block.first(), cause)
                }
            }
        }
    }
}

impl Completion for Extent {
    type Piece = UnreadBlocks;

    fn complete(self, pieces: Vec<UnreadBlocks>, succeeded: bool) {
        for mut piece in pieces {
            if succeeded && self.verify(&mut piece).is_ok() {
                piece.accept();
            } else {
                self.salvage(piece);
            }
        }
    }
}
