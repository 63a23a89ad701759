// SPDX-License-Identifier: GPL-2.0

//! A commit refuses what the single calls would, and what breaks its own rules.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{chown, symlink};

use rustix::ioctl::opcode;
use rustix::mount::MountFlags;

use super::super::filesets::calls;
use super::*;

pub const TESTS: &[Test] = &[
    case!(each_move_is_judged_as_the_single_call_is).sagafs_only(),
    case!(a_security_module_has_its_say).sagafs_only().stock_kernel_only(),
    case!(malformed_commits_change_nothing).sagafs_only(),
];

const RENAME: u64 = 1;
const UNLINK: u64 = 2;
const WITHDRAW: u64 = 4;

fn encode(moves: &[(u64, &str, &str)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, from, to) in moves {
        bytes.extend(calls::argument::<16>(&[*kind]));
        [from, to]
            .iter()
            .filter(|it| !it.is_empty())
            .for_each(|path| bytes.extend(path.bytes().chain([0])));
        bytes.resize(bytes.len().next_multiple_of(8), 0);
    }
    bytes
}

/// From `next` into `live`.
fn commit_bytes(bytes: &[u8]) -> io::Result<()> {
    const SIZE: usize = 312;
    let (next, live) = (File::open("next")?, File::open("live")?);
    let mut commit =
        calls::argument(&[0, next.as_raw_fd() as u64, bytes.as_ptr() as u64, bytes.len() as u64]);
    calls::call::<{ opcode::read_write::<[u8; SIZE]>(0xd5, 14) }, SIZE>(&live, &mut commit)
}

fn commit(moves: &[(u64, &str, &str)]) -> io::Result<()> {
    commit_bytes(&encode(moves))
}

/// Requires that a rename fails, and fails a commit in the same way, which then does nothing.
#[track_caller]
fn assert_alike(from: &str, to: &str) {
    let errno = |result: io::Result<()>| result.expect_err(from).raw_os_error();
    let single = errno(fs::rename(format!("next/{from}"), format!("live/{to}")));
    assert_eq!(
        errno(commit(&[(RENAME, "first", "first"), (RENAME, from, to)])),
        single,
        "{from} to {to}"
    );
    assert!(Path::new("next/first").exists());
}

fn each_move_is_judged_as_the_single_call_is(filesystem: &Filesystem) -> Outcome {
    let refusing =
        ["closed", "unwritable", "sticky", "append", "acl", "guarded", "immutable", "mounted"];
    for directory in refusing {
        put(format!("live/{directory}/file"), "old")?;
        chmod(format!("live/{directory}"), 0o777)?;
    }
    ["next/first", "next/file", "next/theirs/file"].iter().try_for_each(|name| put(name, "new"))?;
    ["next", "live"].iter().try_for_each(|name| chown(name, Some(1000), None))?;
    chmod("live/closed", 0o776)
        .and(chmod("live/unwritable", 0o755))
        .and(chmod("live/sticky", 0o1777))?;
    run("chattr", &["+a", "live/append"]);
    run("chattr", &["+i", "live/immutable/file"]);
    sagafs("acl set live/acl user:1000:rwx-i-");
    sagafs("guard live/guarded");
    rustix::mount::mount_bind("/etc/passwd", "live/mounted/file")?;
    let judged = std::panic::catch_unwind(|| {
        as_user(1000, || {
            for path in refusing.map(|directory| format!("{directory}/file")) {
                assert_alike("file", &path);
                let single =
                    fs::remove_file(format!("live/{path}")).expect_err(&path).raw_os_error();
                assert_eq!(
                    commit(&[(UNLINK, &path, "")]).expect_err(&path).raw_os_error(),
                    single,
                    "{path}"
                );
            }
            assert_alike("theirs/file", "new");
            assert_alike("theirs", "new");
            assert_alike("absent", "new");
            assert_alike("file", "sticky");
            assert_refused("commit next/theirs live/unwritable --token mine", "Permission denied");
            fs::create_dir("next/empty")?;
            for directory in ["sticky", "append"] {
                assert_refused(
                    &format!("commit next/empty live/{directory} --token mine"),
                    "sticky",
                );
            }
            Ok(commit(&[(RENAME, "file", "acl/new")])?)
        })
    });
    rustix::mount::unmount("live/mounted/file", rustix::mount::UnmountFlags::empty())?;
    judged.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    filesystem.reconfigure(MountFlags::RDONLY)?;
    assert_errno(commit(&[(RENAME, "first", "first")]), Errno::ROFS);
    Ok(())
}

