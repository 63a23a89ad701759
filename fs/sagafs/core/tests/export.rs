//! What an export says, and what it costs. The simulator checks that importing it gives the source.

use crate::rig::{filled, Rig, ROOT};
use fastrand::Rng;
use sagafs_core::format::{FileType, Step, Steps, VnodeId, BATCH_MIN, BLOCK_BYTES};
use sagafs_core::sys::hosted::fail_allocations;
use sagafs_core::sys::now;
use sagafs_core::{Attributes, Cursor, Error, Export, Parts, Snapshot, XattrMode};
use sagafs_sim::disk::{Fault, Request};
use sagafs_sim::host::{self, new_vnode};
use sagafs_sim::transfer::{self, NO_END};
use sagafs_testkit::FilesetExt;
use std::ops::Range;

const ALL: Range<VnodeId> = VnodeId(0)..NO_END;
const CONTENT: Parts = Parts::PASSES[1];
const EVERYTHING: Parts = Parts(Parts::UNLINKS.0 | CONTENT.0 | Parts::ENTRIES.0);

fn snapshot(rig: &Rig) -> Snapshot {
    Snapshot::take(&rig.open).unwrap()
}

fn sized(size: u64) -> Attributes {
    Attributes { size: Some(size), ..Attributes::default() }
}

fn describe((VnodeId(vnode), step): (VnodeId, Step<'_>)) -> String {
    let what = match step {
        Step::Vnode { status, .. } => format!("status, {} links", status.links),
        Step::Data { block, bytes } => format!("data {block}, {} bytes", bytes.len()),
        Step::Extent { block, count } => format!("extent {block}+{count}"),
        Step::Hole { block, count } => format!("hole {block}+{count}"),
        Step::Unwritten { block, count } => format!("unwritten {block}+{count}"),
        Step::Xattr { name, .. } => format!("xattr {}", name.escape_ascii()),
        Step::Entry { name, .. } => format!("entry {}", name.escape_ascii()),
        Step::Unlink { name, .. } => format!("unlink {}", name.escape_ascii()),
        other => format!("{other:?}").to_lowercase(),
    };
    format!("{vnode}: {what}")
}

fn steps(new: &Snapshot, base: Option<&Snapshot>, parts: Parts, of: Range<VnodeId>) -> Vec<String> {
    let export = Export { snapshot: new, base, parts, end: of.end };
    let (mut cursor, mut batch, mut lines) = (Cursor::at(of.start), vec![0; BATCH_MIN], Vec::new());
    loop {
        let (length, finished) = export.next_batch(&mut cursor, &mut batch).unwrap();
        lines.extend(Steps::new(&batch[..length]).map(|step| describe(step.unwrap())));
        if finished {
            return lines;
        }
    }
}

#[test]
fn an_increment_has_only_the_blocks_that_changed() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 20)).unwrap();
    let base = snapshot(&rig);
    rig.open.write(file, 5 * BLOCK_BYTES, &filled(2, 1)).unwrap();
    rig.open.set_attributes(file, &sized(10 * BLOCK_BYTES + 7)).unwrap();
    rig.open.set_attributes(file, &sized(30 * BLOCK_BYTES)).unwrap();
    assert_eq!(
        steps(&snapshot(&rig), Some(&base), EVERYTHING, ALL),
        ["2: status, 1 links", "2: data 5, 4096 bytes", "2: data 10, 4096 bytes", "2: hole 11+9"]
    );
}

/// The smaller size takes from the copy all that lies past it.
#[test]
fn an_increment_to_a_shorter_file_repeats_the_space_past_its_end() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    rig.open.preallocate(file, 10..20).unwrap();
    let short = snapshot(&rig);
    rig.open.set_attributes(file, &sized(1)).unwrap();
    let long = snapshot(&rig);
    assert_eq!(steps(&long, Some(&short), EVERYTHING, ALL), ["2: status, 1 links"]);
    assert!(steps(&short, Some(&long), EVERYTHING, ALL).contains(&"2: unwritten 10+10".into()));
}

