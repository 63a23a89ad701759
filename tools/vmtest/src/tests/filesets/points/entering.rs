// SPDX-License-Identifier: GPL-2.0

//! What is mounted on a mount point, with which flags, and for how long.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::StatVfsMountFlags;

use super::*;
use crate::tests::filesets::ioctls::refresh_replica;
use crate::tests::mounting::MODULE;

pub const TESTS: &[Test] = &[
    case!(the_flags_are_the_parents).sagafs_only(),
    case!(a_read_only_parent_binds_nobody_else).sagafs_only(),
    case!(a_read_only_tree_writes_nothing).sagafs_only(),
    case!(replicas_lead_to_replicas).sagafs_only(),
    case!(a_refresh_reaches_a_busy_mount).sagafs_only(),
    case!(readers_never_miss_or_lose_a_release).sagafs_only(),
    case!(idle_mounts_expire).sagafs_only(),
    case!(namespaces_mount_without_the_device).sagafs_only(),
    case!(a_cgroup_without_devices_can_enter).sagafs_only().stock_kernel_only(),
    case!(entering_races_with_unmounting_and_removing).sagafs_only(),
];

fn flags(path: impl AsRef<std::path::Path>) -> Outcome<StatVfsMountFlags> {
    Ok(rustix::fs::statvfs(path.as_ref())?.f_flag)
}

fn the_flags_are_the_parents(filesystem: &Filesystem) -> Outcome {
    attach("a", "a")?;
    attach("a/b", "b")?;
    fs::copy("/bin/true", "a/b/program")?;
    run("a/b/program", &[]);
    filesystem.unmount();
    filesystem.mount_with("nosuid,nodev,noexec,sync");
    let wanted = StatVfsMountFlags::NOSUID
        | StatVfsMountFlags::NODEV
        | StatVfsMountFlags::NOEXEC
        | StatVfsMountFlags::SYNCHRONOUS;
    assert!(flags("a/b")?.contains(wanted));
    assert_errno(Command::new("a/b/program").status(), Errno::ACCESS);
    finish(filesystem)
}

fn a_read_only_parent_binds_nobody_else(filesystem: &Filesystem) -> Outcome {
    attach("point", "alice")?;
    for writer_is_first in [true, false] {
        filesystem.unmount();
        filesystem.try_mount(MountFlags::RDONLY)?;
        let writer = writer_is_first.then(|| Mounted::new(filesystem, "alice"));
        assert_errno(fs::write("point/file", ""), Errno::ROFS);
        let writer = writer.unwrap_or_else(|| Mounted::new(filesystem, "alice"));
        let data = pattern(writer_is_first.into(), MIB);
        fs::write(writer.path("file"), &data)?;
        assert_file("point/file", &data);
        assert_errno(fs::write("point/file", ""), Errno::ROFS);
    }

    // A read-only mount elsewhere binds no mount point, but a remount of the fileset does.
    filesystem.remount();
    let other = Mounted::with(filesystem, "alice", MountFlags::RDONLY)?;
    fs::write("point/file", "written")?;
    assert_errno(fs::write(other.path("file"), ""), Errno::ROFS);
    mount::unmount("point", UnmountFlags::empty())?;
    other.reconfigure(MountFlags::RDONLY)?;
    assert_file("point/file", b"written");
    assert_errno(fs::write("point/file", ""), Errno::ROFS);
    drop(other);
    finish(filesystem)
}

fn a_read_only_tree_writes_nothing(filesystem: &Filesystem) -> Outcome {
    attach("point", "alice")?;
    refresh_replica("root")?;
    filesystem.unmount();
    let before = DiskCounters::of(filesystem.device)?.write_requests;
    filesystem.try_mount(MountFlags::RDONLY)?;
    assert_file("point/name", b"alice");
    filesystem.unmount();
    assert_eq!(DiskCounters::of(filesystem.device)?.write_requests, before);

    // A device that became read-only can still be read through a mount that is not.
    filesystem.mount_with("fileset=root.readonly");
    run("blockdev", &["--setro", filesystem.device]);
    let (read, written) = (fs::read("point/name"), fs::write("point/name", ""));
    run("blockdev", &["--setrw", filesystem.device]);
    assert_eq!(read?, b"alice");
    assert_errno(written, Errno::ROFS);
    finish(filesystem)
}

