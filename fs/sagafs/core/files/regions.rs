// SPDX-License-Identifier: GPL-2.0

//! Which blocks of a file have data or space, for those who do not read them.

use super::OpenFileset;
use crate::core::format::{Content, Extent, Place, Role, VnodeId};
use crate::core::space::Loader;
use crate::core::{sys, Result};
use core::ops::Range;

/// Blocks of a file that are stored alike.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    /// Which.
    pub blocks: Range<u64>,
    /// How.
    pub storage: Storage,
    /// A clone or a reflink has them too.
    pub is_shared: bool,
}

/// How a [`Region`] is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// In the tree.
    Inline,
    /// From this place on, until the cleaner moves them.
    Blocks(Place),
    /// Not at all, but space is held.
    Unwritten,
    /// Not yet. Only a host, which has the dirty data, can know of this.
    Delayed,
}

impl OpenFileset {
    /// Passes to `take` the first extent that counts, without what it has before `block`.
    pub(crate) fn extent_from<T>(
        &self,
        vnode: VnodeId,
        block: u64,
        mut take: impl FnMut(Extent<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.extent_with(vnode, block, |extent, _| take(extent))
    }

    fn extent_with<T>(
        &self,
        vnode: VnodeId,
        block: u64,
        mut take: impl FnMut(Extent<'_>, &Loader<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.view_with(|view, loader| {
            let blocks = block..view.status(vnode)?.extents_end();
            let take_part = |extent: Extent<'_>| {
                extent.within(blocks.clone()).map(|part| take(part, loader)).transpose()
            };
            view.extent_from(vnode, block, take_part).map(Option::flatten)
        })
    }

    /// The first blocks of a file, from `block` on, that have data or space. More may follow them.
    pub(crate) fn occupied_from(&self, vnode: VnodeId, block: u64) -> Result<Option<Range<u64>>> {
        self.extent_from(vnode, block, |extent| Ok(extent.first..extent.end()))
    }

    /// The first blocks of a file, from `block` on, that have data. More may follow them.
    pub fn data_from(&self, vnode: VnodeId, mut block: u64) -> Result<Option<Range<u64>>> {
        loop {
            match self
                .extent_from(vnode, block, |it| Ok((it.first..it.end(), it.is_unwritten())))?
            {
                Some((blocks, true)) => block = blocks.end,
                found => return Ok(found.map(|(blocks, _)| blocks)),
            }
            sys::relax();
        }
    }

    /// The first region of a file from `block` on, which may lie past its end.
    pub fn region_from(&self, vnode: VnodeId, block: u64) -> Result<Option<Region>> {
        let (floor, role) = self.fileset.with_record(|record| (record.floor(), record.role));
        self.extent_with(vnode, block, |extent, space| {
            let (storage, (is_reflinked, count)) = match extent.content {
                Content::Inline { .. } => (Storage::Inline, (false, 1)),
                Content::Unwritten { .. } => (Storage::Unwritten, (false, extent.blocks())),
                Content::Blocks { address, .. } => {
                    let (place, in_a_row, _) = space.locate(address, extent.blocks())?;
                    (Storage::Blocks(place), space.is_shared(address, in_a_row)?)
                }
            };
            let is_shared = is_reflinked || extent.birth() <= floor || role != Role::ReadWrite;
            Ok(Region { blocks: extent.first..extent.first + count, storage, is_shared })
        })
    }
}
