// SPDX-License-Identifier: GPL-2.0

//! A mounted fileset: mounting, remounting, and what is asked of the whole of it.

use super::options::Options;
use super::store::Store;
use super::{Inode, Sagafs, SuperBlock};
use crate::core::format::{FileType, VnodeId};
use crate::core::sys::{self, Device, Severity};
use crate::core::{self as saga, Aggregate, OpenFileset, OpenOptions};
use crate::linux::mount::{Context, MountOps};
use crate::linux::super_block::{OptionList, SuperOps, Usage};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::Arc;

/// The state of one superblock.
pub(crate) struct Mount {
    pub(super) fileset: OpenFileset,
    pub(super) store: Arc<Store>,
    name: KVec<u8>,
    /// Orphans are reclaimed only the first time it is writable, when none can be open.
    was_writable: AtomicBool,
}

impl Mount {
    /// Logs a line about a vnode of this fileset.
    pub(super) fn complain(&self, vnode: VnodeId, line: Arguments<'_>) {
        let (device, name) = (self.store.device(), self.name.escape_ascii());
        sys::log(
            device,
            Severity::Error,
            format_args!("fileset {name}, vnode {}: {line}", vnode.0),
        );
    }

    fn start_writing(&self, context: &Context) -> Result {
        self.store.aggregate().start_writing().map_err(|cause| refuse(context, cause))?;
        if !self.was_writable.swap(true, Ordering::Relaxed) {
            // An orphan that stays costs only space, which is no reason to keep users out.
            if let Err(cause) = self.fileset.reclaim_orphans() {
                self.complain(VnodeId::ROOT, format_args!("could not free deleted files: {cause}"));
            }
        }
        Ok(())
    }
}

impl Drop for Mount {
    /// A completion can hold the store after it has let go of its last folio. It must not be the
    /// one to drop it, which would wait for the completion itself.
    fn drop(&mut self) {
        self.store.reads.flush();
        self.store.writes.flush();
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

    fn open(context: &Context, options: &Options, device: Device) -> Result<Mount> {
        let aggregate = Aggregate::open(device, &OpenOptions::default())
            .map_err(|cause| refuse(context, cause))?;
        let fileset = OpenFileset::open(&aggregate, options.fileset()).map_err(|cause| {
            let name = options.fileset().escape_ascii();
            context.refuse(cause.into(), format_args!("fileset '{name}': {cause}"))
        })?;
        let mut name = KVec::new();
        name.extend_from_slice(options.fileset(), GFP_KERNEL)?;
        let store = Arc::new(Store::new(aggregate)?, GFP_KERNEL)?;
        store.set_discard(options.discard.unwrap_or(false));
        Ok(Mount { fileset, store, name, was_writable: AtomicBool::new(false) })
    }

    fn uuid(mount: &Mount) -> [u8; 16] {
        mount.store.aggregate().identity().uuid
    }

    fn start(context: &Context, sb: &SuperBlock) -> Result<ARef<Inode>> {
        let root = sb.inode(VnodeId::ROOT, FileType::Directory).map_err(|error| {
            context.refuse(error, format_args!("cannot read the root directory; run fsck.sagafs"))
        })?;
        if !context.read_only() {
            sb.data().start_writing(context)?;
        }
        Ok(root)
    }

    fn attach(context: &Context, options: &Options, sb: &SuperBlock) -> Result {
        if sb.data().name == options.fileset() {
            return Ok(());
        }
        let name = sb.data().name.escape_ascii();
        Err(context.refuse(EBUSY, format_args!("only one fileset can be mounted, and '{name}' is")))
    }

    fn remount(context: &Context, options: &Options, sb: &SuperBlock) -> Result {
        let mount = sb.data();
        if options.fileset.as_ref().is_some_and(|name| *name != mount.name) {
            return Err(context.refuse(EINVAL, format_args!("a remount cannot change the fileset")));
        }
        if !context.read_only() {
            mount.start_writing(context)?;
        } else {
            match mount.store.aggregate().stop_writing() {
                Ok(()) | Err(saga::Error::Halted) => {}
                Err(cause) => return Err(refuse(context, cause)),
            }
        }
        if let Some(on) = options.discard {
            mount.store.set_discard(on);
        }
        Ok(())
    }
}

impl SuperOps for Sagafs {
    fn sync(sb: &SuperBlock) -> Result {
        Ok(sb.data().store.aggregate().commit()?)
    }

    fn freeze(sb: &SuperBlock) -> Result {
        Ok(sb.data().store.aggregate().freeze()?)
    }

    fn thaw(sb: &SuperBlock) {
        sb.data().store.aggregate().thaw();
    }

    fn usage(sb: &SuperBlock) -> Usage {
        let mount = sb.data();
        let (space, available_blocks) = mount.fileset.space();
        // Vnodes have no limit but space, and each takes less than a block.
        let free_files = available_blocks;
        let uuid = u128::from_le_bytes(Self::uuid(mount));
        Usage {
            blocks: space.total_blocks,
            free_blocks: space.free_blocks,
            available_blocks,
            files: mount.fileset.vnode_count().saturating_add(free_files),
            free_files,
            id: uuid as u64 ^ (uuid >> 64) as u64 ^ mount.fileset.id().0,
        }
    }

    fn show_options(sb: &SuperBlock, options: &OptionList<'_>) {
        options.value("fileset", &sb.data().name);
        if sb.data().store.discards() {
            options.flag("discard");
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
        inode.release_from(0);
    }

    fn delete(inode: &Inode) {
        // If this fails the vnode stays an orphan, which the next mount reclaims.
        if let Err(cause) = inode.fileset().reclaim(inode.id()) {
            inode.mount().complain(inode.id(), format_args!("could not be freed: {cause}"));
        }
    }
}
