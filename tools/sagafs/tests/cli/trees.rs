//! Trees that go into an image by `mkfs --from`, and come out by `extract`.

use crate::harness::*;
use rustix::fs::{
    self as raw, AtFlags, FileType, Mode, OFlags, Timespec, Timestamps, XattrFlags, CWD,
};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{lchown, symlink, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let get = |name: &[u8]| {
        let mut value = vec![0; BLOCK];
        let length = raw::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_vec(), value[..length].to_vec())
    };
    let mut names = [0; BLOCK];
    let length = raw::llistxattr(path, &mut names[..]).unwrap();
    names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(get).collect()
}

/// All that a copy must keep, for each path under `top`.
fn describe(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![top.to_path_buf()]);
    while let Some(path) = pending.pop() {
        let stat = path.symlink_metadata().unwrap();
        if stat.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        }
        let data = stat.is_file().then(|| sagafs_core::sys::crc32c(&fs::read(&path).unwrap()));
        let status = (stat.mode(), stat.uid(), stat.gid(), stat.nlink(), stat.rdev());
        let rest = (stat.modified().unwrap(), data, fs::read_link(&path).ok(), xattrs(&path));
        found.insert(path.strip_prefix(top).unwrap().into(), format!("{status:?} {rest:?}"));
    }
    found
}

