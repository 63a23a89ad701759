//! Aggregates whose trees are too large for one node at each level.

use crate::support::images::{self, make_file, noise};
use crate::support::{findings, repair, Content, Forge, Tree};
use fastrand::Rng;
use sagafs_core::format::{MapKey, VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_fsck::{Finding, MapFault};

#[test]
fn leaves_are_salvaged_at_any_depth() {
    let disk = images::formatted(64, 0);
    let fileset = images::mount(&disk);
    for n in 0..2500 {
        make_file(&fileset, VnodeId::ROOT, &format!("{n}"), 3000).unwrap();
    }
    fileset.aggregate().stop_writing().unwrap();
    let (content, nodes) = (Content::of(&disk), Forge(disk.copy()).nodes(Tree::ROOT));
    assert_eq!(nodes[0].level, 2);

    for lost in [0, 1, 2] {
        let forge = Forge(disk.copy());
        forge.destroy(&nodes[lost].pointer);
        let leaves = match lost {
            0 => nodes.iter().filter(|node| node.level == 0).count(),
            _ => nodes[lost].items.len(),
        };
        let (found, repaired) = repair(&forge.0);
        assert_eq!(
            found[1..],
            [Finding::StrayLeaves { fileset: "root".into(), leaves: leaves as u64 }]
        );
        assert!(repaired == content);
    }
}

#[test]
fn a_map_that_the_cleaner_has_fragmented_is_rebuilt() {
    let (disk, random) = (images::formatted(128, 0), &mut Rng::with_seed(0));
    let fileset = images::mount(&disk);
    let make = |n| make_file(&fileset, VnodeId::ROOT, &format!("{n}"), 0).unwrap();
    let files: Vec<_> = (0..80).map(make).collect();
    for _ in 0..80_000 {
        // Some blocks are alike, so that their checksums do not tell them apart.
        let bytes = noise(random.u64(..5000), BLOCK_SIZE);
        fileset
            .write(*random.choice(&files).unwrap(), random.u64(..250) * BLOCK_BYTES, &bytes)
            .unwrap();
    }
    // This rewrites every leaf, so that the cleaner has cut none in two.
    for (&file, block) in files.iter().flat_map(|file| (0..10).map(move |block| (file, block * 25)))
    {
        fileset.write(file, block * BLOCK_BYTES, &[0; BLOCK_SIZE]).unwrap();
    }
    fileset.aggregate().stop_writing().unwrap();
    assert_eq!(findings(&disk), []);
    let (content, nodes) = (Content::of(&disk), Forge(disk.copy()).nodes(Tree::Map));
    assert!(nodes[0].level > 0);

    for node in &nodes {
        let forge = Forge(disk.copy());
        forge.destroy(&node.pointer);
        let (found, repaired) = repair(&forge.0);
        let is_run = |key: &Vec<u8>| matches!(MapKey::decode(key), Ok(MapKey::Run(_)));
        match node.level > 0 || node.items.keys().any(is_run) {
            true => assert!(
                matches!(found[1..], [Finding::Map(MapFault::Unmapped { .. })]),
                "{found:?}"
            ),
            false => assert_eq!(found.len(), 1),
        }
        assert!(repaired == content);
    }
}
