// SPDX-License-Identifier: GPL-2.0

//! Whether KVM works here. In a nested VM `/dev/kvm` may open, and its guests then hang.

use std::fs::File;

use anyhow::Result;

use crate::cache::Cache;
use crate::process::announce;
use crate::sandbox::Sandbox;

/// With KVM, the kernel comes to look for its root in a second or two.
const PROBE_SECONDS: &str = "8";

pub fn works(cache: &Cache) -> Result<bool> {
    // Not remembered, as the user may yet be given access.
    if File::options().read(true).write(true).open("/dev/kvm").is_err() {
        return Ok(false);
    }
    Ok(cache.remember("kvm", || probe(cache).map(|works| works.to_string()))? == "true")
}

/// Boots the kernel with no root, and sees whether it gets as far as saying so.
fn probe(cache: &Cache) -> Result<bool> {
    announce("Trying KVM");
    let mut qemu = Sandbox::reader(cache).with_kvm().command("timeout");
    qemu.args(["--signal=KILL", PROBE_SECONDS, "qemu-system-x86_64", "-nodefaults", "-no-reboot"]);
    qemu.args(["-accel", "kvm", "-cpu", "host", "-smp", "2", "-m", "512M", "-display", "none"]);
    qemu.args(["-serial", "stdio", "-kernel", "/cache/vmlinux"]);
    let output = qemu.args(["-append", "console=ttyS0 quiet panic=-1"]).output()?;
    let works = String::from_utf8_lossy(&output.stdout).contains("Unable to mount root fs");
    eprintln!("{}", if works { "KVM works" } else { "KVM does not work; VMs will be emulated" });
    Ok(works)
}
