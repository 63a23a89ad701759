// SPDX-License-Identifier: GPL-2.0

//! What Documentation/mount-points.rst promises. This file has the mount points themselves,
//! `entering` what is mounted on them, and `idle` what they stand for until then.

pub mod entering;
pub mod idle;

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{lremovexattr, lsetxattr, Mode, OFlags, RenameFlags, XattrFlags, CWD};
use sagafs_core::format::MOUNT_POINT_XATTR;

use super::*;

pub const TESTS: &[Test] = &[
    case!(entering_mounts_and_looking_does_not).sagafs_only(),
    case!(only_an_administrator_makes_one).sagafs_only(),
    case!(what_cannot_be_one_is_refused).sagafs_only(),
    case!(it_keeps_its_name_and_stays_empty).sagafs_only(),
    case!(rmmount_takes_an_idle_mount).sagafs_only(),
    case!(rmmount_leaves_a_guarded_one_whole).sagafs_only(),
    case!(a_missing_or_offline_target_is_explained).sagafs_only(),
    case!(cycles_end).sagafs_only(),
];

/// Makes a fileset with a mount point at `path`, and in it a file `name` that says its name.
#[track_caller]
fn attach(path: &str, name: &str) -> Outcome {
    sagafs(&format!("create {MOUNT_POINT} {name}"));
    sagafs(&format!("mkmount {path} {name}"));
    Ok(fs::write(format!("{path}/name"), name)?)
}

/// What is mounted under `directory`, in order.
fn mounts_under(directory: &str) -> Vec<String> {
    let table = fs::read_to_string("/proc/mounts").expect("cannot read the mounts");
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    let under = points.filter_map(|point| point.strip_prefix(directory)?.strip_prefix('/'));
    let mut names: Vec<_> = under.map(str::to_owned).collect();
    names.sort();
    names
}

#[track_caller]
fn assert_mounted(expected: &[&str]) {
    assert_eq!(mounts_under(MOUNT_POINT), expected);
}

/// Takes the place of the usual last check, whose walk would change what it compares. That fsck
/// gets the device shows that the unmount took every submount with it.
fn finish(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    filesystem.fsck();
    Ok(())
}

fn link(path: &str, value: &str) -> rustix::io::Result<()> {
    lsetxattr(path, MOUNT_POINT_XATTR, value.as_bytes(), XattrFlags::empty())
}

fn entering_mounts_and_looking_does_not(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    attach("home/work", "project")?;
    assert_mounted(&["home", "home/work"]);
    filesystem.remount();

    run("ls", &["-l"]);
    assert_eq!(run("find", &[".", "-xdev"]), ".\n./home\n");
    assert_eq!(sagafs("lsmount home/"), "#alice\n");
    let report = |mounted| {
        serde_json::json!({"path": "home", "link": "#alice", "fileset": "alice",
            "prefers_replica": true, "mounted": mounted})
    };
    assert_eq!(json("lsmount home"), report(false));
    assert_mounted(&[]);

    let listing = run("find", &[".", "-printf", "%D:%i\n"]);
    assert_eq!(listing.lines().collect::<HashSet<_>>().len(), 5, "{listing}");
    assert_file("home/work/name", b"project");
    assert_eq!(json("lsmount home"), report(true));
    assert_eq!(
        fs::metadata("home")?.dev(),
        fs::metadata(&Mounted::new(filesystem, "alice").0)?.dev()
    );

    // A clone has the mount points too, and they lead to the same filesets.
    sagafs("clone . alice");
    assert_file(Mounted::new(filesystem, "alice.backup").path("work/name"), b"project");
    finish(filesystem)
}

fn only_an_administrator_makes_one(filesystem: &Filesystem) -> Outcome {
    chmod(".", 0o777)?;
    attach("point", "alice")?;
    std::os::unix::fs::chown("point", Some(1000), Some(1000))?;
    filesystem.remount();
    as_user(1000, || {
        fs::create_dir("mine")?;
        assert_errno(link("mine", "#alice"), Errno::PERM);
        assert_errno(link("point", "#root"), Errno::PERM);
        assert_errno(lremovexattr("point", MOUNT_POINT_XATTR), Errno::PERM);
        for command in ["mkmount new alice", "lsmount point", "rmmount point"] {
            assert_refused(command, "needs root");
        }
        Ok(())
    })?;
    for command in ["mkmount new alice", "lsmount point", "rmmount point"] {
        let words: Vec<_> = ["-Urm", "sagafs"].into_iter().chain(command.split(' ')).collect();
        let said = attempt("unshare", &words).stderr;
        assert!(String::from_utf8_lossy(&said).contains("needs root"), "{command}");
    }
    assert_eq!(names(".")?, ["mine", "point"]);
    as_user(1000, || {
        assert_file("point/name", b"alice");
        Ok(())
    })?;
    finish(filesystem)
}

fn what_cannot_be_one_is_refused(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("full/empty")?;
    fs::write("file", "")?;
    assert_errno(link("full", "#root"), Errno::NOTEMPTY);
    assert_errno(link("file", "#root"), Errno::NOTDIR);
    assert_errno(link(&create(filesystem, "empty", "").0, "#root"), Errno::INVAL);
    for value in ["", "#", "root", "##root", "%a/b", "#root\0"] {
        assert_errno(link("full/empty", value), Errno::INVAL);
    }
    assert_errno(link("full/empty", &format!("#{}", "x".repeat(112))), Errno::NAMETOOLONG);
    assert_refused("mkmount full root", "exists already");
    assert_refused("mkmount /tmp/point root", "not in a mounted sagafs fileset");
    assert_refused("mkmount full/.. root", "own name");
    assert_refused("lsmount full/empty", "not a mount point");
    assert_refused("rmmount full/empty", "not a mount point");
    assert!(!attempt("sagafs", &["mkmount", "point", "%"]).status.success());
    assert_eq!(names(".")?, ["file", "full"]);
    Ok(())
}

