// SPDX-License-Identifier: GPL-2.0

//! The flags that chattr sets, and the marks that are stored with them.

use super::caller::Caller;
use super::compat::EOPNOTSUPP;
use super::inode::Inode;
use super::ioctl::Call;
use super::{c, to_status, FileSystem, Operations};
use crate::core::{Attributes, FileFlags};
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

impl<T: FileSystem> Inode<T> {
    /// What chattr has set, and its marks.
    pub(crate) fn flags(&self) -> FileFlags {
        FileFlags::from_bits(self.flags.load(Ordering::Relaxed).into()).unwrap_or_default()
    }

    /// The inode is new, or is locked.
    pub(super) fn set_flags(&self, flags: FileFlags) {
        self.flags.store(flags.bits(), Ordering::Relaxed);
        let set = FLAGS.iter().filter(|flag| flags.has(flag.0)).map(|flag| flag.2).sum();
        // SAFETY: The inode is live.
        unsafe { c::inode_set_flags(self.as_raw(), set, FLAGS.iter().map(|flag| flag.2).sum()) };
    }

    /// Whether one of the VFS's own flags is set.
    pub(super) fn has_flag(&self, flag: u32) -> bool {
        // SAFETY: The inode is live. The VFS too reads the field without a lock.
        unsafe { (&raw const (*self.as_raw()).i_flags).read_volatile() & flag != 0 }
    }

    /// The VFS asks only when a file is opened, which may have been before it became immutable.
    pub(super) fn check_mutable(&self) -> Result {
        (!self.has_flag(c::S_IMMUTABLE)).then_some(()).ok_or(EPERM)
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn get<T: Operations>(
    dentry: *mut c::dentry,
    report: *mut c::file_kattr,
) -> c_int {
    // SAFETY: The dentry keeps its inode live, and the report is ours to fill in.
    unsafe {
        let flags = Inode::<T>::from_raw((*dentry).d_inode).flags();
        let set = FLAGS.iter().filter(|flag| flags.has(flag.0)).map(|flag| flag.1).sum();
        c::fileattr_fill_flags(report, set);
    }
    0
}

/// The inode is locked, and a change has begun.
fn store<T: Operations>(inode: &Inode<T>, flags: FileFlags) -> Result {
    inode.check_not_hidden()?;
    let ctime = Some(inode.now());
    T::set_attributes(inode, Attributes { flags: Some(flags), ctime, ..Default::default() }, None)?;
    inode.set_flags(flags);
    Ok(())
}

impl<T: Operations> Call<'_, T> {
    /// Gives the file those of `marks` that are in `mask`, if the caller has control, and then runs
    /// `follow` while no other call can change them. If that fails, the old ones are put back.
    pub(crate) fn mark(
        &self,
        mask: FileFlags,
        marks: FileFlags,
        follow: impl FnOnce() -> Result,
    ) -> Result {
        self.locked(|inode, caller| {
            inode.standing(caller).and_then(|_| inode.check_mutable())?;
            let _change = T::begin_change(inode)?;
            let old = inode.flags();
            store(inode, old.replacing(mask, marks))?;
            follow().inspect_err(|_| _ = store(inode, old))
        })
    }
}

fn change<T: Operations>(inode: &Inode<T>, wanted: u32) -> Result {
    let known = FLAGS.iter().filter(|flag| wanted & flag.1 != 0);
    if known.clone().map(|flag| flag.1).sum::<u32>() != wanted {
        return Err(EOPNOTSUPP);
    }
    let flags = known.fold(FileFlags::default(), |flags, flag| flags.with(flag.0));
    let flags = flags.replacing(FileFlags::MARKS, inode.flags());
    let _change = T::begin_change(inode)?;
    store(inode, flags)?;
    if flags.has(FileFlags::IMMUTABLE) {
        // SAFETY: The inode is live.
        unsafe { c::inode_dio_wait(inode.as_raw()) };
        // A mapping can store to a dirty folio with no fault. A lost write is reported by fsync.
        let _ = inode.write_back(0..u64::MAX);
    }
    inode.sync_if_asked()
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn set<T: Operations>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    wanted: *mut c::file_kattr,
) -> c_int {
    // SAFETY: The inode is ours and is locked, and the request is valid.
    to_status(unsafe {
        let inode = Inode::<T>::from_raw((*dentry).d_inode);
        // The VFS may have taken a namesake for the owner.
        inode.standing(&Caller::new(idmap, inode)).and_then(|_| match c::fileattr_has_fsx(wanted) {
            true => Err(EOPNOTSUPP),
            false => change(inode, (*wanted).flags),
        })
    })
}
