// SPDX-License-Identifier: GPL-2.0

//! The rights of now, which reading the past takes besides the rights of then.

use std::fs::{self, File};
use std::os::unix::fs::{chown, MetadataExt};

use rustix::fs::{openat, Mode, OFlags};

use super::history::{first_clone, open_past};
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(a_right_that_is_taken_away_is_taken_from_the_past).sagafs_only(),
    case!(a_rename_uncovers_nothing_in_the_past).sagafs_only(),
    case!(a_clone_behind_a_mount_point_follows_its_fileset).sagafs_only(),
    case!(recover_reopens_nothing).sagafs_only(),
];

fn read_below(directory: &File, path: &str) -> std::io::Result<String> {
    std::io::read_to_string(File::from(openat(directory, path, OFlags::RDONLY, Mode::empty())?))
}

fn a_right_that_is_taken_away_is_taken_from_the_past(filesystem: &Filesystem) -> Outcome {
    const CLOSED: [&str; 9] = [
        "mode",
        "acl",
        "owner",
        "renamed",
        "hidden",
        "replaced",
        "shut/file",
        "carried/file",
        "remade/file",
    ];
    const OPEN: [&str; 5] = ["same", "deleted", "moved", "linked", "own"];
    for directory in ["top/shut", "top/carried", "top/remade", "public", "private"] {
        fs::create_dir_all(directory)?;
    }
    CLOSED.iter().chain(&OPEN).try_for_each(|name| fs::write(format!("top/{name}"), name))?;
    chown("top/own", Some(1000), None).and(chown("top/owner", Some(1000), None))?;
    chmod("top/owner", 0o600).and(chmod("private", 0o700))?;
    sagafs("clone /mnt root");
    sagafs("mkmount old root.backup");
    // It is opened while all is allowed, and so no later path goes through the ioctl.
    let (top, early) = (File::open("top")?, std::sync::OnceLock::new());
    let clone = first_clone(&top)?;
    as_user(1000, || {
        let past = open_past(&top, clone, "")?;
        CLOSED.iter().try_for_each(|name| read_below(&past, name).map(drop))?;
        CLOSED.iter().for_each(|name| assert_file(format!("old/top/{name}"), name.as_bytes()));
        early.get_or_init(|| past);
        Ok(())
    })?;

    chmod("top/mode", 0o600).and(chmod("top/shut", 0o700))?;
    fs::remove_file("top/shut/file")?;
    sagafs("acl set top/acl user:1000:------");
    chown("top/owner", Some(1001), None)?;
    fs::rename("top/renamed", "public/other").and(chmod("public/other", 0o600))?;
    fs::rename("top/hidden", "private/hidden").and(fs::rename("top/carried", "private/carried"))?;
    fs::remove_dir_all("top/remade").and(fs::create_dir("top/remade"))?;
    for name in ["replaced", "own", "remade/file"] {
        fs::write("new", "")
            .and(chmod("new", 0o600))
            .and(fs::rename("new", format!("top/{name}")))?;
    }
    fs::remove_file("top/deleted").and(fs::rename("top/moved", "public/moved"))?;
    fs::hard_link("top/linked", "private/linked")?;

    // The administrator's own mount of the clone is as the clone was.
    let mounted = Mounted::new(filesystem, "root.backup");
    let early = early.get().ok_or("not opened")?;
    as_user(1000, || {
        for name in CLOSED {
            assert_errno(open_past(&top, clone, name), Errno::ACCESS);
            assert_errno(read_below(early, name), Errno::ACCESS);
            assert_errno(File::open(format!("old/top/{name}")), Errno::ACCESS);
            assert_file(mounted.path(&format!("top/{name}")), name.as_bytes());
        }
        OPEN.iter().try_for_each(|name| read_below(early, name).map(|it| assert_eq!(it, *name)))?;
        OPEN.iter().for_each(|name| assert_file(format!("old/top/{name}"), name.as_bytes()));
        Ok(())
    })?;
    CLOSED.iter().try_for_each(|name| read_below(early, name).map(drop))?;
    CLOSED.iter().for_each(|name| assert_file(format!("old/top/{name}"), name.as_bytes()));

    // A clone of the clone is no way round it.
    sagafs("clone /mnt root.backup again");
    assert_errno(open_past(early, first_clone(&File::open(&mounted.0)?)?, "mode"), Errno::STALE);
    sagafs("mkmount older again");
    as_user(1000, || {
        assert_file("older/top/same", b"same");
        assert_errno(File::open("older/top/mode"), Errno::ACCESS);
        Ok(())
    })?;
    run("umount", &["old", "older"]);
    Ok(())
}

