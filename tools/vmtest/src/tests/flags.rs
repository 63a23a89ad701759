// SPDX-License-Identifier: GPL-2.0

//! What chattr(1) sets: immutable, append-only, nodump and noatime.

use std::fs::{self, File, FileTimes};
use std::io::{self, Write};
use std::os::unix::fs::{chown, FileExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use rustix::fs::{ioctl_getflags, ioctl_setflags, setxattr, IFlags, XattrFlags};
use rustix::fs::{statx, AtFlags, StatxAttributes, StatxFlags, CWD};
use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(each_is_kept_and_reported),
    case!(an_immutable_file_refuses_every_change),
    case!(becoming_immutable_stops_those_who_have_it_open),
    case!(an_append_only_file_only_grows),
    case!(on_directories),
    case!(noatime_keeps_the_access_time),
    case!(nodump_and_noatime_are_inherited_but_not_append),
    case!(who_may_set_which),
    case!(other_flags_are_refused).sagafs_only(),
    case!(clones_and_dumps_keep_them).sagafs_only(),
];

const EACH: [IFlags; 4] = [IFlags::IMMUTABLE, IFlags::APPEND, IFlags::NODUMP, IFlags::NOATIME];

fn known() -> IFlags {
    EACH.into_iter().collect()
}

fn flags(path: impl AsRef<Path>) -> io::Result<IFlags> {
    Ok(ioctl_getflags(File::open(path)?)? & known())
}

/// Leaves the flags that are the filesystem's own business.
fn set(path: impl AsRef<Path>, flags: IFlags) -> io::Result<()> {
    let file = File::open(path)?;
    Ok(ioctl_setflags(&file, ioctl_getflags(&file)?.difference(known()) | flags)?)
}

fn each_is_kept_and_reported(filesystem: &Filesystem) -> Outcome {
    let reported = [
        StatxAttributes::IMMUTABLE,
        StatxAttributes::APPEND,
        StatxAttributes::NODUMP,
        StatxAttributes::empty(),
    ];
    let all: StatxAttributes = reported.into_iter().collect();
    until_power_cut(filesystem, || {
        for (index, flag) in EACH.into_iter().enumerate() {
            let file = synced(index.to_string(), b"data")?;
            let changed = || file.metadata().map(|it| (it.ctime(), it.ctime_nsec()));
            let before = changed()?;
            wait_until("the change time moves", || {
                set(index.to_string(), IFlags::empty())
                    .and(set(index.to_string(), flag))
                    .expect("cannot set it");
                changed().is_ok_and(|now| now > before)
            });
            file.sync_all()?;
        }
        Ok(())
    })?;
    for (index, (flag, attribute)) in EACH.into_iter().zip(reported).enumerate() {
        let status = statx(CWD, index.to_string(), AtFlags::empty(), StatxFlags::empty())?;
        assert_eq!((flags(index.to_string())?, status.stx_attributes & all), (flag, attribute));
        assert!(status.stx_attributes_mask.contains(all));
    }
    assert!(run("lsattr", &["0"]).starts_with("----i-"));
    Ok(())
}

/// What both an immutable and an append-only "file" refuse, even to root.
fn assert_guarded() {
    assert_errno(open("file"), Errno::PERM);
    assert_errno(File::create("file"), Errno::PERM);
    assert_errno(fs::remove_file("file"), Errno::PERM);
    assert_errno(fs::rename("file", "renamed"), Errno::PERM);
    assert_errno(open("other").and_then(|_| fs::rename("other", "file")), Errno::PERM);
    assert_errno(fs::hard_link("file", "link"), Errno::PERM);
    assert_errno(chmod("file", 0o600), Errno::PERM);
    assert_errno(chown("file", Some(1), None), Errno::PERM);
    assert_errno(File::open("file").and_then(|it| it.set_modified(UNIX_EPOCH)), Errno::PERM);
    assert_errno(setxattr("file", "user.a", b"b", XattrFlags::empty()), Errno::PERM);
    assert!(!attempt("setfacl", &["-m", "u:1000:r", "file"]).status.success());
    assert!(!attempt("sagafs", &["acl", "set", "file", "user:1000:r"]).status.success());
}

fn an_immutable_file_refuses_every_change(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "data")?;
    run("chattr", &["+i", "file"]);
    filesystem.check_twice(|| {
        assert_guarded();
        assert_errno(File::options().append(true).open("file"), Errno::PERM);
        assert_file("file", b"data");
        Ok(())
    })?;
    run("chattr", &["-i", "file"]);
    Ok(fs::remove_file("file")?)
}

fn becoming_immutable_stops_those_who_have_it_open(_: &Filesystem) -> Outcome {
    let (file, direct) = (synced("file", &[0; PAGE])?, open_direct("file")?);
    let mut map = map_shared(&file)?;
    map.fill(1);
    set("file", IFlags::IMMUTABLE)?;
    assert_errno(file.write_at(b"x", 0), Errno::PERM);
    assert_errno(write_aligned(&direct, &[2; PAGE], 0), Errno::PERM);
    assert_errno(file.set_len(0), Errno::PERM);
    assert_errno(fallocate(&file, PUNCH, 0..PAGE), Errno::PERM);
    // This fails where a store would raise SIGBUS.
    assert_errno(map.advise(memmap2::Advice::PopulateWrite), Errno::FAULT);
    assert_file("file", &[1; PAGE]);
    Ok(())
}

