// SPDX-License-Identifier: GPL-2.0

//! Calls on handles that the `sagafs` program never makes.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use sagafs_core::format::{Step, Steps, BATCH_MAX, BATCH_MIN};
use sagafs_core::Parts;

use super::calls::*;
use super::*;

pub const TESTS: &[Test] = &[
    case!(vnodes_holes_and_unlinked_files_can_be_listed).sagafs_only(),
    case!(handles_are_private_and_strict).sagafs_only(),
    case!(random_arguments_do_no_harm).sagafs_only(),
];

fn export(file: &File, fields: [u64; 6], size: usize) -> std::io::Result<Vec<u8>> {
    let mut batch = vec![0; size];
    let mut export = argument(&[&fields[..], &[batch.as_mut_ptr() as u64, size as u64]].concat());
    call::<EXPORT, EXPORT_SIZE>(file, &mut export)?;
    assert_eq!(field(&export, 9), 1, "it does not fit one batch");
    batch.truncate(field(&export, 8) as usize);
    Ok(batch)
}

fn vnodes_holes_and_unlinked_files_can_be_listed(_: &Filesystem) -> Outcome {
    let (sparse, unlinked, root) = (open("sparse")?, open("unlinked")?, File::open(MOUNT_POINT)?);
    sparse.write_all_at(&pattern(1, 2 * PAGE), 100 * PAGE as u64)?;
    fs::remove_file("unlinked")?;
    let [sparse, unlinked] = [sparse.metadata()?.ino(), unlinked.metadata()?.ino()];
    let handle = open_for(&root, "root", READ)?;

    let batch = export(&root, [0, handle, 0, Parts::EXTENTS.0, sparse, sparse + 1], BATCH_MIN)?;
    let steps = Steps::new(&batch).map(|step| step.map(|(_, step)| step));
    assert_eq!(steps.collect::<Result<Vec<_>, _>>()?, [Step::Extent { block: 100, count: 2 }]);
    for (parts, expected) in [(0, &[1, sparse][..]), (Parts::UNNAMED.0, &[1, sparse, unlinked])] {
        let batch = export(&root, [0, handle, 0, Parts::VNODES.0 | parts, 0, 0], BATCH_MIN)?;
        let vnodes = Steps::new(&batch).map(|step| step.map(|(vnode, _)| vnode.0));
        assert_eq!(vnodes.collect::<Result<Vec<_>, _>>()?, expected);
    }
    Ok(())
}

fn handles_are_private_and_strict(_: &Filesystem) -> Outcome {
    sagafs("create /mnt other");
    let (root, stranger) = (File::open(MOUNT_POINT)?, File::open(MOUNT_POINT)?);
    let [read, build] = [open_for(&root, "root", READ)?, open_for(&root, "other", BUILD)?];
    let import = |fields: &[u64]| call::<IMPORT, IMPORT_SIZE>(&root, &mut argument(fields));
    let close = |file, fields: &[u64]| call::<CLOSE, 16>(file, &mut argument(fields));

    assert_errno(open_for(&root, "root", 4), Errno::INVAL);
    assert_errno(open_for(&root, "gone", READ), Errno::NOENT);
    assert_errno(
        call::<OPEN, OPEN_SIZE>(&root, &mut argument(&[1, READ, 0x746f6f72])),
        Errno::INVAL,
    );
    assert_errno(export(&stranger, [0, read, 0, 2, 0, 0], BATCH_MIN), Errno::BADF);
    assert_errno(close(&stranger, &[0, read]), Errno::BADF);
    for (fields, size) in [
        ([1, read, 0, 2, 0, 0], BATCH_MIN),
        ([0, build, 0, 2, 0, 0], BATCH_MIN),
        ([0, read, build, 2, 0, 0], BATCH_MIN),
        ([0, read, 0, 0x80, 0, 0], BATCH_MIN),
        ([0, read, 0, 2, 0, 0], BATCH_MIN - 1),
        ([0, read, 0, 2, 0, 0], BATCH_MAX + 1),
    ] {
        assert_errno(export(&root, fields, size), Errno::INVAL);
    }
    let unmapped = &mut argument(&[0, read, 0, 2, 0, 0, 8, BATCH_MIN as u64]);
    assert_errno(call::<EXPORT, EXPORT_SIZE>(&root, unmapped), Errno::FAULT);
    assert_errno(import(&[0, build, 8, 16]), Errno::FAULT);
    // Only a fileset that was begun can be built.
    for fields in [[0, build, 0, 0], [0, read, 0, 0], [1, build, 0, 0], [0, build, 0, u64::MAX]] {
        assert_errno(import(&fields), Errno::INVAL);
    }
    as_user(1000, || {
        assert_errno(open_for(&root, "root", READ), Errno::PERM);
        assert_errno(export(&root, [0, read, 0, 2, 0, 0], BATCH_MIN), Errno::PERM);
        assert_errno(import(&[0, build, 0, 0]), Errno::PERM);
        Ok(())
    })?;
    let in_own_namespace =
        attempt("unshare", &["--map-root-user", "sagafs", "dump", "/mnt", "root"]);
    assert!(String::from_utf8(in_own_namespace.stderr)?.contains("needs root"));
    close(&root, &[0, read])?;
    assert_errno(close(&root, &[0, read]), Errno::BADF);

    sagafs("clone /mnt root");
    let opened = std::iter::repeat_with(|| open_for(&root, "root.backup", READ));
    assert_eq!(opened.take_while(Result::is_ok).count(), 1023);
    drop(root);
    sagafs("delete /mnt other");
    sagafs("delete /mnt root.backup --wait");
    Ok(())
}

/// The harness then checks the disk, and that the kernel has not warned.
fn random_arguments_do_no_harm(_: &Filesystem) -> Outcome {
    fs::write("file", pattern(1, MIB))?;
    let (root, mut random) = (File::open(MOUNT_POINT)?, fastrand::Rng::with_seed(1));
    let handle = open_for(&root, "root", READ)?;
    let (mut batch, mut accepted) = (vec![0u8; BATCH_MIN], 0);
    let mut cursor = [0; EXPORT_SIZE];
    for _ in 0..1500 {
        let mut number = || [0, 1, 2, u64::MAX, random.u64(..)][random.usize(..5)];
        let (parts, first, end) = (number() & 0x7f, number(), number());
        let fields = [0, handle, 0, parts, first, end, batch.as_mut_ptr() as u64, BATCH_MIN as u64];
        let mut export = argument::<EXPORT_SIZE>(&fields);
        export[80..].copy_from_slice(&cursor[80..]);
        export[80 + random.usize(..24)] = random.u8(..);
        let outcome = call::<EXPORT, EXPORT_SIZE>(&root, &mut export);
        cursor = if outcome.is_ok() { export } else { [0; EXPORT_SIZE] };
        accepted += usize::from(outcome.is_ok());
    }
    assert!(accepted > 100 && info("root")["damaged"] == false, "{accepted}");
    Ok(())
}
