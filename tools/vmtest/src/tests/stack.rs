// SPDX-License-Identifier: GPL-2.0

//! How much of the kernel's 16 KiB stack the other tests used.
//!
//! The stack tracer cannot hook Rust functions, so it watches the C functions in which the module's
//! deepest calls end, and keeps the deepest stack that it has seen.

use std::fs;

use crate::harness::*;

pub const TESTS: &[Test] = &[case!(earlier_tests_left_room)];

const WATCHED: &str = "virtio_queue_rq __alloc_frozen_pages_noprof schedule\n";
/// The rest is for what a real machine adds: reclaim, stacked block devices, overlayfs, NFS.
const MOST_BYTES: usize = 12 * KIB;

/// Called before the first test.
pub fn watch() -> Outcome {
    // Its frames and its stack have other sizes, and it has no tracer.
    if is_debug_kernel() {
        return Ok(());
    }
    fs::write("/sys/kernel/tracing/stack_trace_filter", WATCHED)?;
    Ok(fs::write("/proc/sys/kernel/stack_tracer_enabled", "1")?)
}

fn earlier_tests_left_room(_: &Filesystem) -> Outcome {
    let used: usize = fs::read_to_string("/sys/kernel/tracing/stack_max_size")?.trim().parse()?;
    println!("the deepest stack had {used} bytes");
    let frames = fs::read_to_string("/sys/kernel/tracing/stack_trace")?;
    assert!((1..=MOST_BYTES).contains(&used), "the limit is {MOST_BYTES}:\n{frames}");
    Ok(())
}
