// SPDX-License-Identifier: GPL-2.0

//! The flags that chattr sets, and the marks that are stored with them.

use crate::core::{Attributes, FileFlags};
use crate::linux::compat::EOPNOTSUPP;
use crate::linux::fs::{Dentry, Inode};
use crate::linux::task::Caller;
use crate::linux::{c, require};
use crate::vfs::mount::busy::begin_change;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

/// Each flag as it is stored, as chattr has it, and as the VFS enforces it.
const FLAGS: [(FileFlags, u32, u32); 6] = [
    (FileFlags::IMMUTABLE, c::FS_IMMUTABLE_FL, c::S_IMMUTABLE),
    (FileFlags::APPEND, c::FS_APPEND_FL, c::S_APPEND),
    (FileFlags::NO_DUMP, c::FS_NODUMP_FL, 0),
    (FileFlags::NO_ATIME, c::FS_NOATIME_FL, c::S_NOATIME),
    (FileFlags::SYNC, c::FS_SYNC_FL, c::S_SYNC),
    (FileFlags::DIRECTORY_SYNC, c::FS_DIRSYNC_FL, c::S_DIRSYNC),
];

/// Those of `flags` that the VFS enforces.
pub(super) fn for_vfs(flags: FileFlags) -> u32 {
    FLAGS.iter().filter(|flag| flags.has(flag.0)).map(|flag| flag.2).sum()
}

impl Inode {
    /// The flags that chattr has set, and the marks guarded and stream.
    pub(crate) fn flags(&self) -> FileFlags {
        FileFlags::from_bits(self.data().flags.load(Ordering::Relaxed).into()).unwrap_or_default()
    }

    /// The inode is locked, and a change has begun.
    pub(crate) fn store_flags(&self, flags: FileFlags) -> Result {
        self.check_not_hidden()?;
        let change =
            Attributes { flags: Some(flags), ctime: Some(self.now()), ..Default::default() };
        self.fileset().set_attributes(self.id(), &change)?;
        self.changed(&change);
        self.data().flags.store(flags.bits(), Ordering::Relaxed);
        self.set_vfs_flags(for_vfs(flags), FLAGS.iter().map(|flag| flag.2).sum());
        Ok(())
    }
}

impl Dentry {
    /// A guard on a directory covers all that is below it.
    pub(crate) fn is_guarded(&self) -> bool {
        self.is_under(|inode| inode.flags().has(FileFlags::GUARDED))
    }
}

/// The VFS asks only when a file is opened, which may have been before it became immutable.
pub(crate) fn check_mutable(inode: &Inode) -> Result {
    require(!inode.has_flag(c::S_IMMUTABLE), EPERM)
}

pub(crate) fn get_flags(inode: &Inode) -> u32 {
    FLAGS.iter().filter(|flag| inode.flags().has(flag.0)).map(|flag| flag.1).sum()
}

/// `wanted` is None for a request with more than flags. The inode is locked.
pub(crate) fn set_flags(caller: &Caller<'_>, wanted: Option<u32>) -> Result {
    // The VFS may have taken a local user for the foreign owner who has the same uid.
    caller.authority()?;
    let (inode, wanted) = (caller.inode, wanted.ok_or(EOPNOTSUPP)?);
    let known = FLAGS.iter().filter(|flag| wanted & flag.1 != 0);
    require(known.clone().map(|flag| flag.1).sum::<u32>() == wanted, EOPNOTSUPP)?;
    let flags = known.fold(FileFlags::default(), |flags, flag| flags.with(flag.0));
    let flags = flags.replacing(FileFlags::MARKS, inode.flags());
    let _change = begin_change(inode)?;
    inode.store_flags(flags)?;
    if flags.has(FileFlags::IMMUTABLE) {
        inode.wait_for_direct_io();
        // A mapping can store to a dirty folio with no fault. A lost write is reported by fsync.
        let _ = inode.write_back(0..u64::MAX);
    }
    inode.sync_if_asked()
}
