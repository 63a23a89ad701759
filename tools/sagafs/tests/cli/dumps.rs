//! diff, dump and restore on images.

use crate::harness::*;
use sagafs_core::acl::{Acl, Cell};
use sagafs_core::format::{FileType, Step, VnodeId};
use sagafs_core::sys::hosted::now;
use sagafs_core::{Attributes, NewVnode, OpenFileset, RenameMode, XattrMode};
use sagafs_dump::{DumpWriter, Header};
use sagafs_testkit::FilesetExt;
use std::fs::{self, File};
use std::os::unix::fs::{symlink, PermissionsExt};

const ROOT: VnodeId = VnodeId::ROOT;

/// `img` with files of every sort, and an empty `other`.
fn populated() -> Lab {
    let lab = Lab::new();
    lab.write("src/big", &pattern("big", 3 * MIB + 5));
    lab.write("src/a/b/small", b"small");
    lab.write("src/a/tail", &pattern("tail", BLOCK + 100));
    lab.write("src/empty", b"");
    fs::hard_link(lab.path("src/a/tail"), lab.path("src/link")).unwrap();
    symlink("a/b", lab.path("src/symlink")).unwrap();
    lab.ok("mkfs --from src img 64M");
    lab.change(|root| {
        let sparse = create(root, "sparse", b"start");
        root.write(sparse, 1 << 40, &pattern("far", 2 * BLOCK)).unwrap();
        let foreign = Acl::from_mode(Cell([7; 16]), 0o640, false).unwrap();
        set_xattr(root, sparse, "system.dfs_acl", Some(foreign.bytes()));
        set_xattr(root, sparse, "user.large", Some(&pattern("large", 65536)));
    });
    lab.ok("mkfs other 64M");
    lab
}

fn set_xattr(root: &OpenFileset, vnode: VnodeId, name: &str, value: Option<&[u8]>) {
    root.set_xattr(vnode, name.as_bytes(), value, XattrMode::Any, now()).unwrap();
}

fn resize(root: &OpenFileset, vnode: VnodeId, size: u64) {
    root.set_attributes(vnode, &Attributes { size: Some(size), ..Default::default() }).unwrap();
}

fn rename(root: &OpenFileset, from: (VnodeId, &str), to: (VnodeId, &str)) {
    root.rename(from.0, from.1.as_bytes(), to.0, to.1.as_bytes(), RenameMode::Replace, now())
        .unwrap();
}

/// Clones root as `new`, and brings `copy` in `other` up to date. Returns the size of the dump.
#[track_caller]
fn carry(lab: &Lab, new: &str, since: &str) -> usize {
    lab.ok(&format!("clone img root {new}"));
    let since = if since.is_empty() { String::new() } else { format!("--since {since}") };
    lab.ok(&format!("dump img {new} {since} -o dump"));
    assert_eq!(lab.ok("restore other copy -i dump"), "");
    assert_eq!(lab.content("other", "copy"), lab.content("img", new));
    lab.ok("fsck -n other");
    lab.read("dump").len()
}

