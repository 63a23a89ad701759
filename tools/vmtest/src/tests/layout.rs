// SPDX-License-Identifier: GPL-2.0

//! Where a file has data: `SEEK_DATA`, `SEEK_HOLE` and FIEMAP.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::fs::{seek, SeekFrom};

use crate::harness::ioctls::*;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(seeking_finds_dirty_clean_and_cold_data),
    case!(seeking_within_a_block_and_at_the_end),
    case!(preallocated_blocks_are_holes_until_written),
    case!(fiemap_gives_the_place_on_the_disk),
    case!(fiemap_of_a_range_and_of_a_count),
    case!(fiemap_marks_dirty_data_and_leaves_it_so).sagafs_only(),
    case!(fiemap_marks_inline_data).sagafs_only(),
    case!(fiemap_marks_what_is_shared).sagafs_only(),
    case!(copies_stay_sparse),
];

/// Far enough apart that no folio joins two.
const ISLANDS: [(usize, usize); 3] =
    [(0, PAGE), (8 * MIB, 9 * MIB), (1 << 40, (1 << 40) + 3 * PAGE)];

fn write_ranges(file: &File, ranges: &[(usize, usize)]) -> Outcome {
    for &(start, end) in ranges {
        file.write_all_at(&pattern(start as u64, end - start), start as u64)?;
    }
    Ok(())
}

pub fn data_ranges(file: &File) -> Outcome<Vec<(usize, usize)>> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    loop {
        let start = match seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return Ok(ranges),
            start => start?,
        };
        end = seek(file, SeekFrom::Hole(start))?;
        assert!(end > start, "there is both data and a hole at {start}");
        ranges.push((start as usize, end as usize));
    }
}

fn seeking_finds_dirty_clean_and_cold_data(filesystem: &Filesystem) -> Outcome {
    let file = open("file")?;
    file.set_len(2 << 40)?;
    write_ranges(&file, &ISLANDS[1..2])?;
    file.sync_all()?;
    write_ranges(&file, &[ISLANDS[0], ISLANDS[2]])?;
    let dirty = Pages::of(&file)?.dirty;
    assert_eq!(data_ranges(&file)?, ISLANDS);
    assert!(dirty > 0 && Pages::of(&file)?.dirty == dirty, "seeking wrote the file back");
    // Zeros that were only read are no data.
    file.read_exact_at(&mut [0; PAGE], 20 * MIB as u64)?;
    file.sync_all()?;
    drop(file);
    filesystem.check_twice(|| {
        assert_eq!(data_ranges(&open("file")?)?, ISLANDS);
        Ok(())
    })
}

fn seeking_within_a_block_and_at_the_end(filesystem: &Filesystem) -> Outcome {
    let sizes = [1, 100, PAGE, PAGE + 100, 50 * PAGE + 100];
    sizes.iter().try_for_each(|&size| fs::write(size.to_string(), pattern(1, size)))?;
    filesystem.check_twice(|| {
        for size in sizes.map(|size| size as u64) {
            let file = open(size.to_string())?;
            assert_eq!(seek(&file, SeekFrom::Data(size - 1))?, size - 1);
            assert_eq!(seek(&file, SeekFrom::Hole(0))?, size);
            for past in [size, size + 1, u64::MAX] {
                assert_errno(seek(&file, SeekFrom::Data(past)), Errno::NXIO);
                assert_errno(seek(&file, SeekFrom::Hole(past)), Errno::NXIO);
            }
        }
        Ok(())
    })?;
    let file = open("empty")?;
    file.set_len(MIB as u64)?;
    assert_eq!((data_ranges(&file)?, seek(&file, SeekFrom::Hole(77))?), (vec![], 77));
    Ok(())
}

fn preallocated_blocks_are_holes_until_written(_: &Filesystem) -> Outcome {
    let (file, written) = (open("file")?, [(4 * MIB, 5 * MIB)]);
    fallocate(&file, ALLOCATE, 0..10 * MIB)?;
    assert_eq!(data_ranges(&file)?, []);
    write_ranges(&file, &written)?;
    assert_eq!(data_ranges(&file)?, written);
    assert_eq!(ranges_with(&file, Extent::UNWRITTEN)?, [(0, 4 * MIB), (5 * MIB, 10 * MIB)]);
    assert_eq!(ranges_with(&file, 0)?, [(0, 10 * MIB)]);

    let stored = 8 * MIB as u64;
    map_shared(&file)?[stored as usize] = 1;
    assert!((5 * MIB as u64..=stored).contains(&seek(&file, SeekFrom::Data(5 * MIB as u64))?));
    Ok(())
}

