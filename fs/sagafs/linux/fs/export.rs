// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS, fanotify and `open_by_handle_at`.

use super::inode::into_raw;
use super::{Dentry, Inode};
use crate::linux::mount::SuperBlock;
use crate::linux::{c, ops};
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

pub(in crate::linux) const EXPORT: &c::export_operations = &c::export_operations {
    encode_fh: Some(encode),
    fh_to_dentry: Some(find_file),
    fh_to_parent: Some(find_directory),
    get_parent: Some(get_parent),
    commit_metadata: Some(commit),
    ..zeroed!()
};

fn to_dentry(inode: ARef<Inode>) -> Result<*mut c::dentry> {
    // SAFETY: The call takes a reference to the inode, and returns one to a dentry of it.
    unsafe {
        let dentry = from_err_ptr(c::d_obtain_alias(into_raw(inode.clone())))?;
        Dentry::from_raw(dentry).prepare_for(&inode);
        Ok(dentry)
    }
}

/// # Safety
///
/// `handle` has `words` words, which stay during `'a`.
unsafe fn bytes<'a>(handle: *mut c::fid, words: c_int) -> &'a [u8] {
    // SAFETY: By the caller's promise.
    unsafe { core::slice::from_raw_parts(handle.cast(), 4 * words.max(0) as usize) }
}

callbacks! {
    fn encode(
        inode: &Inode,
        handle: *mut u32,
        room: &mut c_int,
        directory: *mut c::inode,
    ) -> c_int {
        // SAFETY: A directory that is given is live.
        let directory = (!directory.is_null()).then(|| unsafe { Inode::from_raw(directory) });
        let (kind, bytes) = ops::encode_handle(inode, directory);
        if core::mem::replace(room, bytes.len().div_ceil(4) as c_int) < *room {
            return c::FILEID_INVALID;
        }
        // SAFETY: The handle has that much room.
        unsafe { handle.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        kind
    }

    fn find_file(
        sb: &SuperBlock,
        handle: *mut c::fid,
        words: c_int,
        kind: c_int,
    ) -> Result<*mut c::dentry> {
        // SAFETY: These are the callback's arguments.
        to_dentry(ops::find_by_handle(sb, kind, unsafe { bytes(handle, words) }, false)?)
    }

    fn find_directory(
        sb: &SuperBlock,
        handle: *mut c::fid,
        words: c_int,
        kind: c_int,
    ) -> Result<*mut c::dentry> {
        // SAFETY: These are the callback's arguments.
        to_dentry(ops::find_by_handle(sb, kind, unsafe { bytes(handle, words) }, true)?)
    }

    fn get_parent(child: &Dentry) -> Result<*mut c::dentry> {
        to_dentry(ops::parent(child.inode().ok_or(ENOENT)?)?)
    }

    fn commit(inode: &Inode) -> Result {
        ops::fsync(inode, false, || Ok(()))
    }
}
