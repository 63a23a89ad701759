// SPDX-License-Identifier: GPL-2.0

//! `sagafs tick`.

use super::reading::differ_only_by_reading;
use super::room::{growth, Pause, Room};
use super::survey::{Survey, Unit, TAG_START};
use super::thinning::Thinning;
use crate::backend::{self, Backend, Fileset, Intent, Target, OPERATIONS_MAX};
use crate::files::Reported;
use crate::holders::Holders;
use crate::text::name::{escape, show};
use crate::text::{output, size::human};
use crate::transfer::{derived, hold_still};
use anyhow::{anyhow, bail, Context, Result};
use sagafs_core::format::{Retention, Role};
use sagafs_core::Operation;
use serde_json::{json, Value};
use std::cmp::Reverse;
use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;

/// Clone the filesets that have changed, and thin out their older clones
///
/// It acts on those with a policy: see keep and history-limit in `sagafs set`. The clones are
/// NAME.auto-TIME, in UTC. It deletes no others, and none that is mounted, guarded or has been
/// renamed. When the aggregate runs short, it stops cloning the filesets whose history exceeds their
/// quota, names them, and exits with 1. The systemd timer sagafs-tick.timer runs it every hour; so
/// can cron.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs set /mnt alice keep=24h,7d,4w,12mo && sagafs tick /mnt
  sagafs tick --json")]
pub struct Tick {
    /// A device, an image, or a path in a mounted fileset [default: all that are mounted]
    #[arg(value_name = "AGGR")]
    aggregate: Option<PathBuf>,
    /// Print what was made and deleted, as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default)]
struct Outcome {
    cloned: Vec<String>,
    deleted: Vec<String>,
    paused: Vec<Value>,
    /// The clones that are due, and in use.
    spared: Vec<Fileset>,
    /// They are printed last, as standard error may be a file in a fileset that is held still.
    failures: Vec<anyhow::Error>,
}

impl Tick {
    pub fn run(self) -> Result<()> {
        let aggregates = match self.aggregate {
            Some(path) => vec![(path.clone(), Target::from(&*path).open(Intent::Write)?)],
            None => backend::all_writable(),
        };
        let mut outcome = Outcome::default();
        for (path, aggregate) in aggregates {
            if let Err(error) = outcome.tick(&aggregate).and_then(|()| aggregate.finish(false)) {
                outcome.fail(error.context(show(&path)));
            }
        }
        outcome.failures.iter().for_each(|error| output::warn(format_args!("{error:#}")));
        if let Some(first) = outcome.spared.first() {
            let clones = crate::text::count(outcome.spared.len() as u64, "mounted clone");
            let (first, holders) =
                (escape(&first.name), Holders::of_filesets(&Vec::from_iter(&outcome.spared)));
            output::warn(format_args!(
                "the policy would delete {clones}, such as {first}{holders}"
            ));
        }
        if self.json {
            let mut result = json!({"cloned": outcome.cloned, "deleted": outcome.deleted});
            if !outcome.paused.is_empty() {
                result["paused"] = outcome.paused.into();
            }
            if !outcome.spared.is_empty() {
                result["spared"] = outcome.spared.iter().map(|it| escape(&it.name)).collect();
            }
            output::json(&result)?;
        }
        if !outcome.failures.is_empty() {
            bail!(Reported);
        }
        Ok(())
    }
}

/// Waits until the space of deleted clones is back, so that what is measured holds still.
fn finish_freeing(aggregate: &dyn Backend) -> Result<()> {
    while aggregate.reap_step()? {}
    Ok(())
}

impl Outcome {
    fn fail(&mut self, error: anyhow::Error) {
        self.failures.push(error);
    }

