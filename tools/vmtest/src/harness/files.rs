// SPDX-License-Identifier: GPL-2.0

//! Short ways to make and look at files.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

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
