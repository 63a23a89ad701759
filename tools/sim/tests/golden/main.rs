// SPDX-License-Identifier: GPL-2.0

//! The released disks under today's core, on a simulated disk. The tools' tests and the VM's have
//! a module `golden` too.

mod released;

use fastrand::Rng;
use released::{assert_same, manifest};
use sagafs_core::format::{FileType, FilesetRecord, Role, VnodeId, BLOCK_SIZE};
use sagafs_core::sys::hosted::{simulate, BlockDevice};
use sagafs_core::sys::{now, Shared};
use sagafs_core::{Aggregate, OpenFileset, Operation};
use sagafs_sim::disk::{Block, Disk, Image, Moment};
use sagafs_sim::host::{self, new_vnode, OWNER};
use sagafs_testkit::RegistryExt;
use std::sync::Arc;

const SECTOR: usize = 512;
/// A fileset that the tests add, and that no manifest has.
const NEW: &str = "new";

macro_rules! for_each_disk {
    ($($module:ident: $disk:ident),*) => {$(
        mod $module {
            #[test]
            fn is_read_whole_without_a_write() {
                super::is_read_whole_without_a_write(&super::released::$disk);
            }

            #[test]
            fn is_whole_after_use_and_gives_all_space_back() {
                super::is_whole_after_use_and_gives_all_space_back(&super::released::$disk);
            }

            #[test]
            fn survives_a_crash_at_each_write_of_its_first_use() {
                super::survives_a_crash_at_each_write_of_its_first_use(&super::released::$disk);
            }
        }
    )*};
}

for_each_disk!(unmounted: UNMOUNTED, crashed: CRASHED, draining: DRAINING, damaged: DAMAGED);

/// Overlays and EVM may rest on the UUID that a released fileset has shown.
#[test]
fn released_filesets_keep_the_aggregates_uuid() {
    let disk = load(&released::UNMOUNTED);
    let aggregate = open(&disk);
    aggregate.start_writing().unwrap();
    let old = records(&aggregate);
    let backup = old.iter().find(|it| it.role == Role::Backup && !it.is_deleted()).unwrap();
    let source = old.iter().find(|it| it.public_id == backup.clone_of && !it.is_deleted()).unwrap();
    let (source, backup) = (&*source.name, &*backup.name);
    for operation in [
        Operation::Clone { source, name: backup, role: Role::Backup, replace: true },
        Operation::Rollback { name: source, clone: backup, keep_as: NEW.as_bytes() },
    ] {
        aggregate.registry.administer(&[operation], &mut None).unwrap();
    }
    aggregate.stop_writing().unwrap();

    let aggregate = open(&disk);
    let uuid = |name| OpenFileset::open(&aggregate, name).unwrap().mount_uuid();
    assert_eq!([uuid(source), uuid(backup)], [aggregate.volume.identity().uuid; 2]);
    assert_ne!(uuid(NEW.as_bytes()), aggregate.volume.identity().uuid);
}

fn load(golden: &released::Disk) -> Arc<Disk> {
    simulate(1);
    let bytes = golden.image.bytes();
    let mut image = Image::blank(bytes.len() as u64 >> 20);
    (0..).zip(bytes.chunks(BLOCK_SIZE)).for_each(|(at, block)| image.set(at, Block::new(block)));
    Disk::new(image)
}

fn open(disk: &Arc<Disk>) -> Shared<Aggregate> {
    Aggregate::open(disk.device(), &Default::default()).unwrap()
}

fn records(aggregate: &Aggregate) -> Vec<FilesetRecord> {
    let mut records = Vec::new();
    let listed = aggregate.registry.filesets(|record| {
        records.push(*record);
        Ok(())
    });
    listed.map(|()| records).unwrap()
}

#[track_caller]
fn assert_holds(aggregate: &Shared<Aggregate>, expected: &str, when: &str) {
    let found = manifest::of_aggregate(aggregate).unwrap_or_else(|error| panic!("{when}: {error}"));
    let old = found.split_inclusive('\n').filter(|line| line.split('\t').next() != Some(NEW));
    assert_same(&old.collect::<String>(), expected, when);
}

/// fsck may report the marks of damage that the manifest has, and nothing else.
#[track_caller]
fn assert_sound(disk: &Arc<Disk>, manifest: &str, when: &str) {
    let device: Arc<dyn BlockDevice> = disk.clone();
    let report = sagafs_fsck::check(&device, &Default::default());
    let findings = report.unwrap_or_else(|error| panic!("{when}: {error}")).findings;
    assert_eq!(findings.len(), manifest.matches("damaged=true").count(), "{when}: {findings:?}");
}

fn is_read_whole_without_a_write(golden: &released::Disk) {
    let (disk, expected) = (load(golden), golden.manifest.text());
    let aggregate = open(&disk);
    assert_holds(&aggregate, &expected, "read-only");
    assert_eq!(host::scrub(&aggregate).unwrap(), []);
    assert_sound(&disk, &expected, "read-only");
    drop(aggregate);
    assert_eq!((disk.traffic().writes, disk.traffic().discards), (0, 0));
}

