// SPDX-License-Identifier: GPL-2.0

//! Times, owners and modes.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{chown, lchown, symlink, MetadataExt};
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, StatxFlags, CWD};
use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(birth_time),
    case!(times_before_1970_and_after_2038),
    case!(writeback_keeps_a_time_that_was_set),
    case!(reading_moves_the_access_time),
    case!(a_change_time_that_was_seen_never_comes_again),
    case!(owners_and_modes),
    case!(writing_clears_setuid),
    case!(setgid_directories),
    case!(sticky_directories),
    case!(lazy_times_are_kept),
];

const ALICE: u32 = 2001;
const BOB: u32 = 2002;

/// Longer than a tick of the clock that stamps files.
const TICK: Duration = Duration::from_millis(30);

fn mode(path: &str) -> Outcome<u32> {
    Ok(fs::metadata(path)?.mode() & 0o7777)
}

fn birth_time(filesystem: &Filesystem) -> Outcome {
    let earliest = SystemTime::now() - Duration::from_secs(1);
    fs::write("file", "")?;
    let born = fs::metadata("file")?.created()?;
    assert!((earliest..=SystemTime::now()).contains(&born));
    std::thread::sleep(TICK);
    fs::write("file", "changed")?;
    fs::rename("file", "moved")?;
    filesystem.check_twice(|| {
        let status = rustix::fs::statx(CWD, "moved", AtFlags::empty(), StatxFlags::BTIME)?;
        assert_ne!(status.stx_mask & StatxFlags::BTIME.bits(), 0);
        assert_eq!(fs::metadata("moved")?.created()?, born);
        assert!(fs::metadata("moved")?.modified()? > born);
        Ok(())
    })
}

fn times_before_1970_and_after_2038(filesystem: &Filesystem) -> Outcome {
    let times = [
        SystemTime::UNIX_EPOCH - Duration::new(1_000_000_000, 1),
        SystemTime::UNIX_EPOCH + Duration::new(1 << 31, 999_999_999),
        SystemTime::UNIX_EPOCH + Duration::new((1 << 33) + 5, 123_456_789),
    ];
    let nanosecond = Duration::from_nanos(1);
    for (index, time) in times.into_iter().enumerate() {
        let both = FileTimes::new().set_modified(time).set_accessed(time + nanosecond);
        File::create(index.to_string())?.set_times(both)?;
    }
    filesystem.check_twice(|| {
        for (index, time) in times.into_iter().enumerate() {
            let status = fs::metadata(index.to_string())?;
            assert_eq!((status.modified()?, status.accessed()?), (time, time + nanosecond));
        }
        Ok(())
    })
}

/// As `cp -p` and `rsync` rely on: the time is set while the data is still dirty.
fn writeback_keeps_a_time_that_was_set(filesystem: &Filesystem) -> Outcome {
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 5);
    for size in [10, MIB] {
        fs::write(size.to_string(), pattern(1, size))?;
        open(size.to_string())?.set_modified(time)?;
    }
    filesystem.check_twice(|| {
        for size in [10, MIB] {
            assert_eq!(fs::metadata(size.to_string())?.modified()?, time);
        }
        Ok(())
    })
}

fn reading_moves_the_access_time(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "data")?;
    open("file")?.set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH))?;
    filesystem.remount();
    assert_file("file", b"data");
    let accessed = fs::metadata("file")?.accessed()?;
    assert!(accessed > SystemTime::UNIX_EPOCH);
    filesystem.remount();
    assert_eq!(fs::metadata("file")?.accessed()?, accessed);
    Ok(())
}

fn owners_and_modes(filesystem: &Filesystem) -> Outcome {
    let (user, group) = (u32::MAX - 1, 70_000);
    fs::write("file", "secret")?;
    symlink("file", "link")?;
    chown("file", Some(user), Some(group))?;
    lchown("link", Some(ALICE), None)?;
    chmod("file", 0o7750)?;
    filesystem.check_twice(|| {
        let status = fs::metadata("file")?;
        assert_eq!((status.uid(), status.gid(), mode("file")?), (user, group, 0o7750));
        assert_eq!(fs::symlink_metadata("link")?.uid(), ALICE);
        as_user(ALICE, || {
            assert_errno(fs::read("file"), Errno::ACCESS);
            assert_errno(chmod("file", 0o777), Errno::PERM);
            Ok(())
        })?;
        as_user(group, || {
            assert_file("file", b"secret");
            assert_errno(open("file"), Errno::ACCESS);
            Ok(())
        })
    })
}

fn writing_clears_setuid(filesystem: &Filesystem) -> Outcome {
    for file in ["written", "truncated"] {
        fs::write(file, "data")?;
        chmod(file, 0o6777)?;
    }
    as_user(ALICE, || {
        std::io::Write::write_all(&mut open("written")?, b"more")?;
        Ok(open("truncated")?.set_len(1)?)
    })?;
    filesystem.check_twice(|| {
        assert_eq!((mode("written")?, mode("truncated")?), (0o777, 0o777));
        Ok(())
    })
}

