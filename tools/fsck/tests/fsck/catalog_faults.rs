//! One planted fault each in the map, the registry or the shape of a tree, with valid checksums.

use crate::support::images::{small, wide, FILE};
use crate::support::{findings, repair, repair_of, Content, Forge, RawNode, Tree};
use sagafs_core::format::{Bitmap, FilesetId, Generation, Item, MapKey, Place, RegistryKey, Run};
use sagafs_core::format::{SegmentId, SegmentState, Span, Superblock, VnodeId};
use sagafs_core::Error::Corrupt;
use sagafs_fsck::{Counter, Finding, MapFault, NodeFault, TreeName};

/// Plants a fault in the small image. `plant` returns the findings that it should cause.
#[track_caller]
fn assert_mended(plant: impl FnOnce(&Forge) -> Vec<Finding>) {
    let forge = Forge(small());
    let expected = plant(&forge);
    assert_eq!(repair_of(&forge.0, &expected), Content::of(&small()));
}

/// The run of the small image's file data.
fn data_run(forge: &Forge) -> Run {
    forge.run(forge.address(FILE, 7))
}

fn in_map<const N: usize>(faults: [MapFault; N]) -> Vec<Finding> {
    faults.map(Finding::Map).into()
}

fn in_root_node(location: u64, fault: NodeFault) -> Finding {
    Finding::Node { tree: TreeName::Fileset("root".into()), location, fault }
}

#[test]
fn wrong_totals_in_the_superblock_are_corrected() {
    type Field = fn(&mut Superblock) -> &mut u64;
    let cases: [(Counter, Field); 5] = [
        (Counter::FreeSegments, |superblock| &mut superblock.totals.free),
        (Counter::CatalogSegments, |superblock| &mut superblock.totals.catalog),
        (Counter::RetiredSegments, |superblock| &mut superblock.totals.retired),
        (Counter::LiveBlocks, |superblock| &mut superblock.live_blocks),
        (Counter::CatalogBlocks, |superblock| &mut superblock.catalog_blocks),
    ];
    for (counter, field) in cases {
        assert_mended(|forge| {
            let found = *field(&mut forge.superblock());
            forge.edit_superblock(|superblock| *field(superblock) += 1);
            vec![Finding::Total { counter, stated: found + 1, found }]
        });
    }
}

#[test]
fn high_water_marks_that_are_too_low_are_raised() {
    assert_mended(|forge| {
        let found = forge.superblock().totals.untouched.0;
        forge.edit_superblock(|superblock| superblock.totals.untouched.0 -= 1);
        vec![Finding::Total { counter: Counter::Untouched, stated: found - 1, found }]
    });
    assert_mended(|forge| {
        let stated = forge.runs().last().unwrap().span.0;
        forge.edit_superblock(|superblock| superblock.totals.next_span = Span(stated));
        vec![Finding::Total { counter: Counter::NextSpan, stated, found: stated + 1 }]
    });
}

#[test]
fn the_live_bits_are_made_to_match_the_pointers() {
    assert_mended(|forge| {
        let first = data_run(forge).span.address(200);
        forge.edit_run(first, |run| run.live = run.live | Bitmap::of(200..203));
        in_map([MapFault::Leaked { blocks: 3, first }])
    });
    assert_mended(|forge| {
        let first = forge.address(FILE, 7).plus(2);
        forge.edit_run(first, |run| {
            run.live = run.live & !Bitmap::of(first.index()..first.index() + 1)
        });
        in_map([MapFault::NotLive { blocks: 1, first }])
    });
}

#[test]
fn a_segment_is_made_to_match_its_runs() {
    assert_mended(|forge| {
        let segment = data_run(forge).place.segment();
        forge.edit_segment(segment, |item| item.live = 3);
        in_map([MapFault::LiveCount { segment, stated: 3, found: 11 }])
    });
    assert_mended(|forge| {
        let (segment, state) = (data_run(forge).place.segment(), SegmentState::Free);
        forge.edit_segment(segment, |item| (item.state, item.live, item.stamp) = (state, 0, 0));
        forge.edit_superblock(|superblock| superblock.totals.free += 1);
        in_map([MapFault::WrongState { segment, state }])
    });
    assert_mended(|forge| {
        let segment = data_run(forge).place.segment();
        forge.edit_segment(segment, |item| item.stamp = 1000);
        in_map([MapFault::FutureStamp(segment)])
    });
    assert_mended(|forge| {
        let id = data_run(forge).place.segment();
        forge.remove(Tree::Map, &MapKey::Queue(forge.segment(id), id).encode());
        forge.remove(Tree::Map, &MapKey::Segment(id).encode());
        in_map([MapFault::MissingSegment(id)])
    });
}

