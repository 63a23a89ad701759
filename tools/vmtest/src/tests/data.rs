// SPDX-License-Identifier: GPL-2.0

//! Reading, writing and truncating.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::SeekFrom;
use rustix::pipe::{self, SpliceFlags};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(small_files_grow_and_shrink),
    case!(truncating_leaves_no_old_bytes),
    case!(partial_writes_to_cold_blocks),
    case!(sparse_files),
    case!(splice_and_sendfile),
    case!(old_blocks_with_the_same_checksum_stay_hidden).sagafs_only().on_small_disk(),
    case!(small_files_are_inline).sagafs_only(),
    case!(writes_go_out_by_the_segment).sagafs_only(),
    case!(damaged_data_is_not_returned).sagafs_only().on_small_disk(),
];

/// Sizes on both sides of every likely limit: of an inline file, a block, a folio, a segment.
const SIZES: [usize; 13] =
    [0, 1, 100, 1023, 1025, 2048, 3000, PAGE - 1, PAGE, PAGE + 1, 3 * PAGE + 5, 65 * KIB, MIB + 1];

/// A file, and what it should hold.
struct Modelled {
    name: String,
    bytes: Vec<u8>,
}

impl Modelled {
    fn new(name: String, size: usize) -> Outcome<Self> {
        let bytes = pattern(size as u64, size);
        fs::write(&name, &bytes)?;
        Ok(Self { name, bytes })
    }

    fn write(&mut self, offset: usize, data: &[u8]) -> Outcome {
        self.bytes.resize(self.bytes.len().max(offset + data.len()), 0);
        self.bytes[offset..][..data.len()].copy_from_slice(data);
        Ok(open(&self.name)?.write_all_at(data, offset as u64)?)
    }

    fn truncate(&mut self, size: usize) -> Outcome {
        self.bytes.resize(size, 0);
        Ok(open(&self.name)?.set_len(size as u64)?)
    }

    fn check(&self) -> Outcome {
        assert!(fs::read(&self.name)? == self.bytes, "{} holds the wrong bytes", self.name);
        Ok(())
    }
}

/// Makes a file of each size and applies `change` to it with each size, while the file is dirty,
/// clean and cached, or only on the disk.
fn for_each_pair_of_sizes(
    filesystem: &Filesystem,
    change: fn(&mut Modelled, usize) -> Outcome,
) -> Outcome {
    let mut all = Vec::new();
    for state in ["dirty", "clean", "cold"] {
        let mut files = Vec::new();
        for (from, to) in SIZES.iter().flat_map(|&from| SIZES.map(|to| (from, to))) {
            files.push((Modelled::new(format!("{state}-{from}-to-{to}"), from)?, to));
        }
        match state {
            "clean" => rustix::fs::sync(),
            "cold" => filesystem.remount(),
            _ => {}
        }
        for (mut file, to) in files {
            change(&mut file, to)?;
            file.check()?;
            all.push(file);
        }
    }
    filesystem.remount();
    for file in all {
        file.check()?;
        fs::remove_file(file.name)?;
    }
    Ok(())
}

fn small_files_grow_and_shrink(filesystem: &Filesystem) -> Outcome {
    for_each_pair_of_sizes(filesystem, |file, size| match size.checked_sub(file.bytes.len()) {
        Some(growth) => file.write(file.bytes.len(), &pattern(7, growth)),
        None => file.truncate(size),
    })
}

/// What was cut off must read as zeros, whether a truncate or a write makes the file grow again.
fn truncating_leaves_no_old_bytes(filesystem: &Filesystem) -> Outcome {
    for_each_pair_of_sizes(filesystem, |file, size| {
        let old_size = file.bytes.len();
        file.truncate(size)?;
        if size % 2 == 0 {
            file.truncate(old_size + PAGE)
        } else {
            file.write(old_size, b"end")
        }
    })
}

fn partial_writes_to_cold_blocks(filesystem: &Filesystem) -> Outcome {
    for_each_pair_of_sizes(filesystem, |file, offset| file.write(offset, &pattern(9, 150)))
}

fn sparse_files(filesystem: &Filesystem) -> Outcome {
    // On both sides of what 32 bits can count in bytes, and in sectors.
    let offsets: [u64; 5] = [5, 1 << 20, (1 << 32) - 3, 1 << 41, (1 << 43) + 77];
    let size = (1 << 43) + (1 << 30);
    let file = open("sparse")?;
    for offset in offsets {
        file.write_all_at(&pattern(offset, 5000), offset)?;
    }
    file.set_len(size)?;
    drop(file);
    filesystem.check_twice(|| {
        let file = File::open("sparse")?;
        assert_eq!(file.metadata()?.len(), size);
        assert!((1..2048).contains(&file.metadata()?.blocks()), "{:?}", file.metadata()?);
        for offset in offsets {
            let expected = [vec![0; 5], pattern(offset, 5000), vec![0; 3 * PAGE]].concat();
            let mut found = vec![1; expected.len()];
            file.read_exact_at(&mut found, offset - 5)?;
            assert_bytes(&found, &expected);
            // A hole may be reported as data, but data never as a hole.
            assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(offset))?, offset);
            assert!(rustix::fs::seek(&file, SeekFrom::Hole(offset))? >= offset + 5000);
        }
        assert_eq!(file.read_at(&mut [0; 10], size - 4)?, 4);
        assert_errno(rustix::fs::seek(&file, SeekFrom::Data(size)), Errno::NXIO);
        Ok(())
    })
}

