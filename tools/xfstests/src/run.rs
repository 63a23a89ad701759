// SPDX-License-Identifier: GPL-2.0

//! Dealing the tests out to guests that run side by side.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use clap::{value_parser, Args, ValueEnum};
use sagafs_dev::build::Checkout;
use sagafs_dev::process::{announce, Checked, Lock};
use sagafs_dev::setup::{self, Kernel, Toolchain};
use sagafs_dev::vm::{Disks, Guest, Job, Machine, Payload, Size};

use crate::expected::Expected;
use crate::results::{Record, Results, Verdict};
use crate::shard::{Outcome, Shard};
use crate::tree::Tree;

/// Enough to make a boot cheap, and few enough that the guests finish together.
const SHARD_TESTS: usize = 50;
/// For the test, scratch and log-writes devices. Some tests fill one, so larger is slower.
const DISKS: [Size; 3] = [Size::mib(5 << 10); 3];
/// Each saves emulated time, and takes no check away.
const KERNEL_OPTIONS: [&str; 4] =
    ["init_on_alloc=0", "randomize_kstack_offset=off", "norandmaps", "audit=0"];

#[derive(Clone, Copy, ValueEnum)]
enum Rerun {
    /// Those that failed, unless that is expected
    Failed,
    /// Those that were not run
    NotRun,
    /// Those whose result came from another build
    Stale,
    All,
}

#[derive(Args)]
pub struct Options {
    /// Run these tests again, though they have a result
    #[arg(long, value_enum)]
    rerun: Option<Rerun>,
    /// How many guests run side by side [default: one for each processor]
    #[arg(long, value_parser = value_parser!(u8).range(1..))]
    guests: Option<u8>,
    /// Seconds that one test may take
    #[arg(long, default_value_t = 900, value_parser = value_parser!(u32).range(1..))]
    timeout: u32,
    /// Processors of each guest
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    cpus: u8,
    #[arg(long, value_enum, default_value_t = Kernel::Stock)]
    kernel: Kernel,
}

pub fn run(
    checkout: &Checkout,
    tree: &Tree,
    tests: &[String],
    results: &Results,
    expected: &Expected,
    options: &Options,
) -> Result<()> {
    let _only_run = Lock::try_take(&results.folder)
        .with_context(|| format!("another run is using {:?}", results.folder))?;
    // All that the guests get is copied now, so that the checkout can change during a long run.
    let work = results.folder.join("work");
    renew(&work)?;
    let toolchain = setup::ensure()?;
    let payload = Payload::build(checkout, &toolchain, options.kernel)?.copy_to(&work)?;
    let scripts = checkout.top().join("tools/xfstests/guest");
    Command::new("cp").arg("-R").arg(scripts).arg(&work).run()?;
    let mut build = format!("Linux {}", toolchain.bootable(options.kernel)?.release);
    if results.filesystem == "sagafs" {
        build += &format!(", module {:08x}", crc32c::crc32c(&fs::read(&payload.module)?));
    }

    let mut waiting = VecDeque::new();
    for test in tests {
        let is_excused = expected.reason(&results.filesystem, test).is_some();
        let is_stale =
            |record: &Record| matches!(options.rerun, Some(Rerun::Stale)) && record.build != build;
        let last = results.get(test)?.filter(|record| !is_stale(record));
        if is_due(last.map(|record| record.verdict), is_excused, options.rerun) {
            waiting.push_back(test.as_str());
        }
    }
    if waiting.is_empty() {
        announce("Each test has a result already; RERUN=all runs them again");
        return Ok(fs::remove_dir_all(work)?);
    }

    let processors = thread::available_parallelism()?.get() / usize::from(options.cpus);
    let guests = options.guests.map_or(processors, usize::from).clamp(1, waiting.len());
    announce(&format!("{} tests on {}, {guests} at a time", waiting.len(), results.filesystem));
    let run = Run {
        image: tree.make_image(&toolchain.cache, &work)?,
        queue: Mutex::new(Queue { unfinished: waiting.len(), waiting }),
        checkout,
        toolchain,
        payload,
        build,
        results,
        options,
        guests,
        work,
    };
    thread::scope(|scope| {
        let run = &run;
        let workers: Vec<_> = (0..guests).map(|n| scope.spawn(move || run.work(n))).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;
    Ok(fs::remove_dir_all(&run.work)?)
}

fn is_due(last: Option<Verdict>, is_excused: bool, rerun: Option<Rerun>) -> bool {
    match (last, rerun) {
        (None, _) | (_, Some(Rerun::All)) => true,
        (Some(Verdict::Failed), Some(Rerun::Failed)) => !is_excused,
        (Some(verdict), Some(Rerun::Failed)) => verdict.is_failure(),
        (Some(verdict), Some(Rerun::NotRun)) => verdict == Verdict::NotRun,
        (Some(_), None | Some(Rerun::Stale)) => false,
    }
}

fn renew(folder: &Path) -> Result<()> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    Ok(fs::create_dir(folder)?)
}

struct Queue<'a> {
    /// The tests that no guest has.
    waiting: VecDeque<&'a str>,
    unfinished: usize,
}

