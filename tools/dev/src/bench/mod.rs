// SPDX-License-Identifier: GPL-2.0

//! The host's side of the benchmark: the boots of its parts.
//!
//! Emulated times vary by a third between boots, so filesystems are compared only within one. They
//! take turns, in an order that changes every round, and each figure is the median of the rounds.

mod chart;
mod samples;
mod targets;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{ensure, Result};
use clap::{Args, ValueEnum};

use crate::build::Checkout;
use crate::process::{announce, Checked};
use crate::sandbox::Sandbox;
use crate::setup::{Kernel, Toolchain};
use crate::vm::{self, Clock, DiskProfile, Disks, Job, Machine, Size};
use samples::Samples;

const KNOWN: [&str; 6] = ["ext4", "sagafs", "xfs", "btrfs", "f2fs", "nilfs2"];
/// Every time is also given as a multiple of this filesystem's, so it always runs.
const BASELINE: &str = "ext4";
/// The turn that uses the disk with no filesystem.
const RAW: &str = "raw";
/// With 80% of it in use, the workloads still fit.
const AGED_DISK: Size = Size::mib(2048);
/// Many times what one filesystem's workloads take under emulation.
const SECONDS_FOR_A_TURN: u32 = 600;
/// Three for each of the two filesystems of the part on filesets.
const FILESET_DISKS: &str = "4G 4G 4G 4G 4G 4G";
/// The second is 1 GiB short of 16 TiB, as ext4 on the host holds no file of the whole size.
const SCALE_DISKS: &str = "16G 16383G";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Instructions for each of 21 everyday operations
    Cost,
    /// Sixteen workers in one fileset, on a disk with 2 ms of latency
    Crowd,
    /// Workloads on files
    Files,
    /// Real programs
    Programs,
    /// Both, on filesystems that are 80% full and have seen much churn
    Aged,
    /// How long a sync waits beside a bulk writer, on such filesystems
    Latency,
    /// Millions of files and a huge aggregate, on the host and then in the VM
    Scale,
    /// Clones, dumps and many filesets, beside btrfs
    Filesets,
    /// Commits, streams, ordered names and the write delay, beside ext4
    Features,
    /// Opening a file with and without an ACL
    Acls,
}

#[derive(Args)]
pub struct Options {
    /// Run this part only
    #[arg(long, value_enum)]
    part: Option<Part>,
    /// The percentage of the files and filesets to use in the parts scale, filesets and features
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u8).range(2..=100))]
    scale: u8,
    /// What to run beside ext4, with spaces between the names, or "all"
    #[arg(long, default_value = "all")]
    filesystems: String,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The guest's memory
    #[arg(long, default_value = "2G", value_parser = vm::parse_memory)]
    memory: Size,
    /// Run on this disk, not files and programs on each kind and the rest on the cloud disk
    #[arg(long, value_enum)]
    disk_profile: Option<DiskProfile>,
    /// The guest's clock; the parts cost and crowd always have the counted one
    #[arg(long, value_enum, default_value_t = Clock::Real)]
    clock: Clock,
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
    for part in [Part::Cost, Part::Crowd].into_iter().filter(|&part| runs(part)) {
        bench.count(part, &filesystems)?;
    }
    let both = [DiskProfile::Cloud, DiskProfile::Unthrottled];
    for (part, usual) in [
        (Part::Files, &both[..]),
        (Part::Programs, &both),
        (Part::Aged, &both[..1]),
        (Part::Latency, &both[..1]),
    ] {
        let profiles = options.disk_profile.as_ref().map_or(usual, std::slice::from_ref);
        for &profile in profiles.iter().filter(|_| runs(part)) {
            bench.take_turns(part, profile, &filesystems)?;
        }
    }
    if runs(Part::Scale) {
        bench.scale()?;
    }
    if runs(Part::Acls) {
        bench.boot(&bench.machine(), "acls", &[], &mut io::stdout())?;
    }
    if runs(Part::Filesets) {
        bench.boot_scaled("filesets", FILESET_DISKS.parse()?)?;
    }
    if runs(Part::Features) {
        bench.features()?;
    }
    Ok(())
}

fn name_of(choice: impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

struct Bench<'a> {
    checkout: &'a Checkout,
    toolchain: Toolchain,
    options: &'a Options,
}

