// SPDX-License-Identifier: GPL-2.0

//! What a history takes, and what bounds it: its policy, its limit, and the aggregate's space.

use crate::harness::*;
use crate::history::{automatic, backdate, tick, tick_at, DAY, HOUR, START};
use sagafs_core::format::VnodeId;
use sagafs_core::{sys::now, Attributes, Error, OpenFileset};
use serde_json::{json, Value};

/// What nodes and the catalog may add to or take from a count of data.
const SLACK: u64 = 128 << 10;

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn history(lab: &Lab, name: &str) -> u64 {
    number(&lab.json(&format!("info img {name}"))["history"])
}

fn change(lab: &Lab, name: &str, work: impl FnOnce(&OpenFileset)) {
    lab.ok(&format!("rename img {name} root"));
    lab.change(work);
    lab.ok(&format!("rename img root {name}"));
}

fn remove(root: &OpenFileset, name: &str) {
    let vnode = vnode(root, name);
    root.unlink(VnodeId::ROOT, name.as_bytes(), now()).unwrap();
    root.reclaim(vnode).unwrap();
}

/// Replaces the file `name`, or makes it.
fn rewrite(root: &OpenFileset, name: &str, length: usize) {
    if root.lookup(VnodeId::ROOT, name.as_bytes()).unwrap().is_some() {
        remove(root, name);
    }
    create(root, name, &pattern(name, length));
}

fn reflink(root: &OpenFileset, from: &str, to: &str) {
    let (from, to, mut block) = (vnode(root, from), create(root, to, b""), 0);
    let size = root.status(from).unwrap().size;
    let blocks = size.div_ceil(BLOCK as u64);
    while block < blocks {
        block += root.reflink_some((to, block), size, (root, from), block..blocks).unwrap();
    }
}

/// Checks that the history of root takes `mib` MiB, and that deleting it from a copy frees as much.
#[track_caller]
fn assert_history(lab: &Lab, mib: u64) {
    std::fs::copy(lab.path("img"), lab.path("trial")).unwrap();
    let used = || number(&lab.json("status trial")["space"]["used"]);
    let (stated, before) = (history(lab, "root"), used());
    automatic(lab, "img").iter().for_each(|name| drop(lab.ok(&format!("delete trial {name}"))));
    let freed = before.saturating_sub(used());
    assert!(
        stated.abs_diff(mib << 20) < SLACK && stated.abs_diff(freed) < SLACK,
        "{stated}, {freed}"
    );
}

#[test]
fn a_history_takes_what_deleting_it_would_free() {
    let lab = Lab::with(&[("a", &pattern("a", MIB)), ("b", &pattern("b", 2 * MIB))]);
    lab.ok("set img root keep=24h");
    let first = tick(&lab);
    assert_history(&lab, 0);
    lab.change(|root| rewrite(root, "a", MIB));
    assert_history(&lab, 1);
    tick(&lab);

    // What a clone made by hand has too is not the history's.
    lab.ok("clone img root root.mine");
    lab.change(|root| rewrite(root, "b", 4 * MIB));
    tick(&lab);
    assert_history(&lab, 1);
    lab.ok("delete img root.mine");
    assert_history(&lab, 3);

    // Reflinked blocks are freed with their last reference, and once.
    lab.change(|root| ["c", "d"].into_iter().for_each(|name| reflink(root, "b", name)));
    tick(&lab);
    lab.change(|root| ["b", "c"].into_iter().for_each(|name| remove(root, name)));
    assert_history(&lab, 3);
    tick(&lab);
    lab.change(|root| remove(root, "d"));
    assert_history(&lab, 7);

    // The later clones are now a branch from which nothing descends.
    lab.ok(&format!("rollback img root {first} --keep-as root.undone"));
    lab.ok("delete img root.undone");
    assert_history(&lab, 5);

    // The origin of two filesets stays, hidden.
    lab.ok(&format!("clone img {first} trial --writable"));
    lab.change(|root| remove(root, "b"));
    assert_history(&lab, 5);
}

#[test]
fn a_dead_list_of_many_steps_is_counted_whole() {
    let lab = Lab::with(&[("a", &pattern("a", 8 * MIB))]);
    lab.change(|root| reflink(root, "a", "b"));
    lab.ok("set img root keep=24h");
    tick(&lab);
    lab.change(|root| {
        let [a, b] = ["a", "b"].map(|name| vnode(root, name));
        (0..2048).step_by(2).for_each(|block| root.punch(a, block..block + 1).unwrap());
        root.punch(b, 0..1024).unwrap();
    });
    assert_history(&lab, 2);
}

