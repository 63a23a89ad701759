// SPDX-License-Identifier: GPL-2.0

//! Detecting a reformatted disk. Another mkfs can leave most of an aggregate readable. Writing that
//! aggregate would destroy what the disk holds now.

use super::Volume;
use crate::core::format::{foreign_signature, mark, Superblock, SIGNATURE_BLOCKS};
use crate::core::format::{Place, BLOCK_SIZE, SUPERBLOCK_SLOTS};
use crate::core::sys::{Buffer, Device, Write};
use crate::core::{Error, Result};

/// Fails if the device has another format's signature, or if its mark was wiped. Blocks that are
/// damaged or unreadable say nothing about the owner.
#[inline(never)]
pub fn check_owner(device: &Device) -> Result<()> {
    let blocks = device.blocks().min(SIGNATURE_BLOCKS as u64) as usize;
    let mut start = Buffer::zeroed(SIGNATURE_BLOCKS)?;
    if device.read(Place(0), &mut start, 0..blocks).is_err() {
        for block in 0..blocks {
            if device.read(Place(block as u64), &mut start, block..block + 1).is_err() {
                start[block * BLOCK_SIZE..][..BLOCK_SIZE].fill(u8::MAX);
            }
        }
    }
    let is_wiped = mark::is_wiped(&start);
    // A label or a segment's number can look like a signature.
    let slots = start.chunks_mut(BLOCK_SIZE).take(SUPERBLOCK_SLOTS as usize);
    slots.filter(|slot| Superblock::is_sealed(slot)).for_each(|slot| slot.fill(0));
    match foreign_signature(&start) {
        Some(holder) => Err(Error::Foreign(holder)),
        None if is_wiped => Err(Error::Wiped),
        None => Ok(()),
    }
}

/// What the two places of slot 0 hold since format 2: the mark, and nothing.
pub fn first_blocks() -> Result<Buffer> {
    let mut blocks = Buffer::zeroed(2)?;
    mark::encode(&mut blocks[..BLOCK_SIZE]);
    Ok(blocks)
}

impl Volume {
    /// Writes the mark unless it is whole. That overwrites format 1's first slot, so the newest
    /// durable checkpoint must be in another.
    pub fn keep_mark(&self) -> Result<()> {
        let (buffer, mut found) = (&first_blocks()?, Buffer::zeroed(1)?);
        let [first, second] = Superblock::places(0);
        if self.device.read(first, &mut found, 0..1).is_ok() && found[..] == buffer[..BLOCK_SIZE] {
            return Ok(());
        }
        // A failure is logged, and the next writable mount tries again.
        self.write(&mut [Write::new(first, buffer, 0..1), Write::new(second, buffer, 1..2)])?;
        self.flush()
    }
}
