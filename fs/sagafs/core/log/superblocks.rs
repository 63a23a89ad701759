//! Reading and writing the superblock's slots.
//!
//! Each checkpoint takes the next slot, in both copies. So a torn write leaves the checkpoint
//! before it, and damage to one copy loses nothing.

use super::disk::Disk;
use crate::core::format::{Place, Superblock, BLOCK_BYTES, SEGMENT_BLOCKS, SUPERBLOCK_SLOTS};
use crate::core::sys::{Boxed, Buffer, Device, Write};
use crate::core::{Error, Result};

/// The newest checkpoint on a device.
pub struct Newest {
    /// Its root.
    pub superblock: Boxed<Superblock>,
    /// Where that is.
    pub slot: u64,
}

/// Finds the newest checkpoint. The second copy alone is trusted only with `salvage`: it outlives
/// a new filesystem being made on the device.
#[inline(never)]
pub fn read_superblock(device: &Device, salvage: bool) -> Result<Newest> {
    let mut buffer = Buffer::zeroed(1)?;
    let mut newest: Option<Newest> = None;
    let mut failure = Error::NotSagafs;
    let mut unreadable = [0; SUPERBLOCK_SLOTS as usize];
    for copy in 0..2 {
        if copy == 1 && newest.is_none() && failure == Error::NotSagafs && !salvage {
            break;
        }
        for slot in 0..SUPERBLOCK_SLOTS {
            let place = Superblock::places(slot)[copy];
            if place.0 >= device.blocks() {
                break;
            }
            let read = device.read(place, &mut buffer, 0..1);
            unreadable[slot as usize] += u8::from(read.is_err());
            let superblock = match read.and_then(|()| Superblock::decode(&buffer)) {
                Ok(superblock) => superblock,
                Err(Error::NotSagafs) => continue,
                Err(error @ (Error::Checksum(_) | Error::Corrupt(_) | Error::ReadFailed(_))) => {
                    failure = error;
                    continue;
                }
                Err(error) => return Err(error),
            };
            let supersedes = |old: &Newest| {
                old.superblock.identity.uuid == superblock.identity.uuid
                    && old.superblock.generation < superblock.generation
            };
            if newest.as_ref().is_none_or(supersedes) {
                newest = Some(Newest { superblock: Boxed::new(superblock)?, slot });
            }
        }
    }
    let newest = newest.ok_or(failure)?;

    let next = (newest.slot + 1) % SUPERBLOCK_SLOTS;
    if unreadable[next as usize] == 2 && !salvage {
        // A newer checkpoint would be there.
        return Err(Error::ReadFailed(Superblock::places(next)[0]));
    }
    let needed = newest.superblock.totals.segments * SEGMENT_BLOCKS;
    if device.blocks() < needed {
        return Err(Error::Truncated {
            needed: needed * BLOCK_BYTES,
            found: device.blocks() * BLOCK_BYTES,
        });
    }
    Ok(newest)
}

fn one_block(place: Place, buffer: &Buffer) -> Write<'_> {
    Write { place, buffer, blocks: 0..1, failed: false }
}

/// Writes both copies of a slot. One is enough.
pub(super) fn write_slot(disk: &Disk, slot: u64, superblock: &Superblock) -> Result<()> {
    let mut buffer = Buffer::zeroed(1)?;
    superblock.encode(&mut buffer);
    let mut writes = Superblock::places(slot).map(|place| one_block(place, &buffer));
    disk.write(&mut writes)?;
    if writes.iter().all(|write| write.failed) {
        return Err(disk.halt(Error::WriteFailed(writes[0].place)));
    }
    Ok(())
}

/// Overwrites every slot with `superblock`, or with zeros, and flushes.
pub fn write_all_slots(device: &Device, superblock: Option<&Superblock>) -> Result<()> {
    let mut buffer = Buffer::zeroed(1)?;
    if let Some(superblock) = superblock {
        superblock.encode(&mut buffer);
    }
    for place in (0..SUPERBLOCK_SLOTS).flat_map(Superblock::places) {
        let mut write = [one_block(place, &buffer)];
        device.write(&mut write);
        if write[0].failed {
            return Err(Error::WriteFailed(place));
        }
    }
    device.flush()
}
