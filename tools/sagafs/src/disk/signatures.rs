//! Recognises what a disk holds by its magic numbers, and erases them.

use super::Disk;
use sagafs_core::format::{mark, Superblock, BLOCK_BYTES, BLOCK_SIZE, MD_MAGIC, SUPERBLOCK_SLOTS};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::volume::check_owner;
use sagafs_core::Error;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// Every header lies this close to an end of the disk. The deepest is LUKS2's spare, at 4 MiB.
const HEADER_ZONE: u64 = 5 * MIB;
/// Where btrfs keeps spare superblocks, from which its tools would offer to bring it back.
const BTRFS_SPARES: [u64; 2] = [64 * MIB, 256 << 30];

/// What [`identify`] calls an aggregate.
pub const SAGAFS: &str = "a sagafs aggregate";

const EXT_MAGIC: &[u8] = b"\x53\xef";
const EXT_MAGIC_OFFSET: u64 = 56;

/// A signature lies so far back from the size, once that is rounded down to a multiple of the first
/// number. The core knows those at the start of a disk.
const AT_THE_END: &[(&str, u64, u64, &[u8])] = &[
    ("a RAID member", 4 * KIB, 8 * KIB, MD_MAGIC),
    ("a RAID member", 64 * KIB, 64 * KIB, MD_MAGIC),
    ("a RAID member", 512, 512, b"\xde\x11\xde\x11"),
    ("a RAID member", 512, KIB, b"Intel Raid ISM Cfg Sig. "),
    ("a GPT partition table", 512, 512, b"EFI PART"),
];

/// What `disk` holds, with its article, if that is anything known. An aggregate that was wiped is
/// nothing.
pub fn identify(disk: &Disk) -> io::Result<Option<&'static str>> {
    let at_the_start = match check_owner(&disk.device()) {
        // The end of an aggregate is file data, which can look like anything.
        Ok(()) if holds_sagafs(&disk.file) => return Ok(Some(SAGAFS)),
        Err(Error::Foreign(holder)) => Some(holder),
        // The core passes over what it cannot read, and that may be a signature.
        _ => is_blank(disk).map(|_| None)?,
    };
    // A container comes before the filesystem that shows through it.
    for &(name, align, back, magic) in AT_THE_END {
        let offset = (disk.size() / align * align).checked_sub(back);
        if offset.map_or(Ok(false), |offset| has(disk, offset, magic))? {
            return Ok(Some(name));
        }
    }
    Ok(at_the_start)
}

/// Whether the mark, or any slot of the superblock's first copy, has its magic number.
pub fn holds_sagafs(file: &File) -> bool {
    let mut block = [0; BLOCK_SIZE];
    (0..SUPERBLOCK_SLOTS).any(|slot| {
        file.read_exact_at(&mut block, slot * BLOCK_BYTES).is_ok()
            && (Superblock::has_magic(&block) || mark::has_name(&block))
    })
}

/// Whether the start of `disk` is all zeros, as no file of any format is.
pub fn is_blank(disk: &Disk) -> io::Result<bool> {
    has(disk, 0, &vec![0; disk.size().min(MIB) as usize])
}

fn has(disk: &Disk, offset: u64, magic: &[u8]) -> io::Result<bool> {
    if offset + magic.len() as u64 > disk.size() {
        return Ok(false);
    }
    let mut found = vec![0; magic.len()];
    disk.read_at(offset, &mut found)?;
    Ok(found == magic)
}

/// Zeroes every place where a header can be, so that nothing takes the disk for what it was.
pub fn wipe(disk: &Disk) -> io::Result<()> {
    let zones = [0, disk.size().saturating_sub(HEADER_ZONE)].map(|start| (start, HEADER_ZONE));
    let spares = BTRFS_SPARES.map(|start| (start, BLOCK_BYTES));
    for (start, length) in zones.into_iter().chain(spares) {
        let end = disk.size().min(start + length);
        for offset in (start..end).step_by(MIB as usize) {
            zero(disk, offset, (end - offset).min(MIB) as usize)?;
        }
    }
    // fsck(8) hands a disk that it does not know to e2fsck, which would rebuild from these.
    for start in ext_spares(disk.size()) {
        if has(disk, start + EXT_MAGIC_OFFSET, EXT_MAGIC).unwrap_or(false) {
            zero(disk, start, (disk.size() - start).min(KIB) as usize)?;
        }
    }
    disk.flush()
}

/// Where ext2 and its heirs keep spare superblocks: for each size of block, in the groups whose
/// numbers are powers of 3, 5 or 7.
fn ext_spares(size: u64) -> impl Iterator<Item = u64> {
    let series = (0..=6).flat_map(|shift| [3, 5, 7].map(|base| (KIB << shift, base)));
    series.flat_map(move |(block, base)| {
        let groups = std::iter::successors(Some(8 * block * block), move |at| at.checked_mul(base));
        let first_block = if block == KIB { KIB } else { 0 };
        groups.map(move |at| at + first_block).take_while(move |&at| at < size)
    })
}

/// Writes only if it must, so that a sparse image stays sparse.
fn zero(disk: &Disk, offset: u64, length: usize) -> io::Result<()> {
    let (zeros, mut found) = (vec![0; length], vec![0; length]);
    if disk.read_at(offset, &mut found).is_err() || found != zeros {
        disk.write_at(offset, &zeros)?;
    }
    Ok(())
}
