// SPDX-License-Identifier: GPL-2.0

//! An inode as the cache of a vnode: loading it, and keeping its times in step with the core's.
//!
//! Times change in two ways. Reads and writes change only the inode, and [`Inode::store_times`]
//! passes them on later. Every other operation gives its time to the core, and then to the inode
//! with [`Inode::changed`]. A store that falls between those two steps puts older times over the
//! operation's, so `changed` asks for another store whenever one may have.

pub(crate) mod access;
pub(crate) mod acls;
pub(crate) mod attributes;
pub(crate) mod caller;
pub(crate) mod export;
pub(crate) mod flags;
pub(crate) mod listing;
pub(crate) mod mount_point;
pub(crate) mod namespace;
pub(crate) mod original;
pub(crate) mod permission;
mod present;
mod unmounted;
pub(crate) mod xattr;

use self::access::{bit, ObjectAcl};
use crate::core::format::{AclKind, FileType, Status, Timestamp, VnodeId};
use crate::core::vnode::Marks;
use crate::core::{self as saga, Attributes, OpenFileset, Owner};
use crate::linux::compat::{EFSCORRUPTED, ESTALE};
use crate::linux::fs::{Draft, Fields, Found, Inode, NewInode, TYPE_SHIFT};
use crate::linux::mount::SuperBlock;
use crate::linux::task::RcuCell;
use crate::linux::{c, require};
use crate::vfs::file::space::Delayed;
use crate::vfs::mount::super_block::sync;
use crate::vfs::mount::Mount;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicU8, Ordering};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::atomic::Atomic;
use kernel::sync::{new_mutex, Arc, Mutex, MutexGuard};

/// The state of one inode. A path walk may read it under RCU, so dropping it must not sleep.
#[pin_data]
pub(crate) struct Vnode {
    #[pin]
    state: Mutex<State>,
    /// How many calls of fsync are writing the file back.
    pub(crate) syncs: AtomicU32,
    /// The file was truncated to nothing, and no writer has closed it with new data since.
    pub(crate) is_being_rewritten: AtomicBool,
    /// The inode is known to have no extended attributes. The first write to a file asks.
    pub(crate) lacks_xattrs: AtomicBool,
    /// A bit for each kind of ACL that the inode has. The bits change under the inode's lock.
    acl_kinds: AtomicU8,
    /// The object ACL.
    acl: RcuCell<Arc<ObjectAcl>>,
    /// The inode's `FileFlags`, of which the VFS has a place for only some.
    flags: AtomicU8,
    /// The inode is in a clone, and reading it takes rights to the live file too.
    is_past: AtomicBool,
    /// The rights to insert and delete that `permission` found for the holder of `i_rwsem`.
    noted_rights: AtomicU32,
    /// The holder of the directory's `i_rwsem` makes a dry run: its move is checked, and not made.
    pub(crate) in_dry_run: AtomicBool,
    /// How many mounts that came to this mount point after its target had changed may yet be
    /// detached. The inode's lock guards the count.
    late_mounts: Atomic<i8>,
    /// The task that is mounting on this mount point for a walk that ends there, or 0.
    entering: AtomicU64,
}

/// A vnode's mutable state. Its lock is taken after a folio's, and before the core's.
#[derive(Default)]
pub(crate) struct State {
    pub(crate) delayed: Delayed,
    /// What stat needs of the core's status, or None after the status has changed.
    pub(crate) summary: Option<Summary>,
    /// The atime, mtime and ctime that the core has, if they are known.
    stored_times: Option<[Timestamp; 3]>,
    /// Whether times were stored since the last operation.
    stored_lately: bool,
}

/// The part of a status that an inode has no fields for.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub(crate) size: u64,
    pub(crate) stored_bytes: u64,
    pub(crate) btime: Timestamp,
}

impl From<&Status> for Summary {
    fn from(status: &Status) -> Self {
        Self { size: status.size, stored_bytes: status.stored_bytes, btime: status.btime }
    }
}

impl Vnode {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            state <- new_mutex!(State::default()),
            syncs: AtomicU32::new(0),
            is_being_rewritten: AtomicBool::new(false),
            lacks_xattrs: AtomicBool::new(false),
            acl_kinds: AtomicU8::new(0),
            acl: RcuCell::new(),
            flags: AtomicU8::new(0),
            is_past: AtomicBool::new(false),
            noted_rights: AtomicU32::new(0),
            in_dry_run: AtomicBool::new(false),
            late_mounts: Atomic::new(0),
            entering: AtomicU64::new(0),
        })
    }
}

fn times_of(status: &Status) -> [Timestamp; 3] {
    [status.atime, status.mtime, status.ctime]
}

