// SPDX-License-Identifier: GPL-2.0

//! The host's side of the benchmark: the boots of its three parts, and the first part's report.
//!
//! Emulated times vary by a third between boots, so filesystems are compared only within one. They
//! take turns, in an order that changes every round, and each figure is the median of the rounds.

use std::fs;
use std::io::{self, Write};

use anyhow::{ensure, Context, Result};
use clap::{Args, ValueEnum};

use crate::build::Checkout;
use crate::process::announce;
use crate::setup::Toolchain;
use crate::vm::{self, DiskProfile, Job, Machine};

const KNOWN: [&str; 6] = ["ext4", "sagafs", "xfs", "btrfs", "f2fs", "nilfs2"];
/// Every time is also given as a multiple of this filesystem's, so it always runs.
const BASELINE: &str = "ext4";
/// Many times what one filesystem's workloads take under emulation.
const SECONDS_FOR_A_TURN: u32 = 600;
/// Three for each of the second part's two filesystems.
const FILESET_DISKS: &str = "4G 4G 4G 4G 4G 4G";

const MIB: f64 = (1 << 20) as f64;
/// The figures in a line of sagafs-bench: the title, the unit, and the decimals to show.
const FIGURES: [(&str, f64, usize); 6] = [
    ("Seconds (and times ext4's)", 1.0, 2),
    ("Read requests", 1.0, 0),
    ("MiB read", MIB, 1),
    ("Write requests", 1.0, 0),
    ("MiB written", MIB, 1),
    ("Flushes", 1.0, 0),
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Workloads on files, beside ext4
    Files,
    /// Clones, dumps and many filesets, beside btrfs
    Filesets,
    /// Opening a file with and without an ACL
    Acls,
}

#[derive(Args)]
pub struct Options {
    /// Run this part only
    #[arg(long, value_enum)]
    part: Option<Part>,
    /// The percentage of the second part's files and filesets to use
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u8).range(2..=100))]
    scale: u8,
    /// What to run beside ext4, with spaces between the names, or "all"
    #[arg(long, default_value = "sagafs")]
    filesystems: String,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run on this disk, not the first part on each kind and the second on the cloud disk
    #[arg(long, value_enum)]
    disk_profile: Option<DiskProfile>,
}

impl Options {
    fn filesystems(&self) -> Result<Vec<&'static str>> {
        let chosen: Vec<_> = self.filesystems.split_whitespace().collect();
        for name in chosen.iter().filter(|&&name| name != "all") {
            ensure!(KNOWN.contains(name), "{name:?} is not \"all\" or one of {}", KNOWN.join(", "));
        }
        let runs =
            |name: &&str| *name == BASELINE || chosen.contains(name) || chosen.contains(&"all");
        Ok(KNOWN.into_iter().filter(runs).collect())
    }
}

pub fn run(checkout: &Checkout, options: &Options) -> Result<()> {
    let filesystems = options.filesystems()?;
    let bench = Bench { checkout, toolchain: crate::setup::ensure()?, options };
    let runs = |part| options.part.is_none_or(|chosen| chosen == part);
    if runs(Part::Files) {
        let both = vec![DiskProfile::Cloud, DiskProfile::Unthrottled];
        for profile in options.disk_profile.map_or(both, |profile| vec![profile]) {
            bench.files(profile, &filesystems)?;
        }
    }
    if runs(Part::Acls) {
        bench.boot(&Machine::default(), "acls", &[], &mut io::stdout())?;
    }
    if runs(Part::Filesets) {
        bench.filesets(options.disk_profile.unwrap_or(DiskProfile::Cloud))?;
    }
    Ok(())
}

fn name_of(profile: DiskProfile) -> String {
    profile.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

struct Bench<'a> {
    checkout: &'a Checkout,
    toolchain: Toolchain,
    options: &'a Options,
}

impl Bench<'_> {
    fn files(&self, disk_profile: DiskProfile, filesystems: &[&str]) -> Result<()> {
        let mut turns = Vec::new();
        for round in 0..usize::from(self.options.rounds) {
            turns.extend(filesystems.iter().cycle().skip(round).take(filesystems.len()));
        }
        let timeout = SECONDS_FOR_A_TURN * turns.len() as u32;
        let machine = Machine { disk_profile, timeout, ..Machine::default() };
        let mut lines = Vec::new();
        self.boot(&machine, "files", &turns, &mut lines)?;
        let file = self.checkout.output("bench").join(name_of(disk_profile));
        fs::write(file.with_extension("tsv"), &lines)?;
        print!("{}", Samples::parse(str::from_utf8(&lines)?)?.report(filesystems));
        Ok(())
    }

    fn filesets(&self, disk_profile: DiskProfile) -> Result<()> {
        let &Options { scale, rounds, .. } = self.options;
        // Setting up takes as long as a few rounds.
        let timeout = SECONDS_FOR_A_TURN * (3 + u32::from(rounds));
        let disks = FILESET_DISKS.parse()?;
        let machine = Machine { disks, disk_profile, timeout, ..Machine::default() };
        let arguments = [&*scale.to_string(), &rounds.to_string()];
        self.boot(&machine, "filesets", &arguments, &mut io::stdout())
    }

    /// Prints the heading of a part's report, and runs it in `build/bench`.
    fn boot(
        &self,
        machine: &Machine,
        part: &str,
        arguments: &[&str],
        output: &mut (impl Write + Send),
    ) -> Result<()> {
        let folder = self.checkout.output("bench");
        fs::create_dir_all(&folder)?;
        let mut job = Job::new(&folder, ["sagafs-bench", part].iter().chain(arguments));
        job.programs.push(self.checkout.build_program("sagafs-bench")?);
        let disk = name_of(machine.disk_profile);
        announce(&format!("Measuring {part} on the {disk} disk"));
        let processor = if vm::kvm_works(&self.toolchain.cache)? { "KVM" } else { "emulated" };
        println!(
            "\nLinux {}, 2 CPUs ({processor}), 2 GiB, {disk} disk; median of {} round(s)",
            self.toolchain.kernel, self.options.rounds
        );
        vm::run(self.checkout, &self.toolchain, machine, &job, output)
    }
}