fn a_rename_uncovers_nothing_in_the_past(_: &Filesystem) -> Outcome {
    fs::create_dir_all("home/above/covered")?;
    fs::write("home/above/covered/file", "hidden")?;
    sagafs("clone /mnt root");
    run("mount", &["-t", "tmpfs", "none", "home/above/covered"]);
    fs::rename("home/above", "away")?;
    let home = File::open("home")?;
    let clone = first_clone(&home)?;
    let checked = as_user(1000, || {
        assert_errno(open_past(&home, clone, "above/covered/file"), Errno::XDEV);
        assert_errno(read_below(&open_past(&home, clone, "")?, "above/covered/file"), Errno::XDEV);
        Ok(())
    });
    let as_root = open_past(&home, clone, "above/covered/file").and_then(std::io::read_to_string);
    run("umount", &["away/covered"]);
    assert_eq!(as_root?, "hidden");
    checked
}

fn assert_readable(path: &str, is_readable: bool) -> Outcome {
    as_user(1000, || {
        match is_readable {
            true => drop(fs::read(path)?),
            false => assert_errno(File::open(path), Errno::ACCESS),
        }
        Ok(())
    })
}

fn a_clone_behind_a_mount_point_follows_its_fileset(_: &Filesystem) -> Outcome {
    sagafs("create /mnt alice");
    sagafs("mkmount home alice");
    fs::write("home/file", "text")?;
    sagafs("clone /mnt alice");
    sagafs("release /mnt alice /mnt");
    sagafs("mkmount home/OldFiles alice.backup");
    sagafs("mkmount old alice.backup");
    sagafs("mkmount published alice.readonly");
    assert_readable("home/OldFiles/file", true)?;
    chmod("home/file", 0o600)?;
    assert_readable("home/OldFiles/file", false)?;
    assert_readable("published/file", true)?;

    // The present need not be mounted, and the clone's mount does not hold it.
    run("umount", &["home/OldFiles", "home"]);
    assert_readable("old/file", false)?;
    assert_eq!(json("info /mnt alice.backup")["mounted"], true);
    sagafs("rollback /mnt alice alice.backup");
    assert_readable("old/file", true)?;
    chmod("home/file", 0o600)?;
    assert_readable("old/file", false)?;
    // Nothing here knows the rights of now once the fileset is elsewhere.
    run("umount", &["home"]);
    sagafs("mkfs /tmp/elsewhere 64M");
    assert!(attempt("sagafs", &["move", "/mnt", "alice", "/tmp/elsewhere"]).status.success());
    assert_readable("old/file", false)?;
    assert_file("old/file", b"text");
    fs::remove_file("/tmp/elsewhere")?;
    sagafs("rmmount home");
    run("umount", &["old", "published"]);
    Ok(())
}

fn recover_reopens_nothing(_: &Filesystem) -> Outcome {
    const CLOSED: [&str; 8] =
        ["mode", "acl", "owner", "group", "replaced", "renamed", "hidden", "shut/file"];
    const OPEN: [&str; 4] = ["same", "deleted", "moved", "given"];
    fs::create_dir_all("top/shut")?;
    CLOSED.iter().chain(&OPEN).try_for_each(|name| fs::write(format!("top/{name}"), name))?;
    chown("top/owner", Some(1000), None).and(chown("top/given", Some(1000), None))?;
    chown("top/group", None, Some(1000)).and(chmod("top/group", 0o640))?;
    chmod("top/same", 0o4755)?;
    sagafs("clone /mnt root");
    chmod("top/mode", 0o600).and(chmod("top/shut", 0o700)).and(chmod("top/same", 0o755))?;
    sagafs("acl set top/acl user:1000:------");
    chown("top/owner", Some(1001), None).and(chmod("top/owner", 0o600))?;
    chown("top/group", None, Some(1001)).and(chown("top/given", Some(1001), None))?;
    fs::write("new", "").and(chmod("new", 0o600)).and(fs::rename("new", "top/replaced"))?;
    fs::rename("top/renamed", "top/other").and(chmod("top/other", 0o600))?;
    fs::rename("top/hidden", "top/shut/hidden").and(fs::rename("top/moved", "top/there"))?;
    fs::remove_file("top/deleted")?;

    sagafs("recover top --at now --to copy");
    for name in CLOSED {
        assert_file(format!("copy/{name}"), name.as_bytes());
        assert_readable(&format!("copy/{name}"), false)?;
    }
    OPEN.iter().try_for_each(|name| assert_readable(&format!("copy/{name}"), true))?;
    assert_eq!(fs::metadata("copy/same")?.mode() & 0o7777, 0o755);
    assert_eq!(fs::metadata("copy/given")?.uid(), 1000);

    chmod("top", 0o700)?;
    for (path, mode) in [("top", 0o700), ("top/mode", 0o600), ("top/acl", 0o600)] {
        let beside = json(&format!("recover {path} --at now"))["path"].take();
        assert_eq!(fs::metadata(beside.as_str().ok_or("no path")?)?.mode() & 0o777, mode);
    }
    Ok(())
}
