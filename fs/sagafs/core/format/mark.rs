// SPDX-License-Identifier: GPL-2.0

//! The mark in a device's first block, which tells other programs that the device is in use.
//!
//! libblkid does not know sagafs, but it knows a protective MBR: one partition of type 0xEE. With
//! no GPT behind it, Linux finds no partitions, other mkfs programs stop and ask, and wipefs erases
//! its boot signature.

use super::superblock::MAGIC;
use core::ops::Range;

/// x86 code that sends a BIOS on to the next disk: `int 0x18`, then an endless loop.
const BOOT_CODE: [u8; 4] = [0xcd, 0x18, 0xeb, 0xfe];
const NAME: Range<usize> = 8..16;
const TABLE: Range<usize> = 446..510;
const BOOT_SIGNATURE: Range<usize> = 510..512;
const BOOTABLE: [u8; 2] = [0x55, 0xaa];
/// From sector 1 to the end of any disk, so that growing does not change it.
const PARTITION: [u8; 16] = [0, 0, 2, 0, 0xee, 255, 255, 255, 1, 0, 0, 0, 255, 255, 255, 255];

/// Fills `block`, which is one block long. The mark is the same on every device.
pub fn encode(block: &mut [u8]) {
    block.fill(0);
    block[..BOOT_CODE.len()].copy_from_slice(&BOOT_CODE);
    block[NAME].copy_from_slice(&MAGIC);
    block[TABLE][..PARTITION.len()].copy_from_slice(&PARTITION);
    block[BOOT_SIGNATURE].copy_from_slice(&BOOTABLE);
}

/// Whether `block` was written as a mark, whatever has become of the rest of it.
pub fn has_name(block: &[u8]) -> bool {
    block.get(NAME) == Some(&MAGIC)
}

/// Whether another program has cleared a first block, or has used it for what is no boot sector.
/// Format 1 has a superblock there, in which those two bytes are zeros too.
pub fn is_wiped(block: &[u8]) -> bool {
    block.get(BOOT_SIGNATURE) == Some(&[0, 0]) && !is_nearly(block, &MAGIC)
}

/// Whether `block` holds a partition table that is not the mark's.
pub(super) fn is_other_table(block: &[u8]) -> bool {
    let mut table = [0; TABLE.end - TABLE.start];
    table[..PARTITION.len()].copy_from_slice(&PARTITION);
    block.get(BOOT_SIGNATURE) == Some(&BOOTABLE) && !is_nearly(&block[TABLE], &table)
}

/// One wrong byte is damage. No program changes so little.
fn is_nearly(found: &[u8], wanted: &[u8]) -> bool {
    found.iter().zip(wanted).filter(|(found, wanted)| found != wanted).count() <= 1
}
