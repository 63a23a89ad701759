// SPDX-License-Identifier: GPL-2.0

//! The few programs that the host itself needs.

use std::sync::Mutex;

use anyhow::{ensure, Context, Result};

use crate::process::{announce, as_root, is_installed, Checked};

/// A program, and the Debian package that has it.
pub struct Prerequisite {
    program: &'static str,
    package: &'static str,
}

pub const BUBBLEWRAP: Prerequisite = Prerequisite { program: "bwrap", package: "bubblewrap" };
pub const MMDEBSTRAP: Prerequisite = Prerequisite { program: "mmdebstrap", package: "mmdebstrap" };
pub const PIP: Prerequisite = Prerequisite { program: "pip3", package: "python3-pip" };
pub const SHELLCHECK: Prerequisite = Prerequisite { program: "shellcheck", package: "shellcheck" };

/// The guest runs programs that the host's cargo built, so both must be of one architecture.
pub fn require_platform() -> Result<()> {
    ensure!(
        cfg!(all(target_os = "linux", target_arch = "x86_64")),
        "the VM needs an x86-64 Linux host; to build for another kernel, name its tree in KDIR"
    );
    Ok(())
}

/// Installs those of `prerequisites` that are missing.
pub fn require(prerequisites: &[Prerequisite]) -> Result<()> {
    let missing = prerequisites.iter().filter(|needed| !is_installed(needed.program));
    install(&missing.map(|needed| needed.package).collect::<Vec<_>>())
}

/// Installs `packages` on the host with apt.
pub fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    ensure!(is_installed("apt-get"), "install {names} on this machine, and run make again");
    // The parts of `make test` run side by side, and an update does not wait for apt's locks.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    announce(&format!("Installing {names} on this machine"));
    let apt = |args: &[&str]| {
        let mut apt = as_root("env")?;
        apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]);
        apt.args(["-o", "DPkg::Lock::Timeout=300"]).args(args).stdout(std::io::stderr()).run()
    };
    // One unreachable source fails the update, yet the packages may well come from another.
    if let Err(error) = apt(&["update"]) {
        eprintln!("warning: apt's lists may be stale: {error:#}");
    }
    apt(&[&["install", "--yes", "--no-install-recommends"], packages].concat())
        .with_context(|| format!("cannot install {names}: do that as root, and run make again"))
}