impl Bench<'_> {
    fn machine(&self) -> Machine {
        self.machine_with(self.options.clock)
    }

    fn machine_with(&self, clock: Clock) -> Machine {
        let usual = Machine::default();
        let cpus = if clock == Clock::Counted { 1 } else { usual.cpus };
        Machine { memory: self.options.memory, clock, cpus, ..usual }
    }

    /// Counts repeat, so each filesystem has one turn.
    fn count(&self, part: Part, filesystems: &[&str]) -> Result<()> {
        let timeout = SECONDS_FOR_A_TURN * filesystems.len() as u32;
        let machine = Machine { timeout, ..self.machine_with(Clock::Counted) };
        self.boot(&machine, &name_of(part), filesystems, &mut io::stdout())
    }

    fn folder(&self) -> Result<PathBuf> {
        let folder = self.checkout.output("bench");
        Ok(fs::create_dir_all(&folder).map(|()| folder)?)
    }

    fn take_turns(
        &self,
        part: Part,
        disk_profile: DiskProfile,
        filesystems: &[&str],
    ) -> Result<()> {
        let players = [filesystems, if part == Part::Files { &[RAW] } else { &[] }].concat();
        let mut turns = Vec::new();
        for round in 0..usize::from(self.options.rounds) {
            turns.extend(players.iter().cycle().skip(round).take(players.len()));
        }
        let timeout = SECONDS_FOR_A_TURN * 2 * turns.len() as u32;
        let mut machine = Machine { disk_profile, timeout, ..self.machine() };
        if matches!(part, Part::Aged | Part::Latency) {
            machine.disks = Disks(vec![AGED_DISK; filesystems.len()]);
        }
        if matches!(part, Part::Programs | Part::Aged) {
            self.pack_source_tree()?;
        }
        let mut lines = Vec::new();
        self.boot(&machine, &name_of(part), &turns, &mut lines)?;
        let file = self.folder()?.join(format!("{}-{}", name_of(part), name_of(disk_profile)));
        fs::write(file.with_extension("tsv"), &lines)?;
        let samples = Samples::parse(str::from_utf8(&lines)?)?;
        print!("{}", samples.report(&players));
        print!("{}", targets::verdicts(&samples, part, disk_profile, filesystems));
        Ok(fs::write(file.with_extension("svg"), chart::draw(&samples, filesystems))?)
    }

    /// Leaves `tree.tar` in the folder: a part of the kernel's source, with a git repository of it.
    fn pack_source_tree(&self) -> Result<()> {
        const SCRIPT: &str = r#"mkdir /tmp/tree && cd /tmp/tree && cp -r "$1/source/include" . &&
            git init -q && git add -f . && git -c gc.auto=0 -c user.name=bench -c user.email= commit -qm tree &&
            git gc -q && tar -C /tmp -cf /out/tree.new tree && mv /out/tree.new /out/tree.tar"#;
        self.pack("tree.tar", SCRIPT)
    }

    /// Runs `script`, with the kernel's tree as its argument, unless the folder has `archive`.
    fn pack(&self, archive: &str, script: &str) -> Result<()> {
        let folder = self.folder()?;
        if folder.join(archive).exists() {
            return Ok(());
        }
        let tree = self.toolchain.bootable(Kernel::Stock)?.tree;
        let mut shell =
            Sandbox::reader(&self.toolchain.cache).writable(folder, "/out").command("sh");
        shell.args(["-c", script, "pack", &tree]).run()
    }

    fn scale(&self) -> Result<()> {
        announce("Measuring the core at scale, on this machine");
        let mut bench = Command::new(self.checkout.build_program("sagafs-bench")?);
        bench.args(["scale", &self.options.scale.to_string()]).run()?;
        self.boot_scaled("scale-mounted", SCALE_DISKS.parse()?)
    }

    fn features(&self) -> Result<()> {
        const SCRIPT: &str = r#"tar -C "$1/source/scripts/dtc/libfdt" -cf /out/libfdt.new . &&
            mv /out/libfdt.new /out/libfdt.tar"#;
        self.pack("libfdt.tar", SCRIPT)?;
        self.boot_scaled("features", self.machine().disks)
    }

    /// Runs a part that takes the scale and the rounds, and prints its own report.
    fn boot_scaled(&self, part: &str, disks: Disks) -> Result<()> {
        let &Options { scale, rounds, disk_profile, .. } = self.options;
        let disk_profile = disk_profile.unwrap_or(DiskProfile::Cloud);
        // Setting up takes as long as a few rounds.
        let timeout = SECONDS_FOR_A_TURN * (4 + u32::from(rounds));
        let machine = Machine { disks, disk_profile, timeout, ..self.machine() };
        self.boot(&machine, part, &[&scale.to_string(), &rounds.to_string()], &mut io::stdout())
    }

    /// Prints the heading of a part's report, and runs it in `build/bench`.
    fn boot(
        &self,
        machine: &Machine,
        part: &str,
        arguments: &[&str],
        output: &mut (impl Write + Send),
    ) -> Result<()> {
        let mut job = Job::new(&self.folder()?, ["sagafs-bench", part].iter().chain(arguments));
        job.programs.push(self.checkout.build_program("sagafs-bench")?);
        let disk = name_of(machine.disk_profile);
        announce(&format!("Measuring {part} on the {disk} disk"));
        let processor = match machine.clock {
            Clock::Counted => "counted",
            Clock::Real if vm::kvm_works(&self.toolchain.cache)? => "KVM",
            Clock::Real => "emulated",
        };
        let rounds = match part {
            "cost" | "crowd" => 1,
            _ => self.options.rounds,
        };
        println!(
            "\nLinux {}, {} CPU(s) ({processor}), {} MiB, {disk} disk; median of {rounds} round(s)",
            self.toolchain.kernel,
            machine.cpus,
            machine.memory.in_mib(),
        );
        vm::run(self.checkout, &self.toolchain, machine, &job, output)
    }
}
