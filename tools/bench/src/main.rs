// SPDX-License-Identifier: GPL-2.0

//! The guest's side of `make bench`, which has three parts:
//!
//! ```text
//! sagafs-bench files FILESYSTEM...
//! sagafs-bench filesets PERCENT ROUNDS
//! sagafs-bench acls
//! ```

mod acls;
mod files;
mod filesets;
mod system;
mod workloads;

use std::env;
use std::path::Path;

use anyhow::{bail, ensure, Result};

fn main() -> Result<()> {
    ensure!(
        Path::new("/run/sagafs/job").exists(),
        "the benchmark formats disks, so it runs only in the VM of `make bench`"
    );
    let arguments: Vec<_> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["files", ref filesystems @ ..] => files::run_all(filesystems),
        ["filesets", percent, rounds] => filesets::run(percent.parse()?, rounds.parse()?),
        ["acls"] => acls::run_all(),
        _ => bail!("usage: sagafs-bench files FILESYSTEM... | filesets PERCENT ROUNDS | acls"),
    }
}
