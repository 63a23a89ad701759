//! Recognises what a disk holds by its magic numbers, and erases them.

use super::Disk;
use sagafs_core::format::{Superblock, BLOCK_BYTES, BLOCK_SIZE, SUPERBLOCK_SLOTS};
use sagafs_core::sys::hosted::BlockDevice;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use Position::{End, Start};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// Every header lies this close to an end of the disk. The deepest is LUKS2's spare, at 4 MiB.
const HEADER_ZONE: u64 = 5 * MIB;
/// Where btrfs keeps spare superblocks, from which its tools would offer to bring it back.
const BTRFS_SPARES: [u64; 2] = [64 * MIB, 256 << 30];

#[derive(Clone, Copy)]
enum Position {
    Start(u64),
    /// So far back from the size, once that is rounded down to a multiple of `align`.
    End {
        align: u64,
        back: u64,
    },
}

/// What [`identify`] calls an aggregate.
pub const SAGAFS: &str = "a sagafs aggregate";
const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const EXT_MAGIC: &[u8] = b"\x53\xef";
const EXT_MAGIC_OFFSET: u64 = 56;
const ZFS_MAGIC: &[u8] = b"\x0c\xb1\xba\0\0\0\0\0";

/// The first match names the disk. So containers come before the filesystems that show through
/// them, and the boot sector's mark, which several formats share, comes last.
const SIGNATURES: &[(&str, Position, &[u8])] = &[
    ("a RAID member", Start(0), MD_MAGIC),
    ("a RAID member", Start(4 * KIB), MD_MAGIC),
    ("a RAID member", End { align: 4 * KIB, back: 8 * KIB }, MD_MAGIC),
    ("a RAID member", End { align: 64 * KIB, back: 64 * KIB }, MD_MAGIC),
    ("a RAID member", End { align: 512, back: 512 }, b"\xde\x11\xde\x11"),
    ("a RAID member", End { align: 512, back: KIB }, b"Intel Raid ISM Cfg Sig. "),
    ("a LUKS encrypted volume", Start(0), b"LUKS\xba\xbe"),
    ("a LUKS encrypted volume", Start(16 * KIB), b"SKUL\xba\xbe"),
    ("a BitLocker encrypted volume", Start(3), b"-FVE-FS-"),
    ("an LVM physical volume", Start(0), b"LABELONE"),
    ("an LVM physical volume", Start(512), b"LABELONE"),
    ("an LVM physical volume", Start(1024), b"LABELONE"),
    ("an LVM physical volume", Start(1536), b"LABELONE"),
    ("a bcache or bcachefs device", Start(4 * KIB + 24), b"\xc6\x85\x73\xf6"),
    ("a Ceph BlueStore device", Start(0), b"bluestore block device"),
    ("a dm-verity hash device", Start(0), b"verity\0\0"),
    ("a dm-integrity device", Start(0), b"integrt\0"),
    ("a VDO volume", Start(0), b"dmvdo001"),
    ("a qcow2 disk image", Start(0), b"QFI\xfb"),
    ("a VMDK disk image", Start(0), b"KDMV"),
    ("a VHDX disk image", Start(0), b"vhdxfile"),
    ("a swap area", Start(4 * KIB - 10), b"SWAP"),
    ("a swap area", Start(8 * KIB - 10), b"SWAP"),
    ("a swap area", Start(16 * KIB - 10), b"SWAP"),
    ("a swap area", Start(64 * KIB - 10), b"SWAP"),
    ("a swap area with a hibernated system", Start(4 * KIB - 10), b"S1SUSPEND"),
    ("an XFS filesystem", Start(0), b"XFSB"),
    ("a btrfs filesystem", Start(64 * KIB + 64), b"_BHRfS_M"),
    ("an F2FS filesystem", Start(KIB), b"\x10\x20\xf5\xf2"),
    ("an EROFS filesystem", Start(KIB), b"\xe2\xe1\xf5\xe0"),
    ("a SquashFS filesystem", Start(0), b"hsqs"),
    ("a cramfs filesystem", Start(0), b"\x45\x3d\xcd\x28"),
    ("a BFS filesystem", Start(0), b"\xce\xfa\xad\x1b"),
    ("a JFS filesystem", Start(32 * KIB), b"JFS1"),
    ("a ReiserFS filesystem", Start(64 * KIB + 52), b"ReIsEr"),
    ("a GFS2 filesystem", Start(64 * KIB), b"\x01\x16\x19\x70"),
    ("an OCFS2 filesystem", Start(8 * KIB), b"OCFSV2"),
    ("a UFS filesystem", Start(64 * KIB + 1372), b"\x19\x01\x54\x19"),
    ("an APFS container", Start(32), b"NXSB"),
    ("an HFS+ filesystem", Start(KIB), b"H+\0\x04"),
    ("an HFS+ filesystem", Start(KIB), b"HX\0\x05"),
    ("an NTFS filesystem", Start(3), b"NTFS    "),
    ("a ReFS filesystem", Start(3), b"ReFS\0"),
    ("an exFAT filesystem", Start(3), b"EXFAT   "),
    ("a FAT filesystem", Start(54), b"FAT1"),
    ("a FAT filesystem", Start(82), b"FAT32   "),
    ("an ISO 9660 filesystem", Start(32 * KIB + 1), b"CD001"),
    ("a UDF filesystem", Start(32 * KIB + 1), b"BEA01"),
    ("an ext2, ext3 or ext4 filesystem", Start(KIB + EXT_MAGIC_OFFSET), EXT_MAGIC),
    ("a NILFS2 filesystem", Start(KIB), b"\x02\0\0\0\0\0\x34\x34"),
    ("a Minix filesystem", Start(KIB + 16), b"\x8f\x13"),
    ("a Minix filesystem", Start(KIB + 16), b"\x78\x24"),
    ("a Minix filesystem", Start(KIB + 24), b"\x5a\x4d"),
    ("a GPT partition table", Start(512), b"EFI PART"),
    ("a GPT partition table", Start(4 * KIB), b"EFI PART"),
    ("a GPT partition table", End { align: 512, back: 512 }, b"EFI PART"),
    ("a DOS partition table", Start(510), b"\x55\xaa"),
];

/// What `disk` holds, with its article, if that is anything known.
pub fn identify(disk: &Disk) -> io::Result<Option<&'static str>> {
    // Another mkfs may leave the later slots of a superblock, so those are looked at last.
    let mut first = [0; BLOCK_SIZE];
    if disk.read_at(0, &mut first).is_ok() && Superblock::has_magic(&first) {
        return Ok(Some(SAGAFS));
    }
    for &(name, position, magic) in SIGNATURES {
        let offset = match position {
            Start(offset) => Some(offset),
            End { align, back } => (disk.size() / align * align).checked_sub(back),
        };
        if offset.map_or(Ok(false), |offset| has(disk, offset, magic))? {
            return Ok(Some(name));
        }
    }
    // Any slot of the ring of uberblocks, in the second half of the first label, may be in use.
    for slot in 128..256 {
        if has(disk, slot * KIB, ZFS_MAGIC)? {
            return Ok(Some("a ZFS pool member"));
        }
    }
    Ok(holds_sagafs(&disk.file).then_some(SAGAFS))
}

/// Whether any slot of the superblock's first copy has its magic number.
pub fn holds_sagafs(file: &File) -> bool {
    let mut block = [0; BLOCK_SIZE];
    (0..SUPERBLOCK_SLOTS).any(|slot| {
        file.read_exact_at(&mut block, slot * BLOCK_BYTES).is_ok() && Superblock::has_magic(&block)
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
