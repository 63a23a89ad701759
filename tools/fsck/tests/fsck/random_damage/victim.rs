//! Aggregates whose history is known, and the damage that is done to them.

use crate::support::images::{self, administer, make_clone, OWNER};
use crate::support::{Content, Disk, Forge, Tree, Workload};
use fastrand::Rng;
use sagafs_core::format::{Place, Role, Superblock, VnodeId, BLOCK_SIZE, SUPERBLOCK_SLOTS};
use sagafs_core::{Attributes, OpenFileset, Operation};
use sagafs_testkit::RegistryExt;
use std::sync::Arc;

/// All but the first two are clones, which only some victims have.
const FILESETS: [&str; 6] = ["root", "second", "old", "twin", "new", "same"];

pub struct Victim {
    pub disk: Arc<Disk>,
    /// What it held at each of its last commits, the newest first.
    pub history: Vec<Content>,
    /// The last commit record, if it was not unmounted.
    pub last_record: Option<Place>,
    /// Blocks of one kind each. Those in one inner list are copies of each other.
    targets: Vec<Vec<Vec<Place>>>,
}

impl Victim {
    /// Odd seeds give an aggregate that was not unmounted, and every other two give one with clones.
    pub fn new(seed: u64) -> Self {
        let (disk, random) = (images::formatted(64, seed), &mut Rng::with_seed(seed));
        let aggregate = images::open(&disk).unwrap();
        aggregate.start_writing().unwrap();
        aggregate.registry.create_fileset(b"second", OWNER).unwrap();
        let open = |name: &str| OpenFileset::open(&aggregate, name.as_bytes()).unwrap();
        let mut work = vec![Workload::new(open("root")), Workload::new(open("second"))];
        work[1].sources.push(open("root"));
        work[0].run(random, 200);
        work[1].run(random, 40);
        if seed % 4 >= 2 {
            make_clone(&aggregate, "root", "old", Role::Clone);
            work[0].run(random, 10);
            make_clone(&aggregate, "root", "twin", Role::ReadWrite);
            work.push(work[0].on(open("twin")));
            work[0].sources.extend(["second", "old"].map(open));
            for name in ["gone", "new"] {
                work[0].run(random, 10);
                make_clone(&aggregate, "root", name, Role::Clone);
            }
            make_clone(&aggregate, "new", "same", Role::Clone);
            administer(&aggregate, Operation::Delete { name: b"gone" });
            aggregate.registry.finish_deletions().unwrap();
        }
        if random.bool() {
            aggregate.checkpoints.clean(4).unwrap();
        }

        let mut history = Vec::new();
        for round in 0..SUPERBLOCK_SLOTS + 3 {
            work.iter_mut().for_each(|work| work.change(random, 8));
            aggregate.checkpoints.commit().unwrap();
            history.insert(0, Content::of_open(&aggregate));
            if round < SUPERBLOCK_SLOTS {
                aggregate.checkpoints.checkpoint().unwrap();
            }
        }
        // Damage to the last commit looks like a torn write, so that one changes nothing compared.
        let before = disk.copy();
        let touch = Attributes { atime: Some(Default::default()), ..Default::default() };
        open("root").set_attributes(VnodeId::ROOT, &touch).unwrap();
        aggregate.checkpoints.commit().unwrap();
        let mut last_record =
            disk.written().into_iter().find(|&at| disk.get(at, 1) != before.get(at, 1));
        if seed.is_multiple_of(2) {
            aggregate.stop_writing().unwrap();
            last_record = None;
        }
        let names = &FILESETS[..history[0].0.len()];
        Self {
            targets: targets(&Forge(disk.copy()), names),
            disk: disk.copy(),
            history,
            last_record,
        }
    }

    /// A copy with one to four faults.
    pub fn damaged(&self, random: &mut Rng) -> Arc<Disk> {
        let disk = self.disk.copy();
        for _ in 0..random.usize(1..=4) {
            let kind = random.choice(&self.targets).unwrap();
            let copies = random.choice(kind).unwrap();
            let hit = match random.u8(..4) {
                0 => copies.clone(),
                _ => vec![*random.choice(copies).unwrap()],
            };
            hit.into_iter().for_each(|place| damage(&disk, place, random));
        }
        disk
    }
}

fn targets(forge: &Forge, names: &[&'static str]) -> Vec<Vec<Vec<Place>>> {
    let filesets: Vec<_> = names.iter().map(|name| Tree::Fileset(name)).collect();
    let with_dead = names.iter().filter(|name| forge.record(name).dead.is_some());
    let dead_lists: Vec<_> = with_dead.map(|name| Tree::DeadList(name)).collect();
    let node_blocks = |trees: &[Tree], lowest: u8| {
        let nodes = trees.iter().flat_map(|&tree| forge.nodes(tree));
        let nodes = nodes
            .filter(|node| node.level >= lowest)
            .map(|node| (forge.places(&node.pointer), node.pointer.blocks));
        let blocks = |(places, blocks): (Vec<Place>, u8)| {
            (0..blocks.into())
                .map(move |index| places.iter().map(|place| place.plus(index)).collect())
        };
        nodes.flat_map(blocks).collect()
    };
    let alone = |places: Vec<Place>| places.into_iter().map(|place| vec![place]).collect();
    let runs = forge.runs();
    let live = runs.iter().flat_map(|run| run.live.positions().map(|index| run.place_of(index)));
    let mut reflinked = Vec::new();
    for (span, counts) in forge.shares() {
        let shared = (0..).zip(counts).filter(|&(_, further)| further > 0);
        reflinked.extend(shared.map(|(index, _)| forge.place(span.address(index))));
    }
    assert!(!reflinked.is_empty() && forge.superblock().unwritten_blocks > 0);
    let (written, runway) = (forge.0.written(), forge.superblock().runway);
    let journal = written.iter().copied().filter(|place| runway.contains(&place.segment()));
    let mut kinds: Vec<Vec<Vec<Place>>> = vec![
        (0..SUPERBLOCK_SLOTS).map(|slot| Superblock::places(slot).into()).collect(),
        node_blocks(&[Tree::Map, Tree::Registry], 0),
        node_blocks(&filesets, 0),
        node_blocks(&dead_lists, 0),
        node_blocks(&filesets, 1),
        alone(live.collect()),
        alone(reflinked),
        alone(journal.collect()),
        alone(written),
    ];
    kinds.retain(|kind| !kind.is_empty());
    kinds
}

/// Flips a bit at `place`, or spoils a block or a range around it.
fn damage(disk: &Disk, place: Place, random: &mut Rng) {
    let blocks = if random.u8(..4) == 0 { random.u64(2..=32) } else { 1 };
    let first = Place(place.0.saturating_sub(random.u64(..blocks)));
    match random.u8(..4) {
        // Most structures fill only the start of their block.
        0 => disk.edit(place, 1, |block| {
            let within = if random.bool() { 64 } else { BLOCK_SIZE };
            block[random.usize(..within)] ^= 1 << random.u8(..8)
        }),
        1 => disk.edit(first, blocks as usize, |bytes| bytes.fill(0)),
        2 => disk.edit(first, blocks as usize, |bytes| random.fill(bytes)),
        _ => (0..blocks).for_each(|index| disk.make_unreadable(first.plus(index))),
    }
}