fn replicas_lead_to_replicas(filesystem: &Filesystem) -> Outcome {
    attach("site", "site")?;
    sagafs("mkmount edit %site");
    refresh_replica("root")?;
    sagafs("clone . root");
    let replica = Mounted::new(filesystem, "root.readonly");
    fs::write(replica.path("site/name"), "released")?;
    refresh_replica("site")?;
    fs::write("site/name", "draft")?;

    assert_file(replica.path("site/name"), b"released");
    assert_errno(fs::write(replica.path("site/name"), ""), Errno::ROFS);
    assert_file(replica.path("edit/name"), b"draft");
    fs::write(replica.path("edit/name"), "edited")?;
    assert_file(Mounted::new(filesystem, "root.backup").path("site/name"), b"edited");
    let read_only = Mounted::with(filesystem, "root.readonly", MountFlags::RDONLY)?;
    assert_errno(fs::write(read_only.path("edit/name"), ""), Errno::ROFS);

    // A clone that only has a replica's name is none.
    sagafs("rename . site.readonly old");
    sagafs("clone . old site.readonly");
    assert_file(replica.path("site/name"), b"edited");
    drop((replica, read_only));
    finish(filesystem)
}

fn a_refresh_reaches_a_busy_mount(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    attach("home/work", "project")?;
    sagafs("clone . alice");
    sagafs("mkmount old alice.backup");
    let (mut file, directory) = (fs::File::open("old/name")?, fs::File::open("old")?);
    assert_file("old/work/name", b"project");
    // Other changes to the filesets leave the mount alone.
    sagafs("clone . project");
    assert_file("old/name", b"alice");
    assert_mounted(&["home", "home/work", "old", "old/work"]);

    fs::write("home/name", "changed")?;
    sagafs("clone . alice");
    assert_file("old/name", b"changed");
    assert_file("old/work/name", b"project");
    assert_mounted(&["home", "home/work", "old", "old/work"]);
    let mut kept = String::new();
    file.read_to_string(&mut kept)?;
    assert_eq!(kept, "alice");
    let open = |path| rustix::fs::openat(&directory, path, OFlags::RDONLY, Mode::empty());
    assert_eq!(std::io::read_to_string(fs::File::from(open("name")?))?, "alice");
    assert_errno(open("work/name"), Errno::STALE);
    drop((file, directory));
    finish(filesystem)
}

fn readers_never_miss_or_lose_a_release(filesystem: &Filesystem) -> Outcome {
    attach("edit", "site")?;
    let release = |number: u32| -> Outcome {
        fs::write("edit/number", number.to_string())?;
        Ok(refresh_replica("site")?)
    };
    let read = || -> Outcome<u32> { Ok(fs::read_to_string("site/number")?.parse()?) };
    release(0)?;
    sagafs("mkmount site site.readonly");
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    let Ok(_) = read();
                }
            });
        }
        let releases = scope.spawn(|| {
            for number in 1..=300 {
                let Ok(()) = release(number);
                // A mount that was being made at that instant shows the old content for a moment.
                wait_until("the release is seen", || read().is_ok_and(|found| found == number));
            }
        });
        let released = releases.join();
        done.store(true, Ordering::Relaxed);
        assert!(released.is_ok());
    });
    assert_eq!(read()?, 300);
    assert_mounted(&["edit", "site"]);
    finish(filesystem)
}