    /// Goes on after a failure, which concerns one fileset or one stage.
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(error)).ok()
    }

    /// What is due by the policy goes first, since on a full disk that makes the room to clone.
    /// A limit applies last, when the clone that was the newest may go too.
    fn tick(&mut self, aggregate: &Rc<dyn Backend>) -> Result<()> {
        let backend = &**aggregate;
        let survey = Survey::of(backend)?;
        let units = survey.units();
        let overdue = units.iter().flat_map(|unit| Thinning::of(&survey, unit).by_policy());
        self.delete(backend, &Vec::from_iter(overdue));

        let cloned = self.make_clones(aggregate);
        self.note(cloned);

        if units.iter().any(Unit::has_limit) {
            self.note(finish_freeing(backend));
        }
        let survey = Survey::of(backend)?;
        let (units, mut doomed) = (survey.units(), Vec::new());
        for unit in &units {
            let (thinning, name) = (Thinning::of(&survey, unit), escape(&unit.members[0].name));
            let fitted =
                thinning.to_fit().with_context(|| format!("cannot measure the history of {name}"));
            doomed.extend(self.note(fitted).unwrap_or_else(|| thinning.by_policy()));
            self.spared.extend(thinning.held_by_mounts().into_iter().cloned());
        }
        self.delete(backend, &doomed);
        Ok(())
    }

    /// The members of a group are cloned together, if any has changed.
    fn make_clones(&mut self, aggregate: &Rc<dyn Backend>) -> Result<()> {
        let backend = &**aggregate;
        let mut filesets = backend.filesets()?;
        for fileset in filesets.iter_mut().filter(|it| it.settings.keep != Retention::default()) {
            *fileset = self.note(backend.settled(fileset.clone())).unwrap_or(fileset.clone());
        }
        let names = HashSet::<_>::from_iter(filesets.iter().map(|fileset| fileset.name.clone()));
        let survey = Survey::with(backend, filesets);
        let mut due = survey.units();
        due.retain(|unit| {
            let mut has_changed = |it: &&Fileset| self.note(survey.has_changed(it)) != Some(false);
            unit.has_policy() && unit.members.iter().any(&mut has_changed)
        });
        let paused = self.pause(backend, &survey, &mut due);
        self.note(paused);

        let now = jiff::Timestamp::from_second(sagafs_core::sys::now().seconds)?;
        let stem = format!("{TAG_START}{}", now.strftime("%Y%m%dT%H%M%SZ"));
        let new_names = Vec::from_iter(due.iter().map(|unit| unused_names(unit, &stem, &names)));
        let mut lone = Vec::new();
        for (unit, clones) in due.iter().zip(&new_names) {
            let operations = unit.members.iter().zip(clones).map(|(member, name)| {
                Operation::Clone { source: &member.name, name, role: Role::History, replace: false }
            });
            if unit.members.len() == 1 {
                lone.extend(operations);
            } else if let Some(_still) = self.note(hold_still(aggregate, &unit.members)) {
                self.apply_each(backend, &Vec::from_iter(operations), clones.len());
            }
        }
        self.apply_each(backend, &lone, 1);

        let mut needless = Vec::new();
        for (unit, clones) in due.iter().zip(&new_names) {
            // A clone that cannot be compared stays.
            needless.extend(needless_clones(aggregate, &survey, unit, clones).unwrap_or_default());
        }
        self.withdraw(backend, &needless);
        Ok(())
    }

    /// Takes out of `due` what the aggregate has no room for, the fastest in growing first.
    fn pause(
        &mut self,
        aggregate: &dyn Backend,
        survey: &Survey<'_>,
        due: &mut Vec<Unit<'_>>,
    ) -> Result<()> {
        if due.is_empty() {
            return Ok(());
        }
        let room = Room::of(aggregate, survey, due)?;
        if !due.iter().any(|unit| room.is_short_for(unit)) {
            return Ok(());
        }
        finish_freeing(aggregate)?;
        let mut room = Room::of(aggregate, survey, due)?;
        due.sort_by_key(|unit| Reverse(growth(unit)));
        due.retain(|unit| {
            let pause = self.note(room.judge(survey, unit)).flatten();
            pause.map(|pause| self.report(unit, pause)).is_none()
        });
        due.sort_by(|a, b| a.members[0].name.cmp(&b.members[0].name));
        Ok(())
    }

    fn report(&mut self, unit: &Unit<'_>, Pause { name, history, allowance, has_quota }: Pause) {
        let (name, group) = (escape(&name), escape(&unit.members[0].settings.group));
        let subject = if group.is_empty() { name.clone() } else { format!("the group {group}") };
        self.fail(anyhow!(
            "{subject} was not cloned: the aggregate is short of space, and the history of {name} \
             takes {}, more than its {} of {}; set a history-limit, delete clones, or grow the \
             aggregate",
            human(history),
            if has_quota { "quota" } else { "size" },
            human(allowance),
        ));
        self.paused.push(json!({"name": name, "history": history, "allowance": allowance}));
    }

    fn delete(&mut self, aggregate: &dyn Backend, clones: &[&Fileset]) {
        let both =
            clones.iter().flat_map(|it| [it.expected(), Operation::Delete { name: &it.name }]);
        self.apply_each(aggregate, &Vec::from_iter(both), 2);
    }

    /// Deletes clones that this tick has made, and reports them neither as made nor as deleted.
    fn withdraw(&mut self, aggregate: &dyn Backend, clones: &[Fileset]) {
        let before = self.deleted.len();
        self.delete(aggregate, &Vec::from_iter(clones));
        let gone = HashSet::<_>::from_iter(self.deleted.drain(before..));
        self.cloned.retain(|name| !gone.contains(name));
    }

    /// Applies operations in units of so many. A unit that fails does not stop the others.
    fn apply_each(&mut self, aggregate: &dyn Backend, operations: &[Operation<'_>], unit: usize) {
        for batch in operations.chunks(OPERATIONS_MAX / unit * unit) {
            match aggregate.administer(batch) {
                Ok(()) => batch.iter().for_each(|operation| match operation {
                    Operation::Clone { name, .. } => self.cloned.push(escape(name)),
                    Operation::Delete { name } => self.deleted.push(escape(name)),
                    _ => {}
                }),
                Err(error) if batch.len() == unit => self.fail(error),
                Err(_) => batch.chunks(unit).for_each(|one| self.apply_each(aggregate, one, unit)),
            }
        }
    }
}

