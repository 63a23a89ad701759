// SPDX-License-Identifier: GPL-2.0

//! Carrying out the core's plans for writes, with folios and bios.

use super::lanes::{Hold, LaneId, Lanes, Ticket};
use super::{Inode, Sagafs, BLOCK};
use crate::core::format::{FileFlags, Place, VnodeId};
use crate::core::io::{self, Blocks, Dirty, Request, Writer};
use crate::core::sys::{self, Fault, Severity, Vec};
use crate::core::{Error, OpenFileset, Reservation, Result};
use crate::linux::transfer::Completion;
use crate::linux::writeback::WritebackOps;
use core::ops::Range;
use core::sync::atomic::Ordering;

type DirtyBlocks = crate::linux::writeback::DirtyBlocks<Sagafs>;
pub(super) type Batch = io::Batch<DirtyBlocks>;

impl WritebackOps for Sagafs {
    type Writer = Writer<DirtyBlocks>;

    fn is_delayed(inode: &Inode) -> bool {
        let delay_ms = u64::from(inode.fileset().write_delay()) * 1000;
        inode.state().delayed.age_ms() < delay_ms
    }

    fn writes_behind(inode: &Inode) -> bool {
        inode.fileset().write_delay() == 0
    }

    fn writer(inode: &Inode, awaited: bool) -> Self::Writer {
        let stream = inode.flags().has(FileFlags::STREAM).then(|| inode.id());
        Writer::new(stream, awaited && is_being_synced(inode))
    }

    fn write(writer: &mut Self::Writer, blocks: DirtyBlocks) {
        writer.write(blocks);
    }

    fn finish(writer: Self::Writer) {
        writer.finish();
    }

    fn take_space(inode: &Inode, blocks: Range<u64>) -> Reservation {
        inode.take_reservations(blocks)
    }

    fn return_space(inode: &Inode, space: Reservation) {
        inode.return_reservations(space);
    }
}

fn is_being_synced(inode: &Inode) -> bool {
    inode.data().syncs.load(Ordering::Relaxed) > 0
}

fn lane_of(piece: &DirtyBlocks) -> LaneId {
    (piece.fileset().id(), piece.cgroup())
}

/// Gives `batch` back if its lane has room. One that has waited there has a `ticket`.
pub(super) fn admit(batch: Batch, ticket: Option<Ticket>) -> Option<Batch> {
    let first = batch.first()?;
    let (store, lane) = (first.inode().mount().store.clone(), lane_of(first));
    Lanes::admit(&store, lane, ticket, batch)
}

impl Blocks for DirtyBlocks {
    fn fileset(&self) -> &OpenFileset {
        self.inode().fileset()
    }

    fn vnode(&self) -> VnodeId {
        self.inode().id()
    }

    fn range(&self) -> Range<u64> {
        self.range()
    }

    fn split(self, count: u64) -> (Self, Option<Self>) {
        self.split(count)
    }
}

impl Dirty for DirtyBlocks {
    const IS_SYNCHRONOUS: bool = false;

    fn end_offset(&self) -> u64 {
        self.end_offset()
    }

    fn checksum(&self, index: usize) -> u32 {
        self.crc32c(index)
    }

    fn copy_to(&self, target: &mut [u8]) {
        self.copy_to(target);
    }

    fn stored(&self) -> Result<(u64, u64)> {
        let (summary, _) = self.inode().summary().map_err(|_| Error::Stale)?;
        Ok((summary.size, summary.stored_bytes))
    }

    fn tells_writer(&self) -> bool {
        self.is_direct() || (!self.is_background() && is_being_synced(self.inode()))
    }

    fn end(self, outcome: Result<()>) {
        if let Err(cause) = outcome {
            let (fileset, offset) = (self.fileset(), self.range().start * BLOCK);
            fileset.log(
                Severity::Error,
                self.vnode(),
                format_args!("lost a write at offset {offset}: {cause}"),
            );
            if !self.is_direct() {
                fileset.aggregate().volume.count_lost_write();
            }
        }
        self.end(outcome.map_err(Into::into));
    }

    fn admit(batch: Batch) -> Option<Batch> {
        admit(batch, None)
    }

    fn submit(place: Place, pieces: Vec<Self>, request: Request<Self>) {
        let Some(first) = pieces.first() else { return };
        let store = first.inode().mount().store.clone();
        let hold = Lanes::hold(&store, lane_of(first), request.segments(place));
        store.writes.submit(store.device(), place, pieces, InFlight(request, hold));
    }

    fn retry(batch: Batch, pause_ms: u64) {
        let Some(first) = batch.first() else { return };
        let (store, due_ms) = (first.inode().mount().store.clone(), sys::monotonic_ms() + pause_ms);
        store.retries.defer(move || {
            if let left_ms @ 1.. = due_ms.saturating_sub(sys::monotonic_ms()) {
                sys::sleep_ms(left_ms);
            }
            batch.submit();
        });
    }
}

struct InFlight(Request<DirtyBlocks>, Option<Hold>);

impl Completion for InFlight {
    type Piece = DirtyBlocks;

    fn complete(self, pieces: Vec<DirtyBlocks>, written: core::result::Result<(), Fault>) {
        self.0.complete(pieces, written, self.1);
    }
}