fn it_keeps_its_name_and_stays_empty(filesystem: &Filesystem) -> Outcome {
    sagafs("create . alice");
    fs::create_dir("other")?;
    sagafs("mkmount point alice");
    filesystem.check_twice(|| {
        assert_errno(fs::remove_dir("point"), Errno::BUSY);
        assert_errno(fs::rename("point", "moved"), Errno::BUSY);
        assert_errno(fs::rename("other", "point"), Errno::BUSY);
        let exchange = rustix::fs::renameat_with(CWD, "other", CWD, "point", RenameFlags::EXCHANGE);
        assert_errno(exchange, Errno::BUSY);
        let covered = mount::open_tree(CWD, "point", mount::OpenTreeFlags::AT_NO_AUTOMOUNT)?;
        assert_errno(rustix::fs::mkdirat(&covered, "new", Mode::RWXU), Errno::NOENT);
        assert_errno(rustix::fs::openat(&covered, "new", OFlags::CREATE, Mode::RWXU), Errno::NOENT);
        assert_errno(rustix::fs::renameat(CWD, "other", &covered, "new"), Errno::NOENT);
        assert_mounted(&[]);
        Ok(())
    })?;

    fs::create_dir("tree")?;
    attach("tree/bob", "bob")?;
    filesystem.remount();
    assert!(!attempt("rm", &["-r", "--one-file-system", "tree"]).status.success());
    fs::rename("tree", "moved")?;
    assert_file("moved/bob/name", b"bob");

    // Without the attribute it is a directory like any other.
    lremovexattr("point", MOUNT_POINT_XATTR)?;
    fs::write("point/file", "data")?;
    assert_mounted(&["moved/bob"]);
    finish(filesystem)
}

fn rmmount_takes_an_idle_mount(filesystem: &Filesystem) -> Outcome {
    attach("home", "alice")?;
    attach("home/work", "project")?;
    let busy = fs::File::open("home/work/name")?;
    assert_refused("rmmount home", "in use");
    assert_eq!(sagafs("lsmount home"), "#alice\n");
    drop(busy);
    mount::mount("none", "home", "tmpfs", MountFlags::empty(), None)?;
    assert_refused("rmmount home", "another filesystem");
    mount::unmount("home", UnmountFlags::empty())?;
    sagafs("rmmount home");
    assert_mounted(&[]);

    fs::create_dir("home")?;
    assert!(names("home")?.is_empty());
    sagafs("mkmount again %alice");
    assert_file("again/work/name", b"project");
    filesystem.remount();
    sagafs("rmmount again");
    assert_eq!(names(".")?, ["home"]);
    Ok(())
}

fn rmmount_leaves_a_guarded_one_whole(_: &Filesystem) -> Outcome {
    fs::create_dir("homes")?;
    attach("homes/point", "alice")?;
    sagafs("guard homes");
    assert_refused("rmmount homes/point", "cannot remove");
    assert_file("homes/point/name", b"alice");
    sagafs("guard --lift homes");
    sagafs("rmmount homes/point");
    Ok(())
}

fn a_missing_or_offline_target_is_explained(filesystem: &Filesystem) -> Outcome {
    let made = attempt("sagafs", &["mkmount", "point", "alice"]);
    assert!(made.status.success());
    assert!(String::from_utf8_lossy(&made.stderr).contains("no fileset alice"));
    let mut log = KernelLog::from_now()?;
    assert_errno(names("point"), Errno::NODEV);
    log.assert_has("fileset 'alice': no such fileset");
    sagafs("create . alice");
    sagafs("set . alice state=offline");
    assert_errno(names("point"), Errno::NXIO);
    log.assert_has("fileset 'alice': the fileset is offline");
    (0..200).for_each(|_| assert_errno(names("point"), Errno::NXIO));
    assert!(log.read().lines().count() < 100, "the log's rate is not limited");
    rustix::fs::stat("point")?;

    sagafs("set . alice state=online");
    fs::write("point/file", "data")?;
    sagafs("rename . alice bob");
    assert_errno(names("point"), Errno::NODEV);
    link("point", "#bob")?;
    assert_file("point/file", b"data");
    finish(filesystem)
}

fn cycles_end(filesystem: &Filesystem) -> Outcome {
    attach("a", "a")?;
    attach("a/b", "b")?;
    let cycles = [("self", "root"), ("a/self", "a"), ("a/b/a", "%a"), ("a/b/root", "root")];
    for (path, name) in cycles {
        sagafs(&format!("mkmount {path} {name}"));
        assert_errno(names(path), Errno::LOOP);
    }
    // Beside itself, a fileset can be mounted again.
    sagafs("mkmount b b");
    assert_file("b/a/name", b"a");
    assert_errno(names("b/a/b"), Errno::LOOP);
    attempt("find", &["."]);
    assert_mounted(&["a", "a/b", "b", "b/a"]);
    finish(filesystem)
}
