//! Carrying filesets as steps, as restore, move and release do. Any fileset can be the base of any
//! other, so increments also lead backwards, and between filesets that have diverged or never met.

use super::scratch::{BUILT, COPIES};
use super::Run;
use crate::disk::Disk;
use crate::model::Fileset;
use crate::{host, transfer};
use sagafs_core::format::{Role, Step, Steps};
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Claim, Error, OpenFileset, Operation, Result, Snapshot};
use std::sync::Arc;

/// A fileset that is open for export, and what it holds.
struct Source {
    snapshot: Snapshot,
    model: Arc<Fileset>,
}

/// What an increment starts from where it is exported, and where it is imported.
type Base<'a> = (&'a Source, &'a Source);

impl Run {
    pub(super) fn rebuild(&mut self) {
        if !self.plan.clones {
            return;
        }
        let mut chain = [&self.mount.kept[..], self.present()].concat();
        self.rng.shuffle(&mut chain);
        chain.truncate(self.rng.usize(1..=4));
        if self.rng.bool() {
            chain.extend(self.mount.kept.last().cloned());
            chain.push(self.model());
        }
        self.rebuild_through(&chain);
        self.keep();
    }

    /// Turns a fileset into each of `chain`, one after another.
    pub(super) fn rebuild_through(&mut self, chain: &[Arc<Fileset>]) {
        let home = self.mount.aggregate.clone();
        let chain = chain.iter().map(|model| self.open_source(&home, model.clone()));
        let Some(chain) = chain.collect::<Option<Vec<_>>>() else { return };
        match self.rng.u8(..4) {
            0 => _ = self.restore_chain(&home, None, &chain),
            1 => _ = self.restore_chain(&home, Some((&chain[0], &chain[0])), &chain[1..]),
            _ => self.rebuild_elsewhere(&chain),
        }
        self.check_scratch(&home);
        self.delete_scratch();
    }

    fn rebuild_elsewhere(&mut self, chain: &[Source]) {
        let disk = Disk::at(host::formatted(64).moment(), self.rng.u64(..));
        let away = Aggregate::open(disk.device(), &self.plan.options).expect("it is new");
        away.start_writing().expect("it is new");
        disk.note_moments(self.plan.crash_odds / 4.0);
        let before = self.tally.rebuilds;
        let done = match self.rng.bool() {
            true => self.restore_chain(&away, None, chain),
            false => self.restore_and_send_back(&away, chain),
        };
        self.tally.rebuilds_elsewhere += self.tally.rebuilds - before;

        let earlier = disk.take_moments().into_iter().map(|moment| (moment, false));
        for (moment, has_copy) in earlier.chain([(disk.moment(), done.is_some())]) {
            let wreck = Disk::at(moment.crashed(&mut self.rng), 0);
            let found = Aggregate::open(wreck.device(), &self.plan.options).expect("it recovers");
            assert!(
                !has_copy || found.registry.fileset(COPIES[0]).is_ok(),
                "a restore was not durable"
            );
            self.check_scratch(&found);
            host::assert_fsck_clean(&wreck);
        }
    }

    /// Each build takes one increment or several, and is the base of the next.
    fn restore_chain(
        &mut self,
        target: &Shared<Aggregate>,
        base: Option<Base<'_>>,
        chain: &[Source],
    ) -> Option<()> {
        let Some(last) = self.rng.choice(0..chain.len()) else { return Some(()) };
        let copy = self.restore(target, COPIES[0], base, &chain[..=last])?;
        self.restore_chain(target, Some((&chain[last], &copy)), &chain[last + 1..])
    }

    /// Exports how two copies differ, and imports that onto the original of the first.
    fn restore_and_send_back(&mut self, away: &Shared<Aggregate>, chain: &[Source]) -> Option<()> {
        let old = self.restore(away, COPIES[0], None, &chain[..1])?;
        let new = self.restore(away, COPIES[1], None, &chain[chain.len() - 1..])?;
        let home = self.mount.aggregate.clone();
        self.restore(&home, COPIES[0], Some((&old, &chain[0])), &[new]).map(drop)
    }

    /// Imports each of `increments` into one build, which then becomes the clone `name`.
    fn restore(
        &mut self,
        target: &Shared<Aggregate>,
        name: &[u8],
        base: Option<Base<'_>>,
        increments: &[Source],
    ) -> Option<Source> {
        let (mut from, onto) = base.unzip();
        let begin = Operation::Begin { name: BUILT, base: onto.map(|it| &it.model.name[..]) };
        self.say(format_args!("build on {:?}", onto.map(|it| it.snapshot.record().name)));
        self.attempt_in_space(20, || target.registry.administer(&[begin], &mut None))?;
        let claim = self.attempt_in_space(1, || Claim::new(target, BUILT))?;
        let mut expected = onto.map(|it| it.model.clone());
        for next in increments {
            self.say(format_args!("import {}", next.model.name.escape_ascii()));
            let (mut rng, base) = (self.rng.fork(), from.replace(next).map(|it| &it.snapshot));
            let mut sent = Vec::new();
            let import = &mut |batch: &[u8]| {
                sent.extend(Steps::new(batch).filter_map(|step| match step {
                    Ok((vnode, Step::Inline { block, .. })) => Some((vnode, block)),
                    _ => None,
                }));
                claim.import(batch, || true)
            };
            self.attempt_in_space(60, || transfer::send(&next.snapshot, base, &mut rng, import))?;
            expected = Some(Arc::new(next.model.restored(expected.as_deref(), name, &sent)));
            if self.one_in(4) {
                self.attempt_in_space(20, || target.checkpoints.checkpoint())?;
            }
        }

        let (id, expected) = (claim.id(), expected?);
        drop(claim);
        self.restored.push(expected.clone());
        let clone_of = Some(self.restored.len() as u64);
        let operations = [
            Operation::Expect { name: BUILT, id, version: Some(expected.version) },
            Operation::Finish { name: BUILT },
            Operation::Clone { source: BUILT, name, role: Role::Clone, replace: true },
            Operation::Identify { name, public_id: None, clone_of, uuid: None },
            Operation::Delete { name: BUILT },
        ];
        self.attempt_in_space(20, || target.registry.administer(&operations, &mut None))?;
        self.check_scratch(target);
        self.tally.rebuilds += 1;
        self.open_source(target, expected)
    }

    fn open_source(
        &mut self,
        aggregate: &Shared<Aggregate>,
        model: Arc<Fileset>,
    ) -> Option<Source> {
        let snapshot = self.attempt_in_space(20, || {
            Snapshot::take(&OpenFileset::open_id(
                aggregate,
                aggregate.registry.fileset_id(&model.name)?,
            )?)
        })?;
        Some(Source { snapshot, model })
    }

    /// As [`Self::attempt`], for a call that only a fault or a full disk can stop.
    pub(super) fn attempt_in_space<T>(
        &mut self,
        horizon: u64,
        call: impl FnOnce() -> Result<T>,
    ) -> Option<T> {
        match self.attempt(horizon, |_| call())? {
            Ok(value) => return Some(value),
            Err(Error::NoSpace) if self.plan.fills => self.tally.no_space += 1,
            Err(error) => panic!("rebuilding gives {error:?}"),
        }
        None
    }
}
