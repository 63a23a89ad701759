// SPDX-License-Identifier: GPL-2.0

//! Files that share blocks: FICLONE, FICLONERANGE, FIDEDUPERANGE and `copy_file_range`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::harness::ioctls::*;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(a_reflink_takes_no_space_until_it_changes).sagafs_only(),
    case!(files_of_every_size_dirty_or_cold).sagafs_only(),
    case!(ranges_replace_data_holes_and_mapped_pages).sagafs_only(),
    case!(the_largest_file_is_shared_and_punched).sagafs_only(),
    case!(bad_ranges_are_refused).sagafs_only(),
    case!(dedupe_shares_only_equal_bytes).sagafs_only(),
    case!(copy_file_range_copies_any_range),
    case!(copy_file_range_shares_between_filesets).sagafs_only(),
    case!(a_quota_counts_each_reference).sagafs_only(),
    case!(space_comes_back_in_any_order).sagafs_only(),
    case!(the_cleaner_keeps_blocks_shared).sagafs_only().on_small_disk(),
    case!(references_survive_power_cuts).sagafs_only(),
    case!(a_dump_has_every_reference).sagafs_only(),
    case!(opposite_directions_do_not_deadlock).sagafs_only(),
];

const SIZE: usize = 8 * MIB;

/// Makes "file" and a reflink of it, "twin", and returns their contents.
fn make_twins() -> Outcome<Vec<u8>> {
    let data = pattern(1, SIZE);
    fs::write("file", &data)?;
    run("cp", &["--reflink=always", "file", "twin"]);
    Ok(data)
}

/// Work in proportion to the range, and not to the data in it, would never end.
fn the_largest_file_is_shared_and_punched(filesystem: &Filesystem) -> Outcome {
    const END: usize = i64::MAX as usize;
    let (free, file, twin) = (filesystem.free_bytes()?, open("file")?, open("twin")?);
    let last_byte = |file: &File| {
        let mut byte = [9];
        file.read_exact_at(&mut byte, END as u64 - 1).map(|()| byte[0])
    };
    file.write_all_at(&[1], END as u64 - 1)?;
    twin.write_all_at(&pattern(1, 4 * MIB), 1 << 40)?;
    clone_file(&file, &twin)?;
    for mode in [PUNCH, ZERO] {
        let punched = fallocate(&file, mode, 0..END);
        assert_eq!(punched.is_ok(), mode == PUNCH, "{punched:?}");
    }
    assert_eq!([last_byte(&file)?, last_byte(&twin)?], [0, 1]);
    twin.sync_all()?;
    filesystem.assert_used(free, 0)
}

fn a_reflink_takes_no_space_until_it_changes(filesystem: &Filesystem) -> Outcome {
    let free = filesystem.free_bytes()?;
    let data = make_twins()?;
    filesystem.check_twice(|| {
        assert_eq!(bytes_held(&open("twin")?)?, SIZE);
        filesystem.assert_used(free, SIZE)
    })?;
    let (mut file, mut twin) = (data.clone(), data);
    open("file")?.write_all_at(&vec![1; 2 * MIB], 1)?;
    file[1..][..2 * MIB].fill(1);
    map_shared(&open("twin")?)?[4 * MIB..6 * MIB].fill(2);
    twin[4 * MIB..6 * MIB].fill(2);
    filesystem.check_twice(|| {
        assert_file("file", &file);
        assert_file("twin", &twin);
        filesystem.assert_used(free, SIZE + 4 * MIB)
    })?;
    fs::remove_file("file")?;
    filesystem.assert_used(free, SIZE)?;
    assert_file("twin", &twin);
    fs::remove_file("twin")?;
    filesystem.assert_used(free, 0)
}

