//! The simulator, on fixed seeds. `make test-long` goes on from these.

use sagafs_sim::run::{run, Profile, Tally};

/// Makes runs until they have reached `enough`.
fn runs(profile: Profile, enough: impl Fn(&Tally) -> bool) -> Tally {
    let mut tally = Tally::default();
    while !enough(&tally) {
        assert!(tally.runs < 500, "the runs no longer get where they should:\n{tally}");
        tally += run(profile, tally.runs, false);
    }
    println!("{profile}:\n{tally}");
    tally
}

#[test]
fn the_core_agrees_with_the_model() {
    let enough = |tally: &Tally| tally.over_quota > 10 && tally.half_truncated > 2;
    let tally = runs(Profile::Model, |tally| tally.runs >= 4 && enough(tally));
    assert!(tally.administered > 50 && tally.rebuilds > 10 && tally.rebuilds_elsewhere > 10);
    assert!(tally.acls_set > 100 && tally.acls_inherited > 100);
    assert!(tally.reflinks > 500 && tally.foreign_reflinks > 50 && tally.long_punches > 2);
    assert!(tally.preallocations > 200 && tally.overhangs_cut > 20 && tally.flags_inherited > 50);
    assert!(tally.refusals > 1000 && tally.overlaps > 1000 && tally.cleaned_segments > 100);
}

#[test]
fn a_crash_leaves_a_prefix_with_all_that_was_synced() {
    let enough = |tally: &Tally| tally.long_punches > 0 && tally.cleaned_segments > 100;
    let tally = runs(Profile::Crashes, |tally| tally.crash_states >= 4000 && enough(tally));
    assert!(tally.administered > 20 && tally.rebuilds > 2 && tally.half_built > 10);
    assert!(tally.acls_set > 20 && tally.acls_inherited > 20);
    assert!(tally.reflinks > 50 && tally.preallocations > 50 && tally.labels > 1);
    assert!(tally.dropped_writes > 3);
    assert!(tally.recovery_crashes > 200 && tally.overlaps > 200 && tally.cleaned_segments > 100);
}

#[test]
fn so_does_one_among_faults() {
    let enough = |tally: &Tally| tally.partly_done > 0 && tally.halts > 5;
    let tally = runs(Profile::Faults, |tally| tally.crash_states >= 6000 && enough(tally));
    assert!(tally.partial_faults > 100 && tally.retired_segments > 0);
    assert!(tally.failures > 100 && tally.restarts > 50);
    assert!(tally.rebuilds > 2 && tally.half_built > 10);
    assert!(tally.reflinks > 50 && tally.preallocations > 50 && tally.shutdowns > 1);
}

#[test]
fn a_full_disk_keeps_every_promise() {
    let tally = runs(Profile::Full, |tally| tally.runs >= 2 && tally.no_space > 100);
    assert!(tally.cleaned_segments > 100 && tally.rewrites_when_full > 10);
}

#[test]
fn a_seed_decides_its_run() {
    let mut tallies = (1 << 32..).take(9).map(|seed| (seed, run(Profile::Faults, seed, false)));
    let raced = tallies.find(|(_, tally)| tally.overlaps > 0);
    let (seed, first) = raced.expect("the second thread takes part");
    assert_eq!(run(Profile::Faults, seed, false), first);
}

/// In this run, writes fail on a disk that may retire no more, and their segments are needed again
/// before the next checkpoint.
#[test]
fn a_segment_that_counts_as_clean_after_a_failed_write_can_be_taken() {
    assert!(run(Profile::Full, 2093, false).failures > 0);
}
