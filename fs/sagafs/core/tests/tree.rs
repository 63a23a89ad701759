//! The B+tree against `BTreeMap`.

use crate::rig::cases;
use proptest::prelude::*;
use sagafs_core::format::{Generation, NodePointer, Place, KEY_MAX, NODE_BLOCKS, VALUE_MAX};
use sagafs_core::sys::hosted::fail_allocations;
use sagafs_core::sys::{Buffer, Shared};
use sagafs_core::tree::{Destination, Dirty, Node, Source, Tree};
use sagafs_core::{Error, Result};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

type Items = BTreeMap<Vec<u8>, Vec<u8>>;
/// A key, and the length of its new value unless it is removed.
type Edit = (Vec<u8>, Option<usize>);

/// Holds each node from its save until it is retired, and counts the dirty ones.
#[derive(Default)]
struct Store {
    nodes: RefCell<BTreeMap<u64, Buffer>>,
    saves: Cell<u64>,
    dirty: Cell<i64>,
    /// The number, from now, of the load, retirement or save that fails.
    failing: Cell<Option<u64>>,
}

impl Store {
    fn request(&self) -> Result<()> {
        let left = self.failing.get();
        self.failing.set(left.and_then(|left| left.checked_sub(1)));
        (left != Some(0))
            .then_some(())
            .ok_or(Error::read_failed(Place(0), sagafs_core::sys::Fault::Away))
    }
}

impl Source for Store {
    fn load(&self, pointer: &NodePointer) -> Result<Shared<Node>> {
        self.request()?;
        Shared::new(Node::decode(&self.nodes.borrow()[&pointer.location], pointer)?)
    }

    fn retire(&self, pointer: &NodePointer) -> Result<()> {
        self.request()?;
        self.nodes.borrow_mut().remove(&pointer.location).expect("a node is retired once");
        Ok(())
    }

    fn count_dirty(&self, change: i64) {
        self.dirty.set(self.dirty.get() + change);
    }
}

impl Destination for &Store {
    fn save(&mut self, node: &Node) -> Result<NodePointer> {
        self.request()?;
        let mut buffer = Buffer::zeroed(node.blocks() as usize)?;
        self.saves.set(self.saves.get() + 1);
        let location = self.saves.get() * NODE_BLOCKS;
        let pointer = node.encode(&mut buffer, 0, [location, 0], Generation(1));
        self.nodes.borrow_mut().insert(location, buffer);
        Ok(pointer)
    }

    fn saved(&mut self, _: &NodePointer, _: sagafs_core::sys::Boxed<Dirty>) {}
}

#[derive(Clone, Copy, Debug)]
enum Failure {
    None,
    Allocation(u64),
    Request(u64),
}

struct Subject {
    store: Store,
    tree: Tree,
    items: Items,
    stamp: u8,
}

impl Subject {
    fn new() -> Self {
        Self { store: Store::default(), tree: Tree::new(None), items: Items::new(), stamp: 0 }
    }

    /// Returns whether `work` succeeded, as it must without a failure.
    fn under(&mut self, failure: Failure, work: impl FnOnce(&mut Self) -> Result<()>) -> bool {
        match failure {
            Failure::None => {}
            Failure::Allocation(number) => fail_allocations(number..u64::MAX),
            Failure::Request(number) => self.store.failing.set(Some(number)),
        }
        let result = work(self);
        fail_allocations(0..0);
        self.store.failing.set(None);
        match (result, failure) {
            (Ok(()), _) => true,
            (Err(Error::NoMemory), Failure::Allocation(_)) => false,
            (Err(Error::ReadFailed(_)), Failure::Request(_)) => false,
            (Err(error), _) => panic!("{error} under {failure:?}"),
        }
    }

