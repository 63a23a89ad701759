//! The cache of stored nodes, for all trees of an aggregate.
//!
//! A pointer always means the same bytes, so nothing here is ever stale, and any node can be
//! dropped at any time. The table's size follows the memory. A pointer hashes to one small set, in which a
//! node that was used since the last eviction gets a second chance.

use super::Node;
use crate::core::format::NodePointer;
use crate::core::sys::{Boxed, Mutex, Rank, Shared, Vec};
use crate::core::Result;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const WAYS: usize = 8;
/// How many locks there are at least and at most. Machines with more memory have more processors.
const SHARDS: (usize, usize) = (16, 1024);
const NODES_PER_SHARD: usize = 4096;

struct Cached {
    pointer: NodePointer,
    node: Shared<Node>,
    used: bool,
}

type Set = [Option<Cached>; WAYS];

/// Nodes by pointer.
pub struct Cache {
    shards: Vec<Mutex<Vec<Option<Boxed<Set>>>>>,
    sets_per_shard: usize,
    count: AtomicU64,
    /// The next set that [`Self::shrink`] looks at.
    hand: AtomicUsize,
}

impl Cache {
    /// A cache for about `capacity` nodes.
    pub fn new(capacity: usize) -> Result<Self> {
        let count = (capacity / NODES_PER_SHARD).clamp(SHARDS.0, SHARDS.1).next_power_of_two();
        let sets_per_shard = (capacity / (count * WAYS)).max(1);
        let mut shards = Vec::with_capacity(count)?;
        for _ in 0..count {
            let mut sets = Vec::with_capacity(sets_per_shard)?;
            (0..sets_per_shard).try_for_each(|_| sets.push(None))?;
            shards.push(Mutex::new(Rank::Cache, sets)?)?;
        }
        Ok(Self { shards, sets_per_shard, count: AtomicU64::new(0), hand: AtomicUsize::new(0) })
    }

    /// A set has no memory until it is first used.
    fn with_set<T>(&self, number: usize, work: impl FnOnce(&mut Option<Boxed<Set>>) -> T) -> T {
        let (shard, rest) = (number & (self.shards.len() - 1), number >> self.shards.len().ilog2());
        work(&mut self.shards[shard].lock()[rest % self.sets_per_shard])
    }

    /// The checksum is as good as a hash.
    fn with_set_of<T>(
        &self,
        pointer: &NodePointer,
        work: impl FnOnce(&mut Option<Boxed<Set>>) -> T,
    ) -> T {
        self.with_set((u64::from(pointer.checksum) ^ pointer.location) as usize, work)
    }

    /// The node under `pointer`, if it is here.
    pub fn get(&self, pointer: &NodePointer) -> Option<Shared<Node>> {
        self.with_set_of(pointer, |set| {
            let cached =
                set.as_mut()?.iter_mut().flatten().find(|cached| cached.pointer == *pointer)?;
            cached.used = true;
            Some(cached.node.clone())
        })
    }

    /// Adds a node, evicting another if its set is full.
    pub fn insert(&self, pointer: &NodePointer, node: Shared<Node>) {
        // The shrinker takes the lock, so nothing is allocated under it.
        let is_new = self.with_set_of(pointer, |set| set.is_none());
        let new = is_new.then(|| Boxed::new(Set::default()).ok()).flatten();
        let evicted = self.with_set_of(pointer, |set| {
            *set = set.take().or(new);
            let set = set.as_mut()?;
            let way = way_of(set, pointer).or_else(|| set.iter().position(Option::is_none));
            let way = way.unwrap_or_else(|| make_way(set));
            Some(set[way].replace(Cached { pointer: *pointer, node, used: false }))
        });
        if let Some(None) = evicted {
            self.count.fetch_add(1, Relaxed);
        }
    }

    /// Drops the node under `pointer`, which will not be asked for again.
    pub fn forget(&self, pointer: &NodePointer) {
        let take = |set: &mut Boxed<Set>| way_of(set, pointer).and_then(|way| set[way].take());
        if self.with_set_of(pointer, |set| set.as_mut().and_then(take)).is_some() {
            self.count.fetch_sub(1, Relaxed);
        }
    }

    /// About how many nodes are here.
    pub fn count(&self) -> u64 {
        // A removal can be counted just before the insertion that it follows.
        (self.count.load(Relaxed) as i64).max(0) as u64
    }

    /// Drops about `wanted` nodes, sparing those in use if it can. Returns how many went.
    pub fn shrink(&self, wanted: u64) -> u64 {
        let mut dropped = 0;
        for _ in 0..2 * self.shards.len() * self.sets_per_shard {
            if dropped >= wanted {
                break;
            }
            self.with_set(self.hand.fetch_add(1, Relaxed), |set| {
                for way in set.iter_mut().flat_map(|set| set.iter_mut()) {
                    let idle = way.take_if(|cached| !core::mem::take(&mut cached.used));
                    dropped += u64::from(idle.is_some());
                }
            });
        }
        self.count.fetch_sub(dropped, Relaxed);
        dropped
    }
}

fn way_of(set: &Set, pointer: &NodePointer) -> Option<usize> {
    set.iter().position(|way| way.as_ref().is_some_and(|cached| cached.pointer == *pointer))
}

/// Rotates a full set, which is a queue, until an idle node is last, and returns that way.
fn make_way(set: &mut Set) -> usize {
    loop {
        (1..WAYS).for_each(|way| set.swap(way - 1, way));
        if !set[WAYS - 1].as_mut().is_some_and(|cached| core::mem::take(&mut cached.used)) {
            return WAYS - 1;
        }
    }
}
