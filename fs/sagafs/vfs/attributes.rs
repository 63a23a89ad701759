// SPDX-License-Identifier: GPL-2.0

//! stat, chmod and its kin, truncation, fsync and readlink.

use super::{Exclusive, Inode, Sagafs, BLOCK};
use crate::core::format::FileType;
use crate::core::{sys, Attributes};
use crate::linux::inode_ops::{InodeOps, Measures};
use core::sync::atomic::Ordering;
use kernel::prelude::*;

impl InodeOps for Sagafs {
    fn measure(inode: &Inode) -> Result<Measures> {
        let (summary, delayed_blocks) = inode.summary()?;
        let size = if inode.is(FileType::Regular) { inode.size() } else { summary.size };
        // A delayed block may replace a stored one, so together they count for at most the file.
        let both = summary.stored_bytes.saturating_add(delayed_blocks * BLOCK);
        let used_bytes =
            both.min(size.div_ceil(BLOCK).saturating_mul(BLOCK)).max(summary.stored_bytes);
        Ok(Measures { size, used_bytes, btime: summary.btime })
    }

    fn set_attributes(inode: &Inode, change: Attributes, file: Option<Exclusive<'_>>) -> Result {
        match change.size.zip(file) {
            Some((size, file)) => truncate(&file, &change, size)?,
            None => inode.fileset().set_attributes(inode.id(), &change)?,
        }
        inode.changed(&change);
        Ok(())
    }

    fn fsync(inode: &Inode, data_only: bool, write_back: impl FnOnce() -> Result) -> Result {
        inode.mount().store.check_up()?;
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

    fn read_link(inode: &Inode) -> Result<sys::Vec<u8>> {
        Ok(inode.fileset().read_link(inode.id())?)
    }
}

impl Inode {
    /// Follows a writer's close. A truncation is committed within seconds, and the data that
    /// replaces what it cut would else stay in memory for longer, so a crash would leave neither.
    pub(super) fn finish_rewrite(&self) {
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
