// SPDX-License-Identifier: GPL-2.0

//! `sagafs tick`.

use super::policy;
use crate::backend::{self, Backend, Fileset, Intent, Target, OPERATIONS_MAX};
use crate::files::Reported;
use crate::text::name::{escape, show};
use crate::text::output;
use crate::transfer::{derived, hold_still};
use anyhow::{bail, Result};
use sagafs_core::format::{FilesetId, Retention, Role};
use sagafs_core::Operation;
use serde_json::json;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;

const ENDING: &str = "auto-";

/// Clone the filesets that have changed, and thin out their older clones
///
/// It acts on those with a policy: see keep in `sagafs set`. The clones are NAME.auto-TIME, in UTC.
/// It deletes no others, and none that is mounted, guarded or has been renamed. The systemd timer
/// sagafs-tick.timer runs it every hour; so can cron.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs set /mnt alice keep=24h,7d,4w,12m && sagafs tick /mnt
  sagafs tick --json")]
pub struct Tick {
    /// A device, an image, or a path in a mounted fileset [default: all that are mounted]
    #[arg(value_name = "AGGR")]
    aggregate: Option<PathBuf>,
    /// Print what was made and deleted, as JSON
    #[arg(long)]
    json: bool,
}

/// Whether `tick` has made it, and nobody has taken it over by giving it a name of their own.
pub fn is_automatic(clone: &Fileset) -> bool {
    let ending = clone.name.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    clone.role == Role::History && ending.starts_with(ENDING.as_bytes())
}

#[derive(Default)]
struct Outcome {
    cloned: Vec<String>,
    deleted: Vec<String>,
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
        if self.json {
            output::json(&json!({"cloned": outcome.cloned, "deleted": outcome.deleted}))?;
        }
        if !outcome.failures.is_empty() {
            bail!(Reported);
        }
        Ok(())
    }
}

/// The filesets of an aggregate at one moment.
struct Survey {
    filesets: HashMap<FilesetId, Fileset>,
    /// By public id, the automatic clones of each, the newest first.
    histories: HashMap<u64, Vec<FilesetId>>,
    /// The largest counts among each group's members. All follow these, or no clone of the whole
    /// group might be left.
    group_policies: HashMap<Vec<u8>, Retention>,
}

impl Survey {
    fn of(aggregate: &dyn Backend) -> Result<Self> {
        let (mut filesets, mut histories) = (aggregate.filesets()?, HashMap::<_, Vec<_>>::new());
        filesets.sort_by_key(|fileset| Reverse(fileset.generation));
        for clone in filesets.iter().filter(|it| is_automatic(it)) {
            histories.entry(clone.clone_of).or_default().push(clone.id);
        }
        let mut group_policies = HashMap::<_, Retention>::new();
        for Fileset { settings, .. } in filesets.iter().filter(|it| !it.settings.group.is_empty()) {
            let keep = group_policies.entry(settings.group.to_vec()).or_default();
            *keep = std::array::from_fn(|unit| keep[unit].max(settings.keep[unit]));
        }
        let filesets = filesets.into_iter().map(|it| (it.id, it)).collect();
        Ok(Self { filesets, histories, group_policies })
    }

    fn policy(&self, Fileset { settings, .. }: &Fileset) -> Retention {
        self.group_policies.get(&settings.group[..]).copied().unwrap_or(settings.keep)
    }

    /// Those with a policy, by name.
    fn subjects(&self) -> Vec<&Fileset> {
        let has_policy =
            |it: &&Fileset| it.role == Role::ReadWrite && self.policy(it) != Retention::default();
        let mut subjects: Vec<_> = self.filesets.values().filter(has_policy).collect();
        subjects.sort_by_key(|fileset| &fileset.name);
        subjects
    }

    fn history(&self, fileset: &Fileset) -> impl Iterator<Item = &Fileset> + Clone {
        self.histories.get(&fileset.public_id).into_iter().flatten().map(|id| &self.filesets[id])
    }

    /// A rollback keeps the version, but not the descent from the newest clone.
    fn has_changed(&self, aggregate: &dyn Backend, fileset: &Fileset) -> Result<bool> {
        let Some(newest) = self.history(fileset).next() else { return Ok(true) };
        let origin = |it: &&Fileset| self.filesets.get(&it.origin?);
        let mut line = std::iter::successors(Some(fileset), origin).take(self.filesets.len());
        if fileset.version != newest.version || !line.any(|it| it.id == newest.id) {
            return Ok(true);
        }
        Ok(aggregate.settled(fileset.clone())?.version != newest.version)
    }
}

impl Outcome {
    fn fail(&mut self, error: anyhow::Error) {
        self.failures.push(error);
    }

    fn tick(&mut self, aggregate: &Rc<dyn Backend>) -> Result<()> {
        self.make_clones(aggregate, &Survey::of(&**aggregate)?)?;
        self.thin(&**aggregate, &Survey::of(&**aggregate)?);
        Ok(())
    }

    /// The members of a group are cloned together, if any has changed.
    fn make_clones(&mut self, aggregate: &Rc<dyn Backend>, survey: &Survey) -> Result<()> {
        let (mut groups, mut names) = (BTreeMap::<_, Vec<_>>::new(), HashSet::new());
        for fileset in survey.subjects() {
            groups.entry(&fileset.settings.group[..]).or_default().push(fileset);
        }
        names.extend(survey.filesets.values().map(|fileset| &fileset.name[..]));
        let now = jiff::Timestamp::from_second(sagafs_core::sys::now().seconds)?;
        let stem = now.strftime("%Y%m%dT%H%M%SZ").to_string();
        for (group, members) in groups {
            let mut changed = Vec::new();
            for &member in &members {
                changed.extend(survey.has_changed(&**aggregate, member)?.then_some(member));
            }
            let due = if group.is_empty() || changed.is_empty() { changed } else { members };
            // Two ticks can fall in one second.
            let endings = (1..).map(|count| match count {
                1 => format!("{ENDING}{stem}"),
                _ => format!("{ENDING}{stem}-{count}"),
            });
            let mut candidates = endings
                .map(|ending| Vec::from_iter(due.iter().map(|it| derived(&it.name, &ending))));
            let clones = candidates
                .find(|all| all.iter().all(|name| !names.contains(&name[..])))
                .unwrap_or_default();
            let make = |(source, name)| Operation::Clone {
                source,
                name,
                role: Role::History,
                replace: false,
            };
            let sources = due.iter().map(|it| &it.name[..]);
            let operations: Vec<_> =
                sources.zip(clones.iter().map(Vec::as_slice)).map(make).collect();
            if group.is_empty() {
                self.apply_each(&**aggregate, &operations, 1);
            } else if !due.is_empty() {
                match hold_still(aggregate, &due) {
                    Ok(_still) => self.apply_each(&**aggregate, &operations, operations.len()),
                    Err(error) => self.fail(error),
                }
            }
        }
        Ok(())
    }

    fn thin(&mut self, aggregate: &dyn Backend, survey: &Survey) {
        let mut operations = Vec::new();
        for fileset in survey.subjects() {
            let history = survey.history(fileset);
            let kept = policy::kept(survey.policy(fileset), history.clone().map(|it| it.created));
            for (clone, is_kept) in history.zip(kept) {
                if !(is_kept || clone.mounted || clone.settings.guarded) {
                    operations.extend([clone.expected(), Operation::Delete { name: &clone.name }]);
                }
            }
        }
        self.apply_each(aggregate, &operations, 2);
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

#[cfg(test)]
mod tests {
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
