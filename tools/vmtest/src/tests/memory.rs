// SPDX-License-Identifier: GPL-2.0

//! More data than memory, and more files than should ever be remembered.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::ops::Range;

use rustix::mount::MountFlags;

use crate::harness::*;

pub const TESTS: &[Test] = &[case!(file_of_twice_the_memory), case!(nothing_grows_with_the_files)];

fn file_of_twice_the_memory(filesystem: &Filesystem) -> Outcome {
    // MemTotal leaves out what the kernel took at boot, so it is rounded up to the machine's size.
    let chunks = 2 * meminfo("MemTotal")?.next_power_of_two() / MIB;
    // Every block is stamped with its number, so that one in the wrong place is noticed.
    let mut chunk = pattern(1, MIB);
    let stamp = |chunk: &mut [u8], index: usize| {
        for (block, bytes) in chunk.chunks_mut(PAGE).enumerate() {
            bytes[..8].copy_from_slice(&(index * MIB / PAGE + block).to_le_bytes());
        }
    };
    let mut file = File::create("file")?;
    for index in 0..chunks {
        stamp(&mut chunk, index);
        file.write_all(&chunk)?;
    }
    drop(file);
    filesystem.check_twice(|| {
        let (mut file, mut expected, mut found) =
            (File::open("file")?, chunk.clone(), vec![0; MIB]);
        for index in 0..chunks {
            stamp(&mut expected, index);
            file.read_exact(&mut found)?;
            assert!(found == expected, "the file differs in MiB {index}");
        }
        assert_eq!(file.read(&mut found)?, 0);
        Ok(())
    })
}

const FILES_IN_DIRECTORY: usize = 1000;

fn paths(directories: Range<usize>) -> impl Iterator<Item = String> {
    directories.flat_map(|d| (0..FILES_IN_DIRECTORY).map(move |f| format!("{d}/{f:060}")))
}

/// What the kernel holds once everything is clean and the shrinkers have run.
fn memory_held(filesystem: &Filesystem) -> Outcome<usize> {
    // Going read-only writes back the filesystem's own dirty structures, yet keeps its caches.
    filesystem.reconfigure(MountFlags::RDONLY)?;
    filesystem.reconfigure(MountFlags::empty())?;
    // Objects that were used lately get a second chance, and many are freed only after RCU's delay.
    for _ in 0..4 {
        drop_caches()?;
        std::thread::sleep(std::time::Duration::from_millis(250));
    }
    // The allocator keeps freed objects for each processor, and with them their whole slabs.
    for cache in fs::read_dir("/sys/kernel/slab")? {
        let cache = cache?;
        if !cache.file_type()?.is_symlink() {
            fs::write(cache.path().join("shrink"), "1")?;
        }
    }
    Ok(meminfo("Slab")? + meminfo("VmallocUsed")?)
}

fn bytes_read_by_mounting(filesystem: &Filesystem) -> Outcome<usize> {
    filesystem.unmount();
    let before = DiskCounters::of(filesystem.device)?.bytes_read;
    filesystem.mount();
    Ok(DiskCounters::of(filesystem.device)?.bytes_read - before)
}

/// The metadata of the added files takes about 10 MiB, so keeping or reading it would show.
fn nothing_grows_with_the_files(filesystem: &Filesystem) -> Outcome {
    const FEW: Range<usize> = 0..4;
    const MANY: Range<usize> = 4..44;
    const ALLOWED_GROWTH: usize = 2 * MIB;
    let create = |directories: Range<usize>| {
        directories.clone().try_for_each(|directory| fs::create_dir(directory.to_string()))?;
        paths(directories).try_for_each(|path| File::create(path).map(drop))
    };
    let assert_held_as_before = |before: usize, after: &str| {
        let growth = memory_held(filesystem)?.saturating_sub(before);
        println!("{growth} more bytes are held after {after}");
        assert!(growth < ALLOWED_GROWTH);
        Outcome::Ok(())
    };

    create(FEW)?;
    let read_with_few = bytes_read_by_mounting(filesystem)?;
    let held_with_few = memory_held(filesystem)?;
    create(MANY)?;
    assert_held_as_before(held_with_few, "creating the files")?;

    let read_with_many = bytes_read_by_mounting(filesystem)?;
    assert!(read_with_many < read_with_few + MIB, "mounting read {read_with_many} bytes");
    paths(MANY).try_for_each(|path| fs::metadata(path).map(drop))?;
    assert_held_as_before(held_with_few, "looking at the files")?;
    filesystem.unmount();
    filesystem.fsck();
    Ok(())
}
