// SPDX-License-Identifier: GPL-2.0

//! Several filesets of one aggregate, mounted at once.

use sagafs_testkit::FileDevice;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::{statvfs, OFlags};
use rustix::mount::MountFlags;
use sagafs_core::sys::Device;
use sagafs_core::{Aggregate, OpenOptions, Operation};

use super::*;
use crate::tests::refusals::assert_mount_refused;

pub const TESTS: &[Test] = &[
    case!(each_is_a_filesystem_of_its_own).sagafs_only(),
    case!(a_second_mount_brings_its_options).sagafs_only(),
    case!(the_last_mount_releases_the_device).sagafs_only(),
    case!(the_last_writer_stops_the_writing).sagafs_only(),
    case!(mounting_races_with_the_last_unmount).sagafs_only(),
    case!(freezing_one_leaves_the_others).sagafs_only(),
    case!(suspending_the_device_freezes_all).sagafs_only().on_small_disk(),
    case!(offline_and_half_built_are_refused).sagafs_only(),
];

fn written(filesystem: &Filesystem) -> Outcome<usize> {
    Ok(DiskCounters::of(filesystem.device)?.bytes_written)
}

fn each_is_a_filesystem_of_its_own(filesystem: &Filesystem) -> Outcome {
    let [alice, bob] = ["alice", "bob"].map(|name| create(filesystem, name, ""));
    let again = Mounted::new(filesystem, "alice");
    let identity = |path: &str| Outcome::Ok((fs::metadata(path)?.dev(), statvfs(path)?.f_fsid));
    let all = [identity(MOUNT_POINT)?, identity(&alice.0)?, identity(&bob.0)?];
    for (a, b) in [(all[0], all[1]), (all[0], all[2]), (all[1], all[2])] {
        assert!(a.0 != b.0 && a.1 != b.1, "{all:?}");
    }
    assert_eq!(identity(&again.0)?, all[1]);
    assert_eq!(identity(&Mounted::with(filesystem, "alice", MountFlags::RDONLY)?.0)?, all[1]);

    let before = written(filesystem)?;
    fs::write(alice.path("file"), pattern(1, MIB))?;
    fs::write(bob.path("file"), pattern(2, MIB))?;
    assert_file(again.path("file"), &pattern(1, MIB));
    assert_errno(fs::rename(alice.path("file"), "file"), Errno::XDEV);
    rustix::fs::sync();
    assert!(written(filesystem)? >= before + 2 * MIB, "sync passed over a fileset");

    drop((alice, again, bob));
    filesystem.remount();
    assert_file(Mounted::new(filesystem, "alice").path("file"), &pattern(1, MIB));
    assert_file(Mounted::new(filesystem, "bob").path("file"), &pattern(2, MIB));
    assert!(names(".")?.is_empty());
    Ok(())
}

fn a_second_mount_brings_its_options(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("again")?;
    run("mount", &["-t", "sagafs", "-o", "admingid=50,expire=7", filesystem.device, "again"]);
    let mounts = fs::read_to_string("/proc/mounts")?;
    rustix::mount::unmount("again", rustix::mount::UnmountFlags::empty())?;
    assert_eq!(mounts.matches("fileset=root,admingid=50,expire=7 ").count(), 2, "{mounts}");
    Ok(())
}

fn the_last_mount_releases_the_device(filesystem: &Filesystem) -> Outcome {
    let device = filesystem.device;
    let claim = || File::options().read(true).custom_flags(OFlags::EXCL.bits() as i32).open(device);
    sagafs("clone /mnt root");
    // The program must pass over the backup, which comes first and cannot be written through.
    let backup = Mounted::new(filesystem, "root.backup");
    let alice = create(filesystem, "alice", "");
    filesystem.unmount();

    sagafs(&format!("create {device} bob"));
    assert!(json(&format!("info {device} alice"))["mounted"] == true);
    assert!(json(&format!("info {device} root"))["mounted"] == false);
    drop(alice);
    assert_errno(claim(), Errno::BUSY);
    let ext4 = Filesystem { kind: Kind::Ext4, ..*filesystem };
    assert_errno(ext4.try_mount(MountFlags::RDONLY), Errno::BUSY);
    assert_refused(&format!("mkfs -f {device}"), "mounted");
    drop(backup);

    let held = claim()?;
    assert_mount_refused(device, "--rw", "in use")?;
    drop(held);
    filesystem.mount();
    Ok(())
}

fn the_last_writer_stops_the_writing(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "");
    filesystem.reconfigure(MountFlags::RDONLY)?;
    fs::write(alice.path("file"), pattern(1, MIB))?;
    drop(alice);

    // The last checkpoint has been written, so the unmount has nothing to add.
    let before = written(filesystem)?;
    let alice = Mounted::with(filesystem, "alice", MountFlags::RDONLY)?;
    assert_file(alice.path("file"), &pattern(1, MIB));
    assert_refused("create /mnt bob", "read-only");
    filesystem.unmount();
    drop(alice);
    assert_eq!(written(filesystem)?, before);

    let alice = Mounted::with(filesystem, "alice", MountFlags::RDONLY)?;
    filesystem.mount();
    alice.reconfigure(MountFlags::empty())?;
    filesystem.unmount();
    fs::write(alice.path("more"), "more")?;
    open(alice.path("more"))?.sync_all()?;
    filesystem.mount();
    Ok(())
}

