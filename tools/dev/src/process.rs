// SPDX-License-Identifier: GPL-2.0

//! Running other programs, and taking turns with other runs of this one.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};

/// Announces a step. Progress goes to standard error, which leaves standard output to the guest.
pub fn announce(step: &str) {
    eprintln!("==> {step}");
}

/// Ways to run a command in which its failure is an error that names it.
pub trait Checked {
    fn run(&mut self) -> Result<()>;
    /// Returns what the command printed on standard output.
    fn read(&mut self) -> Result<String>;
}

impl Checked for Command {
    fn run(&mut self) -> Result<()> {
        let name = self.get_program().to_owned();
        let status =
            self.stdin(Stdio::null()).status().with_context(|| format!("cannot start {name:?}"))?;
        ensure!(status.success(), "{name:?} failed ({status})");
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let name = self.get_program().to_owned();
        let output = self
            .stderr(Stdio::inherit())
            .output()
            .with_context(|| format!("cannot start {name:?}"))?;
        ensure!(output.status.success(), "{name:?} failed ({})", output.status);
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

/// Whether `program` is on the PATH.
pub fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(program).is_file())
}

/// A command that runs `program` as root, through sudo if need be.
pub fn as_root(program: &str) -> Result<Command> {
    if rustix::process::geteuid().is_root() {
        return Ok(Command::new(program));
    }
    ensure!(
        is_installed("sudo"),
        "{program} must run as root, and there is no sudo: install it, or run make as root"
    );
    let mut sudo = Command::new("sudo");
    sudo.args(["--preserve-env=http_proxy,https_proxy,no_proxy", program]);
    Ok(sudo)
}

/// An exclusive lock on a folder. It ends when dropped, or when its holder dies.
pub struct Lock {
    _folder: File,
}

impl Lock {
    /// Makes `folder` if it is missing, and waits for its lock.
    pub fn wait(folder: &Path) -> Result<Self> {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot make {folder:?}"))?;
        if let Some(lock) = Self::try_take(folder) {
            return Ok(lock);
        }
        announce(&format!("Waiting for another run that is using {folder:?}"));
        let file = File::open(folder)?;
        flock(&file, FlockOperation::LockExclusive)
            .with_context(|| format!("cannot lock {folder:?}"))?;
        Ok(Self { _folder: file })
    }

    /// Takes the lock if nobody holds it.
    pub fn try_take(folder: &Path) -> Option<Self> {
        let file = File::open(folder).ok()?;
        flock(&file, FlockOperation::NonBlockingLockExclusive).ok()?;
        Some(Self { _folder: file })
    }
}
