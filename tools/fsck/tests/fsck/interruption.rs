//! A repair that loses power at any point can be run again, and ends the same.

use crate::support::images::{self, crashed, small, wide, FILE};
use crate::support::{findings, repair, Content, Disk, Forge, Tree, THOROUGH};
use fastrand::Rng;
use sagafs_core::format::Place;
use sagafs_fsck::{plan, Error};
use std::sync::Arc;

fn assert_survives_every_cut(damaged: &Arc<Disk>) {
    let whole = damaged.copy();
    let (found, expected) = repair(&whole);
    assert_ne!(found, []);
    for request in 0..whole.requests() {
        let disk = damaged.copy();
        disk.fail_from_request(request);
        let cut = plan(&disk.device(), &THOROUGH).unwrap().apply();
        assert!(matches!(cut, Err(Error::Device(_))), "request {request}: {cut:?}");
        for seed in 0..3 {
            let again = disk.after_power_cut(&mut Rng::with_seed(request * 3 + seed));
            plan(&again.device(), &THOROUGH).unwrap().apply().unwrap();
            assert_eq!(findings(&again), [], "request {request}, seed {seed}");
            assert!(Content::of(&again) == expected, "request {request}, seed {seed}");
        }
    }
}

#[test]
fn while_salvaging_a_tree() {
    let forge = Forge(wide());
    let nodes = forge.nodes(Tree::ROOT);
    [&nodes[nodes.len() - 2], &nodes[0]].iter().for_each(|node| forge.destroy(&node.pointer));
    assert_survives_every_cut(&forge.0);
}

#[test]
fn while_recovering_and_cutting_out_data() {
    let forge = Forge(crashed());
    forge.0.zero(forge.place(forge.address(FILE, 7)));
    assert_survives_every_cut(&forge.0);
}

#[test]
fn while_repairing_what_clones_share() {
    let forge = Forge(images::with_family(small()));
    forge.destroy(&forge.root(Tree::Fileset("old")));
    assert_survives_every_cut(&forge.0);
}

#[test]
fn while_rebuilding_the_map() {
    let forge = Forge(images::linked());
    forge.destroy(&forge.root(Tree::Map));
    assert_survives_every_cut(&forge.0);
}

#[test]
fn while_restoring_the_superblock() {
    let disk = images::crashed();
    disk.edit(Place(0), 4, |slots| slots.fill(0));
    assert_survives_every_cut(&disk);
}
