// SPDX-License-Identifier: GPL-2.0

//! A device that is away, out of space or has bad media, and how a monitor learns of it.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;

use rustix::fs::Advice;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(writeback_outlasts_an_outage).sagafs_only().on_small_disk(),
    case!(a_close_a_sync_or_a_clone_in_an_outage_loses_nothing).sagafs_only().on_small_disk(),
    case!(a_lost_write_and_a_halt_are_shown).sagafs_only().stock_kernel_only(),
    case!(damage_is_shown).sagafs_only().stock_kernel_only().on_small_disk(),
    case!(a_full_thin_pool_can_be_emptied).sagafs_only().stock_kernel_only(),
    case!(bad_media_is_retired_until_it_works).sagafs_only().stock_kernel_only(),
];

/// The errors that fanotify reports for the filesystem.
struct Monitor(File);

impl Monitor {
    fn start() -> Outcome<Self> {
        let whole = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;
        // SAFETY: Nothing else owns the new descriptor, and the path ends in a NUL.
        unsafe {
            let group = checked(libc::fanotify_init(libc::FAN_REPORT_FID | libc::FAN_NONBLOCK, 0))?;
            let events = File::from_raw_fd(group);
            checked(libc::fanotify_mark(
                group,
                whole,
                libc::FAN_FS_ERROR,
                libc::AT_FDCWD,
                c".".as_ptr(),
            ))?;
            Ok(Self(events))
        }
    }

    /// Waits for an event. Those that are not read merge, so each is taken as it comes.
    fn wait(&mut self) {
        wait_until("fanotify reports an error", || self.0.read(&mut [0; PAGE]).is_ok());
    }
}

fn is_shown(option: &str) -> Outcome<bool> {
    let mounts = fs::read_to_string("/proc/mounts")?;
    let line = mounts.lines().find(|line| line.contains(" /mnt ")).ok_or("it is not mounted")?;
    Ok(line.split([' ', ',']).any(|word| word == option))
}

fn capacity() -> Outcome<u64> {
    Ok(rustix::fs::statvfs(".")?.f_blocks)
}

fn writeback_outlasts_an_outage(filesystem: &Filesystem) -> Outcome {
    let (mapper, before) = (Mapper::insert(filesystem)?, capacity()?);
    for (index, is_whole) in [true, false].into_iter().enumerate() {
        let (name, data) = (&format!("file{index}"), pattern(index as u64, 3 * MIB + 100));
        let (file, mut log) = (open(name)?, KernelLog::from_now()?);
        file.sync_all()?;
        match is_whole {
            true => mapper.fail("error_writes"),
            false => mapper.fail_range(17 * MIB..100 * MIB),
        }
        let data = data.repeat(if is_whole { 1 } else { 5 });
        file.write_all_at(&data, 0)?;
        // This starts writeback that nobody waits for.
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
        wait_until("a write has failed", || log.read().contains("failed to write"));
        if is_whole {
            wait_until("the outage is shown", || json("status /mnt")["device_away"] == true);
        }
        mapper.heal();
        file.sync_all()?;
        drop(file);
        mapper.filesystem.remount();
        assert_file(name, &data);
    }
    assert_eq!(
        (capacity()?, json("status /mnt")["errors"]["lost_writes"].as_u64()),
        (before, Some(0))
    );
    mapper.remove();
    filesystem.mount();
    Ok(())
}

fn a_close_a_sync_or_a_clone_in_an_outage_loses_nothing(filesystem: &Filesystem) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let scripts =
        ["cp /tmp/new rewritten", "cp /tmp/new a && sync", "cp /tmp/new b; sagafs clone . root"];
    let data = pattern(2, MIB + 100);
    fs::write("/tmp/new", &data)?;
    synced("rewritten", &pattern(1, MIB))?;
    for script in scripts {
        wait_until("the device is back", || synced("probe", &data).is_ok());
        let mut log = KernelLog::from_now()?;
        mapper.fail("error_writes");
        let mut child = std::process::Command::new("sh").args(["-c", script]).spawn()?;
        wait_until("a write has failed", || log.read().contains("failed to write"));
        std::thread::sleep(std::time::Duration::from_secs(1));
        mapper.heal();
        child.wait()?;
    }
    mapper.remove();
    filesystem.mount();
    ["rewritten", "a", "b"].into_iter().for_each(|name| assert_file(name, &data));
    Ok(fs::remove_file("/tmp/new")?)
}

fn a_lost_write_and_a_halt_are_shown(filesystem: &Filesystem) -> Outcome {
    let (mapper, mut monitor) = (Mapper::insert(filesystem)?, Monitor::start()?);
    assert!(!is_shown("lost_writes")? && !is_shown("emergency_ro")?);
    mapper.fail("error_writes");
    let generation = || json("status /mnt")["generation"].as_u64();
    let before = generation();
    assert_errno(synced("lost", &pattern(1, MIB)), Errno::IO);
    monitor.wait();
    mapper.heal();
    synced("kept", b"data")?;
    assert!(is_shown("lost_writes")? && !is_shown("emergency_ro")?);
    assert!(json("status /mnt")["errors"]["lost_writes"].as_u64() > Some(0));
    wait_until("a checkpoint has stored the count", || generation() > before);
    // mount(8) passes what /proc/mounts shows back to the module.
    run("mount", &["-o", "remount,noatime", MOUNT_POINT]);

    let mut monitor = Monitor::start()?;
    mapper.fail_flushes();
    assert_errno(synced("other", b"stops the aggregate"), Errno::IO);
    monitor.wait();
    assert!(is_shown("emergency_ro")? && json("status /mnt")["halted"] == true);
    mapper.heal();
    mapper.remove();
    filesystem.mount();
    assert!(json("status /mnt")["errors"]["lost_writes"].as_u64() > Some(0), "the count is kept");
    Ok(())
}

