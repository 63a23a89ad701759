// SPDX-License-Identifier: GPL-2.0

//! Reading file data into the page cache, with each block verified before it is up to date.
//!
//! Blocks that lie together on the disk go out as one request, straight into their folios. The short
//! extents of one pass are sorted by place first, and those that lie near each other share a
//! request: an overwritten file is its old blocks, with holes, and the new ones, in order. A
//! failure, of a checksum or of the device, is narrowed down to the blocks that it concerns.

use super::neighbours::SMALL_FILE_BLOCKS;
use super::store::Store;
use super::{Sagafs, BLOCK};
use crate::core::format::{Place, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::core::sort::sort_by_key;
use crate::core::sys::{Fault, Vec};
use crate::core::{Mapping, Result, StoredBlocks};
use crate::linux::read::{Gap, ReadOps};
use crate::linux::transfer::{Completion, MAX_PIECES};
use core::ops::Range;

type UnreadBlocks = crate::linux::read::UnreadBlocks<Sagafs>;
type Piece = crate::linux::read::Piece<Sagafs>;

// Each piece has a block at least, so a segment always fits a transfer.
const _: () = assert!(SEGMENT_BLOCKS <= MAX_PIECES as u64);

/// An extent of this many blocks is worth a request of its own, at once.
const LONG_BLOCKS: u64 = 64;
/// Reading this many blocks in vain costs less than another request.
const GAP_BLOCKS_MAX: u8 = 8;
/// How many short extents are sorted at a time. Each keeps its segment from being reused.
const HELD_MAX: usize = 1024;

/// One read or readahead.
pub(crate) struct Reader {
    /// The block after the last that may come.
    end: u64,
    /// The end of the last hole that was met.
    hole_end: u64,
    gathering: Option<Request>,
    /// Short ones, which wait for their neighbours on the disk.
    held: Vec<Request>,
}

/// The extents of one transfer, each with the number of its pieces.
#[derive(Default)]
struct Merged(Vec<(Extent, usize)>);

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
        Reader { end, hole_end: 0, gathering: None, held: Vec::new() }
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
        self.end_request();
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

    fn end_request(&mut self) {
        let Some(mut request) = self.gathering.take() else { return };
        let Some(piece) = request.pieces.first() else { return };
        if piece.inode().size() <= SMALL_FILE_BLOCKS * BLOCK && !piece.is_direct() {
            let store = piece.inode().mount().store.clone();
            if request.copy_from_window(&store).is_some() {
                return request.pieces.into_iter().for_each(UnreadBlocks::accept);
            }
        }
        if request.next - request.extent.first >= LONG_BLOCKS || self.held.reserve(1).is_err() {
            return submit([request]);
        }
        // It has room.
        let _ = self.held.push(request);
        if self.held.len() == HELD_MAX {
            self.submit_held();
        }
    }

    fn submit_held(&mut self) {
        sort_by_key(&mut self.held, |request| request.places().start);
        submit(core::mem::take(&mut self.held));
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.end_request();
        self.submit_held();
    }
}

/// Starts the reads of `requests`, which are in the order of their places. Memory this small does
/// not run out, and a piece that is dropped fails.
fn submit(requests: impl IntoIterator<Item = Request>) {
    let mut requests = requests.into_iter().peekable();
    while let Some(first) = requests.peek() {
        let Some(piece) = first.pieces.first() else { return };
        let (store, start) = (piece.inode().mount().store.clone(), first.places().start);
        let (mut merged, mut pieces, mut end) = (Merged::default(), Vec::new(), start);
        // Blocks that lie in one segment lie on the device, and so do those between them.
        while let Some(next) = requests
            .peek()
            .filter(|it| it.places().start / SEGMENT_BLOCKS == start / SEGMENT_BLOCKS)
        {
            let gap = next.places().start.checked_sub(end).and_then(|gap| u8::try_from(gap).ok());
            let Some(gap @ ..=GAP_BLOCKS_MAX) = gap else { break };
            if pieces.reserve(next.pieces.len() + 1).and(merged.0.reserve(1)).is_err() {
                return;
            }
            if gap > 0 && Gap::new(gap).is_none_or(|gap| pieces.push(Piece::Gap(gap)).is_err()) {
                break;
            }
            let Some(next) = requests.next() else { break };
            end = next.places().end;
            let _ = merged.0.push((next.extent, next.pieces.len()));
            next.pieces.into_iter().for_each(|piece| _ = pieces.push(Piece::Wanted(piece)));
        }
        store.reads.submit(store.device(), Place(start), pieces, merged);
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
    fn places(&self) -> Range<u64> {
        let start = self.extent.stored.place().0;
        start..start.saturating_add(self.next - self.extent.first)
    }

    /// Fills and verifies all the pieces from what was read along with another small file.
    fn copy_from_window(&mut self, store: &Store) -> Option<()> {
        let places = self.places();
        let window = store.neighbours.window(store.aggregate(), &places, self.extent.first == 0)?;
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

impl Completion for Merged {
    type Piece = Piece;

    fn complete(self, pieces: Vec<Piece>, outcome: core::result::Result<(), Fault>) {
        let mut wanted = pieces
            .into_iter()
            .filter_map(|piece| match piece {
                Piece::Wanted(blocks) => Some(blocks),
                Piece::Gap(_) => None,
            })
            .peekable();
        // All the pieces belong to one read.
        let direct = wanted.peek().and_then(|piece| {
            piece.hold_open().map(|read| (read, piece.inode().mount().store.clone()))
        });
        for (extent, count) in self.0 {
            for mut piece in wanted.by_ref().take(count) {
                if outcome.is_ok() && extent.verify(&mut piece).is_ok() {
                    piece.accept();
                } else {
                    extent.salvage(piece);
                }
            }
        }
        // The end of a direct read locks the caller's pages, whose writeback may be waiting for the
        // segments of any read. So it must not hold up this queue.
        if let Some((read, store)) = direct {
            store.direct_ends.defer(move || drop(read));
        }
    }
}
