//! The fuzz targets. libFuzzer calls them from `tools/sim/fuzz`, and the tests with seeded inputs.
//!
//! An input is a list of edits to the structures of one sound image or dump, or a list of calls.
//! Checksums are repaired, so that the edits reach the verifiers and the code behind them. An error
//! is a fine outcome; a panic, a hang or a large allocation is not.

mod acl;
mod arguments;
mod dump;
mod exercise;
mod innocent;
mod ioctl;
mod pieces;
mod sample;

pub use acl::acl;
pub use dump::dump;
pub use exercise::Reached;
pub use ioctl::ioctl;

use crate::disk::{Disk, Image};
use pieces::Piece;
use std::sync::LazyLock;

static SAMPLE: LazyLock<Image> = LazyLock::new(sample::image);
static TREES: LazyLock<Vec<Piece>> = LazyLock::new(|| pieces::trees(&SAMPLE));
static RECORDS: LazyLock<Vec<Piece>> = LazyLock::new(|| pieces::records(&SAMPLE));

/// The bytes of an input that make one edit: piece, offset, manner and operand.
pub const EDIT_BYTES: usize = 5;

/// Mounts and uses an image whose superblock and nodes are edited by `input`.
pub fn mount(input: &[u8]) -> Reached {
    edit_and_use(&TREES, input)
}

/// Mounts and uses an image whose commit records are edited by `input`.
pub fn replay(input: &[u8]) -> Reached {
    edit_and_use(&RECORDS, input)
}

fn edit_and_use(pieces: &[Piece], input: &[u8]) -> Reached {
    let mut pieces = pieces.to_vec();
    for &[piece, low, high, manner, operand] in input.as_chunks::<EDIT_BYTES>().0 {
        let index = usize::from(piece) % pieces.len();
        let content = pieces[index].content();
        let offset = usize::from(u16::from_le_bytes([low, high])) % content.len();
        edit(content, offset, manner, operand);
    }
    let mut image = SAMPLE.clone();
    pieces::seal_into(pieces, &mut image);
    exercise::exercise(&Disk::new(image))
}

fn edit(content: &mut [u8], offset: usize, manner: u8, operand: u8) {
    let end = content.len().min(offset + usize::from(manner >> 3) % 10 + 1);
    match manner & 7 {
        0 | 1 => content[offset] = operand,
        2 => content[offset] ^= 1 << (operand & 7),
        3 => content[offset] = content[offset].wrapping_add(1),
        4 => content[offset] = content[offset].wrapping_sub(1),
        5 => content[offset..end].fill(if operand < 128 { 0 } else { 0xff }),
        // A field of an item nearby is more likely to pass its verifier than any number.
        6 => {
            let from = offset.saturating_sub(operand.into());
            content.copy_within(from..from + (end - offset), offset);
        }
        // Makes a number longer, and moves what follows.
        _ => {
            content[offset..].rotate_right(end - offset);
            content[offset..end].fill(operand | 0x80);
        }
    }
}
