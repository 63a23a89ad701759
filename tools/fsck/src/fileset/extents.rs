//! Checking a file's extents, and cutting out the blocks that cannot stay.

use super::sharing::reborn;
use super::Fileset;
use crate::{Counter, Loss, VnodeFault};
use sagafs_core::format::{Content, Extent, Item, Status, VnodeId};
use sagafs_core::format::{BLOCK_BYTES, FILE_BLOCKS_MAX, FILE_SIZE_MAX};
use std::ops::Range;

/// What is known of a file from its extents so far.
#[derive(Default)]
pub struct Extents {
    /// The block after the last extent.
    end: u64,
    /// The offset after the last byte of data.
    end_offset: u64,
    /// An unwritten extent waits for the next, since it yields to data that it overlaps.
    waiting: Option<Extent<'static>>,
    /// The blocks of the last unwritten extent that stays.
    unwritten: Option<Range<u64>>,
    /// The stored bytes as found, and after the cuts.
    found_bytes: u64,
    kept_bytes: u64,
    /// Blocks that are cut out.
    cuts: Vec<(Range<u64>, Loss)>,
    /// Blocks that have no extent, where a leaf is lost.
    doubtful: Vec<Range<u64>>,
}

impl Extents {
    pub fn cut(&mut self, blocks: Range<u64>, loss: Loss) {
        match self.cuts.last_mut() {
            Some((last, cause)) if last.end == blocks.start && *cause == loss => {
                last.end = blocks.end
            }
            _ => self.cuts.push((blocks, loss)),
        }
    }
}

/// The offset after the last byte that counts.
fn end_offset(extent: &Extent<'_>) -> u64 {
    let last_bytes = match extent.content {
        Content::Inline { bytes, .. } => bytes.len() as u64,
        Content::Blocks { last_bytes, .. } => last_bytes.into(),
        Content::Unwritten { .. } => BLOCK_BYTES,
    };
    (extent.end() - 1) * BLOCK_BYTES + last_bytes
}

/// The part of `extent` that lies in a file of this size.
fn inside<'a>(extent: &Extent<'a>, size: u64) -> Option<Extent<'a>> {
    let part = extent.within(0..size.div_ceil(BLOCK_BYTES))?;
    Some(if end_offset(&part) > size { part.clipped((size % BLOCK_BYTES) as u16) } else { part })
}

impl Fileset<'_, '_> {
    pub(super) fn add_extent(
        &mut self,
        vnode: VnodeId,
        status: Option<&Status>,
        file: &mut Extents,
        stored: Extent<'_>,
    ) {
        if let Some(before) = file.waiting.take() {
            let until = if stored.is_unwritten() { FILE_BLOCKS_MAX } else { stored.first };
            self.check_extent(vnode, status, file, before, until);
        }
        match stored.content {
            Content::Unwritten { birth, blocks } => {
                let content = Content::Unwritten { birth, blocks };
                file.waiting = Some(Extent { first: stored.first, content });
            }
            _ => self.check_extent(vnode, status, file, stored, FILE_BLOCKS_MAX),
        }
    }

    /// Checks an extent that must end before block `until`.
    fn check_extent(
        &mut self,
        vnode: VnodeId,
        status: Option<&Status>,
        file: &mut Extents,
        stored: Extent<'_>,
        until: u64,
    ) {
        self.note_doubt(vnode, file, stored.first);
        let kept = match self.fit(vnode, status, file.end..until, stored) {
            Some(extent) => self.check_blocks(vnode, file, extent),
            None => Vec::new(),
        };
        self.note_named(&stored, &kept);
        if kept != [stored] {
            self.draft.remove(vnode, Item::Data(stored.end() - 1));
            kept.iter().for_each(|part| self.draft.put_extent(vnode, part));
        }
        file.end = file.end.max(stored.end().min(until));
        match kept[..] {
            _ if !stored.is_unwritten() => file.end_offset = end_offset(&stored),
            [part] => file.unwritten = Some(part.first..part.end()),
            _ => {}
        }
        file.found_bytes += stored.stored_bytes();
        file.kept_bytes += kept.iter().map(Extent::stored_bytes).sum::<u64>();
    }

