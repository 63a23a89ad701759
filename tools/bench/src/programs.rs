// SPDX-License-Identifier: GPL-2.0

//! Real programs. Each does the same work in all, however many threads share it.

use std::fs;

use anyhow::{ensure, Context, Result};

use crate::system::run;
use crate::workloads::Work::{SelfTimed, Timed, Unmeasured};
use crate::workloads::{syncfs, Data, Workload};

pub const ALL: &[Workload] = &[
    ("fio-files", Unmeasured(|_| fio(2, "--create_only=1").and(fio(8, "--create_only=1")))),
    ("fio-2", Timed(|_| fio(2, "--end_fsync=1"))),
    ("fio-8", Timed(|_| fio(8, "--end_fsync=1"))),
    ("fio-clear", Unmeasured(|_| Ok(fs::remove_dir_all("fio")?))),
    ("fs_mark-2", Timed(|_| fs_mark(2))),
    ("fs_mark-8", Timed(|_| fs_mark(8))),
    ("dbench-2", SelfTimed(|_| dbench(2))),
    ("dbench-8", SelfTimed(|_| dbench(8))),
    ("sqlite", Timed(sqlite)),
    ("untar", Timed(untar)),
    // The index knows the files by their inodes and times, which are new.
    ("git-index", Unmeasured(git_status)),
    ("git-status", Timed(git_status)),
    ("rm-r", Timed(|_| words("rm -r tree").and_then(|_| syncfs()))),
];

/// A source tree with its git repository, in the job's folder.
const TREE: &str = "tree.tar";
const FIO_FILES_MIB: usize = 64;
const FIO_IO_MIB: usize = 16;
const FS_MARK_FILES: usize = 800;
const SQLITE_COMMITS: usize = 300;
/// dbench runs for a time, so its figure is the time that it would take for this much.
const DBENCH_MEGABYTES: f64 = 100.0;

fn words(line: &str) -> Result<String> {
    let words: Vec<_> = line.split_whitespace().collect();
    Ok(String::from_utf8(run(words[0], &words[1..])?)?)
}

fn fio(threads: usize, option: &str) -> Result<()> {
    fs::create_dir_all("fio")?;
    let [size, io] = [FIO_FILES_MIB, FIO_IO_MIB].map(|all| all / threads);
    words(&format!(
        "fio --name=of{threads} --directory=fio --thread --numjobs={threads} --rw=randrw --bs=4k \
         --size={size}M --io_size={io}M --fdatasync=32 --fallocate=none --minimal {option}"
    ))
    .map(drop)
}

fn fs_mark(threads: usize) -> Result<()> {
    let files = FS_MARK_FILES / threads;
    words(&format!("fs_mark -d mark{threads} -l /dev/null -t {threads} -n {files} -s 4096 -S 1 -k"))
        .map(drop)
}

fn dbench(clients: usize) -> Result<f64> {
    fs::create_dir("dbench")?;
    let output = words(&format!("dbench -D dbench -t 5 {clients}"))?;
    fs::remove_dir_all("dbench")?;
    let rate = output.split_once("\nThroughput ").and_then(|(_, rest)| rest.split(' ').next());
    Ok(DBENCH_MEGABYTES / rate.context("dbench gave no throughput")?.parse::<f64>()?)
}

fn sqlite(_: &Data) -> Result<()> {
    let inserts = "INSERT INTO t VALUES (zeroblob(500));".repeat(SQLITE_COMMITS);
    let script = format!("CREATE TABLE t (value); {inserts} SELECT count(*) FROM t;");
    let rows = run("sqlite3", &["database", &script])?;
    ensure!(rows == format!("{SQLITE_COMMITS}\n").as_bytes(), "rows are missing");
    Ok(())
}

fn untar(data: &Data) -> Result<()> {
    let archive = data.job_folder.join(TREE);
    run("tar", &["--no-same-owner", "-xf", archive.to_str().context("the path is not text")?])?;
    syncfs()
}

fn git_status(_: &Data) -> Result<()> {
    let changes = words("git -C tree status --porcelain")?;
    ensure!(changes.is_empty(), "the tree differs from its repository: {changes}");
    Ok(())
}