    fn batch(&mut self, edits: &[Edit], keep: bool) -> Result<()> {
        let mut changed = BTreeMap::new();
        let mut batch = self.tree.batch(&self.store)?;
        for (key, length) in edits {
            self.stamp = self.stamp.wrapping_add(1);
            let value = length.map(|length| vec![self.stamp; length]);
            let existed = changed.get(key).map_or(self.items.contains_key(key), Option::is_some);
            match &value {
                Some(value) => batch.put(key, value)?,
                None => assert_eq!(batch.remove(key)?, existed),
            }
            changed.insert(key, value);
        }
        if keep {
            batch.commit();
            for (key, value) in changed {
                match value {
                    Some(value) => self.items.insert(key.clone(), value),
                    None => self.items.remove(key),
                };
            }
        }
        Ok(())
    }

    /// Seals the tree and takes it up again. Returns its root.
    fn reload(&mut self) -> Result<Option<NodePointer>> {
        let root = self.tree.seal(&self.store, &mut &self.store)?;
        assert_eq!(self.store.dirty.get(), 0);
        self.tree = Tree::new(root);
        Ok(root)
    }

    /// Requires that the store holds the tree's nodes and no other. Returns its height.
    fn audit(&mut self) -> u8 {
        let root = self.reload().unwrap();
        let (mut unvisited, mut reached) = (Vec::from_iter(root), BTreeSet::new());
        while let Some(pointer) = unvisited.pop() {
            assert!(reached.insert(pointer.location), "a node has two parents");
            let node = self.store.load(&pointer).unwrap();
            let children = (0..node.len()).filter(|_| !node.is_leaf());
            unvisited.extend(children.map(|index| node.pointer(index).unwrap()));
        }
        assert!(reached.iter().eq(self.store.nodes.borrow().keys()), "a node has leaked");
        self.compare(&[], 0);
        root.map_or(0, |root| self.store.load(&root).unwrap().level() + 1)
    }

    fn compare(&self, from: &[u8], prefix: usize) {
        let after = self.items.range(from.to_vec()..);
        let mut expected = after.take_while(|(key, _)| key.starts_with(&from[..prefix]));
        let own = |key: &[u8], value: &[u8]| Ok((key.to_vec(), value.to_vec()));
        let first = self.tree.first(&self.store, from, prefix, own).unwrap();
        assert_eq!(first.as_ref().map(|(key, value)| (key, value)), expected.clone().next());
        let mut visit = |key: &[u8], value: &[u8]| {
            assert_eq!(Some((key, value)), expected.next().map(|(k, v)| (&k[..], &v[..])));
            Ok(true)
        };
        self.tree.scan(&self.store, from, prefix, &mut visit).unwrap();
        assert_eq!(expected.next(), None);
        let value = self.tree.get(&self.store, from, |value| Ok(value.to_vec())).unwrap();
        assert_eq!(value.as_ref(), self.items.get(from));
    }

    /// Moves the nodes whose numbers are multiples of `stride`.
    fn rewrite(&mut self, stride: u64) -> Result<()> {
        let saved = self.store.saves.get() * NODE_BLOCKS;
        let wanted = |at: u64| at <= saved && (at / NODE_BLOCKS) % stride == 0;
        let key = &mut Default::default();
        while self.tree.rewrite_next(&self.store, key, &|pointer| wanted(pointer.location))? {}
        assert!(!self.store.nodes.borrow().keys().any(|&at| wanted(at)), "a node was passed over");
        Ok(())
    }
}

/// Keys that differ only at their ends have long separators, so few of them make a tall tree.
fn long_key(number: u32) -> Vec<u8> {
    [&[7; KEY_MAX - 4][..], &number.to_be_bytes()].concat()
}

fn key() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        // Zeros and shared starts, around the length of the prefix that slots keep.
        prop::collection::vec(prop::sample::select(&[0, 0, 0, 7, 255][..]), 0..11),
        (0..300u32).prop_map(long_key),
        (0..300u16).prop_map(|number| number.to_be_bytes().to_vec()),
    ]
}

#[derive(Clone, Debug)]
enum Action {
    Batch(Vec<Edit>, bool),
    /// Removes this many items from the key on.
    Drain(Vec<u8>, usize, bool),
    Scan(Vec<u8>, usize),
    Reload,
    Rewrite(u64),
}

