// SPDX-License-Identifier: GPL-2.0

//! Turning a batch of dirty blocks into requests, and trying again when those fail.
//!
//! Each extent of a file gets a placement, and placements that follow each other on the disk share
//! one request, so scattered blocks are written as fast as a stream. An extent is attached to its
//! file when the request completes, and only then do its blocks' writes end: whoever waits for them
//! can commit them.

use super::Dirty;
use crate::core::format::{Place, SegmentId, BLOCK_BYTES, SEGMENT_BLOCKS};
use crate::core::space::{Lifetime, Placement};
use crate::core::sys::{self, Buffer, Fault, Severity, Vec};
use crate::core::{Error, Result};

/// How many places a block is tried at without a pause. Each try that fails spoils a segment.
const ATTEMPTS: u32 = 3;
/// How often data that waits for a device that is away is tried again.
const OUTAGE_PAUSE_MS: u64 = 1000;
/// How long to let reclaim work before trying again for memory.
const MEMORY_WAIT_MS: u64 = 20;

/// Dirty blocks of one fileset that have no place yet.
pub struct Batch<D> {
    pieces: Vec<D>,
    pub(super) blocks: u64,
    /// A block that is to be stored inline, once the others are written.
    pub(super) tail: Option<D>,
    pub(super) lifetime: Lifetime,
    failures: Failures,
    /// A piece was dropped for want of memory, so no later one may make its file grow.
    is_broken: bool,
}

/// The failed attempts to write a batch.
#[derive(Clone, Copy, Default)]
struct Failures {
    count: u32,
    /// When the first attempt failed.
    since_ms: u64,
}

impl Failures {
    /// Counts a failure to write `piece`. Returns the pause before another try, if there is to be one.
    fn add<D: Dirty>(&mut self, piece: &D, cause: Error) -> Option<u64> {
        if cause == Error::NoMemory {
            // Giving up would lose data, and free nothing.
            return (!D::IS_SYNCHRONOUS).then_some(MEMORY_WAIT_MS);
        }
        if self.count == 0 {
            self.since_ms = sys::monotonic_ms();
        }
        // An outage resets the count, as bad media may need the attempts afterwards.
        self.count = if cause == Error::Unwritable { 1 } else { self.count.saturating_add(1) };
        let volume = &piece.fileset().aggregate().volume;
        match cause {
            Error::WriteFailed(_) if self.count < ATTEMPTS => Some(0),
            // A writer who waits is told at once. Other data has nobody who could write it again.
            _ if piece.tells_writer() => None,
            _ => volume.may_come_back(cause, self.since_ms).then_some(OUTAGE_PAUSE_MS),
        }
    }
}

/// A write that has its place, with what to attach when it completes. It has at most a segment's
/// worth of blocks.
pub struct Request<D> {
    extents: Vec<Extent>,
    /// One for each block of the extents.
    checksums: Vec<u32>,
    /// The blocks to submit after completion: the inline tail, and any whose write failed.
    followup: Batch<D>,
}

/// Consecutive blocks of a file that fill one placement.
struct Extent {
    placement: Placement,
    /// The size that the file has at least, once these blocks are in it.
    size: u64,
    pieces: usize,
}

impl<D: Dirty> Batch<D> {
    /// An empty batch, for the head that takes blocks of this lifetime.
    pub fn new(lifetime: Lifetime) -> Self {
        let (pieces, failures) = Default::default();
        Self { pieces, blocks: 0, tail: None, lifetime, failures, is_broken: false }
    }

    /// An empty batch with the same lifetime and failed attempts.
    fn followup(&self) -> Self {
        Self { failures: self.failures, ..Self::new(self.lifetime) }
    }

    /// The batch's first piece.
    pub fn first(&self) -> Option<&D> {
        self.pieces.first().or(self.tail.as_ref())
    }

    /// Adds blocks, which are not stored inline.
    pub fn push(&mut self, piece: D) {
        self.blocks += piece.count();
        self.is_broken |= self.pieces.push(piece).is_err();
    }

