// SPDX-License-Identifier: GPL-2.0

//! What containers are made of: idmapped mounts, file capabilities, overlayfs and loop devices.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{chown, symlink, FileExt, MetadataExt};

use rustix::fs::{lsetxattr, setxattr, XattrFlags};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(an_idmapped_mount_maps_owners),
    case!(an_idmapped_mount_maps_acls).stock_kernel_only(),
    case!(security_attributes_are_for_root_to_set).stock_kernel_only(),
    case!(file_capabilities_work_until_the_file_changes).stock_kernel_only(),
    case!(as_both_layers_of_an_overlay),
    case!(a_clone_as_the_lower_layer).sagafs_only(),
    case!(under_a_loop_device),
];

/// A mount that stands on the filesystem under test. Dropping it unmounts it.
struct Stacked;

const TOP: &str = "/tmp/top";

fn top(name: &str) -> String {
    format!("{TOP}/{name}")
}

impl Stacked {
    #[track_caller]
    fn mount(args: &[&str]) -> Self {
        run("mount", &[args, &["--mkdir", TOP]].concat());
        Self
    }

    /// Through it, the stored id N is N + 5000.
    fn idmapped() -> Self {
        Self::mount(&["--bind", "-o", "X-mount.idmap=b:0:5000:2000", MOUNT_POINT])
    }

    /// overlayfs turns off, with only a warning, each feature that a layer cannot support.
    #[track_caller]
    fn overlay(lower: &str, features: &str) -> Self {
        run("mkdir", &["-p", "upper", "work"]);
        let options = format!("lowerdir={lower},upperdir=upper,workdir=work,{features}");
        let overlay = Self::mount(&["-t", "overlay", "-o", &options, "none"]);
        let granted = run("findmnt", &["-no", "OPTIONS", TOP]);
        assert!(features.split(',').all(|feature| granted.contains(feature)), "{granted}");
        overlay
    }
}

impl Drop for Stacked {
    fn drop(&mut self) {
        let output = attempt("umount", &[TOP]);
        assert!(output.status.success() || std::thread::panicking(), "{output:?}");
    }
}

fn owner(path: &str) -> io::Result<(u32, u32)> {
    fs::symlink_metadata(path).map(|status| (status.uid(), status.gid()))
}

fn an_idmapped_mount_maps_owners(_: &Filesystem) -> Outcome {
    chmod(".", 0o1777)?;
    fs::create_dir("shared")?;
    chown("shared", Some(7), Some(8))?;
    chmod("shared", 0o2777)?;
    let _mapped = Stacked::idmapped();
    as_user(6000, || {
        fs::write(top("file"), "data")?;
        fs::create_dir(top("directory"))?;
        symlink("file", top("link"))?;
        fs::write(top("shared/file"), "")?;
        chmod(top("file"), 0o600)?;
        setxattr(top("file"), "user.a", b"b", XattrFlags::empty())?;
        Ok(fs::rename(top("file"), top("renamed"))?)
    })?;
    for name in ["renamed", "directory", "link"] {
        assert_eq!([owner(name)?, owner(&top(name))?], [(1000, 1000), (6000, 6000)]);
    }
    assert_eq!(owner("shared/file")?, (1000, 8));
    for stranger in [1000, 6001] {
        as_user(stranger, || {
            assert_errno(fs::read(top("renamed")), Errno::ACCESS);
            assert_errno(chmod(top("renamed"), 0o777), Errno::PERM);
            assert_errno(fs::remove_file(top("renamed")), Errno::PERM);
            Ok(())
        })?;
    }
    chown(top("renamed"), Some(5001), Some(5002))?;
    assert_eq!(owner("renamed")?, (1, 2));
    // The map has no place for these ids, root's among them.
    assert_errno(chown(top("renamed"), Some(1), None), Errno::OVERFLOW);
    assert_errno(fs::write(top("unmapped"), ""), Errno::OVERFLOW);
    Ok(())
}

