//! Commands on filesets that are typed another way, or name the wrong thing.

use crate::harness::*;

#[test]
fn the_backup_can_be_named() {
    let lab = Lab::with(&[("file", b"first")]);
    lab.ok("clone img root root.backup");
    assert_eq!(lab.json("info img root.backup")["type"], "backup");
    for (content, line) in [("again", "clone img root"), ("third", "clone img root root.backup")] {
        lab.overwrite("file", content.as_bytes());
        lab.ok(line);
        assert_eq!(lab.ok("cat img root.backup file"), content);
    }
    lab.ok("delete img root.backup");
    lab.ok("clone img root root.backup --writable");
    lab.refused("clone img root", "is not this fileset's backup");
}

#[test]
fn a_rollback_stays_in_the_family() {
    let lab = Lab::with(&[("file", b"first")]);
    for line in ["create img bob", "clone img bob", "clone img root 1", "clone img 1 2"] {
        lab.ok(line);
    }
    lab.refused("rollback img root bob.backup", "bob.backup is not a clone of root");
    lab.refused("rollback img root 1 --keep-as bob", "bob exists");
    lab.refused("swap img root root", "with itself");
    assert_eq!(lab.ok("cat img root file"), "first");

    lab.ok("clone img 1 trial --writable");
    for line in ["rollback img trial 2", "delete img trial --with-clones", "rename img 1 one"] {
        lab.ok(line);
    }
    lab.ok("rollback img root 2");
}

#[test]
fn a_rename_takes_the_clones_that_are_found_by_name() {
    let lab = Lab::with(&[("file", b"first")]);
    lab.ok("mkfs other 64M");
    for line in ["clone img root 1", "dump img 1 -o dump", "restore img a -i dump", "clone img a"] {
        lab.ok(line);
    }
    lab.ok("clone img a a.monday");
    lab.ok("release img a img other");
    lab.ok("rename img a b");
    let names = lab.names("img");
    assert_eq!(names[..5], ["1", "a.monday", "b", "b.backup", "b.readonly"]);
    assert!(names[5].starts_with("b.released-") && names[6..] == ["b.restored", "root"]);

    // Nothing is in the way of the old name, and the new one leaves no second base.
    lab.ok("release img b img other");
    assert_eq!(lab.names("img"), names);
    lab.ok("restore img a -i dump");
    lab.ok("release img a img");
}

#[test]
fn a_fileset_that_is_left_over_its_limit_is_reported() {
    let lab = Lab::with(&[("file", &pattern("file", MIB))]);
    lab.ok("dump img root -o dump");
    lab.ok("create img small --quota 100K");
    for (line, warning) in [
        ("create img tiny --quota 10", "tiny is over its limit of 10 B"),
        ("restore img small -i dump", "small is over its limit of 100 KiB"),
        ("swap img root tiny", "tiny is over its limit"),
    ] {
        assert!(failure(&lab.run(line), 0).contains(warning), "{line}");
    }
    assert_eq!(failure(&lab.run("set img tiny quota=unlimited"), 0), "");
}

#[test]
fn a_namesake_is_not_said_to_have_moved() {
    let lab = Lab::with(&[]);
    lab.ok("mkfs other 64M");
    lab.ok("rename img root home");
    assert_eq!(lab.ok("move img root other"), "img has no root, and other has one already\n");
}