fn is_whole_after_use_and_gives_all_space_back(golden: &released::Disk) {
    let (disk, settled) = (load(golden), golden.settled.text());
    let aggregate = open(&disk);
    aggregate.start_writing().unwrap();
    assert_holds(&aggregate, &golden.manifest.text(), "once writable");
    for record in records(&aggregate).iter().filter(|it| !it.inconsistent && !it.damaged) {
        OpenFileset::open_id(&aggregate, record.id).unwrap().reclaim_orphans().unwrap();
    }
    aggregate.registry.finish_deletions().unwrap();
    while aggregate.checkpoints.clean(64).unwrap() > 0 {}
    aggregate.stop_writing().unwrap();
    assert_sound(&disk, &settled, "after cleaning");

    let aggregate = open(&disk);
    assert_holds(&aggregate, &settled, "after cleaning");
    assert_eq!(host::scrub(&aggregate).unwrap(), []);
    aggregate.start_writing().unwrap();
    overwrite_every_file(&aggregate);
    aggregate.checkpoints.commit().unwrap();
    assert_sound(&disk, &settled, "after overwrites");
    assert_eq!(host::scrub(&aggregate).unwrap(), []);

    // Only this puts every share and every item of the dead lists to use.
    for record in records(&aggregate) {
        aggregate
            .registry
            .administer(&[Operation::Evict { name: &record.name }], &mut None)
            .unwrap();
    }
    aggregate.registry.finish_deletions().unwrap();
    aggregate.stop_writing().unwrap();
    assert_eq!(
        (aggregate.space.report().unwrap().live_blocks, aggregate.space.unwritten_blocks()),
        (0, 0)
    );
}

fn overwrite_every_file(aggregate: &Shared<Aggregate>) {
    let is_writable = |it: &FilesetRecord| it.role == Role::ReadWrite && !it.damaged;
    for record in records(aggregate).into_iter().filter(is_writable) {
        let fileset = OpenFileset::open_id(aggregate, record.id).unwrap();
        let mut next = VnodeId::ROOT;
        while let Some((vnode, status)) = fileset.vnode_from(next).unwrap() {
            if status.file_type == FileType::Regular && status.size > 0 && !record.inconsistent {
                let (offset, mut found) = (status.size / 2, [0; 3]);
                fileset.write(vnode, offset, b"new").unwrap();
                fileset.read(vnode, offset, &mut found).unwrap();
                assert_eq!(&found, b"new");
            }
            next = VnodeId(vnode.0 + 1);
        }
    }
}

/// What a power cut at `moment` can leave: none of the unflushed writes, all of them, each block
/// torn after its first sector in either order, and one random mixture.
fn wrecks(moment: &Moment, rng: &mut Rng) -> Vec<(&'static str, Image)> {
    let disk = Disk::at(moment.clone(), 0);
    let lost = disk.durable();
    if moment.is_settled() {
        return vec![("flushed", lost)];
    }
    disk.flush().unwrap();
    let kept = disk.durable();
    let (mut heads, mut tails) = (lost.clone(), kept.clone());
    for place in 0..kept.blocks() {
        let (old, new) = (lost.get(place), kept.get(place));
        if matches!((old, new), (Block::Filled(old), Block::Filled(new)) if old == new) {
            continue;
        }
        let with_head = |rest: &Block, head: &Block| {
            rest.edited(|bytes| bytes[..SECTOR].copy_from_slice(&head.bytes()[..SECTOR]))
        };
        if old.bytes() != new.bytes() {
            heads.set(place, with_head(old, new));
            tails.set(place, with_head(new, old));
        }
    }
    let mixed = Disk::at(moment.crashed(rng), 0).durable();
    vec![("lost", lost), ("kept", kept), ("heads", heads), ("tails", tails), ("mixed", mixed)]
}

fn survives_a_crash_at_each_write_of_its_first_use(golden: &released::Disk) {
    let (disk, expected) = (load(golden), golden.manifest.text());
    disk.note_moments(f32::INFINITY);
    let aggregate = open(&disk);
    aggregate.start_writing().unwrap();
    let id = aggregate.registry.create_fileset(NEW.as_bytes(), OWNER).unwrap();
    let fileset = OpenFileset::open_id(&aggregate, id).unwrap();
    fileset.create(VnodeId::ROOT, b"synced", &new_vnode(FileType::Regular), now()).unwrap();
    aggregate.checkpoints.commit().unwrap();
    disk.promise(1);
    let mut moments = disk.take_moments();
    assert!(moments.len() as u64 >= disk.traffic().writes, "a write has no moment");
    moments.push(disk.moment());

    let mut rng = Rng::with_seed(1);
    for (index, moment) in moments.iter().enumerate() {
        for (manner, image) in wrecks(moment, &mut rng) {
            let (wreck, when) = (Disk::new(image), &format!("at moment {index}, {manner}"));
            let aggregate = Aggregate::open(wreck.device(), &Default::default());
            let aggregate = aggregate.unwrap_or_else(|error| panic!("{when}: {error}"));
            assert_holds(&aggregate, &expected, when);
            let used = aggregate.start_writing().and_then(|()| aggregate.stop_writing());
            used.unwrap_or_else(|error| panic!("{when}: {error}"));
            assert_sound(&wreck, &expected, when);
            if moment.promised > 0 {
                let fileset = OpenFileset::open(&open(&wreck), NEW.as_bytes()).unwrap();
                assert!(fileset.lookup(VnodeId::ROOT, b"synced").unwrap().is_some(), "{when}");
            }
        }
    }
}