#[test]
fn a_catalog_node_in_a_free_segment_is_moved() {
    assert_mended(|forge| {
        let (segment, state) = (Place(forge.root(Tree::Map).mirror).segment(), SegmentState::Free);
        forge.edit_segment(segment, |item| item.state = state);
        forge.edit_superblock(|superblock| {
            superblock.totals.free += 1;
            superblock.totals.catalog -= 1;
        });
        in_map([MapFault::WrongState { segment, state }])
    });
}

#[test]
fn a_catalog_node_with_one_place_gets_a_second() {
    assert_mended(|forge| {
        let mut root = forge.root(Tree::Registry);
        root.mirror = root.location;
        forge.edit_superblock(|superblock| superblock.registry = Some(root));
        in_map([MapFault::MisplacedNode(Place(root.location))])
    });
}

#[test]
fn the_residents_and_the_queue_are_rebuilt() {
    assert_mended(|forge| {
        let run = data_run(forge);
        forge.remove(Tree::Map, &MapKey::Resident(run.place.segment(), run.last()).encode());
        in_map([MapFault::MissingResident(run.last())])
    });
    assert_mended(|forge| {
        let last = data_run(forge).last();
        forge.put(Tree::Map, &MapKey::Resident(SegmentId(1), last).encode(), &[]);
        in_map([MapFault::StrayResident(last)])
    });
    assert_mended(|forge| {
        let id = data_run(forge).place.segment();
        forge.remove(Tree::Map, &MapKey::Queue(forge.segment(id), id).encode());
        in_map([MapFault::MissingFromQueue(id)])
    });
    assert_mended(|forge| {
        let id = data_run(forge).place.segment();
        forge.put(Tree::Map, &MapKey::Queue(forge.segment(SegmentId(1)), id).encode(), &[]);
        in_map([MapFault::StrayInQueue(id)])
    });
}

#[test]
fn a_run_with_nothing_live_is_removed() {
    assert_mended(|forge| {
        let old = data_run(forge);
        forge.remove(Tree::Map, &MapKey::Run(old.last()).encode());
        forge.remove(Tree::Map, &MapKey::Resident(old.place.segment(), old.last()).encode());
        let (place, stored) = (old.place.plus(100), Bitmap::of(100..256));
        for run in
            [Run { stored: !stored, ..old }, Run { place, stored, live: Bitmap::EMPTY, ..old }]
        {
            forge.put(Tree::Map, &MapKey::Run(run.last()).encode(), &run.encode());
            forge.put(Tree::Map, &MapKey::Resident(place.segment(), run.last()).encode(), &[]);
        }
        in_map([MapFault::DeadRun(old.last())])
    });
}

#[test]
fn blocks_whose_runs_are_missing_or_in_doubt_are_found_again() {
    let found_again = MapFault::Unmapped { blocks: 11 };
    assert_mended(|forge| {
        let run = Run { span: Span(0), ..data_run(forge) };
        forge.put(Tree::Map, &MapKey::Run(run.last()).encode(), &run.encode());
        in_map([MapFault::PlacesOverlap(run.place.segment()), found_again])
    });
    assert_mended(|forge| {
        let (place, stored) = (SegmentId(40).place(0), Bitmap::of(0..4));
        let run = Run { place, stored, live: stored, ..data_run(forge) };
        forge.put(Tree::Map, &MapKey::Run(run.last()).encode(), &run.encode());
        in_map([MapFault::AddressesOverlap(run.span), found_again])
    });
    assert_mended(|forge| {
        let run = Run { place: SegmentId(64).place(0), ..data_run(forge) };
        let key = MapKey::Run(run.last()).encode().to_vec();
        forge.put(Tree::Map, &key, &run.encode());
        let cause = Corrupt("a run is out of bounds");
        vec![Finding::BadItem { tree: TreeName::Map, key, cause }, Finding::Map(found_again)]
    });
    assert_mended(|forge| {
        let (run, stated) = (data_run(forge), forge.superblock().live_blocks);
        forge.remove(Tree::Map, &MapKey::Run(run.last()).encode());
        vec![
            Finding::Total { counter: Counter::LiveBlocks, stated, found: stated - 11 },
            Finding::Map(MapFault::LiveCount {
                segment: run.place.segment(),
                stated: 11,
                found: 0,
            }),
            Finding::Map(MapFault::StrayResident(run.last())),
            Finding::Map(found_again),
        ]
    });
}