/// A name for a clone of each member, all with one tag. Two ticks can fall in one second.
fn unused_names(unit: &Unit<'_>, stem: &str, taken: &HashSet<Vec<u8>>) -> Vec<Vec<u8>> {
    let tags = (1..).map(|count| if count == 1 { stem.into() } else { format!("{stem}-{count}") });
    let mut candidates =
        tags.map(|tag| Vec::from_iter(unit.members.iter().map(|it| derived(&it.name, &tag))));
    candidates.find(|all| all.iter().all(|name| !taken.contains(name))).unwrap_or_default()
}

/// The new clones of `unit`, if each has what the one before it has. They are compared once they
/// are made, since to compare a read-write fileset takes a clone and a checkpoint of its own.
fn needless_clones(
    aggregate: &Rc<dyn Backend>,
    before: &Survey<'_>,
    unit: &Unit<'_>,
    names: &[Vec<u8>],
) -> Result<Vec<Fileset>> {
    let mut clones = Vec::new();
    for (member, name) in unit.members.iter().zip(names) {
        let old = before.history(member).next().filter(|old| old.is_sound());
        match old.zip(aggregate.fileset(name)?) {
            Some((old, new)) if differ_only_by_reading(aggregate, old, &new)? => clones.push(new),
            _ => return Ok(Vec::new()),
        }
    }
    Ok(clones)
}

#[cfg(test)]
mod tests {
    use super::super::is_automatic;
    use super::*;
    use clap::Parser;
    use sagafs_core::format::{Settings, ROOT_FILESET};
    use sagafs_core::sys::{self, hosted::simulate};

    const HOUR: i64 = 3600;
    /// Half past midnight on Thursday, 1 January 2026.
    const START: i64 = 1_767_225_600 + HOUR / 2;

    /// An image whose root fileset has a policy, on a clock that only the test moves.
    struct Rig {
        aggregate: Rc<dyn Backend>,
        _folder: tempfile::TempDir,
    }

