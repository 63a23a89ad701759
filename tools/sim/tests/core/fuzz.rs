//! The fuzz targets, on seeded inputs. `make fuzz` has libFuzzer choose them.

use fastrand::Rng;
use sagafs_sim::fuzz::{self, Reached, EDIT_BYTES};
use std::collections::BTreeMap;

const INPUTS: usize = 200;

fn survives(target: fn(&[u8]) -> Reached) {
    assert_eq!(target(&[]), Reached::Sound);
    let (mut rng, mut outcomes) = (Rng::with_seed(1), BTreeMap::<_, usize>::new());
    for _ in 0..INPUTS {
        let mut input = vec![0; EDIT_BYTES * rng.usize(1..4)];
        rng.fill(&mut input);
        let reached = std::panic::catch_unwind(|| target(&input));
        *outcomes.entry(reached.unwrap_or_else(|_| panic!("on {input:?}"))).or_default() += 1;
    }
    // With broken checksums, edits would be refused early or never noticed.
    assert!(outcomes.len() == 3 && outcomes.values().all(|&count| count > 5), "{outcomes:?}");
}

#[test]
fn edited_trees_cause_no_panic() {
    survives(fuzz::mount);
}

#[test]
fn edited_records_cause_no_panic() {
    survives(fuzz::replay);
}
