// SPDX-License-Identifier: GPL-2.0

//! A disk that returns wrong bytes. A block to damage is found by searching the disk for its data.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(bad_data_fails_only_its_block).sagafs_only().on_small_disk(),
    case!(direct_reads_and_reflinks_meet_bad_data).sagafs_only().on_small_disk(),
    case!(unreadable_data_fails_only_its_block).sagafs_only().on_small_disk(),
    case!(bad_small_file_spares_its_neighbours).sagafs_only().on_small_disk(),
    case!(the_cleaner_keeps_bad_data_bad).sagafs_only().on_small_disk(),
    case!(corruption_on_the_way_is_noticed).sagafs_only().on_small_disk(),
    case!(bad_node_makes_the_fileset_read_only).sagafs_only().on_small_disk(),
    case!(bad_commit_record_is_not_the_end_of_the_log).sagafs_only().on_small_disk(),
];

/// These tests write so little that all of it lies this near the start of the disk.
const SEARCHED: usize = 32 * MIB;
const FILE_SIZE: usize = 2 * MIB;
/// The block of the file that is damaged, in the middle of a large folio.
const BAD_BLOCK: usize = 301;

/// Where the disk has `bytes`, looking only at multiples of `alignment`.
fn find(filesystem: &Filesystem, bytes: &[u8], alignment: usize) -> Outcome<Vec<usize>> {
    let image = read_image(filesystem.device, SEARCHED)?;
    let is_match =
        |&offset: &usize| image[offset] == bytes[0] && image[offset..].starts_with(bytes);
    let offsets: Vec<_> = (0..SEARCHED).step_by(alignment).filter(is_match).collect();
    assert!(!offsets.is_empty(), "the disk does not have the bytes");
    Ok(offsets)
}

fn flip_a_bit(filesystem: &Filesystem, offsets: Vec<usize>) -> Outcome {
    let disk = open(filesystem.device)?;
    for offset in offsets {
        let mut byte = [0];
        disk.read_exact_at(&mut byte, offset as u64)?;
        disk.write_all_at(&[byte[0] ^ 1], offset as u64)?;
    }
    Ok(disk.sync_all()?)
}

/// Writes "file", and returns its contents and where the block to damage is.
fn write_victim(filesystem: &Filesystem) -> Outcome<(Vec<u8>, Vec<usize>)> {
    // No test may find what another left on the disk.
    let data = pattern(fastrand::u64(..), FILE_SIZE);
    fs::write("file", &data)?;
    filesystem.remount();
    let offsets = find(filesystem, &data[BAD_BLOCK * PAGE..][..PAGE], PAGE)?;
    Ok((data, offsets))
}

/// Reads "file" a block at a time, and returns those that give EIO. The others must be right.
fn failing_blocks(data: &[u8]) -> Outcome<Vec<usize>> {
    let (file, mut found, mut failing) = (File::open("file")?, [0; PAGE], Vec::new());
    for (index, expected) in data.chunks(PAGE).enumerate() {
        match file.read_exact_at(&mut found, (index * PAGE) as u64) {
            Ok(()) => assert_bytes(&found, expected),
            failure => {
                assert_errno(failure, Errno::IO);
                failing.push(index);
            }
        }
    }
    Ok(failing)
}

fn assert_only_the_block_fails(data: &[u8]) -> Outcome {
    let mut log = KernelLog::from_now()?;
    assert_eq!(failing_blocks(data)?, [BAD_BLOCK]);
    let (vnode, offset) = (fs::metadata("file")?.ino(), BAD_BLOCK * PAGE);
    log.assert_has(&format!("fileset root, vnode {vnode}, offset {offset}:"));
    Ok(())
}

