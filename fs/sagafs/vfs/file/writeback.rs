// SPDX-License-Identifier: GPL-2.0

//! Carrying out the core's plans for writes, with folios and bios.

use super::lanes::{Hold, LaneId, Lanes, Ticket};
use crate::core::format::{FileFlags, Place, VnodeId};
use crate::core::io::{self, Blocks, Dirty, Request, Writer};
use crate::core::sys::{self, Fault, Severity, Vec};
use crate::core::{Error, OpenFileset, Result};
use crate::linux::block::Completion;
use crate::linux::fs::Inode;
use crate::linux::mm::DirtyBlocks;
use crate::vfs::BLOCK;
use core::ops::Range;
use core::sync::atomic::Ordering;
use kernel::sync::atomic::{Acquire, Full};

pub(crate) type Batch = io::Batch<DirtyBlocks>;

/// Whether data that is written back only for its age is to stay in memory some more.
pub(crate) fn is_delayed(inode: &Inode) -> bool {
    let delay_ms = u64::from(inode.fileset().write_delay()) * 1000;
    inode.state().delayed.age_ms() < delay_ms
}

/// Starts to write the stretches that an append of `written` has completed, so that the disk works
/// while the writer does. A failure is reported as that of any writeback is.
pub(crate) fn write_behind(inode: &Inode, written: Range<u64>) {
    /// A shorter file may yet be deleted before it is written.
    const STRETCH: u64 = 16 << 20;
    let [start, end] = [written.start, written.end].map(|offset| offset / STRETCH * STRETCH);
    if start < end && inode.fileset().write_delay() == 0 {
        inode.start_background_write(start..end);
    }
}

/// Starts a pass over a file. If it is `awaited`, the caller waits for this file alone.
pub(crate) fn writer(inode: &Inode, awaited: bool) -> Writer<DirtyBlocks> {
    let stream = inode.flags().has(FileFlags::STREAM).then(|| inode.id());
    Writer::new(stream, awaited && is_being_synced(inode))
}

/// The size that the file has on the disk.
pub(crate) fn stored_size(inode: &Inode) -> kernel::error::Result<u64> {
    Ok(inode.fileset().status(inode.id())?.size)
}

/// Makes the next fsync of each open file, and the next syncfs, fail with `error`.
pub(crate) fn report_lost_write(inode: &Inode, error: kernel::error::Error) {
    let (newest, mut seen) = (&inode.mount().newest_damaged, 0);
    while let Err(other) = newest.cmpxchg(seen, seen.max(inode.id().0), Full) {
        seen = other;
    }
    inode.mount().losses.fetch_add(1, Full);
    inode.report_failed_sync(error);
}

impl Inode {
    /// Whether this inode, or a file below it, may have lost a write during this mount. The VFS
    /// reports an error once, and forgets it with the inode.
    pub(crate) fn may_have_lost_data(&self) -> bool {
        let newest = self.mount().newest_damaged.load(Acquire);
        // A directory can hold files that are older than itself.
        self.id().0 <= newest || (newest != 0 && self.is_directory())
    }
}

fn is_being_synced(inode: &Inode) -> bool {
    inode.data().syncs.load(Ordering::Relaxed) > 0
}

fn lane_of(piece: &DirtyBlocks) -> LaneId {
    (piece.fileset().id(), piece.cgroup_id())
}

/// Gives `batch` back if its lane has room. One that has waited there has a `ticket`.
pub(crate) fn admit(batch: Batch, ticket: Option<Ticket>) -> Option<Batch> {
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
        self.numbers()
    }

    fn split(self, count: u64) -> (Self, Option<Self>) {
        self.split(count)
    }
}

impl Dirty for DirtyBlocks {
    const IS_SYNCHRONOUS: bool = false;

    fn end_offset(&self) -> u64 {
        self.file_end.min(self.range().end * BLOCK)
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
        self.is_direct() || (!self.is_background && is_being_synced(self.inode()))
    }

    fn end(mut self, outcome: Result<()>) {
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
        self.outcome = outcome.map_err(Into::into);
    }

    fn admit(batch: Batch) -> Option<Batch> {
        admit(batch, None)
    }

    fn submit(place: Place, pieces: Vec<Self>, request: Request<Self>) {
        let Some(first) = pieces.first() else { return };
        let store = first.inode().mount().store.clone();
        let hold = Lanes::hold(&store, lane_of(first), request.segments(place));
        store.writes.submit(store.device(), place.0, pieces, InFlight(request, hold));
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
