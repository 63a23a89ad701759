// SPDX-License-Identifier: GPL-2.0

//! Reading file data, with each block verified before its read ends.
//!
//! Blocks that lie together on the disk go out as one request, straight into their memory. The short
//! extents of one pass are sorted by place first, and those that lie near each other share a
//! request: an overwritten file is its old blocks, with holes, and the new ones, in order. A
//! failure, of a checksum or of the device, is narrowed down to the blocks that it concerns.

use super::Blocks;
use crate::core::format::{Place, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::core::sys::{sort_by_key, Vec};
use crate::core::{Error, Mapping, Result, StoredBlocks};
use core::ops::Range;

/// An extent of this many blocks is worth a request of its own, at once.
const LONG_BLOCKS: u64 = 64;
/// Reading this many unwanted blocks costs less than another request.
const GAP_BLOCKS_MAX: u8 = 8;
/// How many short extents are sorted at a time. Each keeps its segment from being reused.
const HELD_MAX: usize = 1024;

/// Blocks that wait for their contents, and the host that reads them.
pub trait Unread: Blocks {
    /// Room for blocks that nobody looks at.
    type Gap;

    /// The contents, which are arbitrary until they are filled.
    fn bytes(&mut self) -> &mut [u8];
    /// Ends the read of these blocks.
    fn end(self, outcome: Result<()>);
    /// Reads these blocks from `place` on, synchronously.
    fn read_now(&mut self, place: Place) -> Result<()>;
    /// Room for a gap, if the memory is at hand.
    fn gap(blocks: u8) -> Option<Self::Gap>;
    /// Fills `pieces`, at most a segment's worth, from `place` on, and then calls [`Merged::complete`].
    fn submit(place: Place, pieces: Vec<Piece<Self>>, merged: Merged);

    /// Fills `pieces` with what the host has read from `places` already, if it has.
    fn fill_from_memory(_pieces: &mut [Self], _places: Range<u64>) -> Option<()> {
        None
    }
}

/// A part of one request.
pub enum Piece<U: Unread> {
    /// Blocks of the file.
    Wanted(U),
    /// Blocks that are read only since they lie between those that are wanted.
    Gap(U::Gap),
}

/// One read or readahead. Dropping it starts the requests that it has held back.
pub struct Reader<U: Unread> {
    /// The block after the last that may come.
    end: u64,
    /// The end of the last hole that was met.
    hole_end: u64,
    gathering: Option<Request<U>>,
    /// Requests for short extents, which wait for their neighbours on the disk.
    held: Vec<Request<U>>,
}

/// The extents of one request, each with the number of its pieces.
#[derive(Default)]
pub struct Merged(Vec<(Extent, usize)>);

/// Pieces that follow each other from the start of an extent.
struct Request<U> {
    extent: Extent,
    pieces: Vec<U>,
    /// The block that could be added next, and the one at which the request is full.
    next: u64,
    end: u64,
}

/// Where the blocks from `first` on are stored. Holding it keeps their segment from being reused.
struct Extent {
    first: u64,
    stored: StoredBlocks,
}

impl<U: Unread> Reader<U> {
    /// Starts a read whose blocks will come in order, all of them before the block `end`.
    pub fn new(end: u64) -> Self {
        Self { end, hole_end: 0, gathering: None, held: Vec::new() }
    }

    /// Fills `blocks`, now or later.
    pub fn read(&mut self, blocks: U) {
        let mut rest = Some(blocks);
        while let Some(blocks) = rest {
            rest = self.read_start(blocks);
        }
    }

    /// Fills or queues the first of `blocks`, and returns the rest.
    fn read_start(&mut self, blocks: U) -> Option<U> {
        let first = blocks.range().start;
        if first < self.hole_end {
            return fill(blocks.split(self.hole_end - first), &[]);
        }
        if let Some(request) = &mut self.gathering {
            if request.next == first && first < request.end {
                return request.add(blocks);
            }
        }
        self.end_request();
        let wanted = self.end.saturating_sub(first).clamp(1, SEGMENT_BLOCKS);
        match blocks.fileset().map(blocks.vnode(), first, wanted) {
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
            // The next block may be under another node.
            Err(cause) => {
                let (failed, rest) = blocks.split(1);
                failed.end(Err(cause));
                rest
            }
        }
    }

    fn end_request(&mut self) {
        let Some(mut request) = self.gathering.take().filter(|it| !it.pieces.is_empty()) else {
            return;
        };
        let (places, extent) = (request.places(), &request.extent);
        if U::fill_from_memory(&mut request.pieces, places).is_some()
            && request.pieces.iter_mut().all(|piece| extent.verify(piece).is_ok())
        {
            return request.pieces.into_iter().for_each(|piece| piece.end(Ok(())));
        }
        if request.next - request.extent.first >= LONG_BLOCKS || self.held.reserve(1).is_err() {
            return submit([request]);
        }
        // `held` has the capacity, so this cannot fail.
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

impl<U: Unread> Drop for Reader<U> {
    fn drop(&mut self) {
        self.end_request();
        self.submit_held();
    }
}

/// Starts the reads of `requests`, which are in the order of their places. Without memory, pieces
/// are dropped, and so fail.
fn submit<U: Unread>(requests: impl IntoIterator<Item = Request<U>>) {
    let mut requests = requests.into_iter().peekable();
    while let Some(first) = requests.peek() {
        let start = first.places().start;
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
            if gap > 0 && U::gap(gap).is_none_or(|gap| pieces.push(Piece::Gap(gap)).is_err()) {
                break;
            }
            let Some(next) = requests.next() else { break };
            end = next.places().end;
            let _ = merged.0.push((next.extent, next.pieces.len()));
            next.pieces.into_iter().for_each(|piece| _ = pieces.push(Piece::Wanted(piece)));
        }
        U::submit(Place(start), pieces, merged);
    }
}

/// Gives the first part `bytes` and then zeros, and returns the second.
fn fill<U: Unread>((mut piece, rest): (U, Option<U>), bytes: &[u8]) -> Option<U> {
    if let Some((start, tail)) = piece.bytes().split_at_mut_checked(bytes.len()) {
        start.copy_from_slice(bytes);
        tail.fill(0);
        piece.end(Ok(()));
    }
    rest
}

impl<U: Unread> Request<U> {
    fn places(&self) -> Range<u64> {
        let start = self.extent.stored.place().0;
        start..start.saturating_add(self.next - self.extent.first)
    }

    /// Takes as much of `blocks` as the extent holds, and returns the rest.
    fn add(&mut self, blocks: U) -> Option<U> {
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
    fn verify(&self, piece: &mut impl Unread) -> Result<()> {
        let index = (piece.range().start - self.first) as usize;
        let mut blocks = piece.bytes().chunks_exact_mut(BLOCK_SIZE).zip(index..);
        blocks.try_for_each(|(block, index)| self.stored.verify(index, block))
    }

    /// Reads the blocks of a piece again one by one, so that only the bad ones fail.
    fn salvage<U: Unread>(&self, piece: U) {
        let mut rest = Some(piece);
        while let Some(piece) = rest {
            let mut block;
            (block, rest) = piece.split(1);
            let number = block.range().start;
            let place = Place(self.stored.place().0.saturating_add(number - self.first));
            let outcome = block.read_now(place).and_then(|()| self.verify(&mut block));
            if let Some(cause) = outcome.err().filter(|&cause| cause != Error::NoMemory) {
                block.fileset().report_damage(block.vnode(), number, cause);
            }
            block.end(outcome);
        }
    }
}

impl Merged {
    /// Verifies and ends the pieces of a request, which the device has or has not read.
    pub fn complete<U: Unread>(self, pieces: Vec<Piece<U>>, is_read: bool) {
        let mut wanted = pieces.into_iter().filter_map(|piece| match piece {
            Piece::Wanted(blocks) => Some(blocks),
            Piece::Gap(_) => None,
        });
        for (extent, count) in self.0 {
            for mut piece in wanted.by_ref().take(count) {
                if is_read && extent.verify(&mut piece).is_ok() {
                    piece.end(Ok(()));
                } else {
                    extent.salvage(piece);
                }
            }
        }
    }
}
