// SPDX-License-Identifier: GPL-2.0

//! The filesystem under test. While it is mounted, its root is the working directory.

use std::env::set_current_dir;
use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::mount::{self, MountFlags, UnmountFlags};

use super::{run, Outcome, MIB};

/// The disks that tools/dev gives the VM.
pub const LARGE_DISK: &str = "/dev/vda";
pub const SMALL_DISK: &str = "/dev/vdb";
pub const MOUNT_POINT: &str = "/mnt";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    Sagafs,
    Ext4,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sagafs => "sagafs",
            Self::Ext4 => "ext4",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Filesystem {
    pub kind: Kind,
    pub device: &'static str,
}

impl Filesystem {
    #[track_caller]
    pub fn format(&self) {
        match self.kind {
            Kind::Sagafs => run("mkfs.sagafs", &["-q", "-f", self.device]),
            // Like sagafs: blocks of 4 KiB, none kept for root, and attributes of any size.
            Kind::Ext4 => run("mkfs.ext4", &["-qF", "-b4096", "-m0", "-Oea_inode", self.device]),
        };
    }

    /// Makes a sagafs of only the first `bytes` of the disk.
    #[track_caller]
    pub fn format_part(&self, bytes: usize) {
        run("mkfs.sagafs", &["-q", "-f", self.device, &format!("{}M", bytes / MIB)]);
    }

    #[track_caller]
    pub fn fsck(&self) {
        run(&format!("fsck.{}", self.kind.name()), &["-n", "-f", self.device]);
    }

    #[track_caller]
    pub fn mount(&self) {
        self.try_mount(MountFlags::empty()).expect("cannot mount");
    }

    #[track_caller]
    pub fn mount_with(&self, options: &str) {
        run("mount", &["-t", self.kind.name(), "-o", options, self.device, MOUNT_POINT]);
        set_current_dir(MOUNT_POINT).expect("cannot enter the mount");
    }

    pub fn try_mount(&self, flags: MountFlags) -> std::io::Result<()> {
        mount::mount(self.device, MOUNT_POINT, self.kind.name(), flags, None)?;
        set_current_dir(MOUNT_POINT)
    }

    #[track_caller]
    pub fn unmount(&self) {
        set_current_dir("/").expect("cannot leave the mount");
        mount::unmount(MOUNT_POINT, UnmountFlags::empty()).expect("cannot unmount");
    }

    /// Unmounts and mounts, so that all that is seen next comes from the disk.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// Changes the flags of the live mount, as `mount -o remount` does.
    pub fn reconfigure(&self, flags: MountFlags) -> rustix::io::Result<()> {
        mount::mount_remount(MOUNT_POINT, flags, "")
    }

    /// Runs `check` now, and again after a remount.
    #[track_caller]
    pub fn check_twice(&self, check: impl Fn() -> Outcome) -> Outcome {
        check()?;
        self.remount();
        check()
    }

    /// The bytes that are free, once all that was written is on the disk.
    pub fn free_bytes(&self) -> Outcome<usize> {
        rustix::fs::syncfs(fs::File::open(MOUNT_POINT)?)?;
        let space = rustix::fs::statvfs(MOUNT_POINT)?;
        Ok((space.f_bfree * space.f_frsize) as usize)
    }

    /// Checks that `used` bytes have gone from the `free` that there were, give or take metadata.
    #[track_caller]
    pub fn assert_used(&self, free: usize, used: usize) -> Outcome {
        let found = free.saturating_sub(self.free_bytes()?);
        assert!(found.abs_diff(used) < MIB, "{found} bytes are used, not {used}");
        Ok(())
    }
}

pub fn is_mounted() -> bool {
    let device = |path| fs::metadata(path).expect("cannot stat the mount point").dev();
    device(MOUNT_POINT) != device("/")
}
