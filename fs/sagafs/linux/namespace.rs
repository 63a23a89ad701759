// SPDX-License-Identifier: GPL-2.0

//! Looking names up, and making, removing and moving them.
//!
//! The VFS has checked types and the rights to write and search, and holds the locks of the
//! directories and of the inodes whose links change. The rights to insert and delete are checked here.

use super::caller::Caller;
use super::draft::Draft;
use super::guards::check_unguarded;
use super::inode::{from_dev_t, Inode, TYPE_SHIFT};
use super::synchronous::sync_names_if_asked;
use super::{c, mount_point, to_status, FileSystem, Operations, Tables};
use crate::core::acl::Rights;
use crate::core::format::FileType;
use crate::core::{NewVnode, Owner, RenameMode};
use core::ptr;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::types::ScopeGuard;

/// A name in a directory.
pub(crate) struct Name<'a, T: FileSystem> {
    pub(crate) directory: &'a Inode<T>,
    pub(crate) bytes: &'a [u8],
}

/// What a filesystem does with names. It keeps the links and times of the inodes up to date.
pub(crate) trait NamespaceOps: FileSystem {
    /// The inode that has a name, if any.
    fn lookup(name: &Name<'_, Self>) -> Result<Option<ARef<Inode<Self>>>>;
    /// Makes an inode of any type. Without a name it has no links. `new` is what the VFS would make,
    /// before the umask. The labels of `draft` are stored with it, and `draft` becomes its inode.
    fn create(
        directory: &Inode<Self>,
        caller: &Caller<'_>,
        name: Option<&[u8]>,
        new: &NewVnode<'_>,
        draft: Draft<'_, Self>,
    ) -> Result<ARef<Inode<Self>>>;
    /// Gives an inode another name.
    fn link(name: &Name<'_, Self>, inode: &Inode<Self>) -> Result;
    /// Removes a name of `inode`, which may be a directory.
    fn remove(name: &Name<'_, Self>, inode: &Inode<Self>) -> Result;
    /// Moves `inode` to a name that `target` may have. `caller` is seen from the old directory,
    /// and has begun a change. A whiteout gets the labels of `whiteout`.
    fn rename(
        caller: &Caller<'_>,
        from: &Name<'_, Self>,
        inode: &Inode<Self>,
        to: &Name<'_, Self>,
        target: Option<&Inode<Self>>,
        mode: RenameMode,
        whiteout: Option<&mut Draft<'_, Self>>,
    ) -> Result;
}

impl<'a, T: FileSystem> Name<'a, T> {
    /// # Safety
    ///
    /// `directory` is an inode of `T`, is the parent of `dentry`, and is locked during `'a`.
    pub(super) unsafe fn new(directory: *mut c::inode, dentry: *mut c::dentry) -> Self {
        // SAFETY: A dentry's name does not change while its parent is locked.
        unsafe {
            let (start, len) = ((*c::sagafs_name(dentry)).name, c::sagafs_name_length(dentry));
            let bytes = core::slice::from_raw_parts(start, len as usize);
            Self { directory: Inode::from_raw(directory), bytes }
        }
    }
}

/// The owner, as it is stored, of what the calling task makes in `directory`.
///
/// # Safety
///
/// `idmap` is that of the mount.
pub(super) unsafe fn new_owner<T: FileSystem>(
    idmap: *mut c::mnt_idmap,
    directory: &Inode<T>,
    mode: u16,
) -> Owner {
    // SAFETY: The idmap and the inode are live. The VFS has checked that the ids have mappings.
    unsafe {
        let users = c::i_user_ns(directory.as_raw());
        let mut owner = Owner {
            uid: c::from_kuid(users, c::mapped_fsuid(idmap, users)),
            gid: c::from_kgid(users, c::mapped_fsgid(idmap, users)),
            permissions: mode & c::S_IALLUGO,
        };
        if directory.mode() & c::S_ISGID != 0 {
            owner.gid = c::i_gid_read(directory.as_raw());
            if mode >> TYPE_SHIFT == FileType::Directory as u16 {
                owner.permissions |= c::S_ISGID;
            }
        }
        owner
    }
}

/// Fails if the name, which may stand for nothing, must stay whatever the caller's rights.
///
/// # Safety
///
/// `dentry` is live, and `directory` is its parent, which is locked.
unsafe fn check_losable<T: Operations>(directory: &Inode<T>, dentry: *mut c::dentry) -> Result {
    // SAFETY: By the caller's promise.
    unsafe {
        match (*dentry).d_inode {
            inode if inode.is_null() => Ok(()),
            inode => {
                directory.check_sticky(Inode::from_raw(inode)).and(check_unguarded::<T>(dentry))
            }
        }
    }
}

/// What the VFS cannot check of a rename, or without `new` of an unlink. The old name `refills` if
/// another file is to get it.
///
/// # Safety
///
/// The dentries are of `T`, their parents are locked, and `idmap` is that of their mount.
pub(super) unsafe fn check_move<T: Operations>(
    idmap: *mut c::mnt_idmap,
    old: *mut c::dentry,
    new: Option<*mut c::dentry>,
    refills: bool,
) -> Result {
    let and = |first, second, also: bool| if also { first | second } else { first };
    // SAFETY: By the caller's promise.
    unsafe {
        let parent = |dentry: *mut c::dentry| Inode::<T>::from_raw((*(*dentry).d_parent).d_inode);
        let has = |dentry, rights| {
            parent(dentry).check_entry_rights(&Caller::new(idmap, parent(dentry)), rights)
        };
        has(old, and(Rights::DELETE, Rights::INSERT, refills))?;
        if let Some(new) = new {
            has(new, and(Rights::INSERT, Rights::DELETE, !(*new).d_inode.is_null()))?;
        }
        check_losable(parent(old), old)?;
        new.map_or(Ok(()), |new| check_losable(parent(new), new))
    }
}

fn with_type(mode: u16, file_type: FileType) -> u16 {
    (mode & c::S_IALLUGO) | ((file_type as u16) << TYPE_SHIFT)
}

impl<T: Operations> Tables<T> {
    pub(super) const NAMESPACE: &'static c::inode_operations = &c::inode_operations {
        fileattr_get: Some(super::flags::get::<T>),
        fileattr_set: Some(super::flags::set::<T>),
        lookup: Some(lookup::<T>),
        create: Some(create::<T>),
        mkdir: Some(mkdir::<T>),
        mknod: Some(mknod::<T>),
        symlink: Some(symlink::<T>),
        tmpfile: Some(tmpfile::<T>),
        link: Some(link::<T>),
        unlink: Some(remove::<T>),
        rmdir: Some(remove::<T>),
        rename: Some(rename::<T>),
        ..*Self::INODE
    };
}

fn into_raw<T: FileSystem>(inode: ARef<Inode<T>>) -> *mut c::inode {
    ARef::into_raw(inode).as_ptr().cast()
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn lookup<T: Operations>(
    directory: *mut c::inode,
    dentry: *mut c::dentry,
    _flags: u32,
) -> *mut c::dentry {
    // SAFETY: The directory is ours and locked. `d_splice_alias` takes the inode's reference, and
    // refuses a directory that would be its own ancestor.
    unsafe {
        match T::lookup(&Name::new(directory, dentry)) {
            Ok(found) => {
                found.as_ref().inspect(|inode| mount_point::prepare_dentry(dentry, inode));
                c::d_splice_alias(found.map_or(ptr::null_mut(), into_raw), dentry)
            }
            Err(error) => error.to_ptr(),
        }
    }
}

/// Makes a named inode of the type in `mode`. Only for a directory can it return another dentry,
/// with a reference, that has taken the name; otherwise it returns null.
///
/// # Safety
///
/// The first three arguments are those of a running callback that makes a name.
unsafe fn make<T: Operations>(
    idmap: *mut c::mnt_idmap,
    directory: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
    device: c::dev_t,
    target: &[u8],
) -> Result<*mut c::dentry> {
    let file_type = FileType::from_code((mode >> TYPE_SHIFT) as u8).map_err(|_| EINVAL)?;
    // SAFETY: The directory is ours and locked. The dentry is negative, and takes the reference.
    unsafe {
        let name = Name::<T>::new(directory, dentry);
        let caller = Caller::new(idmap, name.directory);
        name.directory.check_entry_rights(&caller, Rights::INSERT)?;
        let draft = Draft::new(name.directory, c::sagafs_name(dentry))?;
        let owner = new_owner(idmap, name.directory, mode);
        let new = NewVnode { file_type, owner, device: from_dev_t(device), target };
        // After a failure the name may be there or not, so the cache must not say that it is not.
        let forget = ScopeGuard::new(|| c::d_drop(dentry));
        let inode = T::create(name.directory, &caller, Some(name.bytes), &new, draft)?;
        forget.dismiss();
        sync_names_if_asked::<T>(&[dentry])?;
        if file_type == FileType::Directory {
            // It can have only one dentry, and a file handle may have given it one already.
            c::d_drop(dentry);
            return kernel::error::from_err_ptr(c::d_splice_alias(into_raw(inode), dentry));
        }
        c::d_instantiate(dentry, into_raw(inode));
    }
    Ok(ptr::null_mut())
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn create<T: Operations>(
    idmap: *mut c::mnt_idmap,
    directory: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
    #[cfg(linux_7_2)] _exclusive: bool,
) -> c_int {
    // SAFETY: These are the callback's arguments.
    to_status(unsafe {
        make::<T>(idmap, directory, dentry, with_type(mode, FileType::Regular), 0, &[]).map(drop)
    })
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn mkdir<T: Operations>(
    idmap: *mut c::mnt_idmap,
    directory: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
) -> *mut c::dentry {
    // SAFETY: These are the callback's arguments.
    unsafe { make::<T>(idmap, directory, dentry, with_type(mode, FileType::Directory), 0, &[]) }
        .unwrap_or_else(Error::to_ptr)
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn mknod<T: Operations>(
    idmap: *mut c::mnt_idmap,
    directory: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
    device: c::dev_t,
) -> c_int {
    // SAFETY: These are the callback's arguments.
    to_status(unsafe { make::<T>(idmap, directory, dentry, mode, device, &[]) }.map(drop))
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn symlink<T: Operations>(
    idmap: *mut c::mnt_idmap,
    directory: *mut c::inode,
    dentry: *mut c::dentry,
    target: *const c_char,
) -> c_int {
    let mode = with_type(0o777, FileType::Symlink);
    // SAFETY: These are the callback's arguments, and the target is a C string.
    to_status(unsafe {
        make::<T>(idmap, directory, dentry, mode, 0, CStr::from_char_ptr(target).to_bytes())
            .map(drop)
    })
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn tmpfile<T: Operations>(
    idmap: *mut c::mnt_idmap,
    directory: *mut c::inode,
    file: *mut c::file,
    mode: u16,
) -> c_int {
    let file_type = FileType::Regular;
    // SAFETY: The directory is ours. The file has a negative dentry, which takes the reference.
    unsafe {
        let directory = Inode::<T>::from_raw(directory);
        let owner = new_owner(idmap, directory, with_type(mode, file_type));
        let new = NewVnode { file_type, owner, device: from_dev_t(0), target: &[] };
        let caller = Caller::new(idmap, directory);
        // As for any other create, its initial ACLs must stay as they are.
        c::inode_lock_shared(directory.as_raw());
        let made = directory.check_entry_rights(&caller, Rights::INSERT).and_then(|()| {
            let draft = Draft::new(directory, ptr::null())?;
            let inode = T::create(directory, &caller, None, &new, draft)?;
            c::sagafs_mark_tmpfile(file, into_raw(inode));
            Ok(())
        });
        c::inode_unlock_shared(directory.as_raw());
        c::finish_open_simple(file, to_status(made))
    }
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn link<T: Operations>(
    old: *mut c::dentry,
    directory: *mut c::inode,
    new: *mut c::dentry,
) -> c_int {
    // SAFETY: Both inodes are ours and locked. The new dentry is negative, and takes a reference.
    to_status(unsafe {
        let inode = Inode::<T>::from_raw((*old).d_inode);
        let name = Name::<T>::new(directory, new);
        name.directory
            .check_noted_rights(Rights::INSERT)
            .and_then(|()| inode.check_no_namesake())
            .and_then(|()| T::link(&name, inode))
            .and_then(|()| sync_names_if_asked::<T>(&[new]))
            .map(|()| c::d_instantiate(new, into_raw(inode.into())))
    })
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn remove<T: Operations>(
    directory: *mut c::inode,
    dentry: *mut c::dentry,
) -> c_int {
    // SAFETY: The dentry is positive, and both inodes are ours and locked.
    let (name, inode) =
        unsafe { (Name::<T>::new(directory, dentry), Inode::from_raw((*dentry).d_inode)) };
    to_status(
        name.directory
            .check_noted_rights(Rights::DELETE)
            // SAFETY: The dentry is live, and its parent is locked.
            .and_then(|()| unsafe { check_losable(name.directory, dentry) })
            .and_then(|()| name.directory.check_not_rehearsing())
            .and_then(|()| T::remove(&name, inode))
            // SAFETY: The directory is the dentry's parent.
            .and_then(|()| unsafe { sync_names_if_asked::<T>(&[dentry]) }),
    )
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn rename<T: Operations>(
    idmap: *mut c::mnt_idmap,
    old_directory: *mut c::inode,
    old: *mut c::dentry,
    new_directory: *mut c::inode,
    new: *mut c::dentry,
    flags: u32,
) -> c_int {
    // SAFETY: Both directories are ours and locked, and the old dentry is positive.
    let (from, inode, to, target) = unsafe {
        let target = (*new).d_inode;
        let target = (!target.is_null()).then(|| Inode::<T>::from_raw(target));
        (
            Name::<T>::new(old_directory, old),
            Inode::from_raw((*old).d_inode),
            Name::<T>::new(new_directory, new),
            target,
        )
    };
    let mode = match flags {
        0 => RenameMode::Replace,
        c::RENAME_NOREPLACE => RenameMode::NoReplace,
        c::RENAME_EXCHANGE => RenameMode::Exchange,
        _ if flags & !c::RENAME_NOREPLACE == c::RENAME_WHITEOUT => RenameMode::Whiteout {
            // SAFETY: The idmap is the mount's.
            owner: unsafe { new_owner(idmap, from.directory, with_type(0, FileType::CharDevice)) },
            replace: flags & c::RENAME_NOREPLACE == 0,
        },
        _ => return EINVAL.to_errno(),
    };
    let refills = matches!(mode, RenameMode::Exchange | RenameMode::Whiteout { .. });
    // SAFETY: The idmap is the mount's, and the VFS has locked the dentries' parents.
    let (at_old, allowed) = unsafe {
        (Caller::new(idmap, from.directory), check_move::<T>(idmap, old, Some(new), refills))
    };
    let allowed = allowed.and_then(|()| from.directory.check_not_rehearsing());
    let renamed = allowed.and_then(|()| {
        let _change = T::begin_change(inode)?;
        // SAFETY: The name is valid while its directory is locked.
        let draft = || unsafe { Draft::new(from.directory, c::sagafs_name(old)) };
        let mut whiteout = matches!(mode, RenameMode::Whiteout { .. }).then(draft).transpose()?;
        T::rename(&at_old, &from, inode, &to, target, mode, whiteout.as_mut())
    });
    // SAFETY: The directories are the dentries' parents.
    to_status(renamed.and_then(|()| unsafe { sync_names_if_asked::<T>(&[old, new]) }))
}
