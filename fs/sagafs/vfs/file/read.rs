// SPDX-License-Identifier: GPL-2.0

//! Carrying out the core's plans for reads, with folios and bios.

use super::neighbours::SMALL_FILE_BLOCKS;
use crate::core::format::{FileFlags, Place, VnodeId, SEGMENT_BLOCKS};
use crate::core::io::read::{Merged, Piece, Reader, Unread};
use crate::core::io::Blocks;
use crate::core::sys::{Fault, Vec};
use crate::core::{OpenFileset, Result};
use crate::linux::block::{Completion, MAX_PIECES};
use crate::linux::fs::File;
use crate::linux::mm::{Gap, UnreadBlocks};
use crate::vfs::mount::counters::Tally;
use crate::vfs::BLOCK;
use core::ops::Range;
use kernel::error;

// Each piece has a block at least, so a segment always fits a bio.
const _: () = assert!(SEGMENT_BLOCKS <= MAX_PIECES as u64);

/// Enough segments that a disk stays busy while the reader is not.
const STREAM_READAHEAD_BYTES: u32 = 16 << 20;

/// Runs `read`, which asks for `wanted` bytes.
///
/// The VFS sets a file's readahead after it has been opened, so each read raises a stream's.
pub(crate) fn reading(
    file: &File,
    wanted: usize,
    read: impl FnOnce() -> error::Result<usize>,
) -> error::Result<usize> {
    if file.inode().flags().has(FileFlags::STREAM) {
        file.raise_readahead(STREAM_READAHEAD_BYTES);
    }
    file.inode().mount().store.check_running()?;
    let outcome = read();
    counted(&file.inode().mount().io_counts.local().reads, wanted, outcome)
}

/// Adds a read or a write to `tally`. One that ends after its call counts for all that it `wanted`.
pub(super) fn counted(
    tally: &Tally,
    wanted: usize,
    outcome: error::Result<usize>,
) -> error::Result<usize> {
    if let Ok(_) | Err(error::code::EIOCBQUEUED) = outcome {
        tally.calls.add(1);
        tally.bytes.add(outcome.unwrap_or(wanted) as u64);
    }
    outcome
}

/// Starts a direct read. Unless `may_wait`, this waits neither for the disk nor for a lock.
pub(crate) fn read_direct(blocks: UnreadBlocks, may_wait: bool) {
    let store = (!may_wait).then(|| blocks.inode().mount().store.clone());
    let read = move || Reader::new(blocks.range().end).read(blocks);
    match store {
        // Finding the blocks can take a read of the tree.
        Some(store) => store.reads.defer(read),
        None => read(),
    }
}

impl Blocks for UnreadBlocks {
    fn fileset(&self) -> &OpenFileset {
        self.inode().fileset()
    }

    fn vnode(&self) -> VnodeId {
        self.inode().id()
    }

    fn range(&self) -> Range<u64> {
        self.numbers()
    }

    fn split(self, count: u64) -> (Self, Option<Self>) {
        self.split(count)
    }
}

impl Unread for UnreadBlocks {
    type Gap = Gap;

    fn bytes(&mut self) -> &mut [u8] {
        self.bytes()
    }

    fn end(mut self, outcome: Result<()>) {
        self.outcome = outcome.map_err(|_| error::code::EIO);
    }

    fn read_now(&mut self, place: Place) -> Result<()> {
        let store = self.inode().mount().store.clone();
        store.device().read_blocks(place, self)
    }

    fn gap(blocks: u8) -> Option<Gap> {
        Gap::new(blocks)
    }

    fn submit(place: Place, pieces: Vec<Piece<Self>>, merged: Merged) {
        let Some(Piece::Wanted(first)) = pieces.first() else { return };
        let store = first.inode().mount().store.clone();
        store.reads.submit(store.device(), place.0, pieces, merged);
    }

    /// Copies from what was read along with another small file.
    fn fill_from_memory(pieces: &mut [Self], places: Range<u64>) -> Option<()> {
        let is_small =
            |it: &&Self| it.inode().size() <= SMALL_FILE_BLOCKS * BLOCK && !it.is_direct();
        let first = pieces.first().filter(is_small)?;
        let store = &first.inode().mount().store;
        let window =
            store.neighbours.window(store.aggregate(), &places, first.range().start == 0)?;
        let mut rest = window.bytes(&places)?;
        for piece in pieces {
            let own;
            (own, rest) = rest.split_at_checked(piece.bytes().len())?;
            piece.bytes().copy_from_slice(own);
        }
        Some(())
    }
}

impl Completion for Merged {
    type Piece = Piece<UnreadBlocks>;

    fn complete(self, pieces: Vec<Self::Piece>, outcome: core::result::Result<(), Fault>) {
        // All the pieces belong to one read.
        let direct = match pieces.first() {
            Some(Piece::Wanted(first)) => {
                first.direct_read_ref().map(|read| (read, first.inode().mount().store.clone()))
            }
            _ => None,
        };
        Merged::complete(self, pieces, outcome.is_ok());
        // The end of a direct read locks the caller's pages, whose writeback may be waiting for the
        // segments of any read. So it must not hold up this queue.
        if let Some((read, store)) = direct {
            store.direct_ends.defer(move || drop(read));
        }
    }
}
