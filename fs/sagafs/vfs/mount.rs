// SPDX-License-Identifier: GPL-2.0

//! A mounted fileset: mounting, remounting, and what is asked of the whole of it.

use super::options::{Options, FAULTS};
use super::original::Original;
use super::store::Store;
use super::stores::{Lease, Stores};
use super::{Inode, Sagafs, SuperBlock};
use crate::core::format::{FileFlags, FileType, FilesetName, VnodeId};
use crate::core::sys::Severity;
use crate::core::{self as saga, Aggregate, OpenFileset, OpenOptions};
use crate::linux::automounts::Automounts;
use crate::linux::instance::Instance;
use crate::linux::mount::{Context, MountOps};
use crate::linux::source::Source;
use crate::linux::super_block::{OptionList, SuperOps, Usage};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::{new_mutex, Arc, Mutex};

const RECOVERY_DIFFERS: &str = "all mounts of an aggregate must agree on norecovery";

/// The state of one superblock. Its flags change only under `s_umount`.
pub(crate) struct Mount {
    pub(super) fileset: OpenFileset,
    pub(super) store: Lease,
    /// What file handles know the fileset by.
    pub(super) public_id: u64,
    pub(super) original: Original,
    /// A copy, so that reading `/proc/mounts` never waits for the disk. A backup that was refreshed
    /// keeps the last name that it had.
    name: Pin<KBox<Mutex<FilesetName>>>,
    /// It counts among the store's writers.
    is_writing: AtomicBool,
    /// Orphans are reclaimed only the first time it is writable, when none can be open.
    was_writable: AtomicBool,
}

impl Mount {
    #[inline(never)]
    fn open(context: &Context, options: &Options, store: Lease) -> Result<KBox<Instance<Sagafs>>> {
        let (aggregate, mut name) = (store.aggregate(), options.fileset());
        let by_id;
        if let Some(id) = options.id {
            by_id = aggregate.registry.name_with_public_id(id, name).map_err(|cause| {
                context.refuse(cause.into(), format_args!("fileset with id {id:016x}: {cause}"))
            })?;
            name = &by_id;
        }
        let opened = OpenFileset::open(aggregate, name).and_then(|fileset| {
            let is_meant = options.id.is_none_or(|id| id == fileset.public_id());
            is_meant.then_some(fileset).ok_or(saga::Error::Changed)
        });
        let fileset = opened.map_err(|cause| {
            context.refuse(cause.into(), format_args!("fileset '{}': {cause}", name.escape_ascii()))
        })?;
        Self::instance(fileset, name, store)
    }

    #[inline(never)]
    pub(super) fn instance(
        fileset: OpenFileset,
        name: &[u8],
        store: Lease,
    ) -> Result<KBox<Instance<Sagafs>>> {
        let name = FilesetName::copy_of(name).unwrap_or_default();
        let name = KBox::pin_init(new_mutex!(name), GFP_KERNEL)?;
        let (mounts, id, is_clone) = (store.mounts.clone(), fileset.id(), fileset.is_read_only());
        let [is_writing, was_writable] = [false; 2].map(AtomicBool::new);
        let (public_id, original) = (fileset.public_id(), Original::new()?);
        Instance::new(
            mounts,
            id.0,
            is_clone,
            Self { public_id, original, fileset, store, name, is_writing, was_writable },
        )
    }

    /// Follows a rename. The roster's visits run one at a time, so the newest name is stored last.
    pub(super) fn refresh_name(&self) {
        let name = self.fileset.name();
        if !name.is_empty() {
            *self.name.lock() = name;
        }
    }

    /// Logs an error about a vnode of this fileset.
    pub(super) fn complain(&self, vnode: VnodeId, line: Arguments<'_>) {
        self.fileset.log(Severity::Error, vnode, line);
    }

