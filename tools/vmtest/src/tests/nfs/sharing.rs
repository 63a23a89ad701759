// SPDX-License-Identifier: GPL-2.0

//! A client and the server's own processes use the same files.

use std::fs::{self, File};
use std::os::unix::fs::{chown, FileExt, MetadataExt};

use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use rustix::fs::{setxattr, XattrFlags};

use super::*;
use crate::harness::ioctls::{clone_file, ranges_with, Extent};
use crate::tests::layout::data_ranges;

pub const TESTS: &[Test] = &[
    case!(every_local_change_ends_the_clients_cache).stock_kernel_only(),
    case!(locks_conflict_both_ways).stock_kernel_only(),
    case!(a_local_writer_recalls_a_delegation).stock_kernel_only(),
    case!(the_server_enforces_dfs_acls).sagafs_only().stock_kernel_only(),
    case!(version_4_2_allocates_seeks_and_reflinks).sagafs_only().stock_kernel_only(),
];

/// Many of these changes fall within one tick of the clock, and none changes the size.
fn every_local_change_ends_the_clients_cache(_: &Filesystem) -> Outcome {
    for_each_version(|_, remote| {
        // While it is open for writing here, the client gets no delegation.
        let (file, direct) = (synced("file", &[0; PAGE])?, open_direct("file")?);
        let source = open("source")?;
        let changes: [Change<[u8]>; 4] = [
            &|bytes| file.write_all_at(bytes, 0),
            &|bytes| write_aligned(&direct, bytes, 0),
            &|bytes| map_shared(&file).map(|mut map| map.copy_from_slice(bytes)),
            &|bytes| {
                source.write_all_at(bytes, 0).and(copy_range(&source, 0..PAGE, &file, 0)).map(drop)
            },
        ];
        for (round, change) in (1..=12).zip(changes.iter().cycle()) {
            change(&[round; PAGE])?;
            assert_file(remote.join("file"), &[round; PAGE]);
            fallocate(&file, PUNCH, 0..PAGE)?;
            assert_file(remote.join("file"), &[0; PAGE]);
        }
        fs::write("0", "")?;
        for round in 1..5 {
            fs::rename((round - 1).to_string(), round.to_string())?;
            assert_eq!(names(remote)?, names(".")?);
        }
        Ok(())
    })
}

fn locks_conflict_both_ways(_: &Filesystem) -> Outcome {
    for_each_version(|_, remote| {
        let (local, remote) = (open("file")?, open(remote.join("file"))?);
        for (holder, other) in [(&local, &remote), (&remote, &local)] {
            lock_range(holder, F_WRLCK, 0..100)?;
            assert_errno(lock_range(other, F_RDLCK, 99..101), Errno::AGAIN);
            lock_range(other, F_WRLCK, 100..200)?;
            lock_range(holder, F_UNLCK, 0..200)?;
            lock_range(other, F_WRLCK, 0..100)?;
            lock_range(other, F_UNLCK, 0..200)?;
        }
        Ok(())
    })
}

fn a_local_writer_recalls_a_delegation(_: &Filesystem) -> Outcome {
    let _server = serve()?;
    let client = Client::mount(MOUNT_POINT, "4.2");
    fs::write("file", "old")?;
    let inode = format!(":{} ", fs::metadata("file")?.ino());
    let is_delegated = || {
        let locks = fs::read_to_string("/proc/locks").expect("cannot list the locks");
        locks.lines().any(|line| line.contains("DELEG") && line.contains(&inode))
    };
    // The server delegates nothing until it has tried the way back to the client.
    let mut reader = None;
    wait_until("the client has a delegation", || {
        reader = None;
        reader = File::open(client.path("file")).ok();
        is_delegated()
    });
    assert_file(client.path("file"), b"old");
    let writer = open("file")?;
    assert!(!is_delegated());
    writer.write_all_at(b"new", 0)?;
    assert_file(client.path("file"), b"new");
    Ok(())
}

fn the_server_enforces_dfs_acls(_: &Filesystem) -> Outcome {
    const STUDENT: u32 = 1001;
    const JANITOR: u32 = 1002;
    const DEPUTY: u32 = 1003;
    for_each_version(|_, remote| {
        fs::create_dir("inbox")?;
        chmod("inbox", 0o700)?;
        fs::write("notes", "data")?;
        chown("notes", Some(1000), Some(1000))?;
        sagafs(&format!("acl set inbox user:{STUDENT}:wxi user:{JANITOR}:rwxd"));
        sagafs(&format!("acl set notes user:{STUDENT}:- user:{JANITOR}:rw user:{DEPUTY}:rc"));
        let [inbox, essay, notes] = ["inbox", "inbox/essay", "notes"].map(|name| remote.join(name));
        as_user(STUDENT, || {
            fs::write(&essay, "handed in")?;
            assert_errno(names(&inbox), Errno::ACCESS);
            assert_errno(fs::remove_file(&essay), Errno::ACCESS);
            assert_errno(fs::rename(&essay, inbox.join("renamed")), Errno::ACCESS);
            // The mode lets everyone read it.
            assert_errno(fs::read(&notes), Errno::ACCESS);
            Ok(())
        })?;
        as_user(JANITOR, || {
            assert_errno(fs::write(inbox.join("new"), ""), Errno::ACCESS);
            assert_errno(chmod(&notes, 0o666), Errno::PERM);
            fs::write(&notes, "changed")?;
            Ok(fs::remove_file(&essay)?)
        })?;
        as_user(DEPUTY, || {
            assert_errno(open(&notes), Errno::ACCESS);
            Ok(chmod(&notes, 0o660)?)
        })?;
        assert!(names("inbox")?.is_empty() && fs::metadata("notes")?.mode() == 0o100660);
        assert_file("notes", b"changed");
        Ok(())
    })
}

fn version_4_2_allocates_seeks_and_reflinks(_: &Filesystem) -> Outcome {
    let _server = serve()?;
    let client = Client::mount(MOUNT_POINT, "4.2");
    let mut data = pattern(1, 3 * MIB);
    let file = synced(client.path("file"), &data)?;
    clone_file(&file, &open(client.path("twin"))?)?;
    assert_eq!(copy_range(&file, 0..3 * MIB, &open(client.path("copy"))?, 0)?, 3 * MIB);
    for name in ["twin", "copy"] {
        assert_file(client.path(name), &data);
        assert_eq!(ranges_with(&File::open(name)?, Extent::SHARED)?, [(0, 3 * MIB)]);
    }
    fallocate(&file, PUNCH, MIB..2 * MIB)?;
    fallocate(&file, ALLOCATE, 3 * MIB..4 * MIB)?;
    assert_eq!(data_ranges(&file)?, [(0, MIB), (2 * MIB, 3 * MIB)]);
    assert_eq!(bytes_held(&File::open("file")?)?, 3 * MIB);
    data[MIB..2 * MIB].fill(0);
    data.resize(4 * MIB, 0);
    assert_file(client.path("file"), &data);
    setxattr(client.path("file"), "user.a", b"b", XattrFlags::empty())?;
    assert_eq!(xattr("file", "user.a")?, b"b");
    Ok(())
}
