//! The checksummed structures of an image, and how to seal them again.

use crate::disk::{Block, Disk, Image};
use crate::host;
use sagafs_core::format::{NodeHeader, Superblock, BLOCK_SIZE, NODE_BLOCKS, RECORD_HEADER};
use sagafs_core::sys::crc32c;
use sagafs_core::volume::read_superblock;
use std::collections::BTreeMap;

/// Where a record's header has its length.
const RECORD_LENGTH_AT: usize = 40;
/// How many of the zeros after a structure can be edited too.
const SLACK: usize = 32;

#[derive(Clone, Copy)]
enum Kind {
    Superblock,
    /// With the piece that points to it, and where that has its checksum.
    Node(usize, usize),
    Record,
}

/// One structure, with all the places that hold it.
#[derive(Clone)]
pub struct Piece {
    kind: Kind,
    places: Vec<u64>,
    bytes: Vec<u8>,
    used: usize,
}

impl Piece {
    fn new(kind: Kind, places: Vec<u64>, blocks: u64, image: &Image) -> Self {
        let bytes = image.bytes(places[0], blocks);
        let last = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        Self { kind, places, used: bytes.len().min(last + SLACK), bytes }
    }

    /// The part that is worth editing.
    pub fn content(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.used]
    }
}

/// The newest superblock and the nodes that it leads to, each after its parent.
pub fn trees(image: &Image) -> Vec<Piece> {
    // By the birth and the checksum, as a pointer has them side by side.
    let mut nodes = BTreeMap::<Vec<u8>, (u64, Vec<u64>)>::new();
    for (place, _) in image.mixed_blocks() {
        if let Ok((header, checksum)) = NodeHeader::decode(&image.bytes(place, NODE_BLOCKS)) {
            let mark = [&header.birth.0.to_le_bytes()[..], &checksum.to_le_bytes()].concat();
            nodes.entry(mark).or_insert((header.blocks.into(), Vec::new())).1.push(place);
        }
    }
    let newest = read_superblock(&Disk::new(image.clone()).device(), false).expect("a checkpoint");
    let slots = Superblock::places(newest.slot).map(|place| place.0).to_vec();
    let mut pieces = vec![Piece::new(Kind::Superblock, slots, 1, image)];
    let mut parent = 0;
    while let Some(bytes) = pieces.get(parent).map(|piece| piece.bytes.clone()) {
        for (at, mark) in bytes.windows(12).enumerate() {
            if let Some((blocks, places)) = nodes.remove(mark) {
                pieces.push(Piece::new(Kind::Node(parent, at + 8), places, blocks, image));
            }
        }
        parent += 1;
    }
    pieces
}

/// The commit records after the newest checkpoint.
pub fn records(image: &Image) -> Vec<Piece> {
    let records = host::records(image).into_iter();
    records
        .map(|at| Piece::new(Kind::Record, vec![at.place.0], at.blocks() as u64, image))
        .collect()
}

/// Repairs every checksum, children first, and stores the pieces.
pub fn seal_into(mut pieces: Vec<Piece>, image: &mut Image) {
    while let Some(Piece { kind, places, mut bytes, .. }) = pieces.pop() {
        match kind {
            Kind::Superblock => Superblock::seal(&mut bytes),
            Kind::Node(parent, at) => {
                let checksum = crc32c(&bytes[4..]).to_le_bytes();
                bytes[..4].copy_from_slice(&checksum);
                pieces[parent].bytes[at..at + 4].copy_from_slice(&checksum);
            }
            Kind::Record => {
                let length = bytes[RECORD_LENGTH_AT..].first_chunk().expect("a whole header");
                let end = bytes.len().min(RECORD_HEADER + u32::from_le_bytes(*length) as usize);
                let checksum = crc32c(&bytes[4..end]).to_le_bytes();
                bytes[..4].copy_from_slice(&checksum);
            }
        }
        for first in places {
            for (place, block) in (first..).zip(bytes.chunks(BLOCK_SIZE)) {
                image.set(place, Block::new(block));
            }
        }
    }
}
