// SPDX-License-Identifier: GPL-2.0

//! The `sagafs` program on mounted aggregates, and how it keeps off disks that are in use.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{mknodat, FileType, Mode, OFlags, CWD};
use rustix::mount::MountFlags;
use serde_json::Value;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(status_and_list_by_every_name).sagafs_only(),
    case!(scrub_names_bad_data_and_heals).sagafs_only().on_small_disk(),
    case!(clean_frees_segments).sagafs_only().on_small_disk(),
    case!(grow_an_image_behind_a_loop_device).sagafs_only(),
    case!(errors_say_what_to_do).sagafs_only(),
    case!(a_mounted_or_claimed_device_is_refused).sagafs_only().on_small_disk(),
    case!(what_is_behind_a_loop_device_is_refused).sagafs_only(),
    case!(real_signatures_are_named_and_wiped).sagafs_only(),
    case!(the_module_and_the_tools_read_each_other).sagafs_only(),
];

/// Runs the program in `line`, whose arguments spaces separate.
#[track_caller]
fn ok(line: &str) -> String {
    let words: Vec<_> = line.split(' ').collect();
    run(words[0], &words[1..]).trim_end().to_owned()
}

#[track_caller]
fn json(arguments: &str) -> Value {
    serde_json::from_str(&ok(&format!("sagafs {arguments} --json"))).expect("not JSON")
}

#[track_caller]
fn assert_refused(arguments: &str, cause: &str) {
    let output = attempt("sagafs", &arguments.split(' ').collect::<Vec<_>>());
    let message = String::from_utf8_lossy(&output.stderr);
    let is_clear = message.lines().count() == 1 && message.contains(cause);
    assert!(!output.status.success() && is_clear, "{arguments}: {message:?}");
}

/// Checks that no command that works offline will touch `disk`.
#[track_caller]
fn assert_kept_off(disk: &str, cause: &str) {
    for command in ["mkfs -f DISK", "fsck -n DISK", "fsck -y DISK", "ls DISK root"] {
        assert_refused(&command.replace("DISK", disk), cause);
    }
}

fn status_and_list_by_every_name(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("dir")?;
    fs::write("dir/file", pattern(1, 4 * MIB))?;
    mknodat(CWD, "dir/fifo", FileType::Fifo, Mode::RWXU, 0)?;
    let free = filesystem.free_bytes()?;
    let status = json("status .");
    assert!(status["mounted"] == true && status["written"]["user"] == 4 * MIB, "{status}");
    assert!(status["space"]["free"].as_u64().ok_or("no size")?.abs_diff(free as u64) < MIB as u64);
    for name in [filesystem.device, MOUNT_POINT, "dir/file", "dir/fifo"] {
        let found = json(&format!("status {name}"));
        assert!(found["mounted"] == true && found["uuid"] == status["uuid"], "{name}: {found}");
    }
    rustix::fs::sync();
    let mut list = json("list .");
    assert!(list[0]["name"] == "root" && list[0]["files"] == 4, "{list}");
    assert_eq!(std::mem::replace(&mut list[0]["mounted"], false.into()), true);

    filesystem.unmount();
    let offline = json(&format!("status {}", filesystem.device));
    assert!(offline["mounted"] == false && offline["uuid"] == status["uuid"], "{offline}");
    assert_eq!(json(&format!("list {}", filesystem.device)), list);
    filesystem.mount();
    Ok(())
}

fn scrub_names_bad_data_and_heals(filesystem: &Filesystem) -> Outcome {
    let data = pattern(2, MIB);
    fs::create_dir("dir")?;
    fs::write("dir/bad", &data)?;
    fs::write("good", pattern(3, 2 * MIB))?;
    filesystem.remount();
    assert!(json("scrub .")["verified"].as_u64() >= Some(3 * MIB as u64));

    let (disk, mut start) = (open(filesystem.device)?, vec![0; 32 * MIB]);
    disk.read_exact_at(&mut start, 0)?;
    let victim = start.chunks(PAGE).position(|block| block == &data[7 * PAGE..8 * PAGE]);
    let second_superblock = (0..4).map(|slot| 16 * MIB / PAGE + slot);
    for block in second_superblock.chain([victim.ok_or("the data is not on the disk")?]) {
        disk.write_all_at(&[0xff; PAGE], (block * PAGE) as u64)?;
    }
    disk.sync_all()?;
    drop(disk);

    let output = attempt("sagafs", &["scrub", "--json", filesystem.device]);
    let report: Value = serde_json::from_slice(&output.stdout)?;
    assert_eq!(output.status.code(), Some(1));
    let [damage] = &report["damage"].as_array().ok_or("no list")?[..] else { panic!("{report}") };
    assert!(damage["path"] == "/dir/bad" && damage["offset"] == 7 * PAGE, "{report}");
    assert_eq!(report["healed"].as_array().map(Vec::len), Some(1), "{report}");
    assert!(json("status .")["errors"]["checksum"].as_u64() > Some(0));

    fs::remove_file("dir/bad")?;
    assert!(ok("sagafs scrub .").contains("0 healed, 0 damaged"));
    // A scrub heals the newest slot. Mounts and unmounts rewrite the others, before fsck looks.
    filesystem.remount();
    Ok(())
}

fn clean_frees_segments(filesystem: &Filesystem) -> Outcome {
    let mut data = pattern(4, 24 * MIB);
    fs::write("file", &data)?;
    let file = open("file")?;
    file.sync_all()?;
    for (index, stretch) in data.chunks_mut(64 * KIB).enumerate().step_by(2) {
        stretch.fill(index as u8);
        file.write_all_at(stretch, (index * 64 * KIB) as u64)?;
    }
    file.sync_all()?;
    drop(file);
    let report = json("clean .");
    let [before, after] = ["free_segments_before", "free_segments"].map(|key| report[key].as_u64());
    assert!(after >= before.map(|before| before + 8), "{report}");
    filesystem.remount();
    assert_file("file", &data);
    Ok(())
}