struct Sample<'a> {
    filesystem: &'a str,
    workload: &'a str,
    figures: [f64; FIGURES.len()],
}

struct Samples<'a>(Vec<Sample<'a>>);

impl<'a> Samples<'a> {
    fn parse(lines: &'a str) -> Result<Self> {
        let parse = |line: &'a str| {
            let mut fields = line.split('\t');
            let (filesystem, workload) = fields.next().zip(fields.next())?;
            let figures: Vec<f64> =
                fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
            Some(Sample { filesystem, workload, figures: figures.try_into().ok()? })
        };
        let parse = |line| parse(line).with_context(|| format!("{line:?} is not a measurement"));
        lines.lines().map(parse).collect::<Result<_>>().map(Self)
    }

    /// In the order in which they ran.
    fn workloads(&self) -> Vec<&'a str> {
        let mut workloads = Vec::new();
        for sample in &self.0 {
            if !workloads.contains(&sample.workload) {
                workloads.push(sample.workload);
            }
        }
        workloads
    }

    fn median(&self, filesystem: &str, workload: &str, figure: usize) -> f64 {
        let rounds = self.0.iter().filter(|s| (s.filesystem, s.workload) == (filesystem, workload));
        let mut values: Vec<_> = rounds.map(|sample| sample.figures[figure]).collect();
        values.sort_by(f64::total_cmp);
        match values.len() {
            0 => f64::NAN,
            count => (values[(count - 1) / 2] + values[count / 2]) / 2.0,
        }
    }

    fn time_ratio(&self, filesystem: &str, workload: &str) -> f64 {
        self.median(filesystem, workload, 0) / self.median(BASELINE, workload, 0)
    }

    /// A table for each figure, with a row for each workload and a column for each filesystem.
    fn report(&self, filesystems: &[&str]) -> String {
        let row = |title: &str, cell: &dyn Fn(&str) -> String| {
            let cells = filesystems.iter().map(|name| format!("{:>14}", cell(name)));
            format!("{title:27}{}\n", cells.collect::<String>())
        };
        let workloads = self.workloads();
        let mut report = String::new();
        for (figure, (title, unit, decimals)) in FIGURES.into_iter().enumerate() {
            report += &format!("\n{}", row(title, &str::to_owned));
            for workload in &workloads {
                report += &row(&format!("  {workload}"), &|name| {
                    let value =
                        format!("{:.decimals$}", self.median(name, workload, figure) / unit);
                    match figure {
                        0 => format!("{value} ({:.2})", self.time_ratio(name, workload)),
                        _ => value,
                    }
                });
            }
            if figure == 0 {
                report += &row("  geometric mean", &|name| {
                    let product: f64 = workloads.iter().map(|w| self.time_ratio(name, w)).product();
                    format!("({:.2})", product.powf(1.0 / workloads.len() as f64))
                });
            }
        }
        report
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_report_has_medians_ratios_and_their_geometric_mean() {
        let lines =
            "ext4 a 1 0 0 0 0 0\next4 a 9 0 0 0 0 0\next4 a 2 0 0 0 0 0\next4 b 1 0 0 0 0 0\n\
                     xfs a 4 0 0 0 3145728 0\nxfs b 7 0 0 0 0 0\nxfs b 9 0 0 0 0 0\n";
        let report = Samples::parse(&lines.replace(' ', "\t")).unwrap().report(&["ext4", "xfs"]);
        let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let rows: Vec<_> = report.lines().map(squeeze).collect();
        let expected = [
            "a 2.00 (1.00) 4.00 (2.00)",
            "b 1.00 (1.00) 8.00 (8.00)",
            "geometric mean (1.00) (4.00)",
        ];
        assert_eq!(rows[2..5], expected);
        assert!(rows.contains(&"a 0.0 3.0".to_owned()));
        assert!(Samples::parse("ext4\ta\t1\n").is_err());
    }
}
