//! The steps that commit, checkpoint and clean, in line or on the second thread.

use super::attempt::is_fault;
use super::Run;
use crate::host;
use crate::lockstep::{self, Job};
use sagafs_core::sys::hosted::{fail_allocations, sleep_ms};
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Result, Trim};
use sagafs_testkit::AggregateExt;

#[derive(Clone, Copy, Debug)]
pub(super) enum Task {
    Commit,
    Checkpoint,
    Clean,
    Maintain,
    Freeze,
    Trim,
    RetryRetired,
    Grow,
    Scrub,
    /// This many steps of the reaper.
    Reap(u8),
}

impl Task {
    /// Returns whether all that came before is now promised to be durable.
    fn perform(self, aggregate: &Shared<Aggregate>) -> Result<bool> {
        match self {
            Task::Commit => aggregate.checkpoints.commit()?,
            Task::Checkpoint => aggregate.checkpoints.checkpoint()?,
            Task::Clean => _ = aggregate.checkpoints.clean(u64::MAX)?,
            Task::Grow => _ = aggregate.checkpoints.grow()?,
            Task::Scrub => assert_eq!(host::scrub(aggregate)?, []),
            Task::Reap(steps) => {
                (0..steps).try_for_each(|_| aggregate.registry.reap_some().map(drop))?
            }
            Task::Trim => aggregate.checkpoints.trim(&mut Trim::new(0..u64::MAX), |step| step())?,
            Task::RetryRetired => _ = aggregate.checkpoints.retry_retired(Default::default())?,
            Task::Maintain => aggregate.maintain(),
            Task::Freeze => {
                aggregate.checkpoints.freeze()?;
                aggregate.checkpoints.thaw();
            }
        }
        Ok(matches!(self, Task::Commit | Task::Checkpoint | Task::Freeze))
    }
}

impl Run {
    /// From now on no crash may lose any change so far.
    pub(super) fn promise_all(&self) {
        self.disk.promise(self.history.len() - 1);
    }

    fn perform(&mut self, task: Task, horizon: u64) {
        self.say(format_args!("{task:?}"));
        let aggregate = self.mount.aggregate.clone();
        let result = self.attempt(horizon, |_| task.perform(&aggregate));
        if result.is_some_and(|result| result.expect("upkeep always works")) {
            self.promise_all();
        }
    }

    pub(super) fn commit(&mut self) {
        self.perform(Task::Commit, 3);
    }

    fn choose_task(&mut self, may_freeze: bool) -> Task {
        // A scrub would take a read that fails for damage.
        let scrubs = self.plan.fault_odds == 0.0;
        self.choose_weighted(&[
            (14, Task::Checkpoint),
            (8, Task::Clean),
            (10, Task::Maintain),
            (4, Task::Commit),
            (may_freeze.into(), Task::Freeze),
            (scrubs.into(), Task::Scrub),
            (6, Task::Reap(12)),
            (1, Task::Trim),
            (1, Task::RetryRetired),
            (1, Task::Grow),
        ])
    }

    pub(super) fn upkeep(&mut self) {
        sleep_ms(self.rng.u64(..20_000));
        // A freeze beside the cleaner would make that fail, as it should.
        let task = self.choose_task(self.mount.job.is_none());
        self.perform(task, 20);
    }

    /// Starts a task that goes on during the next steps.
    pub(super) fn upkeep_beside(&mut self) {
        if self.mount.job.is_none() {
            let task = self.choose_task(false);
            self.start_beside(task);
        }
    }

    pub(super) fn start_beside(&mut self, task: Task) {
        let starved = self.rng.f32() < self.plan.fault_odds;
        let failures = if starved { self.choose_failures(300) } else { 0..0 };
        self.faulted |= starved;
        self.say(format_args!("{task:?} beside, failing allocations {failures:?}"));
        let (aggregate, disk) = (self.mount.aggregate.clone(), self.disk.clone());
        let (state, reads) = (self.history.len() - 1, self.mount.reads_that_end());
        self.mount.job = Some(Job::start(self.rng.u64(..), move || {
            sagafs_core::sys::hosted::on_sleep(reads);
            fail_allocations(failures);
            if task.perform(&aggregate)? {
                disk.promise(state);
            }
            Ok(())
        }));
    }

    pub(super) fn tend_job(&mut self) {
        lockstep::maybe_pass();
        if self.mount.job.as_ref().is_some_and(Job::is_done) {
            self.finish_job();
        }
    }

    pub(super) fn finish_job(&mut self) {
        let Some(result) = self.mount.job.take().map(Job::finish) else { return };
        self.say(format_args!("the task beside ends: {result:?}"));
        if let Err(error) = result {
            let excused = self.faulted && (is_fault(error) || self.is_halted());
            assert!(excused, "upkeep on the second thread gives {error:?}");
        }
    }

    /// The disk is sound again, so all its capacity must come back.
    pub(super) fn give_back_retired(&mut self) {
        let retired =
            |run: &Self| run.mount.aggregate.space.report().expect("the report").retired_segments;
        self.tally.retired_segments += retired(self);
        // A crash may have taken the fileset of the last step.
        self.set = 0;
        self.perform(Task::RetryRetired, 0);
        assert_eq!(retired(self), 0, "segments stay retired");
    }

    pub(super) fn reap(&mut self) {
        let steps = self.rng.u8(1..6);
        self.perform(Task::Reap(steps), 3);
    }

    pub(super) fn shrink(&mut self) {
        self.mount.aggregate.space.shrink(self.rng.u64(..1000));
    }
}
