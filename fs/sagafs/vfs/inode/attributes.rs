// SPDX-License-Identifier: GPL-2.0

//! stat, chmod and its kin, truncation, fsync and readlink.

use super::flags::check_mutable;
use super::permission::Authority;
use super::unmounted;
use crate::core::format::{FileFlags, FileType, Timestamp, VnodeId, COUNTER_MAX};
use crate::core::{sys, Attributes};
use crate::linux::fs::{AttributeRequest, Inode, Locked};
use crate::linux::mm::{Exclusive, MEMORY_ALIGNMENT};
use crate::linux::task::{is_kernel_thread, Caller};
use crate::linux::{c, require};
use crate::vfs::mount::busy::begin_change;
use crate::vfs::BLOCK;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

/// Completes what the VFS has filled in from the inode.
pub(crate) fn getattr(inode: &Inode, wanted: u32, stat: &mut c::kstat) -> Result {
    stat.attributes_mask |= c::STATX_ATTR_NODUMP;
    if inode.flags().has(FileFlags::NO_DUMP) {
        stat.attributes |= c::STATX_ATTR_NODUMP;
    }
    if inode.is_directory() {
        // The NFS server would use the counter alone, which a rollback or a crash sets back. Without
        // it the server goes by the ctime, which is fine-grained once it has been read.
        stat.result_mask &= !c::STATX_CHANGE_COOKIE;
    }
    if wanted & c::STATX_DIOALIGN != 0 && inode.is(FileType::Regular) {
        (stat.dio_mem_align, stat.dio_offset_align) = (MEMORY_ALIGNMENT as u32, BLOCK as u32);
        stat.result_mask |= c::STATX_DIOALIGN;
    }
    if inode.id() == VnodeId::ROOT && is_kernel_thread() {
        // An NFSv3 client shows a mount point with the number of the root behind it, on the device
        // of the parent. So the server is told one that no vnode and no other root has.
        stat.ino = COUNTER_MAX | (inode.mount().public_id % COUNTER_MAX);
    }
    let (summary, delayed_blocks) = inode.summary()?;
    let size = if inode.is(FileType::Regular) { inode.size() } else { summary.size };
    // A delayed block may replace a stored one, so together they count for at most the file.
    let both = summary.stored_bytes.saturating_add(delayed_blocks * BLOCK);
    let used = both.min(size.div_ceil(BLOCK).saturating_mul(BLOCK)).max(summary.stored_bytes);
    (stat.size, stat.blocks) = (size.min(i64::MAX as u64) as i64, used.div_ceil(512));
    stat.btime = summary.btime.into();
    stat.result_mask |= c::STATX_BTIME;
    if inode.is_mount_point() {
        return unmounted::show_root(inode, wanted, stat);
    }
    Ok(())
}

/// Checks a request as the VFS does, but with the control right in place of ownership.
fn check_request(caller: &Caller<'_>, request: &mut AttributeRequest<'_>) -> Result {
    const NEED_CONTROL: u32 =
        c::ATTR_MODE | c::ATTR_ATIME_SET | c::ATTR_MTIME_SET | c::ATTR_TIMES_SET;
    // The kernel itself forces a change, as when a write takes the setuid bit away.
    let asked =
        if request.raw().ia_valid & c::ATTR_FORCE == 0 { request.raw().ia_valid } else { 0 };
    let gives_away = asked & (c::ATTR_UID | c::ATTR_GID) != 0;
    if gives_away && caller.is_owner_in_doubt() && !caller.overrides(c::CAP_CHOWN) {
        return Err(EPERM);
    }
    if asked & c::ATTR_TOUCH != 0 && caller.is_owner_in_doubt() && !caller.may_touch() {
        return Err(EACCES);
    }
    if asked & NEED_CONTROL == 0 || caller.authority()? == Authority::Owner {
        return request.check(0);
    }
    let has_mode = asked & c::ATTR_MODE != 0;
    let added_set_ids = *request.mode() & !caller.inode.mode() & (c::S_ISUID | c::S_ISGID);
    require(!has_mode || added_set_ids == 0, EPERM)?;
    *request.mode() &= caller.bits_to_keep(Authority::Controller);
    request.check(asked & NEED_CONTROL)?;
    if has_mode {
        caller.inode.remove_file_caps(Authority::Controller)?;
    }
    Ok(())
}

