// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use std::fs;
use std::os::unix::fs::{symlink, MetadataExt};

use rustix::fs::{getxattr, listxattr, lsetxattr, removexattr, XattrFlags};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(values_of_every_size),
    case!(create_replace_and_remove),
    case!(many_long_names),
    case!(namespaces),
];

fn set(path: &str, name: &str, value: &[u8]) -> rustix::io::Result<()> {
    lsetxattr(path, name, value, XattrFlags::empty())
}

/// Each value is then replaced by one of every other size in turn.
fn values_of_every_size(filesystem: &Filesystem) -> Outcome {
    let mut sizes = [0, 1, 255, 1024, PAGE, PAGE + 1, XATTR_MAX - 1, XATTR_MAX];
    fs::write("file", "data")?;
    for _ in 0..sizes.len() {
        sizes.rotate_left(1);
        let attributes = sizes.iter().enumerate();
        let attributes =
            attributes.map(|(at, &size)| (format!("user.{at}"), pattern(at as u64, size)));
        for (name, value) in attributes.clone() {
            set("file", &name, &value)?;
        }
        filesystem.check_twice(|| {
            for (name, value) in attributes.clone() {
                assert_bytes(&xattr("file", &name)?, &value);
            }
            Ok(())
        })?;
    }
    assert_errno(set("file", "user.huge", &pattern(1, XATTR_MAX + 1)), Errno::TOOBIG);
    // fsck would find the attributes of a removed file, if they stayed behind.
    fs::write("doomed", "")?;
    set("doomed", "user.big", &pattern(2, XATTR_MAX))?;
    Ok(fs::remove_file("doomed")?)
}

fn create_replace_and_remove(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    let ctime = || fs::metadata("d").map(|status| (status.ctime(), status.ctime_nsec()));
    let before = ctime()?;
    std::thread::sleep(std::time::Duration::from_millis(30));

    assert_errno(lsetxattr("d", "user.a", b"x", XattrFlags::REPLACE), Errno::NODATA);
    lsetxattr("d", "user.a", b"first", XattrFlags::CREATE)?;
    assert_errno(lsetxattr("d", "user.a", b"x", XattrFlags::CREATE), Errno::EXIST);
    lsetxattr("d", "user.a", b"second", XattrFlags::REPLACE)?;
    set("d", "user.ab", b"other")?;
    removexattr("d", "user.ab")?;
    filesystem.check_twice(|| {
        assert!(ctime()? > before);
        assert_eq!(xattr_names("d")?, ["user.a"]);
        assert_eq!(xattr("d", "user.a")?, b"second");
        assert_errno(xattr("d", "user.ab"), Errno::NODATA);
        assert_errno(removexattr("d", "user.ab"), Errno::NODATA);
        assert_errno(getxattr("d", "user.a", &mut [0; 5]), Errno::RANGE);
        assert_errno(listxattr("d", &mut [0; 5]), Errno::RANGE);
        Ok(())
    })
}

fn many_long_names(filesystem: &Filesystem) -> Outcome {
    // ext4 keeps all of a file's names in one block.
    let count = if filesystem.kind == Kind::Ext4 { 10 } else { 250 };
    let names: Vec<_> = (0..count).map(|index| format!("user.{index:0250}")).collect();
    fs::write("file", "")?;
    for name in &names {
        set("file", name, &name.as_bytes()[250..])?;
    }
    assert_errno(set("file", &format!("user.{:0251}", 0), b""), Errno::RANGE);
    filesystem.check_twice(|| {
        assert_eq!(xattr_names("file")?, names);
        for name in &names {
            assert_bytes(&xattr("file", name)?, &name.as_bytes()[250..]);
        }
        Ok(())
    })
}

fn namespaces(filesystem: &Filesystem) -> Outcome {
    let names = ["security.x", "trusted.x", "user.x"];
    fs::write("file", "")?;
    for name in names {
        set("file", name, name.as_bytes())?;
    }
    symlink("file", "link")?;
    set("link", "trusted.x", b"link")?;
    assert_errno(set("link", "user.x", b""), Errno::PERM);
    assert_errno(set("file", "unknown.x", b""), Errno::OPNOTSUPP);
    filesystem.check_twice(|| {
        assert_eq!(xattr_names("file")?, names);
        for name in names {
            assert_eq!(xattr("file", name)?, name.as_bytes());
        }
        assert_eq!(xattr("link", "trusted.x")?, b"link");
        as_user(2001, || {
            assert_eq!(xattr_names("file")?, ["security.x", "user.x"]);
            assert_errno(xattr("file", "trusted.x"), Errno::NODATA);
            assert_errno(set("file", "user.x", b""), Errno::ACCESS);
            Ok(())
        })
    })
}
