// SPDX-License-Identifier: GPL-2.0

//! Counting space, and running out of it.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};

use memmap2::Advice;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(statfs),
    case!(full_disk_fails_the_write_and_recovers).on_small_disk(),
    case!(full_disk_fails_the_page_fault).on_small_disk(),
    case!(tiny_files_fill_the_gaps).sagafs_only().on_small_disk(),
    case!(refilling_at_once).on_small_disk(),
    case!(overwriting_a_nearly_full_disk).on_small_disk(),
];

/// What `df` may still show when a write has been refused.
const ABOUT_NOTHING: usize = 4 * MIB;

/// Writes copies of `chunk` until the disk is full, and returns how many bytes were accepted.
fn fill(name: &str, chunk: &[u8]) -> Outcome<usize> {
    let file = open(name)?;
    let mut size = 0;
    loop {
        match file.write_at(&chunk[size % chunk.len()..], size as u64) {
            Ok(count) => size += count,
            refusal => break assert_errno(refusal, Errno::NOSPC),
        }
    }
    // Whatever was accepted had its space set aside.
    file.sync_all()?;
    Ok(size)
}

fn assert_filled(name: &str, chunk: &[u8], size: usize) -> Outcome {
    let file = File::open(name)?;
    assert_eq!(file.metadata()?.len(), size as u64);
    let mut found = vec![0; chunk.len()];
    for offset in (0..size).step_by(chunk.len()) {
        let length = chunk.len().min(size - offset);
        file.read_exact_at(&mut found[..length], offset as u64)?;
        assert_bytes(&found[..length], &chunk[..length]);
    }
    Ok(())
}

fn statfs(filesystem: &Filesystem) -> Outcome {
    let device_size = File::open(filesystem.device)?.seek(SeekFrom::End(0))?;
    let empty = rustix::fs::statvfs(".")?;
    assert_eq!((empty.f_frsize, empty.f_namemax), (PAGE as u64, 255));
    assert!((device_size * 8 / 10..=device_size).contains(&(empty.f_blocks * empty.f_frsize)));
    assert!(empty.f_bavail <= empty.f_bfree && empty.f_bfree <= empty.f_blocks);
    assert_ne!(empty.f_fsid, 0);

    let free_at_first = filesystem.free_bytes()?;
    fs::write("file", pattern(1, 50 * MIB))?;
    filesystem.check_twice(|| {
        let used = free_at_first - filesystem.free_bytes()?;
        assert!((49 * MIB..52 * MIB).contains(&used), "50 MiB take {used} bytes");
        let counted = fs::metadata("file")?.blocks() as usize * 512;
        assert!((50 * MIB..51 * MIB).contains(&counted), "st_blocks counts {counted} bytes");
        let now = rustix::fs::statvfs(".")?;
        assert_eq!((now.f_fsid, now.f_blocks), (empty.f_fsid, empty.f_blocks));
        assert_eq!(now.f_files - now.f_ffree, empty.f_files - empty.f_ffree + 1);
        Ok(())
    })?;
    open("file")?.set_len(0)?;
    assert!(filesystem.free_bytes()? >= free_at_first - MIB);
    Ok(())
}

fn full_disk_fails_the_write_and_recovers(filesystem: &Filesystem) -> Outcome {
    let chunk = pattern(1, MIB);
    let free_at_first = filesystem.free_bytes()?;
    for name in ["first", "second"] {
        let size = fill(name, &chunk)?;
        assert!(size > free_at_first * 95 / 100, "only {size} of {free_at_first} bytes fitted");
        filesystem.check_twice(|| {
            assert!(filesystem.free_bytes()? < ABOUT_NOTHING);
            assert_filled(name, &chunk, size)
        })?;
        open(name)?.set_len(size as u64 - 1)?;
        fs::remove_file(name)?;
        rustix::fs::sync();
    }
    Ok(())
}

fn full_disk_fails_the_page_fault(filesystem: &Filesystem) -> Outcome {
    let file = open("mapped")?;
    file.set_len(32 * MIB as u64)?;
    fill("filler", &pattern(1, MIB))?;
    let mut map = map_shared(&file)?;
    // This fails where touching the pages would raise SIGBUS.
    assert_errno(map.advise(Advice::PopulateWrite), Errno::FAULT);
    map.flush()?;

    fs::remove_file("filler")?;
    rustix::fs::sync();
    let data = pattern(2, map.len());
    map.copy_from_slice(&data);
    drop((map, file));
    filesystem.check_twice(|| {
        assert_file("mapped", &data);
        Ok(())
    })
}

/// The free space is in half-empty segments, so only the cleaner can give it out.
fn tiny_files_fill_the_gaps(filesystem: &Filesystem) -> Outcome {
    let write_until_full = |prefix: &str, data: &[u8]| {
        let write = |index| fs::write(format!("{prefix}{index}"), data);
        let (count, refusal) = (0..).map(write).enumerate().find(|(_, done)| done.is_err())?;
        assert_errno::<()>(refusal, Errno::NOSPC);
        Some(count)
    };
    let data = pattern(1, 256 * KIB);
    let large = write_until_full("large", &data).ok_or("never full")?;
    rustix::fs::sync();
    for index in (0..large).step_by(2) {
        fs::remove_file(format!("large{index}"))?;
    }
    let tiny = write_until_full("tiny", &data[..4 * PAGE]).ok_or("never full")?;
    let free = filesystem.free_bytes()?;
    assert!(free < ABOUT_NOTHING, "ENOSPC after {tiny} files, with {free} bytes free");
    filesystem.check_twice(|| {
        (1..large).step_by(2).for_each(|index| assert_file(format!("large{index}"), &data));
        Ok(())
    })
}

fn write_all(count: usize, data: &[u8]) -> io::Result<()> {
    (0..count).try_for_each(|index| fs::write(index.to_string(), data))
}

fn refilling_at_once(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    let count = filesystem.free_bytes()? * 9 / 10 / data.len();
    for _ in 0..10 {
        write_all(count, &data)?;
        rustix::fs::sync();
        (0..count).try_for_each(|index| fs::remove_file(index.to_string()))?;
    }
    Ok(())
}

/// Writes twice the disk's size over one file, which needs the cleaner all the way.
fn overwriting_a_nearly_full_disk(filesystem: &Filesystem) -> Outcome {
    const CHUNK: usize = 64 * KIB;
    let count = filesystem.free_bytes()? * 8 / 10 / CHUNK;
    let mut random = fastrand::Rng::with_seed(1);
    let scattered: Vec<_> = (0..count * 5 / 2).map(|_| random.usize(..count)).collect();
    let mut versions = vec![0; count];
    let file = open("file")?;
    for (version, index) in (0..).zip((0..count).chain(scattered)) {
        file.write_all_at(&pattern(version, CHUNK), (index * CHUNK) as u64)?;
        versions[index] = version;
        if version % 100 == 0 {
            file.sync_data()?;
        }
    }
    drop(file);
    filesystem.remount();
    let (file, mut found) = (File::open("file")?, vec![0; CHUNK]);
    for (index, version) in versions.into_iter().enumerate() {
        file.read_exact_at(&mut found, (index * CHUNK) as u64)?;
        assert_bytes(&found, &pattern(version, CHUNK));
    }
    Ok(())
}
