// SPDX-License-Identifier: GPL-2.0

//! CRC-32C, by the kernel's code or by tables, whichever is faster on this machine.
//!
//! Every block passes through it. The kernel's wins where the processor has an instruction for it.
//! Elsewhere the kernel goes a byte at a time, and an emulator works the instruction out bit by
//! bit. So both are timed when the module loads, as the kernel does with its RAID functions.

use crate::core::format::BLOCK_SIZE;
use crate::linux::c;
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::prelude::*;

/// Castagnoli's polynomial, with its bits reversed.
const POLYNOMIAL: u32 = 0x82f6_3b78;
/// The best of this many timings counts, so that interrupts and cold caches do not.
const TRIALS: usize = 16;

/// `TABLES[n][byte]` is the remainder of `byte` followed by `n` zeros.
static TABLES: [[u32; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut byte = 0;
    while byte < 256 {
        let (mut remainder, mut bits) = (byte as u32, 0);
        while bits < 64 {
            remainder = (remainder >> 1) ^ ((remainder & 1) * POLYNOMIAL);
            tables[bits / 8][byte] = remainder;
            bits += 1;
        }
        byte += 1;
    }
    tables
};

static USE_TABLES: AtomicBool = AtomicBool::new(false);

/// The standard CRC-32C.
pub fn crc32c(bytes: &[u8]) -> u32 {
    if USE_TABLES.load(Ordering::Relaxed) {
        by_tables(bytes)
    } else {
        by_kernel(bytes)
    }
}

fn by_kernel(bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are those of a slice.
    !unsafe { c::crc32c(!0, bytes.as_ptr().cast(), bytes.len()) }
}

/// The remainder after eight more bytes.
#[inline(always)]
fn step(remainder: u32, bytes: &[u8]) -> u32 {
    let word =
        bytes.first_chunk().map_or(0, |&word| u64::from_le_bytes(word)) ^ u64::from(remainder);
    (0..8).fold(0, |sum, index| sum ^ TABLES[7 - index][usize::from((word >> (8 * index)) as u8)])
}

fn by_tables(bytes: &[u8]) -> u32 {
    // A line's steps are unrolled, as a branch is dear under emulation.
    let (lines, rest) = bytes.split_at(bytes.len() / 64 * 64);
    let remainder = lines
        .chunks_exact(64)
        .fold(!0, |remainder, line| line.chunks_exact(8).fold(remainder, step));
    !rest.iter().fold(remainder, |remainder, &byte| {
        (remainder >> 8) ^ TABLES[0][usize::from(remainder as u8 ^ byte)]
    })
}

fn best_time_ns(function: fn(&[u8]) -> u32, bytes: &[u8]) -> Option<u64> {
    // SAFETY: There are no preconditions.
    let now = || unsafe { c::ktime_get_ns() };
    let time = |_| {
        let start = now();
        black_box(function(black_box(bytes)));
        now() - start
    };
    (0..TRIALS).map(time).min()
}

/// Chooses the faster function. It fails if the two disagree.
pub(crate) fn choose_checksum() -> Result {
    let mut block: KVec<u8> = crate::linux::compat::zeros(BLOCK_SIZE, GFP_KERNEL)?;
    block.fill_with(|| super::random() as u8);
    if [&block[..], &block[1..]].iter().any(|bytes| by_tables(bytes) != by_kernel(bytes)) {
        pr_err!("the CRC-32C tables disagree with the kernel\n");
        return Err(EINVAL);
    }
    let (tables, kernel) = (best_time_ns(by_tables, &block), best_time_ns(by_kernel, &block));
    USE_TABLES.store(tables < kernel, Ordering::Relaxed);
    Ok(())
}