#[test]
fn every_kind_of_file_comes_back_the_same() {
    let lab = Lab::new();
    let src = |name: &str| lab.path("src").join(name);
    for size in [0, 1, 2000, BLOCK, BLOCK + 1, 2 * BLOCK + 5, MIB + 1] {
        lab.write(&format!("src/sizes/{size}"), &pattern("size", size));
    }
    for name in [&b"\xff\xfe"[..], b"new\nline", b"-rf", b"\x1b[2J", &[b'n'; 255]] {
        fs::write(src("").join(OsStr::from_bytes(name)), name).unwrap();
    }
    lab.write("src/a/first", b"linked");
    fs::hard_link(src("a/first"), src("sizes/second")).unwrap();
    symlink("sizes", src("to-dir")).unwrap();
    symlink("../nowhere", src("dangling")).unwrap();
    fs::hard_link(src("dangling"), src("dangling-too")).unwrap();
    let mut specials = vec![("fifo", FileType::Fifo, 0), ("socket", FileType::Socket, 0)];
    specials.extend(is_root().then_some(("whiteout", FileType::CharacterDevice, 0)));
    for (name, file_type, device) in specials {
        raw::mknodat(CWD, src(name), file_type, Mode::from_raw_mode(0o640), device).unwrap();
    }
    for (path, name, value) in
        [("a", "user.empty", &[][..]), ("a/first", "user.long", &[7; 2000]), ("", "user.top", b"1")]
    {
        raw::setxattr(src(path), name, value, XattrFlags::empty()).unwrap();
    }
    if is_root() {
        ["a", "a/first", "to-dir"]
            .iter()
            .for_each(|name| lchown(src(name), Some(1234), Some(5678)).unwrap());
    }
    [("a/first", 0o6555), ("a", 0o1777), ("", 0o750)]
        .iter()
        .for_each(|&(name, mode)| chmod(src(name), mode));
    let times = Timestamps {
        last_access: Timespec { tv_sec: -86_400, tv_nsec: 1 },
        last_modification: Timespec { tv_sec: 1 << 32, tv_nsec: 999_999_999 },
    };
    for name in ["a", "a/first", "to-dir", "fifo"] {
        raw::utimensat(CWD, src(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }

    lab.ok("mkfs --from src img 64M");
    lab.ok("extract img root / out");
    let [first, second] =
        ["out/a/first", "out/sizes/second"].map(|name| lab.path(name).metadata().unwrap());
    assert_eq!((first.atime(), first.atime_nsec()), (-86_400, 1));
    assert_eq!(first.ino(), second.ino());
    assert_eq!(describe(&lab.path("out")), describe(&lab.path("src")));
}

#[test]
fn a_terabyte_of_holes_stays_holes() {
    let lab = Lab::new();
    let file = File::create(lab.path("src/sparse")).unwrap();
    file.write_all_at(b"middle", (1 << 39) + 3).unwrap();
    file.set_len(1 << 40).unwrap();
    lab.ok("mkfs --from src img 64M");
    assert_eq!(lab.json("ls img root sparse")[0]["allocated"], BLOCK);
    lab.ok("extract img root sparse .");
    let (copy, mut found) = (File::open(lab.path("sparse")).unwrap(), [1; 10]);
    copy.read_exact_at(&mut found, 1 << 39).unwrap();
    assert_eq!(&found, b"\0\0\0middle\0");
    let stat = copy.metadata().unwrap();
    assert!(stat.len() == 1 << 40 && stat.blocks() * 512 < MIB as u64);
}

#[test]
fn depth_is_limited_by_neither_paths_nor_descriptors() {
    const DEPTH: usize = 300;
    const NAME: &str = "a-name-that-makes-the-path-too-long";
    let lab = Lab::new();
    let descend = |top: &str, make: bool| {
        (0..DEPTH).fold(OwnedFd::from(File::open(lab.path(top)).unwrap()), |dir, _| {
            if make {
                raw::mkdirat(&dir, NAME, Mode::RWXU).unwrap();
            }
            raw::openat(&dir, NAME, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).unwrap()
        })
    };
    lab.write("src/top", b"shared");
    raw::linkat(CWD, lab.path("src/top"), descend("src", true), "bottom", AtFlags::empty())
        .unwrap();
    let script =
        r#"ulimit -n 64 && "$0" mkfs -q --from src img 64M && "$0" extract img root / out"#;
    let mut shell = std::process::Command::new("sh");
    assert!(shell
        .args(["-c", script, PROGRAM])
        .current_dir(lab.path(""))
        .status()
        .unwrap()
        .success());
    let bottom = raw::statat(descend("out", false), "bottom", AtFlags::empty()).unwrap();
    assert_eq!(
        (bottom.st_ino, bottom.st_nlink),
        (lab.path("out/top").metadata().unwrap().ino(), 2)
    );
}

#[test]
fn the_image_is_left_out_of_itself() {
    let lab = Lab::new();
    lab.write("src/file", b"data");
    let output = lab.run("mkfs --from src src/img 64M");
    assert!(failure(&output, 0).contains("leaving out src/img"));
    assert_eq!(lab.ok("ls src/img root"), "file\n");
}

/// Each entry is a tag, its rights and an id, which is -1 where there is none.
fn posix_acl(entries: &[(u8, u8, i32)]) -> Vec<u8> {
    let entry = |&(tag, rights, id): &(u8, u8, i32)| [[tag, 0, rights, 0], id.to_le_bytes()];
    [2, 0, 0, 0].into_iter().chain(entries.iter().flat_map(entry).flatten()).collect()
}

#[test]
fn posix_acls_go_in_and_come_out_with_no_more_rights() {
    let lab = Lab::new();
    lab.write("src/dir/file", b"");
    // The owner rw, user 7 nothing, the group r, the mask rw, others r.
    let denying = posix_acl(&[(1, 6, -1), (2, 0, 7), (4, 4, -1), (16, 6, -1), (32, 4, -1)]);
    // United, the group's x and the w of group 8 would allow changes.
    let split =
        |rights| posix_acl(&[(1, 7, -1), (4, 5, -1), (8, rights, 8), (16, 7, -1), (32, 0, -1)]);
    let (access, default) = ("system.posix_acl_access", "system.posix_acl_default");
    let cases = [
        ("dir/file", access, denying.clone(), denying.clone()),
        ("dir", access, split(6), split(4)),
        ("dir", default, denying.clone(), denying),
    ];
    for (path, name, given, _) in &cases {
        raw::setxattr(lab.path("src").join(path), *name, given, XattrFlags::empty()).unwrap();
    }
    assert_eq!(failure(&lab.run("mkfs --from src img 64M"), 0), "");
    assert_eq!(lab.json("ls img root dir/file")[0]["mode"], 0o664);
    assert_eq!(failure(&lab.run("extract img root / out"), 0).matches("POSIX").count(), 1);
    for (path, name, _, expected) in cases {
        let mut value = [0; 100];
        let length = raw::getxattr(lab.path("out").join(path), name, &mut value).unwrap();
        assert_eq!(value[..length], expected, "{name} of {path}");
    }
}

#[test]
fn without_root_files_are_ones_own_and_not_setuid() {
    let lab = Lab::with(&[]);
    let fileset = lab.fileset();
    let attributes = sagafs_core::Attributes { permissions: Some(0o6555), ..Default::default() };
    fileset.set_attributes(create(&fileset, "program", b"text"), &attributes).unwrap();
    fileset.aggregate().stop_writing().unwrap();
    chmod(lab.path("img"), 0o444);
    assert_eq!(failure(&lab.run_unprivileged("extract img root / out"), 0), "");
    let stat = lab.path("out/program").metadata().unwrap();
    assert!(stat.uid() != 0 && stat.mode() & 0o7777 == 0o555);
    for line in ["status img", "scrub img", "cat img root program"] {
        assert_eq!(failure(&lab.run_unprivileged(line), 0), "");
    }
}

#[test]
fn extract_neither_overwrites_nor_follows_what_is_there() {
    let lab =
        Lab::with(&[("dir/file", b"new"), ("link", b"new"), ("old", b"new"), ("other", b"new")]);
    lab.write("out/old", b"old");
    lab.write("outside/kept", b"old");
    symlink("../outside", lab.path("out/dir")).unwrap();
    symlink("../outside/made", lab.path("out/link")).unwrap();
    chmod(lab.path("out"), 0o700);
    assert_eq!(failure(&lab.run("extract img root / out"), 1).matches("exists").count(), 3);
    assert_eq!(fs::read_dir(lab.path("outside")).unwrap().count(), 1);
    assert_eq!([lab.read("out/old"), lab.read("out/other")], [b"old", b"new"]);
    assert_eq!(lab.path("out").metadata().unwrap().mode() & 0o777, 0o700);
}
