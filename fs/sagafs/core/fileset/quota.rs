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

/// How many of the blocks that a write covers give something back.
#[derive(Clone, Copy, Default)]
pub struct Replaced {
    visible: u64,
    allocated: u64,
    /// Those whose space nothing else holds.
    pub freed: u64,
    /// Those of them that are unwritten.
    pub unwritten: u64,
}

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
                let replaced = state.replaced(log, vnode, first..first.saturating_add(blocks))?;
                let growth = |replaced: u64| (blocks - replaced).saturating_mul(BLOCK_BYTES);
                try_reserve([replaced.visible, replaced.allocated].map(growth))
            }
            (result, _) => result,
        }
    }

    /// What writing `blocks` of a file would replace.
    pub fn replaced(&self, log: &Log, vnode: VnodeId, blocks: Range<u64>) -> Result<Replaced> {
        self.state.read().replaced(log, vnode, blocks)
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
    /// What writing `blocks` of a file would replace.
    fn replaced(&self, log: &Log, vnode: VnodeId, mut blocks: Range<u64>) -> Result<Replaced> {
        let view = View { tree: &self.tree, source: log };
        let mut replaced = Replaced::default();
        blocks.end = blocks.end.min(view.status(vnode)?.extents_end());
        while !blocks.is_empty() {
            let end = view.extent_from(vnode, blocks.start, |extent| {
                let Some(part) = extent.within(blocks.clone()) else { return Ok(blocks.end) };
                let is_own = part.birth() > self.record.floor();
                let (count, is_freed) = match part.content {
                    // It may be replaced by a whole block.
                    Content::Inline { .. } => return Ok(part.end()),
                    Content::Unwritten { .. } => (part.blocks(), is_own),
                    Content::Blocks { address, .. } => {
                        let (is_shared, count) = log.is_shared(address, part.blocks())?;
                        (count, is_own && !is_shared)
                    }
                };
                replaced.visible += count;
                replaced.allocated += count * u64::from(is_own);
                replaced.freed += count * u64::from(is_freed);
                replaced.unwritten += count * u64::from(is_freed && part.is_unwritten());
                Ok(part.first + count)
            })?;
            blocks.start = end.unwrap_or(blocks.end);
        }
        Ok(replaced)
    }
}