fn files_of_every_size_dirty_or_cold(filesystem: &Filesystem) -> Outcome {
    let sizes = [0, 100, PAGE - 1, PAGE, PAGE + 100, 70 * PAGE + 100];
    let mut models = Vec::new();
    for (size, old_size) in
        sizes.iter().flat_map(|&size| [0, size / 2, size].map(|old| (size, old)))
    {
        for is_cold in [false, true] {
            let (name, mut data) =
                (format!("{} {size} {old_size} {is_cold}", models.len()), pattern(1, size));
            let (source, target) = (open("source")?, open(&name)?);
            source.write_all_at(&data, 0)?;
            target.write_all_at(&pattern(2, old_size), 0)?;
            if is_cold {
                evict(&source).and(evict(&target))?;
            }
            clone_file(&source, &target)?;
            // The shared last block gets another end in each.
            source.write_all_at(b"source", size as u64)?;
            target.write_all_at(b"target", size as u64 + 10)?;
            splice_in(&mut data, size + 10, b"target");
            fs::remove_file("source")?;
            models.push((name, data));
        }
    }
    filesystem.check_twice(|| {
        models.iter().for_each(|(name, data)| assert_file(name, data));
        Ok(())
    })
}

fn ranges_replace_data_holes_and_mapped_pages(filesystem: &Filesystem) -> Outcome {
    let (mut data, mut model) = (pattern(1, MIB + 100), pattern(2, MIB));
    let (source, target) = (synced("source", &data)?, synced("target", &model)?);
    fallocate(&source, PUNCH, 10 * PAGE..20 * PAGE)?;
    data[10 * PAGE..20 * PAGE].fill(0);
    let mut map = map_shared(&target)?;
    map.copy_from_slice(&model);
    target.set_modified(std::time::UNIX_EPOCH)?;
    chmod("target", 0o4777)?;
    as_user(1000, || Ok(clone_range(&source, 5 * PAGE..30 * PAGE, &target, PAGE)?))?;
    splice_in(&mut model, PAGE, &data[5 * PAGE..30 * PAGE]);
    assert_bytes(&map, &model);
    assert!(target.metadata()?.mode() == 0o100777 && target.metadata()?.mtime() > 0);

    clone_range(&target, 0..40 * PAGE, &target, 100 * PAGE)?;
    model.copy_within(..40 * PAGE, 100 * PAGE);
    clone_range(&source, 200 * PAGE..200 * PAGE, &target, 2 * MIB)?;
    splice_in(&mut model, 2 * MIB, &data[200 * PAGE..]);
    drop((map, source, target));
    filesystem.check_twice(|| {
        assert_file("source", &data);
        assert_file("target", &model);
        Ok(())
    })
}

fn bad_ranges_are_refused(filesystem: &Filesystem) -> Outcome {
    let (data, old) = (pattern(1, 4 * PAGE + 100), pattern(2, 8 * PAGE));
    let (source, target) = (synced("source", &data)?, synced("target", &old)?);
    let (unaligned_start, unaligned_end, past_the_end) = (1..PAGE + 1, 0..100, 8 * PAGE..9 * PAGE);
    // The last is the source's short last block, which would leave a gap in the target's data.
    for range in [unaligned_start, unaligned_end, past_the_end, 4 * PAGE..data.len()] {
        assert_errno(clone_range(&source, range, &target, 0), Errno::INVAL);
    }
    assert_errno(clone_range(&source, 0..PAGE, &target, 1), Errno::INVAL);
    assert_errno(clone_range(&target, 0..2 * PAGE, &target, PAGE), Errno::INVAL);
    assert_errno(clone_file(&source, &File::open("target")?), Errno::BADF);
    assert_errno(clone_file(&File::open(".")?, &target), Errno::ISDIR);
    let home = create(filesystem, "home", "");
    assert_errno(clone_file(&source, &open(home.path("file"))?), Errno::XDEV);
    assert_file("target", &old);
    Ok(())
}

fn dedupe_shares_only_equal_bytes(filesystem: &Filesystem) -> Outcome {
    let (free, data) = (filesystem.free_bytes()?, pattern(1, SIZE));
    let (source, target) = (synced("source", &data)?, synced("target", &data)?);
    target.write_all_at(&[!data[SIZE - 1]], SIZE as u64 - 1)?;
    let (expected, modified) = (fs::read("target")?, target.metadata()?.modified()?);
    assert_eq!(dedupe(&source, 0..SIZE, &target, 0)?, None);
    filesystem.assert_used(free, 2 * SIZE)?;
    drop_caches()?;
    assert_eq!(dedupe(&source, 0..6 * MIB, &target, 0)?, Some(6 * MIB));
    filesystem.assert_used(free, 2 * SIZE - 6 * MIB)?;
    assert_eq!(target.metadata()?.modified()?, modified);
    assert_file("target", &expected);
    Ok(())
}

