// SPDX-License-Identifier: GPL-2.0

//! Sorting a file's dirty blocks into batches.
//!
//! A pass gathers blocks until it has a segment's worth for one head. A small file's tail is stored
//! inline, after the blocks before it. The blocks of a small fsync go out with the commit record.

use super::{Batch, Blocks, Request};
use crate::core::format::{Place, VnodeId, BLOCK_BYTES, INLINE_BLOCKS, INLINE_MAX, SEGMENT_BLOCKS};
use crate::core::space::Lifetime;
use crate::core::sys::Vec;
use crate::core::{OpenFileset, Result};

/// A piece with more blocks counts as a sequential write, and not as a scattered overwrite.
const SCATTERED_BLOCKS: u64 = 16;

/// The block of a file of this size that is best stored inline, if any: always the last.
pub fn inline_tail(file_size: u64) -> Option<u64> {
    let short = (1..=INLINE_MAX as u64).contains(&(file_size % BLOCK_BYTES));
    (short && file_size < INLINE_BLOCKS * BLOCK_BYTES).then_some(file_size / BLOCK_BYTES)
}

/// Blocks that are to be written, and the host that writes them.
pub trait Dirty: Blocks {
    /// The host completes each request before the next is planned, and tells its caller of every
    /// failure, also of a lack of memory.
    const IS_SYNCHRONOUS: bool;

    /// The size that the file has at least, once these blocks are in it.
    fn end_offset(&self) -> u64;
    /// The CRC-32C of one of the blocks.
    fn checksum(&self, index: usize) -> u32;
    /// Fills `target` from the start of the blocks, with zeros past the end of the file.
    fn copy_to(&self, target: &mut [u8]);
    /// The file's stored size and stored bytes, which a host may have at hand.
    fn stored(&self) -> Result<(u64, u64)>;
    /// Whether a failure reaches a writer who waits, and who still has the data.
    fn tells_writer(&self) -> bool;
    /// Ends the write of these blocks.
    fn end(self, outcome: Result<()>);

    /// Gives `batch` back if it may be placed now, and otherwise submits it later.
    fn admit(batch: Batch<Self>) -> Option<Batch<Self>>;
    /// Writes `pieces` to the blocks from `place` on, and then calls [`Request::complete`].
    fn submit(place: Place, pieces: Vec<Self>, request: Request<Self>);
    /// Submits `batch` after a pause, and not from the caller: placing can wait for other writes.
    fn retry(batch: Batch<Self>, pause_ms: u64);
}

/// One pass over a file.
pub struct Writer<D> {
    /// New data, what replaces young data, and all the data of a stream.
    short: Batch<D>,
    /// What replaces old data, and goes to another head.
    long: Batch<D>,
    /// The block after the last piece, and that piece's lifetime.
    last: Option<(u64, Lifetime)>,
    /// The file's stored size, fetched when the pass first needs it.
    stored_size: Option<u64>,
    /// The pass is for an fsync, and is still small enough to go out with the commit.
    may_carry: bool,
}

impl<D: Dirty> Writer<D> {
    /// Starts a pass over a file, maybe a `stream`. With `precedes_commit`, a commit follows it.
    pub fn new(stream: Option<VnodeId>, precedes_commit: bool) -> Self {
        let usual = stream.map_or(Lifetime::Short, Lifetime::Stream);
        let [short, long] = [usual, Lifetime::Long].map(Batch::new);
        let may_carry = precedes_commit && stream.is_none();
        Self { short, long, last: None, stored_size: None, may_carry }
    }

    /// Writes `blocks`, now or later. They come in the order of the file.
    pub fn write(&mut self, blocks: D) {
        let count = blocks.count();
        // A tail is followed by more only if the file grew during the pass.
        self.may_carry &= self.short.tail.is_none()
            && self.short.blocks + count <= OpenFileset::CARRY_MAX_BLOCKS as u64;
        let ends_inline = match ends_inline(&blocks) {
            Err(cause) if D::IS_SYNCHRONOUS => return blocks.end(Err(cause)),
            found => found.unwrap_or(false),
        };
        let batch = if self.may_carry || ends_inline || self.short.lifetime != Lifetime::Short {
            &mut self.short
        } else {
            self.batch_for(&blocks)
        };
        if batch.blocks >= SEGMENT_BLOCKS || batch.tail.is_some() {
            core::mem::replace(batch, Batch::new(batch.lifetime)).submit();
        }
        if ends_inline && count == 1 {
            batch.tail = Some(blocks);
        } else {
            let (whole, tail) = blocks.split(count - u64::from(ends_inline));
            batch.push(whole);
            batch.tail = tail;
        }
    }

    /// Starts all the writes that the pass has held back.
    pub fn finish(self) {
        self.long.submit();
        if self.may_carry {
            self.short.carry();
        } else {
            self.short.submit();
        }
    }

    /// Sorts a piece by how long it is likely to live. Only a scattered overwrite is worth a search:
    /// blocks that are written sequentially die together, whatever they replace.
    fn batch_for(&mut self, piece: &D) -> &mut Batch<D> {
        let range = piece.range();
        let stored_size = || piece.stored().map_or(0, |(size, _)| size);
        let lifetime = match self.last {
            Some((next, lifetime)) if next == range.start => lifetime,
            _ if piece.count() > SCATTERED_BLOCKS => Lifetime::Short,
            _ if range.start * BLOCK_BYTES >= *self.stored_size.get_or_insert_with(stored_size) => {
                Lifetime::Short
            }
            _ => piece.fileset().lifetime(piece.vnode(), range.start),
        };
        self.last = Some((range.end, lifetime));
        match lifetime {
            Lifetime::Long => &mut self.long,
            _ => &mut self.short,
        }
    }
}

/// Whether the last of `blocks` is to be stored inline.
fn ends_inline(blocks: &impl Dirty) -> Result<bool> {
    let Some(tail) = inline_tail(blocks.end_offset()) else { return Ok(false) };
    // Most small files are new, and need no search.
    let is_new = blocks.stored()?.1 < BLOCK_BYTES;
    Ok(is_new || !blocks.fileset().holds_whole_block(blocks.vnode(), tail)?)
}