#[test]
fn a_restored_fileset_is_the_same_and_the_dump_changes_nothing() {
    let lab = populated();
    lab.ok("set img root quota=30M message=hello");
    let before = lab.fingerprint();
    lab.ok("dump img root -o dump");
    assert_eq!(lab.fingerprint(), before);
    assert_eq!(fs::metadata(lab.path("dump")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(lab.run("dump img root").stdout, lab.read("dump"));

    let mut restore = lab.command("restore other copy");
    assert!(restore.stdin(File::open(lab.path("dump")).unwrap()).status().unwrap().success());
    assert_eq!(lab.content("other", "copy"), lab.content("img", "root"));
    assert_eq!(lab.run("cat other copy /big").stdout, pattern("big", 3 * MIB + 5));
    let [source, copy] = ["info img root", "info other copy"].map(|line| lab.json(line));
    for field in ["visible", "quota", "message", "files", "version", "type"] {
        assert_eq!(source[field], copy[field], "{field}");
    }
    assert_eq!(lab.names("other"), ["copy", "root"]);
    lab.ok("fsck -n other");
}

#[test]
fn increments_carry_only_what_changed() {
    let lab = populated();
    assert!(carry(&lab, "0", "") > 3 * MIB);
    assert!(carry(&lab, "1", "0") < 300);
    lab.change(|root| root.write(vnode(root, "big"), MIB as u64, b"one block").unwrap());
    assert!(carry(&lab, "2", "1") < BLOCK + 500);
    lab.change(|root| {
        // Data becomes a hole, and a hole data.
        let (big, sparse) = (vnode(root, "big"), vnode(root, "sparse"));
        resize(root, big, MIB as u64 + 7);
        resize(root, big, 4 * MIB as u64);
        root.write(sparse, MIB as u64, &pattern("filled", BLOCK)).unwrap();
        set_xattr(root, sparse, "user.large", None);
        // A directory and the one in it change places.
        let (a, b) = (vnode(root, "a"), vnode(root, "a/b"));
        rename(root, (a, "b"), (ROOT, "b"));
        rename(root, (ROOT, "a"), (b, "a"));
        root.unlink(ROOT, b"link", now()).unwrap();
    });
    assert!(carry(&lab, "3", "2") < 4 * BLOCK);
    assert_eq!(lab.names("other"), ["copy", "copy.restored", "root"]);

    // Going back is an increment too.
    lab.ok("dump img 0 --since 3 -o dump");
    lab.ok("restore other copy -i dump");
    assert_eq!(lab.run("cat other copy /big").stdout, pattern("big", 3 * MIB + 5));
    lab.ok("fsck -n other");
}

#[test]
fn a_file_that_had_no_name_in_the_base_is_sent_whole() {
    let lab = populated();
    let new = NewVnode {
        file_type: FileType::Regular,
        owner: OWNER,
        device: Default::default(),
        target: &[],
    };
    let unnamed = lab.change(|root| {
        let (unnamed, _) = root.create_unnamed(ROOT, &new, now()).unwrap();
        root.write(unnamed, 0, &pattern("late", 2 * MIB)).unwrap();
        set_xattr(root, unnamed, "user.kept", Some(b"yes"));
        unnamed
    });
    carry(&lab, "0", "");
    lab.change(|root| root.link(ROOT, b"late", unnamed, now()).unwrap());
    carry(&lab, "1", "0");
    assert_eq!(lab.run("cat other copy /late").stdout, pattern("late", 2 * MIB));
}

#[test]
fn an_unchanged_fileset_counts_as_its_newest_clone() {
    let lab = populated();
    lab.ok("clone img root");
    lab.ok("dump img root -o full");
    lab.overwrite("big", b"later");
    lab.ok("dump img root --since root.backup -o more");
    lab.refused("restore other copy -i more", "an increment since root.backup (");
    lab.ok("restore other copy -i full");
    lab.ok("restore other copy -i more");
    assert_eq!(lab.content("other", "copy"), lab.content("img", "root"));
    lab.refused("dump img root.backup --since root -o more", "--since takes a read-only clone");
}

#[test]
fn a_bad_dump_leaves_the_target_as_it_was() {
    let lab = populated();
    carry(&lab, "0", "");
    lab.overwrite("big", &pattern("new", 2 * MIB));
    lab.ok("dump img root --since 0 -o dump");
    let (dump, before) = (lab.read("dump"), lab.content("other", "copy"));
    let refused = |bytes: &[u8], cause| {
        lab.write("bad", bytes);
        lab.refused("restore other copy -i bad", cause);
        assert_eq!(lab.names("other"), ["copy", "copy.restored", "root"]);
    };
    for length in [5, 11, 12, 40, MIB, dump.len() - 12, dump.len() - 1] {
        refused(&dump[..length], "cut short");
    }
    for offset in [12, 19, 30, 200, MIB, dump.len() - 20, dump.len() - 1] {
        let mut flipped = dump.clone();
        flipped[offset] ^= 0x10;
        refused(&flipped, "damaged");
    }
    refused(b"", "empty");
    refused(b"#!/bin/sh\nexit\n", "not a sagafs dump");
    refused(&[&dump[..8], &[3], &dump[9..]].concat(), "version 3");
    refused(&[&dump[..], b"x"].concat(), "more follows the end");
    assert_eq!(lab.content("other", "copy"), before);
    lab.ok("restore other copy -i dump");
    assert_eq!(lab.content("other", "copy"), lab.content("img", "root"));
    lab.ok("fsck -n other");
}

#[test]
fn steps_that_make_no_sense_are_refused() {
    let lab = populated();
    let dir = lab.change(|root| root.status(ROOT).unwrap());
    let made = |vnode| (vnode, Step::Vnode { status: dir, target: &[] });
    let entry = |dir, target, name| (dir, Step::Entry { offset: 2, target: VnodeId(target), name });
    let end = (0, Step::End { next_vnode: VnodeId(9), version: 0 });
    for (steps, cause) in [
        (vec![end], "no root directory"),
        (vec![made(1), entry(1, 2, b"missing"), end], "no such vnode"),
        (vec![made(1), made(2), entry(1, 2, b"../up"), end], "a name cannot be"),
        (vec![made(1), made(2), made(3), entry(2, 3, b"a"), entry(3, 2, b"b"), end], "into itself"),
        (vec![made(1), made(2), made(3), entry(2, 3, b"lost"), end], "not empty"),
        (vec![made(1), (1, Step::Data { block: 0, bytes: b"x" }), end], "is a directory"),
    ] {
        let mut dump =
            DumpWriter::new(File::create(lab.path("bad")).unwrap(), &Header::default()).unwrap();
        for (vnode, step) in steps {
            let mut batch = vec![0; step.size()];
            step.encode(VnodeId(vnode), &mut &mut batch[..]);
            dump.put(&batch).unwrap();
        }
        dump.finish().unwrap();
        lab.refused("restore other copy -i bad", cause);
    }
    assert_eq!(lab.names("other"), ["root"]);
    lab.ok("fsck -n other");
}

#[test]
fn what_a_restore_replaces_is_kept() {
    let lab = populated();
    lab.ok("clone img root 0");
    lab.ok("dump img 0 -o full");
    lab.ok("clone img root 1");
    lab.ok("dump img 1 --since 0 -o more");
    for (number, dump) in [(1, "full"), (2, "more")] {
        lab.overwrite("big", dump.as_bytes());
        let kept = format!("root.before-restore-{number}");
        assert!(lab.ok(&format!("restore img root -i {dump}")).contains(&kept));
        assert!(lab.run(&format!("cat img {kept} /big")).stdout.starts_with(dump.as_bytes()));
        assert_eq!(lab.ok("diff img 0 root"), "");
    }
    lab.refused("restore img 0 -i full", "read-only clone");
    lab.refused("dump img root -o other", "is a disk");
}

#[test]
fn damage_fails_the_dump_and_keeps_the_last_one() {
    let lab = populated();
    lab.ok("dump img root -o dump");
    let good = lab.read("dump");
    lab.spoil_data("big", 300);
    assert!(failure(&lab.run("dump img root -o dump"), 1).contains("offset 1228800: bad checksum"));
    assert_eq!(lab.read("dump"), good);
}

#[test]
fn a_full_target_refuses_and_gets_its_space_back() {
    let lab = Lab::with(&[("file", &pattern("file", 14 * MIB))]);
    lab.ok("dump img root -o dump");
    lab.ok("mkfs other 64M");
    let fitted = (0..10)
        .take_while(|number| lab.run(&format!("restore other {number} -i dump")).status.success())
        .count();
    lab.refused("restore other last -i dump", "no space left");
    assert_eq!(lab.names("other").len(), fitted + 1);
    lab.ok("delete other 0");
    lab.ok("restore other last -i dump");
    lab.ok("fsck -n other");
}

#[test]
fn diff_names_what_changed() {
    let lab = populated();
    lab.ok("clone img root");
    assert_eq!(lab.ok("diff img root.backup root"), "");
    lab.change(|root| {
        root.write(vnode(root, "a/b/small"), 0, b"other").unwrap();
        rename(root, (ROOT, "big"), (vnode(root, "a"), "moved\n"));
        rename(root, (ROOT, "link"), (ROOT, "away"));
        rename(root, (ROOT, "away"), (ROOT, "link"));
        root.unlink(ROOT, b"symlink", now()).unwrap();
        create(root, "new", b"");
        create(root, "temporary", b"replaced");
        rename(root, (ROOT, "temporary"), (ROOT, "empty"));
        let read = Attributes { atime: Some(now()), ..Default::default() };
        root.set_attributes(vnode(root, "sparse"), &read).unwrap();
    });
    let expected = "M /a/b/small\nR /big -> /a/moved\\n\nM /empty\n+ /new\n- /symlink\n";
    assert_eq!(lab.ok("diff img root.backup root"), expected);
    let renamed = serde_json::json!({"change": "renamed", "from": "/big", "path": "/a/moved\n"});
    assert_eq!(lab.json("diff img root.backup root")[1], renamed);
    lab.refused("diff img root gone", "no fileset gone");
}

#[test]
fn an_increment_reaches_another_filesets_content_only_if_told() {
    let lab = populated();
    carry(&lab, "0", "");
    lab.overwrite("big", b"later");
    lab.ok("dump img root --since 0 -o more");
    for name in ["root", "new"] {
        lab.refused(&format!("restore other {name} -i more"), "add --base copy.restored");
    }
    lab.refused("restore other new -i more --base root", "which root is not");
    lab.refused("restore other new -i dump --base copy.restored", "takes no --base");
    lab.ok("restore other new -i more --base copy.restored");
    assert_eq!(lab.content("other", "new"), lab.content("img", "root"));
}
