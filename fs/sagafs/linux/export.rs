// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS, fanotify and `open_by_handle_at`.
//!
//! A handle is a fid in five little-endian words: the fileset's public id, the vnode and the
//! uniquifier. Three more can name the directory. Nothing in it depends on the device.

use super::compat::ESTALE;
use super::inode::Inode;
use super::super_block::SuperBlock;
use super::{c, mount_point, to_status, zeroed, FileSystem, Operations, Tables};
use crate::core::format::VnodeId;
use crate::core::Fid;
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

/// The types of handle, which no filesystem in the kernel has, and their lengths in words.
const ALONE: (c_int, usize) = (0xb5, 5);
const WITH_DIRECTORY: (c_int, usize) = (0xb6, 8);

/// How a filesystem finds inodes without a path.
pub(crate) trait ExportOps: FileSystem {
    /// The public id of a superblock's fileset. It must not sleep.
    fn public_id(sb: &SuperBlock<Self>) -> u64;
    /// The inode that `fid` names, or `ESTALE`.
    fn resolve(sb: &SuperBlock<Self>, fid: Fid) -> Result<ARef<Inode<Self>>>;
    /// The directory that `directory` is in.
    fn parent(directory: &Inode<Self>) -> Result<ARef<Inode<Self>>>;
}

impl<T: Operations> Tables<T> {
    pub(super) const EXPORT: &'static c::export_operations = &c::export_operations {
        encode_fh: Some(encode::<T>),
        fh_to_dentry: Some(find_file::<T>),
        fh_to_parent: Some(find_directory::<T>),
        get_parent: Some(get_parent::<T>),
        commit_metadata: Some(commit::<T>),
        ..zeroed!()
    };
}

fn words<T: FileSystem>(inode: &Inode<T>) -> [u32; 3] {
    [inode.id().0 as u32, (inode.id().0 >> 32) as u32, inode.uniquifier()]
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn encode<T: Operations>(
    inode: *mut c::inode,
    handle: *mut u32,
    room: *mut c_int,
    directory: *mut c::inode,
) -> c_int {
    let (kind, length) = if directory.is_null() { ALONE } else { WITH_DIRECTORY };
    // SAFETY: The inodes are ours, and the handle has `room` words.
    unsafe {
        if room.replace(length as c_int) < length as c_int {
            return c::FILEID_INVALID;
        }
        let inode = Inode::<T>::from_raw(inode);
        let fileset = T::public_id(inode.super_block());
        let [low, high, uniquifier] = words(inode);
        let mut all = [fileset as u32, (fileset >> 32) as u32, low, high, uniquifier, 0, 0, 0];
        if !directory.is_null() {
            all[ALONE.1..].copy_from_slice(&words(Inode::<T>::from_raw(directory)));
        }
        for (index, word) in all[..length].iter().enumerate() {
            handle.add(index).write_unaligned(word.to_le());
        }
    }
    kind
}

fn into_dentry<T: FileSystem>(inode: Result<ARef<Inode<T>>>) -> *mut c::dentry {
    // SAFETY: The first call takes a reference of its own, and returns a dentry of the inode.
    let dentry = inode.and_then(|inode| unsafe {
        let held = ARef::into_raw(inode.clone()).as_ptr().cast();
        from_err_ptr(c::d_obtain_alias(held)).inspect(|&it| mount_point::prepare_dentry(it, &inode))
    });
    dentry.unwrap_or_else(Error::to_ptr)
}

/// Finds the inode whose three words start at `at`, if the handle has them.
///
/// # Safety
///
/// `sb` is of `T`, and `handle` has `length` words.
unsafe fn find<T: Operations>(
    sb: *mut c::super_block,
    handle: *mut c::fid,
    (kind, length): (c_int, c_int),
    at: usize,
) -> *mut c::dentry {
    let fits =
        |&(known, words): &(c_int, usize)| known == kind && at < words && words as c_int <= length;
    if ![ALONE, WITH_DIRECTORY].iter().any(fits) {
        return ESTALE.to_ptr();
    }
    // SAFETY: The handle has the words that are read, as was just checked.
    let word = |index| u32::from_le(unsafe { handle.cast::<u32>().add(index).read_unaligned() });
    let wide = |index| u64::from(word(index)) | (u64::from(word(index + 1)) << 32);
    let fid = Fid { fileset: wide(0), vnode: VnodeId(wide(at)), uniquifier: word(at + 2) };
    // SAFETY: By the caller's promise.
    into_dentry(T::resolve(unsafe { SuperBlock::from_raw(sb) }, fid))
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn find_file<T: Operations>(
    sb: *mut c::super_block,
    handle: *mut c::fid,
    length: c_int,
    kind: c_int,
) -> *mut c::dentry {
    // SAFETY: These are the callback's arguments.
    unsafe { find::<T>(sb, handle, (kind, length), 2) }
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn find_directory<T: Operations>(
    sb: *mut c::super_block,
    handle: *mut c::fid,
    length: c_int,
    kind: c_int,
) -> *mut c::dentry {
    // SAFETY: These are the callback's arguments.
    unsafe { find::<T>(sb, handle, (kind, length), ALONE.1) }
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn get_parent<T: Operations>(child: *mut c::dentry) -> *mut c::dentry {
    // SAFETY: The dentry keeps its inode live.
    into_dentry(T::parent(unsafe { Inode::from_raw((*child).d_inode) }))
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn commit<T: Operations>(inode: *mut c::inode) -> c_int {
    // SAFETY: The inode is ours.
    to_status(T::fsync(unsafe { Inode::from_raw(inode) }, false, || Ok(())))
}
