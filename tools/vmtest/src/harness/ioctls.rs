// SPDX-License-Identifier: GPL-2.0

//! The ioctls that Linux's filesystems have in common, with the layouts of `linux/fs.h` and
//! `linux/fiemap.h`.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use rustix::ioctl::{opcode, Opcode};

use super::checked;

/// # Safety
///
/// `argument` must have the layout that `opcode` asks for, and any bytes must be valid in it.
unsafe fn call<T>(file: &File, opcode: Opcode, argument: &mut T) -> io::Result<()> {
    // SAFETY: As the caller promises.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), opcode.into(), std::ptr::from_mut(argument)) })
        .map(drop)
}

/// For the ioctls whose argument is only as large as their opcode says, and holds no pointer.
fn plain<T: Copy, const N: usize>(
    file: &File,
    opcode: Opcode,
    mut argument: [T; N],
) -> io::Result<[T; N]> {
    assert_eq!((opcode >> 16) as usize & 0x3fff, size_of_val(&argument));
    // SAFETY: The size is right, and every caller in this file passes integers.
    unsafe { call(file, opcode, &mut argument) }.map(|()| argument)
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C)]
pub struct Extent {
    pub logical: usize,
    pub physical: usize,
    pub length: usize,
    _reserved: [u64; 2],
    pub flags: u32,
    _more_reserved: [u32; 3],
}

impl Extent {
    pub const LAST: u32 = 0x1;
    pub const UNKNOWN: u32 = 0x2;
    pub const DELAYED: u32 = 0x4;
    pub const INLINE: u32 = 0x200;
    pub const UNWRITTEN: u32 = 0x800;
    pub const SHARED: u32 = 0x2000;

    pub fn range(&self) -> Range<usize> {
        self.logical..self.logical + self.length
    }
}

/// Asks FIEMAP, after a sync, for up to `ROOM` extents. Returns them, and the number that it gave.
pub fn fiemap<const ROOM: usize>(
    file: &File,
    start: usize,
    length: usize,
) -> io::Result<(Vec<Extent>, usize)> {
    const SYNC: u32 = 1;
    fiemap_with::<ROOM>(file, start, length, SYNC)
}

pub fn fiemap_with<const ROOM: usize>(
    file: &File,
    start: usize,
    length: usize,
    flags: u32,
) -> io::Result<(Vec<Extent>, usize)> {
    #[repr(C)]
    struct Map<const ROOM: usize> {
        start: usize,
        length: usize,
        flags: u32,
        mapped: u32,
        room: usize,
        extents: [Extent; ROOM],
    }
    let extents = [Extent::default(); ROOM];
    let mut map = Map { start, length, flags, mapped: 0, room: ROOM, extents };
    // SAFETY: It is a `struct fiemap`, followed by as many extents as it says.
    unsafe { call(file, opcode::read_write::<[u8; 32]>(b'f', 11), &mut map) }?;
    Ok((map.extents.into_iter().take(map.mapped as usize).collect(), map.mapped as usize))
}

/// All of a file's extents, a few at a time. Only the last may say that it is.
pub fn extents(file: &File) -> io::Result<Vec<Extent>> {
    let mut all: Vec<Extent> = Vec::new();
    loop {
        let start = all.last().map_or(0, |last| last.range().end);
        let (more, _) = fiemap::<7>(file, start, usize::MAX - start)?;
        assert!(more.iter().all(|it| it.range().end > start), "{more:?} is not past {start}");
        all.extend(&more);
        if more.last().is_none_or(|last| last.flags & Extent::LAST != 0) {
            let marked = all.iter().position(|extent| extent.flags & Extent::LAST != 0);
            assert_eq!(marked, all.len().checked_sub(1), "{all:?}");
            return Ok(all);
        }
    }
}

/// The ranges of the extents that have all of `flags`, with neighbours joined.
pub fn ranges_with(file: &File, flags: u32) -> io::Result<Vec<(usize, usize)>> {
    let mut ranges: Vec<(usize, usize)> = Vec::new();
    for extent in extents(file)?.iter().filter(|extent| extent.flags & flags == flags) {
        match ranges.last_mut() {
            Some((_, end)) if *end == extent.logical => *end += extent.length,
            _ => ranges.push((extent.logical, extent.range().end)),
        }
    }
    Ok(ranges)
}

pub fn clone_file(source: &File, target: &File) -> io::Result<()> {
    Ok(rustix::fs::ioctl_ficlone(target, source)?)
}

/// An empty `range` means all from its start.
pub fn clone_range(source: &File, range: Range<usize>, target: &File, at: usize) -> io::Result<()> {
    let argument = [source.as_raw_fd() as usize, range.start, range.len(), at];
    plain(target, opcode::write::<[u64; 4]>(0x94, 13), argument).map(drop)
}

/// Returns how many bytes are now shared, or nothing if the two differ.
pub fn dedupe(
    source: &File,
    range: Range<usize>,
    target: &File,
    at: usize,
) -> io::Result<Option<usize>> {
    let mut argument = [range.start, range.len(), 1, target.as_raw_fd() as usize, at, 0, 0];
    // SAFETY: It is a `struct file_dedupe_range`, followed by the one target that it counts.
    unsafe { call(source, opcode::read_write::<[u64; 3]>(0x94, 54), &mut argument) }?;
    match argument[6] as i32 {
        0 => Ok(Some(argument[5])),
        1 => Ok(None),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
}

pub const LABEL_MAX: usize = 256;

pub fn label(file: &File) -> io::Result<Vec<u8>> {
    let bytes = plain(file, opcode::read::<[u8; LABEL_MAX]>(0x94, 49), [0xee_u8; LABEL_MAX])?;
    Ok(bytes.into_iter().take_while(|&byte| byte != 0).collect())
}

pub fn set_label(file: &File, label: &[u8]) -> io::Result<()> {
    let mut bytes = [0; LABEL_MAX];
    bytes[..label.len()].copy_from_slice(label);
    plain(file, opcode::write::<[u8; LABEL_MAX]>(0x94, 50), bytes).map(drop)
}

pub fn uuid(file: &File) -> io::Result<Vec<u8>> {
    let [length, bytes @ ..] = plain(file, opcode::read::<[u8; 17]>(0x15, 0), [0u8; 17])?;
    Ok(bytes[..length.into()].to_vec())
}

pub fn generation(file: &File) -> io::Result<u32> {
    Ok(plain(file, opcode::read::<u64>(b'v', 1), [0u32; 2])?[0])
}

pub const FLUSH_ALL: u32 = 0;
pub const FLUSH_LOG: u32 = 1;
pub const FLUSH_NOTHING: u32 = 2;

pub fn shut_down(file: &File, how: u32) -> io::Result<()> {
    plain(file, opcode::read::<u32>(b'X', 125), [how]).map(drop)
}
