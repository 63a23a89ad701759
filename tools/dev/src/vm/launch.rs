// SPDX-License-Identifier: GPL-2.0

//! The files and the virtme-ng command line of one run.
//!
//! A run has a folder of its own, `/vm` in the sandbox, with its disks and its console log. The
//! guest sees `share` inside it as `/run/sagafs`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{ensure, Context, Result};

use super::{kvm, Clock, Job, Machine, Payload};
use crate::build::Checkout;
use crate::process::{Checked, Lock};
use crate::sandbox::Sandbox;
use crate::setup::{Kernel, Toolchain};

const KERNEL_OPTIONS: [&str; 8] = [
    // Warnings reach the console from the start; entry.sh lets the rest through once booted.
    "loglevel=5",
    // A kernel that has gone wrong ends the run at once, not at the timeout.
    "oops=panic",
    "panic=-1",
    "hung_task_panic=1",
    // Each of these saves emulated time, and none is about filesystems.
    "mitigations=off",
    "cryptomgr.notests",
    "no_timer_check",
    "tsc=reliable",
];

/// Emulating the newer vector instructions is slower than doing without. This model has CRC-32C.
/// Without RDRAND, programs that want random bytes wait for the guest to gather them.
const EMULATED_CPU: &str = "Nehalem,+rdrand";

/// This model has CRC-32C and PCLMUL. It lacks ERMS, whose `rep movsb` would count for each byte.
const COUNTED_CPU: &str = "Westmere,+rdrand";

/// A run's folder. It is removed when dropped, or by a later run if this one is killed.
pub struct RunFolder {
    path: PathBuf,
    _in_use: Lock,
}

impl RunFolder {
    /// Lays out the payload, the job and the disks.
    pub fn prepare(
        checkout: &Checkout,
        machine: &Machine,
        job: &Job,
        payload: &Payload,
    ) -> Result<Self> {
        let run = Self::create(&checkout.output("vm"))?;

        let share = run.share();
        fs::create_dir(&share)?;
        payload.copy_to(&share)?;
        if !job.programs.is_empty() {
            Command::new("cp").args(&job.programs).arg(share.join("bin")).run()?;
        }
        fs::write(share.join("job"), job.encode(machine.timeout))?;
        write_program(&share.join("entry"), include_str!("../../guest/entry.sh"))?;

        let mut disks = (0..).map(|index| run.path.join(format!("disk{index}")));
        for (size, disk) in machine.disks.0.iter().zip(&mut disks) {
            File::create(disk)?
                .set_len(size.0)
                .with_context(|| format!("cannot make a disk of {} bytes", size.0))?;
        }
        for (image, disk) in job.images.iter().zip(disks) {
            Command::new("cp").arg("--sparse=always").arg(image).arg(disk).run()?;
        }

        // These disks must come before virtme-ng's root disk to be /dev/vda and up, and a wrapper
        // is the only way to put options first.
        let mut qemu = String::from("#!/bin/sh\nexec qemu-system-x86_64");
        for index in 0..disk_count(machine, job) {
            qemu += &format!(
                " -drive if=none,id=disk{index},file=/vm/disk{index},format=raw,cache=unsafe,\
                 discard=unmap{} -device virtio-blk-pci,drive=disk{index}",
                machine.disk_profile.drive_options()
            );
        }
        write_program(&run.path.join("qemu"), &format!("{qemu} \"$@\"\n"))?;
        Ok(run)
    }

    fn create(runs: &Path) -> Result<Self> {
        let _sweeping = Lock::wait(runs)?;
        for entry in fs::read_dir(runs)? {
            let path = entry?.path();
            if path.is_dir() && Lock::try_take(&path).is_some() {
                fs::remove_dir_all(path)?;
            }
        }
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let serial = STARTED.fetch_add(1, Ordering::Relaxed);
        let path = runs.join(format!("{}-{serial}", std::process::id()));
        Ok(Self { _in_use: Lock::wait(&path)?, path })
    }

    pub fn share(&self) -> PathBuf {
        self.path.join("share")
    }

    pub fn console_log(&self) -> PathBuf {
        self.path.join("console.log")
    }

    /// The command that boots the guest. It has no network device, and its writes to its root go
    /// to a temporary overlay.
    pub fn command(&self, toolchain: &Toolchain, machine: &Machine, job: &Job) -> Result<Command> {
        let is_counted = machine.clock == Clock::Counted;
        ensure!(!is_counted || machine.cpus == 1, "the counted clock needs CPUS=1");
        let use_kvm = !is_counted && kvm::works(&toolchain.cache)?;
        let sandbox = Sandbox::reader(&toolchain.cache)
            .writable(&self.path, "/vm")
            .writable(&job.folder, "/folder")
            .env("TMPDIR", "/vm")
            .env("PYTHONPATH", "/cache/virtme-ng");
        let mut virtme = if use_kvm { sandbox.with_kvm() } else { sandbox }.command("python3");

        let kernel = toolchain.bootable(machine.kernel)?;
        // The debug kernel has no modules, and borrows the stock one's name to satisfy virtme-ng.
        let (release, modules) = match kernel.kind {
            Kernel::Debug => (&toolchain.kernel, "none"),
            _ => (&kernel.release, "use"),
        };
        let root_device = format!("/dev/vd{}", char::from(b'a' + disk_count(machine, job) as u8));
        virtme.args(["/cache/virtme-ng/bin/virtme-run", "--name", "sagafs", "--mods", modules]);
        virtme.args(["--kimg", &format!("/usr/lib/modules/{release}/vmlinuz")]);
        virtme.args(["--root-disk", "/cache/guest.img", "--root-dev", &root_device]);
        virtme.args(["--root-fstype", "ext4", "--rw", "--force-9p", "--disable-microvm"]);
        virtme.args(["--rwdir=/run/sagafs=/vm/share", "--rwdir=/run/folder=/folder"]);
        virtme.args(["--memory", &format!("{}M", machine.memory.in_mib())]);
        virtme.args(["--cpus", &machine.cpus.to_string(), "--qemu-bin", "/vm/qemu"]);
        let options = KERNEL_OPTIONS.iter().chain(job.kernel_options);
        virtme.args(options.map(|option| format!("--kopt={option}")));
        virtme.args((!use_kvm).then_some("--disable-kvm"));
        let (start, console) = if job.is_interactive() {
            ("--shell", "chardev.dmesg.logfile=/vm/console.log")
        } else {
            ("--script-sh", "chardev.console.path=/vm/console.log")
        };
        virtme.args([start, "/run/sagafs/entry"]);

        virtme.args(["--qemu-opts", "-set", console, "-set", "drive.virtme-root.snapshot=on"]);
        // qboot starts sooner than SeaBIOS, and leaves the disks alone.
        virtme.args(["-bios", "qboot.rom", "-kernel", &kernel.image, "-no-reboot"]);
        if is_counted {
            virtme.args(["-cpu", COUNTED_CPU, "-icount", "shift=0,sleep=on"]);
        } else if !use_kvm {
            virtme.args(["-cpu", EMULATED_CPU]);
        }
        Ok(virtme)
    }
}

impl Drop for RunFolder {
    fn drop(&mut self) {
        // What is left is swept up by the next run.
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// Without the root.
fn disk_count(machine: &Machine, job: &Job) -> usize {
    machine.disks.0.len() + job.images.len()
}

fn write_program(path: &Path, text: &str) -> Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o755).open(path)?;
    Ok(file.write_all(text.as_bytes())?)
}
