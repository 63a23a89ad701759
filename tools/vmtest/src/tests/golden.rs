// SPDX-License-Identifier: GPL-2.0

//! Mounting the disks that the release made.

#[path = "../../../sim/tests/golden/released/mod.rs"]
mod released;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use released::manifest::digest;
use released::{facts, CRASHED, UNMOUNTED};
use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] =
    &[case!(released_disks_mount_read_only_and_then_writable).on_small_disk().sagafs_only()];

fn released_disks_mount_read_only_and_then_writable(filesystem: &Filesystem) -> Outcome {
    for disk in [&UNMOUNTED, &CRASHED] {
        filesystem.unmount();
        let (image, manifest) = (disk.image.bytes(), disk.manifest.text());
        let mut device = File::options().write(true).open(filesystem.device)?;
        device.write_all(&image)?;
        device.sync_all()?;
        drop((device, image));

        let before = DiskCounters::of(filesystem.device)?;
        assert_holds(filesystem, &manifest, MountFlags::RDONLY)?;
        let after = DiskCounters::of(filesystem.device)?;
        assert_eq!(after.bytes_written, before.bytes_written, "a read-only mount wrote");
        assert_eq!(after.bytes_discarded, before.bytes_discarded, "a read-only mount discarded");

        assert_holds(filesystem, &manifest, MountFlags::empty())?;
        filesystem.mount();
        fs::write("all/blocks", pattern(1, 100 * KIB))?;
        sagafs("scrub /mnt");
        filesystem.unmount();
        filesystem.fsck();
        filesystem.mount();
        assert_file("all/second-name", &pattern(1, 100 * KIB));
        filesystem.unmount();
        filesystem.format();
        filesystem.mount();
    }
    Ok(())
}

fn assert_holds(filesystem: &Filesystem, manifest: &str, flags: MountFlags) -> Outcome {
    for (name, flags) in [("root", flags), ("home", flags), ("home.1", MountFlags::RDONLY)] {
        let mounted = Mounted::with(filesystem, name, flags)?;
        // A mount point shows the root of another fileset.
        let about = |subject| {
            let all = facts(manifest, name, subject).into_iter();
            let own = all.filter(|(path, _)| !path.contains("/point"));
            own.map(|(path, value)| (mounted.path(&path[1..]), value))
        };
        for (path, expected) in about("stat") {
            let it = fs::symlink_metadata(&path)?;
            let owned = format!("{:o} {} {} {}", it.mode(), it.uid(), it.gid(), it.nlink());
            let found = format!("{owned} {}.{:09}", it.mtime(), it.mtime_nsec());
            assert_eq!(found, expected, "{path:?}");
        }
        for (path, expected) in about("content") {
            assert_eq!(digest(&fs::read(&path)?), expected, "{path:?}");
        }
        for (path, expected) in about("target") {
            assert_eq!(digest(fs::read_link(&path)?.as_os_str().as_bytes()), expected, "{path:?}");
        }
        for (path, xattr) in about("xattr").filter(|(_, xattr)| !xattr.starts_with("system.")) {
            let (name, expected) = xattr.split_once(' ').ok_or("no value")?;
            let mut value = vec![0; 64 * KIB];
            let length = rustix::fs::getxattr(&path, name, &mut value)?;
            assert_eq!(digest(&value[..length]), expected, "{name} of {path:?}");
        }
    }
    Ok(())
}