fn action() -> impl Strategy<Value = (Action, Failure)> {
    let length = prop_oneof![0..40usize, 0..=VALUE_MAX, Just(VALUE_MAX)];
    let edits = prop::collection::vec((key(), prop::option::weighted(0.8, length)), 1..30);
    let keep = prop::bool::weighted(0.8);
    let action = prop_oneof![
        8 => (edits, keep).prop_map(|(edits, keep)| Action::Batch(edits, keep)),
        2 => (key(), 1..60usize, keep).prop_map(|(key, n, keep)| Action::Drain(key, n, keep)),
        2 => (key(), 0..4usize).prop_map(|(key, prefix)| Action::Scan(key, prefix)),
        2 => Just(Action::Reload),
        1 => (1..6u64).prop_map(Action::Rewrite),
    ];
    let failure = prop_oneof![
        6 => Just(Failure::None),
        1 => (0..60u64).prop_map(Failure::Allocation),
        1 => (0..12u64).prop_map(Failure::Request),
    ];
    (action, failure)
}

proptest! {
    #![proptest_config(cases(100))]

    #[test]
    fn it_is_an_ordered_map(actions in prop::collection::vec(action(), 1..80)) {
        let mut subject = Subject::new();
        for (action, failure) in actions {
            match action {
                Action::Batch(edits, keep) => subject.under(failure, |it| it.batch(&edits, keep)),
                Action::Drain(from, count, keep) => {
                    let keys = subject.items.range(from..).take(count);
                    let edits: Vec<Edit> = keys.map(|(key, _)| (key.clone(), None)).collect();
                    subject.under(failure, |it| it.batch(&edits, keep))
                }
                Action::Reload => subject.under(failure, |it| it.reload().map(drop)),
                Action::Rewrite(stride) => subject.under(failure, |it| it.rewrite(stride)),
                Action::Scan(from, prefix) => {
                    subject.compare(&from, prefix.min(from.len()));
                    continue;
                }
            };
        }
        subject.compare(&[], 0);
        subject.audit();
    }
}

#[test]
fn it_grows_tall_and_shrinks_to_nothing_in_any_order() {
    const COUNT: u32 = 6000;
    let orders: [fn(u32) -> u32; 3] = [|at| at, |at| COUNT - 1 - at, |at| at * 1237 % COUNT];
    for (filling, emptying) in [(0, 2), (1, 0), (2, 1)] {
        let mut subject = Subject::new();
        for (order, length) in [(filling, Some(VALUE_MAX)), (emptying, None)] {
            for at in 0..COUNT {
                subject.batch(&[(long_key(orders[order](at)), length)], true).unwrap();
                if at % 2000 == 1500 {
                    subject.audit();
                    subject.rewrite(7).unwrap();
                }
            }
            let height = subject.audit();
            assert!(if length.is_some() { height >= 3 } else { height == 0 }, "height {height}");
        }
    }
}

#[test]
fn a_failure_at_any_point_leaves_it_whole() {
    let puts = |keys: std::ops::Range<u32>, odd| -> Vec<Edit> {
        keys.map(|number| (long_key(2 * number + odd), Some(VALUE_MAX))).collect()
    };
    // The root is all but full, so these split leaves and the root, and merge leaves.
    let mut edits = puts(70..82, 1);
    edits.extend((10..19).map(|number| (long_key(2 * number), None)));
    for failure_at in [Failure::Allocation, Failure::Request] {
        for number in 0.. {
            let mut subject = Subject::new();
            subject.batch(&puts(0..156, 0), true).unwrap();
            assert_eq!(subject.reload().map(|root| root.is_some()), Ok(true));
            let whole = subject.under(failure_at(number), |it| {
                it.batch(&edits, true)?;
                it.rewrite(9)?;
                it.reload().map(drop)
            });
            subject.compare(&[], 0);
            let height = subject.audit();
            if whole {
                assert!(number > 20 && height == 3, "{number} points, height {height}");
                break;
            }
        }
    }
}

#[test]
fn an_item_over_the_limits_is_refused() {
    for edit in [(vec![1; KEY_MAX + 1], Some(0)), (vec![1], Some(VALUE_MAX + 1))] {
        assert!(matches!(Subject::new().batch(&[edit], true), Err(Error::Invalid(_))));
    }
}
