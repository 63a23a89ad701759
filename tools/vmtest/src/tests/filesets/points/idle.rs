// SPDX-License-Identifier: GPL-2.0

//! A mount point on which nothing is mounted stands for the root of its fileset, and one in a clone
//! leads only to reading.

use std::os::fd::AsRawFd;

use rustix::fs::{inotify, Access, AtFlags, StatxAttributes, StatxFlags};
use rustix::mount::OpenTreeFlags;

use super::*;

pub const TESTS: &[Test] = &[
    case!(looking_shows_the_root_and_mounts_nothing).sagafs_only(),
    case!(changes_reach_the_root).sagafs_only(),
    case!(descriptors_handles_and_watches_are_the_roots).sagafs_only(),
    case!(without_a_fileset_nothing_is_changed).sagafs_only(),
    case!(a_clone_leads_only_to_reading).sagafs_only(),
];

fn make_idle(path: &str) -> Outcome {
    mount::unmount(path, UnmountFlags::empty())?;
    assert_mounted(&[]);
    Ok(())
}

fn looking_shows_the_root_and_mounts_nothing(filesystem: &Filesystem) -> Outcome {
    attach("plain", "plain")?;
    attach("rich", "rich")?;
    let script = "mkdir plain/a plain/b; chown 7:8 plain/.; chmod 2710 plain/.; chattr +d plain/.
        touch -d @1234567 plain/.; setfacl -m u:9:rx rich/.; setfattr -n user.note -v hello rich/.";
    run("sh", &["-ec", script]);
    let look = || -> Outcome<_> {
        let status = run("stat", &["-c", "%n %f %u %g %h %s %b %y %z %w", "plain", "rich"]);
        let flags = rustix::fs::statx(CWD, "plain", AtFlags::NO_AUTOMOUNT, StatxFlags::empty())?;
        assert!(flags.stx_attributes.contains(StatxAttributes::NODUMP));
        assert_errno(xattr("plain", "user.note"), Errno::NODATA);
        Ok((status, run("ls", &["-l"]), xattr_names("plain")?, xattr_names("rich")?))
    };
    let mounted = look()?;
    filesystem.remount();
    assert_eq!(look()?, mounted);
    assert_eq!(run("find", &[".", "-xdev", "-user", "7"]), "./plain\n");
    assert_eq!(run("du", &["-x", "--inodes"]), "1\t.\n");
    assert_mounted(&[]);
    assert!(info("rich")["mounted"] == false);
    assert_eq!(xattr("rich", "user.note")?, b"hello");
    finish(filesystem)
}

fn changes_reach_the_root(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    let alice = Mounted::new(filesystem, "alice");
    for (change, show, wanted) in [
        ("chown -h 1000 home", "stat -c %u", "1000"),
        ("setpriv --reuid 1000 chmod 700 home", "stat -c %a", "700"),
        ("touch -hd @5000 home", "stat -c %Y", "5000"),
        ("setfattr -n user.a -v set home", "getfattr -d", "user.a"),
        ("setfacl -m u:77:x home", "getfacl -n", "user:77:--x"),
        ("setfacl -dm u:78:r home", "getfacl -n", "default:user:78:r--"),
        ("chattr +A home", "lsattr -dl", "No_Atime"),
    ] {
        make_idle("home")?;
        run("sh", &["-c", change]);
        let shown = run("sh", &["-c", &format!("{show} {}", alice.0)]);
        assert!(shown.contains(wanted), "{change}: {shown}");
    }
    let dfs_acl = sagafs_core::format::AclKind::Object.xattr().to_str()?;
    let stored = xattr(&alice.0, dfs_acl)?;
    run("setfacl", &["-b", &alice.0]);
    make_idle("home")?;
    lsetxattr("home", dfs_acl, &stored, XattrFlags::empty())?;
    assert_eq!(xattr(&alice.0, dfs_acl)?, stored);
    make_idle("home")?;
    as_user(1001, || {
        assert_errno(rustix::fs::access("home", Access::EXEC_OK), Errno::ACCESS);
        Ok(())
    })?;
    drop(alice);
    finish(filesystem)
}

