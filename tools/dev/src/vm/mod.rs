// SPDX-License-Identifier: GPL-2.0

//! Running a job in a virtme-ng VM, and judging the run.
//!
//! A run passes only if the job exits with 0, the guest powers off in time, and its kernel reports
//! no fault on the console. The guest watches the time too, so that it can show where its tasks
//! are stuck; the host steps in when the guest is too far gone for that.

mod console;
mod guest;
mod job;
mod kvm;
mod launch;
mod machine;
mod payload;

use std::fs;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{bail, Context, Result};

use crate::build::Checkout;
use crate::setup::Toolchain;
pub use console::Console;
pub use guest::{Guest, Heard};
pub use job::Job;
pub use kvm::works as kvm_works;
use launch::RunFolder;
pub use machine::{parse_memory, Clock, DiskProfile, Disks, Machine, Size};
pub use payload::Payload;

/// How long past its timeout a guest has to dump its tasks. Its clock also starts a little late.
const GRACE: Duration = Duration::from_secs(15);

/// Builds what the guest needs and runs `job`, whose standard output goes to `output`.
pub fn run(
    checkout: &Checkout,
    toolchain: &Toolchain,
    machine: &Machine,
    job: &Job,
    output: &mut (dyn Write + Send),
) -> Result<()> {
    let payload = Payload::build(checkout, toolchain, machine.kernel)?;
    if job.is_interactive() {
        let folder = RunFolder::prepare(checkout, machine, job, &payload)?;
        folder.command(toolchain, machine, job)?.status().context("cannot start the VM")?;
        return judge(checkout, machine, &folder, true);
    }
    let guest = Guest::start(checkout, toolchain, machine, job, &payload)?;
    let deadline = Instant::now() + Duration::from_secs(machine.timeout.into()) + GRACE;
    loop {
        match guest.listen(deadline) {
            // If the reader goes away, the guest still runs to its end.
            Heard::Output(bytes) => _ = output.write_all(&bytes).and_then(|()| output.flush()),
            Heard::End => return judge(checkout, machine, &guest.folder, true),
            Heard::Nothing => return judge(checkout, machine, &guest.folder, false),
        }
    }
}

fn judge(
    checkout: &Checkout,
    machine: &Machine,
    folder: &RunFolder,
    ended_itself: bool,
) -> Result<()> {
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
