// SPDX-License-Identifier: GPL-2.0

//! Direct I/O, and a look at the cache that it bypasses.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use memmap2::MmapMut;
use rustix::fs::{Advice, OFlags};

use super::checked;

/// As [`super::open`], with `O_DIRECT`.
pub fn open_direct(path: impl AsRef<Path>) -> io::Result<File> {
    open_with(path, OFlags::DIRECT)
}

/// Read-only, since a kernel without `BLK_DEV_WRITE_MOUNTED` refuses writers to a mounted disk.
pub fn open_disk_to_read(device: &str) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC;
    Ok(rustix::fs::open(device, flags, 0.into())?.into())
}

pub fn open_with(path: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::RDWR | OFlags::CREATE | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path.as_ref(), flags, 0o644.into())?.into())
}

/// A copy of `bytes` that starts at a page.
pub fn aligned(bytes: &[u8]) -> io::Result<MmapMut> {
    let mut buffer = MmapMut::map_anon(bytes.len())?;
    buffer.copy_from_slice(bytes);
    Ok(buffer)
}

pub fn write_aligned(file: &File, bytes: &[u8], offset: usize) -> io::Result<()> {
    file.write_all_at(&aligned(bytes)?, offset as u64)
}

/// Makes one call, into a buffer that is not zero, and returns what it read.
pub fn read_aligned(file: &File, offset: usize, length: usize) -> io::Result<Vec<u8>> {
    let mut buffer = aligned(&vec![0xee; length])?;
    let count = file.read_at(&mut buffer, offset as u64)?;
    Ok(buffer[..count].to_vec())
}

/// Writes a file back and takes it out of the cache. What is known of its blocks stays in memory.
pub fn evict(file: &File) -> io::Result<()> {
    file.sync_data()?;
    Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?)
}

/// How many of a file's pages are in the cache.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Pages {
    pub cached: usize,
    pub dirty: usize,
    pub under_writeback: usize,
    _evicted: [usize; 2],
}

impl Pages {
    pub fn of(file: &File) -> io::Result<Self> {
        const CACHESTAT: libc::c_long = 451;
        let (whole_file, mut pages) = ([0u64; 2], Self::default());
        // SAFETY: The two have the layouts of `struct cachestat_range` and `struct cachestat`.
        checked(unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &whole_file, &mut pages, 0) })?;
        Ok(pages)
    }
}
