// SPDX-License-Identifier: GPL-2.0

//! What can be asked of any inode: its attributes, a change to them, and fsync. Also a symbolic
//! link's target.

use super::access::Standing;
use super::caller::{Caller, Privilege};
use super::exclusive::Exclusive;
use super::host::Vec;
use super::inode::Inode;
use super::mount_point::idle;
use super::{
    access, acls, c, direct, flags, layout, to_status, zeroed, FileSystem, Operations, Tables,
};
use crate::core::format::{FileFlags, FileType, Timestamp, VnodeId, BLOCK_SIZE, COUNTER_MAX};
use crate::core::Attributes;
use core::ptr;
use core::sync::atomic::Ordering;
use kernel::error::to_result;
use kernel::prelude::{c_char, c_int, KVec, Result, EACCES, ECHILD, EPERM, GFP_KERNEL};

/// What stat reports beyond the fields of the inode.
pub(crate) struct Measures {
    pub(crate) size: u64,
    /// The space that the file takes.
    pub(crate) used_bytes: u64,
    pub(crate) btime: Timestamp,
}

/// What a filesystem does for an inode of any type.
pub(crate) trait InodeOps: FileSystem {
    /// Measures an inode.
    fn measure(inode: &Inode<Self>) -> Result<Measures>;
    /// Stores a change that the VFS has permitted, and sets the inode's times. The owner and the
    /// mode are copied to the inode afterwards. `file` is there if the change has a size.
    fn set_attributes(
        inode: &Inode<Self>,
        change: Attributes,
        file: Option<Exclusive<'_, Self>>,
    ) -> Result;
    /// Makes an inode durable. `write_back` writes its dirty data and waits for it.
    fn fsync(inode: &Inode<Self>, data_only: bool, write_back: impl FnOnce() -> Result) -> Result;
    /// A symbolic link's target.
    fn read_link(inode: &Inode<Self>) -> Result<Vec<u8>>;
}

impl<T: Operations> Tables<T> {
    pub(super) const INODE: &'static c::inode_operations = &c::inode_operations {
        getattr: Some(getattr::<T>),
        setattr: Some(setattr::<T>),
        listxattr: Some(idle::list_xattrs::<T>),
        permission: Some(access::permission::<T>),
        get_inode_acl: Some(acls::get_posix::<T>),
        set_acl: Some(acls::set_posix::<T>),
        ..zeroed!()
    };

    pub(super) const REGULAR: &'static c::inode_operations = &c::inode_operations {
        fiemap: Some(layout::fiemap::<T>),
        fileattr_get: Some(flags::get::<T>),
        fileattr_set: Some(flags::set::<T>),
        ..*Self::INODE
    };

    pub(super) const SYMLINK: &'static c::inode_operations = &c::inode_operations {
        get_link: Some(get_link::<T>),
        get_inode_acl: None,
        set_acl: None,
        ..*Self::INODE
    };
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn getattr<T: Operations>(
    idmap: *mut c::mnt_idmap,
    path: *const c::path,
    stat: *mut c::kstat,
    wanted: u32,
    _flags: u32,
) -> c_int {
    // SAFETY: The path leads to an inode of ours, and the report is ours to fill in.
    let (inode, stat) = unsafe {
        let raw = (*(*path).dentry).d_inode;
        c::generic_fillattr(idmap, wanted, raw, stat);
        c::generic_fill_statx_attr(raw, stat);
        (Inode::<T>::from_raw(raw), &mut *stat)
    };
    stat.attributes_mask |= c::STATX_ATTR_NODUMP;
    if inode.flags().has(FileFlags::NO_DUMP) {
        stat.attributes |= c::STATX_ATTR_NODUMP;
    }
    if inode.is(FileType::Directory) {
        // The NFS server would use the counter alone, which a rollback or a crash sets back. Without
        // it the server goes by the ctime, which is fine-grained once it has been read.
        stat.result_mask &= !c::STATX_CHANGE_COOKIE;
    }
    if wanted & c::STATX_DIOALIGN != 0 && inode.is(FileType::Regular) {
        stat.dio_mem_align = direct::MEMORY_ALIGNMENT as u32;
        stat.dio_offset_align = BLOCK_SIZE as u32;
        stat.result_mask |= c::STATX_DIOALIGN;
    }
    // SAFETY: There are no preconditions.
    if inode.id() == VnodeId::ROOT && unsafe { c::sagafs_is_kernel_thread() } {
        // An NFSv3 client shows a mount point with the number of the root behind it, on the device
        // of the parent. So the server is told one that no vnode and no other root has.
        stat.ino = COUNTER_MAX | (T::public_id(inode.super_block()) % COUNTER_MAX);
    }
    to_status(T::measure(inode).and_then(|measures| {
        stat.size = measures.size.min(i64::MAX as u64) as i64;
        stat.blocks = measures.used_bytes.div_ceil(512);
        stat.btime = measures.btime.into();
        stat.result_mask |= c::STATX_BTIME;
        match inode.is_mount_point() {
            true => idle::show_root(inode, wanted, stat),
            false => Ok(()),
        }
    }))
}

