//! What the tests share.

pub mod content;
mod disk;
mod forge;
pub mod images;
mod workload;

pub use content::Content;
pub use disk::Disk;
pub use forge::{Forge, RawNode, Tree};
pub use workload::Workload;

use fastrand::Rng;
use sagafs_core::format::VnodeId;
use sagafs_core::Operation;
use sagafs_fsck::{check, plan, Finding, Options, VnodeFault};
use std::collections::BTreeMap;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::Arc;

pub const THOROUGH: Options<'static> = Options { read_data: true, progress: None };

#[track_caller]
pub fn findings(disk: &Arc<Disk>) -> Vec<Finding> {
    check(&disk.device(), &THOROUGH).unwrap().findings
}

/// Repairs `disk`, asserts that it is then clean and can be written, and returns what was found
/// and what it holds.
#[track_caller]
pub fn repair(disk: &Arc<Disk>) -> (Vec<Finding>, Content) {
    let requests = disk.requests();
    let plan = plan(&disk.device(), &THOROUGH).unwrap();
    assert_eq!(disk.requests(), requests, "planning may not write");
    let found = plan.report.findings.clone();
    plan.apply().unwrap();
    assert_eq!(findings(disk), []);

    let scratch = disk.copy();
    let fileset = images::mount(&scratch);
    fileset.reclaim_orphans().unwrap();
    images::make_file(&fileset, VnodeId::ROOT, "after the repair", 10_000).unwrap();
    fileset.aggregate().stop_writing().unwrap();
    assert_eq!(findings(&scratch), []);
    (found, Content::of(disk))
}

/// Asserts that exactly the `expected` faults are found, and returns the content after the repair.
#[track_caller]
pub fn repair_of(disk: &Arc<Disk>, expected: &[Finding]) -> Content {
    let (found, content) = repair(disk);
    assert_eq!(found, expected);
    content
}

/// Deletes the filesets in turn. The others must stay as they are, and in the end no space is held.
#[track_caller]
pub fn assert_can_be_deleted<'a>(disk: &Disk, order: impl IntoIterator<Item = &'a str>) {
    let disk = disk.copy();
    let (mut content, aggregate) = (Content::of(&disk), images::open(&disk).unwrap());
    aggregate.start_writing().unwrap();
    for name in order {
        images::administer(&aggregate, Operation::Delete { name: name.as_bytes() });
        aggregate.registry.finish_deletions().unwrap();
        aggregate.checkpoints.checkpoint().unwrap();
        content.0.remove(name);
        assert_eq!(findings(&disk.copy()), []);
        assert!(Content::of(&disk.copy()) == content);
    }
    assert_holds_nothing(disk);
}

/// Deletes all filesets in a random order, after which no space may be held.
#[track_caller]
pub fn assert_all_space_returns(disk: &Disk, random: &mut Rng) {
    let (disk, mut names) = (disk.copy(), Vec::new());
    let aggregate = images::open(&disk).unwrap();
    aggregate.start_writing().unwrap();
    let listed = aggregate.registry.filesets(|record| {
        names.extend((!record.is_deleted()).then_some(record.name));
        Ok(())
    });
    listed.unwrap();
    random.shuffle(&mut names);
    for name in &names {
        images::administer(&aggregate, Operation::Delete { name });
        aggregate.registry.finish_deletions().unwrap();
    }
    aggregate.stop_writing().unwrap();
    assert_holds_nothing(disk);
}

#[track_caller]
fn assert_holds_nothing(disk: Arc<Disk>) {
    let forge = Forge(disk);
    let superblock = forge.superblock();
    assert_eq!((superblock.live_blocks, superblock.unwritten_blocks), (0, 0));
    assert_eq!(forge.shares(), BTreeMap::new());
}

/// A fault in the fileset "root". An empty path stands for none.
pub fn in_vnode(vnode: VnodeId, path: &str, fault: VnodeFault) -> Finding {
    let path = (!path.is_empty()).then(|| path.into());
    Finding::Vnode { fileset: "root".into(), vnode, path, fault }
}

/// Runs `test` for each seed, and prints how often it gave each outcome.
/// `SAGAFS_SEEDS=FIRST..END` replaces the default seeds.
pub fn tally(default: impl Iterator<Item = u64>, test: impl Fn(u64) -> &'static str) {
    let seeds: Vec<u64> = std::env::var("SAGAFS_SEEDS").map_or(default.collect(), |seeds| {
        let (first, end) = seeds.split_once("..").expect("SAGAFS_SEEDS is FIRST..END");
        (first.parse().unwrap()..end.parse().unwrap()).collect()
    });
    let mut outcomes = BTreeMap::<_, u64>::new();
    for seed in seeds {
        let outcome = catch_unwind(AssertUnwindSafe(|| test(seed)));
        let outcome =
            outcome.unwrap_or_else(|_| panic!("failed with SAGAFS_SEEDS={seed}..{}", seed + 1));
        *outcomes.entry(outcome).or_default() += 1;
    }
    outcomes.iter().for_each(|(outcome, count)| println!("{count:6} {outcome}"));
}
