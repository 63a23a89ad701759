// SPDX-License-Identifier: GPL-2.0

//! Reserving a block of space for each dirty block, so that ENOSPC reaches the writer.
//!
//! Reserving can wait for the cleaner, so it is done before any folio is locked, as a credit.
//! Under the folio's lock, each block that becomes dirty and has no reservation takes one from the
//! credit; the rest goes back. A reservation is released when its block has been written, or is
//! truncated or evicted.

use super::block_set::BlockSet;
use super::{Inode, Sagafs, BLOCK};
use crate::core::{self as saga, Error::Congested, Error::NoSpace, Error::OverQuota};
use crate::linux::check_alive;
use crate::linux::write::WriteOps;
use core::ops::Range;
use kernel::prelude::*;

/// The most that one credit covers. It is a multiple of the largest folio, and small enough that
/// a huge write() does not claim space that others could use long before it needs it.
const CREDIT_BLOCKS: u64 = 1024;
/// Other writers can take the room that a writeback has made, but not for ever.
const CONGESTED_TRIES_MAX: u64 = 32;
/// Each try waits this much longer than the last, which comes to five seconds in all.
const CONGESTED_WAIT_MS: u64 = 10;

/// The reservations of one file.
#[derive(Default)]
pub(super) struct Delayed {
    /// The dirty blocks that have one.
    reserved: BlockSet,
    /// Those, and the ones under writeback.
    blocks: u64,
    /// What the write() in progress has not used yet.
    credit: u64,
    /// When the first of the dirty blocks became so.
    since_ms: u64,
}

impl Delayed {
    /// How many blocks have space but no place yet.
    pub(super) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The first dirty blocks from `block` on.
    pub(super) fn reserved_from(&mut self, block: u64) -> Option<Range<u64>> {
        self.reserved.run_from(block)
    }

    /// For how long the file has had dirty blocks.
    pub(super) fn age_ms(&self) -> u64 {
        saga::sys::monotonic_ms().saturating_sub(self.since_ms)
    }

    fn add(&mut self, blocks: Range<u64>) -> u64 {
        if self.reserved.is_empty() {
            self.since_ms = saga::sys::monotonic_ms();
        }
        let added = self.reserved.insert(blocks);
        self.blocks += added;
        added
    }
}

/// The space that one fault has not used yet.
pub(crate) struct Credit<'a> {
    inode: &'a Inode,
    blocks: u64,
}

impl Drop for Credit<'_> {
    fn drop(&mut self) {
        self.inode.release(self.blocks);
    }
}

impl Inode {
    /// Tries `change`, and if space or quota is short, once more after writeback: an overwrite then
    /// frees its old block, and a small file takes less than it reserved. Space is held up by the
    /// dirty data of every fileset, and quota by this one's. While only that data is in the way of
    /// an overwrite, it goes on trying.
    pub(super) fn with_space<R>(&self, change: impl Fn() -> saga::Result<R>) -> Result<R> {
        let filesets = match change() {
            Err(NoSpace | Congested) => 0..=u64::MAX,
            Err(OverQuota) => self.fileset().id().0..=self.fileset().id().0,
            result => return Ok(result?),
        };
        self.mount().store.mounts.try_write_back(filesets);
        for tries in 1..CONGESTED_TRIES_MAX {
            match change() {
                Err(Congested) => check_alive()?,
                result => return Ok(result?),
            }
            // Direct writes in flight may hold the room, and writeback does not wait for them.
            saga::sys::sleep_ms((tries - 1) * CONGESTED_WAIT_MS);
            self.mount().store.mounts.try_write_back(0..=u64::MAX);
        }
        Ok(change()?)
    }

    /// Reserves a start of `blocks`, and counts it.
    fn reserve_start(&self, blocks: Range<u64>) -> Result<u64> {
        self.with_space(|| {
            let mut count = blocks.end - blocks.start;
            loop {
                match self.fileset().reserve_at(self.id(), blocks.start, count) {
                    Err(NoSpace | Congested | OverQuota) if count > 1 => count /= 2,
                    result => return result.map(|()| count),
                }
            }
        })
    }

