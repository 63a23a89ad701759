//! The steps from which `io` makes reads and writes.
//!
//! A write reserves space, asks for a [`Placement`], writes it, and then has it attached. So a file
//! never points to blocks whose write has not succeeded. A read asks for a [`Mapping`], reads it, and
//! has each block verified.

use super::OpenFileset;
use crate::core::checkpoint::{retry_during_writes, ReadWait};
use crate::core::fileset::Purpose;
use crate::core::format::{Attach, Change, Content, Extent, Place, VnodeId};
use crate::core::format::{BLOCK_BYTES, BLOCK_SIZE, FILE_BLOCKS_MAX};
use crate::core::space::{Lifetime, Loader, Placement};
use crate::core::sys::{crc32c, Buffer, Fault, Severity, Shared, Vec};
use crate::core::vnode::Outcome;
use crate::core::volume::Pin;
use crate::core::{require, Error, Result};
use core::fmt::Arguments;

/// Where some blocks of a file are.
pub enum Mapping {
    /// They are zeros.
    Hole {
        /// How many.
        blocks: u64,
    },
    /// One block: these bytes, then zeros.
    Bytes(Vec<u8>),
    /// They are on the device.
    Stored(StoredBlocks),
}

/// Blocks in a row on the device, which stay there while this exists.
pub struct StoredBlocks {
    place: Place,
    checksums: Vec<u8>,
    last_bytes: u16,
    _pin: Pin,
}

impl StoredBlocks {
    /// Where to read.
    pub fn place(&self) -> Place {
        self.place
    }

    /// How many blocks.
    pub fn blocks(&self) -> u64 {
        self.checksums.len() as u64 / 4
    }

    /// Checks block `index` as it was read, and zeroes what a truncation cut off. It never sleeps.
    pub fn verify(&self, index: usize, block: &mut [u8]) -> Result<()> {
        let wanted = self.checksums.chunks(4).nth(index);
        if block.len() != BLOCK_SIZE || wanted != Some(&crc32c(block).to_le_bytes()) {
            return Err(Error::Checksum("file data"));
        }
        if index as u64 + 1 == self.blocks() {
            block[self.last_bytes.into()..].fill(0);
        }
        Ok(())
    }
}

impl Mapping {
    /// Maps the start of `extent`.
    fn of(extent: &Extent<'_>, space: &Loader<'_>) -> Result<Self> {
        let mut bytes = Vec::new();
        match extent.content {
            Content::Inline { bytes: inline, .. } => {
                bytes.extend_from_slice(inline).map(|()| Self::Bytes(bytes))
            }
            Content::Unwritten { .. } => Ok(Self::Hole { blocks: extent.blocks() }),
            Content::Blocks { address, last_bytes, checksums, .. } => {
                let (place, blocks, _pin) = space.locate(address, extent.blocks())?;
                bytes.extend_from_slice(&checksums[..blocks as usize * 4])?;
                let last_bytes =
                    if blocks == extent.blocks() { last_bytes } else { BLOCK_SIZE as u16 };
                Ok(Self::Stored(StoredBlocks { place, checksums: bytes, last_bytes, _pin }))
            }
        }
    }
}

impl OpenFileset {
    /// The most blocks that [`Self::carry`] takes. For more, the copy costs more than it saves.
    pub const CARRY_MAX_BLOCKS: usize = 16;