    impl Rig {
        fn new(keep: Retention) -> Self {
            // In memory, where thousands of flushes cost nothing.
            let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
            let image = folder.path().join("img");
            let mkfs =
                crate::mkfs::Mkfs::parse_from(["mkfs", "-q", image.to_str().unwrap(), "64M"]);
            mkfs.run().unwrap();
            let aggregate = Target::from(&*image).open(Intent::Write).unwrap();
            let settings = &Settings { keep, ..Settings::default() };
            aggregate.administer(&[Operation::Set { name: ROOT_FILESET, settings }]).unwrap();
            Self { aggregate, _folder: folder }
        }

        /// Gives the fileset another content, as its users would, and ticks.
        fn tick_at(&self, seconds: i64) {
            simulate(sys::random());
            sys::sleep_ms(seconds as u64 * 1000);
            let (name, owner) = (&b"new"[..], Default::default());
            let swap = Operation::Swap { a: ROOT_FILESET, b: name };
            self.aggregate.administer(&[Operation::Create { name, owner }]).unwrap();
            self.aggregate.administer(&[swap, Operation::Delete { name }]).unwrap();
            let mut outcome = Outcome::default();
            outcome.tick(&self.aggregate).unwrap();
            assert!(outcome.cloned.len() == 1 && outcome.failures.is_empty());
            while self.aggregate.reap_step().unwrap() {}
        }

        /// When the automatic clones were made, in the order in which they were.
        fn history(&self) -> Vec<i64> {
            let mut clones = self.aggregate.filesets().unwrap();
            clones.retain(is_automatic);
            clones.sort_by_key(|clone| clone.generation);
            clones.iter().map(|clone| clone.created).collect()
        }
    }

    #[test]
    fn a_year_of_hourly_ticks_keeps_exactly_what_the_policy_names() {
        const MONTH_DAYS: [i64; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        let rig = Rig::new([24, 7, 4, 12, 0]);
        let month_ends: Vec<_> =
            (1..=12).map(|count| MONTH_DAYS[..count].iter().sum::<i64>() * 24 - 1).collect();
        for now in 0..365 * 24 {
            rig.tick_at(START + now * HOUR);
            // The newest stands for the present day, week and month; the rest end at 23:30.
            let before = |ends: &mut dyn DoubleEndedIterator<Item = i64>, count: usize| {
                Vec::from_iter(ends.rev().filter(|&hour| hour < now).take(count - 1))
            };
            let mut expected = [
                vec![now],
                before(&mut (0..now), 24),
                before(&mut (1..=365).map(|day| day * 24 - 1), 7),
                before(&mut (0..53).map(|week| (4 + 7 * week) * 24 - 1), 4),
                before(&mut month_ends.iter().copied(), 12),
            ]
            .concat();
            expected.sort();
            expected.dedup();
            let found = Vec::from_iter(rig.history().iter().map(|time| (time - START) / HOUR));
            assert_eq!(found, expected, "after {now} hours");
        }
    }

    #[test]
    fn a_clock_that_jumps_costs_one_clone_for_each_tick() {
        let rig = Rig::new([6, 0, 0, 0, 0]);
        let mut times = Vec::from_iter((0..6).map(|hour| START + hour * HOUR));
        times.iter().for_each(|&time| rig.tick_at(time));
        for wrong in [START + 30 * 365 * 24 * HOUR, 0, START + 6 * HOUR, START - HOUR] {
            rig.tick_at(wrong);
            times.remove(0);
            times.push(wrong);
            assert_eq!(rig.history(), times);
        }
    }

    #[test]
    fn a_clock_that_starts_in_1970_at_each_boot_costs_one_clone_in_all() {
        let rig = Rig::new([0, 0, 0, 12, 0]);
        let months = Vec::from_iter((0..12).map(|month| START + month * 31 * 24 * HOUR));
        months.iter().for_each(|&time| rig.tick_at(time));
        for boot in 1..=20 {
            rig.tick_at(boot);
            rig.tick_at(months[11] + boot * HOUR);
        }
        assert_eq!(rig.history(), [&months[1..11], &[20, months[11] + 20 * HOUR]].concat());
    }
}