fn splice_and_sendfile(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB + 123);
    let (reader, writer) = pipe::pipe()?;
    let (mut reader, mut writer) = (File::from(reader), File::from(writer));
    let flags = SpliceFlags::empty();
    // An odd size, which fits in the pipe.
    const CHUNK: usize = 30_001;

    let file = open("spliced")?;
    for chunk in data.chunks(CHUNK) {
        writer.write_all(chunk)?;
        assert_eq!(pipe::splice(&reader, None, &file, None, chunk.len(), flags)?, chunk.len());
    }
    drop(file);
    filesystem.remount();

    let file = File::open("spliced")?;
    let mut found = Vec::new();
    while let count @ 1.. = pipe::splice(&file, None, &writer, None, CHUNK, flags)? {
        (&mut reader).take(count as u64).read_to_end(&mut found)?;
    }
    assert_bytes(&found, &data);

    let (sent, copied) = (open("sent")?, open("copied")?);
    let mut offsets = (0, 0);
    while rustix::fs::sendfile(&sent, &file, Some(&mut offsets.0), CHUNK)? > 0 {}
    while rustix::fs::copy_file_range(&file, Some(&mut offsets.1), &copied, None, CHUNK)? > 0 {}
    assert_file("sent", &data);
    assert_file("copied", &data);
    Ok(())
}

/// A block for each would take more than twice the space allowed here.
fn small_files_are_inline(filesystem: &Filesystem) -> Outcome {
    const FILES: usize = 2000;
    let free_at_first = filesystem.free_bytes()?;
    for index in 0..FILES {
        fs::write(index.to_string(), pattern(index as u64, 200))?;
    }
    filesystem.remount();
    let used = free_at_first - filesystem.free_bytes()?;
    assert!(used < FILES * PAGE / 2, "{FILES} files of 200 bytes take {used} bytes");
    Ok(())
}

/// Scattered overwrites are given new, adjacent places at writeback.
fn writes_go_out_by_the_segment(filesystem: &Filesystem) -> Outcome {
    const BLOCKS: usize = 2000;
    let mut file = Modelled::new("file".into(), 2 * BLOCKS * PAGE)?;
    filesystem.remount();
    let before = DiskCounters::of(filesystem.device)?;
    for block in 0..BLOCKS {
        file.write(2 * block * PAGE, &pattern(block as u64, PAGE))?;
    }
    open("file")?.sync_all()?;
    let requests = DiskCounters::of(filesystem.device)?.write_requests - before.write_requests;
    assert!(requests < BLOCKS / 20, "{BLOCKS} blocks went out in {requests} requests");
    filesystem.check_twice(|| file.check())
}

fn damaged_data_is_not_returned(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 4 * MIB);
    fs::write("damaged", &data)?;
    let sound = Modelled::new("sound".into(), MIB)?;
    filesystem.unmount();

    let victim = 2 * MIB;
    let disk = open(filesystem.device)?;
    let mut block = [0; PAGE];
    let mut place = 0;
    while block != data[victim..][..PAGE] {
        place += PAGE as u64;
        disk.read_exact_at(&mut block, place)?;
    }
    disk.write_all_at(&[block[99] ^ 1], place + 99)?;
    disk.sync_all()?;
    drop(disk);

    filesystem.mount();
    assert_errno(fs::read("damaged"), Errno::IO);
    File::open("damaged")?.read_exact_at(&mut block, 0)?;
    assert_bytes(&block, &data[..PAGE]);
    sound.check()?;
    // With the file gone, the filesystem is whole again.
    Ok(fs::remove_file("damaged")?)
}

/// Reading small files in a row also reads the free blocks after them, where the next file goes.
fn old_blocks_with_the_same_checksum_stay_hidden(filesystem: &Filesystem) -> Outcome {
    // All pages that end in their own checksum have the same checksum.
    let page = |seed| {
        let body = pattern(seed, PAGE - 4);
        [&body[..], &sagafs_core::sys::crc32c(&body).to_le_bytes()].concat()
    };
    fs::write("old", page(0).repeat(32 * MIB / PAGE))?;
    filesystem.remount();
    fs::remove_file("old")?;
    filesystem.remount();

    for seed in 1..40 {
        let file = open(seed.to_string())?;
        file.write_all_at(&page(seed), 0)?;
        rustix::fs::syncfs(&file)?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        assert_file(seed.to_string(), &page(seed));
    }
    Ok(())
}
