//! Checking what crashes leave.

use super::mount::Mount;
use super::Run;
use crate::disk::{Disk, Moment};
use crate::{compare, host};

/// How many crashes are drawn from a moment at which the disk's cache holds something.
const CRASHES_PER_MOMENT: u32 = 2;
/// How many crashes in a row can hit one recovery.
const DEPTH_MAX: u32 = 2;

impl Run {
    /// Checks the moments that the disk has noted, and returns them.
    pub(super) fn check_crashes(&mut self) -> Vec<Moment> {
        let complaints = host::take_complaints();
        complaints.iter().for_each(|line| self.say(format_args!("log: {line}")));
        // fsck recovers too.
        let is_quiet = complaints.iter().all(|line| line.contains("recovery dropped"));
        assert!(self.faulted || is_quiet, "the core complains: {complaints:?}");
        let moments = self.disk.take_moments();
        for moment in &moments {
            for _ in 0..if moment.is_settled() { 1 } else { CRASHES_PER_MOMENT } {
                self.check_crash(moment, self.history.len(), 0);
            }
            if !moment.is_settled() && self.one_in(6) {
                self.check_takeover(moment);
            }
        }
        moments
    }

    /// The writer dies at `moment`, and the power fails while the next mount builds on what is
    /// only in the disk's cache.
    fn check_takeover(&mut self, moment: &Moment) {
        let disk = Disk::at(moment.clone(), self.rng.u64(..));
        let mount = Mount::open(&disk, &self.plan.options).expect("the aggregate recovers");
        disk.note_moments(1.0);
        mount.aggregate.start_writing().expect("a recovered aggregate can be written");
        for moment in disk.take_moments().iter().take(1) {
            (0..CRASHES_PER_MOMENT).for_each(|_| self.check_crash(moment, self.history.len(), 1));
        }
    }

    /// Requires that a crash at `moment` leaves a state from the promised one to before `end`.
    fn check_crash(&mut self, moment: &Moment, end: usize, depth: u32) {
        self.say(format_args!("crash {depth} deep, with state {} promised", moment.promised));
        let disk = Disk::at(moment.crashed(&mut self.rng), self.rng.u64(..));
        let mount = Mount::open(&disk, &self.plan.options).expect("the aggregate recovers");
        let (history, reports) = (&self.history[..end], take_reports_of_drops());
        let (reached, found) =
            compare::find_recovered(&mount.filesets, history, moment.promised, &reports)
                .expect("a crash leaves a prefix of the changes, with all that was synced");
        self.tally.dropped_writes += u64::from(reports.iter().any(|it| it.contains("a write")));
        self.check_scratch(&mount.aggregate);
        // Deeper down, the promise is what the first recovery found, which says nothing of labels.
        self.check_label(&mount.aggregate, if depth == 0 { moment.promised } else { 0 });
        host::assert_fsck_clean(&disk);
        assert_eq!(disk.traffic().writes, 0, "recovering for reading writes nothing");
        self.tally.crash_states += 1;
        self.tally.recovery_crashes += u64::from(depth > 0);

        if depth < DEPTH_MAX && self.one_in(16) {
            // What one recovery found, the next must find too.
            disk.promise(reached);
            disk.note_moments(0.4);
            mount.aggregate.start_writing().expect("a recovered aggregate can be written");
            mount.reclaim_orphans();
            mount.aggregate.registry.finish_deletions().expect("deletions go on after a crash");
            mount.aggregate.stop_writing().expect("unmounting");
            let whole = std::mem::replace(&mut self.history[reached], found);
            for moment in disk.take_moments() {
                self.check_crash(&moment, reached + 1, depth + 1);
            }
            self.history[reached] = whole;
        }
        take_reports_of_drops();
    }
}

/// What was logged since the last call. Recovery may complain of nothing but what it drops.
fn take_reports_of_drops() -> Vec<String> {
    let lines = host::take_complaints();
    assert!(
        lines.iter().all(|it| it.contains("recovery dropped")),
        "recovery complains: {lines:?}"
    );
    lines
}
