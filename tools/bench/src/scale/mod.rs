// SPDX-License-Identifier: GPL-2.0

//! The core at sizes that an emulated guest cannot reach, on the host.

mod image;
pub mod mounted;
mod population;

use std::env;
use std::path::Path;

use anyhow::{bail, Context, Result};
use fastrand::Rng;

use crate::report::{Figures, Report, Samples, Target, Unit, MILLISECONDS};
use crate::system::{self, timed};
use image::Image;
use population::{choose, Population};

const GIB: u64 = 1 << 30;
/// Three times what ten million files take. The log would fill a larger one, and so the memory.
const IMAGE_BYTES: u64 = 4 * GIB;
const MICROSECONDS: Unit = ("µs", 1e6);
const MIB: Unit = ("MiB", 1.0);
/// The machine whose memory the caches are sized for. Its cache of nodes holds [`FEW`] files whole.
const MEMORY: u64 = 512 << 20;
/// One whose cache holds less than half of them, so that few files must be read as many are.
const LITTLE_MEMORY: u64 = 40 << 20;
const FEW: u64 = 100_000;
const IN_DIRECTORY: u64 = 1000;
const FSCK: &str = "fsck";
const ROUNDS: usize = 3;
/// How many operations of each kind are timed in a round.
const SAMPLE: u64 = 20_000;

/// The ways to pick files: a title, the memory, and how many that were made in a row go together.
const CASES: [(&str, u64, u64); 3] = [
    ("in runs of 1,000", MEMORY, IN_DIRECTORY),
    ("at random", MEMORY, 1),
    ("at random, little memory", LITTLE_MEMORY, 1),
];

/// Does one thing in a process of its own, and prints its seconds and the peak of memory in MiB.
pub fn step(step: &str, image: &Path) -> Result<()> {
    let image = Image::open(image)?;
    let ((), seconds) = timed(|| match step {
        "format" => image.format().and_then(|()| Ok(image.mount(MEMORY)?.0.stop_writing()?)),
        FSCK => {
            let report = sagafs_fsck::check(&image.device()?, &Default::default())?;
            report.is_clean().then_some(()).context("fsck found a fault")
        }
        _ => bail!("there is no step {step:?}"),
    })?;
    println!("{seconds} {}", system::mib_in("/proc/self/status", "VmHWM:")?);
    Ok(())
}

/// The seconds and the MiB of a [`step`].
fn apart(step: &str, image: &Image) -> Result<(f64, f64)> {
    let program = env::current_exe()?;
    let program = program.to_str().context("the path is not text")?;
    let output = String::from_utf8(system::run(program, &["scale-step", step, &image.path()])?)?;
    let (seconds, mib) = output.trim().split_once(' ').context("the step gave no figures")?;
    Ok((seconds.parse()?, mib.parse()?))
}

/// Judges how much a figure has grown from the small case to the large.
fn grows_at_most(report: &mut Report, [small, large]: Figures, times: f64) {
    report.target("ratio", [large / small, f64::NAN], Target::AtMost(times));
}

/// Runs with `percent` of the full numbers of files.
pub fn run(percent: u64) -> Result<()> {
    let mut report = Report::new(["small", "large"], |line| println!("{line}"));
    format_and_mount(&mut report)?;
    let few = FEW * percent / 100;
    for (title, in_directory, growth) in
        [("by the 1,000", IN_DIRECTORY, 100), ("in one directory", u64::MAX, 10)]
    {
        report.section(&format!("{few} and {} files, {title}", growth * few));
        let (small, large) = (measure(in_directory, few)?, measure(in_directory, growth * few)?);
        for ((title, unit, small), (.., large)) in small.into_iter().zip(large) {
            let figures = report.medians(&title, unit, &[small, large]);
            grows_at_most(&mut report, figures, if title == FSCK { growth as f64 } else { 2.0 });
        }
    }
    Ok(())
}

fn format_and_mount(report: &mut Report) -> Result<()> {
    report.section("16 GiB and 16 TiB");
    let (mut times, mut peaks) = (Samples::default(), Samples::default());
    for (column, size) in (0..ROUNDS).flat_map(|_| [(0, 16 * GIB), (1, 16 << 40)]) {
        let (seconds, peak) = apart("format", &Image::new(size)?)?;
        times[column].push(seconds);
        peaks[column].push(peak);
    }
    let times = report.medians("format and mount", MILLISECONDS, &times);
    grows_at_most(report, times, 2.0);
    let [_, large] = report.medians("peak of memory", MIB, &peaks);
    report.target("the large one's", [large, f64::NAN], Target::Under(64.0));
    Ok(())
}

/// The samples among `count` files, with their titles and units.
fn measure(in_directory: u64, count: u64) -> Result<Vec<(String, Unit, Vec<f64>)>> {
    let image = Image::new(IMAGE_BYTES)?;
    image.format()?;
    let (aggregate, fileset) = image.mount(MEMORY)?;
    let (files, growing) = Population::grow(&fileset, in_directory, count)?;
    aggregate.stop_writing()?;
    drop((aggregate, fileset));

    let mut rows = vec![("create all".into(), MICROSECONDS, vec![growing])];
    let mut random = Rng::with_seed(4);
    for (case, memory, run) in CASES {
        let (aggregate, fileset) = image.mount(memory)?;
        let mut pick = || {
            let runs = choose(&mut random, count / run, (SAMPLE / run) as usize);
            runs.into_iter().flat_map(|it| it * run..(it + 1) * run).collect()
        };
        let rounds = (0..ROUNDS).map(|_| files.sample(&fileset, &mut pick));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        for (kind, operation) in ["stat", "remove", "create"].into_iter().enumerate() {
            let times = rounds.iter().map(|round| round[kind]).collect();
            rows.push((format!("{operation} {case}"), MICROSECONDS, times));
        }
        aggregate.stop_writing()?;
    }
    let (seconds, peak) = apart(FSCK, &image)?;
    rows.extend([(FSCK.into(), MILLISECONDS, vec![seconds]), (FSCK.into(), MIB, vec![peak])]);
    Ok(rows)
}
