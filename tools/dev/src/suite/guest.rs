// SPDX-License-Identifier: GPL-2.0

//! The VM tests of tools/vmtest: all in one boot, but for those that need SELinux.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{Tally, Transcript};
use crate::build::{cargo, Checkout};
use crate::cache::Cache;
use crate::process::{announce, Checked};
use crate::setup::Kernel;
use crate::vm::{self, Disks, Job, Machine, Size};

/// Test suites from crates.io, each of which is one program.
const SUITES: [(&str, &str); 2] = [("pjdfstest", "0.2.2"), ("fsx", "0.3.2")];

/// A roomy disk, and one that is quick to fill.
const DISKS: [Size; 2] = [Size::mib(4096), Size::mib(160)];
/// Little enough that tests meet reclaim, and that a file of twice the size is quick to write.
const MEMORY: Size = Size::mib(512);

/// Enough for a reader, a writer, a checkpoint and the cleaner to run at once.
const DEBUG_CPUS: u8 = 4;

/// What `make test-debug` runs unless it is told. The rest would take hours there.
const DEBUG_TESTS: &str = "names:: directories:: mapping:: attributes:: xattrs:: mounting:: \
    refusals:: durability:: failing_disk:: damage:: traffic:: stress:: pressure:: \
    mounts:: clones:: handles:: busy:: dumps:: points:: a_move_has acls:: \
    flags:: locks:: layout:: allocation:: direct:: reflinks:: mixture:: shutdown:: containers:: \
    migration:: commits:: history:: guards:: streams:: groups::";

/// The smoke test of the previous series: where it differs from the newest, and a little of the rest.
const PREVIOUS_TESTS: &str = "names:: mapping:: xattrs:: mounting:: mounts:: traffic:: \
    shutdown:: direct::bypasses commits::a_tree commits::checks:: history::a_user \
    suspending:: points::idle::changes";

/// These load a policy and a key, which a kernel keeps until it stops.
const SELINUX_TESTS: [&str; 3] = [
    "security_labels::each_kind_of_file_keeps_its_label_through_a_power_cut",
    "security_labels::no_quota_leaves_a_name_without_its_label",
    "security_labels::signatures_fit_the_files_of_racing_creators",
];

#[derive(Args)]
pub struct Options {
    /// Run only the VM tests whose names contain one of these words
    #[arg(long, default_value = "")]
    only: String,
    /// Run the VM tests on this filesystem; ext4 checks the tests themselves
    #[arg(long, default_value = "sagafs", value_parser = ["sagafs", "ext4"])]
    filesystem: String,
    /// Seconds that the VM tests may take in all
    #[arg(long, default_value_t = 4200, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

pub fn run(checkout: &Checkout, options: &Options, kernel: Kernel, tally: &mut Tally) {
    let (for_selinux, others): (Vec<_>, Vec<_>) =
        options.only.split_whitespace().partition(|word| word.starts_with("security_labels"));
    let is_everything = for_selinux.is_empty() && others.is_empty();
    let only = match kernel {
        Kernel::Debug if is_everything => DEBUG_TESTS.split_whitespace().collect(),
        Kernel::Previous if is_everything => PREVIOUS_TESTS.split_whitespace().collect(),
        _ => others,
    };
    if is_everything || !only.is_empty() {
        tally.run("the VM", |transcript| boot(checkout, options, (kernel, &[]), &only, transcript));
    }
    let is_default = is_everything && kernel == Kernel::Stock && options.filesystem == "sagafs";
    if is_default || !for_selinux.is_empty() {
        tally.run("the VM with SELinux", |transcript| {
            boot(checkout, options, (kernel, &["security=selinux"]), &SELINUX_TESTS, transcript)
        });
    }
}

fn boot(
    checkout: &Checkout,
    options: &Options,
    (kernel, kernel_options): (Kernel, &'static [&'static str]),
    only: &[&str],
    transcript: &mut Transcript,
) -> Result<()> {
    let toolchain = crate::setup::ensure()?;
    let folder = checkout.output("test");
    fs::create_dir_all(&folder)?;
    let command = ["sagafs-vmtest", "--filesystem", &options.filesystem, "--"];
    let mut job = Job::new(&folder, command.iter().chain(only));
    job.kernel_options = kernel_options;
    job.programs = install_suites(&toolchain.cache)?;
    job.programs.push(checkout.build_program("sagafs-vmtest")?);
    let usual = Machine::default();
    let machine = Machine {
        cpus: if kernel == Kernel::Debug { DEBUG_CPUS } else { usual.cpus },
        disks: Disks(DISKS.into()),
        memory: MEMORY,
        timeout: options.timeout,
        kernel,
        ..usual
    };
    let release = toolchain.bootable(kernel)?.release;
    announce(&format!("VM tests, on {} and Linux {release}", options.filesystem));
    vm::run(checkout, &toolchain, &machine, &job, transcript)
}

/// Returns the paths of the programs.
fn install_suites(cache: &Cache) -> Result<Vec<PathBuf>> {
    let root = cache.folder().join("test-programs");
    for (name, version) in SUITES {
        cache.step(name, &format!("Building {name} {version}"), version, || {
            let mut install = cargo();
            install.args(["install", "--locked", name, "--version", version, "--root"]).arg(&root);
            // Keeps cargo from advising the user to put that folder on the PATH.
            let path = std::env::var_os("PATH").unwrap_or_default();
            let path = std::env::split_paths(&path).chain([root.join("bin")]);
            install.env("PATH", std::env::join_paths(path)?).run()
        })?;
    }
    Ok(SUITES.iter().map(|(name, _)| root.join("bin").join(name)).collect())
}