    /// Has the next commit carry what it has room for, and writes the rest in the usual way.
    pub(super) fn carry(self) {
        let mut rest =
            Self { tail: self.tail, is_broken: self.is_broken, ..Self::new(self.lifetime) };
        for piece in self.pieces {
            if rest.blocks == 0 && !rest.is_broken && carry(&piece) == Ok(true) {
                piece.end(Ok(()));
            } else {
                rest.push(piece);
            }
        }
        rest.submit();
    }

    /// Places the blocks and starts their I/O, now or when the host admits them.
    pub fn submit(self) {
        self.submit_while(D::admit);
    }

    /// Like [`Self::submit`], with `admit` in the place of the host's.
    pub fn submit_while(mut self, admit: impl Fn(Self) -> Option<Self>) {
        if self.is_broken {
            return self.abandon(Error::NoMemory);
        }
        while !self.pieces.is_empty() {
            let Some(admitted) = admit(self) else { return };
            self = admitted.submit_some();
        }
        match self.tail.as_ref().map(store_inline) {
            Some(Err(cause)) => self.fail(cause),
            _ => self.tail.into_iter().for_each(|tail| tail.end(Ok(()))),
        }
    }

    /// Fails all the blocks, and the tail too, which would grow the file past the lost blocks.
    pub fn abandon(self, cause: Error) {
        self.pieces.into_iter().chain(self.tail).for_each(|piece| piece.end(Err(cause)));
    }

    /// Has the blocks tried again after a failed write, or abandons them.
    #[inline(never)]
    fn fail(mut self, cause: Error) {
        let first = self.pieces.first().or(self.tail.as_ref());
        match first.and_then(|piece| self.failures.add(piece, cause)) {
            Some(pause_ms) => D::retry(self, pause_ms),
            None => self.abandon(cause),
        }
    }

    /// Starts at least one request, and more until no placement is left over. Returns the rest.
    fn submit_some(mut self) -> Self {
        self.pieces.reverse();
        // A placement that did not follow the request before it starts the next one.
        let mut leftover = None;
        loop {
            let (extents, checksums, mut pieces) = Default::default();
            let mut request = Request { extents, checksums, followup: self.followup() };
            if let Err(cause) = request.gather(&mut self.pieces, &mut pieces, &mut leftover) {
                let (mut rest, lifetime) =
                    (Self { tail: self.tail.take(), ..self.followup() }, self.lifetime);
                self.pieces.reverse();
                pieces.into_iter().chain(self.pieces).for_each(|piece| rest.push(piece));
                drop((request, leftover));
                rest.fail(cause);
                return Self::new(lifetime);
            }
            if self.pieces.is_empty() {
                request.followup.tail = self.tail.take();
            }
            if let Some(place) = request.extents.first().map(|extent| extent.placement.place()) {
                D::submit(place, pieces, request);
            }
            if leftover.is_none() {
                self.pieces.reverse();
                return self;
            }
        }
    }
}

fn carry(piece: &impl Dirty) -> Result<bool> {
    let mut buffer = Buffer::zeroed(piece.count() as usize)?;
    piece.copy_to(&mut buffer);
    piece.fileset().carry_buffer(piece.vnode(), piece.range().start, buffer, piece.end_offset())
}

#[inline(never)]
fn store_inline(tail: &impl Dirty) -> Result<()> {
    let mut buffer = Buffer::zeroed(1)?;
    let bytes = &mut buffer[..(tail.end_offset() % BLOCK_BYTES) as usize];
    tail.copy_to(bytes);
    tail.fileset().write_inline(tail.vnode(), tail.range().start, bytes)
}

/// How many blocks follow each other in a file from the top of `stack` on, up to `limit`.
fn extent_length<D: Dirty>(stack: &[D], limit: u64) -> u64 {
    let Some((vnode, first)) = stack.last().map(|top| (top.vnode(), top.range().start)) else {
        return 0;
    };
    let mut end = first;
    for piece in stack.iter().rev() {
        if (piece.vnode(), piece.range().start) != (vnode, end) || end - first >= limit {
            break;
        }
        end = piece.range().end;
    }
    limit.min(end - first)
}