fn fiemap_gives_the_place_on_the_disk(filesystem: &Filesystem) -> Outcome {
    let scattered = (0..30).map(|index| (MIB + index * 3 * PAGE, MIB + (index * 3 + 2) * PAGE));
    let ranges: Vec<_> = scattered.chain(ISLANDS[1..].iter().copied()).collect();
    let (file, disk) = (open("file")?, open_disk_to_read(filesystem.device)?);
    assert_eq!(extents(&file)?, []);
    write_ranges(&file, &ranges)?;
    assert_eq!(ranges_with(&file, 0)?, ranges);
    for extent in extents(&file)? {
        assert_eq!(extent.flags & (Extent::UNWRITTEN | Extent::SHARED | Extent::INLINE), 0);
        let on_disk = read_aligned(&disk, extent.physical, extent.length)?;
        assert_bytes(&on_disk, &read_aligned(&file, extent.logical, extent.length)?);
    }
    Ok(())
}

fn fiemap_of_a_range_and_of_a_count(_: &Filesystem) -> Outcome {
    let file = open("file")?;
    write_ranges(&file, &ISLANDS)?;
    assert_eq!(fiemap::<0>(&file, 0, usize::MAX)?.1, extents(&file)?.len());
    assert_eq!(fiemap::<4>(&file, MIB, MIB)?.1, 0);
    let (found, _) = fiemap::<4>(&file, 8 * MIB + 5000, 10)?;
    assert!(matches!(found[..], [only] if only.range().contains(&(8 * MIB + 5000))), "{found:?}");
    assert_errno(fiemap::<4>(&file, 0, 0), Errno::INVAL);
    Ok(())
}

fn fiemap_marks_dirty_data_and_leaves_it_so(_: &Filesystem) -> Outcome {
    let file = synced("file", &pattern(1, 10 * PAGE))?;
    write_ranges(&file, &[(4 * PAGE, 6 * PAGE), (60 * PAGE, 200 * PAGE)])?;
    let delayed = Extent::DELAYED | Extent::UNKNOWN;
    let expected = [(0, 4, 0), (4, 6, delayed), (6, 10, 0), (60, 200, delayed | Extent::LAST)];
    for _ in 0..2 {
        let found = fiemap_with::<8>(&file, 0, usize::MAX, 0)?.0;
        let found = found.iter().map(|it| (it.logical / PAGE, it.range().end / PAGE, it.flags));
        assert_eq!(Vec::from_iter(found), expected);
    }
    assert_eq!(ranges_with(&file, Extent::DELAYED)?, []);
    Ok(())
}

fn fiemap_marks_inline_data(filesystem: &Filesystem) -> Outcome {
    fs::write("file", pattern(1, 100))?;
    filesystem.check_twice(|| {
        assert_eq!(ranges_with(&open("file")?, Extent::INLINE | Extent::LAST)?, [(0, PAGE)]);
        Ok(())
    })
}

fn fiemap_marks_what_is_shared(_: &Filesystem) -> Outcome {
    let shared = |file| ranges_with(file, Extent::SHARED);
    let (file, twin) = (synced("file", &pattern(1, 3 * MIB))?, open("twin")?);
    clone_range(&file, MIB..2 * MIB, &twin, 0)?;
    assert_eq!([shared(&file)?, shared(&twin)?], [[(MIB, 2 * MIB)], [(0, MIB)]]);
    twin.set_len(0)?;
    assert_eq!(shared(&file)?, []);

    sagafs("clone /mnt root");
    write_ranges(&file, &[(0, MIB)])?;
    assert_eq!(shared(&file)?, [(MIB, 3 * MIB)]);
    sagafs("delete /mnt root.backup --wait");
    assert_eq!(shared(&file)?, []);
    Ok(())
}

/// Without a way to find holes, these would read a tebibyte.
fn copies_stay_sparse(_: &Filesystem) -> Outcome {
    write_ranges(&open("file")?, &ISLANDS)?;
    run("sh", &["-ec", "cp --reflink=never file copy; mkdir out; tar -cS file | tar -xC out"]);
    for name in ["copy", "out/file"] {
        let copy = open(name)?;
        assert_eq!(data_ranges(&copy)?, ISLANDS);
        for (start, end) in ISLANDS {
            assert_bytes(
                &read_aligned(&copy, start, end - start)?,
                &pattern(start as u64, end - start),
            );
        }
    }
    Ok(())
}