fn mounting_races_with_the_last_unmount(filesystem: &Filesystem) -> Outcome {
    const ROUNDS: usize = 8;
    sagafs("create /mnt alice");
    filesystem.unmount();
    thread::scope(|scope| {
        for (user, name) in ["alice", "alice", "root"].into_iter().enumerate() {
            scope.spawn(move || {
                for round in 0..ROUNDS {
                    let mounted = Mounted::new(filesystem, name);
                    fs::write(mounted.path(&format!("{user}-{round}")), "data")?;
                }
                Outcome::Ok(())
            });
        }
    });
    filesystem.mount();
    assert_eq!(names(".")?.len(), ROUNDS);
    assert_eq!(names(&Mounted::new(filesystem, "alice").0)?.len(), 2 * ROUNDS);
    Ok(())
}

/// Checks that `meanwhile` and then `thaw` run while a write to each of `frozen` waits.
fn assert_frozen(frozen: &[&Mounted], meanwhile: impl FnOnce() -> Outcome, thaw: impl FnOnce()) {
    let writers = frozen.iter().map(|mounted| mounted.path("late"));
    let writers: Vec<_> = writers.map(|path| thread::spawn(|| fs::write(path, "late"))).collect();
    let Ok(()) = meanwhile();
    thread::sleep(Duration::from_millis(200));
    let waited = !writers.iter().any(|writer| writer.is_finished());
    thaw();
    writers.into_iter().for_each(|writer| writer.join().unwrap().expect("cannot write"));
    assert!(waited, "a frozen fileset was written to");
}

fn freezing_one_leaves_the_others(filesystem: &Filesystem) -> Outcome {
    let [alice, bob] = ["alice", "bob"].map(|name| create(filesystem, name, ""));
    let fsfreeze = |action, path: &str| drop(run("fsfreeze", &[action, path]));
    fs::write(alice.path("file"), "frozen")?;
    fsfreeze("--freeze", &alice.0);
    let meanwhile = || {
        fs::write("file", pattern(1, MIB))?;
        open("file")?.sync_all()?;
        fsfreeze("--freeze", &bob.0);
        sagafs("clone /mnt alice");
        fsfreeze("--unfreeze", &bob.0);

        // Only the frozen one is left, and then a writer comes back.
        drop(bob);
        filesystem.unmount();
        filesystem.mount();
        sagafs("create /mnt carol");
        Ok(())
    };
    assert_frozen(&[&alice], meanwhile, || fsfreeze("--unfreeze", &alice.0));
    assert_eq!(names(&Mounted::new(filesystem, "alice.backup").0)?, ["file"]);
    Ok(())
}

fn suspending_the_device_freezes_all(filesystem: &Filesystem) -> Outcome {
    const COPY: &str = "/tmp/suspended.img";
    sagafs("create /mnt alice");
    let mapper = Mapper::insert(filesystem)?;
    let [alice, root] = ["alice", "root"].map(|name| Mounted::new(&mapper.filesystem, name));
    fs::write(alice.path("file"), "alice's")?;
    fs::write(root.path("file"), "root's")?;

    let dmsetup = |command| drop(run("dmsetup", &["--noudevsync", command, MAPPER_NAME]));
    dmsetup("suspend");
    let copy = || {
        let (from, to) = (format!("if={}", filesystem.device), format!("of={COPY}"));
        run("dd", &[&from, &to, "bs=1M", "iflag=direct", "conv=sparse"]);
        Ok(())
    };
    assert_frozen(&[&alice, &root], copy, || dmsetup("resume"));
    assert_eq!(sagafs(&format!("cat {COPY} alice /file")), "alice's");
    assert_eq!(sagafs(&format!("cat {COPY} root /file")), "root's");
    fs::remove_file(COPY)?;

    sagafs("create /mnt bob");
    drop((alice, root));
    mapper.remove();
    filesystem.mount();
    Ok(())
}

/// No command leaves a fileset half built on purpose, so the core is asked to.
fn begin_fileset(device: &str, name: &str) -> Outcome {
    let device = Device::new(Arc::new(FileDevice::new(open(device)?)?));
    let aggregate = Aggregate::open(device, &OpenOptions::default())?;
    aggregate.start_writing()?;
    aggregate
        .registry
        .administer(&[Operation::Begin { name: name.as_bytes(), base: None }], &mut None)?;
    Ok(aggregate.stop_writing()?)
}

fn offline_and_half_built_are_refused(filesystem: &Filesystem) -> Outcome {
    sagafs("create /mnt alice");
    sagafs("set /mnt alice state=offline");
    assert!(info("alice")["state"] == "offline");
    filesystem.unmount();
    begin_fileset(filesystem.device, "half")?;
    assert_mount_refused(filesystem.device, "-ofileset=alice", "offline")?;
    assert_mount_refused(filesystem.device, "-ofileset=half", "half built")?;

    filesystem.mount();
    assert!(info("half")["inconsistent"] == true);
    sagafs("set /mnt alice state=online");
    drop(Mounted::new(filesystem, "alice"));
    sagafs("delete /mnt half");
    Ok(())
}
