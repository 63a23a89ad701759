// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the superblock's slots.
//!
//! Each checkpoint takes the next slot, in both copies. So a torn write leaves the checkpoint
//! before it, and damage to one copy loses nothing.
//!
//! The first checkpoint on a disk of format 1 is its migration. It goes to a slot that the code of
//! format 1 reads too, which then refuses the disk.

use super::owner::{check_owner, first_blocks};
use super::Volume;
use crate::core::format::{mark, Superblock, BLOCK_BYTES, SEGMENT_BLOCKS, SUPERBLOCK_SLOTS};
use crate::core::sys::{Boxed, Buffer, Device, Write};
use crate::core::{Error, Result};

/// The newest checkpoint on a device.
pub struct Newest {
    /// The checkpoint's superblock.
    pub superblock: Boxed<Superblock>,
    /// The slot that holds the superblock.
    pub slot: u64,
    /// Both copies of the next slot are torn or damaged, so a later checkpoint may be lost.
    pub next_is_broken: bool,
    /// A copy of the next slot could not be read. It may hold a later checkpoint, and come back.
    pub next_is_unread: bool,
}

/// Finds the newest checkpoint. Only with `salvage` is it taken from a disk that has been given to
/// something else, or from the second copy alone, which outlives a new filesystem being made.
#[inline(never)]
pub fn read_superblock(device: &Device, salvage: bool) -> Result<Newest> {
    let mut buffer = Buffer::zeroed(1)?;
    let mut newest: Option<(Boxed<Superblock>, u64)> = None;
    let mut failure = Error::NotSagafs;
    let mut faults = [[None; 2]; SUPERBLOCK_SLOTS as usize];
    for copy in [0, 1] {
        if copy == 1 && !salvage {
            if newest.is_none() && failure == Error::NotSagafs {
                break;
            }
            check_owner(device)?;
        }
        for slot in 0..SUPERBLOCK_SLOTS {
            let place = Superblock::places(slot)[copy];
            if place.0 >= device.blocks() {
                break;
            }
            let read = device.read(place, &mut buffer, 0..1);
            let superblock = match read.and_then(|()| Superblock::decode(&buffer)) {
                Ok(superblock) => superblock,
                Err(Error::NotSagafs) if place.0 == 0 && mark::has_name(&buffer) => {
                    failure = Error::Checksum("the superblock");
                    continue;
                }
                Err(Error::NotSagafs) => continue,
                Err(error @ (Error::Checksum(_) | Error::Corrupt(_) | Error::ReadFailed(_))) => {
                    (failure, faults[slot as usize][copy]) = (error, Some(error));
                    continue;
                }
                Err(error) => return Err(error),
            };
            let supersedes = |(old, _): &(Boxed<Superblock>, u64)| {
                old.identity.uuid == superblock.identity.uuid
                    && old.generation < superblock.generation
            };
            if newest.as_ref().is_none_or(supersedes) {
                newest = Some((Boxed::new(superblock)?, slot));
            }
        }
    }
    let (superblock, slot) = newest.ok_or(failure)?;
    // A newer checkpoint would be in the next slot. Format 1 took slot 0 in turn too.
    let in_format_1 = (superblock.version == 1).then_some((slot + 1) % SUPERBLOCK_SLOTS);
    let mut next_is_broken = false;
    for next in in_format_1.into_iter().chain([Superblock::next_slot(slot)]) {
        match faults[next as usize] {
            [Some(error @ Error::ReadFailed(_)), Some(Error::ReadFailed(_))] if !salvage => {
                return Err(error)
            }
            [Some(_), Some(_)] => next_is_broken = true,
            _ => {}
        }
    }
    let needed = superblock.totals.segments * SEGMENT_BLOCKS;
    if device.blocks() < needed {
        return Err(Error::Truncated {
            needed: needed * BLOCK_BYTES,
            found: device.blocks() * BLOCK_BYTES,
        });
    }
    let next = faults[Superblock::next_slot(slot) as usize];
    let next_is_unread = next.iter().any(|fault| matches!(fault, Some(Error::ReadFailed(_))));
    Ok(Newest { superblock, slot, next_is_broken, next_is_unread })
}

/// Overwrites every slot with `superblock` and then writes the mark, or erases them all.
pub fn write_all_slots(device: &Device, superblock: Option<&Superblock>) -> Result<()> {
    let (mut buffer, mut first) = (Buffer::zeroed(1)?, Buffer::zeroed(2)?);
    if let Some(superblock) = superblock {
        superblock.encode(&mut buffer);
        first = first_blocks()?;
    }
    for slot in (0..SUPERBLOCK_SLOTS).rev() {
        for (copy, place) in Superblock::places(slot).into_iter().enumerate() {
            let (buffer, block) = if slot == 0 { (&first, copy) } else { (&buffer, 0) };
            let mut write = [Write::new(place, buffer, block..block + 1)];
            device.write(&mut write);
            write[0].result()?;
        }
    }
    device.flush()
}

impl Volume {
    /// Clears those copies of a slot that can be written.
    pub(crate) fn erase_slot(&self, slot: u64) -> Result<()> {
        let zeros = Buffer::zeroed(1)?;
        self.write_quietly(
            &mut Superblock::places(slot).map(|place| Write::new(place, &zeros, 0..1)),
        )
    }
    /// Writes both copies of a slot. One is enough. If neither is written, the slot may still hold
    /// `superblock`. That is safe: until a checkpoint is known to be durable, all that it or the one
    /// before it needs is kept.
    pub(crate) fn write_slot(&self, slot: u64, superblock: &Superblock) -> Result<()> {
        let mut buffer = Buffer::zeroed(1)?;
        superblock.encode(&mut buffer);
        let mut writes = Superblock::places(slot).map(|place| Write::new(place, &buffer, 0..1));
        self.write(&mut writes)?;
        writes[0].result().or(writes[1].result())
    }
}