fn an_idmapped_mount_maps_acls(_: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    chown("d", Some(1000), Some(1000))?;
    let _mapped = Stacked::idmapped();
    as_user(6000, || {
        run("setfacl", &["-m", "d:u:6001:r,d:g:6002:rw,d:o:-", &top("d")]);
        Ok(fs::write(top("d/file"), "data")?)
    })?;
    let named = |path: &str| {
        run("getfacl", &["-nEc", path])
            .split_whitespace()
            .filter(|it| !it.contains("::"))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(named("d/file"), "user:1001:r-- group:1002:rw-");
    assert_eq!(named(&top("d/file")), "user:6001:r-- group:6002:rw-");
    for (user, rights) in [(6001, [true, false]), (6002, [true, true]), (1001, [false, false])] {
        as_user(user, || {
            let path = top("d/file");
            assert_eq!([File::open(&path).is_ok(), open(&path).is_ok()], rights, "user {user}");
            Ok(())
        })?;
    }
    Ok(())
}

fn security_attributes_are_for_root_to_set(filesystem: &Filesystem) -> Outcome {
    let label = |path| lsetxattr(path, "security.label", b"secret", XattrFlags::empty());
    fs::write("file", "")?;
    symlink("file", "link")?;
    chown("file", Some(1000), None)?;
    ["file", "link", "."].into_iter().try_for_each(label)?;
    filesystem.remount();
    as_user(1000, || {
        assert_errno(label("file"), Errno::PERM);
        for path in ["file", "link", "."] {
            assert_eq!(xattr_names(path)?, ["security.label"]);
            assert_eq!(xattr(path, "security.label")?, b"secret");
        }
        Ok(())
    })
}

fn file_capabilities_work_until_the_file_changes(filesystem: &Filesystem) -> Outcome {
    const NAME: &str = "security.capability";
    fs::write("secret", "data")?;
    chmod("secret", 0)?;
    fs::copy("/usr/bin/cat", "cat")?;
    run("setcap", &["cap_dac_read_search+ep", "cat"]);
    filesystem.remount();
    as_user(1000, || {
        assert!(run("./cat", &["secret"]) == "data" && fs::read("secret").is_err());
        Ok(())
    })?;

    let (capability, source) = (xattr("cat", NAME)?, synced("source", &[1; PAGE])?);
    let changes: [Change<File>; 6] = [
        &|file| file.write_all_at(b"x", 0),
        &|_| write_aligned(&open_direct("cat")?, &[0; PAGE], 0),
        &|file| file.set_len(2 * PAGE as u64),
        &|file| fallocate(file, PUNCH, 0..PAGE),
        &|file| copy_range(&source, 0..PAGE, file, 0).map(drop),
        &|_| chown("cat", Some(1), None),
    ];
    let file = open("cat")?;
    for (index, change) in changes.iter().enumerate() {
        // A write to a file with nothing to lose lets the VFS stop looking.
        file.write_all_at(b"x", 0)?;
        setxattr("cat", NAME, &capability, XattrFlags::empty())?;
        change(&file)?;
        assert!(xattr_names("cat")?.is_empty(), "change {index} kept it");
    }
    Ok(())
}

fn make_lower(top: &str) -> Outcome {
    for directory in ["emptied", "moved"] {
        fs::create_dir_all(format!("{top}/{directory}"))?;
        fs::write(format!("{top}/{directory}/old"), "old")?;
    }
    fs::write(format!("{top}/file"), pattern(1, 4 * MIB))?;
    fs::write(format!("{top}/removed"), "")?;
    setxattr(format!("{top}/file"), "user.a", b"b", XattrFlags::empty())?;
    Ok(fs::hard_link(format!("{top}/file"), format!("{top}/link"))?)
}

/// Copies up, whites out and redirects, and checks the result on a second mount of the overlay.
fn use_overlay(lower: &str, features: &str) -> Outcome {
    let overlay = Stacked::overlay(lower, features);
    let inode = fs::metadata(top("file"))?.ino();
    chmod(top("file"), 0o600)?;
    open(top("file"))?.write_all_at(b"new", 0)?;
    fs::remove_file(top("removed"))?;
    fs::remove_dir_all(top("emptied"))?;
    fs::create_dir(top("emptied"))?;
    fs::rename(top("moved"), top("renamed"))?;
    drop(overlay);
    drop_caches()?;

    let (_overlay, mut data) = (Stacked::overlay(lower, features), pattern(1, 4 * MIB));
    assert_file(format!("{lower}/file"), &data);
    splice_in(&mut data, 0, b"new");
    ["file", "link"].iter().for_each(|name| assert_file(top(name), &data));
    assert_eq!(names(TOP)?, ["emptied", "file", "link", "renamed"]);
    assert!(names(top("emptied"))?.is_empty() && names(top("renamed"))? == ["old"]);
    assert_eq!(
        (fs::metadata(top("file"))?.ino(), xattr(top("file"), "user.a")?),
        (inode, b"b".into())
    );
    Ok(())
}

fn as_both_layers_of_an_overlay(_: &Filesystem) -> Outcome {
    make_lower("lower")?;
    for feature in ["nfs_export=on", "metacopy=on"] {
        use_overlay("lower", &format!("index=on,redirect_dir=on,{feature}"))?;
        ["upper", "work"].iter().try_for_each(fs::remove_dir_all)?;
    }
    Ok(())
}

fn a_clone_as_the_lower_layer(filesystem: &Filesystem) -> Outcome {
    make_lower(&create(filesystem, "image", "").0)?;
    sagafs("clone /mnt image");
    let image = Mounted::new(filesystem, "image.backup");
    use_overlay(&image.0, "index=on,redirect_dir=on,nfs_export=on,xino=on")
}

fn under_a_loop_device(filesystem: &Filesystem) -> Outcome {
    let (image, kind, data) = (open("image")?, filesystem.kind.name(), pattern(1, 16 * MIB));
    for (direct, shown) in [("--direct-io=off", "0"), ("--direct-io=on", "1")] {
        image.set_len(0).and(image.set_len(128 * MIB as u64))?;
        let device = run("losetup", &["--find", "--show", "--sector-size=4096", direct, "image"]);
        let inner = Filesystem { device: device.trim().to_owned().leak(), ..*filesystem };
        assert_eq!(run("losetup", &["-nO", "DIO", inner.device]).trim(), shown);
        inner.format();
        let mount = Stacked::mount(&["-t", kind, inner.device]);
        ["kept", "removed"].iter().try_for_each(|name| synced(top(name), &data).map(drop))?;
        fs::remove_file(top("removed"))?;
        drop(mount);
        drop_caches()?;

        // Trimming punches holes in the image.
        let (mount, before) = (Stacked::mount(&["-t", kind, inner.device]), bytes_held(&image)?);
        run("fstrim", &[TOP]);
        assert!(bytes_held(&image)? < before - 8 * MIB);
        assert_file(top("kept"), &data);
        drop(mount);
        inner.fsck();
        run("losetup", &["--detach", inner.device]);
    }
    Ok(())
}
