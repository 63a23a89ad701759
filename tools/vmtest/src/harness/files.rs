// SPDX-License-Identifier: GPL-2.0

//! Short ways to make and look at files.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::FallocateFlags;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The size of a page, and of a block.
pub const PAGE: usize = 4 * KIB;

/// `length` bytes that depend only on `seed`.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Opens `path` for reading and writing, and creates it if need be.
pub fn open(path: impl AsRef<Path>) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

/// The names in a directory, sorted.
pub fn names(directory: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
    let entries = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name()));
    let mut names = entries.collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok(names)
}

/// The kernel's limit on one attribute's value, and on a list of names.
pub const XATTR_MAX: usize = 64 * KIB;

pub fn xattr(path: impl AsRef<Path>, name: &str) -> io::Result<Vec<u8>> {
    let mut value = vec![0; rustix::fs::lgetxattr_query(path.as_ref(), name)?];
    let length = rustix::fs::lgetxattr(path.as_ref(), name, &mut value)?;
    assert_eq!(length, value.len(), "the size of {name} was not as promised");
    Ok(value)
}

/// The names of a file's attributes, sorted.
pub fn xattr_names(path: impl AsRef<Path>) -> io::Result<Vec<String>> {
    let mut list = vec![0; rustix::fs::llistxattr_query(path.as_ref())?];
    if !list.is_empty() {
        let length = rustix::fs::llistxattr(path.as_ref(), &mut list)?;
        assert_eq!(length, list.len(), "the size of the list was not as promised");
    }
    let list = String::from_utf8_lossy(&list);
    let mut names: Vec<_> = list.split_terminator('\0').map(str::to_owned).collect();
    names.sort();
    Ok(names)
}

/// Maps all of `file`, shared and writable.
pub fn map_shared(file: &File) -> io::Result<memmap2::MmapMut> {
    // SAFETY: Only the calling test knows the file, and it never holds a slice of bytes that it is
    // changing in another way.
    unsafe { memmap2::MmapMut::map_mut(file) }
}

/// Maps all of `file`, private and writable.
pub fn map_private(file: &File) -> io::Result<memmap2::MmapMut> {
    // SAFETY: As for `map_shared`.
    unsafe { memmap2::MmapOptions::new().map_copy(file) }
}

/// What `st_blocks` counts, in bytes.
pub fn bytes_held(file: &File) -> io::Result<usize> {
    Ok(std::os::unix::fs::MetadataExt::blocks(&file.metadata()?) as usize * 512)
}

/// Writes `bytes` to a new file, and syncs it.
pub fn synced(path: impl AsRef<Path>, bytes: &[u8]) -> io::Result<File> {
    fs::write(&path, bytes)?;
    let file = open(path)?;
    file.sync_all().map(|()| file)
}

pub fn fallocate(file: &File, mode: FallocateFlags, range: Range<usize>) -> io::Result<()> {
    Ok(rustix::fs::fallocate(file, mode, range.start as u64, range.len() as u64)?)
}

pub const ALLOCATE: FallocateFlags = FallocateFlags::empty();
pub const KEEP_SIZE: FallocateFlags = FallocateFlags::KEEP_SIZE;
pub const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(KEEP_SIZE);
pub const ZERO: FallocateFlags = FallocateFlags::ZERO_RANGE;

/// Copies with `copy_file_range`, up to the end of `range` or of `source`. Returns how much.
pub fn copy_range(
    source: &File,
    range: Range<usize>,
    target: &File,
    at: usize,
) -> io::Result<usize> {
    let (mut from, mut to) = (range.start as u64, at as u64);
    loop {
        let left = range.end - from as usize;
        if rustix::fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), left)? == 0 {
            return Ok(to as usize - at);
        }
    }
}

/// Does to a file's expected contents what a write does to the file.
pub fn splice_in(model: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    model.resize(model.len().max(offset + bytes.len()), 0);
    model[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// The result of a function of libc that returns -1 and sets `errno`.
pub fn checked<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

/// Tries to lock or unlock bytes, for this open file and not for the whole process.
pub fn lock_range(file: &File, kind: i32, range: Range<i64>) -> io::Result<()> {
    let (l_start, l_len) = (range.start, range.end - range.start);
    let lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start, l_len, l_pid: 0 };
    // SAFETY: The command reads one `struct flock`.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) }).map(drop)
}

/// One of several ways to change a file, which a test tries in turn.
pub type Change<'a, T> = &'a dyn Fn(&T) -> io::Result<()>;
