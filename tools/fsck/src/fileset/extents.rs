//! Checking a file's extents, and cutting out the blocks that cannot stay.

use super::sharing::reborn;
use super::Fileset;
use crate::references::{streaks, Use};
use crate::space::positions;
use crate::{Counter, Loss, VnodeFault};
use sagafs_core::format::{Address, Bitmap, Content, Extent, Item, Status, VnodeId};
use sagafs_core::format::{BLOCK_BYTES, BLOCK_SIZE, FILE_BLOCKS_MAX, FILE_SIZE_MAX};
use sagafs_core::sys::hosted::crc32c;
use std::ops::Range;

/// What is known of a file from its extents so far.
#[derive(Default)]
pub struct Extents {
    /// The block after the last extent.
    end: u64,
    /// The offset after the last byte of data.
    end_offset: u64,
    /// The blocks of the last unwritten extent.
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
    fn cut(&mut self, blocks: Range<u64>, loss: Loss) {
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

/// The positions of its blocks in their span.
fn addresses(extent: &Extent<'_>) -> Bitmap {
    match extent.content {
        Content::Blocks { address, .. } => positions(address, extent.blocks()),
        _ => Bitmap::EMPTY,
    }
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
        self.note_doubt(vnode, file, stored.first);
        let kept = match self.fit(vnode, status, file.end, stored) {
            Some(extent) => self.check_blocks(vnode, file, extent),
            None => Vec::new(),
        };
        self.note_named(&stored, &kept);
        if kept != [stored] {
            self.draft.remove(vnode, Item::Data(stored.end() - 1));
            kept.iter().for_each(|part| self.draft.put_extent(vnode, part));
        }
        file.end = stored.end();
        match stored.is_unwritten() {
            true => file.unwritten = Some(stored.first..stored.end()),
            false => file.end_offset = end_offset(&stored),
        }
        file.found_bytes += stored.stored_bytes();
        file.kept_bytes += kept.iter().map(Extent::stored_bytes).sum::<u64>();
    }

    /// Notes the blocks that an extent points to, and the references to them that are not `kept`.
    fn note_named(&mut self, stored: &Extent<'_>, kept: &[Extent<'_>]) {
        let all = addresses(stored);
        let Content::Blocks { address, birth, .. } = stored.content else { return };
        self.volume.space.refer(address.span(), all, Bitmap::EMPTY);
        if !self.heritage.is_inherited(birth) {
            let cut = kept.iter().fold(all, |cut, part| cut & !addresses(part));
            self.volume.space.cut_data(address.span(), cut);
        }
    }

    /// Notes the hole before block `next`, if a lost leaf may have filled it.
    fn note_doubt(&self, vnode: VnodeId, file: &mut Extents, next: u64) {
        if file.end < next && self.may_have_lost(vnode, Item::Data(file.end), Item::Data(next - 1))
        {
            file.doubtful.push(file.end..next);
        }
    }