#[test]
fn a_limit_takes_the_finest_periods_first() {
    let lab = Lab::with(&[]);
    lab.ok("set img root keep=24h,7d,12mo");
    let times =
        [0, 40 * DAY, 41 * DAY, 41 * DAY + HOUR, 42 * DAY, 42 * DAY + HOUR, 42 * DAY + 2 * HOUR];
    let mut clones = Vec::new();
    for time in times {
        lab.change(|root| rewrite(root, "file", MIB));
        clones.push(tick_at(&lab, START + time));
    }
    assert_history(&lab, 6);
    // The hours, oldest first; then the days; then the month.
    for (limit, gone) in [("6.5M", &[][..]), ("4.5M", &[2, 4]), ("2.5M", &[5, 1]), ("4K", &[3, 0])]
    {
        let forecast = lab.json(&format!("set img root history-limit={limit}"));
        assert_eq!(forecast["will_drop"], gone.len());
        let mut deleted = lab.json("tick img")["deleted"].as_array().unwrap().clone();
        deleted.retain(|name| !gone.iter().any(|&index| *name == clones[index]));
        assert!(deleted.is_empty(), "{limit}: {deleted:?}");
        assert!(history(&lab, "root") <= number(&forecast["history_limit"]));
    }
    assert_eq!(automatic(&lab, "img"), clones[6..]);
}

#[test]
fn a_large_change_under_a_limit_costs_only_the_clone_that_holds_it() {
    let lab = Lab::with(&[]);
    lab.ok("set img root keep=24h,7d history-limit=3M");
    lab.change(|root| rewrite(root, "small", MIB));
    let old = tick_at(&lab, START);
    lab.change(|root| {
        [("small", MIB), ("large", 8 * MIB)]
            .into_iter()
            .for_each(|(name, length)| rewrite(root, name, length))
    });
    // It is of the same day as the next, and so only an hour's.
    let holder = tick(&lab);
    lab.change(|root| remove(root, "large"));
    assert_eq!(lab.json("tick img")["deleted"], json!([holder]));
    assert!(automatic(&lab, "img").contains(&old));
}

#[test]
fn a_group_is_thinned_whole_for_the_limit_of_one_member() {
    let lab = Lab::with(&[]);
    lab.ok("create img log");
    lab.ok("group create img shop root log");
    lab.ok("set img log keep=24h");
    for hour in 0..4 {
        lab.change(|root| rewrite(root, "file", MIB));
        for clone in lab.json("tick img")["cloned"].as_array().unwrap() {
            backdate(&lab, clone.as_str().unwrap(), START + hour * HOUR);
        }
    }
    assert!(history(&lab, "root").abs_diff(3 << 20) < SLACK && history(&lab, "log") == 0);
    let said = lab.ok("set img root history-limit=1.5M");
    assert_eq!(said, "The next tick will drop 4 of 8 automatic clones\n");
    lab.ok("tick img");
    let tags = Vec::from_iter(
        automatic(&lab, "img").into_iter().map(|it| it.split_once('.').unwrap().1.to_owned()),
    );
    assert!(tags.len() == 4 && tags[..2] == tags[2..], "{tags:?}");
}

#[test]
fn set_says_what_a_policy_drops_and_reads_what_people_type() {
    let lab = Lab::with(&[("file", b"0")]);
    assert_eq!(lab.ok("set img root keep=24h"), "");
    for hour in 0..5 {
        lab.overwrite("file", &[hour as u8]);
        tick_at(&lab, START + hour * HOUR);
    }
    assert_eq!(lab.ok("set img root keep=2h"), "The next tick will drop 3 of 5 automatic clones\n");
    assert_eq!(lab.json("set img root keep=none")["will_drop"], 0);
    for typed in ["history-limit=10G", "History_Limit=10gb", "history-limit=10240MiB"] {
        assert_eq!(lab.json(&format!("set img root {typed}"))["history_limit"], 10u64 << 30);
    }
    assert_eq!(lab.json("set img root quota=1G")["history_limit"], 10u64 << 30);
    assert!(
        lab.ok("list img").contains("10.0 GiB") && lab.ok("info img root").contains("10.0 GiB")
    );
    for (typed, cause) in [
        ("history-limit=0", "no history"),
        ("history-limit=30", "no history"),
        ("history-limit=30d", "write a size"),
        ("history-limit=20%", "write a size"),
        ("history-limit=1,5G", "write a size"),
        ("keep=30m", "write mo for months"),
    ] {
        assert!(failure(&lab.run(&format!("set img root {typed}")), 2).contains(cause), "{typed}");
    }
    assert_eq!(lab.json("set img root history-limit=None")["history_limit"], Value::Null);
    assert_eq!(automatic(&lab, "img").len(), 5);
}

