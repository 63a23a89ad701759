// SPDX-License-Identifier: GPL-2.0

//! Reserving what each dirty block will add, so that ENOSPC and EDQUOT reach the writer.
//!
//! Reserving can wait for the cleaner, so it is done before any folio is locked, as a credit.
//! Under the folio's lock, each block that becomes dirty and has no reservation takes one from the
//! credit; the rest goes back. A reservation is released when its block has been written, or is
//! truncated or evicted.

use super::block_set::BlockSet;
use crate::core::sys::Vec;
use crate::core::{self as saga, io, Cost, Error::NoSpace, Error::OverQuota, Reservation};
use crate::linux::fs::Inode;
use crate::vfs::BLOCK;
use core::ops::Range;
use kernel::prelude::*;

/// The most that one credit covers. It is a multiple of the largest folio, and small enough that
/// a huge write() does not claim space that others could use long before it needs it.
const CREDIT_BLOCKS: u64 = 1024;

/// The reservations of one file.
#[derive(Default)]
pub(crate) struct Delayed {
    /// The dirty blocks that have a reservation.
    reserved: BlockSet,
    /// See [`Reservation::clones`]. All the blocks in `reserved` share this value.
    clones: u64,
    /// How many blocks are in `reserved` or under writeback.
    blocks: u64,
    /// How many blocks are under writeback.
    writing: u64,
    /// What the write() in progress has not used yet.
    credit: Reservation,
    /// When the first of the dirty blocks became so.
    since_ms: u64,
    /// Counts the changes behind the page cache, each of which can make a write need more space.
    reshapes: u64,
    /// The file may have preallocated blocks past its end.
    pub(crate) may_overhang: bool,
    /// A write was accepted since the times were last stored.
    pub(crate) was_written: bool,
}

impl Delayed {
    /// How many blocks have space but no place yet.
    pub(crate) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The first dirty blocks from `block` on.
    pub(crate) fn reserved_from(&mut self, block: u64) -> Option<Range<u64>> {
        self.reserved.run_from(block)
    }

    /// For how long the file has had dirty blocks.
    pub(crate) fn age_ms(&self) -> u64 {
        saga::sys::monotonic_ms().saturating_sub(self.since_ms)
    }

    /// Runs after a change of the file's extents, or of who shares them.
    pub(crate) fn note_reshape(&mut self) {
        self.reshapes += 1;
    }

    /// Moves a reservation from `credit`, whose blocks all cost the same, to each of `blocks` that
    /// has none.
    fn add(&mut self, blocks: Range<u64>, credit: &mut Reservation) {
        if self.reserved.is_empty() {
            self.since_ms = saga::sys::monotonic_ms();
        }
        credit.follow_clones(self.clones);
        if credit.clones() > self.clones {
            self.reserved.raise_overwrites(0..u64::MAX, Cost::Copy);
            self.clones = credit.clones();
        }
        self.blocks += credit.take(self.reserved.insert(blocks, credit.cost())).blocks();
        self.was_written = true;
    }

    fn remove(&mut self, blocks: Range<u64>) -> Reservation {
        Reservation::from_parts(self.reserved.remove(blocks), self.clones)
    }
}

/// The space that one fault has not used yet.
pub(crate) struct Credit<'a> {
    inode: &'a Inode,
    /// For each stretch of the folio that was not dirty.
    parts: Vec<(Range<u64>, Reservation)>,
    reshapes: u64,
}

impl Drop for Credit<'_> {
    fn drop(&mut self) {
        while let Some((_, unused)) = self.parts.pop() {
            self.inode.fileset().end_reservation(unused);
        }
    }
}

impl Inode {
    /// Tries `change`, and if space or quota is short, once more after this fileset's writeback: a
    /// small file then takes less than it reserved. It never waits for another fileset's, which a
    /// cgroup may have throttled.
    pub(crate) fn with_space<R>(&self, change: impl Fn() -> saga::Result<R>) -> Result<R> {
        match change() {
            Err(NoSpace | OverQuota) => {}
            result => return Ok(result?),
        }
        let id = self.fileset().id().0;
        self.mount().store.try_write_back(id..=id);
        Ok(change()?)
    }

