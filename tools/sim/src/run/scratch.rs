//! The filesets that rebuilding needs. They are not in the history, so a crash may find each of
//! them or not, but never in a state between two lists of operations.

use super::Run;
use crate::compare::{self, SCRATCH};
use crate::model::Fileset;
use sagafs_core::format::Role;
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Error, OpenFileset, Operation};
use std::sync::Arc;

/// The name of a fileset that is being built, for as long as it is inconsistent.
pub(super) const BUILT: &[u8] = b"scratch.built";
/// The names that finished restores get.
pub(super) const COPIES: [&[u8]; 2] = [b"scratch.copy0", b"scratch.copy1"];
const KEPT: [&[u8]; 3] = [b"scratch.kept0", b"scratch.kept1", b"scratch.kept2"];

impl Run {
    /// Clones the step's fileset, to rebuild from later. That may replace the oldest such clone.
    pub(super) fn keep(&mut self) -> Option<Arc<Fileset>> {
        let kept = &mut self.mount.kept;
        kept.drain(..kept.len().saturating_sub(KEPT.len() - 1));
        let name = KEPT.into_iter().find(|name| kept.iter().all(|it| it.name != *name))?;
        let (model, aggregate) = (self.model(), self.mount.aggregate.clone());
        self.say(format_args!("keep as {}", name.escape_ascii()));
        let clone =
            Operation::Clone { source: &model.name, name, role: Role::Clone, replace: true };
        self.attempt_in_space(20, || aggregate.registry.administer(&[clone], &mut None))?;
        self.mount.kept.push(Arc::new(Fileset { name: name.to_vec(), ..(*model).clone() }));
        self.mount.kept.last().cloned()
    }

    /// Requires that what is half built cannot be mounted, and that each copy is whole.
    pub(super) fn check_scratch(&mut self, aggregate: &Shared<Aggregate>) {
        let check = || {
            for name in COPIES {
                let copy = match OpenFileset::open(aggregate, name) {
                    Err(Error::NoFileset) => continue,
                    copy => copy?,
                };
                let number = copy.record().clone_of as usize;
                let expected = self.restored.get(number.wrapping_sub(1));
                let expected = expected.ok_or(anyhow::anyhow!("a copy was not identified"))?;
                compare::label(&copy, expected).and_then(|()| compare::content(&copy, expected))?;
                anyhow::ensure!(copy.record().visible() == expected.visible(), "the usage differs");
            }
            match OpenFileset::open(aggregate, BUILT).err() {
                Some(Error::NoFileset) => Ok(false),
                Some(Error::Inconsistent) if !aggregate.registry.fileset(BUILT)?.damaged => {
                    Ok(true)
                }
                other => anyhow::bail!("mounting what is half built gives {other:?}"),
            }
        };
        match check() {
            Ok(is_half_built) => self.tally.half_built += u64::from(is_half_built),
            Err(_)
                if self.faulted
                    && aggregate.space.report().is_ok_and(|report| report.condition.halted) => {}
            Err(error) => panic!("a restore gives all of its source, or nothing: {error:#}"),
        }
    }

    /// Deletes all of them but those that are kept.
    pub(super) fn delete_scratch(&mut self) {
        let (aggregate, mut names) = (&self.mount.aggregate, Vec::new());
        let listed = aggregate.registry.filesets(|record| {
            let is_kept = self.mount.kept.iter().any(|it| it.name == *record.name);
            names.extend((record.name.starts_with(SCRATCH) && !is_kept).then_some(record.name));
            Ok(())
        });
        let deletions = Vec::from_iter(names.iter().map(|name| Operation::Delete { name }));
        let deleted = match deletions.is_empty() {
            true => listed,
            false => listed.and_then(|()| aggregate.registry.administer(&deletions, &mut None)),
        };
        let excused = self.faulted && self.is_halted();
        assert!(deleted.is_ok() || excused, "deleting gives {deleted:?}");
    }
}
