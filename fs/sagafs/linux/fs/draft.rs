// SPDX-License-Identifier: GPL-2.0

//! The inode of a file that is about to be made, from which the security modules work out its labels.

use super::{Found, Inode, Name, NewInode};
use crate::linux::{c, ops::SecurityLabels};
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

/// An inode that nobody can look up yet. Dropping it frees it, without a call to the filesystem.
///
/// # Invariants
///
/// It owns a reference to `inode`, which is not hashed.
pub(crate) struct Draft<'a> {
    inode: NonNull<Inode>,
    directory: &'a Inode,
    name: Option<Name<'a>>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(directory: &'a Inode, name: Option<Name<'a>>) -> Result<Self> {
        // SAFETY: The superblock is live.
        let inode = NonNull::new(unsafe { c::new_inode(directory.super_block().as_raw()) });
        Ok(Self { inode: inode.ok_or(ENOMEM)?.cast(), directory, name })
    }

    /// Adds to `labels` those that the security modules give an inode with this mode and owner, and
    /// if they are known, this number and generation.
    #[inline(always)]
    pub(crate) fn labels(
        &mut self,
        mode: u16,
        (uid, gid): (u32, u32),
        identity: Option<(u64, u32)>,
        mut labels: SecurityLabels,
    ) -> Result<SecurityLabels> {
        let raw = self.inode.as_ptr().cast::<c::inode>();
        // SAFETY: Nothing else reads these fields of an inode that is not hashed. The directory is
        // live, the name is null or valid, and `collect` is given the list that it expects.
        to_result(unsafe {
            (*raw).i_mode = mode;
            c::i_uid_write(raw, uid);
            c::i_gid_write(raw, gid);
            if let Some(identity) = identity {
                ((*raw).i_ino, (*raw).i_generation) = identity;
            }
            let (directory, list) = (self.directory.as_raw(), (&raw mut labels).cast());
            let name =
                self.name.map_or(core::ptr::null(), |it| c::sagafs_name(it.dentry().as_raw()));
            c::security_inode_init_security(raw, directory, name, Some(collect), list)
        })?;
        Ok(labels)
    }

    /// Hashes the draft under `number`, to be loaded, unless another inode has that number.
    pub(crate) fn insert(self, mut number: u64) -> Result<Found> {
        let raw = self.inode.as_ptr().cast::<c::inode>();
        // SAFETY: The inode is not hashed, and `has_number` is given the number that it expects.
        let found = unsafe {
            (*raw).i_ino = number;
            c::inode_insert5(raw, number, Some(has_number), None, (&raw mut number).cast())
        };
        if found == raw {
            // INVARIANT: The call has put the inode in the state `I_NEW`, and our reference passes on.
            return Ok(Found::New(NewInode(ManuallyDrop::new(self).inode)));
        }
        let found = NonNull::new(found).ok_or(EBUSY)?;
        // SAFETY: The call gave us a reference to a loaded inode of the same superblock.
        Ok(Found::Cached(unsafe { ARef::from_raw(found.cast()) }))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. The filesystem is not told of a bad inode's eviction.
        unsafe {
            c::make_bad_inode(self.inode.as_ptr().cast());
            c::iput(self.inode.as_ptr().cast());
        }
    }
}

callbacks! {
    fn has_number(inode: *mut c::inode, number: *mut c_void) -> c_int {
        // SAFETY: `insert` has passed a `u64`. The number of a hashed inode never changes.
        unsafe { (*inode).i_ino == *number.cast::<u64>() }.into()
    }

    fn collect(_inode: *mut c::inode, labels: *const c::xattr, list: *mut c_void) -> Result {
        // SAFETY: `labels` has passed a list that nothing else uses. The labels are an array that
        // ends with a null name, and each has a C string and a value.
        unsafe {
            for label in (0..).map(|at| &*labels.add(at)).take_while(|it| !it.name.is_null()) {
                let value = core::slice::from_raw_parts(label.value.cast(), label.value_len);
                let name = CStr::from_char_ptr(label.name).to_bytes();
                (*list.cast::<SecurityLabels>()).push(name, value)?;
            }
        }
        Ok(())
    }
}