    /// Reserves a prefix of `blocks` by what the core has there, for a write up to offset `end`.
    fn reserve_stored(&self, blocks: Range<u64>, end: u64) -> saga::Result<Reservation> {
        let (may_overhang, is_writing) = {
            let delayed = &self.state().delayed;
            (delayed.may_overhang, delayed.writing > 0)
        };
        if blocks.start >= self.size().div_ceil(BLOCK) && !may_overhang {
            return self.fileset().reserve_new(blocks.end - blocks.start);
        }
        if is_writing {
            // The write would wait for these blocks anyway, and then replace them.
            self.wait_for_writeback(blocks.start * BLOCK..blocks.end * BLOCK);
        }
        self.fileset().reserve_start(self.id(), blocks, end)
    }

    /// Reserves a prefix of cached `blocks`. Dirty ones need a credit too: writeback can take their
    /// reservations before their folio is locked.
    fn reserve_cached(&self, blocks: Range<u64>, end: u64) -> saga::Result<Reservation> {
        let size = self.size();
        let whole_end = io::inline_tail(size).unwrap_or(size.div_ceil(BLOCK));
        let mut state = self.state();
        let (is_dirty, alike_end) = state.delayed.reserved.stretch(blocks.clone());
        if is_dirty && blocks.start < whole_end {
            // The state's lock keeps writeback from taking them meanwhile.
            return self.fileset().reserve_again(alike_end.min(whole_end) - blocks.start);
        }
        drop(state);
        match is_dirty {
            true => self.fileset().reserve_new(alike_end - blocks.start),
            false => self.reserve_stored(blocks.start..alike_end, end),
        }
    }

    /// Calls `reserve` for ever shorter prefixes of `blocks`, until one is granted.
    fn reserve_some(
        &self,
        blocks: Range<u64>,
        reserve: impl Fn(Range<u64>) -> saga::Result<Reservation>,
    ) -> Result<Reservation> {
        self.with_space(|| {
            let mut count = blocks.end - blocks.start;
            loop {
                match reserve(blocks.start..blocks.start + count) {
                    Err(NoSpace | OverQuota) if count > 1 => count /= 2,
                    result => return result,
                }
            }
        })
    }

    /// Precedes a reflink from `blocks`, which were written back and cannot be faulted. A folio
    /// that was pinned for DMA can still be written again, and then frees nothing.
    pub(crate) fn prepare_for_reflink(&self, blocks: Range<u64>) -> Result {
        let overwrites = self.state().delayed.reserved.overwrites(blocks.clone());
        if overwrites == 0 {
            return Ok(());
        }
        let mut unused = self.with_space(|| self.fileset().reserve_new(overwrites))?;
        let mut state = self.state();
        let raised = unused.take(state.delayed.reserved.raise_overwrites(blocks, Cost::Add));
        unused.absorb(Reservation::from_parts([raised.blocks(), 0, 0], state.delayed.clones));
        drop(state);
        self.fileset().end_reservation(unused);
        Ok(())
    }

    /// Releases the reservations past a new end of the file. Writers and faults are locked out.
    pub(crate) fn release_cut_off(&self, size: u64) {
        let first = size.div_ceil(BLOCK);
        let next = self.state().delayed.reserved_from(first);
        if next.is_some_and(|run| run.start < first.next_multiple_of(CREDIT_BLOCKS)) {
            // A large folio that holds the end may stay whole, with dirty blocks past the end, which
            // would be written without space if the file grew. An error is left for fsync to report.
            let _ = self.write_back(size - 1..size);
        }
        self.release_dropped(first..u64::MAX);
    }

    /// Releases the reservations of `blocks`, which have left the cache. A folio that was pinned
    /// for DMA keeps its own through a writeback.
    pub(crate) fn release_dropped(&self, blocks: Range<u64>) {
        let mut state = self.state();
        let removed = state.delayed.remove(blocks);
        state.delayed.blocks -= removed.blocks();
        state.delayed.note_reshape();
        drop(state);
        self.fileset().end_reservation(removed);
    }
}

/// Reserves a prefix of `blocks` for a direct write. [`return_space`] releases it.
pub(crate) fn reserve_direct(inode: &Inode, blocks: Range<u64>) -> Result<Reservation> {
    let granted = inode.reserve_some(blocks, |start| inode.reserve_stored(start, u64::MAX))?;
    let delayed = &mut inode.state().delayed;
    delayed.blocks += granted.blocks();
    delayed.writing += granted.blocks();
    delayed.was_written = true;
    Ok(granted)
}

