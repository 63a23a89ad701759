// SPDX-License-Identifier: GPL-2.0

//! File handles, as `name_to_handle_at` gives them.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::checked;

/// A `struct file_handle` with room for the largest.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct Handle {
    pub length: u32,
    pub kind: i32,
    pub bytes: [u8; Handle::ROOM],
}

impl Handle {
    pub const ROOM: usize = libc::MAX_HANDLE_SZ as usize;

    pub fn new(kind: i32, bytes: &[u8]) -> Self {
        let mut handle = Self { length: bytes.len() as u32, kind, bytes: [0; Self::ROOM] };
        handle.bytes[..bytes.len()].copy_from_slice(bytes);
        handle
    }

    pub fn of(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::with(path, Self::ROOM, 0)
    }

    pub fn with(path: impl AsRef<Path>, room: usize, flags: i32) -> io::Result<Self> {
        let path = CString::new(path.as_ref().as_os_str().as_bytes())?;
        let (mut handle, mut mount) = (Self::new(0, &vec![0; room]), 0);
        let pointer = (&raw mut handle).cast();
        // SAFETY: The handle has the room that it says.
        checked(unsafe {
            libc::name_to_handle_at(libc::AT_FDCWD, path.as_ptr(), pointer, &mut mount, flags)
        })?;
        Ok(handle)
    }

    /// Opens it in the filesystem that has the directory `within`.
    pub fn open(mut self, within: impl AsRef<Path>, flags: i32) -> io::Result<File> {
        let (mount, flags) = (File::open(within)?, flags | libc::O_CLOEXEC);
        // SAFETY: The kernel reads at most `ROOM` bytes, and nothing else owns what it returns.
        unsafe {
            let file = libc::open_by_handle_at(mount.as_raw_fd(), (&raw mut self).cast(), flags);
            Ok(File::from_raw_fd(checked(file)?))
        }
    }

    pub fn read(self, within: impl AsRef<Path>) -> io::Result<String> {
        io::read_to_string(self.open(within, libc::O_RDONLY)?)
    }
}
