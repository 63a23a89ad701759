// SPDX-License-Identifier: GPL-2.0

//! Making, linking, renaming and removing names.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{symlink, FileExt, FileTypeExt, MetadataExt};

use rustix::fs::{AtFlags, FileType, OFlags, RenameFlags, CWD};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(any_bytes_up_to_255),
    case!(hard_links),
    case!(symlinks_of_every_length),
    case!(device_numbers),
    case!(rename_replaces),
    case!(rename_noreplace),
    case!(rename_exchange),
    case!(rename_whiteout),
    case!(tmpfile),
    case!(unlinked_while_open),
    case!(directory_removed_while_open),
];

fn rename(from: &str, to: &str, flags: RenameFlags) -> rustix::io::Result<()> {
    rustix::fs::renameat_with(CWD, from, CWD, to, flags)
}

fn links(path: &str) -> Outcome<u64> {
    Ok(fs::symlink_metadata(path)?.nlink())
}

/// The inode that the `..` entry names. A lookup of `..` would never reach the filesystem.
fn listed_parent(directory: &str) -> Outcome<u64> {
    let mut entries = rustix::fs::Dir::new(File::open(directory)?)?.flatten();
    Ok(entries.find(|entry| entry.file_name() == c"..").ok_or("no .. entry")?.ino())
}

fn any_bytes_up_to_255(filesystem: &Filesystem) -> Outcome {
    let bytes: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').collect();
    let repeated = bytes.iter().map(|&byte| vec![byte; 255]);
    let prefixes = (1..=bytes.len()).map(|length| bytes[..length].to_vec());
    let last_byte_differs = bytes.iter().map(|&byte| [&[b'x'; 253][..], &[b'y', byte]].concat());
    let mut expected: Vec<_> =
        repeated.chain(prefixes).chain(last_byte_differs).map(OsString::from_vec).collect();
    expected.sort();

    fs::create_dir("d")?;
    let path = |name| std::path::Path::new("d").join(name);
    for name in &expected {
        fs::write(path(name), name.as_encoded_bytes())?;
    }
    let too_long = "n".repeat(256);
    assert_errno(File::create(&too_long), Errno::NAMETOOLONG);
    assert_errno(fs::metadata(&too_long), Errno::NAMETOOLONG);
    filesystem.check_twice(|| {
        assert_eq!(names("d")?, expected);
        expected.iter().for_each(|name| assert_file(path(name), name.as_encoded_bytes()));
        Ok(())
    })
}

fn hard_links(filesystem: &Filesystem) -> Outcome {
    fs::write("first", "old")?;
    for index in 0..300 {
        fs::hard_link("first", format!("link{index}"))?;
    }
    fs::write("link7", "new")?;
    fs::remove_file("first")?;
    // Renaming one name of a file over another does nothing.
    fs::rename("link0", "link1")?;
    filesystem.check_twice(|| {
        assert_eq!(links("link0")?, 300);
        assert_eq!(fs::metadata("link1")?.ino(), fs::metadata("link299")?.ino());
        assert_file("link299", b"new");
        Ok(())
    })
}

fn symlinks_of_every_length(filesystem: &Filesystem) -> Outcome {
    let lengths = [1, 59, 60, 255, 256, 1000, 1024, 2048, 4095];
    let target = |length| "ab/".chars().cycle().take(length).collect::<String>();
    for length in lengths {
        symlink(target(length), format!("link{length}"))?;
    }
    filesystem.check_twice(|| {
        for length in lengths {
            let link = format!("link{length}");
            assert_eq!(fs::read_link(&link)?.as_os_str(), target(length).as_str());
            assert_eq!(fs::symlink_metadata(&link)?.len(), length as u64);
        }
        Ok(())
    })
}

fn device_numbers(filesystem: &Filesystem) -> Outcome {
    let largest = rustix::fs::makedev(0xfff, 0xf_ffff);
    rustix::fs::mknodat(CWD, "block", FileType::BlockDevice, 0o600.into(), largest)?;
    let zero = fs::metadata("/dev/zero")?.rdev();
    rustix::fs::mknodat(CWD, "zero", FileType::CharacterDevice, 0o600.into(), zero)?;
    filesystem.check_twice(|| {
        assert_eq!(fs::metadata("block")?.rdev(), largest);
        let mut bytes = [1; 8];
        File::open("zero")?.read_exact_at(&mut bytes, 0)?;
        assert_eq!(bytes, [0; 8]);
        Ok(())
    })
}

fn rename_replaces(filesystem: &Filesystem) -> Outcome {
    for directory in ["a/moved/inner", "b/empty", "b/full/inner"] {
        fs::create_dir_all(directory)?;
    }
    fs::write("a/new", "new")?;
    fs::write("b/old", "old")?;
    let replaced = File::open("b/old")?;
    fs::rename("a/new", "b/old")?;
    assert_eq!(replaced.metadata()?.nlink(), 0);
    assert_eq!(std::io::read_to_string(replaced)?, "old");

    assert_errno(fs::rename("a/moved", "b/full"), Errno::NOTEMPTY);
    fs::rename("a/moved", "b/empty")?;
    filesystem.check_twice(|| {
        assert_file("b/old", b"new");
        assert!(names("a")?.is_empty());
        assert_eq!(names("b/empty")?, ["inner"]);
        assert_eq!((links("a")?, links("b")?), (2, 4));
        assert_eq!(listed_parent("b/empty")?, fs::metadata("b")?.ino());
        Ok(())
    })
}