    fn start_writing(&self, context: &Context) -> Result {
        if self.fileset.is_read_only() {
            return Err(context.refuse(EROFS, format_args!("the fileset is a read-only clone")));
        }
        if !self.is_writing.load(Ordering::Relaxed) {
            let added = self.store.writers.lock().add(self.store.aggregate());
            added.map_err(|cause| refuse(context, cause))?;
            self.is_writing.store(true, Ordering::Relaxed);
        }
        if !self.was_writable.swap(true, Ordering::Relaxed) {
            // An orphan that stays costs only space, which is no reason to keep users out.
            if let Err(cause) = self.fileset.reclaim_orphans() {
                self.complain(VnodeId::ROOT, format_args!("could not free deleted files: {cause}"));
            }
        }
        Ok(())
    }

    fn stop_writing(&self) -> saga::Result<()> {
        if self.is_writing.load(Ordering::Relaxed) {
            self.store.writers.lock().remove(self.store.aggregate())?;
            self.is_writing.store(false, Ordering::Relaxed);
        }
        Ok(())
    }

    /// What is not given stays as the aggregate's other mounts have it.
    fn apply(&self, options: &Options) {
        if let Some(on) = options.discard {
            self.store.set_discard(on);
        }
        if let Some(gid) = options.administrators {
            self.store.set_administrators(gid);
        }
        if let Some(seconds) = options.expire {
            self.store.automounts.set_interval(seconds);
        }
    }
}

fn refuse(context: &Context, cause: saga::Error) -> Error {
    context.refuse(cause.into(), format_args!("{cause}"))
}

impl MountOps for Sagafs {
    type Options = Options;

    fn parse(context: &Context, options: &mut Options, key: &[u8], value: Option<&[u8]>) -> Result {
        options.parse(context, key, value)
    }

    fn open(
        context: &Context,
        options: &Options,
        stores: &Arc<Stores>,
        source: &Source<'_>,
    ) -> Result<KBox<Instance<Self>>> {
        let store = Stores::lease(stores, source.number(), |seat| {
            let how = OpenOptions { skip_recovery: options.skip_recovery, ..Default::default() };
            let aggregate = Aggregate::open(source.claim()?, &how);
            Store::new(seat, aggregate.map_err(|cause| refuse(context, cause))?)
        })?;
        if store.aggregate().is_unrecovered() != options.skip_recovery {
            return Err(context.refuse(EBUSY, format_args!("{RECOVERY_DIFFERS}")));
        }
        Mount::open(context, options, store)
    }

    fn uuid(mount: &Mount) -> [u8; 16] {
        mount.fileset.mount_uuid()
    }

    fn start(context: &Context, options: &Options, sb: &SuperBlock) -> Result<ARef<Inode>> {
        let mount = sb.data();
        // A rename since the fileset was opened did not find it in the roster.
        mount.store.mounts.visit(mount.fileset.id().0, Mount::refresh_name);
        let root = sb.inode(VnodeId::ROOT, FileType::Directory).map_err(|error| {
            context.refuse(error, format_args!("cannot read the root directory; run fsck.sagafs"))
        })?;
        if !sb.read_only() {
            mount.start_writing(context)?;
        }
        mount.apply(options);
        Ok(root)
    }

    fn mount_again(options: &Options, sb: &SuperBlock) {
        sb.data().apply(options);
    }

    fn stop(sb: &SuperBlock) {
        let mount = sb.data();
        if let Err(cause) = mount.stop_writing() {
            mount.complain(VnodeId::ROOT, format_args!("the unmount's checkpoint failed: {cause}"));
            mount.store.writers.lock().forget();
        }
    }