fn descriptors_handles_and_watches_are_the_roots(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    let handle = Handle::of("home")?;
    filesystem.remount();
    assert_eq!(Handle::of("home")?, handle);

    make_idle("home")?;
    let held = rustix::fs::open("home", OFlags::PATH | OFlags::NOFOLLOW, Mode::empty())?;
    chmod(format!("/proc/self/fd/{}", held.as_raw_fd()), 0o711)?;
    rustix::fs::mkdirat(&held, "made", Mode::RWXU)?;
    drop(held);
    assert_eq!(fs::metadata("home/made/..")?.mode() & 0o777, 0o711);

    make_idle("home")?;
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK)?;
    inotify::add_watch(&watcher, "home", inotify::WatchFlags::CREATE)?;
    fs::write("home/seen", "")?;
    let mut events = [0; 256];
    let length = rustix::io::read(&watcher, &mut events)?;
    assert!(events[..length].windows(4).any(|name| name == b"seen"));

    // This descriptor is of the directory under the mount, which takes no change.
    make_idle("home")?;
    let flags = OpenTreeFlags::AT_NO_AUTOMOUNT | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let hidden = mount::open_tree(CWD, "home", flags)?;
    let path = format!("/proc/self/fd/{}", hidden.as_raw_fd());
    assert_errno(chmod(&path, 0o700), Errno::STALE);
    assert_errno(rustix::fs::setxattr(&path, "user.a", b"", XattrFlags::empty()), Errno::STALE);
    assert_errno(rustix::fs::mkdirat(&hidden, "new", Mode::RWXU), Errno::NOENT);
    drop(hidden);
    finish(filesystem)
}

fn without_a_fileset_nothing_is_changed(filesystem: &Filesystem) -> Outcome {
    attach("offline", "alice")?;
    run("sh", &["-ec", "chown 7 offline/.; setfacl -m u:9:rx offline/."]);
    make_idle("offline")?;
    sagafs("set . alice state=offline");
    sagafs("mkmount missing bob");
    assert_eq!(rustix::fs::stat("offline")?.st_uid, 7);
    assert!(attempt("ls", &["-l"]).stderr.is_empty());
    sagafs("acl set -R . user:9:r");
    for (path, errno) in [("offline", Errno::NXIO), ("missing", Errno::NODEV)] {
        assert_errno(chmod(path, 0o700), errno);
        assert_errno(lsetxattr(path, "user.a", b"", XattrFlags::empty()), errno);
        assert!(sagafs(&format!("lsmount {path}")).starts_with('#'));
        sagafs(&format!("rmmount {path}"));
    }
    assert!(names(".")?.is_empty());
    finish(filesystem)
}

fn a_clone_leads_only_to_reading(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    attach("home/work", "project")?;
    attach("home/work/deep", "deep")?;
    sagafs("clone . alice");
    sagafs("clone . alice monday");
    sagafs("mkmount old alice.backup");
    let monday = Mounted::new(filesystem, "monday");
    for top in ["old", &monday.0] {
        assert_file(format!("{top}/work/deep/name"), b"deep");
        for path in [format!("{top}/work"), format!("{top}/work/deep")] {
            assert_errno(fs::remove_file(format!("{path}/name")), Errno::ROFS);
            assert_errno(chmod(&path, 0o777), Errno::ROFS);
            let remounted = mount::mount_remount(&path, MountFlags::BIND, "");
            assert_errno(remounted, Errno::PERM);
        }
    }
    fs::write("home/work/deep/name", "live")?;
    assert_file("old/work/deep/name", b"live");

    // A fileset that was first reached through a clone is writable by its own path.
    drop(monday);
    filesystem.remount();
    assert_errno(fs::write("old/work/name", ""), Errno::ROFS);
    fs::write("home/work/name", "live")?;
    assert_errno(fs::write("old/work/name", ""), Errno::ROFS);
    finish(filesystem)
}