fn rename_noreplace(filesystem: &Filesystem) -> Outcome {
    fs::write("a", "a")?;
    fs::write("b", "b")?;
    assert_errno(rename("a", "b", RenameFlags::NOREPLACE), Errno::EXIST);
    rename("a", "c", RenameFlags::NOREPLACE)?;
    filesystem.check_twice(|| {
        assert_errno(fs::metadata("a"), Errno::NOENT);
        assert_file("b", b"b");
        assert_file("c", b"a");
        Ok(())
    })
}

fn rename_exchange(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("left/x/inner")?;
    fs::create_dir("right")?;
    for file in ["right/y", "one", "two"] {
        fs::write(file, file)?;
    }
    assert_errno(rename("one", "missing", RenameFlags::EXCHANGE), Errno::NOENT);
    rename("one", "two", RenameFlags::EXCHANGE)?;
    rename("left/x", "right/y", RenameFlags::EXCHANGE)?;
    filesystem.check_twice(|| {
        assert_file("one", b"two");
        assert_file("two", b"one");
        assert_file("left/x", b"right/y");
        assert_eq!(names("right/y")?, ["inner"]);
        assert_eq!((links("left")?, links("right")?), (2, 3));
        assert_eq!(listed_parent("right/y")?, fs::metadata("right")?.ino());
        let entry = fs::read_dir("left")?.next().ok_or("left is empty")??;
        assert!(entry.file_type()?.is_file(), "d_type did not move with the name");
        Ok(())
    })
}

fn rename_whiteout(filesystem: &Filesystem) -> Outcome {
    for file in ["a", "b", "replaced"] {
        fs::write(file, file)?;
    }
    let both = RenameFlags::WHITEOUT | RenameFlags::NOREPLACE;
    assert_errno(rename("a", "replaced", both), Errno::EXIST);
    rename("a", "fresh", both)?;
    rename("b", "replaced", RenameFlags::WHITEOUT)?;
    filesystem.check_twice(|| {
        assert_file("fresh", b"a");
        assert_file("replaced", b"b");
        for whiteout in [fs::metadata("a")?, fs::metadata("b")?] {
            assert!(whiteout.file_type().is_char_device());
            assert_eq!((whiteout.rdev(), whiteout.nlink()), (0, 1));
        }
        Ok(())
    })
}

fn tmpfile(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    let data = pattern(1, 100 * KIB);
    let create = |flags| -> Outcome<File> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | flags;
        let file = File::from(rustix::fs::open("d", flags, 0o640.into())?);
        file.write_all_at(&data, 0)?;
        file.sync_all()?;
        assert_eq!(file.metadata()?.nlink(), 0);
        Ok(file)
    };
    let link = |file: File, name| {
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        rustix::fs::linkat(CWD, path, CWD, name, AtFlags::SYMLINK_FOLLOW)
    };
    drop(create(OFlags::empty())?);
    assert_errno(link(create(OFlags::EXCL)?, "d/never"), Errno::NOENT);
    link(create(OFlags::empty())?, "d/kept")?;
    filesystem.check_twice(|| {
        assert_eq!(names("d")?, ["kept"]);
        assert_eq!((links("d/kept")?, fs::metadata("d/kept")?.mode()), (1, 0o100640));
        assert_file("d/kept", &data);
        Ok(())
    })
}

fn unlinked_while_open(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 32 * MIB);
    let (head, tail) = data.split_at(16 * MIB);
    let free_at_first = filesystem.free_bytes()?;
    let file = open("file")?;
    file.write_all_at(head, 0)?;
    fs::remove_file("file")?;
    file.write_all_at(tail, head.len() as u64)?;
    fs::write("file", "another")?;
    drop_caches()?;

    assert_eq!(file.metadata()?.nlink(), 0);
    assert!(filesystem.free_bytes()? <= free_at_first - 31 * MIB, "an open file takes no space");
    assert_file("file", b"another");
    let mut found = vec![0; data.len()];
    file.read_exact_at(&mut found, 0)?;
    assert_bytes(&found, &data);
    drop(file);
    filesystem.check_twice(|| {
        assert!(filesystem.free_bytes()? >= free_at_first - MIB, "closing it freed no space");
        Ok(())
    })
}

fn directory_removed_while_open(_: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    let directory = File::open("d")?;
    fs::remove_dir("d")?;
    assert_eq!(directory.metadata()?.nlink(), 0);
    assert_errno(rustix::fs::mkdirat(&directory, "child", 0o755.into()), Errno::NOENT);
    Ok(directory.sync_all()?)
}
