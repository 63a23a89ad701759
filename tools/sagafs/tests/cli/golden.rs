// SPDX-License-Identifier: GPL-2.0

//! The commands, on the disks and dumps that the release made.

#[path = "../../../sim/tests/golden/released/mod.rs"]
mod released;

use crate::harness::{failure, text, Lab};
use released::manifest::{self, digest};
use released::{assert_same, facts, Disk, Dump};
use released::{CELL, CRASHED, DAMAGED, DRAINING, FULL, GROUP, INCREMENT, UNMOUNTED};
use sagafs_core::sys::hosted::Device;
use sagafs_core::sys::Shared;
use sagafs_core::Aggregate;
use sagafs_testkit::FileDevice;
use std::sync::Arc;

fn lab_with(disk: &Disk) -> Lab {
    let lab = Lab::new();
    lab.write("img", &disk.image.bytes());
    lab
}

fn open(lab: &Lab) -> Shared<Aggregate> {
    let device = Device::new(Arc::new(FileDevice::scratch(lab.image()).unwrap()));
    Aggregate::open(device, &Default::default()).unwrap()
}

/// The lines on the files that have names. A command may or may not have freed the others.
fn named_files(manifest: &str) -> String {
    let is_named = |line: &&str| {
        line.split('\t')
            .nth(1)
            .is_some_and(|path| path.starts_with('/') && !path.ends_with("/trimming"))
    };
    manifest.split_inclusive('\n').filter(is_named).collect()
}

#[track_caller]
fn assert_has_its_files(lab: &Lab, disk: &Disk, when: &str) {
    let found = manifest::of_aggregate(&open(lab)).unwrap();
    let when = format!("{} {when}", disk.name);
    assert_same(&named_files(&found), &named_files(&disk.manifest.text()), &when);
}

#[test]
fn the_readers_change_no_byte_and_read_what_the_release_did() {
    for disk in [&UNMOUNTED, &CRASHED] {
        let (lab, expected) = (lab_with(disk), disk.manifest.text());
        assert!(lab.json("status img")["label"].as_str().unwrap().starts_with("golden "));
        let records = expected.lines().filter_map(|line| line.split_once("\t\trecord\t"));
        assert_eq!(lab.names("img"), records.map(|(name, _)| name).collect::<Vec<_>>());
        for line in ["probe img", "fsck -n -f img", "scrub img", "ls -l img root /all"] {
            lab.ok(line);
        }
        lab.ok("dump img home.2 -o dump");
        assert!(lab.ok("diff img home.1 home.2").contains("R /all/moved -> /newer/moved"));
        for fileset in ["root", "home", "home.1", "site.branch"] {
            let mut files = facts(&expected, fileset, "content");
            files.retain(|(_, content)| !content.starts_with("0 "));
            let mut cat = lab.command(&format!("cat img {fileset}"));
            let output = cat.args(files.iter().map(|(path, _)| path)).output().unwrap();
            assert!(output.status.success(), "{}", text(&output.stderr));
            let mut rest = &output.stdout[..];
            for (path, content) in files {
                let length = content.split(' ').next().unwrap().parse().unwrap();
                assert_eq!(digest(rest.split_off(..length).unwrap()), content, "{fileset}:{path}");
            }
            assert!(rest.is_empty());
        }
        lab.ok("extract img root /segments out");
        for (path, content) in facts(&expected, "root", "content") {
            if let Some(name) = path.strip_prefix("/segments/") {
                assert_eq!(digest(&lab.read(&format!("out/{name}"))), content, "{path}");
            }
        }
        assert!(lab.read("img") == disk.image.bytes(), "a reader changed {}", disk.name);
    }
}

#[test]
fn a_command_that_writes_keeps_every_file() {
    for disk in [&UNMOUNTED, &CRASHED, &DRAINING] {
        let lab = lab_with(disk);
        for line in ["clone img root extra", "delete img extra", "fsck -n -f img", "scrub img"] {
            lab.ok(line);
        }
        assert_has_its_files(&lab, disk, "after a clone");
    }
}

#[test]
fn fsck_that_may_repair_keeps_every_file() {
    for disk in [&UNMOUNTED, &CRASHED, &DRAINING] {
        for line in ["fsck -p img", "fsck -y img"] {
            let lab = lab_with(disk);
            lab.ok(line);
            assert_has_its_files(&lab, disk, line);
            lab.ok("fsck -n -f img");
        }
    }
}

#[test]
fn fsck_lifts_the_releases_mark_of_damage() {
    let lab = lab_with(&DAMAGED);
    failure(&lab.run("fsck -n img"), 4);
    failure(&lab.run("fsck -y img"), 1);
    assert_has_its_files(&lab, &DAMAGED, "after a repair");
    assert!(!open(&lab).registry.fileset(b"hurt").unwrap().damaged);
    lab.ok("fsck -n -f img");
}

#[test]
fn each_dump_restores_to_what_the_release_made_of_it() {
    let lab = Lab::new();
    lab.ok(&format!("mkfs --cell {CELL} img 64M"));
    let restore = |dump: &Dump, line: &str, names: &[&str]| {
        lab.write("dump", &dump.stream.bytes());
        lab.ok(&format!("{line} -i dump"));
        let describe = |name: &&str| manifest::of_fileset(&open(&lab), name.as_bytes()).unwrap();
        assert_same(&names.iter().map(describe).collect::<String>(), &dump.manifest.text(), line);
        lab.ok("fsck -n -f img");
    };
    restore(&FULL, "restore img home", &["home"]);
    restore(&INCREMENT, "restore img home", &["home"]);
    restore(&GROUP, "group restore img shop", &["shop-a", "shop-b"]);
}
