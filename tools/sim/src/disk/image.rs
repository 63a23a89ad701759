//! The content of a disk. Copies share their blocks, so one costs a pointer for each segment.

use sagafs_core::format::{BLOCK_SIZE, SEGMENT_BLOCKS};
use std::borrow::Cow;
use std::sync::Arc;

const CHUNK: usize = SEGMENT_BLOCKS as usize;

/// The bytes of one block.
#[derive(Clone)]
pub enum Block {
    /// One byte, repeated. Gigabytes of these fit in memory.
    Filled(u8),
    /// Anything else.
    Mixed(Arc<[u8]>),
}

impl Block {
    /// All zeros.
    pub const ZERO: Self = Self::Filled(0);

    /// A copy of `bytes`, which are one block long.
    pub fn new(bytes: &[u8]) -> Self {
        assert_eq!(bytes.len(), BLOCK_SIZE);
        match bytes[1..] == bytes[..BLOCK_SIZE - 1] {
            true => Self::Filled(bytes[0]),
            false => Self::Mixed(bytes.into()),
        }
    }

    /// The block's bytes.
    pub fn bytes(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Filled(byte) => vec![*byte; BLOCK_SIZE].into(),
            Self::Mixed(bytes) => Cow::Borrowed(bytes),
        }
    }

    /// Fills `target`, which is one block long.
    pub fn copy_to(&self, target: &mut [u8]) {
        match self {
            Self::Filled(byte) => target.fill(*byte),
            Self::Mixed(bytes) => target.copy_from_slice(bytes),
        }
    }

    /// A copy, changed by `edit`.
    pub fn edited(&self, edit: impl FnOnce(&mut [u8])) -> Self {
        let mut bytes = self.bytes().into_owned();
        edit(&mut bytes);
        Self::new(&bytes)
    }
}

/// Every block of a disk.
#[derive(Clone)]
pub struct Image(Vec<Arc<[Block; CHUNK]>>);

impl Image {
    /// `mebibytes` of zeros.
    pub fn blank(mebibytes: u64) -> Self {
        let zeros = Arc::new([Block::ZERO; CHUNK]);
        Self(vec![zeros; mebibytes as usize])
    }

    /// This image, with `mebibytes` of zeros after it.
    pub fn extended(mut self, mebibytes: u64) -> Self {
        self.0.extend(Self::blank(mebibytes).0);
        self
    }

    /// The size in blocks.
    pub fn blocks(&self) -> u64 {
        (self.0.len() * CHUNK) as u64
    }

    /// The block at `place`.
    pub fn get(&self, place: u64) -> &Block {
        &self.0[place as usize / CHUNK][place as usize % CHUNK]
    }

    /// The bytes of `blocks` blocks from `place` on.
    pub fn bytes(&self, place: u64, blocks: u64) -> Vec<u8> {
        (place..place + blocks).map(|at| self.get(at).bytes()).collect::<Vec<_>>().concat()
    }

    /// Replaces the block at `place`.
    pub fn set(&mut self, place: u64, block: Block) {
        Arc::make_mut(&mut self.0[place as usize / CHUNK])[place as usize % CHUNK] = block;
    }

    /// The blocks that are not one repeated byte, with their places.
    pub fn mixed_blocks(&self) -> impl Iterator<Item = (u64, &[u8])> {
        (0..self.blocks()).filter_map(|place| match self.get(place) {
            Block::Mixed(bytes) => Some((place, &**bytes)),
            Block::Filled(_) => None,
        })
    }
}