/// Landlock lets a thread do all but remove files outside `next`.
fn a_security_module_has_its_say(_: &Filesystem) -> Outcome {
    const REMOVE_FILE_AND_REFER: u64 = 1 << 5 | 1 << 13;
    ["next/first", "next/file", "live/file"].iter().try_for_each(|name| put(name, name))?;
    as_user(0, || {
        // SAFETY: Each call is given the structure that it reads, and creates at most a descriptor.
        unsafe {
            let rules = checked(libc::syscall(
                libc::SYS_landlock_create_ruleset,
                &REMOVE_FILE_AND_REFER,
                8,
                0,
            ))?;
            for (path, allowed) in [("next", REMOVE_FILE_AND_REFER), ("live", 1 << 13)] {
                let directory = File::open(path)?;
                let rule: [u8; 12] = calls::argument(&[allowed, directory.as_raw_fd() as u64]);
                checked(libc::syscall(libc::SYS_landlock_add_rule, rules, 1, &rule, 0))?;
            }
            checked(libc::syscall(libc::SYS_landlock_restrict_self, rules, 0))?;
        }
        assert_alike("file", "file");
        assert_errno(commit(&[(UNLINK, "file", "")]), Errno::ACCESS);
        Ok(commit(&[(RENAME, "first", "first")])?)
    })
}

fn malformed_commits_change_nothing(_: &Filesystem) -> Outcome {
    ["next/first", "next/file", "next/dir/file", "live/file", "outside"]
        .iter()
        .try_for_each(|name| put(name, ""))?;
    fs::create_dir("live/empty").and(symlink("..", "live/up"))?;
    let first = (RENAME, "first", "first");
    for (second, errno) in [
        ((0, "file", ""), Errno::INVAL),
        ((RENAME | 3 << 32, "file", "new"), Errno::INVAL),
        ((RENAME | 1 << 32, "file", "file"), Errno::STALE),
        ((RENAME, "file", "first"), Errno::INVAL),
        ((RENAME, "first", "new"), Errno::INVAL),
        ((RENAME, "file", "new/"), Errno::INVAL),
        ((RENAME, "dir/..", "new"), Errno::INVAL),
        ((RENAME, "dir", "empty"), Errno::ISDIR),
        ((RENAME, "file", &"x".repeat(256)), Errno::NAMETOOLONG),
        ((UNLINK, "empty", ""), Errno::ISDIR),
        ((UNLINK, "up/outside", ""), Errno::LOOP),
        ((UNLINK, "../outside", ""), Errno::INVAL),
    ] {
        assert_errno(commit(&[first, second]), errno);
    }
    // Each alone is sound, and together they would make a loop.
    assert_errno(
        commit(&[(RENAME, "dir", "empty/dir"), (WITHDRAW, "empty", "dir/empty")]),
        Errno::INVAL,
    );
    assert_errno(commit(&vec![first; 20_001]), Errno::TOOBIG);
    assert_errno(commit_bytes(&vec![0; 16 * MIB + 8]), Errno::TOOBIG);
    let whole = encode(&[first]);
    (1..whole.len()).for_each(|length| assert_errno(commit_bytes(&whole[..length]), Errno::INVAL));
    assert_eq!(tree("next")?, ["dir/file=", "file=", "first="]);
    Ok(commit_bytes(&whole)?)
}