fn mode_of(file_type: FileType, permissions: u16) -> u16 {
    ((file_type as u16) << TYPE_SHIFT) | (permissions & c::S_IALLUGO)
}

fn load(
    mount: &Mount,
    new: NewInode,
    id: VnodeId,
    status: &Status,
    marks: &Marks,
) -> Result<ARef<Inode>> {
    let (vnode, mut flags) = (new.data(), flags::for_vfs(status.flags));
    if marks.has_xattrs && mount.fileset.is_mount_point(id, status)? {
        flags |= mount_point::INODE_FLAGS;
    }
    let kinds =
        AclKind::ALL.into_iter().filter(|&kind| marks.acls[kind as usize].is_some()).map(bit).sum();
    vnode.acl_kinds.store(kinds, Ordering::Relaxed);
    if let Some(acl) = marks.acls[AclKind::Object as usize] {
        vnode.acl.set(Some(mount.store.acls.load(&mount.fileset, id, acl)?));
    }
    let has_content = matches!(status.file_type, FileType::Regular | FileType::Directory);
    vnode.is_past.store(has_content && mount.is_past(), Ordering::Relaxed);
    vnode.flags.store(status.flags.bits(), Ordering::Relaxed);
    vnode.lacks_xattrs.store(!marks.has_xattrs, Ordering::Relaxed);
    let mut state = vnode.state.lock();
    state.summary = Some(status.into());
    state.delayed.may_overhang = status.overhangs;
    state.stored_times = Some(times_of(status));
    drop(state);
    new.load(Fields {
        mode: mode_of(status.file_type, status.permissions),
        ids: (status.uid, status.gid),
        links: status.links,
        size: status.size,
        times: times_of(status),
        generation: status.uniquifier,
        version: status.fileset_version,
        device: (status.device.major, status.device.minor),
        flags,
        has_acls: kinds != 0,
    })
}

impl SuperBlock {
    /// Logs that a vnode contradicts the rest of the fileset.
    pub(crate) fn corrupt(&self, id: VnodeId, problem: &str) -> Error {
        self.data().log_error(id, format_args!("{problem}; run fsck.sagafs"));
        EFSCORRUPTED
    }

    /// The inode of a vnode that a directory names as being of `file_type`.
    pub(crate) fn inode(&self, id: VnodeId, file_type: FileType) -> Result<ARef<Inode>> {
        // The check comes before the load, as evicting an inode without links would delete it.
        let check = |typed: bool, links: u32| match (typed, links) {
            (false, _) => Err(self.corrupt(id, "its type is not that of its directory entry")),
            (true, 0) => Err(self.corrupt(id, "it has a name but no links")),
            (true, _) => Ok(()),
        };
        match self.find(id.0)? {
            Found::Cached(inode) => check(inode.is(file_type), inode.links()).map(|()| inode),
            Found::New(new) => {
                let (status, marks) =
                    self.data().fileset.status_and_marks(id).map_err(|cause| match cause {
                        saga::Error::Stale => self.corrupt(id, "it has a name but does not exist"),
                        cause => cause.into(),
                    })?;
                check(status.file_type == file_type, status.links)?;
                load(self.data(), new, id, &status, &marks)
            }
        }
    }

    /// The inode of a vnode that may be gone, or `ESTALE`. `is_meant` is told whether it is a
    /// directory, and its uniquifier. One without links is found only while it is in use.
    pub(crate) fn inode_if(
        &self,
        id: VnodeId,
        is_meant: impl Fn(bool, u32) -> bool,
    ) -> Result<ARef<Inode>> {
        match self.find(id.0)? {
            Found::Cached(inode) if is_meant(inode.is_directory(), inode.generation()) => Ok(inode),
            Found::Cached(_) => Err(ESTALE),
            Found::New(new) => {
                let (status, marks) = self.data().fileset.status_and_marks(id)?;
                require(status.links > 0, ESTALE)?;
                require(is_meant(status.is_directory(), status.uniquifier), ESTALE)?;
                load(self.data(), new, id, &status, &marks)
            }
        }
    }

    /// Turns `draft` into the inode of a vnode that was just made. It `has_marks` if it may have
    /// inherited ACLs or been labelled.
    pub(crate) fn new_inode(
        &self,
        draft: Draft<'_>,
        id: VnodeId,
        status: &Status,
        has_marks: bool,
    ) -> Result<ARef<Inode>> {
        let new = match draft.insert(id.0)? {
            Found::New(new) => new,
            // Somebody has guessed the new file's handle.
            Found::Cached(inode) if inode.generation() == status.uniquifier => return Ok(inode),
            Found::Cached(_) => return Err(self.corrupt(id, "its number was given out twice")),
        };
        let marks = has_marks.then(|| self.data().fileset.status_and_marks(id)).transpose()?;
        load(self.data(), new, id, status, &marks.map_or(Marks::default(), |found| found.1))
    }
}

