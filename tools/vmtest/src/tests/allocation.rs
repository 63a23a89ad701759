// SPDX-License-Identifier: GPL-2.0

//! `fallocate`: preallocating, punching and zeroing, and what preallocation promises.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::FallocateFlags;

use crate::harness::ioctls::{clone_file, ranges_with, Extent};
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(preallocation_takes_space_and_reads_as_zeros),
    // In Linux 7.3, ext4 shows old data in an uncached last block that is zeroed past the end.
    case!(every_mode_on_every_edge).sagafs_only(),
    case!(punching_frees_blocks_and_reaches_mappings),
    case!(truncation_drops_what_is_past_the_end),
    case!(each_mode_sets_times_and_drops_setuid),
    case!(other_modes_and_bad_ranges_are_refused).sagafs_only(),
    case!(survives_a_power_cut),
    case!(survives_dump_and_restore).sagafs_only(),
    case!(counts_against_the_quota).sagafs_only(),
    case!(a_full_disk_takes_writes_to_preallocated_blocks).on_small_disk(),
    case!(a_full_disk_takes_overwrites_and_punches).on_small_disk(),
    case!(a_full_disk_refuses_writes_to_shared_blocks).sagafs_only().on_small_disk(),
    case!(a_full_and_slow_disk_can_be_rewritten_whole).on_small_disk().stock_kernel_only(),
];

fn preallocation_takes_space_and_reads_as_zeros(filesystem: &Filesystem) -> Outcome {
    let free = filesystem.free_bytes()?;
    let (file, before) = (open("file")?, DiskCounters::of(filesystem.device)?);
    fallocate(&file, ALLOCATE, 0..8 * MIB)?;
    fallocate(&file, KEEP_SIZE, 4 * MIB..40 * MIB)?;
    file.write_all_at(b"data", MIB as u64 + 1)?;
    file.sync_all()?;
    assert!(DiskCounters::of(filesystem.device)?.bytes_written < before.bytes_written + 20 * MIB);
    drop(file);

    let mut model = vec![0; 8 * MIB];
    splice_in(&mut model, MIB + 1, b"data");
    filesystem.check_twice(|| {
        assert_file("file", &model);
        assert_eq!(bytes_held(&open("file")?)?, 40 * MIB);
        filesystem.assert_used(free, 40 * MIB)
    })?;
    fs::remove_file("file")?;
    filesystem.assert_used(free, 0)
}

/// The edges are in an inline file, in a block, between blocks, and past the end.
fn every_mode_on_every_edge(filesystem: &Filesystem) -> Outcome {
    const EDGES: [usize; 6] = [0, 50, PAGE, PAGE + 50, 5 * PAGE + 7, 20 * PAGE];
    let ranges = EDGES.iter().flat_map(|&start| EDGES.map(|end| start..end));
    let mut models = Vec::new();
    for range in ranges.filter(|range| !range.is_empty()) {
        for mode in [ALLOCATE, KEEP_SIZE, PUNCH, ZERO, ZERO | KEEP_SIZE] {
            for size in [100, PAGE + 100, 9 * PAGE + 100] {
                let (name, mut model) = (format!("{range:?} {mode:?} {size}"), pattern(1, size));
                let file = open(&name)?;
                file.write_all_at(&model, 0)?;
                // Dirty and cold files take turns. Three sizes make every size meet both.
                if models.len() % 2 == 0 {
                    evict(&file)?;
                }
                fallocate(&file, mode, range.clone())?;
                if !mode.contains(KEEP_SIZE) {
                    model.resize(size.max(range.end), 0);
                }
                if mode == PUNCH || mode.contains(ZERO) {
                    model[range.start.min(size)..range.end.min(size)].fill(0);
                }
                models.push((name, model));
            }
        }
    }
    filesystem.check_twice(|| {
        models.iter().for_each(|(name, model)| assert_file(name, model));
        Ok(())
    })
}

fn punching_frees_blocks_and_reaches_mappings(filesystem: &Filesystem) -> Outcome {
    let (free, mut model) = (filesystem.free_bytes()?, pattern(1, 8 * MIB));
    let file = synced("file", &model)?;
    let mut map = map_shared(&file)?;
    map[..2 * MIB].fill(1);
    model[..2 * MIB].fill(1);
    fallocate(&file, PUNCH, MIB - 1..7 * MIB + 1)?;
    model[MIB - 1..7 * MIB + 1].fill(0);
    assert_bytes(&map, &model);
    filesystem.assert_used(free, 2 * MIB)?;

    // The block needs a reservation again, though its page was writable before.
    (map[MIB], model[MIB]) = (2, 2);
    fallocate(&file, ZERO, 4 * MIB..8 * MIB)?;
    model[4 * MIB..].fill(0);
    assert_bytes(&map, &model);
    drop((map, file));
    filesystem.remount();
    assert_file("file", &model);
    assert!(bytes_held(&open("file")?)? > 5 * MIB, "zeroing must preallocate");
    Ok(())
}

