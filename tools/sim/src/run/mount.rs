//! Mounting, unmounting, and going on after a crash.

use super::attempt::is_fault;
use super::data::{PendingRead, PendingWrite};
use super::Run;
use crate::disk::{Disk, Moment};
use crate::lockstep::Job;
use crate::model::Fileset;
use crate::{compare, host};
use sagafs_core::format::VnodeId;
use sagafs_core::sys::Shared;
use sagafs_core::volume::read_superblock;
use sagafs_core::{Aggregate, Error, OpenFileset, OpenOptions, Result};
use std::sync::{Arc, Mutex};

/// All that a crash wipes out.
pub(super) struct Mount {
    pub aggregate: Shared<Aggregate>,
    pub filesets: Vec<OpenFileset>,
    pub writes: Vec<PendingWrite>,
    pub reads: Arc<Mutex<Vec<PendingRead>>>,
    /// A temporary clone, and what it must hold.
    pub temporary: Option<(OpenFileset, Arc<Fileset>)>,
    /// Earlier states that have a scratch clone, oldest first.
    pub kept: Vec<Arc<Fileset>>,
    pub job: Option<Job<Result<()>>>,
    cleaned_before: u64,
}

impl Mount {
    /// A hook that ends the reads in flight after a few sleeps, as the sleeper may wait for them.
    pub fn reads_that_end(&self) -> Box<dyn FnMut() + Send> {
        let (reads, mut sleeps) = (Arc::downgrade(&self.reads), 0);
        Box::new(move || {
            sleeps += 1;
            if let Some(reads) = reads.upgrade().filter(|_| sleeps > 8) {
                reads.lock().unwrap().clear();
            }
        })
    }
    /// Recovers in memory.
    pub fn open(disk: &Arc<Disk>, options: &OpenOptions) -> Result<Self> {
        let aggregate = Aggregate::open(disk.device(), options)?;
        if aggregate.is_journal_damaged() {
            return Err(Error::JournalDamaged);
        }
        Ok(Self {
            filesets: compare::open_filesets(&aggregate)?,
            cleaned_before: aggregate.space.report()?.statistics.cleaned_segments,
            aggregate,
            writes: Vec::new(),
            reads: Arc::default(),
            temporary: None,
            kept: Vec::new(),
            job: None,
        })
    }

    /// Returns false if the disk is too full for that, as it can be only under a clone.
    pub fn reclaim_orphans(&self) -> bool {
        self.filesets.iter().all(|open| match open.reclaim_orphans() {
            Err(Error::NoSpace) if open.record().origin.is_some() => {
                assert_eq!(self.aggregate.space.capacity().free_blocks, 0);
                false
            }
            result => result.map(|()| true).expect("orphans can be reclaimed"),
        })
    }
}

impl Run {
    /// Finishes a mount that has recovered the present state.
    pub(super) fn start_writing(&mut self) {
        self.disk.note_moments(self.plan.crash_odds);
        self.mount.aggregate.start_writing().expect("a recovered aggregate can be written");
        self.promise_all();
        self.delete_scratch();
        if !self.mount.reclaim_orphans() {
            self.delete_the_rest();
            assert!(self.mount.reclaim_orphans());
        }
        let mut model = self.present().clone();
        for fileset in model.iter_mut().filter(|fileset| fileset.is_writable()) {
            Arc::make_mut(fileset).vnodes.retain(|_, vnode| vnode.status.links > 0);
        }
        self.history.push(model);
    }

    /// Makes the aggregate read-only and writable again, with files open and I/O in flight.
    pub(super) fn pause_writing(&mut self) {
        if self.stop_writing() {
            let refused = self.open().unlink(VnodeId::ROOT, b"any", Default::default());
            assert_eq!(refused, Err(Error::ReadOnly));
            if self.judge(None, None, |open| open.aggregate().start_writing()).is_none() {
                let retried = self.mount.aggregate.start_writing();
                assert!(retried.is_ok() || self.is_halted(), "a second try gives {retried:?}");
            }
        }
    }

    fn stop_writing(&mut self) -> bool {
        self.finish_job();
        self.say(format_args!("stop writing"));
        let result = self.attempt(12, |open| open.aggregate().stop_writing());
        result.map(|result| result.map(|()| self.promise_all()).expect("unmounting")).is_some()
    }

    pub(super) fn remount(&mut self) {
        if self.stop_writing() {
            host::assert_fsck_clean(&Disk::new(self.disk.durable()));
            self.restart(self.disk.moment());
        }
    }

    /// Goes back to `moment`, and loses the power, or only the writer: then the disk's cache
    /// stays, and may yet be lost.
    pub(super) fn restart(&mut self, mut moment: Moment) {
        self.finish_job();
        self.check_crashes();
        let cleaned = self.mount.aggregate.space.report().expect("the report").statistics;
        self.tally.cleaned_segments += cleaned.cleaned_segments - self.mount.cleaned_before;
        self.tally.restarts += 1;
        if self.rng.bool() {
            moment = moment.crashed(&mut self.rng);
        }
        let promised = moment.promised;
        self.say(format_args!("restart, with state {promised} promised"));
        self.disk = Disk::at(moment, self.rng.u64(..));
        self.plan.prepare(&self.disk);

        let armed = self.arm(20);
        let first_try = Mount::open(&self.disk, &self.plan.options);
        self.disarm();
        self.mount = match first_try {
            Err(error) if armed && (is_fault(error) || error == Error::JournalDamaged) => {
                Mount::open(&self.disk, &self.plan.options)
            }
            first_try => first_try,
        }
        .expect("the aggregate recovers");
        let reports = host::take_complaints();
        self.faulted = false;
        let (reached, found) =
            compare::find_recovered(&self.mount.filesets, &self.history, promised, &reports)
                .expect("recovery keeps what was synced");
        self.history.truncate(reached);
        self.history.push(found);
        self.check_label(&self.mount.aggregate, promised);
        for (_, state) in &mut self.labels {
            state.take_if(|state| *state > promised);
        }
        let is_behind = armed && {
            let newest = read_superblock(&self.disk.device(), false).expect("the disk is sound");
            newest.superblock.generation >= self.mount.aggregate.space.generation()
        };
        if is_behind {
            // The mount could not read the one copy of a checkpoint that was never promised. Until
            // writing has started, a crash may rightly bring that back.
            self.mount.aggregate.start_writing().expect("a recovered aggregate can be written");
        }
        self.start_writing();
    }
}