#[test]
fn extents_are_listed_without_their_data() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 3)).unwrap();
    rig.open.write(file, 10 * BLOCK_BYTES, &filled(2, 2)).unwrap();
    rig.open.write_inline(file, 20, b"tail").unwrap();
    let whole = snapshot(&rig);
    rig.disk.corrupt(rig.place_of(file, 10));
    let extents = ["2: extent 0+3", "2: extent 10+2", "2: extent 20+1"];
    assert_eq!(steps(&whole, None, Parts::EXTENTS, ALL), extents);
    let found = [0, 2, 3, 12, 21, u64::MAX].map(|block| rig.open.data_from(file, block).unwrap());
    assert_eq!(found, [Some(0..3), Some(2..3), Some(10..12), Some(20..21), None, None]);

    let export = Export { snapshot: &whole, base: None, parts: Parts::DATA, end: NO_END };
    let exported = export.next_batch(&mut Cursor::at(ROOT), &mut vec![0; BATCH_MIN]);
    assert_eq!(exported, Err(Error::Checksum("file data")));
}

#[test]
fn vnodes_are_found_by_number_and_those_without_a_name_on_request() {
    let rig = Rig::new(64);
    let [first, gone, open, last] = ["a", "b", "c", "d"].map(|name| rig.create(name).unwrap());
    rig.open.write(open, 0, &filled(1, 1)).unwrap();
    let base = snapshot(&rig);
    rig.remove("b");
    rig.open.unlink(ROOT, b"c", now()).unwrap();
    let new = snapshot(&rig);

    let unnamed = Parts(CONTENT.0 | Parts::UNNAMED.0);
    let [status_2, status_4, status_5] =
        ["2: status, 1 links", "4: status, 0 links", "5: status, 1 links"];
    assert_eq!(steps(&new, None, CONTENT, first..NO_END), [status_2, status_5]);
    assert_eq!(steps(&new, None, unnamed, gone..last), [status_4, "4: data 0, 4096 bytes"]);
    assert_eq!(steps(&new, Some(&base), CONTENT, first..NO_END), ["3: delete", "4: delete"]);
    assert_eq!(steps(&new, Some(&base), unnamed, first..NO_END), ["3: delete", status_4]);
    assert_eq!(steps(&new, None, Parts::ENTRIES, ROOT..first), ["1: entry a", "1: entry d"]);
    for empty in [first..first, last..first, NO_END..NO_END] {
        assert_eq!(steps(&new, None, unnamed, empty), [""; 0]);
    }

    let from = [VnodeId(0), first, gone, last, VnodeId(last.0 + 1), NO_END];
    let found = from.map(|from| rig.open.vnode_from(from).unwrap());
    let expected = [Some(ROOT), Some(first), Some(open), Some(last), None, None];
    assert_eq!(found, expected.map(|it| it.map(|vnode| (vnode, rig.open.status(vnode).unwrap()))));
    let orphans = from.map(|from| rig.open.orphan_from(from).unwrap());
    assert_eq!(orphans, [Some(open), Some(open), Some(open), None, None, None]);
}

#[test]
fn a_truncation_that_is_half_done_counts_as_done() {
    let rig = Rig::new(64);
    let file = rig.create("file").unwrap();
    (0..100).for_each(|index| rig.open.write_inline(file, 2 * index, b"x").unwrap());
    host::truncate_halfway(&rig.open, file, &sized(3 * BLOCK_BYTES)).unwrap();
    assert_eq!(rig.open.orphan_from(ROOT), Ok(Some(file)));
    let extents = steps(&snapshot(&rig), None, Parts::EXTENTS, ALL);
    assert_eq!(extents, ["2: extent 0+1", "2: extent 2+1"]);
}

#[test]
fn a_call_that_failed_can_be_repeated() {
    let rig = Rig::new(64);
    for name in ["a", "b", "c"] {
        let file = rig.put(name, &filled(1, 20)).unwrap();
        rig.open.set_xattr(file, b"user.a", Some(&[2; 9000]), XattrMode::Any, now()).unwrap();
    }
    let whole = snapshot(&rig);
    let export = Export { snapshot: &whole, base: None, parts: EVERYTHING, end: NO_END };
    let (mut cursor, mut batch, mut lines) = (Cursor::at(ROOT), vec![0; BATCH_MIN], Vec::new());
    let (mut finished, mut failures) = (false, 0);
    while !finished {
        rig.disk.inject(Fault::Passing(Request::Read, 0..1));
        for granted in 0.. {
            fail_allocations(granted..u64::MAX);
            let result = export.next_batch(&mut cursor, &mut batch);
            fail_allocations(0..0);
            if let Ok((length, is_last)) = result {
                lines.extend(Steps::new(&batch[..length]).map(|step| describe(step.unwrap())));
                finished = is_last;
                break;
            }
            failures += u32::from(matches!(result, Err(Error::ReadFailed(_))));
        }
    }
    assert_eq!((failures, lines), (3, steps(&whole, None, EVERYTHING, ALL)));
}

