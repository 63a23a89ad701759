// SPDX-License-Identifier: GPL-2.0

//! Whose disk it is: what other programs make of an aggregate, and sagafs of their disks.

use std::fs;
use std::os::unix::fs::FileExt;

use super::refusals::assert_mount_refused;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(other_programs_see_that_it_is_in_use).sagafs_only().stock_kernel_only(),
    case!(a_wiped_disk_is_refused_until_it_is_reclaimed).sagafs_only().on_small_disk(),
    case!(a_disk_that_was_given_away_is_left_alone).sagafs_only().on_small_disk(),
    case!(in_a_partition).sagafs_only().on_small_disk(),
];

#[track_caller]
fn assert_fails(program: &str, args: &[&str], words: &str) {
    let output = attempt(program, args);
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(!output.status.success() && said.contains(words), "{program}: {said}");
}

fn other_programs_see_that_it_is_in_use(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "data")?;
    filesystem.unmount();
    for mkfs in ["mkfs.xfs", "mkfs.btrfs", "mkfs.f2fs"] {
        assert_fails(mkfs, &[filesystem.device], "partition table");
    }
    // mke2fs asks only a terminal.
    let mke2fs = format!("echo n | script -qec 'mke2fs {}' /dev/null", filesystem.device);
    assert_fails("sh", &["-c", &mke2fs], "Proceed anyway");
    run("blockdev", &["--rereadpt", filesystem.device]);
    assert!(!fs::exists(format!("{}1", filesystem.device))?, "Linux found a partition");
    // mount(8) tries each filesystem on a disk whose type libblkid does not know.
    run("mount", &[filesystem.device, MOUNT_POINT]);
    std::env::set_current_dir(MOUNT_POINT)?;
    assert_file("file", b"data");
    Ok(())
}

fn a_wiped_disk_is_refused_until_it_is_reclaimed(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "data")?;
    filesystem.unmount();
    run("wipefs", &["--all", filesystem.device]);
    assert_mount_refused(filesystem.device, "--read-only", "wiped")?;
    assert_fails("fsck.sagafs", &["-y", filesystem.device], "--reclaim");
    assert_fails("sagafs", &["probe", filesystem.device], "wiped");
    let reclaimed = attempt("fsck.sagafs", &["-y", "--reclaim", filesystem.device]);
    assert_eq!(reclaimed.status.code(), Some(1));
    filesystem.mount();
    assert_file("file", b"data");
    Ok(())
}

fn a_disk_that_was_given_away_is_left_alone(filesystem: &Filesystem) -> Outcome {
    let start = || {
        let mut bytes = vec![0; 20 * MIB];
        fs::File::open(filesystem.device)?.read_exact_at(&mut bytes, 0).map(|()| bytes)
    };
    let takers: [(&str, &[&str], &str); 3] = [
        ("mkswap", &["--force"], "swap"),
        ("mkfs.f2fs", &["-qf", "-t0"], "F2FS"),
        ("mkfs.ext4", &["-qF", "-Enodiscard"], "ext4"),
    ];
    for (program, options, name) in takers {
        filesystem.unmount();
        run(program, &[options, &[filesystem.device]].concat());
        let before = start()?;
        assert_mount_refused(filesystem.device, "--rw", "not a sagafs aggregate")?;
        assert_fails("fsck.sagafs", &["-y", filesystem.device], name);
        assert!(start()? == before, "the disk was changed after {program}");
        filesystem.format();
        filesystem.mount();
    }
    Ok(())
}

fn in_a_partition(filesystem: &Filesystem) -> Outcome {
    let part = Filesystem { device: "/dev/vdb1", ..*filesystem };
    filesystem.unmount();
    // The mark's entry becomes a Linux partition of 80 MiB at 1 MiB.
    let entry = [0x83, 2048, (80 * MIB / SECTOR) as u32].map(u32::to_le_bytes).concat();
    open(filesystem.device)?.write_all_at(&entry, 450)?;
    assert_mount_refused(filesystem.device, "--rw", "partition table")?;
    run("blockdev", &["--rereadpt", filesystem.device]);
    part.format();
    assert_fails("mkfs.btrfs", &[part.device], "partition table");

    // wipefs leaves a table in a partition alone unless it is forced, and says so.
    let said = attempt("wipefs", &["--all", part.device]).stderr;
    assert!(String::from_utf8(said)?.contains("--force"));
    part.mount();
    part.unmount();
    run("wipefs", &["--all", "--force", part.device]);
    assert_mount_refused(part.device, "--rw", "wiped")?;

    filesystem.format();
    filesystem.mount();
    Ok(())
}