#[test]
fn a_history_that_has_outgrown_its_fileset_stops_in_time_and_loses_nothing() {
    for (quota, allowance) in [("6M", "quota"), ("none", "size")] {
        let lab = Lab::with(&[]);

        lab.ok("create img other --quota 12M");
        lab.ok(&format!("set img root keep=24h quota={quota}"));
        let (mut made, mut last) = (Vec::new(), None);
        for hour in 0..10 {
            lab.change(|root| rewrite(root, "file", 4 * MIB));
            let output = lab.run("tick img --json");
            let said: Value = serde_json::from_slice(&output.stdout).unwrap();
            if let Some(clone) = said["cloned"][0].as_str() {
                backdate(&lab, clone, START + hour * HOUR);
                made.push(clone.to_owned());
            }
            last = Some((output, said));
        }
        let (output, said) = last.unwrap();
        assert!(failure(&output, 1).contains(&format!("more than its {allowance}")));
        // It went on past its quota while there was room.
        assert!(said["paused"][0]["name"] == "root" && made.len() >= 3, "{said}, {made:?}");
        assert_eq!(automatic(&lab, "img"), made);
        lab.ok("rename img root hog");
        change(&lab, "other", |root| rewrite(root, "file", 11 * MIB));

        lab.ok("set img hog history-limit=5M");
        assert_eq!(lab.json("tick img")["cloned"].as_array().unwrap().len(), 1);
        assert!(history(&lab, "hog") <= 5 << 20);
    }
}

#[test]
fn a_tick_on_a_full_disk_thins_and_then_clones() {
    let lab = Lab::with(&[]);
    lab.ok("set img root keep=24h");
    for hour in 0..3 {
        lab.change(|root| rewrite(root, "file", 2 * MIB));
        tick_at(&lab, START + hour * HOUR);
    }
    lab.ok("set img root keep=1h");
    lab.change(|root| {
        let (filler, mut offset) = (create(root, "filler", b""), 0);
        for step in [MIB, BLOCK] {
            while root.write(filler, offset, &vec![1; step]) != Err(Error::NoSpace) {
                offset += step as u64;
            }
        }
    });
    let said = lab.json("tick img");
    assert_eq!(automatic(&lab, "img"), [said["cloned"][0].as_str().unwrap()]);
}

#[test]
fn reading_makes_no_clone_and_any_other_change_does() {
    let lab = Lab::with(&[("file", b"one")]);
    lab.ok("set img root keep=24h");
    let first = tick(&lab);
    let set =
        |change| lab.change(|root| root.set_attributes(vnode(root, "file"), &change).unwrap());
    set(Attributes { atime: Some(now()), ..Default::default() });
    assert_eq!(lab.json("tick img"), json!({"cloned": [], "deleted": []}));
    assert_eq!(automatic(&lab, "img"), [first]);
    set(Attributes { permissions: Some(0o600), ..Default::default() });
    tick(&lab);
    lab.overwrite("file", b"two");
    tick(&lab);
    lab.ok("fsck -n img");
}

#[test]
fn an_extra_tick_deletes_no_clone_of_its_hour() {
    let lab = Lab::with(&[("file", b"0")]);
    lab.ok("set img root keep=24h,7d");
    let at = |minute: i64| {
        lab.overwrite("file", &[minute as u8]);
        tick_at(&lab, START + minute * 60)
    };
    let [first, extra] = [0, 20].map(at);
    assert_eq!(lab.json("tick img")["deleted"], json!([]));
    let next = at(60);
    assert_eq!(automatic(&lab, "img"), [first, extra, next]);
}
