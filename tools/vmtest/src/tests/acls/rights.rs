// SPDX-License-Identifier: GPL-2.0

//! Each operation needs exactly its rights.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::fs::{mknodat, renameat_with, Access, FileType, OFlags, RenameFlags, CWD};

use super::*;

pub const TESTS: &[Test] = &[
    case!(each_right_to_a_file_is_needed).sagafs_only(),
    case!(each_right_to_a_directory_is_needed).sagafs_only(),
    case!(renames_need_rights_at_both_ends).sagafs_only(),
    case!(a_drop_box_and_its_opposite).sagafs_only(),
    case!(groups_are_united_and_masked).sagafs_only(),
    case!(walks_stay_in_rcu_mode).sagafs_only(),
    case!(namespaces_and_idmaps_change_nothing).sagafs_only(),
];

type Action = fn() -> io::Result<()>;

/// Tries `action` with just the rights `needed`, and with all but each of them.
#[track_caller]
fn assert_needs(
    path: &str,
    needed: &str,
    prepare: impl Fn() -> Outcome,
    action: Action,
) -> Outcome {
    let lacking = needed.chars().map(|letter| (false, "rwxcid".replace(letter, "")));
    for (allowed, letters) in lacking.chain([(true, needed.into())]) {
        prepare()?;
        guard(path, &format!("user:1001:{letters}"))?;
        assert_verdict(
            GUEST,
            allowed,
            if needed == "c" { Errno::PERM } else { Errno::ACCESS },
            action,
        )?;
    }
    Ok(())
}

fn each_right_to_a_file_is_needed(_: &Filesystem) -> Outcome {
    fs::copy("/usr/bin/true", "file")?;
    setxattr("file", "user.note", b"text", XattrFlags::empty())?;
    let actions: [(&str, Action); 13] = [
        ("x", || Command::new("./file").status().map(drop)),
        ("r", || fs::read("file").map(drop)),
        ("r", || xattr("file", "user.note").map(drop)),
        ("rw", || Ok(rustix::fs::access("file", Access::READ_OK | Access::WRITE_OK)?)),
        ("w", || fs::write("file", "")),
        // SAFETY: The path is a C string.
        ("w", || checked(unsafe { libc::truncate(c"file".as_ptr(), 1) }).map(drop)),
        // SAFETY: Likewise, and no times stand for the present.
        ("w", || checked(unsafe { libc::utimes(c"file".as_ptr(), std::ptr::null()) }).map(drop)),
        ("w", || Ok(setxattr("file", "user.note", b"", XattrFlags::empty())?)),
        ("c", || chmod("file", 0o770)),
        ("c", || {
            Ok(rustix::fs::utimensat(CWD, "file", &long_ago(), rustix::fs::AtFlags::empty())?)
        }),
        ("c", || set("file", OBJECT, BASE)),
        ("", || fs::metadata("file").map(drop)),
        ("", || xattr("file", OBJECT).map(drop)),
    ];
    actions
        .into_iter()
        .try_for_each(|(needed, action)| assert_needs("file", needed, || Ok(()), action))
}

fn long_ago() -> rustix::fs::Timestamps {
    let time = rustix::fs::Timespec { tv_sec: 1, tv_nsec: 0 };
    rustix::fs::Timestamps { last_access: time, last_modification: time }
}

/// Makes `dir` afresh, with a file and a directory that anyone may use, as `free` has.
fn furnish() -> Outcome {
    for top in ["dir", "free"] {
        let _ = fs::remove_dir_all(top);
        fs::create_dir_all(format!("{top}/sub"))?;
        fs::write(format!("{top}/file"), "")?;
        ["", "sub", "file"].iter().try_for_each(|name| chmod(format!("{top}/{name}"), 0o777))?;
    }
    Ok(())
}

fn each_right_to_a_directory_is_needed(_: &Filesystem) -> Outcome {
    let actions: [(&str, Action); 11] = [
        ("r", || File::open("dir").map(drop)),
        ("x", || fs::metadata("dir/file").map(drop)),
        ("wxi", || fs::write("dir/new", "")),
        ("wxi", || fs::create_dir("dir/new")),
        ("wxi", || symlink("target", "dir/new")),
        ("wxi", || Ok(mknodat(CWD, "dir/new", FileType::Fifo, 0o600.into(), 0)?)),
        ("wxi", || fs::hard_link("free/file", "dir/new")),
        ("wxi", || {
            Ok(rustix::fs::open("dir", OFlags::TMPFILE | OFlags::RDWR, 0o600.into()).map(drop)?)
        }),
        ("wxd", || fs::remove_file("dir/file")),
        ("wxd", || fs::remove_dir("dir/sub")),
        ("c", || set("dir", INITIAL_OBJECT, BASE)),
    ];
    actions
        .into_iter()
        .try_for_each(|(needed, action)| assert_needs("dir", needed, furnish, action))
}

fn renames_need_rights_at_both_ends(_: &Filesystem) -> Outcome {
    fn rename(from: &str, to: &str, flags: RenameFlags) -> io::Result<()> {
        Ok(renameat_with(CWD, from, CWD, to, flags)?)
    }
    let actions: [(&str, Action); 10] = [
        // Its `..` changes.
        ("w", || {
            fs::rename("dir", "free/sub/dir").and_then(|()| fs::rename("free/sub/dir", "dir"))
        }),
        ("wxd", || fs::rename("dir/file", "free/new")),
        ("wxd", || fs::rename("dir/sub", "free/sub")),
        ("wxi", || fs::rename("free/file", "dir/new")),
        ("wxi", || rename("free/file", "dir/new", RenameFlags::NOREPLACE)),
        ("wxid", || fs::rename("free/file", "dir/file")),
        ("wxid", || fs::rename("dir/file", "dir/new")),
        ("wxid", || rename("dir/file", "free/file", RenameFlags::EXCHANGE)),
        ("wxid", || rename("free/file", "dir/file", RenameFlags::EXCHANGE)),
        ("wxid", || rename("dir/file", "free/new", RenameFlags::WHITEOUT)),
    ];
    chmod(".", 0o777)?;
    actions
        .into_iter()
        .try_for_each(|(needed, action)| assert_needs("dir", needed, furnish, action))
}

