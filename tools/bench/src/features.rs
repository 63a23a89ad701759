// SPDX-License-Identifier: GPL-2.0

//! Commits, streams, ordered names and the write delay, beside what ext4 offers for each.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure, Result};

use crate::files::Volume;
use crate::report::{ratios, Report, Samples, Target, KIB, MILLISECONDS};
use crate::system::{counters, drop_caches, run as program, timed};
use crate::uapi;
use crate::workloads::{raw, syncfs, Data, LARGE_FILE_MIB, MIB};

/// In the order of the report's columns.
const FILESYSTEMS: [&str; 2] = ["sagafs", "ext4"];
const DEVICE: &str = "/dev/vda";
const COMMITTED_FILES: usize = 1000;
const RECORDINGS: usize = 4;
/// A build starts this often, as when someone edits and builds. Linux writes data back after 30 s.
const BUILD_PERIOD: Duration = Duration::from_secs(40);
const BUILDS: u32 = 6;

/// Runs with `percent` of a million names.
pub fn run(percent: usize, rounds: usize) -> Result<()> {
    let (mut report, data) =
        (Report::new(FILESYSTEMS, |line| println!("{line}")), Data::generate()?);
    report.section("Replacing 1,000 files of 2,000 bytes, durably");
    let samples = in_turns(rounds, |is_ours| replace_files(&data, is_ours))?;
    let times = report.medians("a commit, or fsync and rename for each", MILLISECONDS, &samples);
    report.target("times faster than ext4", [times[1] / times[0], 1.0], Target::AtLeast(10.0));

    report.section("Four recordings beside small-file churn");
    let samples = in_turns(rounds, |is_ours| record_and_play(&data, is_ours))?;
    let times = report.medians("reading the slowest back", MILLISECONDS, &samples);
    let disk = (0..rounds).map(|_| Ok(timed(|| raw(|disk, bytes| disk.read_exact(bytes)))?.1));
    let disk = report.medians(
        "reading as much of the disk",
        MILLISECONDS,
        &[disk.collect::<Result<_>>()?, vec![]],
    );
    report.target("share of the disk's speed", ratios([disk[0]; 2], times), Target::AtLeast(0.9));

    report.section("100 names in order");
    on_fresh("sagafs", || list_names(&mut report, 10_000 * percent, 5 * rounds))?;

    report.section("Six builds of libfdt, 40 s apart, and a sync");
    let plain = FILESYSTEMS.map(|filesystem| on_fresh(filesystem, || build(&data)));
    let [ours, theirs] = plain;
    let plain = report.medians("written", KIB, &[vec![ours?], vec![theirs?]]);
    let delayed = on_fresh("sagafs", || {
        program("sagafs", &["set", ".", "root", "write-delay=3600"]).and_then(|_| build(&data))
    })?;
    let delayed = report.medians("written with write-delay=3600", KIB, &[vec![delayed], vec![]]);
    report.target("share of that without", ratios(delayed, plain), Target::Under(1.0));
    Ok(fs::write(data.job_folder.join("features.tsv"), report.samples())?)
}

fn on_fresh<T>(filesystem: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let volume = Volume { filesystem, device: DEVICE.into() };
    volume.format().and_then(|()| volume.mounted(work))
}

/// `measure` is told whether the filesystem is sagafs.
fn in_turns(rounds: usize, measure: impl Fn(bool) -> Result<f64>) -> Result<Samples> {
    let mut samples = Samples::default();
    for column in (0..rounds).flat_map(|round| [round % 2, 1 - round % 2]) {
        samples[column].push(on_fresh(FILESYSTEMS[column], || measure(column == 0))?);
    }
    Ok(samples)
}

/// The new files are written, but not synced, before the clock starts.
fn replace_files(data: &Data, is_ours: bool) -> Result<f64> {
    let paths =
        Vec::from_iter((0..COMMITTED_FILES).map(|index| format!("d{}/f{index}", index / 100)));
    for (top, bytes) in [("live", &data.bytes[..2000]), ("next", &data.bytes[1..2001])] {
        syncfs()?;
        (0..COMMITTED_FILES / 100)
            .try_for_each(|index| fs::create_dir_all(format!("{top}/d{index}")))?;
        paths.iter().try_for_each(|path| fs::write(format!("{top}/{path}"), bytes))?;
    }
    program("sagafs", &["--version"])?;
    let ((), seconds) = timed(|| {
        if is_ours {
            return program("sagafs", &["commit", "next", "live"]).map(drop);
        }
        for path in &paths {
            File::open(format!("next/{path}"))?.sync_all()?;
            fs::rename(format!("next/{path}"), format!("live/{path}"))?;
        }
        syncfs()
    })?;
    for path in &paths {
        ensure!(fs::read(format!("live/{path}"))? == data.bytes[1..2001], "{path} is not replaced");
    }
    Ok(seconds)
}

