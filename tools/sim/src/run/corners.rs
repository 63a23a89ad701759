//! Steps that steer a run into corners which chance seldom finds.

use super::upkeep::Task;
use super::Run;
use crate::disk::{Fault, Request};
use crate::host::{self, new_vnode};
use crate::lockstep;
use sagafs_core::format::{Change, FileType, VnodeId, BLOCK_BYTES};
use sagafs_core::{Attributes, OpenFileset};

/// On a disk that is about full, each reservation takes a checkpoint, and the runway never ends.
const CARRIES_MAX: u32 = 300;

impl Run {
    /// Uses up the runway with carried data, and then commits at some point of the checkpoint that
    /// writes that data, perhaps in vain, and lays more.
    pub(super) fn commit_at_the_end_of_the_runway(&mut self) {
        self.finish_job();
        let vnode = self.choose_file();
        for blocks in [OpenFileset::CARRY_MAX_BLOCKS, 1] {
            (0..CARRIES_MAX).all(|_| self.carry_to(blocks, (vnode, 0, BLOCK_BYTES)));
        }
        if self.one_in(2) {
            // The commit has no room to carry this write, so it must take the usual way.
            self.write_as(true);
        }
        let fails = self.plan.fault_odds > 0.0 && !self.one_in(4);
        if fails {
            let number = self.rng.u64(..30);
            self.disk.inject(Fault::Passing(Request::Write, number..number + 1));
            self.faulted = true;
        }
        self.start_beside(Task::Checkpoint);
        (0..self.rng.u32(..if fails { 140 } else { 10 })).for_each(|_| lockstep::maybe_pass());
        self.disarm();
        self.create();
        self.commit();
    }

    /// Shares blocks while a checkpoint, which has to read its catalog again, is past its cut.
    pub(super) fn reflink_beside_a_checkpoint(&mut self) {
        self.finish_job();
        self.mount.aggregate.space.shrink(u64::MAX);
        self.start_beside(Task::Checkpoint);
        for _ in 0..6 {
            self.reflink();
            (0..4).for_each(|_| lockstep::maybe_pass());
        }
    }

    /// Crashes again and again, until a mount lays its runway over the records of an earlier one.
    pub(super) fn crash_repeatedly(&mut self) {
        for _ in 0..self.rng.u8(1..4) {
            self.create();
            self.commit();
        }
        for _ in 0..self.rng.u8(2..6) {
            self.finish_job();
            self.restart(self.disk.moment());
        }
    }

    /// Rebuilds through a state that has what a restored copy of it lacks: a file that gets its
    /// name later, or the extents that a truncation has yet to remove.
    pub(super) fn rebuild_around_leftovers(&mut self) {
        if !self.plan.clones {
            return;
        }
        let name = self.rng.bool().then(|| self.choose_name());
        let made = self.create_as(VnodeId::ROOT, name.as_deref(), new_vnode(FileType::Regular));
        let Some(vnode) = made else { return };
        self.scatter(vnode);
        self.set_xattr_of(vnode);
        self.set_object_acl_of(vnode);
        let mut chain = Vec::from_iter(self.keep());
        if name.is_none() {
            self.link_to(vnode);
            chain.extend(self.keep());
        }
        let [short, long] = [8, 200].map(|blocks| Attributes {
            size: Some(self.rng.u64(..blocks * BLOCK_BYTES)),
            ..Attributes::default()
        });
        let change = Change::SetAttributes { vnode, attributes: short };
        self.change(change, &[], |open| host::truncate_halfway(open, vnode, &short));
        chain.extend(self.keep());
        let is_halfway = self.open().status(vnode).is_ok_and(|status| status.trimming);
        self.tally.half_truncated += u64::from(is_halfway);
        self.set_attributes_to(vnode, long);
        self.set_xattr_of(vnode);
        self.set_object_acl_of(vnode);
        chain.push(self.model());
        self.rng.shuffle(&mut chain);
        self.rebuild_through(&chain);
    }

    /// Rebuilds through states of a file that differ in their size, and have space past it.
    pub(super) fn rebuild_around_an_overhang(&mut self) {
        if !self.plan.clones {
            return;
        }
        let (vnode, mut chain) = (self.choose_file(), Vec::new());
        for _ in 0..3 {
            let size = Some(self.rng.u64(..12 * BLOCK_BYTES));
            self.set_attributes_to(vnode, Attributes { size, ..Attributes::default() });
            let first = self.rng.u64(..12);
            self.preallocate_at(vnode, first..first + 6);
            chain.extend(self.keep());
        }
        chain.push(self.model());
        self.rng.shuffle(&mut chain);
        self.rebuild_through(&chain);
    }
}
