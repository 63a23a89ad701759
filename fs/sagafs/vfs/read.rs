// SPDX-License-Identifier: GPL-2.0

//! Carrying out the core's plans for reads, with folios and bios.

use super::neighbours::SMALL_FILE_BLOCKS;
use super::{Sagafs, BLOCK};
use crate::core::format::{Place, VnodeId, SEGMENT_BLOCKS};
use crate::core::io::read::{Merged, Piece, Reader, Unread};
use crate::core::io::Blocks;
use crate::core::sys::{Fault, Vec};
use crate::core::{OpenFileset, Result};
use crate::linux::read::{Gap, ReadOps};
use crate::linux::transfer::{Completion, MAX_PIECES};
use core::ops::Range;

type UnreadBlocks = crate::linux::read::UnreadBlocks<Sagafs>;

// Each piece has a block at least, so a segment always fits a transfer.
const _: () = assert!(SEGMENT_BLOCKS <= MAX_PIECES as u64);

impl ReadOps for Sagafs {
    type Reader = Reader<UnreadBlocks>;

    fn reader(end: u64) -> Self::Reader {
        Reader::new(end)
    }

    fn read(reader: &mut Self::Reader, blocks: UnreadBlocks) {
        reader.read(blocks);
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
        self.first()..self.first() + self.count()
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

    fn end(self, outcome: Result<()>) {
        if outcome.is_ok() {
            self.accept();
        }
    }

    fn read_now(&mut self, place: Place) -> Result<()> {
        let store = self.inode().mount().store.clone();
        self.fill(store.device(), place)
    }

    fn gap(blocks: u8) -> Option<Gap> {
        Gap::new(blocks)
    }

    fn submit(place: Place, pieces: Vec<Piece<Self>>, merged: Merged) {
        let Some(Piece::Wanted(first)) = pieces.first() else { return };
        let store = first.inode().mount().store.clone();
        store.reads.submit(store.device(), place, pieces, merged);
    }

    /// Copies from what was read along with another small file.
    fn fill_from_memory(pieces: &mut [Self], places: Range<u64>) -> Option<()> {
        let is_small =
            |it: &&Self| it.inode().size() <= SMALL_FILE_BLOCKS * BLOCK && !it.is_direct();
        let first = pieces.first().filter(is_small)?;
        let store = &first.inode().mount().store;
        let window = store.neighbours.window(store.aggregate(), &places, first.first() == 0)?;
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
                first.hold_open().map(|read| (read, first.inode().mount().store.clone()))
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
