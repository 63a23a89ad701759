//! What the cleaner costs: random overwrites of a file that fills most of a 1 GiB disk.
//!
//! There is no page cache, so every write reaches the core. The counts are the disk's own, and
//! the same in every run.

use anyhow::{ensure, Result};
use fastrand::Rng;
use sagafs_core::format::{FileType, VnodeId, BLOCK_BYTES, BLOCK_SIZE, ROOT_FILESET};
use sagafs_core::sys::hosted::{now, simulate};
use sagafs_core::{Aggregate, OpenFileset};
use sagafs_sim::host::{assert_fsck_clean, formatted, new_vnode};
use sagafs_testkit::AggregateExt;

const DISK_MEBIBYTES: u64 = 1024;
const DISK_BLOCKS: u64 = (DISK_MEBIBYTES << 20) / BLOCK_BYTES;
/// How many times the disk's size is written.
const PASSES: u64 = 10;
/// The background thread gets a turn after each mebibyte.
const WRITES_PER_TURN: u64 = 256;
/// What the project promises for the skewed load at 80%.
const SKEWED_80_MAX: f64 = 2.5;

/// Prints the table, and fails if a write does, or if the promise is broken.
pub fn measure_all() -> Result<()> {
    println!("Bytes to the disk for each byte written, over all passes (and in the last)");
    for percent in [50, 80, 90] {
        for (skewed, load) in [(false, "uniform"), (true, "skewed")] {
            let (overall, last) = measure(percent, skewed)?;
            println!("{percent}% full, {load:7}  {overall:5.2} ({last:.2})");
            let promised = skewed && percent == 80;
            ensure!(!promised || overall.max(last) <= SKEWED_80_MAX, "over {SKEWED_80_MAX}");
        }
    }
    Ok(())
}

/// When `skewed`, nine writes in ten go to every tenth block, so that hot and cold data start mixed.
fn measure(percent: u64, skewed: bool) -> Result<(f64, f64)> {
    simulate(percent);
    let (disk, mut rng) = (formatted(DISK_MEBIBYTES), Rng::with_seed(percent));
    let aggregate = Aggregate::open(disk.device(), &Default::default())?;
    aggregate.start_writing()?;
    let fileset = OpenFileset::open(&aggregate, ROOT_FILESET)?;
    let (file, _) = fileset.create(VnodeId::ROOT, b"file", &new_vnode(FileType::Regular), now())?;
    let mut contents = vec![0u8; (DISK_BLOCKS * percent / 100) as usize];
    for (index, chunk) in
        (0..).step_by(WRITES_PER_TURN as usize).zip(contents.chunks(WRITES_PER_TURN as usize))
    {
        fileset.write(file, index * BLOCK_BYTES, &vec![0; chunk.len() * BLOCK_SIZE])?;
    }

    let mut written = vec![disk.traffic().written_blocks];
    for _ in 0..PASSES {
        for step in 0..DISK_BLOCKS {
            let block = match skewed {
                false => rng.usize(..contents.len()),
                true if rng.u8(..10) < 9 => rng.usize(..contents.len() / 10) * 10,
                true => rng.usize(..contents.len() / 10) * 10 + rng.usize(1..10),
            };
            contents[block] = rng.u8(..);
            fileset.write(file, block as u64 * BLOCK_BYTES, &[contents[block]; BLOCK_SIZE])?;
            if step % WRITES_PER_TURN == 0 {
                aggregate.maintain();
            }
        }
        aggregate.checkpoints.commit()?;
        written.push(disk.traffic().written_blocks);
    }

    let mut found = [0; BLOCK_SIZE];
    for (block, &byte) in (0..).zip(&contents) {
        fileset.read(file, block * BLOCK_BYTES, &mut found)?;
        ensure!(found == [byte; BLOCK_SIZE], "block {block} is wrong");
    }
    aggregate.stop_writing()?;
    assert_fsck_clean(&disk);
    let over_last = |passes: u64| {
        (written[PASSES as usize] - written[(PASSES - passes) as usize]) as f64
            / (passes * DISK_BLOCKS) as f64
    };
    Ok((over_last(PASSES), over_last(1)))
}
