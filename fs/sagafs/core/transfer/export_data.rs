//! Exporting the blocks in which two versions of a file differ.

use super::export::{Parts, Walk};
use crate::core::format::{Content, Extent, Status, Step, VnodeId, BLOCK_SIZE};
use crate::core::Result;
use core::ops::Range;

impl Walk<'_> {
    /// Exports the blocks of the extents that end with `last`, of which one may be missing.
    #[inline(never)]
    pub(super) fn data(&mut self, last: u64, values: [Option<&[u8]>; 2]) -> Result<bool> {
        let ends = self.present(1).map(|status| (status.size, status.extents_end()));
        let Some((size, end)) = ends else { return Ok(true) };
        let [old, new] = values.map(|value| value.map(|it| Extent::decode(last, it)).transpose());
        let (old, new, vnode) = (old?, new?, self.vnode);
        let first = [old, new].iter().flatten().map(|extent| extent.first).min().unwrap_or(last);
        let end = end.min(last + 1);
        self.block = self.block.max(first);
        while self.block < end {
            let block = self.block;
            self.block = match new.and_then(|new| new.within(block..end)) {
                Some(part) if part.first == block => match self.shared(&part)? {
                    (true, until) => until,
                    (false, until) => self.put_data(&part, block..until, size)?,
                },
                _ => match self.export.snapshot.fileset.occupied_from(vnode, block)? {
                    Some(data) if data.start == block => data.end.min(end),
                    data => {
                        let count = data.map_or(end, |data| data.start.min(end)) - block;
                        let fitted = self.output.put(vnode, &[Step::Hole { block, count }]);
                        block + if fitted { count } else { 0 }
                    }
                },
            };
            if self.block == block {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the base has the first block of `new` too, and up to which block that answer holds.
    fn shared(&self, new: &Extent<'_>) -> Result<(bool, u64)> {
        let (Some(base), [Some(was), Some(is)], VnodeId::FILESET) =
            (self.export.base, &self.statuses, self.whole)
        else {
            return Ok((false, new.end()));
        };
        // A restored file has other addresses. That is no change, unless the data is wanted.
        let version = |it: &Status| (it.uniquifier, it.data_version, it.mtime);
        let by_checksum = !self.export.parts.has(Parts::DATA) && version(was) == version(is);
        let compare = |old: Extent<'_>| Ok(common_start(&old, new, by_checksum));
        let found = base.fileset.view(|view| view.extent_from(self.vnode, new.first, compare))?;
        Ok(found.unwrap_or((false, new.end())))
    }

    /// Exports the first of `blocks`, which `extent` has. Returns the block after those exported.
    fn put_data(&mut self, extent: &Extent<'_>, blocks: Range<u64>, size: u64) -> Result<u64> {
        let (block, count) = (blocks.start, blocks.end - blocks.start);
        let step = match extent.content {
            Content::Unwritten { .. } => Step::Unwritten { block, count },
            _ if !self.export.parts.has(Parts::DATA) => Step::Extent { block, count },
            Content::Inline { bytes, .. } => Step::Inline { block, bytes },
            Content::Blocks { .. } => return self.output.put_blocks(self.vnode, blocks, size),
        };
        Ok(if self.output.put(self.vnode, &[step]) { blocks.end } else { block })
    }
}

/// Whether `old` has the first block of `new`, and up to which block that answer holds.
fn common_start(old: &Extent<'_>, new: &Extent<'_>, by_checksum: bool) -> (bool, u64) {
    let Some(old) = old.within(new.first..new.end()) else { return (false, new.end()) };
    if old.first != new.first {
        return (false, old.first);
    }
    match (old.content, new.content) {
        (Content::Inline { bytes: was, .. }, Content::Inline { bytes, .. }) => {
            (was == bytes, old.end())
        }
        (
            Content::Blocks { address: was, last_bytes: kept, checksums: sums, .. },
            Content::Blocks { address, last_bytes, checksums, .. },
        ) if was == address || (by_checksum && checksums.starts_with(sums)) => {
            let counts = if old.end() == new.end() { last_bytes } else { BLOCK_SIZE as u16 };
            // A truncation may have cut the last block short in one of them.
            match kept == counts || by_checksum {
                false if old.blocks() > 1 => (true, old.end() - 1),
                alike => (alike, old.end()),
            }
        }
        // Otherwise the extent is sent again, as a truncation may have taken it from the copy.
        (Content::Unwritten { .. }, Content::Unwritten { .. }) => (by_checksum, old.end()),
        _ => (false, old.end()),
    }
}
