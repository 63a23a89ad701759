// SPDX-License-Identifier: GPL-2.0

//! `sagafs tick` on an image. Its own tests move the clock.

use crate::harness::*;
use sagafs_core::Operation;
use serde_json::json;

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
/// The start of 2020.
pub const START: i64 = 1_577_836_800;

pub fn backdate(lab: &Lab, name: &str, created: i64) {
    let stamp = Operation::Stamp { name: name.as_bytes(), created, sequence: 0, cut: false };
    lab.change(|root| root.aggregate().registry.administer(&[stamp], &mut None).unwrap());
}

/// Like [`tick`], and then the clone is dated `seconds`.
#[track_caller]
pub fn tick_at(lab: &Lab, seconds: i64) -> String {
    let clone = tick(lab);
    backdate(lab, &clone, seconds);
    clone
}

/// The automatic clones in `image`, by name.
pub fn automatic(lab: &Lab, image: &str) -> Vec<String> {
    lab.names(image).into_iter().filter(|name| name.contains(".auto-")).collect()
}

/// The one clone that a tick makes.
#[track_caller]
pub fn tick(lab: &Lab) -> String {
    let cloned = lab.json("tick img")["cloned"].take();
    assert_eq!(cloned.as_array().unwrap().len(), 1, "{cloned}");
    cloned[0].as_str().unwrap().into()
}

#[test]
fn only_what_has_a_policy_and_has_changed_is_cloned() {
    let (lab, nothing) = (Lab::with(&[("file", b"one")]), json!({"cloned": [], "deleted": []}));
    assert_eq!(lab.json("tick img"), nothing);
    lab.ok("clone img root root.first");
    lab.refused("set img root.first keep=1y", "read-only");
    lab.overwrite("file", b"two");
    lab.ok("set img root keep=1y");
    let clone = tick(&lab);
    assert_eq!(lab.json(&format!("info img {clone}"))["type"], "history");
    lab.ok("clone img root");
    assert_eq!(lab.json("tick img"), nothing);
    lab.ok("rollback img root root.first");
    assert_eq!(lab.ok(&format!("cat img {} file", tick(&lab))), "one");
}

#[test]
fn only_its_own_clones_are_thinned() {
    let lab = Lab::with(&[("file", b"one")]);
    lab.ok("mkfs other 64M");
    lab.ok("set img root keep=1y");
    let next = |text: &[u8]| {
        lab.overwrite("file", text);
        tick_at(&lab, START)
    };
    lab.ok(&format!("rename img {} root.renamed", next(b"1")));
    let guarded = next(b"2");
    lab.ok(&format!("set img {guarded} guard=on"));
    lab.ok("clone img root root.auto-20200101T000000Z");
    next(b"3");
    lab.ok("release img root other");
    let mut expected = lab.names("img");
    let thinned = expected.iter().rposition(|name| name.contains(".auto-")).unwrap();
    expected[thinned] = next(b"4");
    let mut found = lab.names("img");
    [&mut found, &mut expected].into_iter().for_each(|names| names.sort());
    assert!(found == expected && found.iter().any(|name| name.contains("released")), "{found:?}");

    lab.ok("rename img root home");
    assert!(lab.names("img").contains(&guarded.replace("root", "home")));
    assert_eq!(lab.json("tick img")["cloned"], json!([]));
}

#[test]
fn a_group_gets_its_clones_together() {
    let lab = Lab::with(&[("file", b"one")]);
    lab.ok("create img log");
    lab.ok("group create img shop root log");
    lab.ok("set img root keep=1y");
    lab.ok("tick img");
    lab.overwrite("file", b"two");
    let cloned = lab.json("tick img")["cloned"].take();
    let tag = cloned[0].as_str().unwrap().strip_prefix("log.").unwrap();
    lab.ok(&format!("group rollback img shop {tag}"));
}
