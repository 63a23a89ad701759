// SPDX-License-Identifier: GPL-2.0

//! Exclusive access to a file's data, for changes that bypass the page cache.

use super::write;
use crate::linux::fs::{Inode, Locked};
use crate::linux::{c, offset};
use core::ops::Range;
use kernel::error::to_result;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::types::ScopeGuard;

const DROP_ATTEMPTS: usize = 8;

/// A file whose writes, faults, direct I/O and reads into the cache are all held up.
///
/// # Invariants
///
/// This thread holds the inode's `i_rwsem` and `invalidate_lock` exclusively, and no direct I/O is
/// in flight.
pub(crate) struct Exclusive<'a>(&'a Inode);

impl Exclusive<'_> {
    /// Runs `work` with one file, or with two that may be the same.
    pub(crate) fn with<R, const N: usize>(
        inodes: [&Locked; N],
        work: impl FnOnce([Exclusive<'_>; N]) -> R,
    ) -> R {
        const { assert!(N == 1 || N == 2) };
        let (first, last) = (inodes[0].mapping(), inodes[N - 1].mapping());
        // SAFETY: The inodes are live, and no direct I/O starts without their locks. The guard
        // unlocks what was just locked.
        let _locked = unsafe {
            inodes.iter().for_each(|inode| inode.wait_for_direct_io());
            c::filemap_invalidate_lock_two(first, last);
            ScopeGuard::new(|| c::filemap_invalidate_unlock_two(first, last))
        };
        work(inodes.map(|inode| Exclusive(inode)))
    }

    /// The file.
    pub(crate) fn inode(&self) -> &Inode {
        self.0
    }

    /// Runs `work` while none of `bytes` is being written back. `work` must not wait for any.
    pub(crate) fn without_writeback<R>(&self, bytes: Range<u64>, work: impl FnOnce() -> R) -> R {
        let inode = self.0;
        // SAFETY: The inode is live, and the guard unlocks what was just locked.
        let _no_writeback = unsafe {
            c::down_write(inode.writeback_lock.get());
            ScopeGuard::new(|| c::up_write(inode.writeback_lock.get()))
        };
        inode.wait_for_writeback(bytes);
        work()
    }

    /// Runs `store`, and only if it succeeds sets the size in memory and drops the cached data past
    /// it. No data past `size` is written meanwhile, which would make the stored size grow again.
    pub(crate) fn set_size(&self, size: u64, store: impl FnOnce() -> Result) -> Result {
        self.without_writeback(size..u64::MAX, || {
            store()?;
            if size > self.0.size() {
                write::zero_past_end(self.0);
            }
            // SAFETY: By the invariants, the locks are held.
            unsafe { c::truncate_setsize(self.0.as_raw(), offset(size)) };
            Ok(())
        })
    }

    /// Writes back and drops every folio that overlaps `bytes`, which is not empty.
    pub(crate) fn drop_cache(&self, bytes: Range<u64>) -> Result {
        let [first, last] = [bytes.start, bytes.end - 1].map(|at| offset(at) as usize / PAGE_SIZE);
        // A folio that is pinned for DMA can become dirty again with no fault, but once for each I/O.
        let mut dropped = Ok(());
        for _ in 0..DROP_ATTEMPTS {
            self.0.write_back(bytes.clone())?;
            // SAFETY: The inode is live.
            dropped = to_result(unsafe {
                c::invalidate_inode_pages2_range(self.0.mapping(), first, last)
            });
            if dropped.is_ok() {
                break;
            }
        }
        dropped
    }
}
