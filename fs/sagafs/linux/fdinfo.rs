// SPDX-License-Identifier: GPL-2.0

//! The lines that an open file adds to `/proc/PID/fdinfo`.

use super::inode::Inode;
use super::ioctl::OpenFile;
use super::{c, FileSystem, Operations};
use core::fmt::Arguments;
use kernel::seq_file::SeqFile;

/// What a filesystem tells of its open files.
pub(crate) trait FdinfoOps: FileSystem {
    /// Passes each line about `file`, without its end, to `print`.
    fn describe_file(inode: &Inode<Self>, file: OpenFile, print: impl Fn(Arguments<'_>));
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn show<T: Operations>(out: *mut c::seq_file, file: *mut c::file) {
    // SAFETY: The caller holds the file, which is ours, and this thread has the use of `out`.
    let (inode, out) = unsafe { (Inode::from_raw((*file).f_inode), SeqFile::from_raw(out.cast())) };
    T::describe_file(inode, OpenFile(file as usize), |line| {
        out.call_printf(format_args!("{line}\n"))
    });
}
