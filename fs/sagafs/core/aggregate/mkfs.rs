//! Making a new aggregate. It writes a few blocks, whatever the size.

use super::{Aggregate, OpenOptions};
use crate::core::format::{Features, Generation, Identity, Label, Owner, SegmentId, Span};
use crate::core::format::{Statistics, Superblock, Totals, BLOCK_BYTES, MIN_SEGMENTS};
use crate::core::format::{SEGMENTS_MAX, SEGMENT_BLOCKS, SUPERBLOCK_SLOTS, VERSION};
use crate::core::sys::{self, Boxed, Device, Vec};
use crate::core::volume::{read_superblock, write_all_slots, Newest};
use crate::core::{require, Error, Result};

/// The identity and the root directory's owner of a new aggregate.
#[derive(Clone, Copy, Debug)]
pub struct FormatOptions {
    /// See [`Identity::uuid`].
    pub uuid: [u8; 16],
    /// See [`Identity::cell`].
    pub cell: [u8; 16],
    /// See [`Identity::label`].
    pub label: Label,
    /// Who owns the root directory of the fileset "root".
    pub root: Owner,
}

impl Aggregate {
    /// Formats all of `device`, with one empty fileset.
    pub fn format(device: Device, options: &FormatOptions) -> Result<()> {
        let segments = device.blocks() / SEGMENT_BLOCKS;
        if segments < MIN_SEGMENTS {
            let needed = MIN_SEGMENTS * SEGMENT_BLOCKS * BLOCK_BYTES;
            return Err(Error::TooSmall { needed, found: device.blocks() * BLOCK_BYTES });
        }
        require(segments <= SEGMENTS_MAX, "the device is larger than an aggregate can be, 4 PiB")?;
        let FormatOptions { uuid, cell, label, root } = *options;
        let superblock = Boxed::new(Superblock {
            version: VERSION,
            features: Features::NONE,
            identity: Identity { uuid, cell, label, created: sys::now() },
            generation: Generation(0),
            epoch: sys::random(),
            position: 0,
            clean: true,
            map: None,
            registry: None,
            totals: Totals {
                segments,
                untouched: SegmentId(0),
                next_span: Span(1),
                free: 0,
                catalog: 0,
                retired: 0,
            },
            live_blocks: 0,
            unwritten_blocks: 0,
            catalog_blocks: 0,
            statistics: Statistics::default(),
            runway: Vec::new(),
        })?;
        // An earlier aggregate must be gone before any of its blocks is overwritten.
        write_all_slots(&device, None)?;

        let empty = Newest {
            superblock,
            slot: SUPERBLOCK_SLOTS - 1,
            next_is_broken: false,
            next_is_unread: false,
        };
        let aggregate = Self::at(device, &empty, &OpenOptions::default())?;
        aggregate.registry.create_first(root)?;
        aggregate.checkpoints.take_checkpoint(&mut aggregate.checkpoints.upkeep.lock(), true)?;

        let first = read_superblock(aggregate.volume.device(), true)?;
        write_all_slots(aggregate.volume.device(), Some(&first.superblock))
    }
}
