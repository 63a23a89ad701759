// SPDX-License-Identifier: GPL-2.0

//! The signatures that other formats leave at the start of a disk.

use super::{mark, BLOCK_SIZE};

/// How many blocks at the start of a disk are searched. An aggregate keeps no file data there.
pub const SIGNATURE_BLOCKS: usize = 256 * KIB / BLOCK_SIZE;
/// What starts the superblock of a RAID member.
pub const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";

const KIB: usize = 1 << 10;
const ZFS_MAGIC: &[u8] = b"\x0c\xb1\xba\0\0\0\0\0";

/// The first match names the disk, so containers come before the filesystems that show through them.
const SIGNATURES: &[(&str, usize, &[u8])] = &[
    ("a RAID member", 0, MD_MAGIC),
    ("a RAID member", 4 * KIB, MD_MAGIC),
    ("a LUKS encrypted volume", 0, b"LUKS\xba\xbe"),
    ("a LUKS encrypted volume", 16 * KIB, b"SKUL\xba\xbe"),
    ("a BitLocker encrypted volume", 3, b"-FVE-FS-"),
    ("an LVM physical volume", 0, b"LABELONE"),
    ("an LVM physical volume", 512, b"LABELONE"),
    ("an LVM physical volume", 1024, b"LABELONE"),
    ("an LVM physical volume", 1536, b"LABELONE"),
    ("a bcache or bcachefs device", 4 * KIB + 24, b"\xc6\x85\x73\xf6"),
    ("a Ceph BlueStore device", 0, b"bluestore block device"),
    ("a dm-verity hash device", 0, b"verity\0\0"),
    ("a dm-integrity device", 0, b"integrt\0"),
    ("a VDO volume", 0, b"dmvdo001"),
    ("a qcow2 disk image", 0, b"QFI\xfb"),
    ("a VMDK disk image", 0, b"KDMV"),
    ("a VHDX disk image", 0, b"vhdxfile"),
    ("a swap area", 4 * KIB - 10, b"SWAP"),
    ("a swap area", 8 * KIB - 10, b"SWAP"),
    ("a swap area", 16 * KIB - 10, b"SWAP"),
    ("a swap area", 64 * KIB - 10, b"SWAP"),
    ("a swap area with a hibernated system", 4 * KIB - 10, b"S1SUSPEND"),
    ("an XFS filesystem", 0, b"XFSB"),
    ("a btrfs filesystem", 64 * KIB + 64, b"_BHRfS_M"),
    ("an F2FS filesystem", KIB, b"\x10\x20\xf5\xf2"),
    ("an EROFS filesystem", KIB, b"\xe2\xe1\xf5\xe0"),
    ("a SquashFS filesystem", 0, b"hsqs"),
    ("a cramfs filesystem", 0, b"\x45\x3d\xcd\x28"),
    ("a BFS filesystem", 0, b"\xce\xfa\xad\x1b"),
    ("a JFS filesystem", 32 * KIB, b"JFS1"),
    ("a ReiserFS filesystem", 64 * KIB + 52, b"ReIsEr"),
    ("a GFS2 filesystem", 64 * KIB, b"\x01\x16\x19\x70"),
    ("an OCFS2 filesystem", 8 * KIB, b"OCFSV2"),
    ("a UFS filesystem", 64 * KIB + 1372, b"\x19\x01\x54\x19"),
    ("an APFS container", 32, b"NXSB"),
    ("an HFS+ filesystem", KIB, b"H+\0\x04"),
    ("an HFS+ filesystem", KIB, b"HX\0\x05"),
    ("an NTFS filesystem", 3, b"NTFS    "),
    ("a ReFS filesystem", 3, b"ReFS\0"),
    ("an exFAT filesystem", 3, b"EXFAT   "),
    ("a FAT filesystem", 54, b"FAT1"),
    ("a FAT filesystem", 82, b"FAT32   "),
    ("an ISO 9660 filesystem", 32 * KIB + 1, b"CD001"),
    ("a UDF filesystem", 32 * KIB + 1, b"BEA01"),
    ("an ext2, ext3 or ext4 filesystem", KIB + 56, b"\x53\xef"),
    ("a NILFS2 filesystem", KIB, b"\x02\0\0\0\0\0\x34\x34"),
    ("a Minix filesystem", KIB + 16, b"\x8f\x13"),
    ("a Minix filesystem", KIB + 16, b"\x78\x24"),
    ("a Minix filesystem", KIB + 24, b"\x5a\x4d"),
    ("a GPT partition table", 512, b"EFI PART"),
    ("a GPT partition table", 4 * KIB, b"EFI PART"),
];

/// What a disk that begins with `start` holds, with its article, if that is another known format.
pub fn foreign_signature(start: &[u8]) -> Option<&'static str> {
    let has = |offset: usize, magic| start.get(offset..).is_some_and(|at| at.starts_with(magic));
    let listed = SIGNATURES.iter().find(|&&(_, offset, magic)| has(offset, magic));
    match listed {
        Some(&(name, ..)) => Some(name),
        // Any slot of the ring of uberblocks, in the second half of the first label, may be in use.
        None if (128..256).any(|slot| has(slot * KIB, ZFS_MAGIC)) => Some("a ZFS pool member"),
        // Several formats share the boot signature, so it comes last.
        None => mark::is_other_table(start).then_some("a DOS partition table"),
    }
}
