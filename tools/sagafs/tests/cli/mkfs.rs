//! What mkfs makes, and what it refuses.

use crate::harness::*;
use rustix::fs::{flock, FlockOperation};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;

#[test]
fn makes_a_sparse_image_with_the_given_identity() {
    let lab = Lab::new();
    let (uuid, cell) =
        ("01234567-89ab-cdef-0123-456789abcdef", "fedcba98-7654-3210-fedc-ba9876543210");
    let mut mkfs = lab.command(&format!("-q -L données -U {uuid} --cell {cell} img 1.5T"));
    let output = mkfs.arg0("/sbin/mkfs.sagafs").output().unwrap();
    assert!(output.status.success() && output.stdout.is_empty() && output.stderr.is_empty());
    let image = lab.image().metadata().unwrap();
    assert!(image.len() == 3 << 39 && image.blocks() * 512 < 4 << 20);
    let status = lab.json("status img");
    assert_eq!([&status["uuid"], &status["cell"], &status["label"]], [uuid, cell, "données"]);
    assert_eq!(status["size"], 3u64 << 39);
}

#[test]
fn a_refusal_leaves_no_file() {
    let lab = Lab::new();
    lab.refused("mkfs img", "give a SIZE");
    lab.refused("mkfs img 63M", "too small");
    lab.refused("mkfs img 5P", "too large");
    lab.refused("mkfs --from absent img 64M", "cannot read absent");
    lab.refused(&format!("mkfs -L {} img 64M", "x".repeat(256)), "255 bytes");
    lab.refused("mkfs src", "neither a block device nor an image");
    assert!(failure(&lab.run("mkfs img 1,5G"), 2).contains("1.5T"));
    assert!(!lab.path("img").exists());
}

#[test]
fn what_a_disk_holds_is_named_kept_and_with_force_wiped() {
    let end = 64 * MIB;
    let signatures: [(usize, &[u8], &str); 10] = [
        (1080, b"\x53\xef", "ext4"),
        (0x10040, b"_BHRfS_M", "btrfs"),
        (4086, b"SWAPSPACE2", "swap"),
        (512, b"LABELONE", "LVM"),
        (0, b"LUKS\xba\xbe", "LUKS"),
        (end - 8192, b"\xfc\x4e\x2b\xa9", "RAID"),
        (end - 512, b"EFI PART", "GPT partition table"),
        (506, b"\0\x08\0\0\x55\xaa", "DOS partition table"),
        (0, b"\xce\xfa\xad\x1b", "BFS"),
        (200 << 10, b"\x0c\xb1\xba\0\0\0\0\0", "ZFS"),
    ];
    let lab = Lab::new();
    let holds = |offset: usize, magic: &[u8]| {
        let mut found = vec![0; magic.len()];
        lab.image().read_exact_at(&mut found, offset as u64).unwrap();
        found == magic
    };
    for (offset, magic, name) in signatures {
        lab.image().set_len(0).unwrap();
        lab.image().set_len(end as u64).unwrap();
        lab.patch(offset, magic);
        lab.refused("mkfs img", name);
        lab.refused("status img", name);
        assert!(holds(offset, magic), "{name} was touched");
        lab.ok("mkfs -f img");
        assert!(!holds(offset, magic), "{name} was left");
    }
}

#[test]
fn no_spare_superblock_is_left_for_e2fsck_to_rebuild_from() {
    let lab = Lab::new();
    lab.image().set_len(1 << 30).unwrap();
    // Blocks of 1 KiB, and of 4 KiB.
    let spares = [8193 * 1024, 73729 * 1024, 32768 * BLOCK, 229376 * BLOCK].map(|start| start + 56);
    spares.iter().for_each(|&offset| lab.patch(offset, b"\x53\xef"));
    lab.ok("mkfs img");
    for offset in spares {
        let mut found = [0; 2];
        lab.image().read_exact_at(&mut found, offset as u64).unwrap();
        assert_eq!(found, [0; 2], "at {offset}");
    }
}

#[test]
fn a_refusal_changes_nothing() {
    let lab = Lab::with(&[("file", b"kept")]);
    lab.write("big/file", &vec![1; 65 * MIB]);
    let before = lab.fingerprint();
    lab.refused("mkfs img", "holds a sagafs aggregate; use -f");
    lab.refused("mkfs img 1G", "holds a sagafs aggregate; use -f");
    lab.refused("mkfs -f img 1M", "too small");
    lab.refused("mkfs -f --from absent img 1G", "cannot read absent");
    lab.refused("mkfs -f --from big img", "does not fit");
    assert_eq!(lab.fingerprint(), before);

    lab.refused("mkfs src/file 64M", "a file with data in it");
    assert_eq!(lab.read("src/file"), b"kept");
    lab.ok("mkfs -f img");
    assert_eq!(lab.ok("ls img root"), "");
}

#[test]
fn a_tree_that_does_not_fit_leaves_no_aggregate_and_names_a_size_that_works() {
    let lab = Lab::with(&[]);
    lab.write("src/file", &vec![1; 48 * MIB]);
    let message = failure(&lab.run("mkfs -f --from src img"), 1);
    assert!(message.contains("does not fit in 64.0 MiB"), "{message}");
    lab.refused("ls img root", "not a sagafs aggregate");
    let size = message.split_once("try ").unwrap().1.split(' ').next().unwrap();
    assert_eq!(lab.json(&format!("mkfs --from src img {size}"))["copied"]["bytes"], 48 * MIB);
}

#[test]
fn an_image_is_shared_by_readers_only() {
    let lab = Lab::with(&[]);
    let image = lab.image();
    flock(&image, FlockOperation::LockShared).unwrap();
    lab.ok("status img");
    for line in ["mkfs -f img", "clean img", "grow img"] {
        lab.refused(line, "in use by another program");
    }
    flock(&image, FlockOperation::LockExclusive).unwrap();
    for line in ["status img", "scrub img", "ls img root"] {
        lab.refused(line, "in use by another program");
    }
}
