// SPDX-License-Identifier: GPL-2.0

//! Typed wrappers over the kernel's C interfaces. All of the module's unsafe code is here.
//!
//! Each VFS object has a file with its wrapper, a trait of what a filesystem must answer, and the
//! table of C callbacks that calls the trait. The wrappers follow the VFS's protocols (locks,
//! references, generic checks) and decide nothing else. [`host`] is what the core runs on.
//!
//! # Safety
//!
//! Every `unsafe extern "C"` function is reached only through the table that names it. "The VFS
//! calls it" in their safety sections means: with the arguments, locks and context that the
//! kernel's `Documentation/filesystems/locking.rst` promises for that slot, on objects of a
//! superblock that a [`Registration`] for the same `T` made.

pub(crate) mod access;
pub(crate) mod acls;
mod anonymous_device;
pub(crate) mod automounts;
mod bindings;
pub(crate) mod busy;
pub(crate) mod caller;
pub(crate) mod compat;
mod dentry;
pub(crate) mod direct;
pub(crate) mod draft;
pub(crate) mod exclusive;
pub(crate) mod export;
pub(crate) mod fdinfo;
mod flags;
mod guards;
pub(crate) mod host;
pub(crate) mod inode;
pub(crate) mod inode_ops;
pub(crate) mod instance;
pub(crate) mod ioctl;
#[cfg(CONFIG_KEYS)]
mod keys;
pub(crate) mod layout;
pub(crate) mod listing;
pub(crate) mod mount;
pub(crate) mod mount_point;
pub(crate) mod moves;
pub(crate) mod namespace;
pub(crate) mod past;
mod payer;
pub(crate) mod ranges;
pub(crate) mod rcu;
pub(crate) mod read;
mod registration;
pub(crate) mod roster;
pub(crate) mod shrinker;
pub(crate) mod source;
mod submount;
pub(crate) mod super_block;
mod synchronous;
pub(crate) mod sysfs;
pub(crate) mod thread;
pub(crate) mod transfer;
pub(crate) mod write;
pub(crate) mod writeback;
pub(crate) mod xattr;

mod file;

pub(crate) use registration::Registration;

use bindings as c;
use core::marker::PhantomData;
use kernel::prelude::*;

#[cfg(any(CONFIG_HIGHMEM, not(CONFIG_64BIT)))]
compile_error!("sagafs needs a 64-bit kernel, where every folio has an address");

/// Names a filesystem and the state that it keeps in the VFS's objects.
pub(crate) trait FileSystem: Sized + 'static {
    /// The type that `mount -t` names.
    const NAME: &'static CStr;
    /// The state that all superblocks share.
    type Shared: Send + Sync;
    /// The state of one superblock.
    type Data: Send + Sync;
    /// The state of one inode.
    type InodeData: Send + Sync;
    /// The object ACL of an inode. Dropping it must not sleep.
    type Acl: Send + Sync + 'static;

    /// The shared state as the module is loaded.
    fn shared() -> impl PinInit<Self::Shared>;
    /// The state that an inode starts with.
    fn inode_data() -> impl PinInit<Self::InodeData>;
}

/// Everything that a filesystem must answer.
pub(crate) trait Operations:
    mount::MountOps
    + mount_point::MountPointOps
    + super_block::SuperOps
    + inode_ops::InodeOps
    + ioctl::IoctlOps
    + fdinfo::FdinfoOps
    + busy::BusyOps
    + access::AccessOps
    + acls::AclOps
    + namespace::NamespaceOps
    + listing::ListingOps
    + xattr::XattrOps
    + read::ReadOps
    + write::WriteOps
    + writeback::WritebackOps
    + direct::DirectOps
    + ranges::RangeOps
    + layout::LayoutOps
    + export::ExportOps
    + past::PastOps
{
}

/// Holds the tables of C callbacks for `T`, as constants.
struct Tables<T>(PhantomData<T>);

/// Fails if the calling task is being killed.
pub(crate) fn check_alive() -> Result {
    // SAFETY: The current task is live.
    let dying = unsafe { c::fatal_signal_pending(c::get_current()) } != 0;
    (!dying).then_some(()).ok_or(EINTR)
}

/// Whether the calling task would rather not wait for the disk, as in a read with `RWF_NOWAIT`.
pub(crate) fn shuns_io() -> bool {
    // SAFETY: It only reads the flags of the current task.
    unsafe { c::sagafs_shuns_io() }
}

/// Turns a result into the status that a C callback returns.
fn to_status(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// Turns a count or a negative errno from C into a result.
fn to_count(count: isize) -> Result<usize> {
    usize::try_from(count).map_err(|_| Error::from_errno(count as c_int))
}

/// Turns a result into the count or negative errno that a C callback returns.
fn from_count(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |count| count as isize)
}

/// A C structure of zeros, to fill in with `..zeroed!()`. It is only for structures that bindgen
/// made of integers, raw pointers and optional functions.
macro_rules! zeroed {
    () => {
        // SAFETY: Zero is a valid integer, a null pointer and an absent function.
        unsafe { core::mem::zeroed() }
    };
}
use zeroed;
