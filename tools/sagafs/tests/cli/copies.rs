// SPDX-License-Identifier: GPL-2.0

//! What a copy takes over from its source: dates, order, settings, and the marks of damage.

use crate::harness::*;
use crate::history::{automatic, backdate, tick, tick_at, DAY, HOUR, START};
use serde_json::{json, Value};
use std::os::unix::fs::PermissionsExt;

fn lab() -> Lab {
    let lab = Lab::with(&[("big", &pattern("big", MIB)), ("file", b"0")]);
    ["two", "three"].iter().for_each(|image| drop(lab.ok(&format!("mkfs {image} 64M"))));
    lab
}

fn carry(lab: &Lab, dump: &str, restore: &str) {
    lab.ok(&format!("dump {dump} -o dump"));
    lab.ok(&format!("restore {restore} -i dump"));
}

fn field(lab: &Lab, fileset: &str, key: &str) -> Value {
    lab.json(&format!("info {fileset}"))[key].take()
}

#[test]
fn a_clone_keeps_its_date_wherever_it_goes() {
    let lab = lab();
    lab.ok("group create img shop root");
    lab.ok("group clone img shop old");
    backdate(&lab, "root.old", START);
    lab.ok("clone img root.old again");
    carry(&lab, "img root.old", "two copy");
    carry(&lab, "img root", "two unchanged");
    lab.ok("release img root.old two");
    lab.ok("group dump img shop --clone old -o dump");
    lab.ok("rename three root other");
    lab.ok("group restore three shop -i dump");
    lab.ok("move img root.old two");
    for copy in [
        "img again",
        "two copy.restored",
        "two unchanged.restored",
        "two root.old.readonly",
        "three root.restored",
        "two root.old",
    ] {
        assert_eq!(field(&lab, copy, "created"), START, "{copy}");
    }
}

#[test]
fn moved_clones_are_thinned_in_the_order_in_which_they_were_made() {
    let lab = lab();
    lab.ok("set img root keep=7d");
    // The clock was wrong for the third.
    let days = [0, 1, 9000, 3, 4].map(|day| {
        lab.overwrite("file", &[day as u8]);
        tick_at(&lab, START + day * DAY)
    });
    lab.ok("rename two root other");
    lab.ok("move img root two");
    let newest = lab.json("tick two")["cloned"][0].take();
    // It may have the name of one that is still to come.
    lab.ok(&format!("rename two {} root.auto-last", newest.as_str().unwrap()));
    days.iter().rev().for_each(|name| drop(lab.ok(&format!("move img {name} two"))));
    assert_eq!(lab.json("tick two"), json!({"cloned": [], "deleted": []}));
    lab.ok("set two root keep=3d");
    lab.ok("tick two");
    assert_eq!(automatic(&lab, "two"), [&days[3], &days[4], "root.auto-last"]);
    lab.ok("fsck -n two");
}

#[test]
fn a_copy_follows_the_limits_of_its_source_and_nothing_else_does() {
    let lab = lab();
    let quotas = || {
        ["img root", "two copy", "two root"]
            .map(|it| field(&lab, it, "quota").as_u64().unwrap() >> 20)
    };
    lab.ok("set two root quota=7M");
    lab.ok("set img root quota=4M");
    lab.ok("clone img root root.1");
    backdate(&lab, "root.1", START);
    carry(&lab, "img root.1", "two copy");
    std::fs::copy(lab.path("dump"), lab.path("old")).unwrap();
    lab.ok("set img root quota=40M alloc-limit=9M");
    lab.ok("clone img root root.2");
    carry(&lab, "img root.2 --since root.1", "two copy");
    assert_eq!((quotas(), field(&lab, "two copy", "alloc_limit")), ([40, 40, 7], json!(9 << 20)));
    lab.ok("set img root quota=20M");
    lab.overwrite("file", b"1");
    carry(&lab, "img root", "two copy");
    assert_eq!(quotas(), [20, 20, 7]);
    for target in ["img root", "two copy", "two root"] {
        lab.ok(&format!("restore {target} -i old"));
    }
    assert_eq!(quotas(), [20, 20, 7]);
}

