// SPDX-License-Identifier: GPL-2.0

//! The workloads. They run in this order, in the root of the filesystem, each with cold caches, and
//! later ones use the files of earlier ones. Every filesystem gets the same bytes and offsets.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use anyhow::{ensure, Result};
use fastrand::Rng;
use rustix::fs::OFlags;

use crate::latency;
use Work::{SelfTimed, Timed, Unmeasured};

pub type Workload = (&'static str, Work);

pub enum Work {
    Timed(fn(&Data) -> Result<()>),
    /// It returns the seconds to report.
    SelfTimed(fn(&Data) -> Result<f64>),
    /// It prepares for the next, or clears up.
    Unmeasured(fn(&Data) -> Result<()>),
}

pub const EIGHT: &[Workload] = &[
    ("seq-write", Timed(seq_write)),
    ("seq-read", Timed(seq_read)),
    ("rand-write", Timed(rand_write)),
    ("append-fsync", Timed(append_fsync)),
    ("safe-replace", Timed(safe_replace)),
    ("small-create", Timed(small_create)),
    ("small-read", Timed(small_read)),
    ("small-delete", Timed(small_delete)),
];

/// Where a log is at its worst. It follows the eight.
pub const REREAD: &[Workload] = &[("reread", Timed(reread))];

pub const LATENCY: &[Workload] = &[("sync-p99", SelfTimed(latency::sync_beside_bulk))];

/// The first two, on the first disk itself.
pub const RAW: &[Workload] = &[
    ("seq-write", Timed(|_| raw(|disk, bytes| disk.write_all(bytes)))),
    // The throttle allows a burst after a rest, which a filesystem gets while caches are dropped.
    ("rest", Unmeasured(rest)),
    ("seq-read", Timed(|_| raw(|disk, bytes| disk.read_exact(bytes)))),
];

pub const MIB: usize = 1 << 20;
pub const BLOCK: usize = 4096;
pub const LARGE_FILE_MIB: usize = 192;
const SMALL_FILES: usize = 10_000;
const FILES_IN_DIRECTORY: usize = 100;

/// What the workloads write, made before any clock starts.
pub struct Data {
    /// 1 MiB that does not compress.
    pub bytes: Vec<u8>,
    /// The folder that the host shares.
    pub job_folder: PathBuf,
    /// The path and size of each small file.
    pub small_files: Vec<(String, usize)>,
}

impl Data {
    pub fn generate() -> Result<Self> {
        let mut random = Rng::with_seed(1);
        let mut bytes = vec![0; MIB];
        random.fill(&mut bytes);
        let file =
            |index| (format!("d{}/f{index}", index / FILES_IN_DIRECTORY), random.usize(200..=6200));
        let small_files = (0..SMALL_FILES).map(file).collect();
        Ok(Self { bytes, job_folder: std::env::current_dir()?, small_files })
    }

    /// Makes the first `count` small files, with their directories.
    pub fn create_small_files(&self, count: usize) -> Result<()> {
        for (directory, files) in self.small_files[..count].chunks(FILES_IN_DIRECTORY).enumerate() {
            fs::create_dir(format!("d{directory}"))?;
            files.iter().try_for_each(|(path, size)| fs::write(path, &self.bytes[..*size]))?;
        }
        Ok(())
    }
}

pub fn syncfs() -> Result<()> {
    Ok(rustix::fs::syncfs(File::open(".")?)?)
}

fn seq_write(data: &Data) -> Result<()> {
    let mut file = File::create("large")?;
    for _ in 0..LARGE_FILE_MIB {
        file.write_all(&data.bytes)?;
    }
    Ok(file.sync_all()?)
}

fn seq_read(data: &Data) -> Result<()> {
    let mut file = File::open("large")?;
    let mut buffer = vec![0; MIB];
    for _ in 0..LARGE_FILE_MIB {
        file.read_exact(&mut buffer)?;
        // Comparing it all would add the emulator's time to every filesystem's.
        ensure!(buffer[MIB - BLOCK..] == data.bytes[MIB - BLOCK..], "wrong bytes were read");
    }
    Ok(())
}

fn rand_write(data: &Data) -> Result<()> {
    let file = File::options().write(true).open("large")?;
    let mut random = Rng::with_seed(2);
    for _ in 0..12_000 {
        let block = random.usize(..LARGE_FILE_MIB * MIB / BLOCK);
        file.write_all_at(&data.bytes[..BLOCK], (block * BLOCK) as u64)?;
    }
    Ok(file.sync_all()?)
}

fn append_fsync(data: &Data) -> Result<()> {
    let mut file = File::options().append(true).create_new(true).open("log")?;
    for _ in 0..1000 {
        file.write_all(&data.bytes[..BLOCK])?;
        file.sync_data()?;
    }
    Ok(())
}

fn safe_replace(data: &Data) -> Result<()> {
    for _ in 0..500 {
        let mut file = File::create_new("replacement")?;
        file.write_all(&data.bytes[..2000])?;
        file.sync_all()?;
        drop(file);
        fs::rename("replacement", "replaced")?;
    }
    syncfs()
}

fn small_create(data: &Data) -> Result<()> {
    data.create_small_files(SMALL_FILES).and_then(|()| syncfs())
}

fn small_read(data: &Data) -> Result<()> {
    let mut buffer = vec![0; 2 * BLOCK];
    for (path, size) in &data.small_files {
        let count = File::open(path)?.read(&mut buffer)?;
        ensure!(buffer[..count] == data.bytes[..*size], "{path} holds the wrong bytes");
    }
    Ok(())
}

fn small_delete(data: &Data) -> Result<()> {
    for (path, _) in &data.small_files {
        fs::remove_file(path)?;
    }
    syncfs()
}

/// Reads the file that `rand_write` has scattered.
fn reread(_: &Data) -> Result<()> {
    let (mut file, mut buffer) = (File::open("large")?, vec![0; MIB]);
    Ok((0..LARGE_FILE_MIB).try_for_each(|_| file.read_exact(&mut buffer))?)
}

fn rest(_: &Data) -> Result<()> {
    std::thread::sleep(std::time::Duration::from_secs(1));
    Ok(())
}

/// Direct I/O in large pieces, which is the most that the disk can do.
pub fn raw(transfer: fn(&mut File, &mut [u8]) -> io::Result<()>) -> Result<()> {
    const PIECE_MIB: usize = 8;
    let direct = OFlags::DIRECT.bits() as i32;
    let mut disk = File::options().read(true).write(true).custom_flags(direct).open("/dev/vda")?;
    let mut buffer = vec![1; PIECE_MIB * MIB + BLOCK];
    let start = buffer.as_ptr().align_offset(BLOCK);
    for _ in 0..LARGE_FILE_MIB / PIECE_MIB {
        transfer(&mut disk, &mut buffer[start..][..PIECE_MIB * MIB])?;
    }
    Ok(disk.sync_all()?)
}