#[test]
fn the_cleaner_adds_nothing_to_an_increment() {
    let rig = Rig::new(64);
    let mut files = Vec::new();
    for number in 0..200 {
        files.push(rig.put(&number.to_string(), &filled(1, 4)).unwrap());
        // Garbage, so that each segment is worth cleaning.
        drop(rig.open.begin_write(20).unwrap());
    }
    (0..2).for_each(|_| drop(rig.open.begin_write(256).unwrap()));
    let base = snapshot(&rig);
    let places = Vec::from_iter(files.iter().map(|&file| rig.place_of(file, 0)));
    while rig.aggregate.checkpoints.clean(u64::MAX).unwrap() > 0 {}
    assert!(files.iter().zip(places).all(|(&file, old)| rig.place_of(file, 0) != old));
    assert_eq!(steps(&snapshot(&rig), Some(&base), EVERYTHING, ALL), [""; 0]);

    // Nor where the leaves differ, so that their extents are compared.
    let owner = Attributes { uid: Some(7), ..Attributes::default() };
    files.iter().for_each(|&file| rig.open.set_attributes(file, &owner).unwrap());
    assert_eq!(steps(&snapshot(&rig), Some(&base), Parts::DATA, ALL), [""; 0]);
}

#[test]
fn an_increment_of_ten_files_reads_under_a_hundredth_of_what_a_dump_reads() {
    let rig = Rig::new(512);
    let (mut files, data) = (Vec::new(), filled(1, 1));
    for number in 0..30_000 {
        let name = format!("file{number}");
        let new = new_vnode(FileType::Regular);
        files.push(rig.open.create(ROOT, name.as_bytes(), &new, now()).unwrap().0);
        rig.open.write(files[number], 0, &data).unwrap();
    }
    rig.clone_as("base");
    files.iter().step_by(3000).for_each(|&file| rig.open.write(file, 0, &filled(2, 1)).unwrap());
    rig.clone_as("new");
    let disk = rig.unmount();

    let [(_, dump), (bytes, increment)] = [None, Some("base")].map(|base| {
        let rig = Rig::read_only(disk.clone(), &Default::default()).unwrap();
        let (before, mut bytes) = (disk.traffic().read_blocks, 0);
        let (new, base) = (snapshot(&rig.fileset_at("new")), base.map(|it| rig.fileset_at(it)));
        let count = &mut |batch: &[u8]| {
            bytes += batch.len() as u64;
            Ok(())
        };
        transfer::send(&new, base.as_ref().map(snapshot).as_ref(), &mut Rng::with_seed(0), count)
            .unwrap();
        (bytes, disk.traffic().read_blocks - before)
    });
    println!("{increment} blocks are read, and {dump} for a dump");
    assert_eq!(bytes / BLOCK_BYTES, 10);
    assert!(increment * 100 < dump, "{increment} blocks are read, and {dump} for a dump");
}

#[test]
fn a_snapshot_has_the_uuid_of_a_named_clone_and_never_of_another_snapshot() {
    let rig = Rig::new(64);
    let uuids_of_two = || [snapshot(&rig), snapshot(&rig)].map(|it| it.record().uuid);
    rig.put("old", b"1").unwrap();
    assert_eq!(uuids_of_two(), [[0; 16]; 2]);
    rig.clone_as("named");
    assert_eq!(uuids_of_two(), [rig.aggregate.registry.fileset(b"named").unwrap().uuid; 2]);
    rig.put("new", b"2").unwrap();
    assert_eq!(uuids_of_two(), [[0; 16]; 2]);
}
