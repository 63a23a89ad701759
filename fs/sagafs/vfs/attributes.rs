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
        let committed = inode.mount().store.aggregate().commit().map_err(Error::from);
        committed.inspect_err(|&error| inode.report_failed_sync(error))
    }

    fn read_link(inode: &Inode) -> Result<sys::Vec<u8>> {
        Ok(inode.fileset().read_link(inode.id())?)
    }
}

fn truncate(file: &Exclusive<'_>, change: &Attributes, size: u64) -> Result {
    let inode = file.inode();
    // Metadata never outruns its data: what the new size covers beyond the stored size goes first.
    if size > 0 {
        inode.write_back(inode.summary()?.0.size..size)?;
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
