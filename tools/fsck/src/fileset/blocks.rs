// SPDX-License-Identifier: GPL-2.0

//! Checking the blocks that an extent points to, and counting its references to them.

use super::extents::Extents;
use super::sharing::reborn;
use super::Fileset;
use crate::references::{streaks, Use};
use crate::space::positions;
use crate::{Loss, VnodeFault};
use sagafs_core::format::{Address, Bitmap, Content, Extent, Item, VnodeId, BLOCK_SIZE};
use sagafs_core::sys::hosted::crc32c;
use std::ops::Range;

/// The positions of its blocks in their span.
fn addresses(extent: &Extent<'_>) -> Bitmap {
    match extent.content {
        Content::Blocks { address, .. } => positions(address, extent.blocks()),
        _ => Bitmap::EMPTY,
    }
}

impl Fileset<'_, '_> {
    /// Notes the blocks that an extent points to, and the references to them that are not `kept`.
    pub(super) fn note_named(&mut self, stored: &Extent<'_>, kept: &[Extent<'_>]) {
        let all = addresses(stored);
        let Content::Blocks { address, birth, .. } = stored.content else { return };
        self.volume.space.refer(address.span(), all, Bitmap::EMPTY);
        if !self.heritage.is_inherited(birth) {
            let cut = kept.iter().fold(all, |cut, part| cut & !addresses(part));
            self.volume.space.cut_data(address.span(), cut);
        }
    }

    /// Claims the good blocks of an extent, and returns the parts that they form.
    pub(super) fn check_blocks<'e>(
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
        if space.select(address, blocks, |at| at.run.stored) != all {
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
            self.draft.put_extent(vnode, &part);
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
}
