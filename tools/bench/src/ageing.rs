// SPDX-License-Identifier: GPL-2.0

//! Ageing the filesystem that holds the current directory.

use std::fs::{self, File};
use std::io::Write;

use anyhow::Result;
use fastrand::Rng;

use crate::workloads::{syncfs, Data};

const FULL_PERCENT: u64 = 80;
/// How many times its size is written in place of files that are removed.
const CHURN: u64 = 3;
const DIRECTORIES: usize = 32;
/// Sizes are spread evenly over the powers of two from this to 256 times as much.
const SMALLEST: usize = 16 << 10;
/// Without a sync, many files would die before they had a place.
const BYTES_BETWEEN_SYNCS: u64 = 32 << 20;

/// Fills it to 80% of what `df` had free, and then replaces files at random.
pub fn age(data: &Data) -> Result<()> {
    let space = rustix::fs::statvfs(".")?;
    let capacity = space.f_bavail * space.f_frsize;
    let limit = capacity * FULL_PERCENT / 100;
    (0..DIRECTORIES).try_for_each(|directory| fs::create_dir_all(format!("old/{directory}")))?;

    let (mut random, mut files) = (Rng::with_seed(3), Vec::<(String, u64)>::new());
    let (mut held, mut written, mut synced) = (0, 0, 0);
    for number in 0.. {
        if written >= limit + CHURN * capacity {
            break;
        }
        let least = SMALLEST << random.u32(..8);
        let size = random.usize(least..2 * least);
        while held + size as u64 > limit {
            let (path, size) = files.swap_remove(random.usize(..files.len()));
            fs::remove_file(path)?;
            held -= size;
        }
        let path = format!("old/{}/{number}", number % DIRECTORIES);
        let mut file = File::create_new(&path)?;
        for start in (0..size).step_by(data.bytes.len()) {
            file.write_all(&data.bytes[..data.bytes.len().min(size - start)])?;
        }
        files.push((path, size as u64));
        (held, written) = (held + size as u64, written + size as u64);
        if written - synced >= BYTES_BETWEEN_SYNCS {
            syncfs()?;
            synced = written;
        }
    }
    syncfs()
}
