// SPDX-License-Identifier: GPL-2.0

//! The core at sizes that an emulated guest cannot reach, on the host.

mod image;
pub mod mounted;
mod population;

use std::env;
use std::path::Path;

use anyhow::{bail, Context, Result};
use fastrand::Rng;

use crate::report::median;
use crate::system::{self, timed};
use image::Image;
use population::{choose, Population};

const GIB: u64 = 1 << 30;
/// The machine whose memory the caches are sized for. Its cache of nodes holds [`FEW`] files whole.
const MEMORY: u64 = 512 << 20;
/// One whose cache holds less than half of them, so that few files must be read as many are.
const LITTLE_MEMORY: u64 = 40 << 20;
const FEW: u64 = 100_000;
const IN_DIRECTORY: u64 = 1000;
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
        "fsck" => {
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

/// Runs with `percent` of the full numbers of files.
pub fn run(percent: u64) -> Result<()> {
    println!("\n{:44}{:>10}{:>10}", "Format and mount", "seconds", "MiB");
    for (title, size) in [("16 GiB", 16 * GIB), ("16 TiB", 16 << 40)] {
        let (seconds, memory) = apart("format", &Image::new(size)?)?;
        println!("  {title:42}{seconds:10.4}{memory:10.1}");
    }

    let few = FEW * percent / 100;
    for (title, in_directory, many) in [
        ("files, 1,000 to a directory", IN_DIRECTORY, 100 * few),
        ("names in one directory", u64::MAX, 10 * few),
    ] {
        let (small, large) = (measure(in_directory, few)?, measure(in_directory, many)?);
        println!("\n{title:44}{few:>10}{many:>10}{:>10}", "ratio");
        for ((title, small), (_, large)) in small.iter().zip(large) {
            println!("  {title:42}{small:10.2}{large:10.2}{:10.2}", large / small);
        }
    }
    Ok(())
}

/// The figures among `count` files, with their titles.
fn measure(in_directory: u64, count: u64) -> Result<Vec<(String, f64)>> {
    let image = Image::new(16 * GIB)?;
    image.format()?;
    let (aggregate, fileset) = image.mount(MEMORY)?;
    let (files, growing) = Population::grow(&fileset, in_directory, count)?;
    aggregate.stop_writing()?;
    drop((aggregate, fileset));

    let (mut figures, mut random) = (vec![("create all, µs".into(), growing)], Rng::with_seed(4));
    for (case, memory, run) in CASES {
        let (aggregate, fileset) = image.mount(memory)?;
        let mut pick = || {
            let runs = choose(&mut random, count / run, (SAMPLE / run) as usize);
            runs.into_iter().flat_map(|it| it * run..(it + 1) * run).collect()
        };
        let rounds = (0..ROUNDS).map(|_| files.sample(&fileset, &mut pick));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        for (kind, operation) in ["stat", "remove", "create"].into_iter().enumerate() {
            let times = Vec::from_iter(rounds.iter().map(|round| round[kind]));
            figures.push((format!("{operation} {case}, µs"), median(&times)));
        }
        aggregate.stop_writing()?;
    }
    let (seconds, memory) = apart("fsck", &image)?;
    figures.extend([("fsck, seconds".into(), seconds), ("fsck, MiB".into(), memory)]);
    Ok(figures)
}