    fn remount(context: &Context, options: &Options, sb: &SuperBlock) -> Result {
        let mount = sb.data();
        let is_renamed = || options.fileset.as_ref().is_some_and(|it| **it != **mount.name.lock());
        if options.id.map_or_else(is_renamed, |id| id != mount.public_id) {
            return Err(context.refuse(EINVAL, format_args!("a remount cannot change the fileset")));
        }
        if options.skip_recovery && !mount.store.aggregate().is_unrecovered() {
            return Err(context.refuse(EINVAL, format_args!("{RECOVERY_DIFFERS}")));
        }
        if context.read_only() {
            mount.stop_writing().map_err(|cause| refuse(context, cause))?;
        } else {
            mount.start_writing(context)?;
        }
        mount.apply(options);
        Ok(())
    }
}

impl SuperOps for Sagafs {
    fn sync(sb: &SuperBlock) -> Result {
        sb.data().store.check_up()?;
        Ok(sb.data().store.aggregate().checkpoints.commit()?)
    }

    fn freeze(sb: &SuperBlock) -> Result {
        let store = &sb.data().store;
        Ok(store.writers.lock().freeze(store.aggregate())?)
    }

    fn thaw(sb: &SuperBlock) {
        let store = &sb.data().store;
        store.writers.lock().thaw(store.aggregate());
    }

    fn shut_down(sb: &SuperBlock, still_works: bool) {
        // The VFS would sync the other filesets only after this, when the log has stopped.
        let store = &sb.data().store;
        if still_works && store.check_up().is_ok() {
            store.mounts.try_write_back(0..=u64::MAX);
            if let Err(cause) = store.aggregate().checkpoints.commit() {
                sb.data().complain(VnodeId::ROOT, format_args!("the last commit failed: {cause}"));
            }
        }
        store.shut_down();
    }

    fn usage(sb: &SuperBlock) -> Usage {
        let mount = sb.data();
        let (space, available_blocks) = mount.fileset.capacity();
        // Vnodes have no limit but space, and each takes less than a block.
        let free_files = available_blocks;
        Usage {
            blocks: space.total_blocks,
            free_blocks: space.free_blocks,
            available_blocks,
            files: mount.fileset.vnode_count().saturating_add(free_files),
            free_files,
            // The NFS server knows an export by this, so it must stay when the fileset moves.
            id: mount.public_id,
        }
    }

    fn show_options(sb: &SuperBlock, options: &OptionList<'_>) {
        options.value("fileset", &sb.data().name.lock());
        let (fileset, condition) =
            (&sb.data().fileset, sb.data().store.aggregate().volume.condition());
        let faults = [
            condition.halted || fileset.is_damaged(),
            sb.data().store.check_up().is_err(),
            condition.damaged || fileset.is_damaged(),
            sb.has_lost_writes(),
        ];
        for (fault, _) in FAULTS.into_iter().zip(faults).filter(|&(_, is_so)| is_so) {
            options.flag(fault);
        }
        if sb.data().store.discards() {
            options.flag("discard");
        }
        if sb.data().store.aggregate().is_unrecovered() {
            options.flag("norecovery");
        }
        if let Some(gid) = sb.data().store.administrators() {
            options.number("admingid", gid);
        }
        let seconds = sb.data().store.automounts.interval();
        if seconds != Automounts::DEFAULT_INTERVAL {
            options.number("expire", seconds);
        }
    }

    fn write_inode(inode: &Inode, durable: bool) -> Result {
        inode.store_times()?;
        if durable {
            Self::sync(inode.super_block())?;
        }
        Ok(())
    }

    fn evict(inode: &Inode) {
        inode.release_dropped(0..u64::MAX);
        if inode.flags().has(FileFlags::STREAM) {
            inode.fileset().end_stream(inode.id());
        }
    }

    fn delete(inode: &Inode) {
        // If this fails the vnode stays an orphan, which the next mount reclaims.
        match inode.fileset().reclaim(inode.id()) {
            // One that has moved away is freed whole.
            Err(cause) if !inode.fileset().is_read_only() => {
                inode.mount().complain(inode.id(), format_args!("could not be freed: {cause}"))
            }
            _ => {}
        }
    }
}
