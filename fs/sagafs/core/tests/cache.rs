//! The cache of nodes.

use crate::rig::cases;
use proptest::prelude::*;
use sagafs_core::format::{Generation, NodeHeader, NodePointer, Sink, BLOCK_SIZE, NODE_HEADER};
use sagafs_core::sys::Shared;
use sagafs_core::tree::{Cache, Node};

/// The least that a cache holds.
const CAPACITY: usize = 128;

/// A leaf whose one key is `number`.
fn node(number: u16) -> (NodePointer, Shared<Node>) {
    let mut bytes = [0; BLOCK_SIZE];
    let mut item = &mut bytes[NODE_HEADER..];
    [2, 0, number].into_iter().for_each(|field| item.u16(field));
    let (location, birth) = (number.into(), Generation(1));
    let header = NodeHeader { level: 0, blocks: 1, items: 1, owner: 0, location, birth };
    let checksum = header.seal(&mut bytes);
    let pointer = NodePointer { location, mirror: 0, birth, checksum, blocks: 1 };
    (pointer, Shared::new(Node::decode(&bytes, &pointer).unwrap()).unwrap())
}

proptest! {
    #![proptest_config(cases(20))]

    #[test]
    fn it_gives_back_what_it_was_given_and_counts_it(
        actions in prop::collection::vec((0..100u8, 0..300u16), 1..1500),
    ) {
        let (cache, nodes) = (Cache::new(CAPACITY).unwrap(), Vec::from_iter((0..300).map(node)));
        for (action, number) in actions {
            let (pointer, node) = &nodes[usize::from(number)];
            match action {
                0 => {
                    let (before, wanted) = (cache.count(), u64::from(number) / 4);
                    let dropped = cache.shrink(wanted);
                    prop_assert!(dropped >= wanted.min(before));
                    prop_assert_eq!(cache.count(), before - dropped);
                }
                1..10 => {
                    cache.forget(pointer);
                    prop_assert!(cache.get(pointer).is_none());
                }
                10..60 => {
                    cache.insert(pointer, node.clone());
                    prop_assert!(cache.get(pointer).is_some());
                }
                _ => prop_assert!(cache.get(pointer).is_none_or(|it| it.key(0) == node.key(0))),
            }
        }
        let present = nodes.iter().filter(|(pointer, _)| cache.get(pointer).is_some()).count();
        prop_assert_eq!(cache.count(), present as u64);
        prop_assert!(present <= CAPACITY);
    }
}

#[test]
fn a_node_in_use_outlasts_a_scan() {
    let cache = Cache::new(CAPACITY).unwrap();
    let (hot, root) = node(0);
    cache.insert(&hot, root);
    for (pointer, leaf) in (1..2000).map(node) {
        assert!(cache.get(&hot).is_some());
        cache.insert(&pointer, leaf);
    }
}
