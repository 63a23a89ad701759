// SPDX-License-Identifier: GPL-2.0

//! Writing dirty data to the head of the log.
//!
//! A pass gathers dirty blocks until it has a segment's worth. Each run of neighbours in the file
//! then gets a placement, and placements that follow each other on the disk share one request, so
//! scattered blocks are written as fast as a stream. When the request completes the core is told,
//! and only then does the writeback end: whoever waits for a folio can commit its extent.
//!
//! A small file's tail is stored inline, after the blocks before it. A small fsync gives its
//! blocks to the core, which writes them with the commit record.

use super::lanes::{Hold, LaneId, Lanes, Ticket};
use super::{Inode, Sagafs, BLOCK};
use crate::core::format::{FileFlags, Place, BLOCK_SIZE, SEGMENT_BLOCKS};
use crate::core::sys::{self, Fault, Severity, Vec};
use crate::core::Lifetime;
use crate::core::{Error, OpenFileset, Placement, Reservation, Result};
use crate::linux::transfer::{Completion, MAX_PIECES};
use crate::linux::writeback::WritebackOps;
use core::ops::Range;
use core::sync::atomic::Ordering;

type DirtyBlocks = crate::linux::writeback::DirtyBlocks<Sagafs>;

/// Each piece has at least one block, so a request of this many always fits a transfer.
const REQUEST_BLOCKS: u64 = SEGMENT_BLOCKS;
const _: () = assert!(REQUEST_BLOCKS <= MAX_PIECES as u64);

/// A longer piece is taken for part of a stream.
const SCATTERED_BLOCKS: u64 = 16;

/// How many places a block is tried at without a pause. Each try that fails spoils a segment.
const ATTEMPTS: u32 = 3;
/// How often data that waits for a device that is away is tried again.
const OUTAGE_PAUSE_MS: u64 = 1000;

/// How long to let reclaim work before trying again for memory.
const MEMORY_WAIT_MS: u64 = 20;

/// One pass over a file.
pub(crate) struct Writer {
    /// New data, and what replaces young data. Of a stream, all.
    short: Batch,
    /// What replaces old data, and goes to another head.
    long: Batch,
    /// The block after the last piece, and that piece's lifetime.
    last: Option<(u64, Lifetime)>,
    /// The size that the core had, once it has been asked.
    stored_size: Option<u64>,
    /// The pass is for an fsync, and is still small enough to go out with the commit.
    may_carry: bool,
}

/// Dirty blocks of one file, in its order, that have no place yet.
#[derive(Default)]
pub(super) struct Batch {
    pieces: Vec<DirtyBlocks>,
    blocks: u64,
    /// The last block, if it is to be stored inline.
    tail: Option<DirtyBlocks>,
    lifetime: Lifetime,
    failures: Failures,
}

/// The tries that some blocks have had.
#[derive(Clone, Copy, Default)]
struct Failures {
    count: u32,
    /// When the first failed.
    since_ms: u64,
}

impl Failures {
    /// Counts a failure to write `piece`. Returns the pause before another try, if there is to be one.
    fn add(&mut self, piece: &DirtyBlocks, cause: Error) -> Option<u64> {
        if self.count == 0 {
            self.since_ms = sys::monotonic_ms();
        }
        // An outage leaves the tries that bad media may need after it.
        self.count = if cause == Error::Unwritable { 1 } else { self.count.saturating_add(1) };
        let is_synced = || piece.inode().data().syncs.load(Ordering::Relaxed) > 0;
        let tells_writer = piece.is_direct() || (!piece.is_background() && is_synced());
        let may_come_back =
            || piece.inode().fileset().aggregate().volume.may_come_back(cause, self.since_ms);
        match cause {
            Error::WriteFailed(_) if self.count < ATTEMPTS => Some(0),
            // A writer who waits is told at once. Other data has nobody who could write it again.
            _ => (!tells_writer && may_come_back()).then_some(OUTAGE_PAUSE_MS),
        }
    }
}

/// What to tell the core when a request completes.
#[derive(Default)]
struct Request {
    runs: Vec<Run>,
    /// One for each block of the runs.
    checksums: Vec<u32>,
    tail: Option<DirtyBlocks>,
    lifetime: Lifetime,
    failures: Failures,
    hold: Option<Hold>,
}

/// Neighbours in the file that fill one placement.
struct Run {
    placement: Placement,
    first: u64,
    /// The size that the file has at least, once these blocks are in it.
    size: u64,
    pieces: usize,
}