    /// Likewise, for blocks that are written at once. [`Self::return_reservations`] undoes it.
    pub(super) fn reserve_in_flight(&self, blocks: Range<u64>) -> Result<u64> {
        self.reserve_start(blocks).inspect(|count| self.state().delayed.blocks += count)
    }

    fn release(&self, blocks: u64) {
        if blocks > 0 {
            self.fileset().release(blocks);
        }
    }

    /// Releases the reservations past a new end of the file. Writers and faults are locked out.
    pub(super) fn release_cut_off(&self, size: u64) {
        let first = size.div_ceil(BLOCK);
        let next = self.state().delayed.reserved_from(first);
        if next.is_some_and(|run| run.start < first.next_multiple_of(CREDIT_BLOCKS)) {
            // A large folio that holds the end may stay whole, with dirty blocks past the end, which
            // would be written without space if the file grew. An error is left for fsync to report.
            let _ = self.write_back(size - 1..size);
        }
        self.release_from(first);
    }

    /// Releases the reservations of `blocks`, which were written back and have left the cache. A
    /// folio that was pinned for DMA has kept its own.
    pub(super) fn release_dropped(&self, blocks: Range<u64>) {
        self.return_reservations(self.take_reservations(blocks));
    }

    /// Releases the reservations from the block `first` on, whose data is gone.
    pub(super) fn release_from(&self, first: u64) {
        let mut state = self.state();
        let removed = state.delayed.reserved.remove(first..u64::MAX);
        state.delayed.blocks -= removed;
        drop(state);
        self.release(removed);
    }

    /// Hands the reservations of `blocks` to writeback, and counts them.
    pub(super) fn take_reservations(&self, blocks: Range<u64>) -> u64 {
        self.state().delayed.reserved.remove(blocks)
    }

    /// Releases reservations that writeback has finished with.
    pub(super) fn return_reservations(&self, count: u64) {
        let mut state = self.state();
        state.delayed.blocks -= count;
        state.summary = None;
        drop(state);
        self.release(count);
    }
}

impl WriteOps for Sagafs {
    type Credit<'a> = Credit<'a>;

    fn begin_write(inode: &Inode, blocks: Range<u64>) -> Result<u64> {
        let end = blocks.end.min((blocks.start + 1).next_multiple_of(CREDIT_BLOCKS));
        let granted = inode.reserve_start(blocks.start..end)?;
        inode.state().delayed.credit = granted;
        Ok(blocks.start + granted)
    }

    fn wrote(inode: &Inode, blocks: Range<u64>) {
        let delayed = &mut inode.state().delayed;
        // After a short copy a block can come twice, with its writeback in between. If that leaves
        // the credit short, the last blocks go without, and fall to the core's emergency pool.
        let mut covered = blocks;
        while delayed.credit < covered.end - covered.start
            && delayed.credit < delayed.reserved.missing(covered.clone())
        {
            covered.end -= 1;
        }
        delayed.credit -= delayed.add(covered);
    }

    fn end_write(inode: &Inode) {
        let unused = core::mem::take(&mut inode.state().delayed.credit);
        inode.release(unused);
    }

    fn read_now(inode: &Inode, first: u64, bytes: &mut [u8]) -> Result {
        let stored = inode.fileset().read(inode.id(), first * BLOCK, bytes)?;
        bytes.get_mut(stored..).unwrap_or_default().fill(0);
        Ok(())
    }

    fn begin_fault(inode: &Inode, blocks: Range<u64>) -> Result<Credit<'_>> {
        if inode.state().delayed.reserved.missing(blocks.clone()) == 0 {
            return Ok(Credit { inode, blocks: 0 });
        }
        // The quota needs to know which blocks are meant, so all are asked for.
        let count = blocks.end - blocks.start;
        inode.with_space(|| inode.fileset().reserve_at(inode.id(), blocks.start, count))?;
        Ok(Credit { inode, blocks: count })
    }

    fn settle_fault(credit: &mut Credit<'_>, blocks: Range<u64>) -> Result {
        let delayed = &mut credit.inode.state().delayed;
        // Writeback may have taken reservations that the credit counted on.
        if delayed.reserved.missing(blocks.clone()) > credit.blocks {
            return Err(EAGAIN);
        }
        credit.blocks -= delayed.add(blocks);
        Ok(())
    }
}
