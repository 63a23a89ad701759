// SPDX-License-Identifier: GPL-2.0

//! Mounting and remounting. An error should come from [`Context::refuse`].

use super::options::Options;
use super::store::Store;
use super::stores::{StoreRef, Stores};
use super::{Mount, Past};
use crate::core::format::{FileType, VnodeId};
use crate::core::{self as saga, Aggregate, OpenFileset, OpenOptions};
use crate::linux::fs::Inode;
use crate::linux::mount::{Context, Instance, Source, SuperBlock};
use crate::linux::require;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::atomic::Relaxed;
use kernel::sync::Arc;

const RECOVERY_DIFFERS: &str = "all mounts of an aggregate must agree on norecovery";

impl Mount {
    #[inline(never)]
    fn open(context: &Context, options: &Options, store: StoreRef) -> Result<KBox<Instance>> {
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
        Self::instance(store, fileset, name, Past::No)
    }

    fn start_writing(&self, context: &Context) -> Result {
        if self.fileset.is_read_only() {
            return Err(context.refuse(EROFS, format_args!("the fileset is a read-only clone")));
        }
        if !self.is_writing.load(Relaxed) {
            let added = self.store.writers.lock().add(self.store.aggregate());
            added.map_err(|cause| refuse(context, cause))?;
            self.is_writing.store(true, Relaxed);
        }
        if !self.was_writable.xchg(true, Relaxed) {
            // An orphan that stays costs only space, which is no reason to keep users out.
            if let Err(cause) = self.fileset.reclaim_orphans() {
                let root = VnodeId::ROOT;
                self.log_error(root, format_args!("could not free deleted files: {cause}"));
            }
        }
        Ok(())
    }

    fn stop_writing(&self) -> saga::Result<()> {
        if self.is_writing.load(Relaxed) {
            self.store.writers.lock().remove(self.store.aggregate())?;
            self.is_writing.store(false, Relaxed);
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

/// Finds what is to be mounted. If it has a superblock already, the result is dropped.
pub(crate) fn open(
    context: &Context,
    stores: &Arc<Stores>,
    source: &Source<'_>,
) -> Result<KBox<Instance>> {
    let options = context.options();
    let store = Stores::get_or_open(stores, source.number(), |entry| {
        let how = OpenOptions { skip_recovery: options.skip_recovery, ..Default::default() };
        let aggregate = Aggregate::open(source.claim()?, &how);
        Store::new(entry, aggregate.map_err(|cause| refuse(context, cause))?)
    })?;
    if store.aggregate().is_unrecovered() != options.skip_recovery {
        return Err(context.refuse(EBUSY, format_args!("{RECOVERY_DIFFERS}")));
    }
    Mount::open(context, options, store)
}

/// Loads the root directory of a new superblock, and readies it for use.
pub(crate) fn start(context: &Context, sb: &SuperBlock) -> Result<ARef<Inode>> {
    let mount = sb.data();
    // A rename since the fileset was opened did not find this superblock in the list.
    mount.store.visit(mount.fileset.id().0, Mount::refresh_name);
    let root = sb.inode(VnodeId::ROOT, FileType::Directory).map_err(|error| {
        context.refuse(error, format_args!("cannot read the root directory; run fsck.sagafs"))
    })?;
    if !sb.read_only() {
        mount.start_writing(context)?;
    }
    mount.apply(context.options());
    Ok(root)
}

/// Lets one more mount have a superblock, and says whether that is to become writable. It is each
/// mount's own flag that keeps a read-only one from writing.
pub(crate) fn mount_again(context: &Context, sb: &SuperBlock) -> Result<bool> {
    let (mount, is_submount) = (sb.data(), context.parent().is_some());
    let stays_read_only = context.read_only()
        || mount.is_write_protected
        || (is_submount && (sb.is_frozen() || mount.was_made_read_only.load(Relaxed)));
    let becomes_writable = sb.read_only() && !stays_read_only;
    if becomes_writable {
        if sb.is_frozen() {
            return Err(context.refuse(EBUSY, format_args!("the fileset is read-only and frozen")));
        }
        require(!sb.is_device_read_only(), EACCES)?;
        remount(context, sb)?;
    } else {
        mount.apply(context.options());
    }
    Ok(becomes_writable)
}

/// Undoes [`start`], also if that failed. The superblock has no inodes left.
pub(crate) fn stop(sb: &SuperBlock) {
    let mount = sb.data();
    if let Err(cause) = mount.stop_writing() {
        mount.log_error(VnodeId::ROOT, format_args!("the unmount's checkpoint failed: {cause}"));
        mount.store.writers.lock().forget();
    }
}

/// A superblock that is to become read-only has been synced.
pub(crate) fn remount(context: &Context, sb: &SuperBlock) -> Result {
    let (mount, options) = (sb.data(), context.options());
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
    if !sb.read_only() {
        mount.was_made_read_only.store(context.read_only(), Relaxed);
    }
    Ok(())
}