    /// The part of an extent that lies from block `from` on and, if it has data, in the file.
    fn fit<'e>(
        &mut self,
        vnode: VnodeId,
        status: Option<&Status>,
        from: u64,
        mut extent: Extent<'e>,
    ) -> Option<Extent<'e>> {
        let block = extent.first;
        if extent.birth() > self.heritage.latest {
            extent = reborn(extent, self.heritage.own_birth);
            self.faults.push((vnode, VnodeFault::ExtentBornTooLate { block }));
        }
        if block < from {
            self.faults.push((vnode, VnodeFault::ExtentsOverlap { block }));
            extent = extent.within(from..FILE_BLOCKS_MAX)?;
        }
        let (size, trimming) = status.map_or((FILE_SIZE_MAX, false), |at| (at.size, at.trimming));
        let to_be_trimmed = trimming && extent.first * BLOCK_BYTES >= size;
        if end_offset(&extent) > size && !to_be_trimmed && !extent.is_unwritten() {
            self.faults.push((vnode, VnodeFault::PastEnd { block }));
            return inside(&extent, size);
        }
        Some(extent)
    }

    /// Claims the good blocks of an extent, and returns the parts that they form.
    fn check_blocks<'e>(
        &mut self,
        vnode: VnodeId,
        file: &mut Extents,
        extent: Extent<'e>,
    ) -> Vec<Extent<'e>> {
        let Content::Blocks { address, checksums, .. } = extent.content else {
            return vec![self.share_bytes(vnode, extent)];
        };
        let (span, blocks) = (address.span(), extent.blocks());
        let all = positions(address, blocks);

        let mut groups = self.inherited_blocks(extent.birth(), span, all);
        let rest = groups.iter().fold(all, |rest, (_, inherited)| rest & !*inherited);

        let checksums =
            checksums.chunks(4).map(|sum| u32::from_le_bytes([sum[0], sum[1], sum[2], sum[3]]));
        let space = &mut *self.volume.space;
        if !space.whole {
            for (index, checksum) in (0..).zip(checksums.clone()) {
                space.find_data(self.volume.device, address.plus(index), checksum);
            }
        }
        let stored = space.select(address, blocks, |at| at.run.stored);
        let in_nodes = space.nodes_in(span);
        // The origin's check has covered what it shares, but not the checksums in a copied leaf.
        let covered = rest == Bitmap::EMPTY && self.in_shared_leaf;
        let (unreadable, wrong) = match self.read_data && !covered {
            true => self.verify_data(address, blocks, checksums),
            false => (Bitmap::EMPTY, Bitmap::EMPTY),
        };
        groups.iter_mut().for_each(|(_, set)| *set = *set & !(unreadable | wrong));
        let good = rest & stored & !(unreadable | wrong);
        let is_old = self.heritage.is_inherited(extent.birth());
        self.volume.space.keep_data(span, good & !in_nodes, is_old);
        let birth = if is_old { self.heritage.own_birth } else { extent.birth() };
        groups.push((birth, good & !in_nodes));
        // The checksums show that it is the pointer to the node that is wrong.
        let copied = if self.read_data { good & in_nodes } else { Bitmap::EMPTY };
        if copied != Bitmap::EMPTY {
            self.faults.push((vnode, VnodeFault::ClaimedByNode { block: extent.first }));
        }

        let block_at = |index: u64| extent.first + index - address.index();
        let parts_of = |(birth, set)| {
            let part = move |at: Range<u64>| extent.within(block_at(at.start)..block_at(at.end));
            streaks(set).filter_map(part).map(move |part| reborn(part, birth))
        };
        let mut parts: Vec<_> = groups.iter().copied().flat_map(parts_of).collect();
        for part in parts_of((birth, copied)) {
            self.draft.copies.push(Item::Data(part.end() - 1).key(vnode).to_vec());
            parts.push(part);
        }
        self.note_shared(vnode, &extent, &parts);
        let mut lost = all & !copied;
        for (birth, set) in groups {
            lost = lost & !set;
            if self.heritage.related {
                self.references.add(span, Use::Data, birth, set);
            }
        }
        let causes =
            [(!stored, Loss::Unmapped), (in_nodes, Loss::InNode), (unreadable, Loss::Unreadable)];
        for index in streaks(lost).flatten() {
            let cause = causes.iter().find(|(set, _)| set.streak(index) > 0);
            file.cut(
                block_at(index)..block_at(index) + 1,
                cause.map_or(Loss::Checksum, |found| found.1),
            );
        }
        parts
    }

    /// The blocks that cannot be read, and those that do not match their checksums.
    fn verify_data(
        &mut self,
        address: Address,
        blocks: u64,
        checksums: impl Iterator<Item = u32>,
    ) -> (Bitmap, Bitmap) {
        let length = blocks as usize * BLOCK_SIZE;
        self.buffer.resize(length.max(self.buffer.len()), 0);
        let bytes = &mut self.buffer[..length];
        let unreadable = self.volume.space.read(self.volume.device, address, Bitmap::FULL, bytes);
        let mut wrong = Bitmap::EMPTY;
        for (index, (block, checksum)) in (0..).zip(bytes.chunks(BLOCK_SIZE).zip(checksums)) {
            if crc32c(block) != checksum {
                wrong = wrong | positions(address.plus(index), 1);
            }
        }
        (unreadable, wrong)
    }

    pub(super) fn finish_extents(
        &mut self,
        vnode: VnodeId,
        status: &mut Status,
        rebuilt: bool,
        mut file: Extents,
    ) {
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
