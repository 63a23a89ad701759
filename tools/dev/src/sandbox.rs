// SPDX-License-Identifier: GPL-2.0

//! Entering the Debian root, with bubblewrap.
//!
//! Host folders appear at fixed paths inside, so neither Kbuild nor QEMU ever has to parse a path
//! that the user chose. Everything started inside dies with the sandbox.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::Result;

use crate::cache::Cache;
use crate::process::as_root;

pub struct Sandbox(Command);

impl Sandbox {
    /// The root's programs, read-only and with no network, and the cache at `/cache`.
    pub fn reader(cache: &Cache) -> Self {
        let mut bwrap = Command::new("bwrap");
        for folder in ["usr", "etc"] {
            bwrap.arg("--ro-bind").arg(cache.root().join(folder)).arg(format!("/{folder}"));
        }
        for link in ["bin", "sbin", "lib", "lib64"] {
            bwrap.args(["--symlink", &format!("usr/{link}"), &format!("/{link}")]);
        }
        bwrap.arg("--unshare-net");
        Self::around(bwrap).read_only(cache.folder(), "/cache")
    }

    /// The whole root, writable and as the superuser, and the cache at `/mnt`.
    pub fn writer(cache: &Cache) -> Result<Self> {
        let mut bwrap = as_root("bwrap")?;
        bwrap.arg("--bind").arg(cache.root()).args(["/", "--cap-add", "ALL"]);
        bwrap.args(["--ro-bind-try", "/etc/resolv.conf", "/etc/resolv.conf"]);
        let sandbox = Self::around(bwrap).writable(cache.folder(), "/mnt");
        let sandbox = sandbox.keep_env("http_proxy").keep_env("https_proxy").keep_env("no_proxy");
        Ok(sandbox.env("DEBIAN_FRONTEND", "noninteractive"))
    }

    fn around(mut bwrap: Command) -> Self {
        bwrap.args(["--dev", "/dev", "--proc", "/proc", "--perms", "1777", "--tmpfs", "/tmp"]);
        bwrap.args(["--unshare-pid", "--die-with-parent", "--clearenv", "--chdir", "/"]);
        Self(bwrap).env("PATH", "/usr/sbin:/usr/bin").env("HOME", "/tmp").keep_env("TERM")
    }

    pub fn read_only(self, host: impl AsRef<OsStr>, inside: &str) -> Self {
        self.option("--ro-bind", host, inside)
    }

    pub fn writable(self, host: impl AsRef<OsStr>, inside: &str) -> Self {
        self.option("--bind", host, inside)
    }

    pub fn with_kvm(self) -> Self {
        self.option("--dev-bind", "/dev/kvm", "/dev/kvm")
    }

    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.option("--setenv", name, value)
    }

    fn keep_env(self, name: &str) -> Self {
        match std::env::var_os(name) {
            Some(value) => self.env(name, value),
            None => self,
        }
    }

    fn option(mut self, name: &str, first: impl AsRef<OsStr>, second: impl AsRef<OsStr>) -> Self {
        self.0.arg(name).arg(first).arg(second);
        self
    }

    /// A command that runs `program` inside.
    pub fn command(mut self, program: &str) -> Command {
        self.0.arg(program);
        self.0
    }
}
