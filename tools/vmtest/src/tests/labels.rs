// SPDX-License-Identifier: GPL-2.0

//! The ioctls that name a filesystem: its label and its UUID.

use std::fs::File;

use rustix::mount::MountFlags;

use crate::harness::ioctls::*;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(a_new_label_is_durable_and_for_the_whole_aggregate).sagafs_only(),
    case!(bad_labels_and_callers_are_refused).sagafs_only(),
    case!(only_root_has_the_aggregates_uuid).sagafs_only(),
];

fn a_new_label_is_durable_and_for_the_whole_aggregate(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    run("mkfs.sagafs", &["-qf", "-L", "the first", filesystem.device]);
    filesystem.mount();
    assert_eq!(label(&File::open(".")?)?, b"the first");
    for new in [&[b'x'; LABEL_MAX - 1][..], b"", "zweite \u{fc}".as_bytes()] {
        until_power_cut(filesystem, || Ok(set_label(&File::open(".")?, new)?))?;
        assert_eq!(label(&File::open(".")?)?, new);
    }
    let home = create(filesystem, "home", "");
    set_label(&open(home.path("file"))?, b"third")?;
    assert_eq!(label(&File::open(".")?)?, b"third");
    assert_eq!(json("status /mnt")["label"], "third");
    Ok(())
}

fn bad_labels_and_callers_are_refused(filesystem: &Filesystem) -> Outcome {
    let root = File::open(".")?;
    set_label(&root, b"kept")?;
    assert_errno(set_label(&root, &[b'x'; LABEL_MAX]), Errno::INVAL);
    as_user(1000, || {
        assert_errno(set_label(&root, b"new"), Errno::PERM);
        assert_eq!(label(&root)?, b"kept");
        Ok(())
    })?;
    filesystem.reconfigure(MountFlags::RDONLY)?;
    assert_errno(set_label(&root, b"new"), Errno::ROFS);
    assert_eq!(label(&root)?, b"kept");
    Ok(())
}

fn only_root_has_the_aggregates_uuid(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    run("mkfs.sagafs", &["-qf", "-U", "00010203-0405-0607-0809-0a0b0c0d0e0f", filesystem.device]);
    filesystem.mount();
    assert_eq!(uuid(&File::open(MOUNT_POINT)?)?, Vec::from_iter(0..16));
    assert_ne!(uuid(&File::open(&create(filesystem, "home", "").0)?)?, Vec::from_iter(0..16));
    Ok(())
}