struct Run<'a> {
    checkout: &'a Checkout,
    toolchain: Toolchain,
    payload: Payload,
    image: PathBuf,
    build: String,
    results: &'a Results,
    options: &'a Options,
    guests: usize,
    work: PathBuf,
    queue: Mutex<Queue<'a>>,
}

impl<'a> Run<'a> {
    fn queue(&self) -> MutexGuard<'_, Queue<'a>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Boots one guest after another, until no test waits.
    fn work(&self, worker: usize) -> Result<()> {
        let folder = self.work.join(worker.to_string());
        loop {
            let tests = self.take_shard();
            if tests.is_empty() {
                return Ok(());
            }
            let finished = self.run_shard(&tests, &folder)?;
            let mut queue = self.queue();
            tests[finished..].iter().rev().for_each(|test| queue.waiting.push_front(test));
        }
    }

    fn take_shard(&self) -> Vec<&'a str> {
        let mut queue = self.queue();
        let share = queue.unfinished.div_ceil(self.guests);
        let count = share.min(SHARD_TESTS).min(queue.waiting.len());
        queue.waiting.drain(..count).collect()
    }

    /// Returns how many of the tests got a result, which is at least one.
    fn run_shard(&self, tests: &[&str], folder: &Path) -> Result<usize> {
        // A busy host can starve one boot. Two in a row mean that something is wrong.
        let begin = || Shard::begin(self.boot(tests, folder)?, folder, tests[0]);
        let mut shard = begin().or_else(|error| {
            eprintln!("warning: {error:#}");
            begin()
        })?;
        let limit = Duration::from_secs(self.options.timeout.into());
        for (index, test) in tests.iter().enumerate() {
            let outcome = shard.finish(test, tests.get(index + 1).copied(), limit)?;
            self.record(test, outcome, folder)?;
            if shard.has_ended() {
                return Ok(index + 1);
            }
        }
        Ok(tests.len())
    }

    fn boot(&self, tests: &[&str], folder: &Path) -> Result<Guest> {
        if folder.exists() {
            fs::remove_dir_all(folder)?;
        }
        Command::new("cp").arg("-R").arg(self.work.join("guest")).arg(folder).run()?;
        let command = ["bash", "shard.sh", &self.results.filesystem];
        let mut job = Job::new(folder, command.iter().chain(tests));
        job.images.push(self.image.clone());
        job.kernel_options = &KERNEL_OPTIONS;
        let machine = Machine {
            disks: Disks(DISKS.into()),
            cpus: self.options.cpus,
            kernel: self.options.kernel,
            // Each test has a limit of its own.
            timeout: u32::MAX,
            ..Machine::default()
        };
        Guest::start(self.checkout, &self.toolchain, &machine, &job, &self.payload)
    }

    fn record(&self, test: &str, outcome: Outcome, folder: &Path) -> Result<()> {
        let Outcome { verdict, reason, time } = outcome;
        let record = Record { verdict, reason, seconds: time.as_secs(), build: self.build.clone() };
        self.results.put(test, &record, &folder.join("results"))?;
        let mut queue = self.queue();
        queue.unfinished -= 1;
        let Record { seconds, reason, .. } = record;
        let line =
            format!("[{:4} left] {test} {verdict:9} {seconds:4} s  {reason}", queue.unfinished);
        eprintln!("{}", line.trim_end());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_with_a_result_runs_again_only_if_asked() {
        use Verdict::*;
        let due = |is_excused, rerun| {
            let verdicts = [Passed, NotRun, Failed, TimedOut, Crashed].into_iter();
            verdicts.filter(|&last| is_due(Some(last), is_excused, rerun)).collect::<Vec<_>>()
        };
        assert!(is_due(None, true, None));
        assert_eq!(due(false, None), []);
        assert_eq!(due(false, Some(Rerun::Failed)), [Failed, TimedOut, Crashed]);
        assert_eq!(due(true, Some(Rerun::Failed)), [TimedOut, Crashed]);
        assert_eq!(due(false, Some(Rerun::NotRun)), [NotRun]);
        assert_eq!(due(true, Some(Rerun::All)).len(), 5);
    }
}
