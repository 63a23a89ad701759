// SPDX-License-Identifier: GPL-2.0

//! Whose disk it is, and how the format grows.

use crate::rig::{filled, Rig};
use sagafs_core::format::{Encoded, Settings};
use sagafs_core::format::{Features, Reader, Sink, Superblock, Tag, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::volume::write_all_slots;
use sagafs_core::{Error, OpenOptions, Operation};
use sagafs_fsck::Finding;
use sagafs_sim::disk::{Disk, Fault, Request};
use sagafs_sim::host;
use std::sync::Arc;

/// A disk with one file, after `edit` has changed its first 256 KiB.
fn edited(unmounts: bool, edit: impl FnOnce(&mut [u8])) -> Arc<Disk> {
    let rig = Rig::new(64);
    rig.put("file", &filled(1, 4)).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    let (disk, mut start) = (if unmounts { rig.unmount() } else { rig.wreck() }, filled(0, 64));
    disk.read_at(0, &mut start).unwrap();
    edit(&mut start);
    disk.write_at(0, &start).and_then(|()| disk.flush()).unwrap();
    disk
}

fn put(start: &mut [u8], offset: usize, bytes: &[u8]) {
    start[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn first_block(disk: &Disk) -> Vec<u8> {
    disk.durable().get(0).bytes().into_owned()
}

#[test]
fn a_disk_that_was_wiped_or_given_away_is_refused_until_fsck_takes_it_back() {
    type Edit = fn(&mut [u8]);
    let cases: [(Edit, Error); 9] = [
        (|start| put(start, 510, &[0, 0]), Error::Wiped),
        (|start| start[..512].fill(0), Error::Wiped),
        (
            |start| put(start, 0, &[b"some format that nobody knows", &[0; 483][..]].concat()),
            Error::Wiped,
        ),
        (|start| put(start, 1024, b"\x10\x20\xf5\xf2"), Error::Foreign("an F2FS filesystem")),
        (|start| put(start, 512, b"LABELONE"), Error::Foreign("an LVM physical volume")),
        (|start| put(start, 4096, b"\xfc\x4e\x2b\xa9"), Error::Foreign("a RAID member")),
        (|start| put(start, 65600, b"_BHRfS_M"), Error::Foreign("a btrfs filesystem")),
        (|start| put(start, 200 << 10, b"\x0c\xb1\xba"), Error::Foreign("a ZFS pool member")),
        (|start| put(start, 450, b"\x83\0\0\0\0\x08"), Error::Foreign("a DOS partition table")),
    ];
    for ((edit, error), unmounts) in
        cases.into_iter().flat_map(|case| [(case, true), (case, false)])
    {
        let disk = edited(unmounts, edit);
        assert_eq!(Rig::read_only(disk.clone(), &OpenOptions::default()).err(), Some(error));
        let plan = sagafs_fsck::plan(&(disk.clone() as Arc<dyn BlockDevice>), &Default::default());
        let plan = plan.unwrap();
        assert_eq!(plan.report.findings, [Finding::Disowned(error)]);
        assert!(plan.loses_data());
        plan.apply().unwrap();
        host::assert_fsck_clean(&disk);
        assert_eq!(Rig::mount(disk).get("file"), Ok(filled(1, 4)), "{error}");
    }
}

#[test]
fn a_first_block_that_is_only_damaged_is_still_ours_and_is_written_again() {
    let (mark, mut random) = (first_block(&edited(true, |_| ())), fastrand::Rng::with_seed(1));
    let flips = (0..16).chain(446..512).map(|at| edited(true, |start| start[at] ^= 1 << (at % 8)));
    let garbage =
        [512, BLOCK_SIZE].map(|length| edited(true, |start| random.fill(&mut start[..length])));
    for disk in flips.chain(garbage) {
        host::assert_fsck_clean(&disk);
        assert_eq!(Rig::mount(disk.clone()).get("file"), Ok(filled(1, 4)));
        assert_eq!(first_block(&disk), mark);
    }

    let disk = edited(true, |_| ());
    disk.inject(Fault::Part(sagafs_core::sys::Fault::Media, 0..1));
    assert_eq!(Rig::mount(disk).get("file"), Ok(filled(1, 4)));
}

#[test]
fn a_label_that_looks_like_a_signature_is_none() {
    let disk = edited(true, |start| {
        // The first slot of format 1, whose label lies where FAT has its name.
        start.copy_within(BLOCK_SIZE..2 * BLOCK_SIZE, 0);
        put(start, 72, b"0123456789FAT32   ");
        Superblock::seal(&mut start[..BLOCK_SIZE]);
    });
    assert_eq!(Rig::mount(disk).get("file"), Ok(filled(1, 4)));
}

#[test]
fn the_mark_is_written_once() {
    let rig = Rig::new(64);
    rig.disk.inject(Fault::Lasting(Request::Write, 0..1));
    for _ in 0..5 {
        rig.put("file", &filled(1, 4)).unwrap();
        rig.remove("file");
        rig.aggregate.stop_writing().and_then(|()| rig.aggregate.start_writing()).unwrap();
    }
    assert_eq!(rig.disk.traffic().failures, 0);
}

#[test]
fn a_feature_is_set_by_its_first_use_and_unknown_ones_go_by_their_class() {
    let rig = Rig::new(64);
    rig.set_quota(BLOCK_BYTES << 10);
    assert_eq!(rig.superblock().features, Features::NONE);
    for history_limit in [1 << 20, 0] {
        let settings = &Settings { history_limit, ..Settings::default() };
        rig.aggregate
            .registry
            .administer(&[Operation::Set { name: b"root", settings }], &mut None)
            .unwrap();
        assert_eq!(rig.crash().superblock().features, Features::HISTORY_LIMIT);
    }

    const NEW: u64 = 1 << 40;
    let with = |features| {
        let (disk, mut superblock) = (rig.unmount(), rig.superblock());
        superblock.features = features;
        write_all_slots(&disk.device(), Some(&superblock)).unwrap();
        Rig::read_only(disk, &OpenOptions::default())
    };
    let compatible = with(Features { compatible: NEW, ..Features::NONE }).unwrap();
    compatible.aggregate.start_writing().unwrap();
    assert_eq!(compatible.superblock().features.compatible, NEW);
    let read_only = with(Features { read_only: NEW, ..Features::HISTORY_LIMIT }).unwrap();
    assert_eq!(read_only.aggregate.start_writing(), Err(Error::ReadOnlyFeatures(NEW)));
    let incompatible = with(Features { incompatible: NEW, ..Features::NONE });
    assert_eq!(incompatible.err(), Some(Error::UnknownFeatures(NEW)));
}

#[test]
fn an_unknown_extension_is_passed_over_only_if_it_says_so() {
    let settings = Settings { quota: 5, ..Settings::default() };
    let decode = |tags: &[Tag]| {
        let (mut plain, mut bytes) = (Encoded::<512>::new(), Encoded::<512>::new());
        settings.encode(&mut plain);
        bytes.raw(&plain[..plain.len() - 1]);
        tags.iter().for_each(|tag| tag.encode(b"of a later release", &mut bytes));
        Tag::end_list(&mut bytes);
        Reader::whole(&bytes, Settings::decode)
    };
    assert_eq!(decode(&[Tag::ignorable(900), Tag::ignorable(901)]), Ok(settings));
    assert_eq!(decode(&[Tag::required(900)]), Err(Error::UnknownExtension(1801)));
    assert!(decode(&[Tag::ignorable(901), Tag::ignorable(900)]).is_err_and(Error::is_damage));
}