impl<D: Dirty> Request<D> {
    /// The first and last segment of the request, given that it starts at `place`.
    pub fn segments(&self, place: Place) -> [SegmentId; 2] {
        [0, self.checksums.len().saturating_sub(1)].map(|at| place.plus(at as u64).segment())
    }

    /// Moves blocks from `stack` to `pieces` for as long as their places follow each other.
    fn gather(
        &mut self,
        stack: &mut Vec<D>,
        pieces: &mut Vec<D>,
        leftover: &mut Option<Placement>,
    ) -> Result<()> {
        let (lifetime, mut next_place) = (self.followup.lifetime, None::<Place>);
        while let (Some(top), room @ 1..) =
            (stack.last(), SEGMENT_BLOCKS - self.checksums.len() as u64)
        {
            let (fileset, blocks) = (top.fileset(), extent_length(stack, room));
            let placement = match (leftover.take(), next_place) {
                (Some(placement), _) => placement,
                (None, None) => fileset.begin_write_for(lifetime, blocks)?,
                // A leftover placement would be written even after this request had failed.
                (None, Some(next)) if D::IS_SYNCHRONOUS && next == next.segment().place(0) => break,
                (None, Some(_)) => match fileset.try_begin_write(lifetime, blocks) {
                    Ok(Some(placement)) => placement,
                    // The cleaner may be waiting for the placements that this request has.
                    _ => break,
                },
            };
            if next_place.is_some_and(|place| place != placement.place()) {
                *leftover = Some(placement);
                break;
            }
            next_place = Some(placement.place().plus(placement.blocks()));
            self.add_extent(placement, stack, pieces)?;
        }
        Ok(())
    }

    /// Fills `placement` from `stack`.
    fn add_extent(
        &mut self,
        placement: Placement,
        stack: &mut Vec<D>,
        pieces: &mut Vec<D>,
    ) -> Result<()> {
        let (mut room, mut extent) = (placement.blocks(), Extent { placement, size: 0, pieces: 0 });
        self.checksums.reserve(room as usize)?;
        while room > 0 {
            pieces.reserve(1)?;
            let Some(piece) = stack.pop() else { break };
            let (piece, rest) = piece.split(room);
            rest.map_or(Ok(()), |rest| stack.push(rest))?;
            (0..piece.count() as usize)
                .try_for_each(|at| self.checksums.push(piece.checksum(at)))?;
            room -= piece.count();
            (extent.size, extent.pieces) = (piece.end_offset(), extent.pieces + 1);
            pieces.push(piece)?;
        }
        self.extents.push(extent)
    }

    /// Attaches what was `written`, and ends its blocks or has them tried again. Drops `held` as
    /// soon as the request has given up its placements.
    pub fn complete<H>(self, pieces: Vec<D>, written: core::result::Result<(), Fault>, held: H) {
        let (mut pieces, mut checksums) = (pieces.into_iter(), &self.checksums[..]);
        let (mut followup, mut failure) = (self.followup, None);
        for Extent { placement, size, pieces: count } in self.extents {
            let mut extent = pieces.by_ref().take(count).peekable();
            let Some(first) = extent.peek() else { break };
            let (fileset, vnode, own);
            (fileset, vnode) = (first.fileset(), first.vnode());
            (own, checksums) = checksums.split_at(checksums.len().min(placement.blocks() as usize));
            let outcome = match written {
                Ok(()) => fileset.finish_write(placement, vnode, first.range().start, own, size),
                Err(fault) => {
                    let cause = Error::write_failed(placement.place(), fault);
                    fileset.log(Severity::Warning, vnode, format_args!("{cause}"));
                    fileset.fail_write(placement, fault);
                    Err(cause)
                }
            };
            match outcome {
                Ok(()) => extent.for_each(|piece| piece.end(outcome)),
                Err(cause) => {
                    failure = failure.filter(|&first| first != Error::NoMemory).or(Some(cause));
                    extent.for_each(|piece| followup.push(piece));
                }
            }
        }
        drop(held);
        match failure {
            None => followup.submit(),
            Some(cause) => followup.fail(cause),
        }
    }
}
