// SPDX-License-Identifier: GPL-2.0

//! Deep trees: an import is linear in their depth, and no steps can make a loop.

use crate::rig::{Rig, ROOT};
use fastrand::Rng;
use sagafs_core::format::{Step, VnodeId};
use sagafs_core::{Claim, Error, OpenOptions, Operation, Result};
use sagafs_sim::host;
use sagafs_sim::transfer::encode;

const BUILT: &[u8] = b"built";
const DEPTH: u64 = 1200;
/// What giving one directory its name may read, on average. To climb half the tree takes 600.
const READS_MAX: u64 = 40;

/// A parent and its child, by their numbers.
type Edge = (u64, u64);

fn begin(rig: &Rig, base: Option<&[u8]>) -> Claim {
    rig.aggregate
        .registry
        .administer(&[Operation::Begin { name: BUILT, base }], &mut None)
        .unwrap();
    Claim::new(&rig.aggregate, BUILT).unwrap()
}

/// Each step is a batch of its own, so nothing that lasts only for a batch can help.
fn import(claim: &Claim, vnode: u64, step: Step<'_>) -> Result<()> {
    claim.import(&encode(&[(VnodeId(vnode), step)]), || true)
}

fn attach(claim: &Claim, (parent, child): Edge) -> Result<()> {
    let name = child.to_string();
    import(
        claim,
        parent,
        Step::Entry { offset: child, target: VnodeId(child), name: name.as_bytes() },
    )
}

fn detach(claim: &Claim, (parent, child): Edge) {
    let name = child.to_string();
    let step = Step::Unlink { offset: child, target: VnodeId(child), name: name.as_bytes() };
    import(claim, parent, step).unwrap();
}

/// A root, and directories without names up to the number `last`, each with this much attribute.
fn directories(rig: &Rig, last: u64, padding: usize) -> Claim {
    let (claim, status) = (begin(rig, None), rig.open.status(ROOT).unwrap());
    for vnode in 1..=last {
        import(&claim, vnode, Step::Vnode { status, target: &[] }).unwrap();
        import(&claim, vnode, Step::Xattr { name: b"user.x", value: &vec![7; padding] }).unwrap();
    }
    claim
}

/// Each directory fills a leaf and the cache holds few, so reads count the directories visited.
fn with_small_cache(last: u64) -> (Rig, Claim) {
    let options = OpenOptions { memory_bytes: Some(32 << 20), ..OpenOptions::default() };
    let rig = Rig::read_only(Rig::new(512).unmount(), &options).unwrap();
    rig.aggregate.start_writing().unwrap();
    let claim = directories(&rig, last, 12_000);
    (rig, claim)
}

#[track_caller]
fn assert_linear(rig: &Rig, claim: &Claim, edges: &[Edge]) {
    rig.aggregate.checkpoints.checkpoint().unwrap();
    let before = rig.disk.traffic().read_blocks;
    edges.iter().for_each(|&edge| attach(claim, edge).unwrap());
    let leaves = (rig.disk.traffic().read_blocks - before) / 3;
    assert!(leaves <= READS_MAX * edges.len() as u64, "{leaves} reads for {}", edges.len());
}

fn finish(rig: &Rig, claim: Claim, last: u64) {
    import(&claim, 0, Step::End { next_vnode: VnodeId(last + 1), version: 0 }).unwrap();
    assert_eq!(claim.vnode_count(), last);
    drop(claim);
    rig.aggregate.registry.administer(&[Operation::Finish { name: BUILT }], &mut None).unwrap();
    host::assert_fsck_clean(&rig.unmount());
}

/// The root, and then these directories, each in the one before.
fn chain(numbers: impl Iterator<Item = u64>) -> Vec<Edge> {
    numbers.scan(ROOT.0, |parent, child| Some((std::mem::replace(parent, child), child))).collect()
}

#[test]
fn a_chain_is_linear_in_any_order_of_numbers_and_of_steps() {
    let mut shuffled = Vec::from_iter(2..=DEPTH);
    Rng::with_seed(1).shuffle(&mut shuffled);
    let as_dumped = |mut edges: Vec<Edge>| {
        edges.sort();
        edges
    };
    for edges in [
        chain(2..=DEPTH),
        chain((2..=DEPTH).rev()),
        as_dumped(chain((2..=DEPTH).rev())),
        as_dumped(chain(shuffled.into_iter())),
    ] {
        let (rig, claim) = with_small_cache(DEPTH);
        assert_linear(&rig, &claim, &edges);
        finish(&rig, claim, DEPTH);
    }
}

#[test]
fn an_increment_that_moves_subtrees_far_down_is_linear() {
    let (rig, claim) = with_small_cache(DEPTH + 600);
    let spine = chain(2..=DEPTH);
    let moved = Vec::from_iter((DEPTH + 1..=DEPTH + 600).step_by(2));
    let subtrees = moved.iter().flat_map(|&top| [(top, top + 1), (ROOT.0, top)]);
    spine.iter().rev().copied().chain(subtrees).for_each(|edge| attach(&claim, edge).unwrap());
    drop(claim);

    let claim = Claim::new(&rig.aggregate, BUILT).unwrap();
    moved.iter().for_each(|&top| detach(&claim, (ROOT.0, top)));
    let places = (1..=DEPTH).rev().zip(moved);
    assert_linear(&rig, &claim, &Vec::from_iter(places));
    finish(&rig, claim, DEPTH + 600);
}

#[test]
fn an_entry_is_refused_if_and_only_if_it_would_close_a_loop() {
    const LAST: u64 = 200;
    let (rig, mut rng) = (Rig::new(64), Rng::with_seed(1));
    let claim = directories(&rig, LAST, 0);
    let mut parents = [None; LAST as usize + 1];
    for edge in chain(2..=LAST) {
        attach(&claim, edge).unwrap();
        parents[edge.1 as usize] = Some(edge.0);
    }
    let above = |parents: &[Option<u64>], dir| {
        Vec::from_iter(std::iter::successors(Some(dir), |&dir| parents[dir as usize]))
    };
    let mut refused = 0;
    for _ in 0..400 {
        let mut loose = Vec::from_iter((0..3).map(|_| rng.u64(2..=LAST)));
        loose.retain(|&child| {
            parents[child as usize].take().map(|parent| detach(&claim, (parent, child))).is_some()
        });
        while let Some(&child) = loose.last() {
            // The deepest of a few, so that the tree stays deep.
            let some = (0..4).map(|_| rng.u64(1..=LAST));
            let parent = some.max_by_key(|&dir| above(&parents, dir).len()).unwrap();
            let parent = if rng.u8(..20) == 0 { ROOT.0 } else { parent };
            let outcome = attach(&claim, (parent, child));
            if above(&parents, parent).contains(&child) {
                assert_eq!(outcome, Err(Error::Invalid("a directory cannot be moved into itself")));
                refused += 1;
            } else {
                assert_eq!(outcome, Ok(()));
                parents[child as usize] = Some(parent);
                loose.pop();
            }
        }
    }
    assert!(refused > 200, "only {refused} loops were tried");
    finish(&rig, claim, LAST);
}
