//! Filesets, clones and quotas on an image.

use crate::harness::*;
use sagafs_core::format::VnodeId;
use sagafs_core::sys::hosted::now;
use sagafs_core::Error;

fn usage(lab: &Lab, name: &str) -> [u64; 2] {
    let info = lab.json(&format!("info img {name}"));
    ["visible", "allocated"].map(|measure| info[measure].as_u64().unwrap())
}

#[test]
fn filesets_are_made_set_renamed_and_deleted() {
    let lab = Lab::with(&[]);
    lab.ok("create img alice --quota 10m");
    lab.refused("create img alice", "cannot create alice: the name exists");
    lab.ok("set img alice alloc-limit=1.5M state=offline message=away");
    let info = lab.json("info img alice");
    assert_eq!([&info["quota"], &info["alloc_limit"]], [10 * MIB, 3 * MIB / 2]);
    assert_eq!([&info["state"], &info["message"]], ["offline", "away"]);

    lab.ok("set img alice quota=none");
    lab.ok("clone img alice");
    lab.ok("rename img alice bob");
    assert_eq!(lab.names("img"), ["bob", "bob.backup", "root"]);
    let renamed = lab.json("info img bob");
    assert!(
        renamed["id"] == info["id"] && renamed["quota"].is_null() && renamed["message"] == "away"
    );

    lab.refused("delete img bob", "has 1 read-only clone, such as bob.backup");
    lab.refused("delete img alice", "has no fileset alice");
    lab.ok("delete img bob --with-clones");
    assert_eq!(lab.names("img"), ["root"]);
    lab.ok("fsck -nf img");
}

#[test]
fn bad_names_and_settings_change_nothing() {
    let lab = Lab::with(&[]);
    let before = lab.fingerprint();
    let long = format!("create img {}", "n".repeat(112));
    for (line, cause) in [
        ("create img a,b", "letters, digits"),
        (&long, "at most 111 bytes"),
        ("set img root quota=0", "write none"),
        ("set img root quota=1G colour=red", "the keys are"),
        ("set img root state=away", "online or offline"),
    ] {
        assert!(failure(&lab.run(line), 2).contains(cause), "{line}");
    }
    assert_eq!(lab.fingerprint(), before);
}

#[test]
fn a_clone_keeps_its_content_and_gives_its_space_back() {
    let (old, new) = (pattern("old", 2 * MIB), pattern("new", MIB));
    let lab = Lab::with(&[("file", &old)]);
    let (live, [visible, _]) =
        (lab.json("status img")["space"]["live"].clone(), usage(&lab, "root"));
    assert!(live.is_u64());
    lab.ok("clone img root");
    assert_eq!([usage(&lab, "root"), usage(&lab, "root.backup")], [[visible, 0], [visible; 2]]);

    lab.overwrite("file", &new);
    assert_eq!(usage(&lab, "root"), [visible, MIB as u64]);
    assert!(lab.ok("cat img root.backup file").into_bytes() == old);
    let id = lab.json("info img root.backup")["id"].clone();
    lab.ok("clone img root");
    assert!(lab.ok("cat img root.backup file").as_bytes()[..MIB] == new);
    assert_eq!(lab.json("info img root.backup")["id"], id);

    lab.overwrite("file", &old);
    lab.ok("delete img root.backup");
    assert_eq!(usage(&lab, "root"), [visible; 2]);
    assert_eq!(lab.json("status img")["space"]["live"], live);
    lab.ok("fsck -nf img");
}

#[test]
fn rollback_and_swap_destroy_nothing() {
    let lab = Lab::with(&[("file", b"first")]);
    lab.ok("clone img root monday");
    lab.overwrite("file", b"later");
    lab.ok("clone img root trial --writable");
    lab.ok("set img root quota=5M");
    let before = lab.json("info img root");

    assert_eq!(lab.json("rollback img root monday")["kept_as"], "root.before-rollback-1");
    let read = |name: &str| lab.ok(&format!("cat img {name} file"));
    assert_eq!([read("root"), read("root.before-rollback-1")], ["first", "later"]);
    lab.refused("rollback img monday root", "a read-write fileset and a read-only clone");
    lab.refused("swap img root monday", "cannot be swapped");

    lab.ok("swap img root trial");
    assert_eq!([read("root"), read("trial")], ["later", "first"]);
    let after = lab.json("info img root");
    assert_eq!([&after["id"], &after["quota"]], [&before["id"], &before["quota"]]);
    lab.ok("fsck -nf img");

    lab.ok("delete img root --with-clones");
    assert_eq!(lab.names("img"), ["trial"]);
    assert_eq!(read("trial"), "first");
    lab.ok("fsck -nf img");
}

#[test]
fn a_quota_stops_growth_but_not_overwrites_or_removals() {
    let lab = Lab::with(&[("file", &pattern("file", MIB))]);
    let [visible, _] = usage(&lab, "root");
    lab.ok(&format!("set img root quota={}", visible + BLOCK as u64));
    let fileset = lab.fileset();
    let file = fileset.lookup(VnodeId::ROOT, b"file").unwrap().unwrap().vnode;
    fileset.write(file, MIB as u64, &[1; BLOCK]).unwrap();
    assert_eq!(fileset.write(file, (MIB + BLOCK) as u64, &[1]), Err(Error::OverQuota));
    assert_eq!(fileset.link(VnodeId::ROOT, b"link", file, now()), Err(Error::OverQuota));
    fileset.write(file, 0, &pattern("again", MIB)).unwrap();
    fileset.unlink(VnodeId::ROOT, b"file", now()).unwrap();
    fileset.reclaim(file).unwrap();
    create(&fileset, "next", &pattern("next", MIB));
}

#[test]
fn a_fileset_with_the_longest_name_can_be_rolled_back() {
    let (lab, name) = (Lab::with(&[("file", b"content")]), "x".repeat(111));
    lab.ok(&format!("rename img root {name}"));
    lab.ok(&format!("clone img {name} old"));
    let kept = lab.json(&format!("rollback img {name} old"))["kept_as"].clone();
    assert!(kept.as_str().unwrap().ends_with(".before-rollback-1"), "{kept}");
}
