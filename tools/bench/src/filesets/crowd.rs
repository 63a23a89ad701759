// SPDX-License-Identifier: GPL-2.0

//! Mounting, creating, cloning and listing among few filesets and among many.

use anyhow::{ensure, Result};

use super::disk::Disk;
use super::{disk, prepare, turns};
use crate::report::{ratios, Report, Samples, Target, MILLISECONDS};
use crate::system::timed;

const FEW: usize = 10;
const FILESETS_FOR_A_CLONE: usize = 10;
/// The mean of this many in a row includes upkeep that is only now and then due.
const RUN: usize = 8;
const STEPS: [&str; 7] = [
    "mount",
    "first create ioctl",
    "first clone ioctl",
    "next create ioctls",
    "next clone ioctls",
    "create command",
    "clone command",
];

fn fileset(number: usize) -> String {
    format!("user{number:05}")
}

pub fn measure(report: &mut Report, many: usize, samples: usize) -> Result<()> {
    let sizes = [FEW, many, many / 10];
    report.section("Among N filesets and N/10 clones");
    prepare(|column| (1..3).try_for_each(|size| populate(&disk(column, size), sizes[size])))?;

    let mut lists: [Samples; 3] = Default::default();
    let mut steps: [[Samples; 2]; STEPS.len()] = Default::default();
    for sample in 0..samples {
        // Made anew, so that they stay few.
        (0..2).try_for_each(|column| populate(&disk(column, 0), FEW))?;
        for (column, size) in turns(sample, 6).map(|turn| (turn / 3, turn % 3)) {
            let disk = disk(column, size);
            lists[size][column].push(list(&disk, sizes[size])?);
            if size < 2 {
                let times = administer(&disk, sizes[size], sample)?;
                steps.iter_mut().zip(times).for_each(|(step, time)| step[size][column].push(time));
            }
        }
    }

    for (name, step) in STEPS.iter().zip(&steps) {
        let [few, many] = [0, 1].map(|size| {
            report.medians(&format!("{name}, N = {}", sizes[size]), MILLISECONDS, &step[size])
        });
        report.target("ratio", ratios(many, few), Target::AtMost(2.0));
    }
    let [few, some, many] = [0, 2, 1].map(|size| {
        report.medians(&format!("list, N = {}", sizes[size]), MILLISECONDS, &lists[size])
    });
    // Most of the shortest list is the program's start. A quadratic one would give 10.
    let each = |times: [f64; 2], size| [0, 1].map(|at| (times[at] - few[at]) / (size - FEW) as f64);
    let growth = ratios(each(many, sizes[1]), each(some, sizes[2]));
    report.target("ratio of the time for each added fileset", growth, Target::AtMost(2.0));
    Ok(())
}

fn populate(disk: &Disk, count: usize) -> Result<()> {
    disk.format(disk.filesystem.quota_options())?;
    let top = disk.mount(None)?;
    let names: Vec<_> = (0..count).map(fileset).collect();
    disk.filesystem.create(&top, &names)?;
    let sources = names.into_iter().step_by(FILESETS_FOR_A_CLONE);
    let clones: Vec<_> = sources.map(|name| (name.clone(), name + ".clone")).collect();
    disk.filesystem.clone(&top, &clones)
}

fn list(disk: &Disk, count: usize) -> Result<f64> {
    let top = disk.mount(None)?;
    let (output, seconds) = timed(|| disk.filesystem.list(&top))?;
    let lines = output.iter().filter(|&&byte| byte == b'\n').count();
    ensure!(lines >= count + count / FILESETS_FOR_A_CLONE, "the list has only {lines} lines");
    Ok(seconds)
}

/// The seconds for each of [`STEPS`], starting from an unmounted disk. Each change is made durable.
fn administer(disk: &Disk, count: usize, sample: usize) -> Result<[f64; STEPS.len()]> {
    let mut random = fastrand::Rng::with_seed(sample as u64);
    let mut any = || fileset(random.usize(..count));
    let mounted = any();
    let (_mounted, mount) = timed(|| disk.mount(Some(&mounted)))?;
    let top = disk.mount(None)?;
    let durably = |change: &dyn Fn() -> Result<()>| timed(|| change().and_then(|()| top.sync()));
    let (mut creates, mut clones) = (Vec::new(), Vec::new());
    for turn in 0..=RUN {
        let name = [format!("{}-{sample}-{turn}", any())];
        creates.push(durably(&|| disk.filesystem.create(&top, &name))?.1);
        let source = any();
        let pair = [(source.clone(), format!("{source}.{sample}-{turn}"))];
        clones.push(durably(&|| disk.filesystem.clone(&top, &pair))?.1);
    }
    let (source, name) = (any(), format!("{}-{sample}", any()));
    let create = durably(&|| disk.filesystem.create_by_command(&top, &name))?.1;
    let name = format!("{source}.{sample}");
    let clone = durably(&|| disk.filesystem.clone_by_command(&top, &source, &name))?.1;
    let mean = |times: &[f64]| times.iter().sum::<f64>() / times.len() as f64;
    Ok([mount, creates[0], clones[0], mean(&creates[1..]), mean(&clones[1..]), create, clone])
}