/// Checks a request as `setattr_prepare` does, but with the control right in place of ownership.
///
/// # Safety
///
/// The arguments are those of a running `setattr`.
unsafe fn prepare<T: Operations>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    inode: &Inode<T>,
    request: &mut c::iattr,
) -> Result {
    const NEED_CONTROL: u32 =
        c::ATTR_MODE | c::ATTR_ATIME_SET | c::ATTR_MTIME_SET | c::ATTR_TIMES_SET;
    // SAFETY: By the caller's promise.
    let caller = unsafe { Caller::new(idmap, inode) };
    // The kernel itself forces a change, as when a write takes the setuid bit away.
    let asked = if request.ia_valid & c::ATTR_FORCE == 0 { request.ia_valid } else { 0 };
    if asked & (c::ATTR_UID | c::ATTR_GID) != 0
        && inode.is_owner_in_doubt(&caller)
        && !inode.yields_to(&caller, Privilege::Giving)
    {
        return Err(EPERM);
    }
    if asked & c::ATTR_TOUCH != 0 && inode.is_owner_in_doubt(&caller) && !inode.may_touch(&caller) {
        return Err(EACCES);
    }
    let mut waived = 0;
    if asked & NEED_CONTROL != 0 && inode.standing(&caller)? == Standing::Controller {
        if asked & c::ATTR_MODE != 0
            && request.ia_mode & !inode.mode() & (c::S_ISUID | c::S_ISGID) != 0
        {
            return Err(EPERM);
        }
        request.ia_mode &= inode.bits_to_keep(&caller, Standing::Controller);
        waived = asked & NEED_CONTROL;
    }
    request.ia_valid &= !waived;
    // SAFETY: By the caller's promise.
    let checked = to_result(unsafe { c::setattr_prepare(idmap, dentry, request) });
    request.ia_valid |= waived;
    checked.and_then(|()| match waived & c::ATTR_MODE {
        0 => Ok(()),
        _ => inode.disarm(Standing::Controller),
    })
}

/// Replaces the times that stand for the present with a stamp that [`Inode::now`] vouches for.
fn restamp<T: Operations>(inode: &Inode<T>, request: &mut c::iattr) {
    let (now, valid) = (inode.now().into(), request.ia_valid);
    let times = [
        (c::ATTR_ATIME_SET, &mut request.ia_atime),
        (c::ATTR_MTIME_SET, &mut request.ia_mtime),
        (c::ATTR_CTIME_SET, &mut request.ia_ctime),
    ];
    times.into_iter().filter(|(given, _)| valid & given == 0).for_each(|(_, time)| *time = now);
}

