// SPDX-License-Identifier: GPL-2.0

//! Read-only mounts and devices, and loading the module.

use std::fs;

use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(remount_read_only_and_back),
    case!(read_only_mount_writes_nothing),
    case!(read_only_device),
    case!(unload_and_reload).sagafs_only(),
    case!(image_made_from_a_directory).sagafs_only(),
];

/// Where tools/dev leaves the module.
pub const MODULE: &str = "/root/sagafs.ko";

fn assert_read_only(data: &[u8]) {
    assert_file("file", data);
    assert_errno(open("file"), Errno::ROFS);
    assert_errno(fs::create_dir("new"), Errno::ROFS);
    assert_errno(fs::remove_file("file"), Errno::ROFS);
    assert_errno(chmod("file", 0o600), Errno::ROFS);
}

fn remount_read_only_and_back(filesystem: &Filesystem) -> Outcome {
    for round in 0..3 {
        let data = pattern(round, MIB);
        fs::write("file", &data)?;
        let writer = open("file")?;
        assert_errno(filesystem.reconfigure(MountFlags::RDONLY), Errno::BUSY);
        drop(writer);

        filesystem.reconfigure(MountFlags::RDONLY)?;
        let written = DiskCounters::of(filesystem.device)?.bytes_written;
        drop_caches()?;
        assert_read_only(&data);
        assert_eq!(DiskCounters::of(filesystem.device)?.bytes_written, written);
        filesystem.reconfigure(MountFlags::empty())?;
    }
    Ok(fs::create_dir("new")?)
}

fn read_only_mount_writes_nothing(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    fs::write("file", &data)?;
    filesystem.unmount();
    let written = DiskCounters::of(filesystem.device)?.bytes_written;
    filesystem.try_mount(MountFlags::RDONLY)?;
    assert_read_only(&data);
    fs::File::open("file")?.sync_all()?;
    filesystem.unmount();
    assert_eq!(DiskCounters::of(filesystem.device)?.bytes_written, written);

    // As at boot: read-only first, and then writable.
    filesystem.try_mount(MountFlags::RDONLY)?;
    filesystem.reconfigure(MountFlags::empty())?;
    Ok(fs::write("new", &data)?)
}

fn read_only_device(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    fs::write("file", &data)?;
    filesystem.unmount();
    run("blockdev", &["--setro", filesystem.device]);
    let written = DiskCounters::of(filesystem.device)?.bytes_written;

    // On either error, mount(8) tries again read-only.
    let refusal = filesystem.try_mount(MountFlags::empty()).err().ok_or("mounted writable")?;
    assert!(matches!(Errno::from_io_error(&refusal), Some(Errno::ACCESS | Errno::ROFS)));
    filesystem.try_mount(MountFlags::RDONLY)?;
    assert_read_only(&data);
    assert!(filesystem.reconfigure(MountFlags::empty()).is_err());
    assert_read_only(&data);
    filesystem.unmount();
    filesystem.fsck();
    assert_eq!(DiskCounters::of(filesystem.device)?.bytes_written, written);

    run("blockdev", &["--setrw", filesystem.device]);
    filesystem.mount();
    Ok(())
}

/// The kernel warns at an unload if a slab cache still has objects, and that fails the run.
fn unload_and_reload(filesystem: &Filesystem) -> Outcome {
    let is_registered =
        || fs::read_to_string("/proc/filesystems").map(|all| all.contains("sagafs"));
    for round in 0..3 {
        let data = pattern(round, MIB);
        fs::write("file", &data)?;
        assert!(!attempt("rmmod", &["sagafs"]).status.success(), "unloaded while in use");
        filesystem.unmount();
        run("rmmod", &["sagafs"]);
        let stayed_registered = is_registered()?;
        run("insmod", &[MODULE]);
        assert!(!stayed_registered);
        filesystem.mount();
        assert_file("file", &data);
    }
    Ok(())
}

/// The tools and the module agree on the format, in both directions.
fn image_made_from_a_directory(filesystem: &Filesystem) -> Outcome {
    const TREE: &str = "/usr/lib/python3.13/email";
    filesystem.unmount();
    run("mkfs.sagafs", &["-q", "-f", "--from", TREE, filesystem.device]);
    filesystem.mount();
    run("diff", &["-r", TREE, "."]);

    let text = "written by the module\n".repeat(1000);
    fs::write("file", &text)?;
    filesystem.unmount();
    assert!(run("sagafs", &["cat", filesystem.device, "root", "/file"]) == text);
    filesystem.mount();
    Ok(())
}
