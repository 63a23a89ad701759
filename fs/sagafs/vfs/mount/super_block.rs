// SPDX-License-Identifier: GPL-2.0

//! What is asked of a mounted fileset as a whole.

use super::options::FAULTS;
use crate::core::format::{FileFlags, VnodeId, BLOCK_SIZE, NAME_MAX, STATFS_MAGIC};
use crate::linux::c;
use crate::linux::fs::Inode;
use crate::linux::mount::{Automounts, SuperBlock};
use kernel::prelude::*;
use kernel::seq_file::SeqFile;
use kernel::sync::atomic::{Acquire, Full};

static_assert!(c::SAGAFS_SUPER_MAGIC == STATFS_MAGIC);

/// Makes all that has been written back durable.
pub(crate) fn sync(sb: &SuperBlock) -> Result {
    sb.data().store.check_running()?;
    Ok(sb.data().store.aggregate().checkpoints.commit()?)
}

/// Writers are held up already, and all is synced.
pub(crate) fn freeze(sb: &SuperBlock) -> Result {
    let store = &sb.data().store;
    Ok(store.writers.lock().freeze(store.aggregate())?)
}

pub(crate) fn thaw(sb: &SuperBlock) {
    let store = &sb.data().store;
    store.writers.lock().thaw(store.aggregate());
}

/// Stops all I/O for good, as the device is going. In an orderly removal the device `still_works`.
pub(crate) fn shut_down(sb: &SuperBlock, still_works: bool) {
    // The VFS would sync the other filesets only after this, when all writing has stopped.
    let store = &sb.data().store;
    if still_works && store.check_running().is_ok() {
        store.try_write_back(0..=u64::MAX);
        if let Err(cause) = store.aggregate().checkpoints.commit() {
            sb.data().log_error(VnodeId::ROOT, format_args!("the last commit failed: {cause}"));
        }
    }
    store.shut_down();
}

pub(crate) fn statfs(sb: &SuperBlock, report: &mut c::kstatfs) {
    let mount = sb.data();
    let (space, available) = mount.fileset.capacity();
    [report.f_type, report.f_bsize, report.f_namelen] =
        [STATFS_MAGIC as isize, BLOCK_SIZE as isize, NAME_MAX as isize];
    (report.f_blocks, report.f_bfree, report.f_bavail) =
        (space.total_blocks, space.free_blocks, available);
    // Vnodes have no limit but space, and each takes less than a block.
    (report.f_files, report.f_ffree) =
        (mount.fileset.vnode_count().saturating_add(available), available);
    // The NFS server knows an export by this, so it must stay when the fileset moves.
    report.f_fsid.val = [mount.public_id as i32, (mount.public_id >> 32) as i32];
}

/// Lists the options for `/proc/mounts`.
pub(crate) fn show_options(sb: &SuperBlock, out: &SeqFile) {
    let (mount, store) = (sb.data(), &sb.data().store);
    out.call_printf(format_args!(",fileset="));
    for &byte in mount.name.lock().iter() {
        // Other bytes could end the value or the line.
        match byte.is_ascii_graphic() && !matches!(byte, b',' | b'\\') {
            true => out.call_printf(format_args!("{}", char::from(byte))),
            false => out.call_printf(format_args!("\\{byte:03o}")),
        }
    }
    let (condition, is_damaged) =
        (store.aggregate().volume.condition(), mount.fileset.is_damaged());
    let faults = [
        condition.halted || is_damaged,
        store.check_running().is_err(),
        condition.damaged || is_damaged,
        mount.losses.load(Acquire) > 0,
    ];
    let settings =
        [("discard", store.discards()), ("norecovery", store.aggregate().is_unrecovered())];
    let flags = Iterator::chain(FAULTS.into_iter().zip(faults), settings);
    for (flag, _) in flags.filter(|&(_, is_so)| is_so) {
        out.call_printf(format_args!(",{flag}"));
    }
    if let Some(gid) = store.administrators() {
        out.call_printf(format_args!(",admingid={gid}"));
    }
    if store.automounts.interval() != Automounts::DEFAULT_INTERVAL {
        out.call_printf(format_args!(",expire={}", store.automounts.interval()));
    }
}

/// Stores what the VFS changed in an inode, and if `durable`, commits.
pub(crate) fn write_inode(inode: &Inode, durable: bool) -> Result {
    let stored =
        inode.store_times().and_then(|()| if durable { sync(inode.super_block()) } else { Ok(()) });
    stored.inspect_err(|_| _ = inode.mount().losses.fetch_add(1, Full))
}

/// Forgets an inode whose cached data is gone.
pub(crate) fn evict(inode: &Inode) {
    inode.release_dropped(0..u64::MAX);
    if inode.flags().has(FileFlags::STREAM) {
        inode.fileset().end_stream(inode.id());
    }
}

/// Frees an evicted inode that has no links.
pub(crate) fn delete(inode: &Inode) {
    // If this fails the vnode stays an orphan, which the next mount reclaims.
    match inode.fileset().reclaim(inode.id()) {
        // A fileset that has moved away is freed whole.
        Err(cause) if !inode.fileset().is_read_only() => {
            inode.mount().log_error(inode.id(), format_args!("could not be freed: {cause}"))
        }
        _ => {}
    }
}
