// SPDX-License-Identifier: GPL-2.0

//! Keeping a slow writer from holding the segments that others need.
//!
//! A write keeps its segment from the cleaner from when it is placed until it completes, which takes
//! minutes if a cgroup is throttled. So the writes of one cgroup to one fileset form a *lane*, which
//! may hold only so many segments. More wait without a place, and are placed as those complete. The
//! flusher does not wait with them: it has the cgroup's files in other filesets to write too.

use super::writeback::{admit, Batch};
use crate::core::format::{FilesetId, SegmentId};
use crate::core::sys::Vec;
use crate::linux::host::small_flags;
use crate::vfs::mount::store::Store;
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNodeReservation};
use kernel::sync::{new_mutex, Arc, Mutex};

/// A fileset, and a cgroup's id.
pub(crate) type LaneId = (FilesetId, usize);

/// A batch's sequence number in its lane.
#[derive(Clone, Copy)]
pub(crate) struct Ticket(u64);

/// The lanes of one aggregate that are in use.
#[pin_data]
pub(crate) struct Lanes {
    #[pin]
    lanes: Mutex<RBTree<LaneId, Lane>>,
}

#[derive(Default)]
struct Lane {
    /// The segments that the lane holds, each with the number of its holds.
    segments: Vec<(SegmentId, usize)>,
    /// Background writeback, and what somebody waits for, by ticket. The two take turns.
    waiting: [RBTree<u64, Batch>; 2],
    turn: usize,
    tickets: u64,
    /// A job is placing the batches that wait.
    is_draining: bool,
}

impl Lane {
    fn is_full(&self, store: &Store) -> bool {
        self.segments.len() >= store.aggregate().space.segments_in_flight_max()
    }

    fn has_waiting(&self) -> bool {
        !self.waiting.iter().all(RBTree::is_empty)
    }

    fn next_waiting(&mut self) -> Option<(Ticket, Batch)> {
        (0..self.waiting.len()).find_map(|_| {
            self.turn ^= 1;
            let queue = self.waiting.get_mut(self.turn)?;
            let ticket = *queue.keys().next()?;
            Some((Ticket(ticket), queue.remove(&ticket)?))
        })
    }
}

/// Counts the segments of one request against its lane, until it is dropped.
pub(crate) struct Hold {
    store: Arc<Store>,
    id: LaneId,
    segments: [SegmentId; 2],
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut lanes = self.store.lanes.lanes.lock();
        let Some(lane) = lanes.get_mut(&self.id) else { return };
        lane.segments.retain(|(held, holds)| {
            *holds = holds.saturating_sub(self.segments.iter().filter(|it| *it == held).count());
            *holds > 0
        });
        settle(&self.store, &mut lanes, self.id);
    }
}

impl Lanes {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { lanes <- new_mutex!(RBTree::new()) })
    }

    /// Counts a request that starts and ends in `segments`.
    pub(crate) fn hold(store: &Arc<Store>, id: LaneId, segments: [SegmentId; 2]) -> Option<Hold> {
        let mut lanes = store.lanes.lanes.lock();
        if lanes.get(&id).is_none() {
            lanes.try_create_and_insert(id, Lane::default(), small_flags()).ok()?;
        }
        let held = &mut lanes.get_mut(&id)?.segments;
        held.reserve(segments.len()).ok()?;
        for segment in segments {
            match held.iter_mut().find(|(other, _)| *other == segment) {
                Some((_, holds)) => *holds += 1,
                None => held.push((segment, 1)).ok()?,
            }
        }
        Some(Hold { store: store.clone(), id, segments })
    }

    /// Gives `batch` back if it may be placed now, and otherwise keeps it until it may. One that has
    /// waited before comes with its `ticket`.
    pub(crate) fn admit(
        store: &Arc<Store>,
        id: LaneId,
        ticket: Option<Ticket>,
        batch: Batch,
    ) -> Option<Batch> {
        let mut lanes = store.lanes.lanes.lock();
        let Some(lane) = lanes.get_mut(&id) else { return Some(batch) };
        if !lane.is_full(store) && (ticket.is_some() || !lane.has_waiting()) {
            return Some(batch);
        }
        let Ok(node) = RBTreeNodeReservation::new(small_flags()) else { return Some(batch) };
        lane.tickets += 1;
        let queue =
            &mut lane.waiting[usize::from(batch.first().is_some_and(|first| first.is_awaited()))];
        queue.insert(node.into_node(ticket.map_or(lane.tickets, |ticket| ticket.0), batch));
        settle(store, &mut lanes, id);
        None
    }
}

/// Starts to place what waits in a lane that has room, and forgets a lane that is idle.
fn settle(store: &Arc<Store>, lanes: &mut RBTree<LaneId, Lane>, id: LaneId) {
    let Some(lane) = lanes.get_mut(&id).filter(|lane| !lane.is_draining) else { return };
    if lane.has_waiting() && !lane.is_full(store) {
        lane.is_draining = true;
        let owner = store.clone();
        store.placing.defer(move || drain(&owner, id));
    } else if lane.segments.is_empty() {
        lanes.remove(&id);
    }
}

fn drain(store: &Arc<Store>, id: LaneId) {
    loop {
        let mut lanes = store.lanes.lanes.lock();
        let Some(lane) = lanes.get_mut(&id) else { return };
        let Some((ticket, batch)) = (!lane.is_full(store)).then(|| lane.next_waiting()).flatten()
        else {
            lane.is_draining = false;
            return settle(store, &mut lanes, id);
        };
        drop(lanes);
        batch.submit_while(|batch| admit(batch, Some(ticket)));
    }
}
