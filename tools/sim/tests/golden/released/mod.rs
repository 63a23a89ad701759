// SPDX-License-Identifier: GPL-2.0

//! Disks and dumps that a release made, with manifests of what that release read in them.
//! `data/format-1/README` says what each has. They are built in, so that a guest has them too.

// Three test programs include this module, and none uses all of it.
#![allow(dead_code)]

pub mod manifest;

use std::io::Write;
use std::process::{Command, Stdio};

/// The DFS cell of every disk, which the dumps' ACLs name.
pub const CELL: &str = "676f6c64-656e-2063-656c-6c2030303031";

/// A gzipped file.
#[derive(Clone, Copy)]
pub struct Packed(&'static [u8]);

impl Packed {
    /// Its content.
    pub fn bytes(self) -> Vec<u8> {
        let mut gzip = Command::new("gzip");
        let gzip = gzip.arg("-d").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = gzip.spawn().expect("cannot start gzip");
        let mut input = child.stdin.take().expect("no pipe to gzip");
        let output = std::thread::scope(|scope| {
            scope.spawn(move || input.write_all(self.0).expect("cannot write to gzip"));
            child.wait_with_output().expect("cannot read from gzip")
        });
        assert!(output.status.success(), "gzip failed");
        output.stdout
    }

    /// The content of a manifest.
    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).expect("a manifest is not text")
    }
}

/// An aggregate of 64 MiB.
pub struct Disk {
    /// For messages.
    pub name: &'static str,
    /// Its bytes.
    pub image: Packed,
    /// What it holds.
    pub manifest: Packed,
    /// What it holds once its orphans and deleted filesets have been freed.
    pub settled: Packed,
}

/// A dump.
pub struct Dump {
    /// Its bytes.
    pub stream: Packed,
    /// The filesets that a restore makes of it.
    pub manifest: Packed,
}

macro_rules! packed {
    ($name:literal, $kind:literal) => {
        Packed(include_bytes!(concat!("../data/format-1/", $name, ".", $kind, ".gz")))
    };
}

macro_rules! disk {
    ($name:literal) => {
        Disk {
            name: $name,
            image: packed!($name, "img"),
            manifest: packed!($name, "manifest"),
            settled: packed!($name, "settled"),
        }
    };
}

macro_rules! dump {
    ($name:literal) => {
        Dump { stream: packed!($name, "dump"), manifest: packed!($name, "manifest") }
    };
}

/// Nearly every structure, after a clean unmount.
pub static UNMOUNTED: Disk = disk!("unmounted");
/// Every kind of change, in the journal.
pub static CRASHED: Disk = disk!("crashed");
/// A deletion in its last phase, and a failing segment.
pub static DRAINING: Disk = disk!("draining");
/// Its fileset "hurt" is marked as damaged, which fsck and scrub report.
pub static DAMAGED: Disk = disk!("damaged");

/// All of the fileset "home".
pub static FULL: Dump = dump!("full");
/// What changed in "home" after [`FULL`].
pub static INCREMENT: Dump = dump!("increment");
/// The group "shop", of "shop-a" and "shop-b".
pub static GROUP: Dump = dump!("group");

/// Requires that two manifests are equal, and names the first line in which they are not.
#[track_caller]
pub fn assert_same(found: &str, expected: &str, when: &str) {
    if found != expected {
        let same = found.lines().zip(expected.lines()).take_while(|(a, b)| a == b).count();
        let [found, expected] = [found, expected].map(|text| text.lines().nth(same));
        panic!("{when}, line {} is\n{found:?}, and the release read\n{expected:?}", same + 1);
    }
}

/// The paths in `fileset` of which `manifest` has a line on `subject`, with that line's value. Those
/// that it had to escape are left out.
pub fn facts<'a>(manifest: &'a str, fileset: &str, subject: &str) -> Vec<(&'a str, &'a str)> {
    let fact = |line: &'a str| match line.split('\t').collect::<Vec<_>>()[..] {
        [name, path, about, value] if (name, about) == (fileset, subject) => Some((path, value)),
        _ => None,
    };
    let is_plain = |(path, _): &(&str, &str)| path.starts_with('/') && !path.contains('\\');
    let facts: Vec<_> = manifest.lines().filter_map(fact).filter(is_plain).collect();
    assert!(!facts.is_empty(), "the manifest has no {subject} in {fileset}");
    facts
}
