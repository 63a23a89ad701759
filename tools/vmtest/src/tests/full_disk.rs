// SPDX-License-Identifier: GPL-2.0

//! Living on a disk that is full, or nearly so. `space` has the simple ways to get there.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::thread;

use rustix::process::Signal;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(racing_writers_keep_all_that_was_accepted).sagafs_only().on_small_disk(),
    case!(a_store_raises_sigbus).on_small_disk(),
    case!(full_of_metadata).sagafs_only().on_small_disk(),
    case!(random_overwrites_of_single_blocks).sagafs_only(),
];

/// Appends `chunk` until there is no space, and returns the file and its size.
fn append_until_full(name: &str, chunk: &[u8]) -> Outcome<(File, usize)> {
    let mut file = File::options().append(true).create(true).open(name)?;
    let mut size = file.metadata()?.len() as usize;
    loop {
        match file.write(&chunk[size % chunk.len()..]) {
            Ok(count) => size += count,
            refusal => break assert_errno(refusal, Errno::NOSPC),
        }
    }
    Ok((file, size))
}

fn racing_writers_keep_all_that_was_accepted(filesystem: &Filesystem) -> Outcome {
    let chunks = [3000, PAGE, 70_000, MIB].map(|size| (size.to_string(), pattern(1, size)));
    chunks.iter().try_for_each(|(name, chunk)| fs::write(name, chunk))?;
    open("filler")?;
    let sizes = thread::scope(|scope| {
        let writers = chunks.each_ref().map(|(name, chunk)| {
            scope.spawn(|| {
                let (file, size) = append_until_full(name, chunk)?;
                file.sync_all()?;
                Outcome::Ok(size)
            })
        });
        writers.map(|writer| writer.join().expect("a writer failed").unwrap_or_default())
    });
    filesystem.remount();
    for ((name, chunk), size) in chunks.iter().zip(sizes) {
        let found = fs::read(name)?;
        assert_eq!(found.len(), size);
        found.chunks(chunk.len()).for_each(|part| assert_bytes(part, &chunk[..part.len()]));
    }

    // Each way out works on a disk that has just refused a write.
    for (name, _) in &chunks {
        append_until_full("filler", &[0; PAGE])?;
        let file = open(name)?;
        file.set_len(file.metadata()?.len() - 1)?;
        file.sync_all()?;
        drop(file);
        filesystem.remount();
    }
    chunks.iter().try_for_each(|(name, _)| fs::remove_file(name))?;
    Ok(fs::write("again", pattern(1, 50 * MIB))?)
}

fn a_store_raises_sigbus(_: &Filesystem) -> Outcome {
    const STORE: &str = "import mmap, os\n\
                         m = mmap.mmap(os.open('mapped', os.O_RDWR), 0)\n\
                         for at in range(0, len(m), 4096): m[at] = 1";
    let file = open("mapped")?;
    file.set_len(32 * MIB as u64)?;
    append_until_full("filler", &pattern(1, MIB))?.0.sync_all()?;
    let status = attempt("python3", &["-IS", "-c", STORE]).status;
    assert_eq!(status.signal(), Some(Signal::BUS.as_raw()));
    // The stores that did not fault had their space.
    file.sync_all()?;
    Ok(fs::remove_file("filler")?)
}

/// Removing a name rewrites nodes, and here frees no block of data in return.
fn full_of_metadata(filesystem: &Filesystem) -> Outcome {
    let (filler, size) = append_until_full("filler", &pattern(1, MIB))?;
    filler.set_len((size - 6 * MIB) as u64)?;
    drop(filler);
    let name = |index: usize| format!("{:0200}", index.reverse_bits());
    let make = |index| std::os::unix::fs::symlink("x".repeat(1000), name(index));
    let count = (0..).take_while(|&index| make(index).is_ok()).count();
    assert!(count > 1000, "only {count} links fitted");
    assert_errno((count..count + 1000).try_for_each(make), Errno::NOSPC);

    filesystem.remount();
    for index in 0..count {
        fs::remove_file(name(index))?;
        if index % 100 == 0 {
            File::open(".")?.sync_all()?;
        }
    }
    Ok(fs::write("again", pattern(1, 2 * MIB))?)
}

/// Writes the disk's size, a block at a time, over a file that takes 80% of the device.
fn random_overwrites_of_single_blocks(filesystem: &Filesystem) -> Outcome {
    const DISK_SIZE: usize = 256 * MIB;
    filesystem.unmount();
    filesystem.format_part(DISK_SIZE);
    filesystem.mount();
    let blocks = DISK_SIZE * 8 / 10 / PAGE;
    let (mut random, mut versions) = (fastrand::Rng::with_seed(1), vec![0; blocks]);
    let scattered = (0..DISK_SIZE / PAGE).map(|_| random.usize(..blocks));
    let (file, mut block) = (open("file")?, pattern(1, PAGE));
    for (version, index) in (0..blocks).chain(scattered).enumerate() {
        block[..8].copy_from_slice(&version.to_le_bytes());
        file.write_all_at(&block, (index * PAGE) as u64)?;
        versions[index] = version;
        // Often enough that few overwrites are absorbed by the page cache.
        if version % 500 == 0 {
            file.sync_data()?;
        }
    }
    drop(file);
    filesystem.remount();
    let mut file = io::BufReader::with_capacity(MIB, File::open("file")?);
    for version in versions {
        let mut found = [0; PAGE];
        io::Read::read_exact(&mut file, &mut found)?;
        block[..8].copy_from_slice(&version.to_le_bytes());
        assert_bytes(&found, &block);
    }
    Ok(())
}