fn an_append_only_file_only_grows(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "one")?;
    set("file", IFlags::APPEND)?;
    filesystem.check_twice(|| {
        assert_guarded();
        let mut file = File::options().read(true).append(true).open("file")?;
        assert_errno(file.set_len(0), Errno::PERM);
        assert_errno(fallocate(&file, PUNCH, 0..PAGE), Errno::PERM);
        assert_errno(map_shared(&file), Errno::ACCESS);
        Ok(file.write_all(b" more")?)
    })?;
    assert_file("file", b"one more more");
    Ok(())
}

fn on_directories(_: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    fs::write("d/old", "")?;
    set("d", IFlags::IMMUTABLE)?;
    assert_errno(fs::write("d/new", ""), Errno::PERM);
    assert_errno(fs::remove_file("d/old"), Errno::PERM);
    fs::write("d/old", "its files can still change")?;
    set("d", IFlags::APPEND)?;
    fs::write("d/new", "")?;
    assert_errno(fs::remove_file("d/new"), Errno::PERM);
    assert_errno(fs::rename("d/old", "moved"), Errno::PERM);
    Ok(())
}

fn noatime_keeps_the_access_time(filesystem: &Filesystem) -> Outcome {
    for name in ["plain", "flagged"] {
        synced(name, b"data")?.set_times(FileTimes::new().set_accessed(UNIX_EPOCH))?;
    }
    set("flagged", IFlags::NOATIME)?;
    filesystem.check_twice(|| {
        ["plain", "flagged"].iter().for_each(|name| assert_file(name, b"data"));
        assert!(fs::metadata("plain")?.atime() > 0 && fs::metadata("flagged")?.atime() == 0);
        Ok(())
    })
}

fn nodump_and_noatime_are_inherited_but_not_append(filesystem: &Filesystem) -> Outcome {
    let inherited = IFlags::NODUMP | IFlags::NOATIME;
    fs::create_dir("d")?;
    fs::write("moved", "")?;
    set("d", inherited | IFlags::APPEND)?;
    fs::create_dir("d/sub")?;
    ["d/file", "d/sub/file"].iter().try_for_each(|name| fs::write(name, ""))?;
    fs::rename("moved", "d/moved")?;
    filesystem.check_twice(|| {
        for name in ["d/file", "d/sub", "d/sub/file"] {
            assert_eq!(flags(name)?, inherited, "{name}");
        }
        assert_eq!(flags("d/moved")?, IFlags::empty());
        Ok(())
    })
}

fn who_may_set_which(filesystem: &Filesystem) -> Outcome {
    ["own", "foreign"].iter().try_for_each(|name| fs::write(name, ""))?;
    chown("own", Some(1000), None)?;
    as_user(1000, || {
        assert_errno(set("own", IFlags::IMMUTABLE), Errno::PERM);
        assert_errno(set("own", IFlags::APPEND), Errno::PERM);
        assert_errno(set("foreign", IFlags::NODUMP), Errno::PERM);
        Ok(set("own", IFlags::NODUMP | IFlags::NOATIME)?)
    })?;
    filesystem.reconfigure(MountFlags::RDONLY)?;
    assert_errno(set("own", IFlags::empty()), Errno::ROFS);
    Ok(())
}

fn other_flags_are_refused(_: &Filesystem) -> Outcome {
    let file = open("file")?;
    for flag in [IFlags::COMPRESSED, IFlags::NOCOW, IFlags::JOURNALING] {
        assert_errno(ioctl_setflags(&file, flag | IFlags::NODUMP), Errno::OPNOTSUPP);
    }
    assert_eq!(ioctl_getflags(&file)?, IFlags::empty());
    assert!(!attempt("chattr", &["-p", "7", "file"]).status.success());
    Ok(())
}

fn clones_and_dumps_keep_them(filesystem: &Filesystem) -> Outcome {
    let paths = |index| [format!("{index}"), format!("{index}/file")];
    for (index, flag) in EACH.into_iter().enumerate() {
        fs::create_dir(index.to_string())?;
        fs::write(format!("{index}/file"), pattern(1, 2 * PAGE))?;
        paths(index).iter().try_for_each(|path| set(path, flag))?;
    }
    fs::write("late", "")?;
    sagafs("clone /mnt root monday");
    set("late", known())?;
    sagafs("clone /mnt root tuesday");
    pipe("/mnt monday", "/mnt copy");
    pipe("/mnt tuesday --since monday", "/mnt copy");
    for fileset in ["tuesday", "copy"].map(|name| Mounted::new(filesystem, name)) {
        for (index, flag) in EACH.into_iter().enumerate() {
            assert_eq!(paths(index).map(|path| flags(fileset.path(&path)).ok()), [Some(flag); 2]);
            assert_file(fileset.path(&format!("{index}/file")), &pattern(1, 2 * PAGE));
        }
        assert_eq!(flags(fileset.path("late"))?, known());
    }
    sagafs("delete /mnt copy --with-clones --wait");
    Ok(())
}
