//! Steps that steer a run into corners which chance seldom finds.

use super::upkeep::Task;
use super::Run;
use crate::disk::{Fault, Request};
use crate::lockstep;
use sagafs_core::format::BLOCK_BYTES;
use sagafs_core::OpenFileset;

impl Run {
    /// Uses up the runway with carried data, and then commits at some point of the checkpoint that
    /// writes that data, perhaps in vain, and lays more.
    pub(super) fn commit_at_the_end_of_the_runway(&mut self) {
        self.finish_job();
        let vnode = self.choose_file();
        for blocks in [OpenFileset::CARRY_MAX_BLOCKS, 1] {
            while self.carry_to(blocks, (vnode, 0, BLOCK_BYTES)) {}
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
}