    /// Maps between one and `max_blocks` blocks of a file, from `block` on.
    pub fn map(&self, vnode: VnodeId, block: u64, max_blocks: u64) -> Result<Mapping> {
        let space = &self.aggregate.space;
        let max_blocks = max_blocks.clamp(1, FILE_BLOCKS_MAX);
        let mapping = self.view_with(|view, loader| {
            let stored_end = view.status(vnode)?.size.div_ceil(BLOCK_BYTES);
            if block >= stored_end {
                return Ok(None);
            }
            view.extent_from(vnode, block, |extent| {
                match extent
                    .within(block..block + max_blocks)
                    .filter(|part| part.first < stored_end)
                {
                    Some(part) if part.first == block => Mapping::of(&part, loader),
                    Some(part) => Ok(Mapping::Hole { blocks: part.first - block }),
                    None => Ok(Mapping::Hole { blocks: max_blocks }),
                }
            })
        })?;
        match mapping {
            Some(Mapping::Stored(stored)) if space.volume.is_staged(stored.place) => {
                let (mut buffer, mut bytes) = (Buffer::zeroed(1)?, Vec::new());
                space.volume.read(stored.place, &mut buffer, 0..1)?;
                stored.verify(0, &mut buffer)?;
                bytes.extend_from_slice(&buffer)?;
                Ok(Mapping::Bytes(bytes))
            }
            mapping => Ok(mapping.unwrap_or(Mapping::Hole { blocks: max_blocks })),
        }
    }

    /// Counts and logs a block that could not be read, or was wrong.
    pub fn report_damage(&self, vnode: VnodeId, block: u64, error: Error) {
        let name = self.fileset.with_record(|record| record.name);
        let (name, offset) = (name.escape_ascii(), block.saturating_mul(BLOCK_BYTES));
        let disk = &self.aggregate.volume;
        disk.count(error);
        disk.say(
            Severity::Error,
            format_args!("fileset {name}, vnode {}, offset {offset}: {error}", vnode.0),
        );
    }

    /// Writes a line about a file to the host's log.
    #[inline(never)]
    pub fn log(&self, severity: Severity, vnode: VnodeId, line: Arguments<'_>) {
        let name = self.name();
        let (name, vnode) = (name.escape_ascii(), vnode.0);
        self.aggregate.volume.say(severity, format_args!("fileset {name}, vnode {vnode}: {line}"));
    }

    /// How long the next content of a file's block is likely to live, going by how long the present
    /// one has. Apart, the short-lived blocks leave segments that empty by themselves.
    pub fn lifetime(&self, vnode: VnodeId, block: u64) -> Lifetime {
        let expected = self.view(|view| {
            view.extent_from(vnode, block, |extent| match extent.content {
                Content::Blocks { address, .. } if extent.first <= block => {
                    Ok(self.aggregate.space.lifetime_after(address))
                }
                _ => Ok(Lifetime::Short),
            })
        });
        expected.ok().flatten().unwrap_or_default()
    }

    /// Says that no more of a stream is to be expected.
    pub fn end_stream(&self, vnode: VnodeId) {
        self.aggregate.space.end_stream(self.id(), vnode);
    }

