// SPDX-License-Identifier: GPL-2.0

//! Consistency groups and guarded filesets, on images.

use crate::harness::*;
use serde_json::json;

/// With the group `shop` of `log` and `root`.
fn shop() -> Lab {
    let lab = Lab::with(&[("file", b"monday")]);
    lab.ok("create img log --quota 9M");
    lab.ok("group create img shop root log");
    lab
}

#[test]
fn a_fileset_is_in_one_group() {
    let lab = shop();
    lab.ok("create img other");
    lab.ok("clone img other");
    lab.refused("group create img shop other", "exists");
    lab.refused("group create img second other log", "log is in the group shop");
    lab.refused("group add img shop other.backup", "not a read-write fileset");
    lab.refused("group add img none other", "no group none");
    lab.refused("group remove img shop other", "not in the group");
    assert_eq!(
        lab.json("group add img shop other other")["members"],
        json!(["log", "other", "root"])
    );
    lab.ok("rename img other third");
    lab.ok("clone img log copy --writable");
    lab.ok("group remove img shop root");
    assert_eq!(lab.json("group list img"), json!([{"name": "shop", "members": ["log", "third"]}]));
    lab.ok("group delete img shop");
    assert_eq!(lab.json("group list img"), json!([]));
    assert_eq!(lab.json("info img log")["quota"], 9 * MIB);
}

#[test]
fn members_are_rolled_back_together_or_by_force() {
    let lab = shop();
    lab.ok("group clone img shop monday");
    lab.overwrite("file", b"friday");
    lab.refused("rollback img root root.monday", "--force");
    lab.ok("clone img log log.apart");
    lab.refused("group rollback img shop apart", "no read-only clone root.apart");
    lab.ok("clone img root root.apart");
    lab.refused("group rollback img shop apart", "not made at one instant");
    lab.ok("set img root guard=on");
    lab.refused("group rollback img shop monday", "guarded");
    assert!(!lab.names("img").iter().any(|name| name.contains("before-rollback")));
    lab.ok("set img root guard=off");

    assert_eq!(lab.json("group rollback img shop monday")["kept_as"], "before-rollback-1");
    assert_eq!(lab.ok("cat img root file"), "monday");
    lab.ok("group rollback img shop before-rollback-1");
    assert_eq!(lab.ok("cat img root file"), "friday");
    lab.ok("rollback img root root.monday --force");
    assert_eq!(lab.ok("cat img root file"), "monday");
    lab.ok("fsck -n -f img");
}

#[test]
fn no_member_is_replaced_or_moved_alone_by_mistake() {
    let lab = shop();
    lab.ok("create img other");
    lab.ok("dump img log -o dump");
    lab.ok("mkfs second 64M");
    lab.refused("swap img other log", "--force");
    lab.refused("restore img log -i dump", "--force");
    lab.refused("move img log second", "sagafs group remove");
    lab.ok("restore img log -i dump --force");
}

#[test]
fn a_member_that_is_renamed_takes_its_clones_along() {
    let lab = shop();
    let tags = ["monday", "v1.2", &"long".repeat(16)];
    tags.iter().for_each(|tag| drop(lab.ok(&format!("group clone img shop {tag}"))));
    lab.ok("rename img log journal");
    tags.iter().for_each(|tag| drop(lab.ok(&format!("group rollback img shop {tag}"))));
}

#[test]
fn a_group_is_dumped_and_restored_whole() {
    let lab = shop();
    lab.ok("group clone img shop one");
    lab.overwrite("file", b"friday");
    lab.ok("group clone img shop two");
    lab.ok("group dump img shop --clone one -o one");
    lab.ok("group dump img shop --clone two --since one -o two");
    lab.ok("mkfs other 64M");
    lab.refused("restore other name -i one", "sagafs group restore");
    lab.refused("group restore other shop -i one", "root exists outside the group");
    lab.ok("rename other root first");

    let dump = lab.read("one");
    lab.write("short", &dump[..dump.len() - 20]);
    lab.refused("group restore other shop -i short", "cut short");
    assert_eq!(lab.names("other"), ["first"]);
    lab.ok("group restore other copy -i one");
    assert_eq!(lab.json("group list other"), json!([{"name": "copy", "members": ["log", "root"]}]));
    assert_eq!(lab.json("group restore other copy -i two")["kept_as"], json!(null));
    assert_eq!(lab.content("other", "root"), lab.content("img", "root.two"));
    assert_eq!(lab.json("info other log")["quota"], 9 * MIB);

    assert_eq!(lab.json("group restore other copy -i one")["kept_as"], "before-restore-1");
    lab.ok("group rollback other copy before-restore-1");
    assert_eq!(lab.ok("cat other root file"), "friday");
    lab.ok("group add other copy first");
    lab.refused("group restore other copy -i one", "lacks first");
    lab.ok("dump img log -o single");
    lab.refused("group restore other copy -i single", "not of a group");
    lab.ok("restore img outside -i single");
    assert_eq!(lab.json("info img outside")["group"], json!(null));
    lab.ok("fsck -n -f other");
}

#[test]
fn the_largest_group_is_restored_in_one_step() {
    let (lab, names) = (Lab::with(&[]), Vec::from_iter((0..24).map(|index| format!("m{index}"))));
    names.iter().for_each(|name| drop(lab.ok(&format!("create img {name}"))));
    lab.ok(&format!("group create img all {}", names.join(" ")));
    lab.refused("group add img all root", "at most 24");
    lab.ok("group clone img all");
    lab.ok("group dump img all --clone backup -o dump");
    lab.change(|fileset| create(fileset, "file", b"new"));
    lab.ok("swap img root m0 --force");
    assert_eq!(lab.json("group restore img all -i dump")["kept_as"], "before-restore-1");
}

#[test]
fn a_guarded_fileset_keeps_its_content_and_can_move() {
    let lab = Lab::with(&[("file", b"kept")]);
    lab.ok("create img other");
    lab.ok("clone img root");
    lab.ok("set img root guard=on keep=7d write-delay=10min");
    lab.ok("dump img root -o dump");
    let before = lab.names("img");
    for line in [
        "delete img root --with-clones",
        "rollback img root root.backup",
        "swap img other root",
        "restore img root -i dump",
    ] {
        lab.refused(line, "guard=off");
    }
    assert_eq!(lab.names("img"), before);
    lab.ok("set img root.backup guard=on");
    lab.refused("clone img root", "guarded");

    let settings =
        |info: serde_json::Value| ["guarded", "keep", "write_delay"].map(|key| info[key].clone());
    assert_eq!(
        settings(lab.json("restore img copy -i dump")),
        [json!(false), json!("7d"), json!(600)]
    );
    lab.ok("mkfs second 64M");
    lab.ok("rename second root first");
    lab.ok("move img root second");
    assert_eq!(settings(lab.json("info second root")), [json!(true), json!("7d"), json!(600)]);
}