fn setgid_directories(filesystem: &Filesystem) -> Outcome {
    for (directory, mode) in [("setgid", 0o2777), ("plain", 0o777)] {
        fs::create_dir(directory)?;
        chown(directory, None, Some(BOB))?;
        chmod(directory, mode)?;
    }
    filesystem.remount();
    as_user(ALICE, || {
        fs::create_dir("setgid/directory")?;
        let file = rustix::fs::FileType::RegularFile;
        rustix::fs::mknodat(CWD, "setgid/program", file, 0o2755.into(), 0)?;
        Ok(fs::write("plain/file", "")?)
    })?;
    filesystem.check_twice(|| {
        let facts = |path| Ok::<_, Failure>((fs::metadata(path)?.gid(), mode(path)?));
        assert_eq!(facts("setgid/directory")?, (BOB, 0o2755));
        assert_eq!(facts("setgid/program")?, (BOB, 0o755), "Alice is not in that group");
        assert_eq!(facts("plain/file")?, (ALICE, 0o644));
        Ok(())
    })
}

fn sticky_directories(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    chmod("d", 0o1777)?;
    as_user(ALICE, || Ok(fs::write("d/alice", "")?))?;
    as_user(BOB, || Ok(fs::write("d/bob", "")?))?;
    filesystem.check_twice(|| {
        as_user(BOB, || {
            assert_errno(fs::remove_file("d/alice"), Errno::PERM);
            assert_errno(fs::rename("d/alice", "d/taken"), Errno::PERM);
            assert_errno(fs::rename("d/bob", "d/alice"), Errno::PERM);
            Ok(())
        })
    })?;
    as_user(ALICE, || Ok(fs::remove_file("d/alice")?))
}

/// Has the flusher write what is dirty, which unlike a sync leaves lazy times alone.
fn write_back_dirty_inodes() -> Outcome {
    let knobs = ["expire", "writeback"].map(|it| format!("/proc/sys/vm/dirty_{it}_centisecs"));
    let before = [fs::read(&knobs[0])?, fs::read(&knobs[1])?];
    knobs.iter().try_for_each(|knob| fs::write(knob, "1"))?;
    std::thread::sleep(std::time::Duration::from_secs(2));
    Ok(knobs.iter().zip(before).try_for_each(|(knob, value)| fs::write(knob, value))?)
}

/// They may wait in memory, but not past an eviction, an fsync, a syncfs or another change.
fn lazy_times_are_kept(filesystem: &Filesystem) -> Outcome {
    let ways: [fn() -> Outcome; 4] = [
        || {
            fs::set_permissions("file", std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
            write_back_dirty_inodes()?;
            Ok(synced("other", b"commits the log").map(drop)?)
        },
        || drop_caches().and_then(|()| Ok(synced("other", b"commits the log").map(drop)?)),
        || Ok(open("file")?.sync_all()?),
        || Ok(rustix::fs::syncfs(open("file")?)?),
    ];
    let times = || fs::metadata("file").and_then(|it| Ok([it.accessed()?, it.modified()?]));
    let long_ago = std::time::UNIX_EPOCH;
    for keep in ways {
        synced("file", &[1; PAGE])?
            .set_times(fs::FileTimes::new().set_accessed(long_ago).set_modified(long_ago))?;
        let mut expected = [long_ago; 2];
        until_power_cut(filesystem, || {
            filesystem.reconfigure(MountFlags::LAZYTIME | MountFlags::STRICTATIME)?;
            assert!(run("findmnt", &["-no", "OPTIONS", MOUNT_POINT]).contains("lazytime"));
            write_aligned(&open("file")?, &[2; PAGE], 0)?;
            assert_file("file", &[2; PAGE]);
            expected = times()?;
            keep()
        })?;
        assert!(!expected.contains(&long_ago));
        assert_eq!(times()?, expected);
    }
    Ok(())
}

/// An NFSv3 client has nothing else to tell by that its cache is stale.
fn a_change_time_that_was_seen_never_comes_again(_: &Filesystem) -> Outcome {
    let file = open("file")?;
    let changed = |path| fs::metadata(path).map(|it| (it.ctime(), it.ctime_nsec()));
    type Change<'a> = &'a dyn Fn(usize) -> std::io::Result<()>;
    let changes: [(&str, Change); 4] = [
        ("file", &|_| std::os::unix::fs::FileExt::write_all_at(&file, b"x", 0)),
        ("file", &|_| chmod("file", 0o600)),
        ("file", &|round| fs::hard_link("file", format!("link {round}"))),
        (".", &|round| fs::remove_file(format!("link {round}"))),
    ];
    for (path, change) in changes {
        for round in 0..200 {
            let before = changed(path)?;
            change(round)?;
            assert!(changed(path)? > before, "{path} in round {round}");
        }
    }
    Ok(())
}
