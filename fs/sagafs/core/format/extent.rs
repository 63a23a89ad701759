//! A piece of a file: blocks in the log, or one short block held in the tree itself.

use super::{verify, Address, Dead, Encoded, Generation, Reader, Sink, BLOCK_BYTES, BLOCK_SIZE};
use crate::core::sys::Vec;
use crate::core::{Error, Result};
use core::ops::Range;

/// The most inline bytes. Above this a block of its own wastes little, and keeps leaves small.
pub const INLINE_MAX: usize = 3072;
/// A longer file has no inline tail: the space saved is small beside it, and it is likely to grow.
pub const INLINE_BLOCKS: u64 = 2;

const INLINE: u8 = 0;
const BLOCKS: u8 = 1;
const UNWRITTEN: u8 = 2;

/// The value under [`super::Item::Data`], with its position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent<'a> {
    /// The first block of the file that it covers.
    pub first: u64,
    /// What those blocks hold.
    pub content: Content<'a>,
}

/// Where an extent's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content<'a> {
    /// One block: these bytes, then zeros.
    Inline {
        /// When it entered the tree.
        birth: Generation,
        /// The start of the block.
        bytes: &'a [u8],
    },
    /// Consecutive addresses of one span.
    Blocks {
        /// The address of the first.
        address: Address,
        /// When the reference entered the tree.
        birth: Generation,
        /// How much of the last block counts; the rest reads as zeros. So a truncation rewrites no
        /// data, and needs no space.
        last_bytes: u16,
        /// The CRC-32C of each whole block, four bytes each.
        checksums: &'a [u8],
    },
    /// Zeros, for which space is held.
    Unwritten {
        /// When it entered the tree.
        birth: Generation,
        /// How many blocks, at least one.
        blocks: u32,
    },
}

impl<'a> Extent<'a> {
    /// How many blocks of the file it covers.
    pub fn blocks(&self) -> u64 {
        match self.content {
            Content::Inline { .. } => 1,
            Content::Blocks { checksums, .. } => checksums.len() as u64 / 4,
            Content::Unwritten { blocks, .. } => blocks.into(),
        }
    }

    /// When it entered the tree.
    pub fn birth(&self) -> Generation {
        let (Content::Inline { birth, .. }
        | Content::Blocks { birth, .. }
        | Content::Unwritten { birth, .. }) = self.content;
        birth
    }

    /// Whether it only holds space.
    pub fn is_unwritten(&self) -> bool {
        matches!(self.content, Content::Unwritten { .. })
    }

    /// The block after its last.
    pub fn end(&self) -> u64 {
        self.first + self.blocks()
    }

    /// What it adds to [`super::Status::stored_bytes`].
    pub fn stored_bytes(&self) -> u64 {
        match self.content {
            Content::Inline { bytes, .. } => bytes.len() as u64,
            Content::Blocks { .. } | Content::Unwritten { .. } => self.blocks() * BLOCK_BYTES,
        }
    }

    /// What is to be freed when a file drops it.
    pub fn to_dead(&self) -> Dead {
        let (address, blocks) = match self.content {
            Content::Inline { .. } => (Dead::INLINE, 0),
            Content::Blocks { address, .. } => (address, self.blocks()),
            Content::Unwritten { .. } => (Dead::UNWRITTEN, 0),
        };
        Dead { birth: self.birth(), address, blocks, bytes: self.stored_bytes() }
    }

    /// The part that lies in the given blocks of the file, if any.
    pub fn within(&self, range: Range<u64>) -> Option<Self> {
        let (first, end) = (range.start.max(self.first), range.end.min(self.end()));
        if first >= end {
            return None;
        }
        let content = match self.content {
            Content::Inline { .. } => self.content,
            Content::Blocks { address, birth, last_bytes, checksums } => Content::Blocks {
                address: address.plus(first - self.first),
                birth,
                last_bytes: if end == self.end() { last_bytes } else { BLOCK_SIZE as u16 },
                checksums: &checksums
                    [(first - self.first) as usize * 4..(end - self.first) as usize * 4],
            },
            Content::Unwritten { birth, .. } => {
                Content::Unwritten { birth, blocks: (end - first) as u32 }
            }
        };
        Some(Self { first, content })
    }

