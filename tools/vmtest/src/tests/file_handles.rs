// SPDX-License-Identifier: GPL-2.0

//! `name_to_handle_at`, `open_by_handle_at`, and the handles in fanotify's events.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{symlink, MetadataExt};
use std::path::{Path, PathBuf};

use libc::{O_PATH, O_RDONLY};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(survive_renames_and_remounts),
    case!(go_stale_when_the_file_is_deleted),
    case!(a_made_up_one_is_stale).sagafs_only(),
    case!(survive_a_move_to_another_aggregate).sagafs_only(),
    case!(a_rollback_gives_no_handle_to_another_file).sagafs_only(),
    case!(fanotify_reports_them).stock_kernel_only(),
];

/// Asks for a handle that also names the file's directory.
const CONNECTABLE: i32 = 2;

fn path_of(file: &File) -> std::io::Result<PathBuf> {
    fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

fn survive_renames_and_remounts(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("a/b/c")?;
    fs::write("a/b/file", "data")?;
    symlink("target", "a/link")?;
    let [file, directory, link] =
        [Handle::of("a/b/file")?, Handle::of("a/b/c")?, Handle::of("a/link")?];
    let connectable = Handle::with("a/b/file", Handle::ROOM, CONNECTABLE)?;
    let generation = ioctls::generation(&open("a/b/file")?)?;
    assert_errno(Handle::with("a/b/file", 4, 0), Errno::OVERFLOW);
    fs::rename("a/b", "moved")?;
    filesystem.check_twice(|| {
        assert_eq!(path_of(&directory.open(".", O_RDONLY)?)?, Path::new("/mnt/moved/c"));
        assert_eq!(file.read(".")?, "data");
        assert_eq!(path_of(&connectable.open(".", O_RDONLY)?)?, Path::new("/mnt/moved/file"));
        assert!(link.open(".", O_PATH)?.metadata()?.is_symlink());
        assert_eq!(Handle::of("moved/file")?, file);
        assert_eq!(ioctls::generation(&open("moved/file")?)?, generation);
        Ok(())
    })
}

fn go_stale_when_the_file_is_deleted(filesystem: &Filesystem) -> Outcome {
    let (mut handles, mut identities) = (Vec::new(), std::collections::HashSet::new());
    for round in 0..20 {
        let file = open("file")?;
        fs::create_dir("directory")?;
        assert!(identities.insert((file.metadata()?.ino(), ioctls::generation(&file)?)));
        handles.extend([Handle::of("file")?, Handle::of("directory")?]);
        fs::remove_file("file").and(fs::remove_dir("directory"))?;
        drop(file);
        if round % 5 == 0 {
            filesystem.remount();
        }
    }
    // These may get the numbers of the dead.
    (0..50).try_for_each(|name| fs::write(name.to_string(), ""))?;
    filesystem.check_twice(|| {
        handles.iter().for_each(|handle| assert_errno(handle.open(".", O_RDONLY), Errno::STALE));
        Ok(())
    })
}

/// NFS clients can send any bytes. None may harm the fileset, or be taken for damage.
fn a_made_up_one_is_stale(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    fs::write(home.path("file"), "data")?;
    sagafs("clone /mnt home");
    let (real, backup) = (Handle::of(home.path("file"))?, Mounted::new(filesystem, "home.backup"));
    assert_errno(real.read("."), Errno::STALE);
    assert_errno(real.read(&backup.0), Errno::STALE);
    assert_eq!(Handle::of(backup.path("file"))?.read(&backup.0)?, "data");

    let (bytes, root) = (&real.bytes[..real.length as usize], Handle::of(&home.0)?);
    let flipped = (0..bytes.len() * 8).map(|bit| {
        let mut handle = real;
        handle.bytes[bit / 8] ^= 1 << (bit % 8);
        handle
    });
    let short = (4..bytes.len()).step_by(4).map(|length| Handle::new(real.kind, &bytes[..length]));
    let filled = [0, 0xff].map(|byte| Handle::new(real.kind, &vec![byte; bytes.len()]));
    for handle in flipped.chain(short).chain(filled).filter(|handle| *handle != root) {
        assert_errno(handle.open(&home.0, O_RDONLY), Errno::STALE);
    }
    Ok(fs::write(home.path("file"), "it is still writable")?)
}

fn survive_a_move_to_another_aggregate(filesystem: &Filesystem) -> Outcome {
    let (home, _other) = (create(filesystem, "home", ""), Second::mounted()?);
    ["kept", "deleted"].iter().try_for_each(|name| fs::write(home.path(name), name))?;
    let [kept, deleted] = [Handle::of(home.path("kept"))?, Handle::of(home.path("deleted"))?];
    fs::remove_file(home.path("deleted"))?;
    let fsid = rustix::fs::statvfs(&home.0)?.f_fsid;
    drop(home);
    sagafs(&format!("move /mnt home {SMALL_DISK}"));

    let home = Second::fileset("home");
    (0..10).try_for_each(|name| fs::write(home.path(&name.to_string()), ""))?;
    assert_eq!((kept.read(&home.0)?, rustix::fs::statvfs(&home.0)?.f_fsid), ("kept".into(), fsid));
    assert_errno(deleted.read(&home.0), Errno::STALE);
    Ok(())
}

fn a_rollback_gives_no_handle_to_another_file(filesystem: &Filesystem) -> Outcome {
    let handle_of_new = |name: &str| {
        let home = Mounted::new(filesystem, "home");
        fs::write(home.path(name), name)?;
        Outcome::Ok(Handle::of(home.path(name))?)
    };
    sagafs("create /mnt home");
    let early = handle_of_new("early")?;
    sagafs("clone /mnt home");
    let undone = handle_of_new("undone")?;
    sagafs("rollback /mnt home home.backup");
    handle_of_new("later")?;
    let home = Mounted::new(filesystem, "home");
    assert_eq!(early.read(&home.0)?, "early");
    assert_errno(undone.read(&home.0), Errno::STALE);
    Ok(())
}

fn fanotify_reports_them(_: &Filesystem) -> Outcome {
    let flags = libc::FAN_REPORT_FID | libc::FAN_NONBLOCK | libc::FAN_CLOEXEC;
    let (whole, mask) =
        (libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM, libc::FAN_CREATE | libc::FAN_CLOSE_WRITE);
    fs::create_dir("d")?;
    // SAFETY: Nothing else owns the new descriptor, and the path ends in a NUL.
    let mut events = unsafe {
        let group = checked(libc::fanotify_init(flags, 0))?;
        checked(libc::fanotify_mark(group, whole, mask, libc::AT_FDCWD, c".".as_ptr()))?;
        File::from_raw_fd(group)
    };
    fs::write("d/file", "data")?;
    let mut buffer = [0; PAGE];
    let count = events.read(&mut buffer)?;

    // An event has 24 bytes, then a header of 4, the fsid, and a `struct file_handle`.
    let word = |at: usize| u32::from_le_bytes(buffer[at..][..4].try_into().expect("four bytes"));
    let (mut found, mut at) = (Vec::new(), 0);
    while at < count {
        let fsid = u64::from(word(at + 28)) | u64::from(word(at + 32)) << 32;
        assert_eq!(fsid, rustix::fs::statvfs(".")?.f_fsid);
        let handle =
            Handle::new(word(at + 40) as i32, &buffer[at + 44..][..word(at + 36) as usize]);
        found.push((u64::from(word(at + 8)), handle));
        at += word(at) as usize;
    }
    assert_eq!(
        found,
        [(libc::FAN_CREATE, Handle::of("d")?), (libc::FAN_CLOSE_WRITE, Handle::of("d/file")?)]
    );
    assert_eq!(found[1].1.read(".")?, "data");
    Ok(())
}
