// SPDX-License-Identifier: GPL-2.0

//! Booting the clean system as a machine would: by its own initramfs, udev and systemd.

use std::fs;
use std::path::Path;

use anyhow::{bail, Result};
use sagafs_dev::sandbox::Sandbox;
use sagafs_dev::setup::{Bootable, Toolchain};
use sagafs_dev::vm::{kvm_works, Console};

const TIMEOUT_SECONDS: &str = "900";
/// The last two each save emulated time.
const KERNEL_OPTIONS: &str = "ro console=ttyS0 loglevel=5 panic=-1 oops=panic hung_task_panic=1 \
    rd.shell=0 rd.emergency=poweroff no_timer_check tsc=reliable mitigations=off cryptomgr.notests";

/// Boots with the image `NAME.img` of `shared` as the root, which `root` names to the initramfs, and
/// `data.img` as a second disk. The guest writes `NAME.log` and `NAME.results` beside them.
pub fn run(
    toolchain: &Toolchain,
    kernel: &Bootable,
    shared: &Path,
    name: &str,
    root: &str,
) -> Result<()> {
    let sandbox = Sandbox::reader(&toolchain.cache).writable(shared, "/vm");
    let (sandbox, processor) = match kvm_works(&toolchain.cache)? {
        true => (sandbox.with_kvm(), ["-accel", "kvm", "-cpu", "host"]),
        false => (sandbox, ["-accel", "tcg", "-cpu", "Nehalem,+rdrand"]),
    };
    let mut qemu = sandbox.command("timeout");
    qemu.args(["--signal=KILL", TIMEOUT_SECONDS, "qemu-system-x86_64"]).args(processor);
    qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-m", "1G"]);
    qemu.args(["-bios", "qboot.rom", "-kernel", &kernel.image, "-initrd", "/vm/initrd.img"]);
    qemu.args(["-append", &format!("root={root} {KERNEL_OPTIONS}")]);
    for image in [name, "data"] {
        qemu.args(["-drive", &format!("if=virtio,format=raw,cache=unsafe,file=/vm/{image}.img")]);
    }
    for port in ["log", "results"] {
        qemu.args(["-serial", &format!("file:/vm/{name}.{port}")]);
    }
    let status = qemu.status()?;

    let log = shared.join(format!("{name}.log"));
    let console = Console(String::from_utf8_lossy(&fs::read(&log)?).into_owned());
    let failure = match console.fault() {
        Some(fault) => format!("the guest's kernel reported a fault: {fault}"),
        None if !status.success() => format!("the guest hung, or QEMU failed ({status})"),
        None if !console.0.contains("reboot: Power down") => "the guest did not power off".into(),
        None => return Ok(()),
    };
    eprintln!("--- from the console log, {log:?}\n{}\n---", console.excerpt());
    bail!(failure)
}
