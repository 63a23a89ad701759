//! The flags that chattr sets, on this machine's files and as text.

use crate::text::output;
use rustix::fs::{ioctl_getflags, ioctl_setflags, IFlags};
use rustix::io::{Errno, Result};
use sagafs_core::format::FileFlags;
use std::os::fd::BorrowedFd;
use std::sync::Once;

/// Each with Linux's bit, lsattr's letter, and its name.
const FLAGS: [(FileFlags, IFlags, char, &str); 6] = [
    (FileFlags::IMMUTABLE, IFlags::IMMUTABLE, 'i', "immutable"),
    (FileFlags::APPEND, IFlags::APPEND, 'a', "append"),
    (FileFlags::NO_DUMP, IFlags::NODUMP, 'd', "nodump"),
    (FileFlags::NO_ATIME, IFlags::NOATIME, 'A', "noatime"),
    (FileFlags::SYNC, IFlags::SYNC, 'S', "sync"),
    (FileFlags::DIRECTORY_SYNC, IFlags::DIRSYNC, 'D', "dirsync"),
];
const NEED_ROOT: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);

/// As in `i-d---`.
pub fn letters(flags: FileFlags) -> String {
    FLAGS.iter().map(|&(flag, _, letter, _)| if flags.has(flag) { letter } else { '-' }).collect()
}

pub fn names(flags: FileFlags) -> Vec<&'static str> {
    FLAGS.iter().filter(|it| flags.has(it.0)).map(|it| it.3).collect()
}

fn is_unsupported(errno: Errno) -> bool {
    matches!(errno, Errno::NOTTY | Errno::NOTSUP | Errno::INVAL | Errno::NOSYS)
}

/// Those of a regular file or a directory.
pub fn of(file: BorrowedFd<'_>) -> Result<FileFlags> {
    let bits = match ioctl_getflags(file) {
        Err(errno) if is_unsupported(errno) => IFlags::empty(),
        bits => bits?,
    };
    let set = FLAGS.iter().filter(|it| bits.contains(it.1));
    Ok(set.fold(FileFlags::default(), |flags, it| flags.with(it.0)))
}

/// Adds them to a file, which may take no other change afterwards. It warns once of those that
/// this user or that filesystem cannot have.
pub fn add(file: BorrowedFd<'_>, flags: FileFlags) -> Result<()> {
    static WARNED: [Once; 2] = [Once::new(), Once::new()];
    let wanted: IFlags = FLAGS.iter().filter(|it| flags.has(it.0)).map(|it| it.1).collect();
    let add = |bits: IFlags| match bits.is_empty() {
        true => Ok(()),
        false => ioctl_setflags(file, ioctl_getflags(file)? | bits),
    };
    let mut added = add(wanted);
    if added == Err(Errno::PERM) && wanted.intersects(NEED_ROOT) {
        let text = "leaving out the flags immutable and append, which need root";
        WARNED[0].call_once(|| output::warn(text));
        added = add(wanted - NEED_ROOT);
    }
    if added.is_err_and(is_unsupported) {
        let text = "leaving out the flags of chattr, which the destination does not keep";
        WARNED[1].call_once(|| output::warn(text));
        return Ok(());
    }
    added
}