/// The change that `request` asks of the core.
fn resolve(request: &AttributeRequest<'_>, now: Timestamp) -> Attributes {
    let (raw, (uid, gid, permissions)) = (request.raw(), request.new_owner());
    let has = |field| raw.ia_valid & field != 0;
    let time = |field, given, time: c::timespec64| {
        has(field).then(|| if has(given) { time.into() } else { now })
    };
    let atime = time(c::ATTR_ATIME, c::ATTR_ATIME_SET, raw.ia_atime);
    let mtime = time(c::ATTR_MTIME, c::ATTR_MTIME_SET, raw.ia_mtime);
    let ctime = time(c::ATTR_CTIME, c::ATTR_CTIME_SET, raw.ia_ctime);
    let size = has(c::ATTR_SIZE).then_some(raw.ia_size as u64);
    Attributes { permissions, uid, gid, size, atime, mtime, ctime, flags: None }
}

pub(crate) fn setattr(
    inode: &Locked,
    caller: &Caller<'_>,
    mut request: AttributeRequest<'_>,
) -> Result {
    inode.check_not_hidden()?;
    check_request(caller, &mut request)?;
    check_mutable(inode)?;
    let _change = begin_change(inode)?;
    let mut change = resolve(&request, inode.now());
    if change.size.is_some_and(|size| size != inode.size()) {
        // truncate(2) leaves the times to the filesystem.
        let now = *change.ctime.get_or_insert_with(|| inode.now());
        change.mtime.get_or_insert(now);
    }
    match change.size {
        Some(size) => Exclusive::with([inode], |[file]| {
            truncate(&file, &change, size).map(|()| inode.changed(&change))
        })?,
        None => {
            inode.fileset().set_attributes(inode.id(), &change)?;
            inode.changed(&change);
        }
    }
    request.apply();
    if change.permissions.is_some() && inode.data().acl.is_set() {
        inode.forget_posix_acls();
    }
    inode.sync_if_asked()
}

/// Makes an inode durable. `write_back` writes its dirty data and waits for it.
pub(crate) fn fsync(inode: &Inode, data_only: bool, write_back: impl FnOnce() -> Result) -> Result {
    inode.mount().store.check_running()?;
    inode.data().syncs.fetch_add(1, Ordering::Relaxed);
    let written = write_back();
    inode.data().syncs.fetch_sub(1, Ordering::Relaxed);
    written?;
    if !data_only && !inode.super_block().read_only() {
        inode.store_times()?;
    }
    // Data that went with the commit has had no error of its own.
    let committed = inode.mount().store.aggregate().checkpoints.commit().map_err(Error::from);
    committed.inspect_err(|&error| inode.report_failed_sync(error))
}

pub(crate) fn read_link(inode: &Inode) -> Result<sys::Vec<u8>> {
    Ok(inode.fileset().read_link(inode.id())?)
}

impl Inode {
    /// Runs after a writer's close. A truncation is committed within seconds, and the data that
    /// replaces what it cut would else stay in memory for longer, so a crash would leave neither.
    pub(crate) fn finish_rewrite(&self) {
        let is_being_rewritten = &self.data().is_being_rewritten;
        if is_being_rewritten.load(Ordering::Relaxed)
            && self.size() > 0
            && self.fileset().write_delay() == 0
        {
            is_being_rewritten.store(false, Ordering::Relaxed);
            // An error is left for fsync to report.
            let _ = self.write_back(0..u64::MAX);
        }
    }
}

fn truncate(file: &Exclusive<'_>, change: &Attributes, size: u64) -> Result {
    let inode = file.inode();
    // Metadata never outruns its data: what the new size covers beyond the stored size goes first.
    if size > 0 {
        inode.write_back(inode.summary()?.0.size..size)?;
    }
    if size == 0 && inode.size() > 0 {
        inode.data().is_being_rewritten.store(true, Ordering::Relaxed);
    }
    let (grows, store) =
        (size > inode.size(), || inode.fileset().set_attributes(inode.id(), change));
    file.set_size(size, || {
        // What cuts off only dirty data is growth to the core, which then keeps the space past the end.
        if !grows && size > 0 && inode.summary()?.0.size < size {
            store()?;
        }
        Ok(store()?)
    })?;
    inode.release_cut_off(size);
    Ok(())
}