    /// The same, with at most `limit` bytes counting in its last block. `limit` is not 0.
    pub fn clipped(mut self, limit: u16) -> Self {
        match &mut self.content {
            Content::Inline { bytes, .. } => *bytes = &bytes[..bytes.len().min(limit.into())],
            Content::Blocks { last_bytes, .. } => *last_bytes = limit.min(*last_bytes),
            Content::Unwritten { .. } => {}
        }
        self
    }

    /// The stored form, in two parts.
    pub fn encode(&self) -> (Encoded<24>, &'a [u8]) {
        let mut head = Encoded::new();
        match self.content {
            Content::Inline { birth, bytes } => {
                head.u8(INLINE);
                head.number(birth.0);
                (head, bytes)
            }
            Content::Blocks { address, birth, last_bytes, checksums } => {
                head.u8(BLOCKS);
                head.number(address.0);
                head.number(birth.0);
                head.number(BLOCK_BYTES - u64::from(last_bytes));
                (head, checksums)
            }
            Content::Unwritten { birth, blocks } => {
                head.u8(UNWRITTEN);
                head.number(birth.0);
                head.number(blocks.into());
                (head, &[])
            }
        }
    }

    /// Appends the stored form to `copy`.
    pub fn copy_to(&self, copy: &mut Vec<u8>) -> Result<()> {
        let (head, tail) = self.encode();
        copy.reserve(head.len() + tail.len())?;
        copy.extend_from_slice(&head)?;
        copy.extend_from_slice(tail)
    }

    /// Decodes the value under `Item::Data(last)`.
    pub fn decode(last: u64, value: &'a [u8]) -> Result<Self> {
        verify(last < super::FILE_BLOCKS_MAX, "an extent lies past the largest file")?;
        let mut reader = Reader::new(value);
        let content = match reader.u8()? {
            INLINE => {
                let (birth, bytes) = (Generation(reader.counter()?), reader.rest());
                verify((1..=INLINE_MAX).contains(&bytes.len()), "inline data has a bad length")?;
                Content::Inline { birth, bytes }
            }
            BLOCKS => {
                let (address, birth) = (Address(reader.counter()?), Generation(reader.counter()?));
                let (last_bytes, checksums) = (decode_last_bytes(&mut reader)?, reader.rest());
                verify_checksums(address, checksums)?;
                Content::Blocks { address, birth, last_bytes, checksums }
            }
            UNWRITTEN => {
                let (birth, blocks) = (Generation(reader.counter()?), reader.number()?);
                verify(blocks > 0 && reader.remaining() == 0, "an unwritten extent is malformed")?;
                Content::Unwritten { birth, blocks }
            }
            _ => return Err(Error::Corrupt("an extent has an unknown form")),
        };
        let first = last.checked_sub(Self { first: 0, content }.blocks() - 1);
        Ok(Self {
            first: first.ok_or(Error::Corrupt("an extent starts before its file"))?,
            content,
        })
    }
}

/// What is stored is how many bytes do not count, which is mostly none.
pub(super) fn decode_last_bytes(reader: &mut Reader<'_>) -> Result<u16> {
    let unused: u16 = reader.number()?;
    verify(usize::from(unused) < BLOCK_SIZE, "an extent's last block is empty")?;
    Ok(BLOCK_SIZE as u16 - unused)
}

pub(super) fn verify_checksums(address: Address, checksums: &[u8]) -> Result<()> {
    verify(!checksums.is_empty() && checksums.len() % 4 == 0, "an extent's checksums are cut")?;
    verify(address.span().0 > 0, "an extent lies in span 0")?;
    verify(address.holds(checksums.len() as u64 / 4), "an extent straddles two spans")
}