fn idle_mounts_expire(filesystem: &Filesystem) -> Outcome {
    attach("a", "a")?;
    attach("a/b", "b")?;
    attach("busy", "busy")?;
    let busy = fs::File::open("busy/name")?;
    assert_errno(mount::mount_remount(MOUNT_POINT, MountFlags::empty(), "expire=x"), Errno::INVAL);
    mount::mount_remount(MOUNT_POINT, MountFlags::empty(), "expire=1")?;
    assert!(fs::read_to_string("/proc/mounts")?.contains("fileset=root,expire=1 "));
    wait_until("the idle mounts expire", || mounts_under(MOUNT_POINT) == ["busy"]);
    drop(busy);
    wait_until("the last mount expires", || mounts_under(MOUNT_POINT).is_empty());
    wait_until("the filesets are let go", || {
        ["a", "b", "busy"].iter().all(|name| info(name)["mounted"] == false)
    });

    // The module is unloaded while the timer runs, and the next one's is due after it.
    assert_file("a/b/name", b"b");
    filesystem.unmount();
    wait_until("the module is unloaded", || attempt("rmmod", &["sagafs"]).status.success());
    run("insmod", &[MODULE]);
    filesystem.mount_with("expire=1");
    assert_file("a/name", b"a");
    wait_until("the mount expires", || info("a")["mounted"] == false);
    finish(filesystem)
}

/// A shell in a mount namespace of its own, as root of a user namespace, and with no devices.
struct Shell(std::process::Child);

impl Shell {
    fn new(propagation: &str) -> Outcome<Self> {
        let mut command = Command::new("unshare");
        command.args(["-Urm", "--propagation", propagation, "sh"]);
        let mut shell = Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        assert_eq!(shell.ask("mount -t tmpfs none /dev && echo hidden")?, "hidden");
        Ok(shell)
    }

    /// What `command` prints, as one line.
    fn ask(&mut self, command: &str) -> Outcome<String> {
        writeln!(self.0.stdin.as_mut().ok_or("no input")?, "echo $({{ {command}; }} 2>&1)")?;
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().ok_or("no output")?).read_line(&mut line)?;
        Ok(line.trim_end().into())
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

fn namespaces_mount_without_the_device(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    sagafs("clone . alice");
    sagafs("mkmount old alice.backup");
    filesystem.remount();
    run("mount", &["--make-shared", MOUNT_POINT]);
    let (mut private, mut slave) = (Shell::new("private")?, Shell::new("slave")?);
    let count = "grep -c /mnt/ /proc/mounts";
    assert_eq!(private.ask("cat old/name")?, "alice");
    assert_mounted(&[]);
    assert_file("home/name", b"alice");
    assert_eq!((private.ask(count)?, slave.ask(count)?), ("1".into(), "1".into()));

    fs::write("home/name", "changed")?;
    sagafs("clone . alice");
    assert_file("old/name", b"changed");
    for shell in [&mut private, &mut slave] {
        assert_eq!(shell.ask("cat old/name home/name")?, "changedchanged");
    }
    sagafs("rmmount home");
    assert_eq!((private.ask(count)?, slave.ask(count)?), ("1".into(), "1".into()));
    drop((private, slave));
    finish(filesystem)
}

fn a_cgroup_without_devices_can_enter(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    filesystem.remount();
    let script =
        "mkdir /tmp/devices && mount -t cgroup -o devices none /tmp/devices && cd /tmp/devices
        mkdir closed && echo a >closed/devices.deny && echo $$ >closed/tasks
        head -c1 $0 || cat /mnt/home/name
        echo $$ >tasks && rmdir closed && cd / && umount /tmp/devices";
    assert_eq!(run("sh", &["-c", script, filesystem.device]), "alice");
    finish(filesystem)
}

fn entering_races_with_unmounting_and_removing(filesystem: &Filesystem) -> Outcome {
    attach("a", "a")?;
    attach("a/b", "b")?;
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    assert_file("a/b/name", b"b");
                    // This one comes and goes.
                    assert!(fs::read("c/name").ok().is_none_or(|name| name == b"b"));
                }
            });
        }
        for _ in 0..300 {
            // Each of these fails if a reader is in its way.
            let _ = mount::unmount("a", UnmountFlags::empty());
            let _ = (fs::create_dir("c"), link("c", "#b"), fs::read("c/name"));
            let _ = mount::unmount("c", UnmountFlags::DETACH);
            let _ = (lremovexattr("c", MOUNT_POINT_XATTR), fs::remove_dir("c"));
        }
        done.store(true, Ordering::Relaxed);
    });
    finish(filesystem)
}