fn truncation_drops_what_is_past_the_end(filesystem: &Filesystem) -> Outcome {
    let (free, file) = (filesystem.free_bytes()?, synced("file", &pattern(1, MIB))?);
    for size in [MIB, MIB / 2, 0] {
        fallocate(&file, KEEP_SIZE, 0..10 * MIB)?;
        assert_eq!(bytes_held(&file)?, 10 * MIB);
        file.set_len(size as u64)?;
        assert_eq!(bytes_held(&file)?, size);
        filesystem.assert_used(free, size)?;
    }
    fallocate(&file, KEEP_SIZE, 0..10 * MIB)?;
    file.set_len(MIB as u64)?;
    assert_eq!(bytes_held(&file)?, 10 * MIB, "growing must keep them");
    assert_file("file", &vec![0; MIB]);
    Ok(())
}

fn each_mode_sets_times_and_drops_setuid(_: &Filesystem) -> Outcome {
    let file = synced("file", &[1; PAGE])?;
    for mode in [ALLOCATE, PUNCH, ZERO] {
        file.set_modified(std::time::UNIX_EPOCH)?;
        chmod("file", 0o4777)?;
        as_user(1000, || Ok(fallocate(&file, mode, 0..2 * PAGE)?))?;
        let status = file.metadata()?;
        assert!(status.mode() == 0o100777 && status.mtime() > 0, "{mode:?}: {status:?}");
    }
    Ok(())
}

fn other_modes_and_bad_ranges_are_refused(filesystem: &Filesystem) -> Outcome {
    let (free, data) = (filesystem.free_bytes()?, pattern(1, 4 * PAGE));
    let file = synced("file", &data)?;
    for mode in [
        FallocateFlags::COLLAPSE_RANGE,
        FallocateFlags::INSERT_RANGE,
        FallocateFlags::UNSHARE_RANGE,
    ] {
        assert_errno(fallocate(&file, mode, 0..PAGE), Errno::OPNOTSUPP);
    }
    let largest = i64::MAX as usize;
    assert_errno(fallocate(&file, ALLOCATE, largest - 1..largest + PAGE), Errno::FBIG);
    assert_errno(fallocate(&File::open("file")?, ALLOCATE, 0..PAGE), Errno::BADF);
    assert_errno(fallocate(&file, KEEP_SIZE, 0..2 * free), Errno::NOSPC);
    assert_file("file", &data);
    file.set_len(0)?;
    filesystem.assert_used(free, 0)
}

/// Gives `file` data, a punched hole, and preallocated blocks before and past its end.
fn make_patchwork(file: &File) -> Outcome {
    file.write_all_at(&pattern(1, 2 * MIB), 0)?;
    fallocate(file, PUNCH, MIB..2 * MIB)?;
    fallocate(file, ALLOCATE, 2 * MIB..3 * MIB)?;
    Ok(fallocate(file, KEEP_SIZE, 5 * MIB..6 * MIB)?)
}

#[track_caller]
fn assert_patchwork(path: impl AsRef<std::path::Path>) -> Outcome {
    let file = File::open(&path)?;
    assert_file(path, &[pattern(1, MIB), vec![0; 2 * MIB]].concat());
    assert_eq!(ranges_with(&file, Extent::UNWRITTEN)?, [(2 * MIB, 3 * MIB), (5 * MIB, 6 * MIB)]);
    assert_eq!(bytes_held(&file)?, 3 * MIB);
    Ok(())
}

fn survives_a_power_cut(filesystem: &Filesystem) -> Outcome {
    let free = filesystem.free_bytes()?;
    until_power_cut(filesystem, || {
        let (file, unlinked) = (open("file")?, open("unlinked")?);
        fallocate(&unlinked, KEEP_SIZE, 0..20 * MIB)?;
        fs::remove_file("unlinked")?;
        make_patchwork(&file)?;
        file.sync_all()?;
        Ok(unlinked)
    })?;
    assert_patchwork("file")?;
    filesystem.assert_used(free, 3 * MIB)
}

fn survives_dump_and_restore(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    make_patchwork(&open(home.path("early"))?)?;
    let late = synced(home.path("late"), &pattern(2, 3 * MIB))?;
    fallocate(&late, KEEP_SIZE, 3 * MIB..4 * MIB)?;
    sagafs("clone /mnt home monday");
    late.set_len(0)?;
    make_patchwork(&late)?;
    sagafs("clone /mnt home tuesday");
    pipe("/mnt monday", "/mnt copy");
    pipe("/mnt tuesday --since monday", "/mnt copy");
    for fileset in ["tuesday", "copy"].map(|name| Mounted::new(filesystem, name)) {
        assert_patchwork(fileset.path("early"))?;
        assert_patchwork(fileset.path("late"))?;
    }
    assert_eq!(visible("copy")?, visible("home")?);
    Ok(())
}

