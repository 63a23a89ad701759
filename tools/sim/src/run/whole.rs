//! The steps on the aggregate as a whole: its label, shutting it down, and emptying it.

use super::Run;
use sagafs_core::format::{Change, FileType, Timestamp, VnodeId, NODE_BLOCKS};
use sagafs_core::{Aggregate, Error, Label};

/// A label that was asked for, and the state from which on it is promised, if it ever was.
pub(super) type Labelling = (Label, Option<usize>);

impl Run {
    pub(super) fn set_label(&mut self) {
        let (old, length) =
            (self.mount.aggregate.volume.identity().label, self.choose(&[0, 9, 255]));
        let new = Label::new(&self.choose_bytes(length)).expect("it is a label");
        self.say(format_args!("set a label of {length} bytes"));
        let result = self.attempt(20, |open| open.aggregate().checkpoints.set_label(new));
        let is_done = result.map(|result| result.expect("a label needs no space")).is_some();
        assert_eq!(self.mount.aggregate.volume.identity().label, if is_done { new } else { old });
        self.labels.push((new, is_done.then_some(self.history.len())));
        if is_done {
            self.history.push(self.present().clone());
            self.promise_all();
            self.tally.labels += 1;
        }
    }

    /// Requires the last label that was `promised`, or one that was asked for later.
    pub(super) fn check_label(&self, aggregate: &Aggregate, promised: usize) {
        let is_promised = |(_, state): &Labelling| state.is_some_and(|state| state <= promised);
        let possible = &self.labels[self.labels.iter().rposition(is_promised).unwrap_or(0)..];
        let found = aggregate.volume.identity().label;
        assert!(possible.iter().any(|(label, _)| *label == found), "the label is {found:?}");
    }

    pub(super) fn shut_down(&mut self) {
        self.say(format_args!("shut down"));
        self.mount.aggregate.volume.shut_down();
        self.faulted = true;
        // The second thread may be in the middle of a request.
        self.finish_job();
        let (traffic, states) = (self.disk.traffic(), self.history.len());
        let failures = self.tally.failures;
        for step in [Self::create, Self::write, Self::punch, Self::reflink, Self::set_label] {
            step(self);
        }
        self.commit();
        self.upkeep();
        assert_eq!(self.mount.aggregate.stop_writing(), Err(Error::Halted));
        assert_eq!(self.history.len(), states, "a change was made after a shutdown");
        let now = self.disk.traffic();
        assert_eq!((now.writes, now.flushes), (traffic.writes, traffic.flushes));
        // No injected fault has failed those calls.
        self.tally.failures = failures;
        self.tally.shutdowns += 1;
        self.restart(self.disk.moment());
    }

    /// Removes all from the only fileset, and requires that all the space is back.
    pub(super) fn delete_everything(&mut self) {
        self.empty_directory(VnodeId::ROOT);
        self.open().reclaim_orphans().expect("orphans can be reclaimed");
        self.amend().vnodes.retain(|_, vnode| vnode.status.links > 0);
        self.mount.aggregate.checkpoints.checkpoint().expect("it still writes");
        let report = self.mount.aggregate.space.report().expect("the report");
        // The root may have attributes and ACLs.
        let leaves = self.model().charged_bytes() / 4096 + 2;
        assert!(report.live_blocks <= leaves * NODE_BLOCKS, "nothing is left but {report:?}");
        assert_eq!(self.mount.aggregate.space.unwritten_blocks(), 0);
        let used = report.space.total_blocks - report.space.free_blocks - report.live_blocks;
        assert!(used <= 100, "the catalog and reservations hold {used} blocks");
    }

    fn empty_directory(&mut self, dir: VnodeId) {
        let now = Timestamp::default();
        for (name, entry) in &self.model().vnodes[&dir].entries {
            let directory = entry.file_type == FileType::Directory;
            if directory {
                self.empty_directory(entry.vnode);
            }
            self.change(
                Change::Unlink { dir, name, directory, now },
                &[],
                |open| match directory {
                    true => open.rmdir(dir, name, now),
                    false => open.unlink(dir, name, now),
                },
            );
        }
    }
}
