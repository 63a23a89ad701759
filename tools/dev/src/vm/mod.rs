// SPDX-License-Identifier: GPL-2.0

//! Running a job in a virtme-ng VM, and judging the run.
//!
//! A run passes only if the job exits with 0, the guest powers off in time, and its kernel reports
//! no fault on the console. The guest watches the time too, so that it can show where its tasks
//! are stuck; the host steps in when the guest is too far gone for that.

mod console;
mod job;
mod kvm;
mod launch;
mod machine;

use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{bail, Context, Result};

use crate::build::Checkout;
use crate::setup::Toolchain;
pub use console::Console;
pub use job::Job;
pub use kvm::works as kvm_works;
use launch::RunFolder;
pub use machine::{DiskProfile, Disks, Machine, Size};

/// How long past its timeout a guest has to dump its tasks. Its clock also starts a little late.
const GRACE: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Builds what the guest needs and runs `job`, whose standard output goes to `output`.
pub fn run(
    checkout: &Checkout,
    toolchain: &Toolchain,
    machine: &Machine,
    job: &Job,
    output: &mut (dyn Write + Send),
) -> Result<()> {
    let folder = RunFolder::prepare(checkout, toolchain, machine, job)?;
    let mut command = folder.command(toolchain, machine, job)?;
    let ended_itself = if job.is_interactive() {
        command.status().context("cannot start the VM")?;
        true
    } else {
        supervise(command, Duration::from_secs(machine.timeout.into()) + GRACE, output)?
    };

    let log = fs::read(folder.console_log()).unwrap_or_default();
    let console = Console(String::from_utf8_lossy(&log).into_owned());
    let kept_log = checkout.output("vm").join("console.log");
    fs::write(&kept_log, &log)?;

    let status = fs::read_to_string(folder.share().join("status")).unwrap_or_default();
    let timed_out = !ended_itself || folder.share().join("timed-out").exists();
    let failure = match (console.fault(), status.trim()) {
        (Some(fault), _) => format!("the guest's kernel reported a fault: {fault}"),
        _ if timed_out => format!("the guest was still running after {} s", machine.timeout),
        (None, "") => "the guest stopped before its job ended".to_owned(),
        (None, "0") => return Ok(()),
        (None, code) => bail!("the job exited with {code}; the console log is {kept_log:?}"),
    };
    eprintln!("--- from the console log, {kept_log:?}\n{}\n---", console.excerpt());
    bail!(failure)
}

/// Runs the VM for at most `limit`, and returns whether it ended by itself.
fn supervise(mut vm: Command, limit: Duration, output: &mut (dyn Write + Send)) -> Result<bool> {
    // QEMU reopens and truncates its standard streams, so it must not be given the caller's.
    vm.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = vm.spawn().context("cannot start the VM")?;
    let (stdout, stderr) = child.stdout.take().zip(child.stderr.take()).context("no pipes")?;
    let deadline = Instant::now() + limit;
    thread::scope(|scope| {
        scope.spawn(|| forward(stdout, output));
        scope.spawn(|| forward(stderr, &mut io::stderr()));
        while child.try_wait()?.is_none() {
            if Instant::now() >= deadline {
                child.kill()?;
                child.wait()?;
                return Ok(false);
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(true)
    })
}

/// Copies as the bytes come. If the reader of `to` goes away, the guest still runs to its end.
fn forward(mut from: impl Read, to: &mut dyn Write) {
    let mut buffer = [0; 8192];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let _ = to.write_all(&buffer[..count]).and_then(|()| to.flush());
    }
}