    /// Places between one and `blocks` blocks. If it must, it waits for the cleaner, and for I/O
    /// that keeps segments from being cleaned or reused. So the caller must hold no placement that
    /// it has yet to write.
    pub fn begin_write_for(&self, lifetime: Lifetime, blocks: u64) -> Result<Placement> {
        let (aggregate, space) = (&self.aggregate, &self.aggregate.space);
        let make_room = || {
            let mut upkeep = aggregate.checkpoints.upkeep.lock();
            aggregate.checkpoints.check_writing()?;
            aggregate.checkpoints.make_room(&mut upkeep)
        };
        let mut reads = ReadWait::new(space);
        loop {
            aggregate.checkpoints.check_writing()?;
            aggregate.checkpoints.keep_spares()?;
            space.check_writable()?;
            match self.try_begin_write(lifetime, blocks) {
                Ok(Some(placement)) => return Ok(placement),
                Ok(None) => retry_during_writes(space, make_room)?,
                Err(Error::NoSpace) if reads.waits(space) => {}
                // Another write has found that out meanwhile.
                Err(Error::DeviceFull) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Like [`Self::begin_write_for`], but where that would wait, this places nothing or fails.
    pub fn try_begin_write(&self, lifetime: Lifetime, blocks: u64) -> Result<Option<Placement>> {
        self.aggregate.checkpoints.check_writing()?;
        if self.aggregate.volume.is_full() {
            return Err(Error::DeviceFull);
        }
        self.aggregate.space.loading(|it| it.place_data(self.id(), lifetime, blocks.max(1)))
    }

    /// Makes the written start of `placement` the file's blocks from `first` on, and grows the
    /// file to `size`. There is one CRC-32C for each block. What lies past the end is dropped.
    pub fn finish_write(
        &self,
        placement: Placement,
        vnode: VnodeId,
        first: u64,
        checksums: &[u32],
        size: u64,
    ) -> Result<()> {
        let bytes = checksum_bytes(checksums.iter().copied())?;
        let statistics = &self.aggregate.volume.statistics;
        statistics.written_blocks.add(checksums.len() as u64);
        self.apply(&attach(&placement, vnode, first, &bytes, size, None)?)?;
        statistics.user_bytes.add(checksums.len() as u64 * BLOCK_BYTES);
        Ok(())
    }

    /// Says that the device failed to write `placement`. Its segment gets no more.
    pub fn fail_write(&self, placement: Placement, fault: Fault) {
        self.aggregate.space.fail_placement(placement, fault);
    }

    /// Whether a block of the file has a whole block of space. Going inline would give that up,
    /// though it may have been preallocated.
    pub fn holds_whole_block(&self, vnode: VnodeId, block: u64) -> Result<bool> {
        let is_whole = |extent: Extent<'_>| {
            Ok(extent.first == block && !matches!(extent.content, Content::Inline { .. }))
        };
        Ok(self.extent_from(vnode, block, is_whole)? == Some(true))
    }

    /// Stores a block as `bytes` followed by zeros, and grows the file to the end of `bytes`.
    pub fn write_inline(&self, vnode: VnodeId, block: u64, bytes: &[u8]) -> Result<()> {
        self.apply(&Change::Inline { vnode, block, bytes })?;
        self.aggregate.volume.statistics.user_bytes.add(bytes.len() as u64);
        Ok(())
    }

    /// Like a whole write of `buffer`, at most [`Self::CARRY_MAX_BLOCKS`], but it reaches the disk
    /// in the same request as the next commit. Returns false, with nothing done, if there is no room.
    pub fn carry_buffer(
        &self,
        vnode: VnodeId,
        first: u64,
        buffer: Buffer,
        size: u64,
    ) -> Result<bool> {
        let checksums = checksum_bytes(buffer.chunks(BLOCK_SIZE).map(crc32c))?;
        let (space, journal, buffer) =
            (&self.aggregate.space, &*self.aggregate.journal, Shared::new(buffer)?);
        // Under the gate, so that a checkpoint never has to wait for this placement.
        let carried = self.change(|loader| {
            let Some((placement, digest)) = journal.carry(buffer.clone())? else {
                return Ok(false);
            };
            let change = attach(&placement, vnode, first, &checksums, size, Some(digest))?;
            let outcome = self.fileset.apply(loader, Purpose::Reserved, &change, Some(journal))?;
            Ok(!matches!(outcome, Outcome::MustTrim(_)))
        })?;
        space.volume.statistics.user_bytes.add(if carried { buffer.len() as u64 } else { 0 });
        Ok(carried)
    }
}

fn checksum_bytes(checksums: impl ExactSizeIterator<Item = u32>) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(checksums.len() * 4)?;
    for checksum in checksums {
        bytes.extend_from_slice(&checksum.to_le_bytes())?;
    }
    Ok(bytes)
}

fn attach<'a>(
    placement: &Placement,
    vnode: VnodeId,
    first: u64,
    checksums: &'a [u8],
    size: u64,
    digest: Option<u64>,
) -> Result<Change<'a>> {
    let attach = Attach {
        vnode,
        first,
        address: placement.address(),
        place: placement.place(),
        size,
        checksums,
        digest,
    };
    let fits = (1..=placement.blocks()).contains(&attach.blocks());
    require(fits, "the checksums do not fit the placement")?;
    Ok(Change::Attach(attach))
}