#[test]
fn no_dump_shortens_the_history_of_a_copy() {
    let lab = lab();
    let update = |settings: &str| {
        lab.ok(&format!("set img root {settings}"));
        lab.overwrite("file", settings.as_bytes());
        carry(&lab, "img root", "two copy");
        json!(["keep", "history_limit"].map(|key| field(&lab, "two copy", key)))
    };
    assert_eq!(update("keep=24h,7d history-limit=8M"), json!(["24h,7d", 8 << 20]));
    lab.ok("tick two");
    assert_eq!(update("keep=1h,2y history-limit=1M"), json!(["24h,7d,2y", 8 << 20]));
    assert_eq!(update("keep=none history-limit=9M"), json!(["24h,7d,2y", 9 << 20]));
    lab.ok("set two copy history-limit=none");
    assert_eq!(update("keep=1h history-limit=1M"), json!(["24h,7d,2y", null]));
    // With no policy, its clones stay for ever.
    lab.ok("set two copy keep=none");
    assert_eq!(update("keep=2h"), json!([null, null]));
}

#[test]
fn no_dump_shortens_the_history_of_another_member() {
    let lab = Lab::with(&[("file", b"0")]);
    lab.ok("mkfs two 64M");
    lab.ok("set img root keep=24h");
    for hour in 0..4 {
        lab.overwrite("file", &[hour as u8]);
        tick_at(&lab, START + hour * HOUR);
    }
    lab.ok("set img root keep=none");
    lab.ok("clone two root first");
    carry(&lab, "two first", "img member");
    lab.ok("group create img shop root member");
    let before = automatic(&lab, "img");
    assert_eq!(before.len(), 4);

    lab.ok("set two root keep=2h history-limit=1M quota=9M");
    lab.ok("clone two root second");
    carry(&lab, "two second --since first", "img member --force");
    let taken = ["quota", "keep", "history_limit"].map(|key| field(&lab, "img member", key));
    assert_eq!(json!(taken), json!([9 << 20, null, null]));
    lab.ok("tick img");
    assert_eq!(automatic(&lab, "img"), before);
}

#[test]
fn a_replica_and_a_move_pass_all_settings_on() {
    let lab = lab();
    lab.ok("rename img root home");
    lab.ok("release img home two img");
    lab.ok(
        "set img home quota=9M alloc-limit=8M keep=7d history-limit=7M write-delay=60 message=hi",
    );
    lab.ok("release img home two img");
    lab.ok("release two home.readonly three");
    lab.ok("clone two home.readonly aside");
    carry(&lab, "three home.readonly.readonly", "three far");
    carry(&lab, "two aside", "three near");
    let source = lab.json("info img home");
    lab.ok("move img home three");
    for copy in ["img home.readonly", "three far", "three near", "three home"] {
        let found = lab.json(&format!("info {copy}"));
        for key in ["quota", "alloc_limit", "keep", "history_limit", "write_delay", "message"] {
            assert_eq!(found[key], source[key], "{copy}: {key}");
        }
    }
}

/// Has fsck cut a block out of "big", in whatever has that.
fn cut(lab: &Lab) {
    lab.spoil_data("big", 3);
    failure(&lab.run("fsck -y img"), 1);
    lab.ok("fsck -n img");
}

#[test]
fn a_clone_that_fsck_has_cut_says_so_and_is_no_base() {
    let lab = lab();
    lab.ok("clone img root root.1");
    lab.ok("clone img root.1 twin");
    carry(&lab, "img root.1", "two copy");
    lab.ok("release img root two");
    lab.overwrite("big", &pattern("new", MIB));
    lab.ok("clone img root root.2");
    let uuid = field(&lab, "img root.1", "uuid");
    cut(&lab);
    for (name, is_cut) in [("root.1", true), ("twin", true), ("root.2", false), ("root", false)] {
        let found = lab.json(&format!("info img {name}"));
        assert!(found["damaged"] == is_cut && found["cut"] == is_cut && found["uuid"] != uuid);
        assert_eq!(lab.ok(&format!("info img {name}")).contains("damaged"), is_cut);
    }
    assert_eq!(lab.ok("list img").matches("damaged").count(), 3);
    lab.refused("dump img root.2 --since root.1 -o dump", "damaged, so it is no base");
    lab.ok("release img root two");
    assert_eq!(lab.content("two", "root.readonly"), lab.content("img", "root"));

    // The backup keeps its sound base.
    assert!(text(&lab.run("dump img root.1 -o dump").stderr).contains("damaged"));
    assert!(text(&lab.run("restore two copy -i dump").stderr).contains("damaged"));
    assert_eq!(field(&lab, "two copy.restored", "uuid"), uuid);
    assert_eq!(lab.run("cat two copy.restored big").stdout, pattern("big", MIB));
    lab.ok("clone img twin third");
    lab.ok("release img twin three");
    lab.ok("move img twin three");
    for copy in ["img third", "three twin", "three twin.readonly"] {
        assert_eq!(field(&lab, copy, "damaged"), true, "{copy}");
    }
}

