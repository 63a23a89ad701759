// SPDX-License-Identifier: GPL-2.0

//! `sagafs tick`, `history` and `recover` on a mount, also for ordinary users.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{chown, symlink, FileExt, MetadataExt};

use rustix::fs::{openat, Mode, OFlags, XattrFlags};
use rustix::ioctl::opcode;

use super::filesets::calls;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(versions_are_listed_and_recovered).sagafs_only(),
    case!(a_tree_comes_back_whole_and_shares_its_blocks).sagafs_only(),
    case!(a_user_gets_only_what_they_could_read).sagafs_only(),
    case!(a_file_of_the_past_leads_nowhere_else).sagafs_only(),
    case!(tick_sees_dirty_data_and_spares_what_is_mounted).sagafs_only(),
];

/// Makes a clone that is the last of its second, and returns that as `--at` takes it.
fn clone(name: &str) -> String {
    let created = json(&format!("clone /mnt root {name}"))["created"].as_u64().expect("no time");
    // The kernel's coarse clock can lag by a tick.
    let now = || std::time::UNIX_EPOCH.elapsed().expect("it is before 1970").as_millis() as u64;
    wait_until("that second is over", || now() > created * 1000 + 1050);
    format!("@{created}")
}

fn sizes(path: &str) -> Vec<u64> {
    let versions = json(&format!("history {path}"));
    versions
        .as_array()
        .expect("no list")
        .iter()
        .map(|it| it["size"].as_u64().expect("no size"))
        .collect()
}

fn versions_are_listed_and_recovered(_: &Filesystem) -> Outcome {
    assert_refused("recover file --at now", "no clones");
    let before = clone("root.0");
    fs::create_dir("dir")?;
    fs::write("dir/file", "1")?;
    let first = clone("root.1");
    chmod("dir/file", 0o600)?;
    sagafs("clone /mnt root root.2");
    fs::write("dir/file", "22")?;
    sagafs("clone /mnt root root.3");
    fs::write("dir/file", "333")?;
    assert_eq!(sizes("dir/file"), [1, 2, 3]);
    let versions = json("history dir/file");
    assert!(
        versions[0]["clones"] == serde_json::json!(["root.1", "root.2"])
            && versions[2]["current"] == true
    );
    assert_eq!(sagafs("history dir/file").lines().count(), 4);

    let recovered = json(&format!("recover dir/file --at {first}"))["path"].take();
    let recovered = recovered.as_str().ok_or("no path")?;
    assert!(recovered.starts_with("dir/file.recovered-"), "{recovered}");
    assert_file(recovered, b"1");
    assert_eq!(fs::metadata(recovered)?.mode() & 0o777, 0o644);
    assert_refused(&format!("recover dir/file --at {first}"), "exists");
    assert_refused(&format!("recover dir/file --at {before}"), "did not exist");
    assert_refused("recover dir/file --at 2001-01-01", "no clone is as old");
    assert_refused("recover dir/file --at 01/02/2026", "ambiguous");
    assert_file("dir/file", b"333");

    fs::remove_dir_all("dir")?;
    assert_eq!(sizes("dir/file"), [1, 2]);
    let moved_up = json("recover dir/file --at now")["path"].take();
    assert_file(moved_up.as_str().ok_or("no path")?, b"22");
    let moved_up = json(&format!("recover dir/file --at {first}"))["path"].take();
    assert_eq!(fs::metadata(moved_up.as_str().ok_or("no path")?)?.mode() & 0o777, 0o600);
    assert_refused("history dir/other", "none of 4 clones");
    Ok(())
}

fn a_tree_comes_back_whole_and_shares_its_blocks(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("tree/sub")?;
    let file = synced("tree/sub/large", &pattern(1, 8 * MIB + 5))?;
    open("tree/sparse")?.write_all_at(b"end", 1 << 40)?;
    fs::hard_link("tree/sub/large", "tree/link")?;
    symlink("sub/large", "tree/symlink")?;
    rustix::fs::mknodat(rustix::fs::CWD, "tree/fifo", rustix::fs::FileType::Fifo, Mode::RUSR, 0)?;
    rustix::fs::fsetxattr(&file, "user.note", b"kept", XattrFlags::empty())?;
    chown("tree/sub/large", Some(1000), Some(1001))?;
    sagafs("acl set tree/sub/large user:1002:r-----");
    chmod("tree/sub", 0o500)?;
    let describe = |top: &str| {
        let listing = run(
            "find",
            &[
                top,
                "!",
                "-type",
                "d",
                "-printf",
                "%P %M %U %G %n %s %T@ %l\n",
                "-o",
                "-printf",
                "%P %M %T@\n",
            ],
        );
        let mut lines = Vec::from_iter(listing.lines().map(String::from));
        lines.sort();
        (lines, sagafs(&format!("acl get {top}/link")), sagafs(&format!("acl get {top}/sub")))
    };
    let before = describe("tree");
    sagafs("clone /mnt root");
    drop(file);
    fs::remove_dir_all("tree")?;
    sagafs("acl set --ic . user:1003:rwx---");

    let free = filesystem.free_bytes()?;
    sagafs("recover tree --at now --to back");
    assert_eq!(describe("back"), before);
    assert_file("back/link", &pattern(1, 8 * MIB + 5));
    assert_eq!(xattr("back/link", "user.note")?, b"kept");
    assert!(fs::metadata("back/sparse")?.blocks() <= 8 && filesystem.free_bytes()? + MIB > free);
    Ok(())
}

