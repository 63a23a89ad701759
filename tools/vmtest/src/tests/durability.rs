// SPDX-License-Identifier: GPL-2.0

//! What was synced survives a power cut.
//!
//! The filesystem is mounted through device-mapper, and the cut is a new table that drops every
//! write. This shows that the calls write what they must. Whether they also flush the disk's cache,
//! and cuts in the middle of a write, are for the simulator.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{OFlags, XattrFlags};
use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(fsync),
    case!(fdatasync_of_appends),
    case!(synchronous_writes_and_msync),
    case!(synchronous_metadata).sagafs_only(),
    case!(replacing_by_rename),
    case!(rewriting_in_place).sagafs_only(),
    case!(syncfs),
    case!(unlinked_open_files_are_freed),
];

/// Once it is closed, the commit that has the truncation has the new data too.
fn rewriting_in_place(filesystem: &Filesystem) -> Outcome {
    let sizes = [20, 3000, PAGE + 1, 200_000, 3 * MIB];
    let names =
        sizes.map(|size| ["written", "appended", "mapped"].map(|how| format!("{how}{size}")));
    names.iter().flatten().try_for_each(|name| fs::write(name, "old"))?;
    until_power_cut(filesystem, || {
        for (size, [written, appended, mapped]) in sizes.into_iter().zip(&names) {
            fs::write(written, pattern(1, size))?;
            // As a shell does for `: > file; command >> file`.
            File::create(appended)?;
            File::options().append(true).open(appended)?.write_all(&pattern(1, size))?;
            let file = open(mapped)?;
            file.set_len(0).and_then(|()| file.set_len(size as u64))?;
            map_shared(&file)?.copy_from_slice(&pattern(1, size));
        }
        Ok(synced("other", b"commits")?)
    })?;
    for (size, names) in sizes.into_iter().zip(&names) {
        names.iter().for_each(|name| assert_file(name, &pattern(1, size)));
    }
    Ok(())
}

fn fsync(filesystem: &Filesystem) -> Outcome {
    let sizes = [0, 100, PAGE, 10 * PAGE + 1, 5 * MIB];
    until_power_cut(filesystem, || {
        for size in sizes {
            let file = open(size.to_string())?;
            file.write_all_at(&pattern(1, size), 0)?;
            file.sync_all()?;
        }
        // Changes to the status alone count too.
        chmod("100", 0o600)?;
        open("100")?.set_modified(std::time::UNIX_EPOCH)?;
        Ok(open("100")?.sync_all()?)
    })?;
    sizes.iter().for_each(|&size| assert_file(size.to_string(), &pattern(1, size)));
    let status = fs::metadata("100")?;
    assert_eq!((status.mode(), status.mtime()), (0o100600, 0));
    Ok(())
}

fn fdatasync_of_appends(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 500 * 1500);
    until_power_cut(filesystem, || {
        let mut file = File::options().append(true).create(true).open("log")?;
        for record in data.chunks(1500) {
            file.write_all(record)?;
            file.sync_data()?;
        }
        Ok(())
    })?;
    assert_file("log", &data);
    Ok(())
}

fn synchronous_writes_and_msync(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 100 * KIB);
    fs::write("file", pattern(2, data.len()))?;
    until_power_cut(filesystem, || {
        let file = rustix::fs::open("file", OFlags::WRONLY | OFlags::DSYNC, 0.into())?;
        Ok(File::from(file).write_all(&data)?)
    })?;
    assert_file("file", &data);

    let data = pattern(3, data.len());
    until_power_cut(filesystem, || {
        let mut map = map_shared(&open("file")?)?;
        map.copy_from_slice(&data);
        Ok(map.flush()?)
    })?;
    assert_file("file", &data);
    Ok(())
}

/// Each change is the last before its cut, since a commit holds all that came before it.
fn synchronous_metadata(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    run("chattr", &["+D", "d"]);
    type Step = fn() -> std::io::Result<()>;
    let steps: [(Step, &[&str]); 5] = [
        (|| fs::create_dir("d/sub"), &["sub"]),
        (|| fs::rename("d/sub", "moved"), &[]),
        (|| fs::write("d/a", ""), &["a"]),
        (|| fs::hard_link("d/a", "d/b"), &["a", "b"]),
        (|| fs::remove_file("d/a"), &["b"]),
    ];
    for (change, expected) in steps {
        until_power_cut(filesystem, || Ok(change()?))?;
        assert_eq!(names("d")?, expected);
    }

    run("chattr", &["+S", "d/b"]);
    until_power_cut(filesystem, || Ok(chmod("d/b", 0o600)?))?;
    assert_eq!(fs::metadata("d/b")?.mode() & 0o777, 0o600);
    until_power_cut(filesystem, || {
        filesystem.reconfigure(MountFlags::SYNCHRONOUS)?;
        rustix::fs::setxattr(".", "user.kept", b"value", XattrFlags::empty())?;
        Ok(filesystem.reconfigure(MountFlags::empty())?)
    })?;
    assert_eq!(xattr(".", "user.kept")?, b"value");
    Ok(())
}

fn replacing_by_rename(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    until_power_cut(filesystem, || {
        for version in 0..20 {
            fs::write("d/new", pattern(version, 2000))?;
            open("d/new")?.sync_all()?;
            fs::rename("d/new", "d/file")?;
        }
        Ok(File::open("d")?.sync_all()?)
    })?;
    assert_eq!(names("d")?, ["file"]);
    assert_file("d/file", &pattern(19, 2000));
    Ok(())
}

fn syncfs(filesystem: &Filesystem) -> Outcome {
    let files = (0..500).map(|index| (format!("d/{index}"), pattern(index, index as usize * 37)));
    fs::create_dir("d")?;
    fs::write("d/removed", "")?;
    until_power_cut(filesystem, || {
        for (name, data) in files.clone() {
            fs::write(name, data)?;
        }
        fs::remove_file("d/removed")?;
        Ok(rustix::fs::syncfs(File::open(".")?)?)
    })?;
    assert_eq!(names("d")?.len(), 500);
    files.for_each(|(name, data)| assert_file(name, &data));
    Ok(())
}

fn unlinked_open_files_are_freed(filesystem: &Filesystem) -> Outcome {
    let free_at_first = filesystem.free_bytes()?;
    until_power_cut(filesystem, || {
        let file = open("orphan")?;
        file.write_all_at(&pattern(1, 16 * MIB), 0)?;
        fs::remove_file("orphan")?;
        assert!(filesystem.free_bytes()? <= free_at_first - 15 * MIB);
        Ok(file)
    })?;
    assert!(filesystem.free_bytes()? >= free_at_first - MIB, "the orphan still takes space");
    Ok(())
}