#[test]
fn a_release_does_not_replace_the_only_good_copy() {
    let lab = lab();
    lab.ok("release img root two");
    cut(&lab);
    lab.refused("release img root two", "--allow-damaged");
    assert_eq!(lab.run("cat two root.readonly big").stdout, pattern("big", MIB));
    assert!(text(&lab.run("dump img root -o dump").stderr).contains("cut 1 file"));

    assert!(lab.run("release img root two --allow-damaged").status.success());
    lab.overwrite("file", b"1");
    lab.ok("release img root two");
    assert_eq!(lab.content("two", "root.readonly"), lab.content("img", "root"));
}

#[test]
fn a_backup_that_fsck_has_cut_takes_no_increment_and_is_mended_by_a_full_one() {
    let lab = lab();
    lab.ok("clone img root root.1");
    lab.overwrite("file", b"1");
    lab.ok("dump img root --since root.1 -o increment");
    carry(&lab, "img root.1", "two copy");
    lab.ok("release img root three");
    for target in ["two", "three"] {
        let swap = || {
            for (from, to) in [("img", "aside"), (target, "img"), ("aside", target)] {
                std::fs::rename(lab.path(from), lab.path(to)).unwrap();
            }
        };
        swap();
        cut(&lab);
        swap();
    }
    lab.refused("restore two copy -i increment", "copy.restored is damaged");
    lab.ok("release img root three");
    assert_eq!(lab.content("three", "root.readonly"), lab.content("img", "root"));
    assert_eq!(field(&lab, "three root.readonly", "damaged"), false);
}

#[test]
fn a_file_is_marked_as_cut_until_its_data_changes_also_in_a_copy() {
    let lab = lab();
    cut(&lab);
    let marks =
        || lab.change(|root| ["big", "file"].map(|it| root.status(vnode(root, it)).unwrap().cut));
    assert_eq!(marks(), [true, false]);
    carry(&lab, "img root", "img root");
    assert_eq!(marks(), [true, false]);
    lab.overwrite("big", &pattern("big", MIB));
    assert_eq!(marks(), [false, false]);
}

#[test]
fn a_damaged_clone_does_not_take_the_place_of_a_sound_one() {
    let lab = Lab::with(&[("file", b"0")]);
    lab.ok("set img root keep=24h,7d");
    let sound = tick_at(&lab, START);
    lab.change(|root| create(root, "big", &pattern("big", MIB)));
    let damaged = tick_at(&lab, START + HOUR);
    cut(&lab);
    lab.ok("set img root keep=7d");
    let fresh = tick(&lab);
    assert_eq!(automatic(&lab, "img"), [sound, damaged, fresh]);
}

#[test]
fn another_release_at_the_far_end_is_named_and_nothing_moves() {
    let lab = lab();
    for (version, advice) in [(1, "upgrade the sagafs that it comes from"), (3, "upgrade sagafs")] {
        let script =
            format!("#!/bin/sh\nprintf 'SAGAWIRE\\00{version}\\0\\0\\0'\ncat >/dev/null\n");
        lab.write("ssh", script.as_bytes());
        std::fs::set_permissions(lab.path("ssh"), std::fs::Permissions::from_mode(0o755)).unwrap();
        lab.refused("move --ssh ./ssh img root box:two", advice);
    }
    assert_eq!(lab.names("img"), ["root"]);
}