fn grow_an_image_behind_a_loop_device(_: &Filesystem) -> Outcome {
    ok("mkfs.sagafs -q -L inner image 64M");
    assert_eq!(json("status image")["label"], "inner");
    fs::create_dir("a b")?;
    let device = ok("losetup --find --show image");
    run("mount", &["-t", "sagafs", &device, "a b"]);
    let status = json("status image");
    assert!(status["label"] == "inner" && status["mounted"] == true, "{status}");

    open("image")?.set_len(128 * MIB as u64)?;
    assert!(ok("sagafs grow image").contains("losetup -c"));
    ok(&format!("losetup -c {device}"));
    assert_eq!(json("grow image")["new_size"], 128 * MIB);
    fs::write("a b/large", vec![1; 70 * MIB])?;
    run("umount", &["a b"]);
    ok(&format!("losetup -d {device}"));
    ok("fsck.sagafs -n -f image");
    assert_eq!(json("ls image root large")[0]["allocated"], 70 * MIB);
    Ok(fs::remove_file("image")?)
}

fn errors_say_what_to_do(filesystem: &Filesystem) -> Outcome {
    as_user(1000, || {
        assert_eq!(json(&format!("status {}", filesystem.device))["mounted"], true);
        ["scrub .", "clean .", "grow ."].into_iter().for_each(|line| assert_refused(line, "sudo"));
        Ok(())
    })?;
    assert_refused("mkfs /dev/vdz 1G", "there is no device");
    filesystem.reconfigure(MountFlags::RDONLY)?;
    assert_refused("clean .", "remount");
    assert!(ok("sagafs scrub .").contains("0 damaged"));
    Ok(())
}

fn a_mounted_or_claimed_device_is_refused(filesystem: &Filesystem) -> Outcome {
    let device = filesystem.device;
    fs::write("file", "kept")?;
    assert_kept_off(device, "mounted on /mnt");
    filesystem.unmount();

    let claim = File::options().read(true).custom_flags(OFlags::EXCL.bits() as i32).open(device)?;
    assert_kept_off(device, "in use");
    assert_refused(&format!("status {device}"), "in use");
    drop(claim);
    assert_refused(&format!("mkfs -f {device} 1T"), "has only");
    filesystem.mount();
    assert_file("file", b"kept");
    Ok(())
}

fn what_is_behind_a_loop_device_is_refused(_: &Filesystem) -> Outcome {
    ok("mkfs.sagafs -q image 64M");
    let first = ok("losetup --find --show image");
    assert_kept_off("image", &first);
    // By another name, once sysfs no longer has one that leads to it.
    fs::hard_link("image", "alias")?;
    fs::remove_file("image")?;
    assert_kept_off("alias", &first);
    ok(&format!("fsck.sagafs -n {first}"));

    let second = ok("losetup --find --show alias");
    assert_kept_off(&second, &first);
    let over_device = ok(&format!("losetup --find --show {SMALL_DISK}"));
    assert_kept_off(SMALL_DISK, &over_device);
    ok(&format!("losetup -d {first} {second} {over_device}"));
    ok("fsck.sagafs -n alias");
    Ok(fs::remove_file("alias")?)
}

fn real_signatures_are_named_and_wiped(_: &Filesystem) -> Outcome {
    let makers = [
        ("mkfs.xfs -q", "XFS"),
        ("mkfs.btrfs -q", "btrfs"),
        ("mkfs.f2fs -q", "F2FS"),
        ("mkfs.nilfs2 -q", "NILFS2"),
        ("mkswap -q", "swap"),
    ];
    for (maker, name) in makers {
        File::create("image")?.set_len(320 * MIB as u64)?;
        ok(&format!("{maker} image"));
        assert_refused("mkfs image", name);
        assert_refused("fsck -y image", name);
        assert_ne!(ok("wipefs image"), "");
        ok("mkfs.sagafs -q -f image");
        let left = ok("wipefs --noheadings --output TYPE image");
        assert_eq!(left, "PMBR", "beside the aggregate's mark, {name} is still there");
    }
    Ok(fs::remove_file("image")?)
}

fn the_module_and_the_tools_read_each_other(_: &Filesystem) -> Outcome {
    fs::create_dir_all("tree/dir")?;
    fs::write("tree/dir/large", pattern(5, MIB + 1))?;
    fs::write("tree/small", "inline")?;
    fs::hard_link("tree/small", "tree/dir/link")?;
    mknodat(CWD, "tree/disk", FileType::BlockDevice, Mode::RUSR, rustix::fs::makedev(259, 70_000))?;
    ok("chown -R 12:34 tree/dir");
    ok("setfattr -n trusted.note -v text tree/disk");
    ok(&format!("mkfs.sagafs -q -f --from tree {SMALL_DISK}"));
    let differences = |copy: &str| ok(&format!("rsync -naicHX --delete tree/ {copy}/"));

    fs::create_dir("mounted")?;
    ok(&format!("mount -t sagafs {SMALL_DISK} mounted"));
    assert_eq!(differences("mounted"), "");
    fs::write("mounted/new", pattern(6, 100_000))?;
    ok("umount mounted");
    ok(&format!("sagafs extract {SMALL_DISK} root / extracted"));
    assert_file("extracted/new", &pattern(6, 100_000));
    ok("rm extracted/new");
    ok("touch -r tree extracted");
    assert_eq!(differences("extracted"), "");
    Ok(())
}