/// Hands the reservations of `blocks` to writeback.
pub(crate) fn take_space(inode: &Inode, blocks: Range<u64>) -> Reservation {
    let delayed = &mut inode.state().delayed;
    let taken = delayed.remove(blocks);
    delayed.writing += taken.blocks();
    taken
}

/// Releases reservations that writeback has finished with.
pub(crate) fn return_space(inode: &Inode, reservation: Reservation) {
    let mut state = inode.state();
    state.delayed.blocks -= reservation.blocks();
    state.delayed.writing -= reservation.blocks();
    state.summary = None;
    drop(state);
    inode.fileset().end_reservation(reservation);
}

/// Sets space aside for a prefix of `blocks`, and returns the prefix's end. The writes to one
/// file run one at a time. This one ends at the offset `end`.
pub(crate) fn begin_write(inode: &Inode, blocks: Range<u64>, end: u64) -> Result<u64> {
    let wanted = blocks.start..blocks.end.min((blocks.start + 1).next_multiple_of(CREDIT_BLOCKS));
    let credit = inode.reserve_some(wanted, |start| inode.reserve_cached(start, end))?;
    let granted = credit.blocks();
    inode.state().delayed.credit = credit;
    Ok(blocks.start + granted)
}

/// Notes that the write made `blocks` dirty. Their folio is locked.
pub(crate) fn wrote(inode: &Inode, blocks: Range<u64>) {
    let delayed = &mut inode.state().delayed;
    let mut credit = core::mem::take(&mut delayed.credit);
    // After a short copy a block can come twice, with its writeback in between. If that leaves
    // the credit short, the last blocks go without, and fall to the core's reserve.
    let mut covered = blocks;
    while credit.blocks() < covered.end - covered.start
        && credit.blocks() < delayed.reserved.missing(covered.clone())
    {
        covered.end -= 1;
    }
    delayed.add(covered, &mut credit);
    delayed.credit = credit;
}

pub(crate) fn end_write(inode: &Inode) {
    let unused = core::mem::take(&mut inode.state().delayed.credit);
    inode.fileset().end_reservation(unused);
}

/// Fills whole blocks that a write covers only in part, and waits for that.
pub(crate) fn read_now(inode: &Inode, first: u64, bytes: &mut [u8]) -> Result {
    let stored = inode.fileset().read(inode.id(), first * BLOCK, bytes)?;
    bytes.get_mut(stored..).unwrap_or_default().fill(0);
    Ok(())
}

pub(crate) fn begin_fault(inode: &Inode, mut blocks: Range<u64>) -> Result<Credit<'_>> {
    let reshapes = inode.state().delayed.reshapes;
    let mut credit = Credit { inode, parts: Vec::new(), reshapes };
    while !blocks.is_empty() {
        let (is_dirty, mut end) = inode.state().delayed.reserved.stretch(blocks.clone());
        if !is_dirty {
            credit.parts.reserve(1)?;
            let part =
                inode.with_space(|| inode.reserve_stored(blocks.start..end, inode.size()))?;
            end = blocks.start + part.blocks();
            credit.parts.push((blocks.start..end, part))?;
        }
        blocks.start = end;
    }
    Ok(credit)
}

/// Spends the credit on `blocks`, whose folio is locked. `EAGAIN` repeats the fault.
pub(crate) fn spend_fault_credit(credit: &mut Credit<'_>, blocks: Range<u64>) -> Result {
    let delayed = &mut credit.inode.state().delayed;
    let covered: u64 =
        credit.parts.iter().map(|(part, _)| delayed.reserved.missing(part.clone())).sum();
    // Writeback may have taken reservations that the credit counted on, and a punch or a reflink
    // may have made the blocks need more space.
    if delayed.reserved.missing(blocks) > covered || delayed.reshapes != credit.reshapes {
        return Err(EAGAIN);
    }
    credit.parts.iter_mut().for_each(|(part, credit)| delayed.add(part.clone(), credit));
    delayed.was_written = true;
    Ok(())
}

/// Runs after a write() that asked for `wanted` bytes.
pub(crate) fn count_write(inode: &Inode, wanted: usize, outcome: Result<usize>) -> Result<usize> {
    super::read::counted(&inode.mount().io_counts.local().writes, wanted, outcome)
}