fn counts_against_the_quota(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 4M");
    let (file, empty) = (open(alice.path("file"))?, visible("alice")?);
    assert_errno(fallocate(&file, ALLOCATE, 0..5 * MIB), Errno::DQUOT);
    file.set_len(0)?;
    // What is there already is not charged again.
    (0..2).try_for_each(|_| fallocate(&file, ALLOCATE, 0..3 * MIB))?;
    assert_eq!(visible("alice")?, empty + 3 * MIB);
    assert!(fill(alice.path("filler"), Errno::DQUOT)? < MIB);

    let full = visible("alice")?;
    file.write_all_at(&pattern(1, 3 * MIB), 0)?;
    assert_eq!(visible("alice")?, full);
    fallocate(&file, PUNCH, 0..MIB)?;
    assert_eq!(visible("alice")?, full - MIB);
    Ok(())
}

/// Writes all of "file" in each way in turn, on a disk that has just refused a write.
fn rewrite_on_a_full_disk(filesystem: &Filesystem, size: usize) -> Outcome {
    fill("filler", Errno::NOSPC)?;
    filesystem.remount();
    let file = open("file")?;
    let ways: [Change<[u8]>; 3] = [
        &|data| file.write_all_at(data, 0),
        &|data| map_shared(&file).map(|mut map| map.copy_from_slice(data)),
        &|data| write_aligned(&open_direct("file")?, data, 0),
    ];
    for (seed, write) in (1..).zip(ways) {
        let data = pattern(seed, size);
        write(&data)?;
        evict(&file)?;
        assert_file("file", &data);
    }
    Ok(())
}

fn a_full_disk_takes_writes_to_preallocated_blocks(filesystem: &Filesystem) -> Outcome {
    fallocate(&open("file")?, ALLOCATE, 0..24 * MIB)?;
    rewrite_on_a_full_disk(filesystem, 24 * MIB)?;
    assert_errno(fallocate(&open("filler")?, KEEP_SIZE, 500 * MIB..510 * MIB), Errno::NOSPC);
    Ok(())
}

fn a_full_disk_takes_overwrites_and_punches(filesystem: &Filesystem) -> Outcome {
    synced("file", &pattern(0, 24 * MIB))?;
    rewrite_on_a_full_disk(filesystem, 24 * MIB)?;
    let file = open("file")?;
    fallocate(&file, PUNCH, 100..20 * MIB + 100)?;
    file.sync_all()?;
    Ok(fs::write("more", pattern(1, 10 * MIB))?)
}

/// The old blocks would stay, so these writes need space that nothing has set aside.
fn a_full_disk_refuses_writes_to_shared_blocks(_: &Filesystem) -> Outcome {
    let (old, new) = (pattern(1, 8 * MIB), pattern(2, 8 * MIB));
    let cloned = synced("cloned", &old)?;
    sagafs("clone /mnt root");
    let reflinked = synced("reflinked", &old)?;
    clone_file(&reflinked, &open("twin")?)?;
    fill("filler", Errno::NOSPC)?;
    for file in [&cloned, &reflinked] {
        assert_errno(file.write_all_at(&new, 0), Errno::NOSPC);
        file.sync_all()?;
    }
    assert_file("twin", &old);

    fs::remove_file("twin")?;
    sagafs("delete /mnt root.backup --wait");
    for file in [cloned, reflinked] {
        file.write_all_at(&new, 0)?;
        file.sync_all()?;
    }
    ["cloned", "reflinked"].iter().for_each(|name| assert_file(name, &new));
    Ok(())
}

/// An old block dies only when its new one has been written, so many are held twice at a time.
fn a_full_and_slow_disk_can_be_rewritten_whole(filesystem: &Filesystem) -> Outcome {
    let (size, chunk) = (fill("file", Errno::NOSPC)?, pattern(2, MIB));
    let mapper = Mapper::insert(filesystem)?;
    mapper.delay_writes(50);
    let pieces = (0..size).step_by(MIB).map(|at| (at, &chunk[..MIB.min(size - at)]));
    let file = open("file")?;
    pieces.clone().try_for_each(|(at, bytes)| file.write_all_at(bytes, at as u64))?;
    evict(&file)?;
    for (at, bytes) in pieces {
        assert_bytes(&read_aligned(&file, at, MIB)?, bytes);
    }
    drop(file);
    mapper.remove();
    filesystem.fsck();
    Ok(())
}
