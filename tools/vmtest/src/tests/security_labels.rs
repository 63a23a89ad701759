// SPDX-License-Identifier: GPL-2.0

//! Labels from SELinux, and EVM's signatures of them. A kernel keeps a policy and a key until it
//! stops, so these tests have a boot of their own, with `security=selinux`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RenameFlags, CWD};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(each_kind_of_file_keeps_its_label_through_a_power_cut).sagafs_only().only_when_named(),
    case!(no_quota_leaves_a_name_without_its_label).sagafs_only().only_when_named(),
    case!(signatures_fit_the_files_of_racing_creators).sagafs_only().only_when_named(),
];

const LABEL: &[u8] = b"u:object_r:secret_t\0";

type Maker = fn(&Path) -> io::Result<()>;

const MAKERS: [(&str, Maker); 8] = [
    ("file", |path| File::create_new(path).map(drop)),
    ("directory", |path| fs::create_dir(path)),
    ("symlink", |path| symlink("target", path)),
    ("socket", |path| UnixListener::bind(path).map(drop)),
    ("fifo", |path| Ok(rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::RWXU, 0)?)),
    ("device", |path| Ok(rustix::fs::mknodat(CWD, path, FileType::BlockDevice, Mode::RWXU, 7)?)),
    ("tmpfile", |path| {
        let flags = OFlags::TMPFILE | OFlags::WRONLY;
        let file = rustix::fs::open(path.with_file_name("."), flags, Mode::RWXU)?;
        Ok(rustix::fs::linkat(file, "", CWD, path, AtFlags::EMPTY_PATH)?)
    }),
    // The test has made `path`.
    ("whiteout", |path| {
        let moved = path.with_file_name("moved");
        Ok(rustix::fs::renameat_with(CWD, path, CWD, moved, RenameFlags::WHITEOUT)?)
    }),
];

/// A policy in the oldest binary form, version 15, as the guest has no compiler of policies. It has
/// two types, takes sagafs's labels from attributes, and allows all that it does not know.
fn policy() -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut put = |words: &[u32], name: &str| {
        bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()).chain(name.bytes()))
    };
    let (no_bits, plain_context) = ([64, 0, 0], [1, 1, 1]);
    put(&[0xf97c_ff8c, 8], "SE Linux");
    // The version, the flag that allows the unknown, and the counts of the two kinds of table.
    put(&[15, 4, 5, 6], "");
    // The tables of symbols: common permissions, classes, roles, types and users.
    put(&[0, 0], "");
    put(&[1, 1, 7, 0, 1, 2, 2, 0], "process");
    put(&[10, 1], "transition");
    put(&[13, 2], "dyntransition");
    put(&[1, 1, 8, 1], "object_r");
    put(&[no_bits, no_bits].concat(), "");
    put(&[2, 2, 7, 1, 1], "plain_t");
    put(&[8, 2, 1], "secret_t");
    put(&[1, 1, 1, 1], "u");
    put(&no_bits, "");
    // One rule, which allows both transitions, and no rules for roles.
    put(&[1, 5, 1, 1, 1, 1, 3, 0, 0], "");
    // The initial contexts, and none for filesystems, ports, interfaces or nodes.
    put(&[27], "");
    (1..=27).for_each(|sid| put(&[&[sid][..], &plain_context].concat(), ""));
    put(&[0, 0, 0, 0], "");
    put(&[1, 1, 6], "sagafs");
    put(&plain_context, "");
    // No labels by path.
    put(&[0], "");
    bytes
}

/// What this thread, and any that it starts, makes from here on is to have [`LABEL`].
fn start_labelling() -> Outcome {
    if !Path::new("/sys/fs/selinux/load").exists() {
        run("mount", &["-t", "selinuxfs", "none", "/sys/fs/selinux"]);
        fs::write("/sys/fs/selinux/load", policy())?;
    }
    Ok(fs::write("/proc/thread-self/attr/fscreate", LABEL)?)
}

#[track_caller]
fn assert_labelled(path: &Path) -> Outcome {
    let mut value = [0; 64];
    let length = rustix::fs::lgetxattr(path, "security.selinux", &mut value)?;
    assert_eq!(&value[..length], LABEL, "{path:?}");
    Ok(())
}

fn each_kind_of_file_keeps_its_label_through_a_power_cut(filesystem: &Filesystem) -> Outcome {
    fs::write("whiteout", "")?;
    start_labelling()?;
    until_power_cut(filesystem, || {
        for (name, make) in MAKERS {
            make(&Path::new(".").join(name))?;
            assert_labelled(Path::new(name))?;
        }
        Ok(File::open(".")?.sync_all()?)
    })?;
    MAKERS.iter().try_for_each(|(name, _)| assert_labelled(Path::new(name)))
}

fn no_quota_leaves_a_name_without_its_label(filesystem: &Filesystem) -> Outcome {
    start_labelling()?;
    let home = create(filesystem, "home", "");
    fs::write(home.path("whiteout"), "")?;
    let set_room = |room: usize| {
        sagafs(&format!("set /mnt home quota={}", visible("home")? + room));
        Outcome::Ok(())
    };
    // A label takes more than a step, so some quota has room for all but the label.
    for (name, make) in [MAKERS[0], MAKERS[7]] {
        for room in (200..).step_by(50) {
            set_room(room)?;
            let before = (names(&home.0)?, visible("home")?);
            let made = make(&home.path(name));
            if made.is_ok() {
                assert!(room > 200, "the first quota is to refuse a {name}");
                break;
            }
            assert_errno(made, Errno::DQUOT);
            assert_eq!((names(&home.0)?, visible("home")?), before);
        }
        assert!(xattr_names(home.path(name))?.contains(&"security.selinux".into()), "{name}");
        assert_labelled(&home.path(name))?;
    }
    Ok(())
}

fn signatures_fit_the_files_of_racing_creators(filesystem: &Filesystem) -> Outcome {
    let directories = ["a", "b", "c"];
    for directory in directories {
        fs::create_dir(directory)?;
        fs::write(format!("{directory}/whiteout"), "")?;
    }
    // A signature covers the mode, which this cuts down.
    run("setfacl", &["-m", "d:u::rx,d:o::-", "a"]);
    start_labelling()?;
    let script = "keyctl link @u @s; keyctl add user kmk secret @u
        keyctl add encrypted evm-key 'new user:kmk 32' @u
        mountpoint -q /sys/kernel/security || mount -t securityfs none /sys/kernel/security
        echo 1 > /sys/kernel/security/evm";
    run("keyctl", &["session", "-", "sh", "-ec", script]);

    let paths = |directory: &str| -> Vec<_> {
        let each = MAKERS.into_iter().chain([MAKERS[0]; 200]).enumerate();
        let name =
            |index, name: &str| if index < MAKERS.len() { name.into() } else { format!("{index}") };
        each.map(|(index, (kind, make))| (Path::new(directory).join(name(index, kind)), make))
            .collect()
    };
    std::thread::scope(|scope| {
        for directory in directories {
            scope.spawn(move || {
                paths(directory).iter().for_each(|(path, make)| make(path).unwrap())
            });
        }
    });
    filesystem.remount();
    for (path, _) in directories.into_iter().flat_map(paths) {
        assert_labelled(&path)?;
        assert!(rustix::fs::lgetxattr(&path, "security.evm", &mut [0; 64])? > 0);
        // EVM refuses this if the signature is not that of the file.
        std::os::unix::fs::lchown(&path, Some(7), None)
            .map_err(|error| format!("{path:?}: {error}"))?;
    }
    Ok(())
}
