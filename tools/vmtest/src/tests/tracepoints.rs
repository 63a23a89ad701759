// SPDX-License-Identifier: GPL-2.0

//! The module's tracepoints, as tracefs shows them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{major, minor};

use crate::harness::*;

pub const TESTS: &[Test] =
    &[case!(each_event_is_traced).sagafs_only().stock_kernel_only().on_small_disk()];

const ENABLE: &str = "/sys/kernel/tracing/events/sagafs/enable";
const TRACE: &str = "/sys/kernel/tracing/trace";

/// Keeps all the tracepoints on while it exists.
struct Tracing {
    /// The device, as events name it.
    device: String,
}

impl Tracing {
    fn start(filesystem: &Filesystem) -> Outcome<Self> {
        let number = fs::metadata(filesystem.device)?.rdev();
        // Truncating the trace empties it.
        File::create(TRACE)?;
        fs::write(ENABLE, "1")?;
        Ok(Self { device: format!("dev {}:{}", major(number), minor(number)) })
    }

    /// Requires an `event` of the device, whose other fields, split into words, are `wanted`.
    #[track_caller]
    fn assert_has(&self, event: &str, wanted: impl Fn(&[&str]) -> bool) {
        let trace = fs::read(TRACE).expect("cannot read the trace");
        let trace = String::from_utf8_lossy(&trace);
        let start = format!("sagafs_{event}: {} ", self.device);
        let events = Vec::from_iter(trace.lines().filter_map(|it| Some(it.split_once(&start)?.1)));
        let is_found = events.iter().any(|it| wanted(&Vec::from_iter(it.split_whitespace())));
        assert!(is_found, "the wanted \"{start}\" is not among {events:?}");
    }
}

impl Drop for Tracing {
    fn drop(&mut self) {
        // A panic here would hide why the test has failed.
        let _ = fs::write(ENABLE, "0");
    }
}

fn is_positive(word: &str) -> bool {
    word.parse::<u64>().is_ok_and(|number| number > 0)
}

fn each_event_is_traced(filesystem: &Filesystem) -> Outcome {
    // Half of each of the file's segments is garbage, so the cleaner has blocks to move.
    let file = synced("file", &pattern(1, 24 * MIB))?;
    for offset in (0..24 * MIB).step_by(128 * KIB) {
        file.write_all_at(&[2; 64 * KIB], offset as u64)?;
    }
    drop(file);
    let mapper = Mapper::insert(filesystem)?;
    let tracing = Tracing::start(&mapper.filesystem)?;

    // A sync that meets a checkpoint may need no commit.
    (0..4).try_for_each(|index| synced(index.to_string(), &pattern(index, MIB)).map(drop))?;
    tracing.assert_has("reserve", |fields| match fields {
        ["blocks", blocks, "granted", "1"] => is_positive(blocks),
        _ => false,
    });
    tracing.assert_has("commit", |fields| match fields {
        ["bytes", bytes, "records", count, "barrier", "1"] => {
            is_positive(bytes) && is_positive(count)
        }
        _ => false,
    });

    run("sagafs", &["clean", MOUNT_POINT]);
    tracing.assert_has("clean", |fields| match fields {
        ["segments", count, "moved_blocks", moved] => is_positive(count) && is_positive(moved),
        _ => false,
    });

    // Unmounting takes a checkpoint, and empties the caches.
    mapper.filesystem.remount();
    for step in ["start", "hold", "release", "durable"] {
        tracing
            .assert_has("checkpoint", |fields| fields.starts_with(&["step", step, "dirty_bytes"]));
    }

    let file = File::open("file")?;
    mapper.fail("error_reads");
    assert_errno(file.read_at(&mut [0; PAGE], 0), Errno::IO);
    mapper.heal();
    tracing.assert_has("io_error", |fields| match fields {
        ["read", "block", block, "fault", "away"] => is_positive(block),
        _ => false,
    });

    drop((file, tracing));
    mapper.remove();
    filesystem.mount();
    Ok(())
}