impl WritebackOps for Sagafs {
    type Writer = Writer;

    fn is_delayed(inode: &Inode) -> bool {
        let delay_ms = u64::from(inode.fileset().write_delay()) * 1000;
        inode.state().delayed.age_ms() < delay_ms
    }

    fn writes_behind(inode: &Inode) -> bool {
        inode.fileset().write_delay() == 0
    }

    fn writer(inode: &Inode, awaited: bool) -> Writer {
        let is_stream = inode.flags().has(FileFlags::STREAM);
        let may_carry = awaited && !is_stream && inode.data().syncs.load(Ordering::Relaxed) > 0;
        let usual = if is_stream { Lifetime::Stream(inode.id()) } else { Lifetime::Short };
        let [short, long] = [usual, Lifetime::Long].map(Batch::new);
        Writer { short, long, last: None, stored_size: None, may_carry }
    }

    fn write(writer: &mut Writer, blocks: DirtyBlocks) {
        let (size, count) = (blocks.end_offset(), blocks.count());
        // A tail is followed by more only if the file grew during the pass.
        writer.may_carry &= writer.short.tail.is_none()
            && writer.short.blocks + count <= OpenFileset::CARRY_MAX_BLOCKS as u64;
        let ends_inline =
            OpenFileset::inline_tail(size).is_some_and(|tail| may_inline(blocks.inode(), tail));
        let batch = if writer.may_carry || ends_inline || writer.short.lifetime != Lifetime::Short {
            &mut writer.short
        } else {
            writer.batch_for(&blocks)
        };
        if batch.blocks >= REQUEST_BLOCKS || batch.tail.is_some() {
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

    fn finish(writer: Writer) {
        writer.long.submit();
        if writer.may_carry {
            writer.short.carry();
        } else {
            writer.short.submit();
        }
    }

    fn take_space(inode: &Inode, blocks: Range<u64>) -> Reservation {
        inode.take_reservations(blocks)
    }

    fn return_space(inode: &Inode, space: Reservation) {
        inode.return_reservations(space);
    }
}

impl Writer {
    /// Sorts a piece by how long it is likely to live. Only a scattered overwrite is worth asking
    /// the core about: a stream dies together, whatever it replaces.
    fn batch_for(&mut self, piece: &DirtyBlocks) -> &mut Batch {
        let (inode, range) = (piece.inode(), piece.range());
        let stored_size = || inode.summary().map_or(0, |(summary, _)| summary.size);
        let lifetime = match self.last {
            Some((next, lifetime)) if next == range.start => lifetime,
            _ if piece.count() > SCATTERED_BLOCKS => Lifetime::Short,
            _ if range.start * BLOCK >= *self.stored_size.get_or_insert_with(stored_size) => {
                Lifetime::Short
            }
            _ => inode.fileset().lifetime(inode.id(), range.start),
        };
        self.last = Some((range.end, lifetime));
        match lifetime {
            Lifetime::Long => &mut self.long,
            _ => &mut self.short,
        }
    }
}

fn may_inline(inode: &Inode, block: u64) -> bool {
    // Most small files are new, and need no search.
    inode.summary().is_ok_and(|(summary, _)| summary.stored_bytes < BLOCK)
        || inode.fileset().holds_whole_block(inode.id(), block) == Ok(false)
}

/// Repeats `step` while memory is short: giving up would lose data, and frees nothing.
fn insist<R>(mut step: impl FnMut() -> Result<R>) -> Result<R> {
    loop {
        match step() {
            Err(Error::NoMemory) => sys::sleep_ms(MEMORY_WAIT_MS),
            result => return result,
        }
    }
}

fn end(piece: DirtyBlocks, outcome: Result<()>) {
    if let Err(cause) = outcome {
        let (inode, offset) = (piece.inode(), piece.range().start * BLOCK);
        inode
            .mount()
            .complain(inode.id(), format_args!("lost a write at offset {offset}: {cause}"));
        if !piece.is_direct() {
            inode.fileset().aggregate().volume.count_lost_write();
        }
    }
    piece.end(outcome.map_err(Into::into));
}

fn store_inline(tail: &DirtyBlocks) -> Result<()> {
    let (inode, bytes) = (tail.inode(), &tail.bytes()[..(tail.end_offset() % BLOCK) as usize]);
    insist(|| inode.fileset().write_inline(inode.id(), tail.range().start, bytes))
}

impl Batch {
    fn new(lifetime: Lifetime) -> Self {
        Self { lifetime, ..Self::default() }
    }

    fn push(&mut self, piece: DirtyBlocks) {
        let count = piece.count();
        // Memory this small does not run out, and a piece that is dropped reports its own loss.
        if self.pieces.push(piece).is_ok() {
            self.blocks += count;
        }
    }

    /// Gives the core what it has room for, and writes the rest in the usual way.
    fn carry(self) {
        let mut rest = Batch { tail: self.tail, ..Batch::default() };
        for piece in self.pieces {
            let (inode, first, size) = (piece.inode(), piece.range().start, piece.end_offset());
            let carry = || inode.fileset().carry(inode.id(), first, piece.bytes(), size);
            if rest.blocks == 0 && carry() == Ok(true) {
                end(piece, Ok(()));
            } else {
                rest.push(piece);
            }
        }
        rest.submit();
    }

    /// Submits the blocks again after a pause. Placing can wait for other writes to complete, so it
    /// has a queue of its own.
    fn retry(self, pause_ms: u64) {
        let Some(piece) = self.pieces.first().or(self.tail.as_ref()) else { return };
        let (store, due_ms) = (piece.inode().mount().store.clone(), sys::monotonic_ms() + pause_ms);
        store.retries.defer(move || {
            if let left_ms @ 1.. = due_ms.saturating_sub(sys::monotonic_ms()) {
                sys::sleep_ms(left_ms);
            }
            self.submit();
        });
    }

    /// Follows a failure to write the blocks.
    #[inline(never)]
    fn fail(mut self, cause: Error) {
        let first = self.pieces.first().or(self.tail.as_ref());
        match first.and_then(|piece| self.failures.add(piece, cause)) {
            Some(pause_ms) => self.retry(pause_ms),
            // The size must not grow past the lost blocks on the strength of the tail.
            None => {
                self.pieces.into_iter().chain(self.tail).for_each(|piece| end(piece, Err(cause)))
            }
        }
    }

    /// Whether somebody waits for its blocks.
    pub(super) fn is_awaited(&self) -> bool {
        self.pieces.first().is_some_and(DirtyBlocks::is_awaited)
    }

    /// Places the blocks and starts their I/O, now or when their lane has room.
    fn submit(self) {
        self.submit_in_turn(None);
    }

    /// Likewise. If it has waited in its lane, it has a `ticket`.
    pub(super) fn submit_in_turn(mut self, ticket: Option<Ticket>) {
        while let Some(piece) = self.pieces.first() {
            let (store, lane) = (piece.inode().mount().store.clone(), lane_of(piece));
            let Some(admitted) = Lanes::admit(&store, lane, ticket, self) else { return };
            self = admitted.submit_some(lane);
        }
        match self.tail.as_ref().map(store_inline) {
            Some(Err(cause)) => self.fail(cause),
            _ => self.tail.into_iter().for_each(|tail| end(tail, Ok(()))),
        }
    }

    /// Starts at least one request, and more until no placement is left over. Returns the rest.
    fn submit_some(mut self, lane: LaneId) -> Self {
        let (stack, lifetime, failures) = (&mut self.pieces, self.lifetime, self.failures);
        stack.reverse();
        // A placement that did not follow the request before it starts the next one.
        let mut spare = None;
        loop {
            let (mut request, mut pieces) =
                (Request { lifetime, failures, ..Request::default() }, Vec::new());
            if let Err(cause) = request.gather(stack, &mut pieces, &mut spare) {
                let mut rest = Batch { tail: self.tail, failures, ..Batch::new(lifetime) };
                stack.reverse();
                pieces.into_iter().chain(self.pieces).for_each(|piece| rest.push(piece));
                drop(request);
                rest.fail(cause);
                return Self::default();
            }
            if stack.is_empty() {
                request.tail = self.tail.take();
            }
            if let (Some(run), Some(piece)) = (request.runs.first(), pieces.first()) {
                let (place, store) = (run.placement.place(), piece.inode().mount().store.clone());
                let last = place.plus(request.checksums.len().saturating_sub(1) as u64);
                request.hold = Lanes::hold(&store, lane, [place.segment(), last.segment()]);
                store.writes.submit(store.device(), place, pieces, request);
            }
            if spare.is_none() {
                stack.reverse();
                return self;
            }
        }
    }
}

fn lane_of(piece: &DirtyBlocks) -> LaneId {
    (piece.inode().fileset().id(), piece.cgroup())
}

/// How many blocks follow each other in the file from the top of `stack` on, up to `limit`.
fn run_length(stack: &[DirtyBlocks], limit: u64) -> u64 {
    let first = stack.last().map_or(0, |piece| piece.range().start);
    let mut end = first;
    for range in stack.iter().rev().map(DirtyBlocks::range) {
        if range.start != end || end - first >= limit {
            break;
        }
        end = range.end;
    }
    limit.min(end - first)
}

impl Request {
    /// Moves blocks from `stack` to `pieces` for as long as their places follow each other.
    fn gather(
        &mut self,
        stack: &mut Vec<DirtyBlocks>,
        pieces: &mut Vec<DirtyBlocks>,
        spare: &mut Option<Placement>,
    ) -> Result<()> {
        let mut next_place = None;
        while let (Some(top), room @ 1..) =
            (stack.last(), REQUEST_BLOCKS - self.checksums.len() as u64)
        {
            let placement = match spare.take() {
                Some(placement) => placement,
                None => {
                    let (fileset, blocks) = (top.inode().fileset(), run_length(stack, room));
                    if self.runs.is_empty() {
                        insist(|| fileset.begin_write_for(self.lifetime, blocks))?
                    } else if let Ok(Some(next)) = fileset.try_begin_write(self.lifetime, blocks) {
                        next
                    } else {
                        // The cleaner may be waiting for the placements that this request has.
                        break;
                    }
                }
            };
            if next_place.is_some_and(|place| place != placement.place()) {
                *spare = Some(placement);
                break;
            }
            next_place = Some(Place(placement.place().0 + placement.blocks()));
            let first = top.range().start;
            self.add_run(Run { placement, first, size: 0, pieces: 0 }, stack, pieces)?;
        }
        Ok(())
    }

    /// Fills the run's placement from `stack`.
    fn add_run(
        &mut self,
        mut run: Run,
        stack: &mut Vec<DirtyBlocks>,
        pieces: &mut Vec<DirtyBlocks>,
    ) -> Result<()> {
        let mut room = run.placement.blocks();
        self.checksums.reserve(room as usize)?;
        while room > 0 {
            let Some(piece) = stack.pop() else { break };
            let (piece, rest) = piece.split(room);
            rest.map_or(Ok(()), |rest| stack.push(rest))?;
            for block in piece.bytes().chunks_exact(BLOCK_SIZE) {
                self.checksums.push(sys::crc32c(block))?;
            }
            room -= piece.count();
            run.size = piece.end_offset();
            run.pieces += 1;
            pieces.push(piece)?;
        }
        self.runs.push(run)
    }
}

impl Completion for Request {
    type Piece = DirtyBlocks;

    fn complete(self, pieces: Vec<DirtyBlocks>, written: core::result::Result<(), Fault>) {
        let mut again =
            Batch { tail: self.tail, failures: self.failures, ..Batch::new(self.lifetime) };
        let (mut pieces, mut checksums, mut failure) =
            (pieces.into_iter(), &self.checksums[..], None);
        for Run { placement, first, size, pieces: count } in self.runs {
            let mut run = pieces.by_ref().take(count).peekable();
            let Some(inode) = run.peek().map(DirtyBlocks::inode) else { break };
            let own;
            (own, checksums) = checksums.split_at(checksums.len().min(placement.blocks() as usize));
            let outcome = match written {
                Ok(()) => inode.fileset().finish_write(placement, inode.id(), first, own, size),
                Err(fault) => {
                    let cause = Error::write_failed(placement.place(), fault);
                    inode.mount().log(Severity::Warning, inode.id(), format_args!("{cause}"));
                    inode.fileset().fail_write(placement, fault);
                    Err(cause)
                }
            };
            match outcome {
                Ok(()) => run.for_each(|piece| end(piece, outcome)),
                Err(cause) => {
                    failure = failure.filter(|&first| first != Error::NoMemory).or(Some(cause));
                    run.for_each(|piece| again.push(piece));
                }
            }
        }
        drop(self.hold);
        match failure {
            None => again.submit(),
            Some(Error::NoMemory) => again.retry(MEMORY_WAIT_MS),
            Some(cause) => again.fail(cause),
        }
    }
}
