//! What reflinks cost, and what they refuse. The simulator checks what they hold.

use crate::rig::{filled, Rig};
use crate::space::fill;
use sagafs_core::format::{VnodeId, BLOCK_BYTES, FILE_BLOCKS_MAX, SEGMENT_BLOCKS};
use sagafs_core::{Claim, Error, Operation, Result};
use std::ops::Range;

/// The nodes of a few small trees.
const SOME_NODES: u64 = 40;

pub fn reflink(
    to: &Rig,
    at: (VnodeId, u64),
    from: (&Rig, VnodeId),
    blocks: Range<u64>,
) -> Result<()> {
    let (mut done, count) = (0, blocks.end - blocks.start);
    while done < count {
        let (target, rest) = ((at.0, at.1 + done), blocks.start + done..blocks.end);
        let size = (at.1 + count) * BLOCK_BYTES;
        done += to.open.reflink_some(target, size, (&from.0.open, from.1), rest)?;
    }
    Ok(())
}

/// Makes `name` in `to` a reflink of all of a file.
pub fn copy(to: &Rig, name: &str, from: &Rig, original: &str) -> Result<VnodeId> {
    let (copy, original) = (to.create(name)?, from.find(original).unwrap());
    let blocks = from.open.status(original)?.size.div_ceil(BLOCK_BYTES);
    reflink(to, (copy, 0), (from, original), 0..blocks).map(|()| copy)
}

#[test]
fn df_counts_a_shared_block_once_and_the_last_reference_frees_it() {
    let rig = Rig::new(64);
    let (other, empty) = (rig.fileset("other"), rig.settled().space.free_blocks);
    let blocks = empty * 7 / 10;
    rig.put("original", &filled(1, blocks as usize)).unwrap();
    let assert_used = |rig: &Rig, data: u64| {
        let used = empty.saturating_sub(rig.settled().space.free_blocks);
        assert!((data..data + 2 * SOME_NODES).contains(&used), "{used} are used, for {data}");
    };
    copy(&rig, "near", &rig, "original").unwrap();
    rig.clone_as("clone");
    copy(&other, "far", &rig.fileset_at("clone"), "near").unwrap();
    assert_used(&rig, blocks);

    rig.remove("original");
    rig.remove("near");
    rig.aggregate.registry.administer(&[Operation::Delete { name: b"clone" }], &mut None).unwrap();
    assert_used(&rig, blocks);
    let other = rig.crash().fileset_at("other");
    assert!(other.get("far").unwrap() == filled(1, blocks as usize));
    other.open.punch(other.find("far").unwrap(), 1000..blocks).unwrap();
    assert_used(&other, 1000);
    other.remove("far");
    assert_used(&other.remount(), 0);
}

#[test]
fn a_quota_counts_each_reference_to_the_byte() {
    let rig = Rig::new(64);
    let (original, copy) = (rig.put("original", &filled(1, 10)).unwrap(), rig.create("a").unwrap());
    let enough = rig.open.record().visible() + 10 * BLOCK_BYTES;
    let link = || reflink(&rig, (copy, 0), (&rig, original), 0..10);
    rig.set_quota(enough - 1);
    assert_eq!((link(), rig.get("a")), (Err(Error::OverQuota), Ok(Vec::new())));
    rig.set_quota(enough);
    assert_eq!((link(), rig.open.record().visible()), (Ok(()), enough));
    assert_eq!((link(), rig.open.record().visible()), (Ok(()), enough));
}

#[test]
fn a_full_disk_takes_an_overwrite_only_of_what_is_not_shared() {
    let rig = Rig::new(64);
    let original = rig.put("original", &filled(1, 200)).unwrap();
    let copy = copy(&rig, "copy", &rig, "original").unwrap();
    rig.open.punch(copy, 0..100).unwrap();
    fill(&rig, "other", 100_000);
    assert_eq!(rig.open.write(original, 0, &filled(2, 200)), Err(Error::NoSpace));
    assert_eq!(rig.open.write(original, 0, &filled(2, 100)), Ok(()));
    rig.remove("copy");
    assert_eq!(rig.open.write(original, 0, &filled(3, 200)), Ok(()));
    assert_eq!(rig.remount().get("original").unwrap(), filled(3, 200));
}

/// Such a hole frees nothing, and makes two extents of one.
#[test]
fn holes_in_shared_blocks_cannot_use_up_the_margin() {
    let rig = Rig::new(64);
    let original = rig.put("original", &filled(1, SEGMENT_BLOCKS as usize)).unwrap();
    let (copies, blocks) = (rig.create("copies").unwrap(), 1000 * SEGMENT_BLOCKS);
    for first in (0..blocks).step_by(SEGMENT_BLOCKS as usize) {
        reflink(&rig, (copies, first), (&rig, original), 0..SEGMENT_BLOCKS).unwrap();
    }
    fill(&rig, "other", 100_000);
    let punched = (0..blocks).step_by(2).try_for_each(|at| rig.open.punch(copies, at..at + 1));
    assert_eq!(punched, Err(Error::NoSpace), "{:?}", rig.settled());
    let report = rig.settled();
    assert!(report.live_blocks < report.space.total_blocks + 2 * SEGMENT_BLOCKS, "{report:?}");

    rig.open.punch(rig.find("other0").unwrap(), 1..2).expect("this hole frees a block");
    rig.remove("copies");
    rig.remount().put("new", &filled(2, 100)).unwrap();
}

#[test]
fn what_cannot_be_shared_is_refused_and_changes_nothing() {
    let (rig, away) = (Rig::new(64), Rig::new(64));
    let file = rig.put("file", &filled(1, 4)).unwrap();
    away.put("file", &filled(2, 4)).unwrap();
    rig.clone_as("clone");
    let begin = Operation::Begin { name: b"built", base: Some(b"clone") };
    rig.aggregate.registry.administer(&[begin], &mut None).unwrap();
    let claim = Claim::new(&rig.aggregate, b"built").unwrap();
    let (built, clone) = (Rig { open: (*claim).clone(), ..rig.clone() }, rig.fileset_at("clone"));
    rig.open.write(file, 0, &filled(3, 4)).unwrap();

    let link = |to, first, from| reflink(to, (file, first), (from, file), 1..4);
    for (first, from) in [(0, &away), (0, &rig), (1, &rig), (3, &rig)] {
        assert!(matches!(link(&rig, first, from), Err(Error::Invalid(_))), "at {first}");
    }
    assert_eq!(link(&rig, 0, &built), Err(Error::Inconsistent));
    assert_eq!(link(&clone, 0, &rig), Err(Error::ReadOnly));
    assert_eq!(link(&rig, FILE_BLOCKS_MAX - 2, &clone), Err(Error::FileTooLarge));
    assert_eq!(rig.remount().get("file").unwrap(), filled(3, 4));
}
