// SPDX-License-Identifier: GPL-2.0

//! A Debian system that can boot, and has never seen sagafs or a compiler. The cache keeps one, and
//! each trial changes a copy.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;
use sagafs_dev::cache::Cache;
use sagafs_dev::process::{as_root, Checked};
use sagafs_dev::setup::root::{self, BACKPORTS};

const PREPARE: &str = include_str!("../guest/prepare.sh");

/// The program that makes the initramfs.
#[derive(Clone, Copy, ValueEnum)]
pub enum Initramfs {
    InitramfsTools,
    Dracut,
}

impl Initramfs {
    fn package(self) -> &'static str {
        match self {
            Self::InitramfsTools => "initramfs-tools",
            Self::Dracut => "dracut",
        }
    }
}

pub struct CleanRoot(PathBuf);

impl CleanRoot {
    /// Makes a copy at `path`, of a system with the kernel `release`.
    pub fn copy(cache: &Cache, release: &str, initramfs: Initramfs, path: &Path) -> Result<Self> {
        let name = format!("clean-{release}-{}", initramfs.package());
        let original = cache.folder().join(&name);
        cache.step(&name, "Bootstrapping a clean system for the packages", PREPARE, || {
            root::bootstrap(&original, &[])?;
            let mut bash = enter(&original, &["--share-net"])?;
            bash.args(["bash", "-c", PREPARE, "prepare", BACKPORTS, release, initramfs.package()]);
            bash.stdout(std::io::stderr()).run()
        })?;
        let copy = Self(path.into());
        copy.remove()?;
        as_root("cp")?.args(["-a", "--reflink=auto"]).arg(original).arg(path).run()?;
        Ok(copy)
    }

    /// Runs `script` inside, as root. Of the host it sees only `shared`, at `/mnt`. It sees the
    /// system once more at `/tmp/system`, with nothing mounted in it.
    pub fn script(&self, shared: &Path, script: &str, has_network: bool) -> Result<Command> {
        let mut bwrap = enter(&self.0, has_network.then_some("--share-net").as_slice())?;
        bwrap.arg("--bind").arg(shared).arg("/mnt");
        bwrap.arg("--ro-bind").arg(&self.0).arg("/tmp/system");
        bwrap.args(["bash", &format!("/mnt/{script}")]);
        Ok(bwrap)
    }

    fn remove(&self) -> Result<()> {
        as_root("rm")?.args(["-rf", "--one-file-system"]).arg(&self.0).run()
    }
}

impl Drop for CleanRoot {
    fn drop(&mut self) {
        // The next trial removes what is left.
        let _ = self.remove();
    }
}

fn enter(root: &Path, options: &[&str]) -> Result<Command> {
    let mut bwrap = as_root("bwrap")?;
    bwrap.arg("--bind").arg(root).args(["/", "--cap-add", "ALL", "--chdir", "/"]);
    bwrap.args(["--dev", "/dev", "--proc", "/proc", "--perms", "1777", "--tmpfs", "/tmp"]);
    bwrap.args(["--ro-bind-try", "/etc/resolv.conf", "/etc/resolv.conf"]);
    bwrap.args(["--unshare-pid", "--unshare-net", "--die-with-parent", "--clearenv"]).args(options);
    bwrap.args(["--setenv", "PATH", "/usr/sbin:/usr/bin"]);
    bwrap.args(["--setenv", "DEBIAN_FRONTEND", "noninteractive"]);
    for name in ["http_proxy", "https_proxy", "no_proxy"] {
        if let Some(value) = std::env::var_os(name) {
            bwrap.args(["--setenv", name]).arg(value);
        }
    }
    Ok(bwrap)
}