/// Each recorder syncs twice a mebibyte.
fn record_and_play(data: &Data, is_ours: bool) -> Result<f64> {
    fs::create_dir("media")?;
    if is_ours {
        program("sagafs", &["stream", "media"])?;
    }
    let record = |index: usize| {
        let mut file = File::create(format!("media/{index}"))?;
        let halves = (0..LARGE_FILE_MIB).flat_map(|_| data.bytes.chunks(MIB / 2));
        halves.into_iter().try_for_each(|half| file.write_all(half).and_then(|()| file.sync_data()))
    };
    let is_over = AtomicBool::new(false);
    let churn = || {
        (0..).take_while(|_| !is_over.load(SeqCst)).try_for_each(|count: usize| {
            let mut file = File::create(format!("small{}", count % 500))?;
            file.write_all(&data.bytes[..4000 + count % 7 * 20_000]).and_then(|()| file.sync_data())
        })
    };
    thread::scope(|scope| {
        let churner = scope.spawn(churn);
        let recorders =
            Vec::from_iter((0..RECORDINGS).map(|index| scope.spawn(move || record(index))));
        let mut outcomes = Vec::from_iter(recorders.into_iter().map(|it| it.join()));
        is_over.store(true, SeqCst);
        outcomes.push(churner.join());
        outcomes.into_iter().try_for_each(|it| {
            Ok::<_, anyhow::Error>(it.map_err(|_| anyhow!("a writer panicked"))??)
        })
    })?;
    let mut buffer = vec![0; MIB];
    (0..RECORDINGS).try_fold(0.0, |slowest: f64, index| {
        drop_caches()?;
        let mut file = File::open(format!("media/{index}"))?;
        let ((), seconds) =
            timed(|| Ok((0..LARGE_FILE_MIB).try_for_each(|_| file.read_exact(&mut buffer))?))?;
        ensure!(buffer == data.bytes, "wrong bytes were read");
        Ok(slowest.max(seconds))
    })
}

fn list_names(report: &mut Report, many: usize, samples: usize) -> Result<()> {
    let counts = [1000, many];
    for count in counts {
        fs::create_dir(count.to_string())?;
        // Links are quicker to make than files, and a listing does not tell them apart.
        fs::write("file", "")?;
        (0..count).try_for_each(|index| fs::hard_link("file", format!("{count}/{index:07}")))?;
    }
    let (mut random, mut times) =
        (fastrand::Rng::with_seed(1), [(); 4].map(|()| Samples::default()));
    for (turn, count) in (0..samples).flat_map(|_| counts.into_iter().enumerate()) {
        let from = format!("{:07}", random.usize(..count - 100));
        drop_caches()?;
        let directory = File::open(count.to_string())?;
        for again in [0, 2] {
            let ask = |names: &mut uapi::Names| {
                (names.low_length, names.limit) = (from.len() as u64, 100);
                names.low[..from.len()].copy_from_slice(from.as_bytes());
            };
            let (found, seconds) = timed(|| Ok(uapi::call(&directory, ask)?))?;
            ensure!(
                found.count == 100 && found.names[1..].starts_with(from.as_bytes()),
                "wrong names were listed"
            );
            times[again + turn][0].push(seconds * 1000.0);
        }
    }
    for (state, times) in ["cold", "cached"].into_iter().zip(times.chunks(2)) {
        let [few, many] = [0, 1].map(|turn| {
            report.medians(&format!("{state}, of {}", counts[turn]), ("µs", 1000.0), &times[turn])
        });
        report.target("ratio", ratios(many, few), Target::AtMost(2.0));
    }
    Ok(())
}

/// Returns the bytes that reach the disk.
fn build(data: &Data) -> Result<f64> {
    const BUILD: &str = "rm -f *.o *.a && gcc -g3 -I. -c *.c && ar rc libfdt.a *.o";
    program("tar", &["-xf", &data.job_folder.join("libfdt.tar").to_string_lossy()])?;
    syncfs()?;
    let (before, start) = (counters(DEVICE)?[3], Instant::now());
    for count in 0..BUILDS {
        thread::sleep((BUILD_PERIOD * count).saturating_sub(start.elapsed()));
        program("sh", &["-c", BUILD])?;
    }
    syncfs()?;
    Ok((counters(DEVICE)?[3] - before) as f64)
}