#[test]
fn the_registry_is_made_to_match_its_records() {
    assert_mended(|forge| {
        forge.remove(Tree::Registry, &RegistryKey::Name(b"root").encode());
        vec![Finding::UnlistedFileset { fileset: "root".into() }]
    });
    assert_mended(|forge| {
        forge.put(Tree::Registry, &RegistryKey::Name(b"ghost").encode(), &5u64.to_le_bytes());
        vec![Finding::StrayFilesetName { name: "ghost".into() }]
    });
    assert_mended(|forge| {
        forge.remove(Tree::Registry, &RegistryKey::Record(forge.record("root").id).encode());
        let fileset = || "root".to_string();
        vec![
            Finding::RecordLost { fileset: fileset() },
            Finding::StrayLeaves { fileset: fileset(), leaves: 1 },
        ]
    });
}

#[test]
fn a_second_fileset_of_one_name_is_renamed() {
    let forge = Forge(small());
    let mut twin = forge.record("root");
    (twin.id, twin.root) = (FilesetId(5), None);
    (twin.totals.vnodes, twin.totals.stored_bytes) = (1, 0);
    forge.put(Tree::Registry, &RegistryKey::Record(twin.id).encode(), &twin.encode());
    let (found, mut content) = repair(&forge.0);
    let renamed = "lost-0000000000000005".to_string();
    assert_eq!(content.0.remove(&renamed).unwrap().len(), 1);
    assert_eq!(found[0], Finding::DuplicateFilesetName { fileset: "root".into(), renamed });
    assert_eq!(content, Content::of(&small()));
}

#[test]
fn a_node_with_a_wrong_header_is_written_again() {
    type Case = (fn(&mut RawNode), NodeFault);
    let cases: [Case; 2] = [
        (|node| node.birth = Generation(99), NodeFault::BornTooLate),
        (|node| node.owner = 0, NodeFault::WrongOwner),
    ];
    for (level, (edit, fault)) in
        [0, 1].into_iter().flat_map(|level| cases.map(|case| (level, case)))
    {
        let (forge, mut location) = (Forge(wide()), 0);
        forge.edit_node(Tree::ROOT, level, &[], |node| {
            location = node.pointer.location;
            edit(node);
        });
        assert_eq!(repair_of(&forge.0, &[in_root_node(location, fault)]), Content::of(&wide()));
    }
}

#[test]
fn a_key_outside_its_leaf_is_removed() {
    let (forge, mut location) = (Forge(wide()), 0);
    forge.edit_node(Tree::ROOT, 0, &[], |leaf| {
        location = leaf.pointer.location;
        leaf.items.insert(Item::Target.key(VnodeId(5000)).to_vec(), b"x".into());
    });
    let found = in_root_node(location, NodeFault::KeysOutOfRange);
    assert_eq!(repair_of(&forge.0, &[found]), Content::of(&wide()));
}

#[test]
fn leaves_under_a_parent_of_the_wrong_level_are_kept() {
    let forge = Forge(wide());
    let leaves = forge.nodes(Tree::ROOT).split_off(1);
    forge.edit_node(Tree::ROOT, 1, &[], |root| root.level = 2);
    let wrong = NodeFault::Lost(Corrupt("a node is at the wrong level"));
    let mut found: Vec<_> =
        leaves.iter().map(|leaf| in_root_node(leaf.pointer.location, wrong)).collect();
    found.push(Finding::StrayLeaves { fileset: "root".into(), leaves: leaves.len() as u64 });
    assert_eq!(repair_of(&forge.0, &found), Content::of(&wide()));
}

#[test]
fn a_node_is_followed_only_once() {
    let forge = Forge(wide());
    let location = forge.nodes(Tree::ROOT)[1].pointer.location;
    forge.edit_node(Tree::ROOT, 1, &[], |root| {
        root.items.insert(vec![0xff], root.items[&vec![]].clone());
    });
    let found = in_root_node(location, NodeFault::Lost(Corrupt("two pointers lead to one node")));
    assert_eq!(findings(&forge.0), [found]);
    assert_eq!(repair(&forge.0).1, Content::of(&wide()));
}