fn copy_file_range_copies_any_range(_: &Filesystem) -> Outcome {
    let (data, mut model) = (pattern(1, MIB + 100), pattern(2, 2 * MIB));
    let (source, target) = (synced("source", &data)?, synced("target", &model)?);
    let ranges = [0..100, 0..5 * PAGE + 1, 7..9 * PAGE, PAGE..2 * MIB, 2 * MIB..3 * MIB];
    for (range, at) in ranges.iter().flat_map(|range| [0, 7, 3 * MIB].map(|at| (range.clone(), at)))
    {
        let bytes = &data[range.start.min(data.len())..range.end.min(data.len())];
        assert_eq!(copy_range(&source, range, &target, at)?, bytes.len());
        splice_in(&mut model, at, bytes);
        assert_file("target", &model);
    }
    Ok(())
}

fn copy_file_range_shares_between_filesets(filesystem: &Filesystem) -> Outcome {
    let (free, data) = (filesystem.free_bytes()?, pattern(1, SIZE + 100));
    let copy = |from: &std::path::Path, to: &std::path::Path| {
        assert_eq!(copy_range(&File::open(from)?, 0..2 * SIZE, &open(to)?, 0)?, data.len());
        assert_file(to, &data);
        Outcome::Ok(())
    };
    let home = create(filesystem, "home", "");
    fs::write(home.path("file"), &data)?;
    copy(&home.path("file"), &home.path("twin"))?;
    copy(&home.path("file"), "from home".as_ref())?;
    sagafs("clone /mnt home");
    fs::remove_file(home.path("file"))?;
    let backup = Mounted::new(filesystem, "home.backup");
    copy(&backup.path("file"), &home.path("recovered"))?;
    copy(&backup.path("file"), "from the backup".as_ref())?;
    filesystem.assert_used(free, SIZE)?;

    // Another aggregate has no blocks to share.
    let other = Second::mounted()?;
    run("cp", &["from home", &Second::fileset("root").0]);
    assert_file(Second::fileset("root").path("from home"), &data);

    drop((other, backup, home));
    sagafs("delete /mnt home --with-clones --wait");
    filesystem.remount();
    for name in ["from home", "from the backup"] {
        filesystem.assert_used(free, SIZE)?;
        assert_file(name, &data);
        fs::remove_file(name)?;
    }
    filesystem.assert_used(free, 0)
}

fn a_quota_counts_each_reference(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 5M");
    let (second, third) = (open(alice.path("second"))?, open(alice.path("third"))?);
    let (first, once) = (synced(alice.path("first"), &pattern(1, 2 * MIB))?, visible("alice")?);
    for _ in 0..2 {
        clone_file(&first, &second)?;
        assert_eq!(visible("alice")?, once + 2 * MIB);
    }
    assert_errno(clone_file(&first, &third), Errno::DQUOT);
    let outside = synced("outside", &pattern(2, 2 * MIB))?;
    assert_errno(copy_range(&outside, 0..2 * MIB, &third, 0), Errno::DQUOT);
    assert!(visible("alice")? <= 5 * MIB);
    second.set_len(0).and(third.set_len(0))?;
    assert_eq!(visible("alice")?, once);
    Ok(())
}

/// Two files, a clone and a writable clone hold the same blocks. Each in turn is the last.
fn space_comes_back_in_any_order(filesystem: &Filesystem) -> Outcome {
    let free = filesystem.free_bytes()?;
    for last in 0..4 {
        let data = pattern(1, SIZE);
        let file = synced("file", &data)?;
        sagafs("clone /mnt root before");
        clone_file(&file, &open("twin")?)?;
        drop(file);
        sagafs("clone /mnt root after --writable");
        let mut holders = ["file", "before", "twin", "after"];
        holders.rotate_left((last + 1) % 4);
        for holder in holders {
            filesystem.assert_used(free, SIZE)?;
            if let "file" | "twin" = holder {
                drop_caches()?;
                assert_file(holder, &data);
                fs::remove_file(holder)?;
            } else {
                assert_file(Mounted::new(filesystem, holder).path("file"), &data);
                sagafs(&format!("delete /mnt {holder} --wait"));
            }
        }
        filesystem.assert_used(free, 0)?;
    }
    Ok(())
}

