// SPDX-License-Identifier: GPL-2.0

//! How long a small fdatasync waits beside a bulk writer.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use anyhow::{anyhow, Result};

use crate::system::timed;
use crate::workloads::{Data, BLOCK, MIB};

const BULK_FILE_MIB: usize = 192;
/// Overwriting pieces smaller than a segment leaves segments partly live.
const PIECE: usize = 128 << 10;
/// The pieces between two syncs.
const PASS: usize = 64 * MIB / PIECE;
/// In all, more than an aged disk has free, so that a log's cleaner has to copy.
const BULK_PASSES: usize = 8;
/// The writer goes on until there are this many. Of under 100, the percentile would be the worst.
const SAMPLES: usize = 300;
const PAUSE: Duration = Duration::from_millis(2);

/// The 99th percentile, in seconds, of appending a block and syncing it.
pub fn sync_beside_bulk(data: &Data) -> Result<f64> {
    let (bulk, mut log) = (File::create_new("bulk")?, File::create_new("synced")?);
    (0..BULK_FILE_MIB).try_for_each(|at| bulk.write_all_at(&data.bytes, (at * MIB) as u64))?;
    bulk.sync_data()?;
    let (mut waits, taken) = (Vec::new(), AtomicUsize::new(0));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut random, mut passes) = (fastrand::Rng::with_seed(5), 0);
            while passes < BULK_PASSES || taken.load(SeqCst) < SAMPLES {
                for _ in 0..PASS {
                    let at = PIECE * random.usize(..BULK_FILE_MIB * MIB / PIECE);
                    bulk.write_all_at(&data.bytes[..PIECE], at as u64)?;
                }
                bulk.sync_data()?;
                passes += 1;
            }
            anyhow::Ok(())
        });
        while waits.is_empty() || !writer.is_finished() {
            let append =
                || Ok(log.write_all(&data.bytes[..BLOCK]).and_then(|()| log.sync_data())?);
            // After an error, too, the writer must end.
            waits.push(timed(append).inspect_err(|_| taken.store(SAMPLES, SeqCst))?.1);
            taken.store(waits.len(), SeqCst);
            thread::sleep(PAUSE);
        }
        anyhow::Ok(writer.join().map_err(|_| anyhow!("the writer panicked"))??)
    })?;
    ["bulk", "synced"].iter().try_for_each(fs::remove_file)?;
    Ok(percentile(waits, 99))
}

/// The least of `samples` that at least `percent` of them do not exceed.
fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

#[test]
fn a_percentile_is_one_of_the_samples() {
    assert_eq!(percentile((1..=200).rev().map(f64::from).collect(), 99), 198.0);
    assert_eq!(percentile(vec![1.0, 7.0], 99), 7.0);
}