    /// Notes the hole before block `next`, if a lost leaf may have filled it.
    fn note_doubt(&self, vnode: VnodeId, file: &mut Extents, next: u64) {
        if file.end < next && self.may_have_lost(vnode, Item::Data(file.end), Item::Data(next - 1))
        {
            file.doubtful.push(file.end..next);
        }
    }

    /// The part of an extent that lies in the `vacant` blocks and, if it has data, in the file.
    fn fit<'e>(
        &mut self,
        vnode: VnodeId,
        status: Option<&Status>,
        vacant: Range<u64>,
        mut extent: Extent<'e>,
    ) -> Option<Extent<'e>> {
        let block = extent.first;
        if extent.birth() > self.heritage.latest {
            extent = reborn(extent, self.heritage.own_birth);
            self.faults.push((vnode, VnodeFault::ExtentBornTooLate { block }));
        }
        if block < vacant.start || extent.end() > vacant.end {
            self.faults.push((vnode, VnodeFault::ExtentsOverlap { block }));
            extent = extent.within(vacant)?;
        }
        let (size, trimming) = status.map_or((FILE_SIZE_MAX, false), |at| (at.size, at.trimming));
        let to_be_trimmed = trimming && extent.first * BLOCK_BYTES >= size;
        if end_offset(&extent) > size && !to_be_trimmed && !extent.is_unwritten() {
            self.faults.push((vnode, VnodeFault::PastEnd { block }));
            return inside(&extent, size);
        }
        Some(extent)
    }

    pub(super) fn finish_extents(
        &mut self,
        vnode: VnodeId,
        status: &mut Status,
        rebuilt: bool,
        mut file: Extents,
    ) {
        if let Some(last) = file.waiting.take() {
            self.check_extent(vnode, None, &mut file, last, FILE_BLOCKS_MAX);
        }
        if rebuilt {
            status.size = file.end_offset.min(FILE_SIZE_MAX);
        }
        let overhang = file.unwritten.take().filter(|blocks| blocks.end > status.extents_end());
        if let Some(Range { start: block, .. }) = overhang.filter(|_| !status.trimming) {
            status.overhangs = true;
            self.faults
                .extend((!rebuilt).then_some((vnode, VnodeFault::UnmarkedOverhang { block })));
        }
        self.note_doubt(vnode, &mut file, FILE_BLOCKS_MAX);
        // If the count is right, the lost leaves had no extent of this file.
        let lost_extents =
            (rebuilt || status.stored_bytes > file.found_bytes) && !file.doubtful.is_empty();
        if lost_extents {
            let file_end = status.size.div_ceil(BLOCK_BYTES);
            if status.extents_end() > file_end && file.doubtful.iter().any(|at| at.end > file_end) {
                self.faults.push((vnode, VnodeFault::OverhangInLostLeaf));
            }
            file.cuts.extend(file.doubtful.into_iter().map(|blocks| (blocks, Loss::LostLeaf)));
            file.cuts.sort_by_key(|(blocks, _)| blocks.start);
        }
        for (blocks, cause) in file.cuts {
            let [start, end] = [blocks.start, blocks.end].map(|block| block * BLOCK_BYTES);
            // What a truncation has yet to remove is reported too, since it is changed.
            let bytes = if start < status.size { start..end.min(status.size) } else { start..end };
            if start < status.size || cause != Loss::LostLeaf {
                self.faults.push((vnode, VnodeFault::DataLost { bytes, cause }));
            }
        }
        let (explained, field) = (rebuilt || lost_extents, &mut status.stored_bytes);
        self.correct(vnode, explained, Counter::StoredBytes, field, file.found_bytes);
        status.stored_bytes = file.kept_bytes;
        self.cut_bytes += file.found_bytes - file.kept_bytes;
    }
}
