// SPDX-License-Identifier: GPL-2.0

//! The tests that need no VM: those of the core, the simulator and the tools.

use std::io;
use std::process::Stdio;

use anyhow::{ensure, Context, Result};

use super::{Tally, Transcript};
use crate::build::cargo;
use crate::process::announce;

pub fn run(tally: &mut Tally) {
    announce("Native tests");
    let mut transcript = Transcript::default();
    let result = cargo_test(&mut transcript);
    tally.record_tests("cargo test", &transcript.0, result);
}

fn cargo_test(transcript: &mut Transcript) -> Result<()> {
    let mut test = cargo();
    test.args(["test", "--workspace", "--no-fail-fast"]).stdin(Stdio::null());
    let mut child = test.stdout(Stdio::piped()).spawn().context("cannot start cargo")?;
    io::copy(&mut child.stdout.take().context("no pipe")?, transcript)?;
    ensure!(child.wait()?.success(), "cargo test failed");
    Ok(())
}
