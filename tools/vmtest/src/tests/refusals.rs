// SPDX-License-Identifier: GPL-2.0

//! What mount, mkfs and swapon must refuse, with one line that names the cause.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, IoSlice, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::OFlags;
use rustix::io::ReadWriteFlags;
use rustix::mount::MountFlags;
use sagafs_core::format::{Superblock, SUPERBLOCK_SLOTS};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(mount_of_a_blank_device).sagafs_only(),
    case!(mount_of_another_filesystem).sagafs_only(),
    case!(mount_of_a_truncated_device).sagafs_only(),
    case!(mount_of_a_newer_format).sagafs_only(),
    case!(mount_with_an_unknown_option).sagafs_only(),
    case!(mount_of_an_unknown_fileset).sagafs_only(),
    case!(mkfs_of_a_mounted_device).sagafs_only(),
    case!(mkfs_over_another_filesystem).sagafs_only(),
    case!(swapon_of_a_file).sagafs_only().stock_kernel_only(),
    case!(other_unsupported_calls).sagafs_only().stock_kernel_only(),
];

/// Checks that mount(8) fails, and that the user is told `cause` in one line, by mount itself or
/// in the kernel's log.
#[track_caller]
pub fn assert_mount_refused(device: &str, option: &str, cause: &str) -> Outcome {
    let nonblocking = OFlags::NONBLOCK.bits() as i32;
    let mut kmsg = File::options().read(true).custom_flags(nonblocking).open("/dev/kmsg")?;
    kmsg.seek(SeekFrom::End(0))?;
    let output = attempt("mount", &["-t", "sagafs", option, device, MOUNT_POINT]);
    assert!(!output.status.success() && !is_mounted(), "{device} was mounted");

    // A read gives one whole record, and fails when there are no more.
    let lines = BufReader::new(kmsg).lines().map_while(Result::ok);
    let log: Vec<_> = lines.filter(|line| line.contains("sagafs")).collect();
    let message = String::from_utf8(output.stderr)?;
    assert!(log.len() <= 1, "more than one line was logged: {log:#?}");
    let is_named = message.contains(cause) || log.concat().contains(cause);
    assert!(is_named, "{cause:?} is in neither {message:?} nor {log:?}");
    Ok(())
}

#[track_caller]
fn assert_mkfs_refused(args: &[&str], cause: &str) -> Outcome {
    let output = attempt("mkfs.sagafs", args);
    let message = String::from_utf8(output.stderr)?;
    assert!(!output.status.success(), "mkfs.sagafs {args:?} succeeded");
    assert!(message.lines().count() == 1 && message.contains(cause), "{message:?}");
    Ok(())
}

fn mount_of_a_blank_device(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    run("blkdiscard", &["--force", filesystem.device]);
    assert_mount_refused(filesystem.device, "--rw", "not a sagafs")
}

fn mount_of_another_filesystem(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    let ext4 = Filesystem { kind: Kind::Ext4, ..*filesystem };
    ext4.format();
    assert_mount_refused(filesystem.device, "--rw", "not a sagafs")?;
    ext4.fsck();
    Ok(())
}

fn mount_of_a_truncated_device(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    let options = ["--find", "--show", "--sizelimit", "1G", filesystem.device];
    let short = run("losetup", &options);
    assert_mount_refused(short.trim(), "--rw", "truncated")?;
    run("losetup", &["--detach", short.trim()]);
    filesystem.mount();
    Ok(())
}

fn mount_of_a_newer_format(filesystem: &Filesystem) -> Outcome {
    // Where the superblock has its version and its two kinds of features that matter.
    const VERSION: usize = 12;
    const READ_ONLY_FEATURES: usize = 24;
    const INCOMPATIBLE_FEATURES: usize = 32;
    let toggle = |field: usize| {
        let disk = open(filesystem.device)?;
        let mut block = [0; PAGE];
        for place in (0..SUPERBLOCK_SLOTS).flat_map(Superblock::places) {
            disk.read_exact_at(&mut block, place.0 * PAGE as u64)?;
            if Superblock::has_magic(&block) {
                block[field + 3] ^= 0x40;
                Superblock::seal(&mut block);
                disk.write_all_at(&block, place.0 * PAGE as u64)?;
            }
        }
        Outcome::Ok(disk.sync_all()?)
    };
    filesystem.unmount();
    for field in [VERSION, INCOMPATIBLE_FEATURES] {
        toggle(field)?;
        assert_mount_refused(filesystem.device, "--read-only", "too new")?;
        toggle(field)?;
    }

    // With --rw, mount does not go on to try read-only.
    toggle(READ_ONLY_FEATURES)?;
    assert_mount_refused(filesystem.device, "--rw", "too new")?;
    filesystem.try_mount(MountFlags::RDONLY)?;
    assert!(filesystem.reconfigure(MountFlags::empty()).is_err());
    filesystem.unmount();
    toggle(READ_ONLY_FEATURES)?;
    filesystem.mount();
    Ok(())
}

fn mount_with_an_unknown_option(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    assert_mount_refused(filesystem.device, "-ofrobnicate", "frobnicate")?;
    filesystem.mount();
    Ok(())
}

fn mount_of_an_unknown_fileset(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    assert_mount_refused(filesystem.device, "-ofileset=absent", "no such fileset")?;
    filesystem.mount();
    Ok(())
}

fn mkfs_of_a_mounted_device(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "kept")?;
    assert_mkfs_refused(&[filesystem.device], "mounted")?;
    assert_mkfs_refused(&["-f", filesystem.device], "mounted")?;
    filesystem.remount();
    assert_file("file", b"kept");
    Ok(())
}

fn mkfs_over_another_filesystem(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    let ext4 = Filesystem { kind: Kind::Ext4, ..*filesystem };
    ext4.format();
    assert_mkfs_refused(&[filesystem.device], "ext")?;
    ext4.fsck();

    // Once forced, no trace is left that would make the disk pass for ext4.
    filesystem.format();
    assert!(ext4.try_mount(MountFlags::RDONLY).is_err());
    filesystem.mount();
    Ok(())
}

fn swapon_of_a_file(_: &Filesystem) -> Outcome {
    synced("swap", &vec![0; 4 * MIB])?;
    chmod("swap", 0o600)?;
    run("mkswap", &["swap"]);
    let output = attempt("swapon", &["swap"]);
    let message = String::from_utf8(output.stderr)?;
    assert!(!output.status.success() && message.contains("Invalid argument"), "{message}");
    Ok(fs::remove_file("swap")?)
}

fn other_unsupported_calls(_: &Filesystem) -> Outcome {
    const ATOMIC: ReadWriteFlags = ReadWriteFlags::from_bits_retain(0x40);
    const OF_XATTRS: u32 = 2;
    let file = synced("file", &[1; PAGE])?;
    let (block, direct) = (aligned(&[2; PAGE])?, open_direct("file")?);
    let write = |file, flags| rustix::io::pwritev2(file, &[IoSlice::new(&block)], 0, flags);
    assert_errno(write(&direct, ATOMIC), Errno::OPNOTSUPP);
    assert_errno(write(&file, ReadWriteFlags::NOWAIT), Errno::OPNOTSUPP);
    assert_errno(ioctls::fiemap_with::<1>(&file, 0, PAGE, OF_XATTRS), Errno::BADR);
    let refusal = |program, args| String::from_utf8(attempt(program, args).stderr);
    assert!(refusal("filefrag", &["-B", "file"])?.contains("FIBMAP unsupported"));
    assert!(refusal("fsverity", &["enable", "file"])?.contains("Inappropriate ioctl"));
    assert_file("file", &[1; PAGE]);
    Ok(())
}
