// SPDX-License-Identifier: GPL-2.0

//! The tests that another program runs: cargo's, of the core, the simulator and the tools, and
//! those of the packages.

use std::io;
use std::process::{Command, Stdio};

use anyhow::{ensure, Context, Result};

use super::{Tally, Transcript};
use crate::build::cargo;
use crate::process::announce;

/// Parts of the names of the tests that run many seeded cases, and take most of the time.
const SLOW_TESTS: [&str; 4] = ["seeded::", "fuzz::", "random_damage", "random_faults"];

pub fn run(tally: &mut Tally) {
    announce("Native tests");
    count("cargo test", cargo().args(["test", "--workspace", "--no-fail-fast"]), tally);
}

pub fn quick(tally: &mut Tally) {
    announce("Quick native tests");
    let mut tests = cargo();
    tests.args(["test", "--workspace", "--no-fail-fast", "--"]);
    count("cargo test", tests.args(SLOW_TESTS.iter().flat_map(|name| ["--skip", name])), tally);
}

pub fn packages(tally: &mut Tally) {
    announce("Tests of the packages");
    let mut make = Command::new("make");
    count("make test-package", make.args(["--no-print-directory", "test-package"]), tally);
}

fn count(name: &str, tests: &mut Command, tally: &mut Tally) {
    tally.run(name, |transcript| transcribe(name, tests, transcript));
}

fn transcribe(name: &str, tests: &mut Command, transcript: &mut Transcript) -> Result<()> {
    tests.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut child = tests.spawn().with_context(|| format!("cannot start {name}"))?;
    io::copy(&mut child.stdout.take().context("no pipe")?, transcript)?;
    ensure!(child.wait()?.success(), "{name} failed");
    Ok(())
}