fn bad_data_fails_only_its_block(filesystem: &Filesystem) -> Outcome {
    let (data, offsets) = write_victim(filesystem)?;
    filesystem.unmount();
    flip_a_bit(filesystem, offsets)?;
    filesystem.mount();
    assert_only_the_block_fails(&data)?;

    let (file, bad) = (open("file")?, BAD_BLOCK * PAGE);
    let map = map_shared(&file)?;
    let touch = |offset| map.advise_range(memmap2::Advice::PopulateRead, offset, PAGE);
    assert_errno(touch(bad), Errno::FAULT);
    touch(bad - PAGE)?;
    touch(bad + PAGE)?;
    drop(map);

    drop_caches()?;
    let (copy, mut offset) = (open("copy")?, 0);
    while rustix::fs::sendfile(&copy, &file, Some(&mut offset), MIB).is_ok_and(|count| count > 0) {}
    assert_file("copy", &data[..bad]);
    drop(copy);

    let scrub = attempt("sagafs", &["scrub", MOUNT_POINT]);
    let report = String::from_utf8_lossy(&scrub.stdout);
    assert!(!scrub.status.success() && report.contains("/file"), "scrub said: {report}");

    // Part of the block cannot be written, since the rest is unknown. Writing all of it repairs it.
    assert_errno(file.write_at(b"x", bad as u64), Errno::IO);
    file.write_all_at(&data[bad..][..PAGE], bad as u64)?;
    drop(file);
    filesystem.check_twice(|| {
        assert_file("file", &data);
        Ok(())
    })
}

fn direct_reads_and_reflinks_meet_bad_data(filesystem: &Filesystem) -> Outcome {
    let (data, offsets) = write_victim(filesystem)?;
    ioctls::clone_file(&open("file")?, &open("twin")?)?;
    filesystem.unmount();
    flip_a_bit(filesystem, offsets)?;
    filesystem.mount();
    let bad = BAD_BLOCK * PAGE;
    for name in ["file", "twin"] {
        let file = open_direct(name)?;
        assert_errno(read_aligned(&file, bad, PAGE), Errno::IO);
        assert_bytes(&read_aligned(&file, 0, bad)?, &data[..bad]);
        assert_bytes(&read_aligned(&file, bad + PAGE, FILE_SIZE)?, &data[bad + PAGE..]);
        // A read across the block may end short before it, but never has it.
        match read_aligned(&file, 0, FILE_SIZE) {
            Ok(found) => assert!(!found.is_empty() && data[..bad].starts_with(&found)),
            failure => assert_errno(failure, Errno::IO),
        }
        write_aligned(&file, &data[bad..][..PAGE], bad)?;
        assert_file(name, &data);
    }
    Ok(())
}

fn unreadable_data_fails_only_its_block(filesystem: &Filesystem) -> Outcome {
    let (data, offsets) = write_victim(filesystem)?;
    let mapper = Mapper::insert(filesystem)?;
    mapper.fail_range(offsets[0]..offsets[0] + PAGE);
    assert_only_the_block_fails(&data)?;
    mapper.heal();
    assert_file("file", &data);
    mapper.remove();
    filesystem.mount();
    Ok(())
}

/// Small files that are read in order are read ahead together.
fn bad_small_file_spares_its_neighbours(filesystem: &Filesystem) -> Outcome {
    const VICTIM: u64 = 20;
    let seed = fastrand::u32(..) as u64;
    let contents = |index| pattern(seed + index, 2 * PAGE);
    let check = || {
        for index in 0..2 * VICTIM {
            match index {
                VICTIM => assert_errno(fs::read(index.to_string()), Errno::IO),
                _ => assert_file(index.to_string(), &contents(index)),
            }
        }
    };
    (0..2 * VICTIM).try_for_each(|index| fs::write(index.to_string(), contents(index)))?;
    let mapper = Mapper::insert(filesystem)?;
    let offsets = find(filesystem, &contents(VICTIM)[..PAGE], PAGE)?;
    mapper.fail_range(offsets[0]..offsets[0] + PAGE);
    check();
    mapper.remove();

    flip_a_bit(filesystem, offsets)?;
    filesystem.mount();
    check();
    Ok(fs::remove_file(VICTIM.to_string())?)
}