fn a_drop_box_and_its_opposite(filesystem: &Filesystem) -> Outcome {
    furnish()?;
    set("dir", OBJECT, "user_obj:rwxcid group_obj:- other_obj:wxi")?;
    guard("free", "user:1001:rwxd")?;
    // Neither a chmod nor a remount opens the drop box.
    chmod("dir", 0o703)?;
    filesystem.check_twice(|| {
        let name = format!("dir/{}", fastrand::u64(..));
        assert_access(GUEST, true, || fs::write(&name, "homework"))?;
        assert_access(GUEST, false, || fs::remove_file(&name))?;
        assert_access(GUEST, false, || fs::read_dir("dir").map(drop))?;
        assert_access(GUEST, false, || fs::write("free/new", ""))?;
        Ok(fs::remove_file(&name)?)
    })?;
    // Nor does losing its ACL.
    rustix::fs::removexattr("dir", OBJECT)?;
    assert_eq!(mode("dir")?, 0o701);
    assert_access(GUEST, true, || fs::remove_file("free/file"))?;
    chmod("free", 0o1770)?;
    assert_verdict(GUEST, false, Errno::PERM, || fs::remove_dir("free/sub"))
}

fn groups_are_united_and_masked(_: &Filesystem) -> Outcome {
    use rustix::thread::{set_thread_groups, set_thread_uid, Gid, Uid};
    fs::write("file", "")?;
    guard("file", "group:7:r group:8:w user:1002:-")?;
    let may_update = |user, groups: &[u32]| {
        let groups: Vec<_> = groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
        let attempt = || {
            set_thread_groups(&groups).and(set_thread_uid(Uid::from_raw(user))).is_ok()
                && open("file").is_ok()
        };
        std::thread::scope(|scope| scope.spawn(attempt).join().expect("it does not panic"))
    };
    let many: Vec<_> = (1..200).collect();
    let verdicts = [(GUEST, &[7][..]), (GUEST, &[7, 8]), (GUEST, &many), (1002, &[7, 8])]
        .map(|(user, groups)| may_update(user, groups));
    assert_eq!(verdicts, [false, true, true, false]);
    // The module copies a short list of groups, and asks about a long one. The last must count.
    guard("file", "group:7:r group:8:w group:500:w user:1002:-")?;
    for count in 12..20 {
        let groups: Vec<_> = [7].into_iter().chain(500 - count..=500).collect();
        assert!(may_update(GUEST, &groups) && !may_update(GUEST, &groups[..groups.len() - 1]));
    }
    chmod("file", 0o640)?;
    assert!(!may_update(GUEST, &[7, 8]));
    // Root passes over an ACL as over a mode, and so still cannot run what nobody can.
    open("file")?;
    assert_errno(rustix::fs::access("file", Access::EXEC_OK), Errno::ACCESS);
    Ok(())
}

/// `RESOLVE_CACHED` fails a walk that would have to leave that mode.
fn walks_stay_in_rcu_mode(_: &Filesystem) -> Outcome {
    furnish()?;
    ["dir", "dir/sub"].iter().try_for_each(|dir| guard(dir, "user:1001:x"))?;
    fs::write("dir/sub/file", "")?;
    let walk = |path| {
        rustix::fs::openat2(CWD, path, OFlags::PATH, 0.into(), rustix::fs::ResolveFlags::CACHED)
    };
    assert_access(GUEST, true, || Ok(walk("dir/sub/file").map(drop)?))?;
    assert_verdict(GUEST, false, Errno::AGAIN, || Ok(walk("dir/sub/uncached").map(drop)?))
}

fn namespaces_and_idmaps_change_nothing(_: &Filesystem) -> Outcome {
    furnish()?;
    guard("dir", "user:1001:rwxi")?;
    let verdicts = |user: &str, prefix: &[&str], top: &str| {
        ["touch new", "ln new link", "rm new", "chmod 777 ."].map(|command| {
            let (ids, script) = (
                ["--reuid", user, "--regid", user, "--clear-groups"],
                format!("cd {top}/dir && {command}"),
            );
            attempt("setpriv", &[&ids[..], prefix, &["sh", "-c", &script]].concat())
                .status
                .success()
        })
    };
    // The root of a user namespace has no power over what other users own.
    assert_eq!(
        verdicts("1001", &["unshare", "--map-root-user"], MOUNT_POINT),
        [true, true, false, false]
    );
    ["dir/new", "dir/link"].iter().try_for_each(fs::remove_file)?;

    // Through this mount, the stored id N is N + 5000.
    run(
        "mount",
        &["--mkdir", "--bind", "-o", "X-mount.idmap=b:0:5000:2000", MOUNT_POINT, "/tmp/mapped"],
    );
    let found = ["1001", "6001"].map(|user| verdicts(user, &[], "/tmp/mapped"));
    run("umount", &["/tmp/mapped"]);
    assert_eq!(found, [[false; 4], [true, true, false, false]]);
    assert_eq!(fs::metadata("dir/new")?.uid(), GUEST);
    Ok(())
}