fn the_cleaner_keeps_blocks_shared(filesystem: &Filesystem) -> Outcome {
    const KEPT: usize = 16 * PAGE;
    let (free, data) = (filesystem.free_bytes()?, pattern(1, 4 * SIZE));
    let (file, twin) = (synced("file", &data)?, open("twin")?);
    // Three quarters of each segment die.
    for (index, start) in (0..data.len()).step_by(4 * KEPT).enumerate() {
        clone_range(&file, start..start + KEPT, &twin, index * KEPT)?;
        fallocate(&file, PUNCH, start + KEPT..start + 4 * KEPT)?;
    }
    let places =
        |file| extents(file).map(|all| all.iter().map(|it| it.physical).collect::<Vec<_>>());
    let before = places(&twin)?;
    sagafs("clean /mnt");
    assert!(places(&twin)? != before, "no block was moved");
    drop((file, twin));
    filesystem.remount();
    filesystem.assert_used(free, SIZE)?;
    let kept = |bytes: &[u8]| bytes.chunks(KEPT).step_by(4).collect::<Vec<_>>().concat();
    assert_bytes(&kept(&fs::read("file")?), &kept(&data));
    fs::remove_file("file")?;
    assert_file("twin", &kept(&data));
    fs::remove_file("twin")?;
    filesystem.assert_used(free, 0)
}

fn references_survive_power_cuts(filesystem: &Filesystem) -> Outcome {
    let (free, mut data) = (filesystem.free_bytes()?, Vec::new());
    until_power_cut(filesystem, || {
        data = make_twins()?;
        let unlinked = open("unlinked")?;
        clone_file(&open("twin")?, &unlinked)?;
        fs::remove_file("unlinked")?;
        open("twin")?.sync_all()?;
        Ok(unlinked)
    })?;
    for (name, left) in [("file", SIZE), ("twin", 0)] {
        assert_file(name, &data);
        until_power_cut(filesystem, || {
            fs::remove_file(name)?;
            Ok(File::open(".")?.sync_all()?)
        })?;
        filesystem.assert_used(free, left)?;
    }
    Ok(())
}

fn a_dump_has_every_reference(filesystem: &Filesystem) -> Outcome {
    let data = make_twins()?;
    let target = synced("target", &pattern(2, SIZE))?;
    sagafs("clone /mnt root monday");
    // The increment must have these blocks, though they are older than its base.
    clone_file(&open("file")?, &target)?;
    clone_file(&open("file")?, &open("new")?)?;
    sagafs("clone /mnt root tuesday");
    assert_eq!(sagafs("diff /mnt monday tuesday").matches("M /target").count(), 1);
    pipe("/mnt monday", "/mnt copy");
    pipe("/mnt tuesday --since monday", "/mnt copy");
    let copy = Mounted::new(filesystem, "copy");
    ["file", "twin", "target", "new"].iter().for_each(|name| assert_file(copy.path(name), &data));
    assert_eq!(visible("copy")?, visible("root")?);
    Ok(())
}

fn opposite_directions_do_not_deadlock(filesystem: &Filesystem) -> Outcome {
    const LENGTH: usize = 16 * PAGE;
    let home = create(filesystem, "home", "");
    let paths = ["a".into(), "b".into(), home.path("c")];
    (1..).zip(&paths).try_for_each(|(byte, path)| fs::write(path, [byte; LENGTH]))?;
    std::thread::scope(|scope| {
        for (from, to) in [(0, 1), (1, 0), (0, 2), (2, 0)].map(|(a, b)| (&paths[a], &paths[b])) {
            scope.spawn(move || -> Outcome {
                let (source, target) = (open(from)?, open(to)?);
                for round in 1..60 {
                    map_shared(&source)?[..PAGE].fill(round);
                    assert_eq!(copy_range(&source, 0..LENGTH, &target, 0)?, LENGTH);
                }
                Ok(())
            });
        }
    });
    for path in paths {
        let found = fs::read(path)?;
        assert!(found.len() == LENGTH && !found.contains(&0));
    }
    Ok(())
}
