// SPDX-License-Identifier: GPL-2.0

//! Other people's programs: two test suites, git and SQLite.

use std::collections::BTreeMap;
use std::fs;

use crate::harness::*;

pub const TESTS: &[Test] =
    &[case!(pjdfstest), case!(fsx), case!(fsx_with_holes), case!(tree_git_and_sqlite)];

/// The tests that pjdfstest skips, each with the reason that it gives. No other may be skipped.
const PJDFSTEST_SKIPS: &str = include_str!("../../config/pjdfstest-skips.txt");
/// How many tests the pinned version has on Linux.
pub const PJDFSTEST_TOTAL: usize = 398;
pub const PJDFSTEST_CONFIG: &str = include_str!("../../config/pjdfstest.toml");
pub const FSX_CONFIG: &str = include_str!("../../config/fsx.toml");
/// More lines for its last table, of weights.
pub const FSX_HOLES: &str = "posix_fallocate = 2\npunch_hole = 2\n";

fn pjdfstest(filesystem: &Filesystem) -> Outcome {
    // Other tests leave files open for writing, which would keep the EROFS tests from remounting
    // read-only. So those get a process of their own.
    let mut verdicts = run_pjdfstest(PJDFSTEST_CONFIG, MOUNT_POINT, &[])?;
    let may_remount = PJDFSTEST_CONFIG.replace("allow_remount = false", "allow_remount = true");
    verdicts.extend(run_pjdfstest(&may_remount, MOUNT_POINT, &["erofs"])?);

    let exceptions = verdicts.iter().filter(|(_, verdict)| *verdict != "ok");
    let exceptions: Vec<_> =
        exceptions.map(|(name, verdict)| format!("{name} {verdict}")).collect();
    println!("{} of {} passed", verdicts.len() - exceptions.len(), verdicts.len());
    exceptions.iter().for_each(|line| println!("{line}"));

    let skips = if filesystem.kind == Kind::Sagafs { PJDFSTEST_SKIPS } else { "" };
    let listed = skips.lines().filter(|line| !line.starts_with('#'));
    assert!(listed.eq(&exceptions), "only the listed skips are allowed");
    assert_eq!(verdicts.len(), PJDFSTEST_TOTAL);
    Ok(())
}

/// Runs the tests whose names contain one of `filters`, or all. Returns each one's verdict, with any
/// reasons.
pub fn run_pjdfstest(
    config: &str,
    directory: &str,
    filters: &[&str],
) -> Outcome<BTreeMap<String, String>> {
    fs::write("/tmp/pjdfstest.toml", config)?;
    let output =
        attempt("pjdfstest", &[&["-c", "/tmp/pjdfstest.toml", "-p", directory], filters].concat());
    let report = String::from_utf8(output.stdout)?;
    assert!(report.contains("\nSummary"), "{report}{}", String::from_utf8_lossy(&output.stderr));

    // A test has a line with its name and verdict, then any reasons on lines that start with a tab.
    let report = report.replace("\n\t", ": ");
    let entries = report.lines().filter_map(|line| line.split_once(' '));
    let tests = entries.filter(|(name, _)| name.contains("::"));
    Ok(tests.map(|(name, verdict)| (name.to_owned(), verdict.trim().to_owned())).collect())
}

fn fsx(_: &Filesystem) -> Outcome {
    run_fsx(FSX_CONFIG, "/mnt/file", 100_000)
}

fn fsx_with_holes(_: &Filesystem) -> Outcome {
    run_fsx(&[FSX_CONFIG, FSX_HOLES].concat(), "/mnt/file", 5000)
}

pub fn run_fsx(config: &str, file: &str, operations: usize) -> Outcome {
    fs::write("/tmp/fsx.toml", config)?;
    let options =
        ["-f", "/tmp/fsx.toml", "-N", &operations.to_string(), "-S", "1", "-P", "/tmp", file];
    let output = attempt("fsx", &options);
    let report = String::from_utf8([output.stdout, output.stderr].concat())?;
    // On a failure fsx prints its last thousand operations.
    let lines: Vec<_> = report.lines().collect();
    let tail = lines[lines.len().saturating_sub(40)..].join("\n");
    assert!(output.status.success() && report.contains("completed A-OK"), "{file}: {tail}");
    Ok(())
}

fn tree_git_and_sqlite(filesystem: &Filesystem) -> Outcome {
    // The kernel's headers are the largest real tree in the guest, which has a set for each kernel.
    let trees = run("sh", &["-c", "ls -d /usr/src/linux-headers-*-common/include"]);
    let tree = trees.lines().last().expect("the guest has no kernel headers").to_owned();
    let files = run("find", &[&tree, "-type", "f"]).lines().count();
    assert!(files >= 5000, "{tree} has only {files} files");
    run("cp", &["-a", &tree, "tree"]);

    // Compression takes long under emulation, and adds nothing to the test.
    let settings = ["-c", "core.compression=0", "-c", "user.name=test", "-c", "user.email=test"];
    let place = ["--git-dir=/mnt/git", "--work-tree=/mnt/tree"];
    let git = |args: &[&str]| run("git", &[&settings, &place[..], args].concat());
    git(&["init", "--quiet"]);
    git(&["add", "--all", "--force"]);
    git(&["-c", "maintenance.auto=false", "commit", "--quiet", "--message", "Add the tree"]);

    for mode in ["delete", "wal"] {
        let create = format!(
            "PRAGMA journal_mode = {mode};
             CREATE TABLE t (id INTEGER PRIMARY KEY, payload BLOB);
             CREATE INDEX by_payload ON t (payload);
             INSERT INTO t SELECT value, randomblob(200) FROM generate_series(1, 20000);
             DELETE FROM t WHERE id % 2 = 0;
             VACUUM;"
        );
        let updates = "UPDATE t SET payload = randomblob(300) WHERE id % 1000 = 1;".repeat(30);
        run("sqlite3", &[&format!("{mode}.db"), &create, &updates]);
    }

    filesystem.remount();
    run("diff", &["-r", "--no-dereference", &tree, "tree"]);
    git(&["fsck", "--full", "--strict"]);
    assert_eq!(git(&["status", "--porcelain"]), "");
    assert!(git(&["ls-files"]).lines().count() >= files);
    for database in ["delete.db", "wal.db"] {
        let query = "PRAGMA integrity_check; SELECT count(*) FROM t;";
        assert_eq!(run("sqlite3", &[database, query]), "ok\n10000\n");
    }
    filesystem.unmount();
    filesystem.fsck();
    Ok(())
}