fn a_user_gets_only_what_they_could_read(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("home/closed")?;
    fs::create_dir("home/tree")?;
    for name in ["closed/file", "secret", "denied", "mine", "tree/open", "tree/secret"] {
        fs::write(format!("home/{name}"), name)?;
    }
    chmod("home/closed", 0o700)
        .and(chmod("home/secret", 0o600))
        .and(chmod("home/tree/secret", 0o600))?;
    sagafs("acl set home/denied user:1000:------");
    symlink("closed", "home/link")?;
    chown("home", Some(1000), None)?;
    chmod("home/mine", 0o4755)?;
    sagafs("clone /mnt root");
    // What is open now tells nothing of then.
    ["closed", "link"]
        .into_iter()
        .try_for_each(|name| fs::remove_dir_all(format!("home/{name}")))?;
    ["secret", "denied", "mine"]
        .into_iter()
        .try_for_each(|name| fs::remove_file(format!("home/{name}")))?;
    fs::create_dir("home/closed")?;
    fs::write(create(filesystem, "other", "").path("file"), "")?;
    sagafs("clone /mnt other");
    as_user(1000, || {
        for name in ["closed/file", "secret", "denied"] {
            assert_refused(&format!("history home/{name}"), "not allowed");
            assert_refused(&format!("recover home/{name} --at now"), "Permission denied");
        }
        assert_refused("recover home/link/file --at now", "did not exist");
        assert_refused("history file", "none of 1 clone");
        sagafs("recover home/mine --at now --to home/back");
        assert_eq!(
            fs::metadata("home/back").map(|it| (it.uid(), it.mode() & 0o7777))?,
            (1000, 0o755)
        );
        assert!(!attempt("sagafs", &["recover", "home/tree", "--at", "now", "--to", "home/part"])
            .status
            .success());
        assert_eq!(names("home/part")?, ["open"]);
        assert_refused("recover home/mine --at now --to outside", "Permission denied");
        Ok(())
    })
}

/// The id of the first clone that the module offers for `directory`.
fn first_clone(directory: &File) -> std::io::Result<u64> {
    const SIZE: usize = 24 + 64 * 136;
    let mut clones = [0; SIZE];
    calls::call::<{ opcode::read_write::<[u8; SIZE]>(0xd5, 19) }, SIZE>(directory, &mut clones)?;
    Ok(calls::field(&clones, 3))
}

fn open_past(directory: &File, clone: u64, path: &str) -> std::io::Result<File> {
    let mut past: [u8; 16 + 4096] = calls::argument(&[0, clone]);
    past[16..][..path.len()].copy_from_slice(path.as_bytes());
    let request = opcode::read_write::<[u8; 16 + 4096]>(0xd5, 20);
    // SAFETY: The module reads as many bytes as the opcode says, and returns a new descriptor.
    unsafe {
        checked(libc::ioctl(directory.as_raw_fd(), request.into(), &past))
            .map(|number| File::from_raw_fd(number))
    }
}

fn a_file_of_the_past_leads_nowhere_else(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("top/inner")?;
    fs::create_dir_all("hidden/covered")?;
    ["outside", "top/file", "hidden/covered/file"]
        .into_iter()
        .try_for_each(|name| fs::write(name, name))?;
    chmod("top/file", 0o666)?;
    sagafs("clone /mnt root");
    let other = create(filesystem, "other", "");
    sagafs("clone /mnt other");
    let _cover = Mounted::at(
        "hidden/covered".into(),
        filesystem,
        "other",
        rustix::mount::MountFlags::empty(),
    )?;
    as_user(1000, || {
        let (top, foreign) = (File::open("top")?, first_clone(&File::open(&other.0)?)?);
        let clone = first_clone(&top)?;
        assert_errno(open_past(&top, foreign, ""), Errno::STALE);
        assert_errno(open_past(&top, clone, "inner/../../outside"), Errno::INVAL);
        assert_errno(open_past(&top, clone, "/outside"), Errno::NOENT);
        let past = open_past(&top, clone, "")?;
        let at = |path: &str, flags| openat(&past, path, flags, Mode::empty()).map(File::from);
        assert_eq!(std::io::read_to_string(at("file", OFlags::RDONLY)?)?, "top/file");
        assert_errno(at("../outside", OFlags::RDONLY), Errno::NOENT);
        assert_errno(at("file", OFlags::RDWR), Errno::ROFS);
        for path in ["", "hidden", "hidden/covered/file"] {
            assert_errno(open_past(&File::open(".")?, clone, path), Errno::XDEV);
        }
        Ok(())
    })?;
    let root = File::open(".")?;
    let held = open_past(&root, first_clone(&root)?, "hidden/covered/file")?;
    assert_refused("delete /mnt root.backup", "mounted");
    drop(held);
    sagafs("delete /mnt root.backup");
    Ok(())
}

fn tick_sees_dirty_data_and_spares_what_is_mounted(filesystem: &Filesystem) -> Outcome {
    let file = open("file")?;
    sagafs("set /mnt root keep=1y");
    let tick = || json("tick")["cloned"][0].as_str().map(String::from);
    let first = tick().ok_or("no clone")?;
    assert_eq!(tick(), None);
    let mounted = Mounted::new(filesystem, &first);
    file.write_all_at(b"dirty", 0)?;
    let second = tick().ok_or("no clone")?;
    assert_eq!(listed().len(), 3);
    assert_file(Mounted::new(filesystem, &second).path("file"), b"dirty");
    drop(mounted);
    assert_eq!(json("tick /mnt")["deleted"][0], first);
    Ok(())
}