impl Inode {
    pub(crate) fn id(&self) -> VnodeId {
        VnodeId(self.number())
    }

    pub(crate) fn is(&self, file_type: FileType) -> bool {
        self.mode() >> TYPE_SHIFT == file_type as u16
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.is(FileType::Directory)
    }

    /// The owner and the permissions, as they are stored.
    pub(crate) fn owner(&self) -> Owner {
        let (permissions, (uid, gid)) = (self.mode() & c::S_IALLUGO, self.ids());
        Owner { uid, gid, permissions }
    }

    pub(crate) fn mount(&self) -> &Mount {
        self.super_block().data()
    }

    pub(crate) fn fileset(&self) -> &OpenFileset {
        &self.mount().fileset
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.data().state.lock()
    }

    /// Syncs a change of attributes, if the mount option `sync` or chattr's `S` asks for that.
    pub(crate) fn sync_if_asked(&self) -> Result {
        self.is_sync().then(|| sync(self.super_block())).unwrap_or(Ok(()))
    }

    pub(crate) fn is_sync(&self) -> bool {
        self.has_flag(c::S_SYNC) || self.super_block().has_flag(c::SB_SYNCHRONOUS)
    }

    /// What the core holds of the file, and how many blocks are dirty or under writeback.
    pub(crate) fn summary(&self) -> Result<(Summary, u64)> {
        let mut state = self.state();
        let summary = match state.summary {
            Some(summary) => summary,
            None => *state.summary.insert((&self.fileset().status(self.id())?).into()),
        };
        Ok((summary, state.delayed.blocks()))
    }

    /// Runs after a change of the file's extents, or of who shares them.
    pub(crate) fn forget_summary(&self) {
        let mut state = self.state();
        state.summary = None;
        state.delayed.note_reshape();
    }

    /// Runs after an operation of the core that changed the vnode and set the times in `change`.
    pub(crate) fn changed(&self, change: &Attributes) {
        let mut state = self.state();
        self.set_times([change.atime, change.mtime, change.ctime]);
        self.count_change();
        state.summary = None;
        if core::mem::take(&mut state.stored_lately) {
            state.stored_times = None;
        } else if let Some([atime, mtime, ctime]) = &mut state.stored_times {
            *atime = change.atime.unwrap_or(*atime);
            *mtime = change.mtime.unwrap_or(*mtime);
            *ctime = change.ctime.unwrap_or(*ctime);
        }
        // Under lazytime too, the times that wait in memory go out with any other change.
        if state.stored_times != Some(self.times()) {
            self.mark_dirty();
        }
    }

    /// Runs after an operation that changed the vnode's status at `now`.
    pub(crate) fn touched(&self, now: Timestamp) {
        self.changed(&Attributes { ctime: Some(now), ..Attributes::default() });
    }

    /// Runs after an operation that changed the directory's entries at `now`.
    pub(crate) fn modified(&self, now: Timestamp) {
        self.changed(&Attributes { mtime: Some(now), ctime: Some(now), ..Attributes::default() });
    }

    /// Gives the core the inode's times, unless it has them. Those of a read, or of a write that
    /// was refused, stay in memory if space is short.
    pub(crate) fn store_times(&self) -> Result {
        let mut state = self.state();
        let times @ [atime, mtime, ctime] = self.times();
        // In a fileset that is busy or has moved away, only reads have changed them.
        let position = self.fileset().turnstile().position();
        if state.stored_times == Some(times) || position.is_still() || position.is_gone() {
            return Ok(());
        }
        let (fileset, id) = (self.fileset(), self.id());
        let stored = match state.stored_times {
            Some(stored) => stored,
            None => times_of(&fileset.status(id)?),
        };
        let is_stored = if (stored[1], stored[2]) == (mtime, ctime) {
            // Nothing is lost with an access time, so no failure of its own fails a sync.
            stored == times || fileset.set_access_time(id, atime) == Ok(true)
        } else if state.delayed.was_written {
            fileset.set_times_of_write(id, times)?;
            // A write that is still dirty may have set the times again meanwhile.
            state.delayed.was_written = state.delayed.blocks() > 0;
            true
        } else {
            let [atime, mtime, ctime] = times.map(Some);
            let change = Attributes { atime, mtime, ctime, ..Attributes::default() };
            match fileset.set_attributes(id, &change) {
                Err(saga::Error::NoSpace) => false,
                result => result.map(|()| true)?,
            }
        };
        if is_stored {
            state.stored_times = Some(times);
            state.stored_lately = true;
        }
        Ok(())
    }
}