/// What a request comes to, with ids as they are stored.
///
/// # Safety
///
/// The arguments are valid, and [`prepare`] has accepted them.
unsafe fn resolve(
    idmap: *mut c::mnt_idmap,
    inode: *mut c::inode,
    request: &c::iattr,
) -> Attributes {
    let has = |field| request.ia_valid & field != 0;
    // SAFETY: By the caller's promise. The VFS has checked that the ids have mappings.
    let (uid, gid) = unsafe {
        let users = c::i_user_ns(inode);
        let uid = || c::from_vfsuid(idmap, users, c::sagafs_requested_uid(request));
        let gid = || c::from_vfsgid(idmap, users, c::sagafs_requested_gid(request));
        (
            has(c::ATTR_UID).then(|| c::from_kuid(users, uid())),
            has(c::ATTR_GID).then(|| c::from_kgid(users, gid())),
        )
    };
    let permissions = has(c::ATTR_MODE).then(|| {
        // The rule of `setattr_copy`, so that what is stored is what the inode will show.
        // SAFETY: By the caller's promise.
        let in_group = unsafe {
            let group = match gid {
                Some(_) => c::sagafs_requested_gid(request),
                None => c::i_gid_into_vfsgid(idmap, inode),
            };
            c::in_group_or_capable(idmap, inode, group)
        };
        request.ia_mode & if in_group { c::S_IALLUGO } else { c::S_IALLUGO & !c::S_ISGID }
    });
    Attributes {
        permissions,
        uid,
        gid,
        size: has(c::ATTR_SIZE).then_some(request.ia_size as u64),
        atime: has(c::ATTR_ATIME).then(|| request.ia_atime.into()),
        mtime: has(c::ATTR_MTIME).then(|| request.ia_mtime.into()),
        ctime: has(c::ATTR_CTIME).then(|| request.ia_ctime.into()),
        flags: None,
    }
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn setattr<T: Operations>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    request: *mut c::iattr,
) -> c_int {
    // SAFETY: The arguments are valid, the inode is ours and its `i_rwsem` is held exclusively.
    to_status(unsafe {
        let raw = (*dentry).d_inode;
        let inode = Inode::<T>::from_raw(raw);
        inode.check_not_hidden().and_then(|()| {
            prepare(idmap, dentry, inode, &mut *request)?;
            inode.check_mutable()?;
            let _change = T::begin_change(inode)?;
            restamp(inode, &mut *request);
            let mut change = resolve(idmap, raw, &*request);
            if change.size.is_some_and(|size| size != inode.size()) {
                // truncate(2) leaves the times to the filesystem.
                let now = *change.ctime.get_or_insert_with(|| inode.now());
                change.mtime.get_or_insert(now);
            }
            match change.size {
                None => T::set_attributes(inode, change, None)?,
                _ => {
                    Exclusive::with([inode], |[file]| T::set_attributes(inode, change, Some(file)))?
                }
            }
            let ia_valid = (*request).ia_valid & (c::ATTR_MODE | c::ATTR_UID | c::ATTR_GID);
            c::setattr_copy(idmap, raw, &c::iattr { ia_valid, ..*request });
            if change.permissions.is_some() && inode.acl.is_set() {
                inode.forget_posix_acls();
            }
            inode.sync_if_asked()
        })
    })
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn fsync<T: Operations>(
    file: *mut c::file,
    first: i64,
    last: i64,
    data_only: c_int,
) -> c_int {
    // SAFETY: The file is open on an inode of ours.
    let inode = unsafe { Inode::from_raw((*file).f_inode) };
    // SAFETY: The file is open.
    let write_back = || to_result(unsafe { c::file_write_and_wait_range(file, first, last) });
    to_status(T::fsync(inode, data_only != 0, write_back).inspect_err(|_| {
        // SAFETY: The file is open. It is being told of the error, and need not be told again.
        unsafe { c::file_check_and_advance_wb_err(file) };
    }))
}

/// Reads the target into the inode, where later path walks find it without a call.
fn cache_target<T: Operations>(inode: &Inode<T>) -> Result<*mut u8> {
    let target = T::read_link(inode)?;
    let mut string = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
    string.extend_from_slice(&target, GFP_KERNEL)?;
    string.push(0, GFP_KERNEL)?;
    let new = string.as_mut_ptr();
    let raced =
        inode.target.compare_exchange(ptr::null_mut(), new, Ordering::AcqRel, Ordering::Acquire);
    Ok(raced.err().unwrap_or_else(|| {
        core::mem::forget(string);
        // SAFETY: The inode is a symbolic link, and now owns the string until it is freed.
        unsafe { c::sagafs_set_link(inode.as_raw(), new) };
        new
    }))
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn get_link<T: Operations>(
    dentry: *mut c::dentry,
    raw: *mut c::inode,
    _cleanup: *mut c::delayed_call,
) -> *const c_char {
    if dentry.is_null() {
        // The walk is under RCU, and must start again where it may sleep.
        return ECHILD.to_ptr();
    }
    // SAFETY: The inode is ours, and the dentry keeps it live.
    cache_target(unsafe { Inode::<T>::from_raw(raw) }).unwrap_or_else(|error| error.to_ptr())
}
