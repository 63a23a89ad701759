//! The steps on whole filesets: making, cloning, limiting and deleting them.

use super::Run;
use crate::compare;
use crate::host::OWNER;
use crate::model::{self, Fileset, Model};
use sagafs_core::format::{
    Encoded, Role, Settings, VnodeId, BLOCK_BYTES, ROOT_FILESET, WRITE_DELAY_MAX,
};
use sagafs_core::{Error, OpenFileset, Operation};
use sagafs_testkit::RegistryExt;

/// The names besides "root", which is kept so that some fileset can always be written.
const NAMES: [&[u8]; 5] = [b"a", b"b", b"c", b"d", b"e"];

impl Run {
    /// Mostly the name of a fileset that is `wanted`.
    fn choose_fileset(&mut self, wanted: impl Fn(&Fileset) -> bool) -> &'static [u8] {
        let mut names = [&NAMES[..], &[ROOT_FILESET]].concat();
        names.retain(|name| self.present().iter().any(|it| it.name == *name && wanted(it)));
        match self.rng.choice(names).filter(|_| !self.one_in(15)) {
            Some(name) => name,
            None => self.choose(&NAMES),
        }
    }

    fn choose_free_name(&mut self) -> &'static [u8] {
        let free = NAMES.into_iter().find(|name| self.present().iter().all(|it| it.name != *name));
        free.filter(|_| !self.one_in(5)).unwrap_or_else(|| self.choose(&NAMES))
    }

    fn choose_operation<'a>(&mut self, settings: &'a Settings) -> Operation<'a> {
        let (writable, frozen) = (
            self.choose_fileset(Fileset::is_writable),
            self.choose_fileset(|it| !it.is_writable()),
        );
        let other = self.choose_fileset(|it| it.name != ROOT_FILESET);
        let (any, free) = (self.choose_fileset(|_| true), self.choose_free_name());
        let role = self.choose(&[
            Role::Clone,
            Role::Backup,
            Role::Replica,
            Role::History,
            Role::ReadWrite,
        ]);
        let source = self.choose(&[writable, writable, any]);
        let deletions = if self.present().len() > 3 { 8 } else { 2 };
        self.choose_weighted(&[
            (6, Operation::Clone { source, name: free, role, replace: false }),
            (2, Operation::Clone { source, name: other, role, replace: true }),
            (2, Operation::Set { name: any, settings }),
            (1, Operation::Rename { from: other, to: free }),
            (deletions, Operation::Delete { name: other }),
            (2, Operation::Swap { a: any, b: other }),
            (2, Operation::Rollback { name: writable, clone: frozen, keep_as: free }),
        ])
    }

    /// Applies a list of operations, all or none.
    pub(super) fn administer(&mut self) {
        if !self.plan.clones {
            return;
        }
        let near_usage = self.model().visible() + self.rng.u64(..2 << 20);
        let (quota, alloc_limit) = self.choose(&[(0, 0), (0, 0), (near_usage, 0), (0, near_usage)]);
        let (guarded, write_delay) = (self.one_in(4), self.rng.u32(..=WRITE_DELAY_MAX));
        let (keep, group) =
            ([(); 5].map(|()| self.rng.u16(..)), Encoded::copy_of(self.choose(&NAMES)));
        let (group, rest) = (group.unwrap_or_default(), Settings::default());
        let settings = Settings { quota, alloc_limit, guarded, write_delay, keep, group, ..rest };
        let count = self.choose(&[1, 1, 2, 3]);
        let operations = Vec::from_iter((0..count).map(|_| self.choose_operation(&settings)));
        self.administer_as(&operations);
    }

    /// Lowers the quota to about what is used, for some steps on ranges.
    pub(super) fn work_at_the_quota(&mut self) {
        if !self.plan.clones {
            return;
        }
        let model = self.model();
        let quota = model.visible() + self.rng.u64(..4) * BLOCK_BYTES;
        let name = &model.name;
        self.administer_as(&[Operation::Set {
            name,
            settings: &Settings { quota, ..model.settings },
        }]);
        for _ in 0..10 {
            self.choose(&[Self::reflink, Self::preallocate, Self::rewrite, Self::store_whole])(
                self,
            );
        }
        self.administer_as(&[Operation::Set { name, settings: &model.settings }]);
    }

    fn administer_as(&mut self, operations: &[Operation<'_>]) {
        // Writes stay in flight while their fileset is cloned, but not while it loses its name.
        let keeps =
            |it: &Operation<'_>| matches!(it, Operation::Clone { .. } | Operation::Set { .. });
        while !operations.iter().all(keeps) && !self.mount.writes.is_empty() {
            self.end_write();
        }
        self.say(format_args!("{operations:?}"));

        let (mut expected, mut failed) = (self.present().clone(), None);
        let refusal = operations.iter().enumerate().find_map(|(index, operation)| {
            Some((index, model::administer(&mut expected, operation).err()?))
        });
        let result =
            self.attempt(20, |open| open.aggregate().registry.administer(operations, &mut failed));
        match (result, refusal) {
            (Some(Err(Error::NoSpace)), _) if self.plan.fills => self.tally.no_space += 1,
            (None | Some(Ok(())), None) => self.follow(expected, result.is_some()),
            (None, Some(_)) => {}
            (Some(Err(error)), Some((index, refusal))) if refusal.allows(error) => {
                assert_eq!(failed, Some(index));
                self.tally.refusals += 1;
            }
            (result, refusal) => panic!("the core says {result:?}, the model {refusal:?}"),
        }
    }

    /// Takes on `expected`. A call that was not `done` may have failed before or after its change.
    fn follow(&mut self, expected: Model, done: bool) {
        self.history.push(expected);
        if self.faulted && self.is_halted() {
            return;
        }
        self.mount.filesets = compare::open_filesets(&self.mount.aggregate).expect("the filesets");
        let earliest = self.history.len() - if done { 1 } else { 2 };
        let reached = compare::find_state(&self.mount.filesets, &self.history, earliest);
        self.history.truncate(reached.expect("the filesets are as the model has them") + 1);
        self.tally.administered += u64::from(done);
        if done {
            self.promise_all();
        }
    }

    pub(super) fn create_fileset(&mut self) {
        let name = self.choose_free_name();
        let exists = self.present().iter().any(|fileset| fileset.name == name);
        self.say(format_args!("create fileset {}", name.escape_ascii()));
        let result = self.attempt(12, |open| open.aggregate().registry.create_fileset(name, OWNER));
        match result {
            Some(Ok(_)) => assert!(!exists, "two filesets have one name"),
            Some(Err(Error::Exists)) if exists => {}
            Some(Err(Error::NoSpace)) if self.plan.fills => {}
            Some(Err(error)) => panic!("making a fileset gives {error:?}"),
            None => {}
        }
        if let (Ok(open), false) = (OpenFileset::open(&self.mount.aggregate, name), exists) {
            // After a failed flush it can be unreadable, and then no checkpoint has it either.
            let Ok(root) = open.status(VnodeId::ROOT) else { return assert!(self.is_halted()) };
            let mut expected = self.present().clone();
            model::put(&mut expected, Fileset::new(name, root));
            self.follow(expected, result.is_some());
        }
    }

    /// Makes a temporary clone, or checks and drops the one that was made some steps ago.
    pub(super) fn temporary_clone(&mut self) {
        if let Some((open, model)) = self.mount.temporary.take() {
            compare::content(&open, &model).expect("a temporary clone stays as it was");
            assert_eq!(open.write_inline(VnodeId::ROOT, 0, b"x"), Err(Error::ReadOnly));
        } else if self.plan.clones {
            self.say(format_args!("temporary clone"));
            match self.attempt(20, OpenFileset::temporary_clone) {
                Some(Err(Error::NoSpace)) if self.is_past_capacity_once_written() => {}
                clone => self.mount.temporary = clone.map(|clone| (clone.unwrap(), self.model())),
            }
        }
    }

    fn is_past_capacity_once_written(&self) -> bool {
        let name = &self.model().name;
        let is_writing = self.mount.writes.iter().any(|write| write.reserved_in(name) > 0);
        is_writing && self.mount.aggregate.space.capacity().free_blocks == 0
    }

    /// Deletes all but "root", and requires that nothing is left of the others.
    pub(super) fn delete_the_rest(&mut self) {
        self.finish_job();
        while !self.mount.writes.is_empty() {
            self.end_write();
        }
        self.mount.temporary = None;
        self.mount.kept.clear();
        self.delete_scratch();
        let (kept, others): (Model, Model) =
            self.present().iter().cloned().partition(|fileset| fileset.name == ROOT_FILESET);
        let deletions = Vec::from_iter(others.iter().map(|it| Operation::Evict { name: &it.name }));
        self.mount
            .aggregate
            .registry
            .administer(&deletions, &mut None)
            .expect("deleting always works");
        self.follow(kept, true);
        self.mount.aggregate.registry.finish_deletions().expect("deletions end");
        let root = self.mount.filesets[0].record();
        assert_eq!((root.origin, root.dead_items, root.totals.shared_bytes), (None, 0, 0));
        self.set = 0;
    }
}
