// SPDX-License-Identifier: GPL-2.0

//! Names in their order, and what a walk through many costs.

use crate::rig::{cases, Rig, ROOT};
use proptest::prelude::*;
use std::collections::BTreeSet;

fn names(rig: &Rig, bounds: (&[u8], Option<&[u8]>), reverse: bool, limit: usize) -> Vec<Vec<u8>> {
    let mut found = Vec::new();
    let visit = |name: &[u8], _| {
        found.push(name.to_vec());
        found.len() < limit
    };
    rig.open.names(ROOT, bounds, reverse, visit).unwrap();
    found
}

proptest! {
    #![proptest_config(cases(30))]

    #[test]
    fn any_range_is_as_in_a_sorted_set(
        all in prop::collection::btree_set("[abz]{1,6}(x{200})?", 0..600),
        bounds in prop::collection::vec(("[abcz]{0,4}", prop::option::of("[abcz]{0,4}")), 20),
    ) {
        let (rig, all): (_, BTreeSet<String>) = (Rig::new(64), all);
        all.iter().for_each(|name| _ = rig.create(name).unwrap());
        for (low, high) in bounds {
            let within = all.iter().filter(|&name| *name >= low && high.as_ref().is_none_or(|high| name < high));
            let mut expected = Vec::from_iter(within.map(|name| name.as_bytes()));
            let bounds = (low.as_bytes(), high.as_ref().map(String::as_bytes));
            prop_assert_eq!(&names(&rig, bounds, false, usize::MAX), &expected);
            expected.reverse();
            prop_assert_eq!(&names(&rig, bounds, true, usize::MAX), &expected);
        }
    }
}

/// A directory of `count` names, of which nothing is cached.
fn cold(count: usize) -> Rig {
    let rig = Rig::new(1024);
    let file = rig.create("0").unwrap();
    for index in 1..count {
        rig.open
            .link(ROOT, format!("{index:07}").as_bytes(), file, sagafs_core::sys::now())
            .unwrap();
    }
    Rig::mount(rig.unmount())
}

#[test]
fn a_hundred_names_of_a_million_take_about_the_reads_of_a_hundred_of_a_thousand() {
    let reads = [1000, 1_000_000].map(|count| {
        let (rig, middle) = (cold(count), format!("{:07}", count / 2));
        let before = rig.disk.traffic().reads;
        assert_eq!(names(&rig, (middle.as_bytes(), None), false, 100)[0], middle.as_bytes());
        assert_eq!(names(&rig, (&[], Some(middle.as_bytes())), true, 100).len(), 100);
        rig.disk.traffic().reads - before
    });
    // The larger tree has one more level, and so has the map.
    assert!(reads[0] > 0 && reads[1] <= reads[0] + 3, "{reads:?}");
}

#[test]
fn a_walk_reads_many_leaves_at_once() {
    let rig = Rig::new(64);
    let files =
        Vec::from_iter((0..4000).map(|index| rig.put(&index.to_string(), &[7; 2000]).unwrap()));
    let rig = Rig::mount(rig.unmount());
    let before = rig.disk.traffic().reads;
    files.iter().for_each(|&file| assert_eq!(rig.open.status(file).unwrap().size, 2000));
    let (reads, leaves) = (rig.disk.traffic().reads - before, rig.aggregate.space.cached_nodes());
    assert!(leaves > 500 && reads < leaves / 4, "{reads} reads for {leaves} nodes");
}
