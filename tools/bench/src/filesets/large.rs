// SPDX-License-Identifier: GPL-2.0

//! A fileset of many files: cloning it, and what its increments cost.

use std::fs::{self, File};
use std::io::Write;

use anyhow::{ensure, Result};

use super::content::{Content, SMALL};
use super::disk::{Disk, Mount};
use super::{disk, prepare, sagafs, turns, DUMP};
use crate::report::{ratios, Report, Samples, Target, KIB, MILLISECONDS};
use crate::system::timed;

const FILESETS: [&str; 2] = ["small", "large"];
const FEW_FILES: usize = 100;
const CHANGED_FILES: usize = 10;
/// A file of the default fileset, which grows by this much for each directory that is filled.
const BALLAST: (&str, usize) = ("ballast", 128 << 10);
/// So many files there, of a size that is stored in the tree, are rewritten each time.
const INLINE_BALLAST: (usize, usize) = (12, 3000);

/// A disk with both filesets mounted.
struct Mounted {
    disk: Disk,
    top: Mount,
    filesets: Vec<Mount>,
}

fn clone(disk: &Disk, top: &Mount, source: &str, name: &str) -> Result<()> {
    disk.filesystem.clone(top, &[(source.into(), name.into())])?;
    top.sync()
}

pub fn measure(report: &mut Report, files: usize, samples: usize) -> Result<()> {
    report.section("Cloning, after a write");
    let contents = [FEW_FILES, files].map(|count| Content::new(count, SMALL));
    let mounted = prepare(|column| populate(disk(column, 0), &contents, column == 0))?;
    clones(report, &mounted, &contents, samples)?;
    let changed: Vec<_> = (0..CHANGED_FILES).map(|at| at * files / CHANGED_FILES + 7).collect();
    for Mounted { disk, top, filesets } in mounted {
        clone(&disk, &top, "large", "old")?;
        changed.iter().try_for_each(|&file| Content::change(&filesets[1], file, &mark(file)))?;
        clone(&disk, &top, "large", "new")?;
    }
    increments(report, &contents[1], &changed)?;
    after_cleaning(report, &disk(0, 0))
}

/// The cleaner leaves full segments alone. So that it will move them all, `for_cleaner` mixes
/// ballast with the data, and takes checkpoints that mix outdated nodes with the tree.
fn populate(disk: Disk, contents: &[Content; 2], for_cleaner: bool) -> Result<Mounted> {
    disk.format(disk.filesystem.quota_options())?;
    let top = disk.mount(None)?;
    disk.filesystem.create(&top, &FILESETS.map(String::from))?;
    let mut ballast = File::create(top.join(BALLAST.0))?;
    let mut filesets = Vec::new();
    for (name, content) in FILESETS.into_iter().zip(contents) {
        let mount = disk.mount(Some(name))?;
        content.write(&mount, || {
            if for_cleaner {
                mount.sync()?;
                ballast.write_all(&vec![1; BALLAST.1])?;
                for file in 0..INLINE_BALLAST.0 {
                    fs::write(top.join(&format!("inline{file}")), [1; INLINE_BALLAST.1])?;
                }
                top.sync()?;
                sagafs::checkpoint(&top)?;
            }
            Ok(())
        })?;
        filesets.push(mount);
    }
    Ok(Mounted { disk, top, filesets })
}

/// Each clone has a write to wait for, and all the fileset's inodes are in memory.
fn clones(
    report: &mut Report,
    mounted: &[Mounted; 2],
    contents: &[Content; 2],
    samples: usize,
) -> Result<()> {
    let mut times: [Samples; 2] = Default::default();
    let mut random = fastrand::Rng::with_seed(1);
    for sample in 0..samples {
        for (column, size) in turns(sample, 4).map(|turn| (turn / 2, turn % 2)) {
            let Mounted { disk, top, filesets } = &mounted[column];
            Content::change(&filesets[size], random.usize(..contents[size].count()), "written")?;
            let name = format!("{}.{sample}", FILESETS[size]);
            times[size][column].push(timed(|| clone(disk, top, FILESETS[size], &name))?.1);
        }
    }
    let [small, large] = [0, 1].map(|size| {
        report.medians(&format!("{} files", contents[size].count()), MILLISECONDS, &times[size])
    });
    report.target("ratio", ratios(large, small), Target::AtMost(2.0));
    Ok(())
}

fn mark(file: usize) -> String {
    format!("file {file} was changed")
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

/// Each command follows a mount, so nothing of the fileset is cached.
fn increments(report: &mut Report, content: &Content, changed: &[usize]) -> Result<()> {
    let (mut diffs, mut dumps) = (Samples::default(), Samples::default());
    for column in 0..2 {
        let disk = disk(column, 0);
        let top = disk.mount(None)?;
        let (output, bytes) = disk.reading(|| disk.filesystem.diff(&top, "old", "new"))?;
        let is_named = |&file: &usize| contains(&output, &Content::name(file));
        ensure!(changed.iter().all(is_named), "the diff lacks a changed file");
        diffs[column].push(bytes);
        drop(top);

        let top = disk.mount(None)?;
        let (dump, bytes) = disk.reading(|| increment(&disk, &top, "old", "new"))?;
        ensure!(changed.iter().all(|&file| contains(&dump, &mark(file))), "a change is not dumped");
        dumps[column].push(bytes);
    }
    let size = content.size();
    let (count, mib) = (content.count(), size >> 20);
    report.section(&format!("After changing {CHANGED_FILES} of {count} files ({mib} MiB)"));
    for (title, bytes) in [("diff reads", diffs), ("incremental dump reads", dumps)] {
        let shares = report.medians(title, KIB, &bytes).map(|bytes| 100.0 * bytes / size as f64);
        report.target("% of the files' bytes", shares, Target::Under(1.0));
    }
    Ok(())
}

fn increment(disk: &Disk, top: &Mount, old: &str, new: &str) -> Result<Vec<u8>> {
    disk.filesystem.dump(top, new, Some(old), DUMP)?;
    let dump = fs::read(DUMP)?;
    fs::remove_file(DUMP)?;
    Ok(dump)
}

/// Survivors fill their segments, so none moves twice, and the count of moves is one of blocks.
fn after_cleaning(report: &mut Report, disk: &Disk) -> Result<()> {
    let top = disk.mount(None)?;
    // A dump has the fileset's name in it, so the two clones' are equally long.
    clone(disk, &top, "large", "still")?;
    let empty = increment(disk, &top, "new", "still")?.len();
    fs::remove_file(top.join(BALLAST.0))?;
    // Unmounting closes the segments that are being filled.
    drop(top);
    let top = disk.mount(None)?;
    let (moved, live) = sagafs::clean(&top)?;
    clone(disk, &top, "large", "moved")?;
    let dumped = increment(disk, &top, "new", "moved")?.len();
    let differences = disk.filesystem.diff(&top, "new", "moved")?.len();

    let ours = |figure: f64| [figure, f64::NAN];
    report.section("After the cleaner has moved everything");
    report.count("live blocks, of data and trees", ours(live as f64));
    report.target("% moved", ours(100.0 * moved as f64 / live as f64), Target::AtLeast(100.0));
    report.count("an empty increment, bytes", ours(empty as f64));
    let extra = dumped as f64 - empty as f64;
    report.target("more bytes in the increment now", ours(extra), Target::AtMost(0.0));
    report.target("bytes that diff prints", ours(differences as f64), Target::AtMost(0.0));
    Ok(())
}
