//! Quotas. The usage is in the counters that every transaction updates; data that is not written
//! yet is counted by its reservations.

use super::{Fileset, State};
use crate::core::format::{Content, FilesetRecord, FilesetTotals, VnodeId, BLOCK_BYTES};
use crate::core::log::Log;
use crate::core::vnode::View;
use crate::core::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

/// What a change adds to the visible and to the allocated usage.
type Growth = [u64; 2];

/// Fails if a usage that grows would pass its limit. Over a limit, all else goes on working.
fn admit(record: &FilesetRecord, reserved: u64, growth: Growth) -> Result<()> {
    let usage = [record.visible(), record.allocated()];
    let limits = [record.settings.quota, record.settings.alloc_limit];
    let promised = reserved.saturating_mul(BLOCK_BYTES);
    let passes = |measure: usize| {
        let after = usage[measure].saturating_add(promised).saturating_add(growth[measure]);
        growth[measure] > 0 && limits[measure] > 0 && after > limits[measure]
    };
    if passes(0) || passes(1) {
        return Err(Error::OverQuota);
    }
    Ok(())
}

impl Fileset {
    /// Admits a change of metadata that takes the counters to `after`.
    pub(super) fn admit_change(&self, record: &FilesetRecord, after: &FilesetTotals) -> Result<()> {
        let allocated = after.allocated(record.origin.as_ref());
        let growth = [
            after.visible().saturating_sub(record.visible()),
            allocated.saturating_sub(record.allocated()),
        ];
        admit(record, self.reserved.load(SeqCst), growth)
    }

    /// Counts `blocks` blocks against the limits. If it is known where in which file they go, those
    /// that replace others are free.
    pub fn reserve(&self, log: &Log, blocks: u64, target: Option<(VnodeId, u64)>) -> Result<()> {
        let state = self.state.read();
        self.check_writable(&state)?;
        let try_reserve = |growth: Growth| {
            let grown =
                |old: u64| admit(&state.record, old, growth).ok().and(old.checked_add(blocks));
            self.reserved
                .fetch_update(SeqCst, SeqCst, grown)
                .map(drop)
                .map_err(|_| Error::OverQuota)
        };
        match (try_reserve([blocks.saturating_mul(BLOCK_BYTES); 2]), target) {
            (Err(_), Some((vnode, first))) => {
                try_reserve(state.growth(log, vnode, first..first.saturating_add(blocks))?)
            }
            (result, _) => result,
        }
    }

    /// Undoes [`Self::reserve`].
    pub fn release(&self, blocks: u64) {
        let _ = self.reserved.fetch_update(SeqCst, SeqCst, |old| Some(old.saturating_sub(blocks)));
    }

    /// The blocks that are reserved.
    pub fn reserved(&self) -> u64 {
        self.reserved.load(SeqCst)
    }
}

impl State {
    /// The most that writing `blocks` of a file can add.
    fn growth(&self, log: &Log, vnode: VnodeId, mut blocks: Range<u64>) -> Result<Growth> {
        let view = View { tree: &self.tree, source: log };
        let mut growth = [(blocks.end - blocks.start).saturating_mul(BLOCK_BYTES); 2];
        while !blocks.is_empty() {
            let end = view.extent_from(vnode, blocks.start, |extent| {
                let stored = extent.within(blocks.clone());
                // Inline data may be replaced by a whole block.
                if let Some(part) =
                    stored.filter(|part| matches!(part.content, Content::Blocks { .. }))
                {
                    growth[0] -= part.stored_bytes();
                    growth[1] -=
                        if part.birth() > self.record.floor() { part.stored_bytes() } else { 0 };
                }
                Ok(extent.end())
            })?;
            blocks.start = end.unwrap_or(blocks.end);
        }
        Ok(growth)
    }
}