fn damage_is_shown(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 8 * PAGE);
    fs::write("file", &data)?;
    filesystem.unmount();
    let (disk, mut start) = (open(filesystem.device)?, vec![0; 20 * MIB]);
    disk.read_exact_at(&mut start, 0)?;
    // Earlier tests have left the same bytes in blocks that are free.
    for (block, _) in start.chunks(PAGE).enumerate().filter(|(_, it)| **it == data[..PAGE]) {
        disk.write_all_at(b"damage", (block * PAGE) as u64)?;
    }
    disk.sync_all()?;
    drop(disk);

    filesystem.mount();
    let mut monitor = Monitor::start()?;
    assert!(!is_shown("damaged")?);
    assert!(!attempt("sagafs", &["scrub", MOUNT_POINT]).status.success());
    monitor.wait();
    assert!(is_shown("damaged")? && json("status /mnt")["damaged"] == true);
    Ok(fs::remove_file("file")?)
}

fn a_full_thin_pool_can_be_emptied(filesystem: &Filesystem) -> Outcome {
    let dmsetup = |args: &[&str]| run("dmsetup", &[&["--noudevsync"], args].concat());
    let create = |name, table: &str| dmsetup(&["create", name, "--table", table]);
    filesystem.unmount();
    run("modprobe", &["dm-thin-pool"]);
    open(filesystem.device)?.write_all_at(&[0; PAGE], 0)?;
    create("meta", &format!("0 16384 linear {} 0", filesystem.device));
    create("data", &format!("0 131072 linear {} 16384", filesystem.device));
    create("pool", "0 131072 thin-pool /dev/dm-0 /dev/dm-1 1024 0 1 error_if_no_space");
    dmsetup(&["message", "pool", "0", "create_thin 0"]);
    create("thin", "0 2097152 thin /dev/dm-2 0");
    let thin = Filesystem { device: "/dev/dm-3", ..*filesystem };
    thin.format();
    thin.mount();

    let (before, data) = (capacity()?, pattern(1, MIB));
    synced("kept", &data)?;
    for _ in 0..2 {
        assert_errno(synced("filler", &data.repeat(70)), Errno::NOSPC);
        assert_errno(fs::write("more", "data"), Errno::NOSPC);
        assert!(json("status /mnt")["device_full"] == true);
        fs::remove_file("filler")?;
        run("fstrim", &[MOUNT_POINT]);
        // The pool hands out what was discarded only after its own next commit.
        wait_until("the pool has room", || synced("after", &data.repeat(4)).is_ok());
        fs::remove_file("after")?;
    }
    thin.remount();
    assert_file("kept", &data);
    assert_eq!(capacity()?, before);

    thin.unmount();
    thin.fsck();
    ["thin", "pool", "data", "meta"].into_iter().for_each(|name| _ = dmsetup(&["remove", name]));
    filesystem.format();
    filesystem.mount();
    Ok(())
}

fn bad_media_is_retired_until_it_works(filesystem: &Filesystem) -> Outcome {
    const MEDIUM_ERRORS: &str = "/sys/bus/pseudo/drivers/scsi_debug/opts";
    filesystem.unmount();
    // Reads of one sector, 20 MiB into the disk, fail while the option is set.
    run(
        "modprobe",
        &["scsi_debug", "dev_size_mb=64", "medium_error_start=41000", "medium_error_count=1"],
    );
    run("modprobe", &["sd_mod"]);
    let scsi = Filesystem { device: "/dev/sda", ..*filesystem };
    wait_until("the disk is there", || File::open(scsi.device).is_ok());
    scsi.format();
    scsi.mount();
    let (before, mut data) = (capacity()?, pattern(1, 24 * MIB));
    let file = synced("file", &data)?;
    for start in (0..24).map(|index| index * MIB + MIB / 2) {
        let hole = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
        fallocate(&file, hole, start..start + MIB / 4)?;
        data[start..start + MIB / 4].fill(0);
    }
    drop(file);

    fs::write(MEDIUM_ERRORS, "2")?;
    sagafs("clean /mnt");
    assert_eq!(capacity()?, before - (MIB / PAGE) as u64);
    fs::write(MEDIUM_ERRORS, "0")?;
    sagafs("scrub /mnt");
    assert_eq!(capacity()?, before);
    scsi.remount();
    assert_file("file", &data);

    scsi.unmount();
    scsi.fsck();
    fs::write("/sys/block/sda/device/delete", "1")?;
    attempt("rmmod", &["scsi_debug"]);
    filesystem.mount();
    Ok(())
}
