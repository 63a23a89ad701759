// SPDX-License-Identifier: GPL-2.0

//! The instructions that everyday operations cost.
//!
//! They run in this order, and later ones use the files of earlier ones. What writes ends with a
//! sync. Caches are made cold by remounting, as `drop_caches` leaves ext4's journal buffers.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use rustix::fs::{OFlags, XattrFlags};
use rustix::mm::{self, MapFlags, MsyncFlags, ProtFlags};

use super::{clock, geometric_mean, Table, BASELINE};
use crate::files::Volume;
use crate::workloads::{syncfs, Data, BLOCK, MIB};

const LARGE_MIB: usize = 128;
const LARGE_BLOCKS: usize = LARGE_MIB * MIB / BLOCK;
const SMALL_FILES: usize = 6000;
const RANDOM: usize = 4000;
const SYNCED: usize = 500;

/// Its name, how many times it is done, and the work, which is given that count.
type Operation = (&'static str, usize, fn(&Data, usize) -> Result<()>);

/// Each group has a mount of its own.
const MOUNTS: &[&[Operation]] = &[
    &[("write a large file", LARGE_BLOCKS, write_large)],
    &[
        ("read it, cold", LARGE_BLOCKS, read_large),
        ("read 4 KiB of it, cached", 5 * RANDOM, |_, count| read_at_random(count, OFlags::empty())),
    ],
    &[
        ("read 4 KiB at random, cold", RANDOM / 2, |_, count| {
            read_at_random(count, OFlags::empty())
        }),
        ("overwrite 4 KiB at random", RANDOM, |data, count| {
            overwrite(data, count, OFlags::empty())
        }),
        ("overwrite 8 KiB, fdatasync", SYNCED, overwrite_and_sync),
    ],
    &[
        ("O_DIRECT read of 4 KiB", RANDOM / 2, |_, count| read_at_random(count, OFlags::DIRECT)),
        ("O_DIRECT overwrite of 4 KiB", RANDOM / 2, |data, count| {
            overwrite(data, count, OFlags::DIRECT)
        }),
    ],
    &[
        ("read it all again, cold", LARGE_BLOCKS, read_large),
        ("store to a mapping; msync each tenth", 300, store_to_mapping),
    ],
    &[
        ("append 4 KiB, fdatasync", SYNCED, append_and_sync),
        ("append 100 bytes", 10 * RANDOM, append_lines),
        ("write, fsync, rename over", SYNCED, replace),
        ("create a small file", SMALL_FILES, create_small),
    ],
    &[("list and stat, cold", SMALL_FILES, list)],
    &[("read small files in order, cold", SMALL_FILES, |data, count| read_small(data, 0..count))],
    &[("read small files at random, cold", SMALL_FILES, |data, count| {
        let mut order = Vec::from_iter(0..count);
        Rng::with_seed(7).shuffle(&mut order);
        read_small(data, order)
    })],
    &[("setxattr and chmod, cold", SMALL_FILES, mark), ("rename", SMALL_FILES, rename)],
    &[("unlink, cold", SMALL_FILES, unlink), ("mkdir", SMALL_FILES / 3, make_directories)],
];

pub fn run(filesystems: &[&str]) -> Result<()> {
    clock::check()?;
    let data = Data::generate()?;
    let rows = MOUNTS.iter().copied().flatten().map(|operation| operation.0).collect();
    let mut table = Table { rows, columns: Vec::new() };
    for &filesystem in filesystems {
        eprintln!("{filesystem}");
        let (volume, mut costs) = (Volume { filesystem, device: "/dev/vda".into() }, Vec::new());
        volume.format()?;
        for operations in MOUNTS {
            volume.mounted(|| {
                operations.iter().try_for_each(|&(name, count, work)| {
                    let all = clock::instructions(name, || work(&data, count)).context(name)?;
                    costs.push(all as f64 / count as f64);
                    Ok(())
                })
            })?;
        }
        table.columns.push((filesystem, costs));
    }
    table.print("Instructions for each operation");
    let baseline = table.column(BASELINE).context("ext4 did not run")?;
    table.print_line("  geometric mean, ext4 = 1", |_, costs| {
        format!("{:.2}", geometric_mean(costs, baseline))
    });
    Ok(())
}

fn open_large(flags: OFlags) -> Result<File> {
    Ok(File::options().read(true).write(true).custom_flags(flags.bits() as i32).open("large")?)
}

/// Memory that direct I/O takes.
#[repr(align(4096))]
struct Block([u8; BLOCK]);

/// Offsets in the large file, the same for every filesystem.
fn offsets(seed: u64, count: usize, bytes: usize) -> impl Iterator<Item = u64> {
    let mut random = Rng::with_seed(seed);
    (0..count).map(move |_| (random.usize(..LARGE_MIB * MIB / bytes) * bytes) as u64)
}

fn write_large(data: &Data, _: usize) -> Result<()> {
    let mut file = File::create_new("large")?;
    (0..LARGE_MIB).try_for_each(|_| file.write_all(&data.bytes))?;
    Ok(file.sync_all()?)
}

fn read_large(_: &Data, _: usize) -> Result<()> {
    let (mut file, mut buffer) = (File::open("large")?, vec![0; MIB]);
    Ok((0..LARGE_MIB).try_for_each(|_| file.read_exact(&mut buffer))?)
}

fn read_at_random(count: usize, flags: OFlags) -> Result<()> {
    let (file, mut block) = (open_large(flags)?, Block([0; BLOCK]));
    Ok(offsets(3, count, BLOCK).try_for_each(|at| file.read_exact_at(&mut block.0, at))?)
}

fn overwrite(data: &Data, count: usize, flags: OFlags) -> Result<()> {
    let (file, block) = (open_large(flags)?, Block(data.bytes[..BLOCK].try_into()?));
    offsets(count as u64, count, BLOCK).try_for_each(|at| file.write_all_at(&block.0, at))?;
    Ok(file.sync_all()?)
}

fn overwrite_and_sync(data: &Data, count: usize) -> Result<()> {
    let (file, bytes) = (open_large(OFlags::empty())?, &data.bytes[..2 * BLOCK]);
    let write = |at| file.write_all_at(bytes, at).and_then(|()| file.sync_data());
    Ok(offsets(5, count, bytes.len()).try_for_each(write)?)
}

fn store_to_mapping(_: &Data, count: usize) -> Result<()> {
    let (file, length) = (open_large(OFlags::empty())?, LARGE_MIB * MIB);
    let rights = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: The mapping is new, every store lies within it, and nothing uses it afterwards.
    unsafe {
        let start = mm::mmap(std::ptr::null_mut(), length, rights, MapFlags::SHARED, &file, 0)?;
        for (number, at) in offsets(6, count, 1).enumerate() {
            start.cast::<u8>().add(at as usize).write_volatile(1);
            if number % 10 == 9 {
                mm::msync(start, length, MsyncFlags::SYNC)?;
            }
        }
        Ok(mm::munmap(start, length)?)
    }
}

fn append_and_sync(data: &Data, count: usize) -> Result<()> {
    let mut file = File::options().append(true).create_new(true).open("journal")?;
    let append = |_| file.write_all(&data.bytes[..BLOCK]).and_then(|()| file.sync_data());
    Ok((0..count).try_for_each(append)?)
}

fn append_lines(data: &Data, count: usize) -> Result<()> {
    let mut file = File::options().append(true).create_new(true).open("log")?;
    (0..count).try_for_each(|_| file.write_all(&data.bytes[..100]))?;
    Ok(file.sync_all()?)
}

fn replace(data: &Data, count: usize) -> Result<()> {
    for _ in 0..count {
        let mut file = File::create_new("replacement")?;
        file.write_all(&data.bytes[..2000]).and_then(|()| file.sync_all())?;
        drop(file);
        fs::rename("replacement", "replaced")?;
    }
    syncfs()
}

fn create_small(data: &Data, count: usize) -> Result<()> {
    data.create_small_files(count).and_then(|()| syncfs())
}

fn list(_: &Data, count: usize) -> Result<()> {
    let mut found = 0;
    for directory in fs::read_dir(".")? {
        let directory = directory?;
        if directory.file_name().as_encoded_bytes().starts_with(b"d") {
            for entry in fs::read_dir(directory.path())? {
                found += usize::from(entry?.metadata()?.is_file());
            }
        }
    }
    ensure!(found == count, "{found} files are listed");
    Ok(())
}

fn read_small(data: &Data, order: impl IntoIterator<Item = usize>) -> Result<()> {
    let mut buffer = vec![0; 2 * BLOCK];
    for (path, size) in order.into_iter().map(|index| &data.small_files[index]) {
        ensure!(File::open(path)?.read(&mut buffer)? == *size, "{path} has the wrong size");
    }
    Ok(())
}

fn mark(data: &Data, count: usize) -> Result<()> {
    for (path, _) in &data.small_files[..count] {
        rustix::fs::setxattr(path, "user.origin", &data.bytes[..32], XattrFlags::empty())?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
    }
    syncfs()
}

fn rename(data: &Data, count: usize) -> Result<()> {
    let files = &data.small_files[..count];
    files.iter().try_for_each(|(path, _)| fs::rename(path, format!("{path}.old")))?;
    syncfs()
}

fn unlink(data: &Data, count: usize) -> Result<()> {
    let files = &data.small_files[..count];
    files.iter().try_for_each(|(path, _)| fs::remove_file(format!("{path}.old")))?;
    syncfs()
}

fn make_directories(_: &Data, count: usize) -> Result<()> {
    (0..count).try_for_each(|number| fs::create_dir(format!("d{}/s{number}", number % 20)))?;
    syncfs()
}