fn the_cleaner_keeps_bad_data_bad(filesystem: &Filesystem) -> Outcome {
    let (mut data, offsets) = write_victim(filesystem)?;
    filesystem.unmount();
    flip_a_bit(filesystem, offsets.clone())?;
    filesystem.mount();
    // The bad block's neighbours die, so its segment is worth cleaning.
    let file = open("file")?;
    for (index, block) in data.chunks_mut(PAGE).enumerate().filter(|(at, _)| *at != BAD_BLOCK) {
        block.fill(index as u8);
        file.write_all_at(block, (index * PAGE) as u64)?;
    }
    drop(file);
    filesystem.remount();
    run("sagafs", &["clean", MOUNT_POINT]);
    run("fstrim", &[MOUNT_POINT]);
    filesystem.remount();
    let old_place = &read_image(filesystem.device, SEARCHED)?[offsets[0]..][..PAGE];
    assert!(old_place[1..] != data[BAD_BLOCK * PAGE..][1..PAGE], "the block was not moved");
    assert_only_the_block_fails(&data)?;
    Ok(fs::remove_file("file")?)
}

/// dm-flakey changes one byte of each request.
fn corruption_on_the_way_is_noticed(filesystem: &Filesystem) -> Outcome {
    let data = vec![0xaa; FILE_SIZE];
    fs::write("file", &data)?;
    let mapper = Mapper::insert(filesystem)?;
    // This brings in the tree's nodes, which are not to be hit.
    assert_file("file", &data);
    rustix::fs::fadvise(File::open("file")?, 0, None, rustix::fs::Advice::DontNeed)?;
    mapper.fail("corrupt_bio_byte 100 r 85 0");
    assert!(!failing_blocks(&data)?.is_empty());
    mapper.heal();
    assert_file("file", &data);
    mapper.remove();
    filesystem.mount();
    Ok(())
}

fn bad_node_makes_the_fileset_read_only(filesystem: &Filesystem) -> Outcome {
    const FILES: u64 = 1000;
    const VICTIM: u64 = 500;
    // Files this small are stored in the tree's leaves.
    let seed = fastrand::u32(..) as u64;
    let contents = |index| pattern(seed + index, 300);
    (0..FILES).try_for_each(|index| fs::write(index.to_string(), contents(index)))?;
    filesystem.unmount();
    flip_a_bit(filesystem, find(filesystem, &contents(VICTIM), 1)?)?;
    filesystem.mount();

    let mut log = KernelLog::from_now()?;
    assert_errno(fs::read(VICTIM.to_string()), Errno::IO);
    log.assert_has("fileset root");
    assert_errno(fs::write("new", ""), Errno::ROFS);
    assert_errno(fs::remove_file("0"), Errno::ROFS);
    assert_errno(fs::write("0", "x"), Errno::ROFS);
    filesystem.check_twice(|| {
        let mut lost = 0;
        for index in 0..FILES {
            match fs::read(index.to_string()) {
                Ok(found) => assert_bytes(&found, &contents(index)),
                failure => {
                    assert_errno(failure, Errno::IO);
                    lost += 1;
                }
            }
        }
        assert!((1..100).contains(&lost), "one leaf took {lost} files with it");
        Ok(())
    })?;
    filesystem.unmount();
    assert_eq!(attempt("fsck.sagafs", &["-n", "-f", filesystem.device]).status.code(), Some(4));
    Ok(())
}

fn bad_commit_record_is_not_the_end_of_the_log(filesystem: &Filesystem) -> Outcome {
    let seed = fastrand::u32(..) as u64;
    let contents = |index| pattern(seed + index, 300);
    let mapper = Mapper::insert(filesystem)?;
    for index in 0..10 {
        fs::write(index.to_string(), contents(index))?;
        File::open(index.to_string())?.sync_all()?;
    }
    mapper.fail("drop_writes");
    mapper.remove();
    flip_a_bit(filesystem, find(filesystem, &contents(5), 1)?)?;

    let mut log = KernelLog::from_now()?;
    assert_errno(filesystem.try_mount(MountFlags::empty()), Errno::UCLEAN);
    log.assert_has("a flushed commit record is damaged");
    filesystem.try_mount(MountFlags::RDONLY)?;
    (0..5).for_each(|index| assert_file(index.to_string(), &contents(index)));
    filesystem.unmount();
    Ok(())
}
