// SPDX-License-Identifier: GPL-2.0

//! The measuring side of `make bench`. All parts but `scale` run in the guest.
//!
//! ```text
//! sagafs-bench cost|crowd|files|programs|aged|latency FILESYSTEM...
//! sagafs-bench filesets PERCENT ROUNDS
//! sagafs-bench features PERCENT ROUNDS
//! sagafs-bench scale-mounted PERCENT ROUNDS
//! sagafs-bench acls
//! sagafs-bench scale PERCENT
//! ```

mod acls;
mod ageing;
mod counted;
mod features;
mod files;
mod filesets;
mod latency;
mod programs;
mod report;
mod scale;
mod system;
#[allow(dead_code)]
#[path = "../../sagafs/src/backend/uapi.rs"]
mod uapi;
mod workloads;

use std::env;
use std::path::Path;

use anyhow::{bail, ensure, Result};

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["scale", percent] => return scale::run(percent.parse()?),
        ["scale-step", step, image] => return scale::step(step, Path::new(image)),
        _ => {}
    }
    ensure!(
        Path::new("/run/sagafs/job").exists(),
        "the benchmark formats disks, so it runs only in the VM of `make bench`"
    );
    match arguments[..] {
        ["cost", ref filesystems @ ..] => counted::cost::run(filesystems),
        ["crowd", ref filesystems @ ..] => counted::crowd::run(filesystems),
        ["files", ref turns @ ..] => files::on_fresh(turns, &[workloads::EIGHT, workloads::REREAD]),
        ["programs", ref turns @ ..] => files::on_fresh(turns, &[programs::ALL]),
        ["aged", ref turns @ ..] => {
            files::on_aged(turns, &[&[workloads::EIGHT, workloads::REREAD], &[programs::ALL]])
        }
        ["latency", ref turns @ ..] => files::on_aged(turns, &[&[workloads::LATENCY]]),
        ["filesets", percent, rounds] => filesets::run(percent.parse()?, rounds.parse()?),
        ["features", percent, rounds] => features::run(percent.parse()?, rounds.parse()?),
        ["scale-mounted", percent, rounds] => {
            scale::mounted::run(percent.parse()?, rounds.parse()?)
        }
        ["acls"] => acls::run_all(),
        _ => bail!("this is not a part of the benchmark: {arguments:?}"),
    }
}
