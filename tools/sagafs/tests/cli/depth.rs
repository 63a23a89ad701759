// SPDX-License-Identifier: GPL-2.0

//! A tree that is deeper than any path that Linux takes.

use crate::harness::{Lab, OWNER};
use sagafs_core::format::{FileType, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::{NewVnode, OpenFileset};
use std::process::Command;

const DEPTH: usize = 2500;

fn make(root: &OpenFileset, dir: VnodeId, name: &str, file_type: FileType) -> VnodeId {
    let new = NewVnode { file_type, owner: OWNER, device: Default::default(), target: &[] };
    root.create(dir, name.as_bytes(), &new, now()).unwrap().0
}

#[test]
fn every_command_reaches_the_bottom_and_names_it() {
    let lab = Lab::with(&[]);
    let (bottom, file) = lab.change(|root| {
        let descend = |dir, _| make(root, dir, "d", FileType::Directory);
        let bottom = (0..DEPTH).fold(VnodeId::ROOT, descend);
        (bottom, make(root, bottom, "file", FileType::Regular))
    });
    lab.ok("clone img root one");
    lab.change(|root| {
        root.write(file, 0, b"new").unwrap();
        root.write(make(root, bottom, "added", FileType::Regular), 0, b"more").unwrap();
    });
    lab.ok("clone img root two");
    let path = "/d".repeat(DEPTH);
    assert!(lab.ok("diff img one two") == format!("+ {path}/added\nM {path}/file\n"));

    for line in [
        "dump img one -o full",
        "dump img two --since one -o increment",
        "restore img copy -i full",
        "restore img copy -i increment",
        "fsck -n img",
        "extract img copy / out",
        "mkfs --from out again 64M",
    ] {
        lab.ok(line);
    }
    assert_eq!(lab.ok(&format!("cat again root {path}/file {path}/added")), "newmore");
    // The library's removal needs a descriptor for each level.
    assert!(Command::new("rm").arg("-r").arg(lab.path("out")).status().unwrap().success());
}
