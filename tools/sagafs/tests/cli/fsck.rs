//! fsck's modes and exit codes. What it finds and mends is tested with its engine.

use crate::harness::*;
use rustix::fs::{flock, FlockOperation};
use rustix::pty::{self, OpenptFlags};
use serde_json::Value;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;

/// The standard output of `fsck.sagafs`, which must end with `code`.
#[track_caller]
fn fsck(lab: &Lab, line: &str, code: i32) -> String {
    let output = lab.command(line).arg0("fsck.sagafs").output().unwrap();
    failure(&output, code);
    text(&output.stdout)
}

fn with_bad_data() -> Lab {
    let lab = Lab::with(&[("dir/file", &pattern("file", MIB))]);
    lab.spoil_data("file", 3);
    lab
}

#[test]
fn a_sound_aggregate_passes_every_mode_unchanged() {
    let lab = Lab::with(&[("file", &pattern("file", MIB))]);
    let before = lab.fingerprint();
    for mode in ["", "-n", "-nf", "-p", "-a", "-p -f", "-y", "--plan plan", "--apply plan"] {
        assert!(fsck(&lab, &format!("{mode} img"), 0).starts_with("img: clean"), "{mode}");
    }
    assert_eq!(lab.json("fsck -n img")["totals"]["files"], 2);
    assert_eq!(lab.fingerprint(), before);
}

#[test]
fn only_yes_gives_up_data() {
    let lab = with_bad_data();
    let before = lab.fingerprint();
    assert!(fsck(&lab, "-n img", 0).contains("-f also verifies file data"));
    for mode in ["-nf", "-f", "-pf"] {
        assert!(fsck(&lab, &format!("{mode} img"), 4).contains("/dir/file"), "{mode}");
    }
    let report: Value = serde_json::from_str(&fsck(&lab, "-nf --json img", 4)).unwrap();
    let finding = &report["findings"][0];
    assert!(report["state"] == "faulty" && finding["path"] == "/dir/file", "{report}");
    assert_eq!(finding["loses_data"], true);
    assert_eq!(lab.fingerprint(), before);

    assert!(fsck(&lab, "-y img", 1).contains("/dir/file"));
    fsck(&lab, "-nf img", 0);
    assert_eq!(lab.run("cat img root dir/file").stdout.len(), MIB);
}

#[test]
fn preen_repairs_what_loses_nothing() {
    let lab = Lab::with(&[("file", b"kept")]);
    lab.spoil_catalog_copies();
    fsck(&lab, "-n img", 4);
    fsck(&lab, "-p img", 1);
    fsck(&lab, "-n img", 0);
}

#[test]
fn only_yes_brings_back_an_erased_aggregate() {
    let lab = Lab::with(&[("file", b"kept")]);
    lab.patch(0, &[0x77; 4 * BLOCK]);
    lab.refused("cat img root file", "run fsck.sagafs");
    fsck(&lab, "-p img", 4);
    fsck(&lab, "-y img", 1);
    assert_eq!(lab.ok("cat img root file"), "kept");

    // Zeros are what another program leaves, so that takes leave too.
    lab.patch(0, &[0; 4 * BLOCK]);
    lab.refused("cat img root file", "--reclaim");
    let before = lab.fingerprint();
    ["-p img", "-y img"].into_iter().for_each(|line| _ = fsck(&lab, line, 8));
    fsck(&lab, "-n --reclaim img", 4);
    assert_eq!(lab.fingerprint(), before);
    fsck(&lab, "-y --reclaim img", 1);
    assert_eq!(lab.ok("cat img root file"), "kept");
}

#[test]
fn a_plan_is_applied_only_to_the_disk_as_it_was() {
    let lab = with_bad_data();
    let before = lab.fingerprint();
    fsck(&lab, "--plan plan img", 4);
    assert!(text(&lab.read("plan")).contains("/dir/file"));
    fs::hard_link(lab.path("img"), lab.path("alias")).unwrap();
    fsck(&lab, "--plan alias img", 8);
    fsck(&lab, "--apply src/dir/file img", 8);
    assert_eq!(lab.fingerprint(), before);

    lab.ok("grow img");
    assert!(failure(&lab.run("fsck --apply plan img"), 8).contains("has changed"));
    fsck(&lab, "--plan plan img", 4);
    fsck(&lab, "--apply plan img", 1);
    fsck(&lab, "-nf img", 0);
}

#[test]
fn on_a_terminal_it_asks() {
    let lab = with_bad_data();
    for (answer, code) in [("\n", 4), ("Yes\n", 1)] {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut keyboard = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&keyboard).unwrap();
        let terminal = pty::ioctl_tiocgptpeer(&keyboard, flags).unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        let output = lab.command("fsck img").stdin(terminal).output().unwrap();
        failure(&output, code);
        assert!(text(&output.stdout).contains("Some data will be lost. Repair? [y/N]"));
    }
    fsck(&lab, "-nf img", 0);
}

#[test]
fn failures_have_the_codes_of_fsck() {
    let lab = Lab::with(&[]);
    lab.write("blank", &[0; MIB]);
    fsck(&lab, "-n absent", 8);
    fsck(&lab, "-y blank", 8);
    fsck(&lab, "-n -y img", 16);
    failure(&lab.run("fsck --frobnicate img"), 16);
    fsck(&lab, "--help", 0);
    let image = lab.image();
    flock(&image, FlockOperation::LockExclusive).unwrap();
    fsck(&lab, "-n img", 8);
}
