// SPDX-License-Identifier: GPL-2.0

//! Reaching the mounts of an aggregate by the ids of their filesets.

use super::store::Store;
use super::{Mount, ENTERED_PAST};
use crate::core::sys;
use crate::linux::mount::Held;
use crate::linux::task::check_alive;
use core::ops::RangeInclusive;
use kernel::prelude::*;
use kernel::sync::atomic::Acquire;

/// How long to let a remount, a freeze or an unmount go on before looking again.
const BUSY_WAIT_MS: u64 = 10;

impl Store {
    /// Calls `visit` with each superblock that mounts of the fileset have, and says whether there
    /// is any. Visits run one at a time.
    pub(crate) fn visit(&self, id: u64, visit: impl Fn(&Mount)) -> bool {
        let keys = [id, id ^ ENTERED_PAST];
        keys.map(|key| self.mounts.visit(Some(key), |sb| visit(sb.data()))).contains(&true)
    }

    /// Writes back the dirty data of the filesets in `ids` and waits for it, but for those that are
    /// being remounted, frozen or unmounted. The caller must hold no folio locked or under writeback.
    pub(crate) fn try_write_back(&self, ids: RangeInclusive<u64>) {
        let mut next = Some(*ids.start());
        while let Some((id, held)) =
            next.and_then(|id| self.mounts.try_hold_from(id)).filter(|it| ids.contains(&it.0))
        {
            held.inspect(Held::write_back);
            next = id.checked_add(1);
        }
    }

    /// Writes back the dirty data and inodes of a fileset, if it is mounted, and waits for that. It
    /// fails with `EIO` if any is lost, and with `EINTR` if the caller is being killed. The caller
    /// may hold freeze protection for a system call, but no other lock.
    pub(crate) fn write_back(&self, id: u64) -> Result {
        while let Some((_, held)) = self.mounts.try_hold_from(id).filter(|found| found.0 == id) {
            if let Some(held) = held {
                let losses = &held.super_block().data().losses;
                let lost = losses.load(Acquire);
                held.write_back();
                return (losses.load(Acquire) == lost).then_some(()).ok_or(EIO);
            }
            check_alive()?;
            sys::sleep_ms(BUSY_WAIT_MS);
        }
        Ok(())
    }
}
