// SPDX-License-Identifier: GPL-2.0

//! A mounted fileset, and what the mounts of one aggregate share.

pub(crate) mod attach;
pub(crate) mod busy;
pub(crate) mod counters;
mod mounted;
pub(crate) mod options;
pub(crate) mod store;
pub(crate) mod stores;
pub(crate) mod super_block;
mod writers;

use self::counters::IoCounts;
use self::stores::StoreRef;
use crate::core::format::{FilesetName, VnodeId};
use crate::core::sys::Severity;
use crate::core::OpenFileset;
use crate::linux::mount::{AnonymousDevice, Instance, VfsMount};
use crate::vfs::inode::original::Original;
use core::fmt::Arguments;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::atomic::{Atomic, AtomicFlag};
use kernel::sync::{new_mutex, Arc, Mutex};

/// Flipped in the key of a clone's superblock behind mount points.
const ENTERED_PAST: u64 = 1 << 63;

/// How a clone was reached. Each way checks other rights, and so has a superblock of its own.
pub(crate) enum Past {
    /// The fileset is no clone, or an administrator has mounted it.
    No,
    /// By a mount point.
    Entered,
    /// By an ioctl on this mount of the present.
    Of(ARef<VfsMount>),
}

/// The state of one superblock. Its flags change only under `s_umount`.
pub(crate) struct Mount {
    pub(crate) fileset: OpenFileset,
    pub(crate) store: StoreRef,
    /// What file handles know the fileset by.
    pub(crate) public_id: u64,
    pub(crate) original: Original,
    /// A copy, so that reading `/proc/mounts` never waits for the disk. A backup that was refreshed
    /// keeps the last name that it had.
    name: Pin<KBox<Mutex<FilesetName>>>,
    /// The superblock counts among the store's writers.
    is_writing: AtomicFlag,
    /// Orphans are reclaimed only the first time the superblock is writable, when none can be open.
    was_writable: AtomicFlag,
    /// A remount made the superblock read-only, which entering a mount point does not undo.
    was_made_read_only: AtomicFlag,
    /// The fileset is a clone, and so is mounted read-only, whatever was asked for.
    pub(crate) is_write_protected: bool,
    /// How many writes of data or of an inode have failed. The VFS's own record cannot show a
    /// repeated error without hiding the first from syncfs.
    pub(crate) losses: Atomic<u64>,
    /// The highest number of a file that has lost data, or 0.
    pub(crate) newest_damaged: Atomic<u64>,
    /// The `st_dev` of the fileset's mount points.
    pub(crate) mount_points: AnonymousDevice,
    pub(crate) io_counts: Arc<IoCounts>,
    past: Past,
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.store.folders.hide(self.public_id);
    }
}

impl Mount {
    #[inline(never)]
    pub(crate) fn instance(
        store: StoreRef,
        fileset: OpenFileset,
        name: &[u8],
        past: Past,
    ) -> Result<KBox<Instance>> {
        let name = FilesetName::copy_of(name).unwrap_or_default();
        let name = KBox::pin_init(new_mutex!(name), GFP_KERNEL)?;
        let public_id = fileset.public_id();
        let key = fileset.id().0
            ^ match &past {
                Past::No => 0,
                Past::Entered => ENTERED_PAST,
                // Ids are random. The address stands for the mount while `past` holds the mount.
                Past::Of(present) => present.as_raw().addr() as u64,
            };
        let mounts = store.mounts.clone();
        let mount = Self {
            public_id,
            is_write_protected: fileset.is_read_only(),
            original: Original::new()?,
            mount_points: AnonymousDevice::new()?,
            // Nothing may fail after this.
            io_counts: store.folders.show(public_id)?,
            is_writing: AtomicFlag::new(false),
            was_writable: AtomicFlag::new(false),
            was_made_read_only: AtomicFlag::new(false),
            losses: Atomic::new(0),
            newest_damaged: Atomic::new(0),
            fileset,
            store,
            name,
            past,
        };
        Instance::new(mounts, key, mount)
    }

    /// Runs after a rename. Calls run one at a time, so the newest name is stored last.
    pub(crate) fn refresh_name(&self) {
        let name = self.fileset.name();
        if !name.is_empty() {
            *self.name.lock() = name;
        }
    }

    /// Logs an error about a vnode of this fileset.
    pub(crate) fn log_error(&self, vnode: VnodeId, line: Arguments<'_>) {
        self.fileset.log(Severity::Error, vnode, line);
    }

    pub(crate) fn uuid(&self) -> [u8; 16] {
        self.fileset.mount_uuid()
    }

    /// The mount of the live fileset, if this clone was opened by an ioctl on one.
    pub(crate) fn present(&self) -> Option<&VfsMount> {
        match &self.past {
            Past::Of(present) => Some(present),
            _ => None,
        }
    }

    /// Whether reading a file of this clone takes rights to the live file too.
    pub(crate) fn is_past(&self) -> bool {
        !matches!(self.past, Past::No)
    }
}
