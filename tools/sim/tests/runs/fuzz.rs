//! The fuzz targets, on seeded inputs. `make fuzz` has libFuzzer choose them.

use fastrand::Rng;
use sagafs_sim::fuzz::{self, Reached, EDIT_BYTES};
use std::collections::{BTreeMap, BTreeSet};
use std::panic::RefUnwindSafe;

const INPUTS: usize = 200;

fn survives(target: impl Fn(&[u8]) -> Reached + RefUnwindSafe) {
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

#[test]
fn edited_dumps_do_no_harm() {
    for has_base in [0, 1] {
        survives(|edits| fuzz::dump(&[&[has_base], edits].concat()));
    }
}

#[test]
fn any_arguments_do_no_harm() {
    let (mut rng, mut outcomes) = (Rng::with_seed(1), BTreeSet::new());
    for _ in 0..INPUTS {
        let mut input = [0; 400];
        rng.fill(&mut input);
        let reached = std::panic::catch_unwind(|| fuzz::ioctl(&input));
        outcomes.extend(reached.unwrap_or_else(|_| panic!("on {input:?}")));
    }
    let has_both = |&(kind, succeeded): &(_, bool)| outcomes.contains(&(kind, !succeeded));
    assert!(outcomes.len() == 20 && outcomes.iter().all(has_both), "{outcomes:?}");
}
